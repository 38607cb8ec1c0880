"""Sharing the cores between members and chains.

The work runs in threads. Samplers release Python's lock, and threads need no ``__main__`` guard and no
pickling. Linear algebra is held to one thread while a fit runs, because its rounding depends on the number
of threads and a sampler would amplify that into different draws.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

from stackmort.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")

#: No wait lasts longer than this many seconds at a time, because on Windows Ctrl-C cannot end one.
POLL_SECONDS = 0.2


@dataclass
class _Pool:
    free: threading.Semaphore
    cancelled: threading.Event = field(default_factory=threading.Event)


_pool: contextvars.ContextVar[_Pool | None] = contextvars.ContextVar("pool", default=None)
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("limit", default=None)


def available_cores() -> int:
    """The cores that this process may use within any container's quota, or else ``STACKMORT_CORES``."""
    if limit := _limit.get():
        return limit
    if setting := os.environ.get("STACKMORT_CORES"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"STACKMORT_CORES is {setting!r}. Set it to a whole number from 1, or unset it.")
        return int(setting)
    import loky

    return loky.cpu_count()


@contextmanager
def limit_cores(cores: int) -> Iterator[None]:
    """Use at most this many cores for the fits started inside the block."""
    token = _limit.set(cores)
    try:
        yield
    finally:
        _limit.reset(token)


def map_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item, one to a core, and return the results in order.

    Inside another such call, the items take turns on the caller's core until other cores fall idle.
    """
    if _pool.get() is None and available_cores() > 1:
        return _in_threads(function, items, available_cores())
    results: list[Result] = []
    with serial_blas:
        for done, item in enumerate(items):
            with borrow_cores(min(len(items) - done, available_cores())) as cores:
                if cores > 1:
                    return results + _in_threads(function, items[done:], cores)
            results.append(function(item))
    return results


def _in_threads(function: Callable[[Item], Result], items: Sequence[Item], cores: int) -> list[Result]:
    pool = _Pool(threading.Semaphore(cores))

    def work(item: Item) -> Result:
        _pool.set(pool)
        with pool.free, serial_blas:
            checkpoint()
            return function(item)

    executor = ThreadPoolExecutor(cores, thread_name_prefix="stackmort")
    try:
        with serial_blas:
            futures = [executor.submit(contextvars.copy_context().run, work, item) for item in items]
            return [result_of(future) for future in futures]
    finally:
        # After Ctrl-C the caller returns at once, and the workers stop at their next checkpoint.
        pool.cancelled.set()
        executor.shutdown(wait=False, cancel_futures=True)


def result_of(future: Future[Result]) -> Result:
    """Wait for a result, in a way that Ctrl-C can interrupt."""
    while not wait([future], timeout=POLL_SECONDS).done:
        checkpoint()
    return future.result()


@contextmanager
def holding(lock: "threading.Lock | threading.RLock") -> Iterator[None]:
    """Hold a lock that may be long in coming. Ctrl-C interrupts the wait, in a worker too."""
    while not lock.acquire(timeout=POLL_SECONDS):
        checkpoint()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def borrow_cores(wanted: int) -> Iterator[int]:
    """Yield how many threads the caller may run: its own core and those idle now, up to `wanted`."""
    pool = _pool.get()
    if pool is None:
        yield min(wanted, available_cores())
        return
    borrowed = 0
    while borrowed < wanted - 1 and pool.free.acquire(blocking=False):
        borrowed += 1
    try:
        yield 1 + borrowed
    finally:
        if borrowed:
            pool.free.release(borrowed)


def checkpoint() -> None:
    """Stop this worker if its caller was interrupted. Long loops call this now and then."""
    pool = _pool.get()
    if pool is not None and pool.cancelled.is_set():
        raise CancelledError


#: BLAS libraries, each with a number of threads.
_Limits = list[tuple[LibController, int]]


class _SerialBlas:
    """Holds BLAS to one thread for each thread that is inside, and then puts the settings back.

    A library's limit may be the whole process's (most OpenBLAS builds) or each thread's (MKL). The first kind
    is set from a passing thread when the first user comes, and put back from another when the last goes:
    threadpoolctl ignores all other threads for as long as the one that set such a limit lives. What a user
    still finds unlimited is its own to set and put back.
    """

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._of_process: _Limits = []
        #: For each thread inside, what it changed each time that it entered.
        self._of_threads: dict[int, list[_Limits]] = {}

    def __enter__(self) -> None:
        with self._lock:
            if not self._of_threads:
                self._of_process = _in_passing_thread(_limit_to_one)
            self._of_threads.setdefault(threading.get_ident(), []).append(_limit_to_one())

    def __exit__(self, *_: object) -> None:
        with self._lock:
            entries = self._of_threads[threading.get_ident()]
            _put_back(entries.pop())
            if not entries:
                del self._of_threads[threading.get_ident()]
            if not self._of_threads and self._of_process:
                _in_passing_thread(lambda: _put_back(self._of_process))


def _limit_to_one() -> _Limits:
    """Return the former limits of the libraries that obeyed."""
    before = [(library, library.num_threads) for library in _libraries()]
    before = [(library, threads) for library, threads in before if threads not in (None, 1)]
    for library, _ in before:
        library.set_num_threads(1)
    return [(library, threads) for library, threads in before if library.num_threads == 1]


def _put_back(limits: _Limits) -> None:
    for library, threads in limits:
        library.set_num_threads(threads)


def _in_passing_thread(function: Callable[[], Result]) -> Result:
    with ThreadPoolExecutor(1) as executor:
        return executor.submit(function).result()


@cache
def _libraries() -> list[LibController]:
    import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)

    return ThreadpoolController().select(user_api="blas").lib_controllers


serial_blas = _SerialBlas()
