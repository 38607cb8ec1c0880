"""Telling whoever listens how far a long job has come. The library itself prints nothing."""

import contextvars
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Protocol


class Listener(Protocol):
    def start(self, description: str, total: int | None) -> int:
        """A task began; return a number that identifies it."""

    def advance(self, task: int) -> None:
        """One more of the task's steps is done."""

    def finish(self, task: int) -> None:
        """The task ended, well or not."""


_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("listener", default=None)


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the progress of the work inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Announce a task of `total` steps, and yield the function to call after each."""
    listener = _listener.get()
    if listener is None:
        yield lambda: None
        return
    identifier = listener.start(description, total)
    try:
        yield lambda: listener.advance(identifier)
    finally:
        listener.finish(identifier)
