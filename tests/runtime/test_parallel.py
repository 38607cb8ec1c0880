import _thread
import builtins
import io
import os
import threading
from concurrent.futures import CancelledError, ThreadPoolExecutor

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stackmort import InputError
from stackmort.runtime import blas, parallel
from stackmort.runtime.parallel import (
    available_cores,
    borrow_cores,
    checkpoint,
    exclusive,
    holding,
    limit_cores,
    map_cores,
    serial_blas,
)
from tests.processes import eventually


def test_items_run_together_and_borrow_only_the_idle_cores():
    together = threading.Barrier(2, timeout=30)

    def work(_):
        together.wait()
        with borrow_cores(4) as threads:
            together.wait()
            return threads

    with limit_cores(3):
        assert sorted(map_cores(work, range(2))) == [1, 2]


def test_a_population_that_is_left_alone_spreads_its_fits_over_the_idle_cores():
    together, ended = threading.Barrier(2, timeout=30), []

    def fit(number):
        together.wait()
        return number

    def population(fits):
        # The other population has no fits, and its core is idle once it has ended.
        assert not fits or eventually(lambda: ended and parallel._seat.get().idle._value == 1)
        ended.append(fits)
        return map_cores(fit, range(fits))

    with limit_cores(2):
        assert map_cores(population, [0, 4]) == [[], [0, 1, 2, 3]]


def test_jobs_that_wait_for_their_turn_leave_their_cores_to_others_and_may_start_jobs_of_their_own():
    other_ran = threading.Event()

    def work(item):
        if item == "other":
            return other_ran.set()
        with exclusive():
            assert other_ran.wait(30)
            return map_cores(lambda inner: exclusive()(lambda: inner)(), range(2))

    with limit_cores(2):
        assert map_cores(work, ["first", "second", "other"]) == [[0, 1], [0, 1], None]


def test_when_the_caller_stops_so_do_the_workers():
    started, released, stopped = threading.Event(), threading.Event(), threading.Event()

    def work(item):
        if item == 0:
            started.wait(30)
            raise KeyboardInterrupt
        started.set()
        released.wait(30)
        with pytest.raises(CancelledError):
            checkpoint()
        stopped.set()

    with limit_cores(2), pytest.raises(KeyboardInterrupt):
        map_cores(work, range(2))
    released.set()
    assert stopped.wait(30)


def interrupted_in_time(wait):
    """Whether Ctrl-C ends `wait(released)` before the event is set. As on Windows, it wakes no thread."""
    released = threading.Event()
    timers = [threading.Timer(0.1, _thread.interrupt_main), threading.Timer(10, released.set)]
    try:
        for timer in timers:
            timer.start()
        wait(released)
    except KeyboardInterrupt:
        return not released.is_set()
    finally:
        for timer in timers:
            timer.cancel()
        released.set()


def test_ctrl_c_ends_the_wait_for_workers():
    with limit_cores(2):
        assert interrupted_in_time(lambda released: map_cores(lambda _: released.wait(), range(2)))


def test_ctrl_c_ends_the_wait_for_a_lock():
    lock = threading.Lock()
    lock.acquire()

    def wait(released):
        threading.Thread(target=lambda: released.wait() and lock.release()).start()
        with holding(lock):
            pass

    assert interrupted_in_time(wait)


class PerThreadBlas(threading.local):
    """Like MKL under threadpoolctl 3.7 or later."""

    num_threads = 4

    def set_num_threads(self, threads):
        self.num_threads = threads


def threads():
    """Of the libraries of NumPy and SciPy. Torch may bring another, and sets its threads itself."""
    ours = {library.filepath for library in blas._libraries()}
    return {library["num_threads"] for library in threadpool_info() if library["filepath"] in ours}


@pytest.mark.parametrize("cores", [1, 2])
def test_workers_have_one_blas_thread_where_limits_are_per_thread(cores, monkeypatch):
    library = PerThreadBlas()
    monkeypatch.setattr(blas, "_libraries", lambda: [library])
    with limit_cores(cores), serial_blas:
        assert map_cores(lambda _: library.num_threads, range(4)) == [1] * 4
    assert library.num_threads == 4


@pytest.mark.parametrize("scope", ["thread", "installed"])
def test_overlapping_fits_each_have_one_blas_thread_and_leave_the_users_setting(scope, monkeypatch):
    if scope == "thread":
        libraries = [PerThreadBlas()]
        monkeypatch.setattr(blas, "_libraries", lambda: libraries)

    def seen():
        return {library.num_threads for library in blas._libraries()}

    # As if by OMP_NUM_THREADS: no living thread has set the limit.
    limits = blas._in_passing_thread(lambda: threadpool_limits(4, user_api="blas"))
    try:
        with ThreadPoolExecutor(1) as first, ThreadPoolExecutor(1) as second:
            first.submit(serial_blas.__enter__).result()
            second.submit(serial_blas.__enter__).result()
            first.submit(serial_blas.__exit__).result()
            during = second.submit(seen).result()
            second.submit(serial_blas.__exit__).result()
            assert during == {1}
            assert seen() == first.submit(seen).result() == second.submit(seen).result() == {4}
    finally:
        blas._in_passing_thread(limits.restore_original_limits)


def test_blas_threads_are_put_back():
    with threadpool_limits(2, user_api="blas"):
        with serial_blas:
            with serial_blas:
                pass
            assert threads() == {1}
        assert threads() == {2}


@pytest.mark.parametrize(("quota", "cores"), [("150000", 2), ("max", 64)])
def test_a_containers_quota_limits_the_cores(quota, cores, monkeypatch):
    limit, exists, real_open = "/sys/fs/cgroup/cpu.max", os.path.exists, open
    monkeypatch.delenv("STACKMORT_CORES", raising=False)
    monkeypatch.setattr(os, "cpu_count", lambda: 64)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: set(range(64)), raising=False)
    monkeypatch.setattr(os.path, "exists", lambda path: path == limit or exists(path))

    def opening(path, *more, **options):
        return io.StringIO(f"{quota} 100000") if path == limit else real_open(path, *more, **options)

    monkeypatch.setattr(builtins, "open", opening)
    assert available_cores() == cores


def test_the_number_of_cores_can_be_set(monkeypatch):
    monkeypatch.setenv("STACKMORT_CORES", "7")
    assert available_cores() == 7
    monkeypatch.setenv("STACKMORT_CORES", "all")
    with pytest.raises(InputError, match="STACKMORT_CORES"):
        available_cores()
