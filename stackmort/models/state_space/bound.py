"""The evidence lower bound of the best Gaussian guide, without sampling."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal, kl_divergence

from stackmort.models.state_space.dynamics import DRIFT_SD


def count_density(deaths: Tensor, exposure: Tensor, log_rates: Tensor, dispersion: Tensor | None) -> Tensor:
    """The log density of a table of Poisson or negative binomial counts, for each table of log rates.

    Counts may be fractional, and empty cells are left out.
    """
    expected = exposure * log_rates.exp()
    common = (torch.xlogy(deaths, exposure) - torch.lgamma(deaths + 1)).sum()
    common = common + (deaths * log_rates).sum((-2, -1))
    if (shape := dispersion) is None:
        return common - expected.sum((-2, -1))
    common = common + (torch.lgamma(deaths + shape) - torch.lgamma(shape) - deaths * shape.log()).sum()
    return common - ((deaths + shape) * torch.log1p(expected / shape)).sum((-2, -1))


@dataclass(frozen=True)
class Bound:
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

    def elbo(self) -> Tensor:
        """Exact for a linear Poisson model, and otherwise by cubature of degree three."""
        variance = self.approximation.variance
        if self.linear and self.dispersion is None:
            # A Gaussian log rate of variance v raises the expected deaths by the factor exp(v / 2).
            raised = self.information * torch.expm1(variance.T @ self.slopes**2 / 2)
            expected = count_density(self.deaths, self.exposure, self.log_rates, None) - raised.sum()
        else:
            axes = math.sqrt(len(variance)) * torch.eye(len(variance), dtype=variance.dtype)
            points = self.mean + torch.cat([axes, -axes])[:, None] * variance.sqrt().T
            expected = count_density(self.deaths, self.exposure, self.emit(points), self.dispersion).mean()
        return expected - kl_divergence(self.approximation, self.prior).sum()

    @cached_property
    def prior(self) -> MultivariateNormal:
        """Each factor's path of levels."""
        steps = torch.arange(len(self.mean) - 1, dtype=self.mean.dtype)
        lag, share = (steps[:, None] - steps).abs(), self.trend_share[:, None, None]
        trend = torch.exp(lag * self.persistence.log()[:, None, None])
        root = torch.linalg.cholesky(DRIFT_SD**2 + share * trend + (1 - share) * (lag == 0))
        root = torch.nn.functional.pad(root, (1, 0, 1, 0))
        root[:, 0, 0] = 1
        zero = torch.zeros_like(self.mean.T)
        return MultivariateNormal(zero, scale_tril=root.cumsum(dim=1), validate_args=False)

    @cached_property
    def approximation(self) -> MultivariateNormal:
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
        return MultivariateNormal(self.mean.T, precision_matrix=precision, validate_args=False)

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
