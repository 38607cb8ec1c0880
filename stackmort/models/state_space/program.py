"""The paper's model and its guide, as Pyro programs."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from pyro.distributions.torch_distribution import TorchDistributionMixin
from torch import Tensor
from torch.distributions import constraints

from stackmort.errors import InputError
from stackmort.models.state_space.objective import Objective, Values
from stackmort.models.state_space.parts import LatentProcess, Likelihood, Specification

#: The names of our own parameters begin with this, so that a user's may be anything else.
OURS = "stackmort."


class LevelAndTrend(LatentProcess):
    """The paper's equations (2) and (3)."""

    states: ClassVar[int] = 2

    def step(self, state: Tensor) -> Any:
        level, trend = state.unbind(-1)
        ones = state.new_ones(state.shape[-2])
        drift = pyro.param(f"{OURS}drift", 0 * ones)
        persistence = pyro.param(f"{OURS}persistence", 0.7 * ones, constraints.unit_interval)
        step_sd = pyro.param(f"{OURS}step_sd", torch.stack([ones, 0.3 * ones], -1), constraints.positive)
        return dist.Normal(torch.stack([level + trend, drift + persistence * (trend - drift)], -1), step_sd)


class PoissonDeaths(Likelihood):
    """The paper's equation (1)."""

    def deaths(self, expected: Tensor) -> Any:
        return dist.Poisson(expected)

    def rate_factor(self) -> None:
        return None


class OverdispersedDeaths(Likelihood):
    """Negative binomial: Poisson, with a gamma factor on each cell's rate."""

    def deaths(self, expected: Tensor) -> Any:
        shape = pyro.param(f"{OURS}dispersion", expected.new_tensor(2500.0), constraints.positive)
        return dist.NegativeBinomial(shape, logits=(expected / shape).log())

    def rate_factor(self) -> Any:
        shape = pyro.param(f"{OURS}dispersion")
        return dist.Gamma(shape, shape)


class MarkovPath(dist.TorchDistribution):
    """States by (year, factor, state), each drawn by `step` from the one before.

    As one sample site it has the density of a site for each year, at a small part of the cost.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 3)

    def __init__(self, step: Callable[[Tensor], Any], before: Tensor, years: int) -> None:
        self.step, self.before = step, before
        super().__init__(before.shape[:-2], torch.Size((years, *before.shape[-2:])), validate_args=False)

    def sample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        path = [self.before.expand(*sample_shape, *self.before.shape)]
        for _ in range(self.event_shape[0]):
            path.append(self.step(path[-1]).sample())
        return torch.stack(path[1:], -3)

    def log_prob(self, value: Tensor) -> Tensor:
        previous = torch.cat([self.before.unsqueeze(-3).expand_as(value[..., :1, :, :]), value], -3)
        densities = self.step(previous[..., :-1, :, :]).log_prob(value)
        return densities.reshape(*value.shape[:-3], -1).sum(-1)


class AutoregressivePath(dist.TorchDistribution):
    """The paper's guide: Gaussian states whose departures from `mean` are `carry` times the last year's.

    `mean` and the `sd` of each year's new part are by (year, factor, state). `carry` has a further state.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.independent(constraints.real, 3)
    has_rsample = True

    def __init__(self, mean: Tensor, carry: Tensor, sd: Tensor) -> None:
        self.centre, self.sd = mean, sd
        years, factors, states = mean.shape
        # For each factor, the triangular matrix that turns all its departures into their new parts.
        blocks = torch.diag_embed(carry.movedim(0, -1), offset=-1, dim1=1, dim2=3)
        self.innovating = torch.eye(years * states, dtype=mean.dtype) - blocks.reshape(
            factors, years * states, -1
        )
        super().__init__(torch.Size(), mean.shape, validate_args=False)

    def rsample(self, sample_shape: Sequence[int] = ()) -> Tensor:
        new = self.sd * torch.randn(*sample_shape, *self.event_shape, dtype=self.sd.dtype)
        departures = torch.linalg.solve_triangular(self.innovating, self._columns(new), upper=False)
        years, factors, states = self.event_shape
        return self.centre + departures.reshape(factors, years, states, -1).permute(3, 1, 0, 2).reshape(
            new.shape
        )

    def log_prob(self, value: Tensor) -> Tensor:
        new = self.innovating @ self._columns(value - self.centre)
        return dist.Normal(0, self._columns(self.sd)).log_prob(new).sum((0, 1)).reshape(value.shape[:-3])

    def covariance(self) -> Tensor:
        """By factor, between the states of all the years, with the year changing slowest."""
        root = torch.linalg.inv(self.innovating) * self._columns(self.sd).mT
        return root @ root.mT

    def _columns(self, paths: Tensor) -> Tensor:
        """From (..., year, factor, state) to (factor, year x state, path)."""
        return paths.reshape(-1, *self.event_shape).permute(2, 1, 3, 0).flatten(1, 2)


