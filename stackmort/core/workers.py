"""Worker processes, for work that Python's lock keeps threads from sharing.

They are loky's, which need no ``__main__`` guard and can receive classes defined in a notebook. However the
process that started them ends, they end too, and take their temporary files with them.
"""

import contextvars
import gc
import os
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, wait
from contextlib import ExitStack, contextmanager, suppress
from functools import cache, partial
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import loky
import psutil

from stackmort.core import progress
from stackmort.core.parallel import (
    POLL_SECONDS,
    Result,
    available_cores,
    checkpoint,
    limit_cores,
    serial_blas,
)
from stackmort.files import remove, removing

#: Each assistant takes about 200 MB, and a forecast has too few fits to keep more of them busy.
_MOST_ASSISTANTS = 2


class WorkerPool:
    """`count` processes, which start with the first call and are killed by `close`."""

    def __init__(self, count: int) -> None:
        with ExitStack() as stack:
            scratch = stack.enter_context(removing(Path(tempfile.mkdtemp(prefix="stackmort-"))))
            self._executor = loky.ProcessPoolExecutor(
                count,
                initializer=_become_worker,
                initargs=(os.getpid(), scratch, gc.get_threshold()),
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


class _Assistants:
    """Workers that take calls while they have room. The caller makes all the others itself."""

    def __init__(self, count: int) -> None:
        self.pool, self.count = WorkerPool(count), count
        self._lock, self._given = threading.Lock(), list[Future[Any]]()
        self.meanwhile: list[Callable[[], object]] = []

    def offer(self, call: Callable[[], Result], each: int) -> Future[Result] | None:
        """The call's future, or None if the workers are lost or have `each` calls each already."""
        with self._lock, suppress(OSError, RuntimeError):
            self._given = [future for future in self._given if not future.done()]
            if len(self._given) < each * self.count:
                self._given.append(self.pool.submit(call))
                return self._given[-1]
        return None

    def result(self, future: Future[Result], call: Callable[[], Result]) -> Result:
        """The worker's result. After any error, as when it runs out of memory, the call is made here."""
        while not wait([future], timeout=0 if self.meanwhile else POLL_SECONDS).done:
            checkpoint()
            with self._lock:
                chore = self.meanwhile.pop(0) if self.meanwhile else None
            if chore:
                chore()
        checkpoint()
        return call() if future.exception() else future.result()


_assistants: contextvars.ContextVar[_Assistants | None] = contextvars.ContextVar("assistants", default=None)


@contextmanager
def assistants(*meanwhile: Callable[[], object]) -> Iterator[None]:
    """Keep workers on the other cores for `offload` and `begin`, if there are any and they can be started.

    A caller that has to wait for a worker makes the calls of `meanwhile` in that time, such as imports.
    """
    with ExitStack() as stack:
        if count := min(available_cores() - 1, _MOST_ASSISTANTS):
            with suppress(OSError, ImportError, NotImplementedError):  # some sandboxes have no semaphores
                team = _Assistants(count)
                team.meanwhile += meanwhile
                stack.callback(team.pool.close)
                stack.callback(_assistants.reset, _assistants.set(team))
        yield


def warm_up(call: Callable[[], None]) -> None:
    """Give the assistants a call each, such as an import, that will speed up its later work."""
    if team := _assistants.get():
        with suppress(OSError, RuntimeError):
            for _ in range(team.count):
                team.pool.submit(call)


def offload(call: Callable[[], Result]) -> Result:
    """Make the call in an assistant if one is idle, and otherwise here."""
    return begin(call, each=1)()


def begin(call: Callable[[], Result], *, each: int = 3) -> Callable[[], Result]:
    """Start the call in an assistant, or make it here at once if each of them has `each` calls to make.

    It returns a function that waits for the result. Nothing that the call uses may change until then.
    """
    if (team := _assistants.get()) and (future := team.offer(call, each)):
        return cache(partial(team.result, future, call))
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


def _become_worker(parent: int, scratch: Path, collection_thresholds: tuple[int, int, int]) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # Ctrl-C is the parent's to handle.
    tempfile.tempdir = str(scratch)
    gc.set_threshold(*collection_thresholds)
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
