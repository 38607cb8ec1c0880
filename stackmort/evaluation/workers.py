"""Running a stream of tasks here, on this machine's cores, or on a Dask cluster."""

import signal
from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from itertools import islice
from typing import Any, Protocol, TypeVar

from stackmort.core import progress
from stackmort.core.parallel import POLL_SECONDS, available_cores, limit_cores, result_of, serial_blas
from stackmort.core.plan import Failure
from stackmort.data.words import listing
from stackmort.errors import InputError, require_integer
from stackmort.evaluation.keys import installation

Label = TypeVar("Label")
Call = Callable[[], Any]


class Workers(Protocol):
    def capacity(self) -> int:
        """How many tasks to keep under way. It bounds the memory that a study needs."""

    def submit(self, call: Call) -> Future[Any]: ...

    def recover(self, call: Call, error: BaseException) -> Any:
        """The outcome of a task whose worker was lost."""


def run_all(workers: Workers, tasks: Iterable[tuple[Label, Call]]) -> Iterator[tuple[Label, Any]]:
    """Yield each task's label and outcome as it finishes. An error is an outcome too: a `Failure`."""
    waiting = iter(tasks)
    running: dict[Future[Any], tuple[Label, Call]] = {}
    while True:
        for label, call in islice(waiting, max(0, workers.capacity() - len(running))):
            running[workers.submit(call)] = label, call
        if not running:
            return
        # On Windows, Ctrl-C is noticed only once a wait has ended.
        for future in wait(running, timeout=POLL_SECONDS, return_when=FIRST_COMPLETED).done:
            label, call = running.pop(future)
            try:
                outcome = future.result()
            except Exception as error:
                outcome = workers.recover(call, error)
            yield label, outcome


@contextmanager
def open_workers(workers: int | None, cluster: Any) -> Iterator[Workers]:
    """A Dask cluster if one is given, else `workers` local processes; one means this process."""
    if workers is not None:
        require_integer("workers", workers)
    if cluster is not None:
        if workers is not None:
            raise InputError("A cluster has its own workers. Give either workers or a cluster.")
        with _connect(cluster) as client:
            yield _Cluster(client)
    elif (count := workers or available_cores()) == 1:
        yield _Here()
    else:
        processes = _Processes(count)
        try:
            yield processes
        finally:
            processes.close()


def _on_one_core(call: Call) -> Any:
    try:
        with limit_cores(1), serial_blas, progress.listening(None):
            return call()
    except Exception as error:
        return Failure.of(error)


class _Here:
    def capacity(self) -> int:
        return 1

    def submit(self, call: Call) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(_on_one_core(call))
        return future

    def recover(self, call: Call, error: BaseException) -> Any:
        raise error


class _Processes:
    """loky's processes need no ``__main__`` guard, and can receive classes defined in a notebook."""

    def __init__(self, count: int) -> None:
        self._count, self._pool = count, _start_pool(count)

    def capacity(self) -> int:
        return 2 * self._count

    def submit(self, call: Call) -> Future[Any]:
        try:
            return self._pool.submit(_on_one_core, call)
        except BrokenExecutor:
            self.close()
            self._pool = _start_pool(self._count)
            return self._pool.submit(_on_one_core, call)

    def recover(self, call: Call, error: BaseException) -> Any:
        # One crash takes down every task under way, so each is tried alone to find the one at fault.
        pool = _start_pool(1)
        try:
            return result_of(pool.submit(_on_one_core, call))
        except BrokenExecutor:
            return Failure("Its process crashed twice. It may have run out of memory; try fewer workers.")
        except Exception as again:
            return Failure.of(again)
        finally:
            pool.shutdown(kill_workers=True)

    def close(self) -> None:
        self._pool.shutdown(kill_workers=True)


def _start_pool(count: int) -> Any:
    import loky  # It needs psutil to stop what its workers started, on a machine without pgrep.

    # Ctrl-C is the parent's to handle. The time-out ends the workers of a parent that was killed.
    return loky.ProcessPoolExecutor(count, timeout=60, initializer=_ignore_interrupts)


def _ignore_interrupts() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)


class _Cluster:
    """Dask's scheduler itself moves the tasks of a lost worker to another."""

    def __init__(self, client: Any) -> None:
        self._client, self._executor = client, client.get_executor(pure=False)

    def capacity(self) -> int:
        return 2 * max(1, sum(self._client.nthreads().values()))

    def submit(self, call: Call) -> Future[Any]:
        return self._executor.submit(_on_same_code, installation(), call)

    def recover(self, call: Call, error: BaseException) -> Any:
        return Failure(f"The cluster could not run it. {type(error).__name__}: {error}")


def _on_same_code(expected: Mapping[str, str], call: Call) -> Any:
    # A library that only one side has is no fault: a model that needs it says so itself.
    present = installation()
    if differ := [name for name in expected if present.get(name, expected[name]) != expected[name]]:
        return Failure(
            f"The worker has another version of {listing(differ)}. Install the same one on every machine."
        )
    return _on_one_core(call)


@contextmanager
def _connect(cluster: Any) -> Iterator[Any]:
    try:
        from distributed import Client
    except ImportError as error:
        raise InputError(
            "A cluster needs Dask. Install stackmort with its extra: pip install '.[dask]'."
        ) from error
    if isinstance(cluster, Client):
        yield cluster
        return
    try:
        client = Client(cluster, set_as_default=False, timeout=10)
    except (OSError, ValueError, TypeError) as error:
        raise InputError(
            f"Cannot reach a Dask scheduler at {cluster}: {error}. Give the address that `dask scheduler` "
            "prints, such as tcp://127.0.0.1:8786."
        ) from error
    with client:
        yield client
