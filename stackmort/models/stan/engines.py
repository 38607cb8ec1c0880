"""The two samplers behind one protocol: Stan embedded in this process, and an installed CmdStan."""

import hashlib
import os
import shutil
import tempfile
import threading
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

import numpy as np

from stackmort._files import atomic_path
from stackmort.core.likelihood import Array
from stackmort.errors import InputError
from stackmort.models.stan.program import Program


@dataclass(frozen=True, kw_only=True)
class Run:
    """One run of NUTS with a fixed dense metric. Warm-up adapts the step size alone."""

    starts: Array
    inverse_metric: Array
    step_size: float
    warmup: int
    draws: int
    target_acceptance: float
    max_depth: int
    seed: int


@dataclass(frozen=True)
class Chains:
    """What a run drew. Every array starts with (chain, draw)."""

    points: Array
    divergent: Array
    leapfrog_steps: Array
    step_size: float


class Engine(Protocol):
    def check(self) -> None:
        """Raise `InputError`, with the remedy, if the engine cannot run here."""

    def sample(self, program: Program, run: Run, threads: int) -> Chains:
        """Run one chain from each start. The draws must not depend on `threads`."""


class Embedded:
    """stanli: Stan's compiler and sampler in a wheel."""

    def check(self) -> None:
        """It is installed with stackmort."""

    def sample(self, program: Program, run: Run, threads: int) -> Chains:
        if run.warmup >= 150:
            raise ValueError("A warm-up of 150 iterations or more would replace the metric.")
        result = program.embedded.sample(
            chains=len(run.starts),
            parallel_chains=threads,
            seed=run.seed,
            inits=run.starts,
            metric="dense_e",
            inv_metric=run.inverse_metric,
            step_size=run.step_size,
            adapt_engaged=run.warmup > 0,
            warmup=run.warmup,
            samples=run.draws,
            delta=run.target_acceptance,
            max_depth=run.max_depth,
            refresh=0,
        )
        shape = (len(run.starts), run.draws)
        return Chains(
            result.draws(),
            result["divergent__"].reshape(shape),
            result["n_leapfrog__"].reshape(shape),
            float(np.median(result.step_size)),
        )


class CmdStan:
    """The reference implementation, through cmdstanpy. Compiled programs are kept in the user's cache."""

    _compiling = threading.Lock()

    def check(self) -> None:
        self._installation()

    def sample(self, program: Program, run: Run, threads: int) -> Chains:
        import cmdstanpy

        # CmdStan adapts the metric in any warm-up, unless its first buffer takes up the whole of it.
        adaptation = {
            "adapt_delta": run.target_acceptance,
            "adapt_init_phase": run.warmup,
            "adapt_metric_window": 0,
            "adapt_step_size": 0,
        }
        model = cmdstanpy.CmdStanModel(exe_file=self._executable(program.code))
        with tempfile.TemporaryDirectory(prefix="stackmort-") as folder:
            result = model.sample(
                data=dict(program.data),
                chains=len(run.starts),
                parallel_chains=threads,
                seed=run.seed,
                inits=[program.unpack(start) for start in run.starts],
                metric="dense_e",
                inv_metric=run.inverse_metric,
                step_size=run.step_size,
                adapt_engaged=run.warmup > 0,
                iter_warmup=run.warmup,
                iter_sampling=run.draws,
                max_treedepth=run.max_depth,
                sig_figs=17,
                output_dir=folder,
                show_progress=False,
                **(adaptation if run.warmup else {}),  # type: ignore[arg-type]
            )
            sampler = result.method_variables()
            return Chains(
                program.pack(result.stan_variables(), (len(run.starts), run.draws)),
                sampler["divergent__"].T,
                sampler["n_leapfrog__"].T,
                float(np.median(sampler["stepsize__"][-1])),
            )

    def _installation(self) -> str:
        import cmdstanpy

        try:
            return cmdstanpy.cmdstan_path()
        except ValueError as error:
            raise InputError(
                "engine='cmdstan' needs CmdStan 2.37 or later, and none was found. Install it with "
                "`python -m cmdstanpy.install_cmdstan` (it needs a C++ compiler), set CMDSTAN to "
                "an installation, or use the default engine, which needs nothing."
            ) from error

    def _executable(self, code: str) -> Path:
        import cmdstanpy

        key = hashlib.sha256((self._installation() + code).encode()).hexdigest()[:16]
        cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "stackmort" / "cmdstan"
        executable = cache / (f"model_{key}" + (".exe" if os.name == "nt" else ""))
        with self._compiling:
            if not executable.exists():
                # Built aside and moved in, so that another process never runs half a file.
                with (
                    tempfile.TemporaryDirectory(prefix="stackmort-") as folder,
                    atomic_path(executable) as new,
                ):
                    stan_file = Path(folder) / "model.stan"
                    stan_file.write_text(code, encoding="utf-8")
                    shutil.copy(cmdstanpy.compile_stan_file(stan_file), new)
        return executable


ENGINES: dict[str, Engine] = {"embedded": Embedded(), "cmdstan": CmdStan()}
