"""The evidence lower bound of the best Gaussian guide, without sampling."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from stackmort.models.state_space.dynamics import DRIFT_SD
from stackmort.runtime.torch_runtime import count_density


class Bound(NamedTuple):
    """The model and the guide at one value of all the parameters."""

    elbo: Tensor
    #: By (year, age) at the guide's mean: the log rates, and what the deaths say of each, as a precision.
    log_rates: Tensor
    information: Tensor
    #: By (factor, year, age), the change in log rate for a unit of level.
    slopes: Tensor
    #: By (factor, year, year): the prior's precision of the levels, and the guide's covariance.
    prior: Tensor
    covariance: Tensor


def evidence_bound(
    deaths: Tensor,
    exposure: Tensor,
    emit: Callable[[Tensor], Tensor],
    mean: Tensor,
    trend_share: Tensor,
    persistence: Tensor,
    dispersion: Tensor | None,
) -> Bound:
    """The bound, by cubature of degree three. Tables are (year, age).

    The trends and drifts are Gaussian given the levels, so they are integrated out, exactly. A level is
    measured in units of its own yearly change; the emission supplies the scale.

    Parameters
    ----------
    emit
        From levels (..., year, factor) to log rates (..., year, age).
    mean
        The guide's mean of the levels, (year, factor).
    trend_share
        The part of the variance of a level's yearly change that comes from its trend.
    """
    unit, axes = (torch.eye(size, dtype=mean.dtype) for size in mean.shape)
    steps, share = torch.arange(len(unit) - 1), trend_share[:, None, None]
    trend = persistence[:, None, None] ** (steps[:, None] - steps).abs()
    changes, difference = DRIFT_SD**2 + share * trend + (1 - share) * unit[1:, 1:], unit.diff(dim=0)
    prior = difference.T @ changes.inverse() @ difference + unit[0].diag()

    nudged = emit(mean + torch.cat([0.1 * axes, 0 * axes[:1]])[:, None])
    log_rates = nudged[-1]
    slopes, expected = (nudged[:-1] - log_rates) / 0.1, exposure * log_rates.exp()
    information = expected if dispersion is None else expected / (1 + expected / dispersion)
    # The best Gaussian has the prior's precision plus, for each year, the information in that year's deaths.
    # So its autoregressive coefficients and variances need no training.
    by_year = (slopes**2 * information).sum(dim=-1)
    precision = prior + by_year.diag_embed()
    covariance = precision.inverse()
    variance = covariance.diagonal(dim1=1, dim2=2)
    misfit = torch.einsum("yf,fyz,zf->", mean, prior, mean) - (by_year * variance).sum()
    divergence = (misfit + (precision.logdet() + changes.logdet()).sum()) / 2

    points = mean + torch.cat([axes, -axes])[:, None] * (len(axes) * variance.T).sqrt()
    elbo = count_density(deaths, exposure, emit(points), dispersion).mean() - divergence
    return Bound(elbo, log_rates, information, slopes, prior, covariance)
