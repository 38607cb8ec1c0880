"""A progress bar for any work that takes over two seconds.

It is drawn on stderr, in a terminal or a notebook. ``STACKMORT_PROGRESS=0`` turns it off.
"""

import contextvars
import os
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import dataclass, field

_DELAY_SECONDS, _REFRESH_SECONDS = 2.0, 0.25
_LOOK = "{desc} {percentage:3.0f}%|{bar:20}| {elapsed}"


@dataclass(eq=False)
class _Task:
    description: str
    total: int | None
    done: list[None] = field(default_factory=list)  # which threads may add to without a lock
    parts: list["_Task"] = field(default_factory=list)

    def share_done(self) -> float:
        under_way = [part.share_done() for part in self.parts[:]]
        return min(1, (len(self.done) + sum(under_way)) / (self.total or len(under_way) or 1))


_current: contextvars.ContextVar[_Task | None] = contextvars.ContextVar("task", default=None)


@contextmanager
def task(description: str, total: int | None = None) -> Iterator[Callable[[], None]]:
    """Announce work of `total` steps, and yield the function to call after each. It also decorates a call.

    Work inside other work moves the same bar.
    """
    outer, own = _current.get(), _Task(description, total)
    siblings, token = outer.parts if outer else [], _current.set(own)
    siblings.append(own)
    try:
        with _bar(own) if outer is None and _is_watched() else nullcontext():
            yield lambda: own.done.append(None)
    finally:
        siblings.remove(own)
        _current.reset(token)


def _is_watched() -> bool:
    if os.environ.get("STACKMORT_PROGRESS") == "0":
        return False
    return "ipykernel" in type(sys.stderr).__module__ or (sys.stderr is not None and sys.stderr.isatty())


@contextmanager
def _bar(work: _Task) -> Iterator[None]:
    ended = threading.Event()

    def draw() -> None:
        if ended.wait(_DELAY_SECONDS):
            return
        from tqdm import tqdm

        with tqdm(desc=work.description, total=1, bar_format=_LOOK, leave=False) as bar:
            while not ended.wait(_REFRESH_SECONDS):
                bar.n = max(bar.n, work.share_done())
                bar.refresh()

    (drawer := threading.Thread(target=draw, daemon=True)).start()
    try:
        yield
    finally:
        ended.set()
        drawer.join()
