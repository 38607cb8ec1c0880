"""The two samplers behind one protocol: Stan embedded in this process, and an installed CmdStan."""

import tempfile
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Protocol

import numpy as np
from scipy.linalg import solve_triangular

from stackmort.arrays import Array
from stackmort.errors import FitError, InputError, UnsuitableDataError
from stackmort.models.classical.cmdstan import contained, executable, find_installation, last_words
from stackmort.models.classical.program import Program, has_stanli

#: From this many parameters on, whitening a program pays for itself.
_WHITEN_FROM = 150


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
    """stanli: Stan's compiler and sampler in a wheel. Where it has no build, CmdStan stands in for it."""

    def check(self) -> None:
        try:
            has_stanli() or find_installation()
        except InputError as error:
            # As with data that do not suit it, an ensemble leaves the model out and says so.
            raise UnsuitableDataError(
                "The Stan models need stanli or CmdStan, and neither was found. Run `pip install stanli`. It "
                "has no build for Windows on ARM: there, install CmdStan 2.37 or later, or an x64 Python."
            ) from error

    def sample(self, program: Program, run: Run, threads: int) -> Chains:
        if run.warmup >= 150:
            raise ValueError("A warm-up of 150 iterations or more would replace the metric.")
        if not program.embedded:
            return CmdStan().sample(program, run, threads)
        model, starts, metric, root = program.embedded, run.starts, run.inverse_metric, None
        if program.size >= _WHITEN_FROM and (whitened := program.whitened(run.inverse_metric)):
            model, root = whitened
            starts, metric = solve_triangular(root, run.starts.T, lower=True).T, np.ones(program.size)
        result = model.sample(
            chains=len(run.starts),
            parallel_chains=threads,
            seed=run.seed,
            inits=starts,
            metric="dense_e" if root is None else "diag_e",
            inv_metric=metric,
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
            result.draws() if root is None else result.draws() @ root.T,
            result["divergent__"].reshape(shape),
            result["n_leapfrog__"].reshape(shape),
            float(np.median(result.step_size)),
        )


class CmdStan:
    """The reference implementation, through cmdstanpy. Compiled programs are kept in the user's cache."""

    def check(self) -> None:
        find_installation()

    def sample(self, program: Program, run: Run, threads: int) -> Chains:
        import cmdstanpy

        # The whole warm-up is Stan's last stage, which adapts the step size alone. Making it the first stage
        # would not do: Stan replaces the metric at iteration (first stage + window), even if the window is
        # empty, and only iteration zero never comes.
        adaptation: dict[str, Any] = {
            "adapt_delta": run.target_acceptance,
            "adapt_init_phase": 0,
            "adapt_metric_window": 0,
            "adapt_step_size": run.warmup,
        }
        compiled = executable(program.code)
        with contained, tempfile.TemporaryDirectory(prefix="stackmort-") as folder:
            try:
                result = cmdstanpy.CmdStanModel(exe_file=compiled).sample(
                    data=dict(program.data),
                    chains=len(run.starts),
                    parallel_chains=threads,
                    # Otherwise a build with threads takes their number from a variable that all fits share.
                    force_one_process_per_chain=True,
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
                    **(adaptation if run.warmup else {}),
                )
                sampler, variables = result.method_variables(), result.stan_variables()
            except (RuntimeError, ValueError) as error:
                raise _failure(error, Path(folder), compiled) from error
        return Chains(
            program.pack(variables, (len(run.starts), run.draws)),
            sampler["divergent__"].T,
            sampler["n_leapfrog__"].T,
            float(np.median(sampler["stepsize__"][-1])),
        )


def _failure(error: Exception, folder: Path, compiled: Path) -> FitError:
    """cmdstanpy's own message points to files that are about to be deleted, so quote a chain that stopped."""
    consoles = [file.read_text(errors="replace") for file in sorted(folder.glob("*stdout*.txt"))]
    stopped = [console for console in consoles if console.strip() and "Elapsed Time" not in console]
    return FitError(
        f"CmdStan could not sample:\n{last_words(stopped[0] if stopped else str(error))}\n"
        f"If CmdStan was rebuilt or changed, delete {compiled} to compile the model again. Or use the "
        "default engine."
    )


ENGINES: dict[str, Engine] = {"embedded": Embedded(), "cmdstan": CmdStan()}
