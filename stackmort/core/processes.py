"""A second process, for work that Python's lock keeps threads from sharing.

It is reached by two pipes and holds nothing else of ours. So it ends by itself however this one ends, and
prints nothing after Ctrl-C. A pool's workers do neither.
"""

import contextvars
import os
import pickle
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager, suppress
from importlib import import_module
from typing import IO, Any, cast

from stackmort.core.parallel import Result, available_cores, checkpoint, limit_cores

_LOST = OSError, EOFError, ValueError, pickle.PickleError


class _SecondProcess:
    def __init__(self, needs: str, meanwhile: Sequence[str]) -> None:
        self._process = subprocess.Popen(
            [sys.executable, "-P", "-c", f"import {needs}, {__name__}; {__name__}.serve()"],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            env={**os.environ, "PYTHONPATH": os.pathsep.join(map(str, sys.path))},
        )
        self._calls, self._answers = (
            cast(IO[bytes], self._process.stdin),
            cast(IO[bytes], self._process.stdout),
        )
        self._meanwhile, self.idle = list(meanwhile), threading.Semaphore(0)
        threading.Thread(target=self._await_start, daemon=True).start()

    def _await_start(self) -> None:
        with suppress(*_LOST):
            pickle.load(self._answers)
            self.idle.release()

    def run(self, call: Callable[[], Result]) -> Result:
        # A process that is lost, as for lack of memory, never comes back to being idle.
        if self.idle.acquire(blocking=False):
            with suppress(*_LOST):
                _send(call, self._calls)
                while self._meanwhile:
                    import_module(self._meanwhile.pop())
                result = pickle.load(self._answers)
                self.idle.release()
                return result
            checkpoint()
        return call()

    def close(self) -> None:
        self._process.kill()
        with suppress(*_LOST), self._process:  # closes the pipes
            pass


_second: contextvars.ContextVar[_SecondProcess | None] = contextvars.ContextVar("second", default=None)


@contextmanager
def second_process(needs: str, meanwhile: Sequence[str] = ()) -> Iterator[None]:
    """Keep a process for `offload` inside the block, if there is a core for it and it can be started.

    It imports the module that it `needs` at once. The first caller that has to wait for it imports those of
    `meanwhile` here.
    """
    second = None
    if available_cores() > 1:
        with suppress(OSError):
            second = _SecondProcess(needs, meanwhile)
    token = _second.set(second)
    try:
        yield
    finally:
        _second.reset(token)
        if second:
            second.close()


def offload(call: Callable[[], Result]) -> Result:
    """Call it in the second process if there is one and it is idle, and otherwise here."""
    second = _second.get()
    return second.run(call) if second else call()


def serve() -> None:
    """Be the second process. Any error ends it, and the call is then made in the first."""
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # so that nothing printed gets among the answers
    _send("started", answers)
    with limit_cores(1):
        while True:
            _send(pickle.load(sys.stdin.buffer)(), answers)


def _send(message: Any, pipe: IO[bytes]) -> None:
    pipe.write(pickle.dumps(message))
    pipe.flush()
