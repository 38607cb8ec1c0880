"""The model and its guide as Pyro programs, and their evidence lower bound without sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, ClassVar

import pyro
import pyro.distributions as dist
import torch
from pyro import poutine
from torch import Tensor
from torch.distributions import kl_divergence

from stackmort.models.state_space.dynamics import DRIFT_SD


class Deaths(dist.TorchDistribution):
    """A table of Poisson or negative binomial counts. They may be fractional; empty cells are left out."""

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = dist.constraints.independent(dist.constraints.nonnegative, 2)

    def __init__(self, log_rates: Tensor, exposure: Tensor, dispersion: Tensor | None) -> None:
        self.log_rates, self.exposure, self.dispersion = log_rates, exposure, dispersion
        self.expected = exposure * log_rates.exp()
        super().__init__(log_rates.shape[:-2], log_rates.shape[-2:], validate_args=False)

    def log_prob(self, value: Tensor) -> Tensor:
        common = (torch.xlogy(value, self.exposure) - torch.lgamma(value + 1)).sum()
        common = common + (value * self.log_rates).sum((-2, -1))
        if (shape := self.dispersion) is None:
            return common - self.expected.sum((-2, -1))
        common = common + (torch.lgamma(value + shape) - torch.lgamma(shape) - value * shape.log()).sum()
        return common - ((value + shape) * torch.log1p(self.expected / shape)).sum((-2, -1))


@dataclass(frozen=True)
class Program:
    """The model and the guide at one value of all the parameters. Tables are (year, age).

    The trends and drifts are Gaussian given the levels, so they are integrated out here, exactly. A level is
    measured in units of its own yearly change; the emission supplies the scale.

    Attributes
    ----------
    emit
        From levels (..., year, factor) to log rates (..., year, age).
    linear
        Whether `emit` is affine.
    trend_share
        The part of the variance of a level's yearly change that comes from its trend.
    mean
        The guide's mean of the levels, (year, factor).
    """

    deaths: Tensor
    exposure: Tensor
    emit: Callable[[Tensor], Tensor]
    linear: bool
    trend_share: Tensor
    persistence: Tensor
    dispersion: Tensor | None
    mean: Tensor

    def model(self) -> None:
        levels = pyro.sample("level", self.prior.to_event(1))
        pyro.sample("deaths", Deaths(self.emit(levels.mT), self.exposure, self.dispersion), obs=self.deaths)

    def guide(self) -> None:
        pyro.sample("level", self.approximation.to_event(1))

    def elbo(self) -> Tensor:
        """The bound: exact for a linear Poisson model, and otherwise by cubature of degree three."""
        variance = self.approximation.variance
        closed_form = self.linear and self.dispersion is None
        points = self.mean.T[None]
        if not closed_form:
            axes = math.sqrt(len(variance)) * torch.eye(len(variance), dtype=variance.dtype)
            points = points + torch.cat([axes, -axes])[:, :, None] * variance.sqrt()
        with poutine.block():
            model, guide = _distributions(self.model, points), _distributions(self.guide, points)
        counts = model["deaths"]
        expected = counts.log_prob(self.deaths).mean()
        if closed_form:
            # A Gaussian log rate of variance v raises the expected deaths by the factor exp(v / 2).
            expected = expected - (counts.expected * torch.expm1(variance.T @ self.slopes**2 / 2)).sum()
        return expected - kl_divergence(guide["level"].base_dist, model["level"].base_dist).sum()

    @cached_property
    def prior(self) -> dist.MultivariateNormal:
        """Each factor's path of levels."""
        steps = torch.arange(len(self.mean) - 1, dtype=self.mean.dtype)
        lag, share = (steps[:, None] - steps).abs(), self.trend_share[:, None, None]
        trend = torch.exp(lag * self.persistence.log()[:, None, None])
        root = torch.linalg.cholesky(DRIFT_SD**2 + share * trend + (1 - share) * (lag == 0))
        root = torch.nn.functional.pad(root, (1, 0, 1, 0))
        root[:, 0, 0] = 1
        zero = torch.zeros_like(self.mean.T)
        return dist.MultivariateNormal(zero, scale_tril=root.cumsum(dim=1), validate_args=False)

    @cached_property
    def approximation(self) -> dist.MultivariateNormal:
        """The autoregressive Gaussian guide of each factor.

        The best Gaussian has the prior's precision plus, for each year, the information in that year's
        deaths. So its autoregressive coefficients and variances need no training.
        """
        squares = self.slopes**2
        if self.linear:
            information = squares @ self.information.T
        else:
            information = (squares * self.information).sum(dim=-1)
        precision = self.prior.precision_matrix + torch.diag_embed(information)
        return dist.MultivariateNormal(self.mean.T, precision_matrix=precision, validate_args=False)

    @cached_property
    def log_rates(self) -> Tensor:
        """At the guide's mean."""
        return self.emit(self.mean)

    @cached_property
    def information(self) -> Tensor:
        """What each cell's deaths say about its log rate, as a precision."""
        expected = self.exposure * self.log_rates.exp()
        return expected if self.dispersion is None else expected / (1 + expected / self.dispersion)

    @cached_property
    def slopes(self) -> Tensor:
        """The change in log rate for a unit of level: (factor, age), or (factor, year, age) if not linear."""
        axes = torch.eye(self.mean.shape[1], dtype=self.mean.dtype)
        if self.linear:
            ends = self.emit(torch.nn.functional.pad(axes, (0, 0, 0, 1)))
            return ends[:-1] - ends[-1]
        return (self.emit(self.mean + 0.1 * axes[:, None]) - self.log_rates) / 0.1


def _distributions(program: Callable[[], None], levels: Tensor) -> dict[str, Any]:
    """The distribution at each site of a Pyro program that is run at the given levels."""
    trace = poutine.trace(poutine.condition(program, {"level": levels})).get_trace()
    return {name: site["fn"] for name, site in trace.nodes.items() if site["type"] == "sample"}
