"""What the command does as a process of its own: its settings, and ending with nothing left behind."""

import atexit
import ctypes
import gc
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
    # Imports and pictures make millions of objects that last, which the usual threshold sweeps many times.
    gc.set_threshold(50_000)
    # A thread that talks to a worker needs Python's lock often and briefly.
    sys.setswitchinterval(0.0005)
    # OpenBLAS would start a thread for each of the machine's cores, whatever a container's quota is.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    # The trackers of the workers' semaphores import nothing from the user's folder, and tidy up in silence.
    os.environ["PYTHONSAFEPATH"] = "1"
    os.environ.setdefault("PYTHONWARNINGS", "ignore:resource_tracker")
    _keep_freed_memory()


def forgo_dask() -> None:
    """Keep xarray from importing Dask, which it does wherever that is installed, in a sixth of a second."""
    if "xarray" not in sys.modules:  # Otherwise it has already seen that Dask is there.
        sys.modules.setdefault("dask", None)  # type: ignore[arg-type]


def _keep_freed_memory() -> None:
    """Stop glibc from handing each freed array back to the system, and then asking for its pages again."""
    if sys.platform != "linux":
        return
    for name, option, size in (("MMAP", -3, 4 * 2**20), ("TRIM", -1, 16 * 2**20)):
        if (variable := f"MALLOC_{name}_THRESHOLD_") not in os.environ:
            os.environ[variable] = str(size)
            with suppress(OSError, AttributeError):  # another C library may lack it
                ctypes.CDLL(None).mallopt(option, size)


def release_memory() -> None:
    """Hand back to the system what glibc has kept of freed arrays."""
    if sys.platform == "linux":
        with suppress(OSError, AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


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
        from stackmort.core.workers import kill_descendants

        kill_descendants(os.getpid())
        atexit._run_exitfuncs()  # which remove temporary files and semaphores
        for stream in (sys.stdout, sys.stderr):
            with suppress(OSError):
                stream.flush()
    finally:
        os._exit(code)
