"""Finding an installed CmdStan, compiling with it, and keeping cmdstanpy's side effects to itself.

cmdstanpy is imported where it is used, because the default engine never needs it.
"""

import hashlib
import json
import logging
import os
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from platformdirs import user_cache_path

from stackmort.arrays import Array
from stackmort.errors import FitError, InputError
from stackmort.runtime import progress
from stackmort.runtime.files import atomic_path
from stackmort.runtime.parallel import POLL_SECONDS, checkpoint, holding
from stackmort.runtime.workers import kill_descendants

OLDEST_VERSION = (2, 37)

_SUFFIX = ".exe" if os.name == "nt" else ""
# cmdstanpy changes the working directory for as long as it compiles, which would move every other thread's
# relative paths. So it compiles in a process of its own.
_COMPILE = """
import sys, pathlib, cmdstanpy
from stackmort.runtime.workers import end_with
end_with(int(sys.argv[2]), pathlib.Path(sys.argv[1]).parent)
cmdstanpy.disable_logging()
try:
    cmdstanpy.compile_stan_file(sys.argv[1])
except ValueError as error:
    sys.exit(str(error))
"""
# CmdStan builds its shared object files on first use, so two builds at once would collide.
_compiling = threading.Lock()


@dataclass(frozen=True)
class Installation:
    """A CmdStan on this machine. Its version is None if its makefile does not give one."""

    folder: Path
    version: tuple[int, ...] | None


def find_installation() -> Installation:
    """The CmdStan that cmdstanpy would use. Raises `InputError` if there is none, or it is too old."""
    import cmdstanpy

    with contained:
        try:
            folder = Path(cmdstanpy.cmdstan_path()).absolute()
        except ValueError as error:
            setting = os.environ.get("CMDSTAN")
            raise _unusable(f"there is none in {setting}" if setting else "none was found") from error
        version = cmdstanpy.cmdstan_version()
    if version is not None and version < OLDEST_VERSION:
        raise _unusable(f"the one in {folder} is {_dotted(version)}")
    return Installation(folder, version)


def executable(code: str) -> Path:
    """The compiled program, from the user's cache. The first call for each program builds it."""
    installation = find_installation()
    key = hashlib.sha256(f"{installation}{code}".encode()).hexdigest()[:16]
    path = user_cache_path("stackmort", appauthor=False) / "cmdstan" / f"model_{key}{_SUFFIX}"
    if not path.exists():
        with holding(_compiling):
            checkpoint()
            if not path.exists():
                _compile(code, installation, path)
    return path


class Density:
    """A program's log density from CmdStan, for a machine without stanli. Each call starts a process."""

    def __init__(self, code: str, data: Mapping[str, Any]) -> None:
        self._compiled, self._data = executable(code), json.dumps(dict(data), default=np.ndarray.tolist)

    def labels(self) -> list[str]:
        """The name of each coordinate of a point, such as ``level[1]``."""
        header, *_ = self._run("sample", "num_warmup=0", "num_samples=1", "algorithm=fixed_param", "init=0")
        columns = [column.partition(".") for column in header.split(",") if not column.endswith("__")]
        return [f"{name}[{index}]" if index else name for name, _, index in columns]

    def evaluate_all(self, points: Array) -> tuple[Array, Array]:
        """The log densities and gradients of points (point, coordinate), with NaN where Stan rejects one."""
        try:
            _, *rows = self._run("log_prob", "unconstrained_params=points.json", points=points)
        except FitError:
            if len(points) == 1:
                return np.full(1, np.nan), np.zeros(points.shape)
            # One rejected point ends the whole run.
            values, gradients = zip(*map(self.evaluate_all, np.array_split(points, 2)), strict=True)
            return np.concatenate(values), np.concatenate(gradients)
        table = np.loadtxt(rows, delimiter=",", ndmin=2)
        return table[:, 0], table[:, 1:]

    def _run(self, *method: str, points: Array | None = None) -> list[str]:
        """The lines of the table that CmdStan writes."""
        import cmdstanpy

        checkpoint()
        with contained, tempfile.TemporaryDirectory(prefix="stackmort-") as folder:
            if os.name == "nt":
                cmdstanpy.CmdStanModel(exe_file=self._compiled)  # puts Stan's libraries on the PATH
            Path(folder, "data.json").write_text(self._data)
            if points is not None:
                Path(folder, "points.json").write_text(json.dumps({"params_r": points.tolist()}))
            files = ["data", "file=data.json", "output", "file=table.csv", "sig_figs=17"]
            done = subprocess.run(
                [self._compiled, *method, *files], cwd=folder, capture_output=True, text=True
            )
            if done.returncode:
                raise FitError(f"CmdStan could not run the model:\n{last_words(done.stdout + done.stderr)}")
            return [line for line in Path(folder, "table.csv").read_text().splitlines() if line[:1] != "#"]


