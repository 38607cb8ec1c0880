"""What the command does as a process of its own: its settings, and ending with nothing left behind."""

import atexit
import os
import signal
import sys
import threading
from contextlib import suppress
from types import FrameType
from typing import NoReturn

#: How long a stopped command may take to wind up by itself, in seconds.
_GRACE = 4


def tune() -> None:
    """Choose the settings that a library must leave to its user. Workers inherit them."""
    # OpenBLAS would start a thread for each of the machine's cores, whatever a container's quota is.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The trackers of the workers' semaphores import nothing from the user's folder, and tidy up in silence.
    os.environ["PYTHONSAFEPATH"] = "1"
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")


class StopSignals:
    """Makes Ctrl-C, SIGTERM and a closed terminal raise `KeyboardInterrupt`, once, so that all winds up."""

    def __init__(self) -> None:
        #: What a shell reports for the signal that came, or None if none has.
        self.exit_code: int | None = None
        self.is_over = False
        for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGBREAK"):
            number = getattr(signal, name, None)
            if number and signal.getsignal(number) != signal.SIG_IGN:  # as under nohup
                signal.signal(number, self._stop)

    def _stop(self, number: int, frame: FrameType | None) -> None:
        if self.exit_code or self.is_over:
            return
        self.exit_code = 128 + number
        # Python drops an exception that is raised in a destructor or in a callback from C.
        threading.Timer(_GRACE, end, [self.exit_code]).start()
        # For that reason the Stan sampler has its own handler of Ctrl-C while it runs.
        if callable(handler := signal.getsignal(signal.SIGINT)) and handler != self._stop:
            handler(signal.SIGINT, frame)
        else:
            raise KeyboardInterrupt


def end(code: int) -> NoReturn:
    """Exit at once after a signal, leaving no process or temporary file.

    An ordinary exit would wait for samplers that still run in native threads.
    """
    try:
        from stackmort.runtime.workers import kill_descendants

        kill_descendants(os.getpid())
        atexit._run_exitfuncs()  # which remove temporary files and semaphores
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
    finally:
        os._exit(code)
