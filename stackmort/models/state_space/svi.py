"""The paper's inference: Pyro's stochastic variational inference; and forecasts with a user's parts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import torch
import xarray as xr
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.point import estimates_of
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError
from stackmort.models.state_space.posterior import gaussian_posterior, level_posterior
from stackmort.models.state_space.program import OURS, Program
from stackmort.models.state_space.training import started
from stackmort.runtime import progress
from stackmort.runtime.parallel import checkpoint
from stackmort.runtime.torch_runtime import isolated_torch, tensor

_PARTICLES = 4
_ROUND = 750
#: Adam's step sizes for what the deaths fix tightly and for the rest, and the share left after a round.
_FIT_RATE, _RATE, _RATE_LEFT = 0.005, 0.03, 0.03
#: The most that the last round may raise the bound, beyond its sampling error.
_TOLERANCE = 3.0


def train(model: Any, data: MortalityData, seed: int) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of ever shorter steps, until a whole round gains next to nothing."""
    with isolated_pyro(seed):
        program = Program(started(model, data))
        # Shorter steps settle anywhere, so it takes a second round to show whether the first had converged.
        length = min(_ROUND, (model.max_steps + 1) // 2)
        ends, gain, settled = [_run_round(program, length)], np.inf, False
        while (len(ends) + 1) * length <= model.max_steps and not settled:
            ends.append(_run_round(program, length))
            gain, error = float(ends[-1].mean() - ends[-2].mean()), np.std(ends[-2:], axis=1).max()
            settled = length >= 100 and gain < _TOLERANCE + 3 * error * np.sqrt(2 / ends[-1].size)
        posterior, steps = _posterior(program), len(ends) * length
    problem = f"After {steps:,} steps the evidence lower bound was still rising. Raise max_steps."
    figures = {"elbo": float(ends[-1].mean()), "steps": steps, "last_gain": gain}
    return posterior, Diagnostics(figures, () if settled else (problem,))


def draw_levels(fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
    """Paths of the future levels under a user's process, as (draw, year, factor)."""
    found = estimates_of(fit)
    with _restored(fit, rng):
        last = torch.distributions.MultivariateNormal(
            tensor(found["last_state"]), tensor(found["last_covariance"])
        )
        path = [last.sample((draws,))]
        for _ in range(horizon):
            path.append(fit.model.process.step(path[-1]).sample())
    return (np.stack(path[1:], axis=1)[..., 0] - found["state_centre"]) * found["state_scale"]


def draw_log_factors(fit: Fit, log_rates: Array, rng: np.random.Generator) -> Array:
    """What a user's likelihood adds to some future log rates, by (draw, age, year)."""
    with _restored(fit, rng):
        law = fit.model.family.rate_factor()
        factors = torch.ones(1, 1) if law is None else law.expand(log_rates.mT.shape).sample()
    if not (factors > 0).all():
        raise FitError(f"{type(fit.model.family).__name__}.rate_factor must only give positive factors.")
    return factors.double().log().numpy().mT


@contextmanager
def isolated_pyro(seed: int) -> Iterator[Any]:
    """Run the block apart from the caller's Pyro. It is given an empty store of parameters."""
    store = pyro.get_param_store()
    # Pyro's validation would refuse the fractional counts that official tables have.
    with isolated_torch(seed), store.scope(), pyro.poutine.block(), pyro.validation_enabled(False):
        yield store


@contextmanager
def _restored(fit: Fit, rng: np.random.Generator) -> Iterator[None]:
    """Run the block with the parameters that a user's parts learned."""
    with isolated_pyro(int(rng.integers(2**63))) as store, torch.no_grad():
        for name, values in fit.posterior.items():
            if kind := values.attrs.get("dtype_in_pyro"):
                store[name] = tensor(values[0, 0]).to(getattr(torch, kind))
        yield


def _run_round(program: Program, steps: int) -> Array:
    """Train on from the parameters in the store, and return the sampled bounds of the last tenth."""

    def settings(name: str) -> dict[str, float]:
        rate = _FIT_RATE if name.startswith(f"{OURS}fit.") else _RATE
        return {"lr": rate, "lrd": _RATE_LEFT ** (1 / steps), "clip_norm": np.inf}

    estimator = Trace_ELBO(_PARTICLES, max_plate_nesting=2, vectorize_particles=True)
    svi, bounds = SVI(program.model, program.guide, ClippedAdam(settings), estimator), []  # type: ignore[arg-type]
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


@torch.no_grad()
def _posterior(program: Program) -> xr.Dataset:
    objective, learned = (
        program.objective,
        {name: one.numpy() for name, one in pyro.get_param_store().items()},
    )
    mean, innovating, sd = (part.numpy() for part in program.approximation())
    _, factors, states = mean.shape
    root = np.linalg.inv(innovating) * sd.swapaxes(0, 1).reshape(factors, 1, -1)
    if objective.model.process:
        covariance = root @ root.mT
        posterior, scale = level_posterior(objective, np.sqrt(covariance.diagonal(0, 1, 2).T[::states]))
        posterior = posterior.assign(
            state_centre=("factor", mean[..., 0].mean(axis=0)),
            state_scale=("factor", scale),
            last_state=(("factor", "state"), mean[-1]),
            last_covariance=(("factor", "state", "other_state"), covariance[:, -states:, -states:]),
        )
    else:
        # The levels, the trends, and the drift, which the paper takes as known.
        root = np.hstack([root[:, ::2], root[:, 1::2], 0 * root[:, :1]])
        mean = np.column_stack([*mean.T, learned[f"{OURS}drift"]])
        dynamics = learned[f"{OURS}persistence"], learned[f"{OURS}step_sd"].T
        posterior = gaussian_posterior(objective, mean, root @ root.mT, *dynamics)
    for name, array in learned.items():
        if name == f"{OURS}dispersion":
            posterior["dispersion"] = array
        elif name in (*posterior.variables, *posterior.dims, "chain", "draw") or "/" in name:
            raise InputError(f"A fit's posterior cannot hold a pyro.param called {name!r}. Rename it.")
        elif not name.startswith(OURS):
            dimensions = [f"{name}_dim_{axis}" for axis in range(array.ndim)]
            posterior[name] = dimensions, array, {"dtype_in_pyro": str(array.dtype)}
    return posterior
