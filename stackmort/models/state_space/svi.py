"""The paper's model and guide as Pyro programs, their training by SVI, and forecasts with a user's parts."""

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import pyro
import pyro.distributions as dist
import torch
import xarray as xr
from pyro.distributions.torch_distribution import TorchDistributionMixin
from pyro.infer import SVI, Trace_ELBO
from pyro.optim import ClippedAdam
from torch import Tensor
from torch.distributions import constraints

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.point import estimates_of
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.parts import LatentProcess
from stackmort.models.state_space.posterior import gaussian_posterior, level_posterior
from stackmort.models.state_space.training import started
from stackmort.runtime import progress
from stackmort.runtime.parallel import checkpoint
from stackmort.runtime.torch_runtime import isolated_torch, tensor

#: The names of our own parameters begin with this, so that a user's may be anything else.
OURS = "stackmort."
_PARTICLES = 4
_ROUND = 750
#: Adam's step sizes for what the deaths fix tightly and for the rest, and the share left after a round.
_FIT_RATE, _RATE, _RATE_LEFT = 0.005, 0.03, 0.03
#: The most that the last round may raise the bound, beyond its sampling error.
_TOLERANCE = 3.0


class LevelAndTrend(LatentProcess):
    """The paper's equations (2) and (3)."""

    states = 2

    def step(self, state: Tensor) -> Any:
        level, trend = state.unbind(-1)
        ones = state.new_ones(state.shape[-2])
        drift = _param("drift", 0 * ones)
        persistence = _param("persistence", 0.7 * ones, constraints.unit_interval)
        step_sd = _param("step_sd", torch.stack([ones, 0.3 * ones], -1), constraints.positive)
        return dist.Normal(torch.stack([level + trend, drift + persistence * (trend - drift)], -1), step_sd)


class Program:
    """A `model` and a `guide` for Pyro's SVI, which train the parameters of an `Objective` and their own.

    The states of all the years are one sample site, by (year, factor, state), which costs far less than a
    site for each year. As in `Objective`, the guide's levels are held as the emission's inputs, with a matrix
    that unmixes them. That lets the factors turn without upsetting the fit to the deaths.
    """

    def __init__(self, objective: Objective) -> None:
        self.objective = objective
        self.process = objective.model.process or LevelAndTrend()
        self.zeros = objective.deaths.new_zeros(*objective.inputs.shape, self.process.states)
        self._unmixing = objective.unmixing.detach()

    def model(self) -> None:
        objective = self.objective
        observed = self.objective.exposure > 0
        # Where Pyro draws several paths at once, it keeps two axes of length one for the plates.
        states = pyro.sample("states", dist.ImproperUniform(constraints.real, (), self.zeros.shape))
        before = _param("before", self.zeros[:1]).expand_as(states[..., :1, :, :])
        steps = _checked("step", self.process.step, torch.cat([before, states[..., :-1, :, :]], -3))
        pyro.factor("process", steps.log_prob(states).reshape(*states.shape[:-3], -1).sum(-1))

        inputs = states[..., 0].squeeze((1, 2)) @ objective.unmixing.inverse() + objective.offset
        expected = objective.exposure.where(observed, 1) * objective.log_rates(inputs).exp()
        with pyro.plate("year", dim=-2), pyro.plate("age", dim=-1):
            pyro.sample("deaths", self._deaths(expected).mask(observed), obs=objective.deaths)

    def guide(self) -> None:
        mean, innovating, sd = self.approximation()
        new = pyro.sample("new", dist.Normal(0, sd).to_event(3), infer={"is_auxiliary": True})
        columns = new.reshape(-1, *mean.shape).permute(2, 1, 3, 0)
        departures = torch.linalg.solve_triangular(innovating, columns.flatten(1, 2), upper=False)
        departures = departures.reshape(columns.shape).permute(3, 1, 0, 2).reshape(new.shape)
        pyro.sample("states", dist.Delta(mean + departures, event_dim=3))

    def approximation(self) -> tuple[Tensor, Tensor, Tensor]:
        """The paper's guide, in which a state's departure from its mean leans on last year's departures.

        It gives the mean; for each factor, the triangular matrix that turns all its departures, year by year,
        into their new parts; and the standard deviations of those. The trend leans on the level too.
        It also hands the objective's parameters to Pyro, and turns its unmixing as far as Pyro has learned.
        """
        objective = self.objective
        years, factors, states = self.zeros.shape
        for place, values in enumerate([*objective.of_emission, objective.inputs]):
            pyro.param(f"{OURS}fit.{place}", values)
        objective.unmixing = self._unmixing @ _param("turn", torch.eye(factors).double())
        mean = torch.cat([objective.levels()[..., None], _param("others", self.zeros)[..., 1:]], -1)
        carry = _param("carry", self.zeros[1:].diag_embed(), constraints.interval(-1, 1)).tril()
        blocks = carry.movedim(0, -1).diag_embed(-1, 1, 3).reshape(factors, years * states, -1)
        return mean, torch.eye(years * states) - blocks, _param("sd", self.zeros + 0.2, constraints.positive)

    def _deaths(self, expected: Tensor) -> Any:
        """The paper's equation (1), or the family that takes its place."""
        if (family := self.objective.model.family) == "poisson":
            return dist.Poisson(expected)
        if family != "negative_binomial":
            return _checked("deaths", family.deaths, expected)
        shape = _param("dispersion", expected.new_tensor(2500.0), constraints.positive)
        return dist.NegativeBinomial(shape, logits=(expected / shape).log())


def _param(name: str, start: Tensor, constraint: Any = constraints.real) -> Any:
    return pyro.param(OURS + name, start.clone, constraint)


def _checked(name: str, method: Any, given: Tensor) -> Any:
    """What a part's method returns. A distribution of the wrong shape would quietly broadcast."""
    law = method(given)
    is_right = isinstance(law, TorchDistributionMixin) and law.shape() == given.shape
    if not is_right or (name == "deaths" and law.event_shape):
        raise InputError(
            f"{type(method.__self__).__name__}.{name} must return one of pyro.distributions with the shape "
            f"of its argument, here {tuple(given.shape)}, but it returned {law!r:.80}."
        )
    return law


def train(model: Any, data: MortalityData, seed: int) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of ever shorter steps, until a whole round gains next to nothing."""
    with isolated_pyro(seed):
        program = Program(started(model, data))
        # Shorter steps settle anywhere, so it takes a second round to show whether the first had converged.
        length = min(_ROUND, (model.max_steps + 1) // 2)
        ends, gain, settled = [_run_round(program, length)], np.inf, False
        while (len(ends) + 1) * length <= model.max_steps and not settled:
            ends.append(_run_round(program, length))
            gain = float(ends[-1].mean() - ends[-2].mean())
            error = np.std(ends[-2:], axis=1).max()
            settled = length >= 100 and gain < _TOLERANCE + 3 * error * np.sqrt(2 / ends[-1].size)
        posterior = _posterior(program)
        steps = len(ends) * length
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
    objective = program.objective
    learned = {name: one.numpy() for name, one in pyro.get_param_store().items()}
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
