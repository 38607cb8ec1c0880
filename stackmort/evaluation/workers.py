"""Running a stream of tasks here, on this machine's cores, or on a Dask cluster."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Future, wait
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any, Protocol, TypeVar

from stackmort.core.plan import Failure
from stackmort.data.words import listing
from stackmort.errors import InputError, require_integer
from stackmort.evaluation.keys import installation
from stackmort.runtime.parallel import POLL_SECONDS, available_cores, result_of
from stackmort.runtime.workers import WorkerPool, on_one_core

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


def _outcome(call: Call) -> Any:
    try:
        return on_one_core(call)
    except Exception as error:
        return Failure.of(error)


class _Here:
    def capacity(self) -> int:
        return 1

    def submit(self, call: Call) -> Future[Any]:
        future: Future[Any] = Future()
        future.set_result(_outcome(call))
        return future

    def recover(self, call: Call, error: BaseException) -> Any:
        raise error


class _Processes:
    """This machine's workers, which are replaced if one of them crashes."""

    def __init__(self, count: int) -> None:
        self._count, self._pool = count, WorkerPool(count)

    def capacity(self) -> int:
        return 2 * self._count

    def submit(self, call: Call) -> Future[Any]:
        try:
            return self._pool.submit(partial(_outcome, call))
        except BrokenExecutor:
            self.close()
            self._pool = WorkerPool(self._count)
            return self._pool.submit(partial(_outcome, call))

    def recover(self, call: Call, error: BaseException) -> Any:
        # One crash takes down every task under way, so each is tried alone to find the one at fault.
        pool = WorkerPool(1)
        try:
            return result_of(pool.submit(partial(_outcome, call)))
        except BrokenExecutor:
            return Failure("Its process crashed twice. It may have run out of memory; try fewer workers.")
        except Exception as again:
            return Failure.of(again)
        finally:
            pool.close()

    def close(self) -> None:
        self._pool.close()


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
    return _outcome(call)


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
