"""The paper's inference: Pyro's stochastic variational inference; and forecasts with a user's parts."""

from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pyro
import torch
import xarray as xr
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.parts import LatentProcess, Likelihood, Specification
from stackmort.models.state_space.posterior import (
    GaussianStates,
    emission_variables,
    gaussian_posterior,
    log_rate_scale,
)
from stackmort.models.state_space.program import OURS, LevelAndTrend, MarkovPath, PyroProgram
from stackmort.models.state_space.training import starting_point
from stackmort.runtime import progress
from stackmort.runtime.parallel import checkpoint
from stackmort.runtime.torch_runtime import isolated_torch, tensor

_PARTICLES = 4
_ROUND = 750
#: Adam's step sizes for what the deaths fix tightly and for the rest, and the share left after a round.
_FIT_RATE, _RATE, _RATE_LEFT = 0.005, 0.03, 0.03
#: The most that the last round may raise the bound, beyond its sampling error.
_TOLERANCE = 3.0


def train(
    model: Specification, data: MortalityData, seed: int, max_steps: int
) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of ever shorter steps, until a whole round gains next to nothing."""
    with isolated_pyro(seed):
        objective = Objective(model, data)
        program = PyroProgram(model, objective, objective.layout.unpack(tensor(starting_point(objective))))
        program.check()
        # Shorter steps settle anywhere, so it takes a second round to show whether the first had converged.
        length = min(_ROUND, (max_steps + 1) // 2)
        ends, gain, settled = [_run_round(program, length)], np.inf, False
        while (len(ends) + 1) * length <= max_steps and not settled:
            ends.append(_run_round(program, length))
            gain, error = ends[-1].mean() - ends[-2].mean(), np.std(ends[-2:], axis=1).max()
            settled = length >= 100 and gain < _TOLERANCE + 3 * error * np.sqrt(2 / ends[-1].size)
        with torch.no_grad():
            posterior = _posterior(program, data)
    steps = len(ends) * length
    problem = f"After {steps:,} steps the evidence lower bound was still rising. Raise max_steps."
    figures = {"elbo": float(ends[-1].mean()), "steps": float(steps), "last_gain": float(gain)}
    return posterior, Diagnostics(figures, () if settled else (problem,))


def draw_levels(process: LatentProcess, learned: xr.Dataset, horizon: int, draws: int, seed: int) -> Array:
    """Paths of the future levels under a user's process, as (draw, year, factor)."""
    with isolated_pyro(seed, learned), torch.no_grad():
        mean, covariance = (tensor(learned[name].values) for name in ("last_state", "last_covariance"))
        last = torch.distributions.MultivariateNormal(mean, covariance).sample((draws,))
        levels = MarkovPath(process.step, last, horizon).sample()[..., 0].numpy()
    return (levels - learned["state_centre"].values) * learned["state_scale"].values


def draw_log_factors(
    likelihood: Likelihood, learned: xr.Dataset, horizon: int, draws: int, seed: int
) -> Array:
    """What a user's likelihood adds to the future log rates, as (draw, age, year)."""
    shape = (draws, horizon, learned.sizes["age"])
    with isolated_pyro(seed, learned), torch.no_grad():
        law = likelihood.rate_factor()
        factors = torch.ones(shape) if law is None else law.expand(shape).sample()
    if not (factors > 0).all():
        raise FitError(f"{type(likelihood).__name__}.rate_factor must only give positive factors.")
    return factors.double().log().numpy().mT


@contextmanager
def isolated_pyro(seed: int, learned: xr.Dataset | None = None) -> Iterator[None]:
    """Run the block apart from the caller's Pyro, with only a user's `learned` parameters in the store."""
    store = pyro.get_param_store()
    # Pyro's validation would refuse the fractional counts that official tables have.
    with isolated_torch(seed), store.scope(), pyro.poutine.block(), pyro.validation_enabled(False):
        for name, values in ({} if learned is None else learned.data_vars).items():
            if "dtype_in_pyro" in values.attrs:
                store[str(name)] = tensor(values.values).to(getattr(torch, values.attrs["dtype_in_pyro"]))
        yield


def _run_round(program: PyroProgram, steps: int) -> Array:
    """Train on from the parameters in the store, and return the sampled bounds of the last tenth."""

    def settings(name: str) -> dict[str, float]:
        rate = _FIT_RATE if name.startswith(f"{OURS}fit.") else _RATE
        return {"lr": rate, "lrd": _RATE_LEFT ** (1 / steps), "clip_norm": np.inf}

    estimator = Trace_ELBO(_PARTICLES, max_plate_nesting=2, vectorize_particles=True)
    optimiser = ClippedAdam(settings)  # type: ignore[arg-type]
    svi, bounds = SVI(program.model, program.guide, optimiser, estimator), []
    with progress.task("A round of SVI", steps) as advance:
        for _ in range(steps):
            checkpoint()
            bounds.append(-svi.step())
            if not np.isfinite(bounds[-1]):
                raise FitError(
                    "StateSpace's sampled bound is not finite. Check that any part of your own gives every "
                    "state and count a finite density, or use inference='exact'."
                )
            advance()
    return np.array(bounds[-max(steps // 10, 1) :])


def _posterior(program: PyroProgram, data: MortalityData) -> xr.Dataset:
    values, guide = (
        {name: array.detach() for name, array in program.values().items()},
        program.approximation(),
    )
    learned = {name: array.detach().numpy() for name, array in pyro.get_param_store().items()}
    mean, covariance, (years, factors, states) = (
        guide.centre.numpy(),
        guide.covariance().numpy(),
        program.shape,
    )
    if isinstance(program.process, LevelAndTrend):
        # The paper takes the drift as known, so it has no variance.
        order = np.arange(2 * years).reshape(years, 2).T.ravel()
        gaussian = GaussianStates(
            np.column_stack([mean[..., 0].T, mean[..., 1].T, learned[f"{OURS}drift"]]),
            np.pad(covariance[:, order][:, :, order], ((0, 0), (0, 1), (0, 1))),
            learned[f"{OURS}persistence"],
            *learned[f"{OURS}step_sd"].T,
        )
        posterior = gaussian_posterior(program.objective, values, gaussian, data)
    else:
        centre, scale = mean[..., 0].mean(axis=0), log_rate_scale(program.objective, values)
        variance = covariance.diagonal(0, 1, 2)[:, ::states].T
        variables = emission_variables(program.objective, values, centre, scale) | {
            "level": (("year", "factor"), (mean[..., 0] - centre) * scale),
            "level_sd": (("year", "factor"), np.sqrt(variance) * np.abs(scale)),
            "state_centre": ("factor", centre),
            "state_scale": ("factor", scale),
            "last_state": (("factor", "state"), mean[-1]),
            "last_covariance": (("factor", "state", "other_state"), covariance[:, -states:, -states:]),
        }
        coords = {"age": data.ages, "year": data.years, "factor": np.arange(1, factors + 1)}
        posterior = xr.Dataset(variables, coords)
    if f"{OURS}dispersion" in learned:
        posterior["dispersion"] = learned[f"{OURS}dispersion"]
    for name, array in learned.items():
        if name.startswith(OURS):
            continue
        if name in posterior.variables or name in ("chain", "draw") or "/" in name:
            raise InputError(f"A fit's posterior cannot hold a pyro.param called {name!r}. Rename it.")
        dimensions = [f"{name}_dim_{axis}" for axis in range(array.ndim)]
        posterior[name] = dimensions, array, {"dtype_in_pyro": str(array.dtype)}
    return posterior
