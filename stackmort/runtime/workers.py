"""The executors that `map_cores` can use in place of threads: this machine's processes, or a cluster.

The processes are loky's, which need no ``__main__`` guard and can receive classes defined in a notebook.
However the process that started them ends, they end too, and take their temporary files with them.
"""

import os
import signal
import tempfile
import threading
import time
from collections.abc import Iterator
from concurrent.futures import Executor
from contextlib import ExitStack, contextmanager, suppress
from multiprocessing import resource_tracker
from pathlib import Path
from typing import Any

import loky
import psutil

from stackmort.errors import InputError
from stackmort.runtime.files import remove, removing


@contextmanager
def processes(count: int) -> Iterator[Executor]:
    """An executor of `count` processes, which are killed when the block ends."""
    with removing(Path(tempfile.mkdtemp(prefix="stackmort-"))) as scratch:
        # A file such as random.py in the user's folder must not stand in for the library.
        executor = loky.ProcessPoolExecutor(
            count, initializer=_become_worker, initargs=(os.getpid(), scratch), env={"PYTHONSAFEPATH": "1"}
        )
        try:
            with _starting_deaf():
                executor.submit(int)  # which starts them
            yield executor
        finally:
            executor.shutdown(kill_workers=True)


@contextmanager
def cluster_at(cluster: Any) -> Iterator[Executor]:
    """The executor of a Dask client, or of the scheduler at an address. It moves a lost worker's jobs."""
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A cluster needs Dask. Install stackmort with its extra: pip install '.[dask]'."
        ) from error
    with ExitStack() as stack:
        try:
            is_client = isinstance(cluster, Client)
            client = (
                cluster
                if is_client
                else stack.enter_context(Client(cluster, set_as_default=False, timeout=10))
            )
        except (OSError, ValueError, TypeError) as error:
            raise InputError(
                f"Cannot reach a Dask scheduler at {cluster}: {error}. Give the address that "
                "`dask scheduler` prints, such as tcp://127.0.0.1:8786."
            ) from error
        executor = client.get_executor(pure=False)
        stack.callback(executor.shutdown, wait=False)
        yield executor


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
