"""The scheduler: independent jobs, on threads or on any other executor, with the same results on all.

Threads are the default. Samplers release Python's lock, and a thread starts at once and copies nothing.
"""

import contextvars
import os
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, CancelledError, Executor, ThreadPoolExecutor, wait
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass
from typing import TypeVar

from stackmort.errors import InputError
from stackmort.runtime import progress
from stackmort.runtime.blas import serial_blas as serial_blas

Item = TypeVar("Item")
Result = TypeVar("Result")

#: No wait lasts longer than this many seconds at a time, because on Windows Ctrl-C cannot end one.
POLL_SECONDS = 0.2


@dataclass(frozen=True)
class _Seat:
    """What a job on a thread knows: the cores that are idle, and whether any of its callers has given up."""

    idle: threading.Semaphore
    cancelled: tuple[threading.Event, ...]


_seat: contextvars.ContextVar[_Seat | None] = contextvars.ContextVar("seat", default=None)
_limit: contextvars.ContextVar[int | None] = contextvars.ContextVar("limit", default=None)
_process_state = threading.RLock()


def map_cores(
    function: Callable[[Item], Result],
    items: Iterable[Item],
    *,
    title: str = "Working",
    on: Executor | None = None,
    then: Callable[[Item, Result], object] = lambda *_: None,
) -> list[Result]:
    """Apply `function` to each item, one to a core, and return the results in order.

    Calls inside other calls share the same cores. With an executor `on`, its workers do the jobs instead.
    The caller's thread gives each item and its result to `then` as soon as it is ready.
    """
    items, outer, stopped = list(items), _seat.get(), threading.Event()
    cores = min(available_cores(), len(items))
    idle = outer.idle if outer else threading.Semaphore(available_cores())

    def on_a_core(item: Item) -> Result:
        _seat.set(_Seat(idle, (*(outer.cancelled if outer else ()), stopped)))
        with idle, serial_blas:
            checkpoint()
            return function(item)

    with ExitStack() as stack:
        advance = stack.enter_context(progress.task(title, len(items)))
        stack.enter_context(serial_blas)

        def finished(item: Item, result: Result) -> Result:
            then(item, result)
            advance()
            return result

        if on is None and cores <= 1:
            return [finished(item, function(item)) for item in items]
        stack.enter_context(_core_lent())
        # After Ctrl-C the caller returns at once, and threads stop at their next checkpoint.
        stack.callback(stopped.set)
        if on is None:
            # The spare threads take the cores that waiting jobs lend.
            threads = ThreadPoolExecutor(2 * cores, thread_name_prefix="stackmort")
            stack.callback(threads.shutdown, wait=False, cancel_futures=True)
            futures = [threads.submit(contextvars.copy_context().run, on_a_core, item) for item in items]
        else:
            futures = [on.submit(function, item) for item in items]
        waiting = {future: place for place, future in enumerate(futures)}
        while waiting:
            checkpoint()
            for future in sorted(wait(waiting, POLL_SECONDS, FIRST_COMPLETED).done, key=waiting.__getitem__):
                finished(items[waiting.pop(future)], future.result())
        return [future.result() for future in futures]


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


@contextmanager
def borrow_cores(wanted: int) -> Iterator[int]:
    """Yield how many threads the caller may run: its own core and those idle now, up to `wanted`."""
    wanted = min(wanted, available_cores())
    seat = _seat.get()
    borrowed = 0
    while seat and borrowed < wanted - 1 and seat.idle.acquire(blocking=False):
        borrowed += 1
    try:
        yield 1 + borrowed if seat else wanted
    finally:
        if seat and borrowed:
            seat.idle.release(borrowed)


@contextmanager
def holding(lock: "threading.Lock | threading.RLock") -> Iterator[None]:
    """Hold a lock that may be long in coming. Another job gets the core meanwhile, and Ctrl-C is heard."""
    if not lock.acquire(blocking=False):
        with _core_lent():
            while not lock.acquire(timeout=POLL_SECONDS):
                checkpoint()
    try:
        yield
    finally:
        lock.release()


@contextmanager
def exclusive() -> Iterator[None]:
    """Take a turn at what belongs to the whole process, such as torch's generator and Pyro's handlers."""
    # The block's own jobs stay on its thread, since on another they would wait for this very turn.
    with holding(_process_state), limit_cores(1):
        yield


def checkpoint() -> None:
    """Stop this job if its caller was interrupted. Long loops call this now and then."""
    if (seat := _seat.get()) and any(event.is_set() for event in seat.cancelled):
        raise CancelledError


@contextmanager
def _core_lent() -> Iterator[None]:
    """Let other jobs have this job's core while it waits."""
    if seat := _seat.get():
        seat.idle.release()
    try:
        yield
    finally:
        if seat:
            seat.idle.acquire()
