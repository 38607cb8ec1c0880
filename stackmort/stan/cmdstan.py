"""Stan's reference implementation: finding an installed CmdStan, compiling with it, and running the result.

cmdstanpy changes the working directory, the environment and the logging of the process that calls it. So it
only compiles, in a process of its own, and the compiled program is run directly.
"""

import hashlib
import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from platformdirs import user_cache_path
from stanio import dump_stan_json

from stackmort.errors import FitError, InputError
from stackmort.runtime import progress
from stackmort.runtime.files import atomic_path
from stackmort.runtime.parallel import checkpoint, holding, map_cores
from stackmort.stan.bound import Bound, Draws, Run, by_name

_SUFFIX = ".exe" if os.name == "nt" else ""
_COMPILE = """
import json, sys, cmdstanpy
cmdstanpy.disable_logging()
try:
    cmdstanpy.compile_stan_file("model.stan")
    print(json.dumps(cmdstanpy.CmdStanModel("model.stan").src_info()))
except ValueError as error:
    sys.exit(str(error))
"""
# CmdStan builds its shared object files on first use, so two builds at once would collide.
_compiling = threading.Lock()


class CmdStan(Bound):
    def __init__(self, code: str, data: Mapping[str, Any]) -> None:
        self._data, self._compiled = dump_stan_json(data), _executable(code)
        self.parameters = list(json.loads(self._compiled.with_suffix(".json").read_text())["parameters"])

    def sample(self, run: Run) -> tuple[Draws, Any]:
        options = f"sample num_warmup={run.warmup} num_samples={run.draws} adapt delta={run.acceptance}"
        options += " save_metric=1" if run.warmup else " engaged=0"
        if run.warmup < 150:
            # The whole warm-up is Stan's last stage, which adapts the step size alone. Making it the first
            # would not do: Stan replaces the metric at iteration (first stage + window), unless that is zero.
            options += f" init_buffer=0 window=0 term_buffer={run.warmup}"
        options += f" algorithm=hmc stepsize={run.step_size} engine=nuts max_depth={run.max_depth}"
        if run.metric is not None:
            options += " metric_file=metric.json"

        def chain(number: int) -> tuple[pd.DataFrame, Any]:
            files = {
                "metric.json": dump_stan_json({"inv_metric": run.metric}),
                "start.json": dump_stan_json(run.starts[number] if run.starts else {}),
            }
            return self._run(f"{options} id={number + 1} random seed={run.seed} init=start.json", files)

        tables, metrics = zip(*map_cores(chain, range(run.chains)), strict=True)
        return by_name(tables[0], np.array(tables)), np.mean(metrics, 0) if run.warmup else run.metric

    def generate(self, draws: Draws, seed: int) -> Draws:
        # The first index changes fastest.
        columns = [
            ".".join([name, *(str(index + 1) for index in place[::-1])])
            for name in self.parameters
            for place in np.ndindex(draws[name].T.shape[:-1])
        ]
        files = {"draws.csv": pd.DataFrame(self.flattened(draws), columns=columns).to_csv(index=False)}
        table, _ = self._run(f"generate_quantities fitted_params=draws.csv random seed={seed}", files)
        return by_name(table, table.to_numpy(float))

    def _run(self, options: str, files: dict[str, str]) -> tuple[pd.DataFrame, Any]:
        """The table that CmdStan writes, and the inverse metric if it adapted one."""
        with _folder(files | {"data.json": self._data}) as folder:
            options += " data file=data.json output file=table.csv sig_figs=17"
            _call(folder, self._compiled, *options.split())
            adapted = folder / "table_metric.json"
            metric = json.loads(adapted.read_text())["inv_metric"] if adapted.exists() else None
            return pd.read_csv(folder / "table.csv", comment="#"), metric