class PyroProgram:
    """A `model` and a `guide` for Pyro's SVI, which start from `start`.

    As in `Objective`, the guide's levels are held as the emission's inputs, with a matrix that unmixes them.
    That changes neither distribution, and lets the factors turn without upsetting the fit to the deaths.
    """

    def __init__(self, structure: Specification, objective: Objective, start: Values) -> None:
        self.objective, self.start = objective, start
        self.process = structure.process or LevelAndTrend()
        if isinstance(structure.family, Likelihood):
            self.likelihood = structure.family
        else:
            self.likelihood = PoissonDeaths() if structure.family == "poisson" else OverdispersedDeaths()
        self.observed = objective.exposure > 0
        self.exposure = objective.exposure.where(self.observed, 1)
        self.shape = (*start["inputs"].shape, self.process.states)

    def model(self) -> None:
        values, (years, ages) = self.values(), self.exposure.shape
        before = pyro.param(f"{OURS}before", self.exposure.new_zeros(self.shape[1:]))
        states = pyro.sample("states", MarkovPath(self.process.step, before, years))
        inputs = states[..., 0] @ torch.linalg.inv(values["unmixing"]) + values["offset"]
        # Where Pyro draws several paths at once, it keeps two axes of length one for the plates.
        inputs = inputs.squeeze((-4, -3)) if inputs.dim() > 2 else inputs
        expected = self.exposure * self.objective.log_rates(values, inputs).exp()
        with pyro.plate("year", years, dim=-2), pyro.plate("age", ages, dim=-1):
            pyro.sample(
                "deaths", self.likelihood.deaths(expected).mask(self.observed), obs=self.objective.deaths
            )

    def guide(self) -> None:
        pyro.sample("states", self.approximation())

    def approximation(self) -> AutoregressivePath:
        """A state leans on last year's value of itself and of those before it: the trend on the level."""
        values, zeros = self.values(), self.exposure.new_zeros(self.shape)
        levels = (values["inputs"] - values["offset"]) @ values["unmixing"]
        others = pyro.param(f"{OURS}others", zeros)[..., 1:]
        carry = pyro.param(f"{OURS}carry", zeros[1:].diag_embed(), constraints.interval(-1, 1)).tril()
        sd = pyro.param(f"{OURS}sd", zeros + 0.2, constraints.positive)
        return AutoregressivePath(torch.cat([levels[..., None], others], -1), carry, sd)

    def values(self) -> Values:
        """The parameters, as `Objective` names them."""
        names = (*self.objective.weight_names, "age_level", "inputs")
        values = self.start | {
            name: pyro.param(f"{OURS}fit.{name}", self.start[name].clone) for name in names
        }
        turn = pyro.param(f"{OURS}turn", torch.eye(self.shape[1], dtype=self.exposure.dtype))
        return values | {"unmixing": self.start["unmixing"] @ turn}

    def check(self) -> None:
        """Refuse a user's part whose distribution has the wrong shape, which would quietly broadcast."""
        for part, method, given in (
            (self.process, "step", self.exposure.new_zeros((2, *self.shape))),
            (self.likelihood, "deaths", self.exposure.new_ones((2, *self.exposure.shape))),
        ):
            law = getattr(part, method)(given)
            shape = tuple(law.shape()) if isinstance(law, TorchDistributionMixin) else None
            if shape != given.shape or (method == "deaths" and law.event_shape):
                raise InputError(
                    f"{type(part).__name__}.{method} must return one of pyro.distributions with the shape of "
                    f"its argument, here {tuple(given.shape)}, but it returned {law!r:.80}."
                )
