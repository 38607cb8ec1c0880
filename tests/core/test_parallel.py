import threading
from concurrent.futures import CancelledError

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from stackmort.core.parallel import (
    available_cores,
    borrow_cores,
    checkpoint,
    limit_cores,
    map_cores,
    serial_blas,
)
from stackmort.errors import InputError


def test_items_run_together_and_borrow_only_the_idle_cores():
    together = threading.Barrier(2, timeout=30)

    def work(_):
        together.wait()
        with borrow_cores(4) as threads:
            together.wait()
            return threads

    with limit_cores(3):
        assert sorted(map_cores(work, range(2))) == [1, 2]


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


def test_blas_threads_are_put_back():
    def threads():
        return {each["num_threads"] for each in threadpool_info() if each["user_api"] == "blas"}

    with threadpool_limits(2, user_api="blas"):
        with serial_blas:
            with serial_blas:
                pass
            assert threads() == {1}
        assert threads() == {2}


def test_the_number_of_cores_can_be_set(monkeypatch):
    monkeypatch.setenv("STACKMORT_CORES", "7")
    assert available_cores() == 7
    monkeypatch.setenv("STACKMORT_CORES", "all")
    with pytest.raises(InputError, match="STACKMORT_CORES"):
        available_cores()
