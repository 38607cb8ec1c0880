"""Worker processes, for work that Python's lock keeps threads from sharing.

They are loky's, which need no ``__main__`` guard and can receive classes defined in a notebook. However the
process that started them ends, they end too, and take their temporary files with them.
"""

import contextvars
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import loky
import psutil

from stackmort.runtime import progress
from stackmort.runtime.files import remove, removing
from stackmort.runtime.parallel import (
    Result,
    available_cores,
    checkpoint,
    limit_cores,
    result_of,
    serial_blas,
)


class WorkerPool:
    """`count` processes, which start with the first call and are killed by `close`."""

    def __init__(self, count: int) -> None:
        with ExitStack() as stack:
            scratch = stack.enter_context(removing(Path(tempfile.mkdtemp(prefix="stackmort-"))))
            self._executor = loky.ProcessPoolExecutor(
                count,
                initializer=_become_worker,
                initargs=(os.getpid(), scratch),
                # A file such as random.py in the user's folder must not stand in for the library.
                env={"PYTHONSAFEPATH": "1"},
            )
            stack.callback(self._executor.shutdown, kill_workers=True)
            self.close = stack.pop_all().close

    def submit(self, call: Callable[[], Result]) -> Future[Result]:
        """Have a worker make the call, on one core."""
        with _starting_deaf():
            return self._executor.submit(on_one_core, call)


def on_one_core(call: Callable[[], Result]) -> Result:
    """Make the call as a worker does: on one core, and with no word of its progress."""
    with limit_cores(1), serial_blas, progress.listening(None):
        return call()


class _Assistant:
    """One worker, which takes calls while it has room. A second would take a forecast above a gigabyte."""

    def __init__(self, meanwhile: Callable[[], object] | None) -> None:
        self.pool, self._meanwhile = WorkerPool(1), meanwhile
        self._lock, self._given = threading.Lock(), list[Future[Any]]()

    def offer(self, call: Callable[[], Result], most: int) -> Future[Result] | None:
        """The call's future, or None if the worker is lost or has `most` calls to make already."""
        with self._lock, suppress(OSError, RuntimeError):
            self._given = [future for future in self._given if not future.done()]
            if len(self._given) < most:
                self._given.append(self.pool.submit(call))
                return self._given[-1]
        return None

    def result(self, future: Future[Result], call: Callable[[], Result]) -> Result:
        """The worker's result. After any error, as when it runs out of memory, the call is made here."""
        with self._lock:
            chore, self._meanwhile = self._meanwhile, None
        if chore:
            chore()
        with suppress(Exception):
            return result_of(future)
        checkpoint()
        return call()


_assistant: contextvars.ContextVar[_Assistant | None] = contextvars.ContextVar("assistant", default=None)


@contextmanager
def assistant(
    *, first: Callable[[], None] | None = None, meanwhile: Callable[[], object] | None = None
) -> Iterator[None]:
    """Keep a worker for `offload` and `begin`, if there is a core for one and it can be started.

    The worker calls `first` at once, and whoever first has to wait for it calls `meanwhile` here. Both are
    for work such as imports.
    """
    with ExitStack() as stack:
        if available_cores() > 1:
            with suppress(OSError, ImportError, NotImplementedError):  # some sandboxes have no semaphores
                worker = _Assistant(meanwhile)
                stack.callback(worker.pool.close)
                if first:
                    worker.pool.submit(first)
                stack.callback(_assistant.reset, _assistant.set(worker))
        yield


def offload(call: Callable[[], Result]) -> Result:
    """Make the call in the assistant if there is one and it is idle, and otherwise here."""
    return begin(call, most=1)()


def begin(call: Callable[[], Result], *, most: int = 4) -> Callable[[], Result]:
    """Start the call in the assistant, or make it here at once if that has `most` calls to make already.

    It returns a function that waits for the result. Nothing that the call uses may change until then.
    """
    if (worker := _assistant.get()) and (future := worker.offer(call, most)):
        return cache(partial(worker.result, future, call))
    result = call()
    return lambda: result


def end_with(parent: int, scratch: Path | None = None) -> None:
    """Once the process `parent` is gone, end this one and all that it started, and remove `scratch`."""

    def watch() -> None:
        with suppress(psutil.NoSuchProcess):
            process = psutil.Process(parent)
            while process.is_running() and process.status() != psutil.STATUS_ZOMBIE:
                time.sleep(0.5)
        kill_descendants(os.getpid())
        if scratch:
            remove(scratch)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def kill_descendants(ancestor: int) -> None:
    """Kill all that a process started, but for the trackers that free semaphores and then end themselves."""
    with suppress(psutil.Error):
        for process in psutil.Process(ancestor).children(recursive=True):
            with suppress(psutil.Error):
                if "resource_tracker" not in " ".join(process.cmdline()):
                    process.kill()


def _become_worker(parent: int, scratch: Path) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    tempfile.tempdir = str(scratch)
    end_with(parent, scratch)


@contextmanager
def _starting_deaf() -> Iterator[None]:
    """A process started inside the block never hears Ctrl-C, which would print a traceback as it starts."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    resource_tracker.ensure_running()  # Starting it would undo the mask.
    before = signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGINT])
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
