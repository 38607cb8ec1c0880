"""Holding linear algebra to one thread while a fit runs.

Its rounding depends on the number of threads, and a sampler would amplify that into different draws.
"""

import threading
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from typing import TypeVar

from threadpoolctl import LibController, ThreadpoolController

Result = TypeVar("Result")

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