def find_installation() -> Path:
    """The CmdStan that ``CMDSTAN`` names, or else the newest that cmdstanpy has installed."""
    setting = os.environ.get("CMDSTAN")
    folders = [Path(setting).absolute()] if setting else Path.home().glob(".cmdstan/cmdstan-*")
    newest = max(
        (folder for folder in folders if (folder / "makefile").is_file()), key=_version, default=None
    )
    if newest and _version(newest) >= (2, 37):
        return newest
    reason = f"there is none in {setting}" if setting else "none was found"
    if newest:
        reason = "the one in {} is {}.{}".format(newest, *_version(newest))
    raise InputError(
        f"engine='cmdstan' needs CmdStan 2.37 or later, and {reason}. Install it with "
        "`conda install -c conda-forge cmdstan` or `python -m cmdstanpy.install_cmdstan` (which needs a C++ "
        "compiler), set CMDSTAN to an installation, or use the default engine, which needs nothing."
    )


def _version(installation: Path) -> tuple[int, int]:
    """What its makefile says. One that does not say is taken to be recent enough."""
    stated = re.search(r"CMDSTAN_VERSION := (\d+)\.(\d+)", (installation / "makefile").read_text())
    return (int(stated[1]), int(stated[2])) if stated else (2, 37)


def _executable(code: str) -> Path:
    """The compiled program, in the user's cache, beside what stanc says of it. The first call builds it."""
    installation = find_installation()
    key = hashlib.sha256(f"{installation}{_version(installation)}{code}".encode()).hexdigest()[:16]
    path = user_cache_path("stackmort", appauthor=False) / "cmdstan" / f"program_{key}{_SUFFIX}"
    with holding(_compiling):
        if path.exists():
            return path
        # Built aside and moved in, so that another process never runs half a file.
        with progress.task("Compiling with CmdStan"), _folder({"model.stan": code}) as folder:
            try:
                facts = _call(folder, sys.executable, "-c", _COMPILE)
            except RuntimeError as error:
                if re.search("(Syntax|Semantic) error", str(error)):
                    raise
                raise InputError(
                    f"The CmdStan in {installation} could not compile the model:\n{error}\n"
                    "If conda installed it, activate that environment, which has the compiler it was built "
                    "with. Otherwise check that make and a C++ compiler are installed, and run `make "
                    "clean-all` and then `make build` in that folder. Or use the default engine."
                ) from None
            with atomic_path(path.with_suffix(".json")) as new:
                new.write_text(facts)
            with atomic_path(path) as new:
                shutil.copy(folder / f"model{_SUFFIX}", new)
    return path


@contextmanager
def _folder(files: dict[str, str]) -> Iterator[Path]:
    with tempfile.TemporaryDirectory(prefix="stackmort-") as folder:
        for name, text in files.items():
            Path(folder, name).write_text(text, encoding="utf-8")
        yield Path(folder)


def _call(folder: Path, *command: str | Path) -> str:
    """Run a command in a folder, and return what it prints. If the wait is interrupted, so is the command."""
    installation = find_installation()
    # Windows finds Stan's libraries by the PATH.
    path = os.pathsep.join([str(installation / "stan/lib/stan_math/lib/tbb"), *os.get_exec_path()])
    settings = os.environ | {"CMDSTAN": str(installation), "PATH": path, "TMPDIR": str(folder)}
    pipe = subprocess.PIPE
    with psutil.Popen(command, cwd=folder, env=settings, stdout=pipe, stderr=pipe, errors="replace") as child:
        try:
            while child.returncode is None:
                checkpoint()
                with suppress(subprocess.TimeoutExpired):
                    output, errors = child.communicate(timeout=0.2)
        except BaseException:
            for process in [*child.children(recursive=True), child]:
                with suppress(psutil.Error):
                    process.kill()
            raise
    if child.returncode:
        raise FitError(_last_words(errors or output))
    return output


def _last_words(console: str) -> str:
    lines = [line[:300] for line in console.splitlines() if line.strip()]
    # A C++ compiler names the cause first, and may then write pages.
    causes = [line for line in lines[:-12] if "error:" in line]
    return "\n".join([*causes[:2], *lines[-12:]])
