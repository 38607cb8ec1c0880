"""Sharing the cores between members and chains.

The work runs in threads. Samplers release Python's lock, and threads need no ``__main__`` guard and no
pickling. Linear algebra is held to one thread while a fit runs, because its rounding depends on the number
of threads and a sampler would amplify that into different draws.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import CancelledError, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import TypeVar

import scipy.linalg  # noqa: F401  (loads SciPy's own BLAS, so that the controller finds it)
from threadpoolctl import ThreadpoolController

from stackmort.errors import InputError

Item = TypeVar("Item")
Result = TypeVar("Result")


@dataclass
class _Pool:
    free: threading.Semaphore
    cancelled: threading.Event = field(default_factory=threading.Event)


_pool: contextvars.ContextVar[_Pool | None] = contextvars.ContextVar("pool", default=None)
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("limit", default=None)


def available_cores() -> int:
    """The cores that this process may use, or the number in the variable ``STACKMORT_CORES``."""
    if limit := _limit.get():
        return limit
    if setting := os.environ.get("STACKMORT_CORES"):
        if not setting.isdecimal() or int(setting) < 1:
            raise InputError(f"STACKMORT_CORES is {setting!r}. Set it to a whole number from 1, or unset it.")
        return int(setting)
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@contextmanager
def limit_cores(cores: int) -> Iterator[None]:
    """Use at most this many cores for the fits started inside the block."""
    token = _limit.set(cores)
    try:
        yield
    finally:
        _limit.reset(token)


def map_cores(function: Callable[[Item], Result], items: Sequence[Item]) -> list[Result]:
    """Apply `function` to each item, one to a core, and return the results in order."""
    if _pool.get() is not None or available_cores() == 1:
        return [function(item) for item in items]
    pool = _Pool(threading.Semaphore(available_cores()))

    def work(item: Item) -> Result:
        _pool.set(pool)
        with pool.free:
            checkpoint()
            return function(item)

    executor = ThreadPoolExecutor(available_cores(), thread_name_prefix="stackmort")
    try:
        futures = [executor.submit(contextvars.copy_context().run, work, item) for item in items]
        return [future.result() for future in futures]
    finally:
        # After Ctrl-C the caller returns at once, and the workers stop at their next checkpoint.
        pool.cancelled.set()
        executor.shutdown(wait=False, cancel_futures=True)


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


class _SerialBlas:
    """Holds BLAS to one thread while any thread is inside, and puts the setting back after the last."""

    def __init__(self) -> None:
        self._lock, self._users, self._restore = threading.Lock(), 0, ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._restore.enter_context(_controller().limit(limits=1, user_api="blas"))
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                self._restore.close()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


serial_blas = _SerialBlas()
