"""Telling whoever listens how far a long job has come. Nothing is printed unless `bars` is asked for."""

import contextvars
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING, Protocol, cast

if TYPE_CHECKING:
    from rich.progress import Progress, TaskID


class Listener(Protocol):
    def start(self, description: str, total: int | None) -> int:
        """A task began; return a number that identifies it."""

    def advance(self, task: int) -> None:
        """One more of the task's steps is done."""

    def finish(self, task: int) -> None:
        """The task ended, well or not."""


_listener: contextvars.ContextVar[Listener | None] = contextvars.ContextVar("listener", default=None)
_subject: contextvars.ContextVar[str] = contextvars.ContextVar("subject", default="")


@contextmanager
def listening(listener: Listener | None) -> Iterator[None]:
    """Send the progress of the work inside the block to `listener`."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


@contextmanager
def about(*names: str | None) -> Iterator[None]:
    """Show these names of a population beside the progress of the tasks inside the block."""
    words = " ".join(" ".join(filter(None, names)).split())
    token = _subject.set(f" ({words})" if words else "")
    try:
        yield
    finally:
        _subject.reset(token)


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


class _Bars:
    """A bar for each counted task and a spinner for each fit under way."""

    def __init__(self, display: "Progress") -> None:
        self.display = display

    def start(self, description: str, total: int | None) -> int:
        return self.display.add_task(f"{'' if total else '  '}{description}{_subject.get()}", total=total)

    def advance(self, task: int) -> None:
        self.display.advance(cast("TaskID", task))

    def finish(self, task: int) -> None:
        self.display.remove_task(cast("TaskID", task))


class _Lines:
    """For a log file: a line at each tenth of a counted task."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._tasks: list[tuple[str, str, int, Iterator[int]]] = []

    def start(self, description: str, total: int | None) -> int:
        if not total:
            return -1
        with self._lock:
            self._tasks.append((description, _subject.get(), total, iter(range(1, total + 1))))
            return len(self._tasks) - 1

    def advance(self, task: int) -> None:
        description, subject, total, counter = self._tasks[task]
        with self._lock:
            done = next(counter)
            if 10 * done // total > 10 * (done - 1) // total:
                print(f"{description}: {done}/{total}{subject}", file=sys.stderr, flush=True)

    def finish(self, task: int) -> None:
        pass


@contextmanager
def bars() -> Iterator[None]:
    """Show the progress of the work inside the block on stderr: as bars in a terminal, and else as lines."""
    if isinstance(_listener.get(), _Bars | _Lines):
        yield
        return
    if not sys.stderr.isatty():
        with listening(_Lines()):
            yield
        return
    from rich.console import Console
    from rich.progress import BarColumn, Progress, SpinnerColumn, TextColumn, TimeElapsedColumn

    columns = (
        SpinnerColumn(),
        TextColumn("{task.description}", markup=False),
        BarColumn(),
        TimeElapsedColumn(),
    )
    display = Progress(*columns, console=Console(stderr=True), transient=True, redirect_stdout=False)
    with display, listening(_Bars(display)):
        yield