def last_words(console: str) -> str:
    """The end of a program's output, indented for an error message."""
    lines = [line.strip() for line in console.splitlines() if line.strip()]
    # A C++ compiler names the cause first, and may then write pages.
    causes = [line for line in lines[:-8] if "error:" in line]
    return "\n".join(f"    {line[:300]}" for line in [*causes[:2], *lines[-8:]])


def _compile(code: str, installation: Installation, path: Path) -> None:
    # Built aside and moved in, so that another process never runs half a file.
    with (
        progress.task("Compiling with CmdStan"),
        tempfile.TemporaryDirectory(prefix="stackmort-") as folder,
        atomic_path(path) as new,
    ):
        stan_file = Path(folder) / "model.stan"
        stan_file.write_text(code, encoding="utf-8")
        status, console = _build(stan_file, installation)
        if status:
            raise FitError(
                f"The CmdStan in {installation.folder} could not compile the model:\n"
                f"{last_words(console)}\n"
                "If conda installed it, activate that environment, which has the compiler it was built with. "
                "Otherwise check that make and a C++ compiler are installed, and run `make clean-all` and "
                "then `make build` in that folder. Or use the default engine, which needs neither."
            )
        shutil.copy(stan_file.with_suffix(_SUFFIX), new)


def _build(stan_file: Path, installation: Installation) -> tuple[int, str]:
    """The compiler's exit status and its errors."""
    with tempfile.TemporaryFile("w+", errors="replace") as console:
        build = subprocess.Popen(
            [sys.executable, "-P", "-c", _COMPILE, stan_file, str(os.getpid())],
            env=os.environ
            | {
                "CMDSTAN": str(installation.folder),
                "PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path)),
                "TMPDIR": str(stan_file.parent),  # for what a compiler that is killed leaves behind
            },
            stdin=subprocess.DEVNULL,
            stdout=subprocess.DEVNULL,
            stderr=console,
        )
        try:
            while build.returncode is None:
                checkpoint()
                with suppress(subprocess.TimeoutExpired):
                    build.wait(POLL_SECONDS)
        finally:
            if build.returncode is None:
                kill_descendants(build.pid)
            build.kill()
            build.wait()
        console.seek(0)
        return build.returncode, console.read()


def _unusable(reason: str) -> InputError:
    return InputError(
        f"engine='cmdstan' needs CmdStan {_dotted(OLDEST_VERSION)} or later, and {reason}. Install it with "
        "`conda install -c conda-forge cmdstan` or `python -m cmdstanpy.install_cmdstan` (which needs a C++ "
        "compiler), set CMDSTAN to an installation, or use the default engine, which needs nothing."
    )


def _dotted(version: tuple[int, ...]) -> str:
    return ".".join(map(str, version))


class _Contained:
    """Silences cmdstanpy while any thread is inside, and puts back what it changed after the last.

    Nothing is lost with its log: failures are raised, and divergences reach the fit's diagnostics.
    """

    _VARIABLES = ("CMDSTAN", "STAN_NUM_THREADS", *(["PATH"] if os.name == "nt" else []))

    def __init__(self) -> None:
        self._lock, self._users = threading.Lock(), 0
        self._environment: dict[str, str | None] = {}
        # Finding no handler, cmdstanpy would add one for good and lower its logger's level.
        self._handler = logging.NullHandler()

    def __enter__(self) -> None:
        with self._lock:
            if self._users == 0:
                self._environment = {name: os.environ.get(name) for name in self._VARIABLES}
                logger = logging.getLogger("cmdstanpy")
                logger.addHandler(self._handler)
                logger.addFilter(self._drop)
            self._users += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._users -= 1
            if self._users == 0:
                logger = logging.getLogger("cmdstanpy")
                logger.removeHandler(self._handler)
                logger.removeFilter(self._drop)
                for name, value in self._environment.items():
                    if value is None:
                        os.environ.pop(name, None)
                    else:
                        os.environ[name] = value

    @staticmethod
    def _drop(record: logging.LogRecord) -> bool:
        return False


#: Every call of cmdstanpy goes inside ``with contained:``.
contained = _Contained()
