"""The parameters, and the loss that they minimise: the bound of the best Gaussian guide, with the priors."""

from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.data.mortality_data import MortalityData
from stackmort.models.state_space.dynamics import DRIFT_SD
from stackmort.models.state_space.modules import build_module
from stackmort.runtime.torch_runtime import count_density, tensor

# Weak priors, without which an age with no deaths or a factor with no trend has no finite optimum.
_DYNAMICS_SD, _NOISE = 1.5, 0.02
_NEIGHBOUR_MOVEMENT_SD = 0.1


class Bound(NamedTuple):
    """The model and the guide at the present parameters."""

    elbo: Tensor
    #: By (year, age) at the guide's mean: the log rates, and what the deaths say of each, as a precision.
    log_rates: Tensor
    information: Tensor
    #: By (factor, year, age), the change in log rate for a unit of level.
    slopes: Tensor
    #: By (factor, year, year): the prior's precision of the levels, and the guide's covariance.
    prior: Tensor
    covariance: Tensor


class Objective:
    """The parameters of a `StateSpace` on some data, which training changes in place. Tables are (year, age).

    The emission sees ``inputs = levels @ mixing + offset``, and it is the inputs that are parameters. The
    deaths fix those tightly, while only the dynamics say how to unmix them into independent factors. With the
    two kept apart, the optimiser has no narrow curved valley to follow. A level is measured in units of its
    own yearly change.
    """

    def __init__(self, model: Any, data: MortalityData) -> None:
        self.model = model
        self.module = build_module(model, data.ages)
        self.deaths, self.exposure = tensor(tables := counts(data).mT)
        self.age_gaps = tensor(np.diff(data.ages))
        age_level, inputs = _principal_components(tables, model.factor_count)
        unmixing = np.diag(1 / np.diff(inputs, axis=0).std(axis=0).clip(0.02))
        # Each factor's trend share, each one's persistence, and the noise of a negative binomial.
        settings = np.zeros(2 * model.factor_count + 1)
        self.age_level, self.inputs, self.unmixing, self.offset, self.settings = (
            tensor(start).requires_grad_() for start in (age_level, inputs, unmixing, inputs[0], settings)
        )
        self.of_emission = [one for one in (*self.module.parameters(), self.age_level) if one.requires_grad]
        self.of_dynamics = [self.unmixing, self.offset, self.settings]

    def log_rates(self, inputs: Tensor) -> Tensor:
        return self.age_level + self.module(inputs)

    def levels(self) -> Tensor:
        """The guide's mean of the levels, by (year, factor)."""
        return (self.inputs - self.offset) @ self.unmixing

    def dynamics(self) -> tuple[Tensor, Tensor, Any]:
        """The trend's share of the variance of each level's change, its persistence, and any dispersion."""
        share, persistence, noise = self.settings.split(len(self.offset))
        dispersion = (_NOISE * noise[0].exp()) ** -2 if self.model.family == "negative_binomial" else None
        return (share - 1).sigmoid(), (persistence + 1).sigmoid(), dispersion

    def bound(self) -> Bound:
        """The evidence lower bound, by cubature of degree three.

        The trends and drifts are Gaussian given the levels, so they are integrated out, exactly.
        """
        mean = self.levels()
        mixing = self.unmixing.inverse()
        share, persistence, dispersion = self.dynamics()
        unit = torch.eye(len(mean)).double()
        steps = torch.arange(len(mean) - 1)
        trend = persistence[:, None, None] ** (steps[:, None] - steps).abs()
        changes = DRIFT_SD**2 + unit[1:, 1:].lerp(trend, share[:, None, None])
        difference = unit.diff(dim=0)
        prior = difference.T @ changes.inverse() @ difference + unit[0].diag()

        log_rates = self.log_rates(self.inputs)
        slopes = (self.log_rates(self.inputs + 0.1 * mixing[:, None]) - log_rates) / 0.1
        expected = self.exposure * log_rates.exp()
        information = expected if dispersion is None else expected / (1 + expected / dispersion)
        # The best Gaussian has the prior's precision plus, for each year, the information in that year's
        # deaths. So its autoregressive coefficients and variances need no training.
        by_year = (slopes**2 * information).sum(dim=-1)
        precision = prior + by_year.diag_embed()
        covariance = precision.inverse()
        variance = covariance.diagonal(dim1=1, dim2=2)
        misfit = torch.einsum("yf,fyz,zf->", mean, prior, mean) - (by_year * variance).sum()
        divergence = (misfit + (precision.logdet() + changes.logdet()).sum()) / 2

        reach = (len(mixing) * variance).sqrt()[..., None] * mixing[:, None]
        points = self.log_rates(self.inputs + torch.cat([reach, -reach]))
        elbo = count_density(self.deaths, self.exposure, points, dispersion).mean() - divergence
        return Bound(elbo, log_rates, information, slopes, prior, covariance)

    def loss(self) -> Tensor:
        """The negative of the bound and of the log priors."""
        penalty = (self.settings / _DYNAMICS_SD).square().sum() / 2
        try:
            bound = self.bound()
        except torch.linalg.LinAlgError:
            # A trial step went too far. An infinite loss sends the line search back.
            return penalty + torch.inf
        return penalty + self._roughness(bound.log_rates) - bound.elbo

    def emission_loss(self) -> Tensor:
        """The Poisson misfit of the log rates at the inputs, which is enough to start the emission."""
        log_rates = self.log_rates(self.inputs)
        return self._roughness(log_rates) - count_density(self.deaths, self.exposure, log_rates, None)

    def _roughness(self, log_rates: Tensor) -> Tensor:
        """Ties each age loosely to its neighbours, with the weight of about a hundred deaths."""
        slopes = log_rates.diff() / self.age_gaps
        level = slopes.mean(dim=0)
        return (level**2 + ((slopes - level) / _NEIGHBOUR_MOVEMENT_SD).square().mean(dim=0)).sum() / 2


def _principal_components(tables: Array, factors: int) -> tuple[Array, Array]:
    """Each age's log rate, and the leading time series of an SVD in which noisy ages count for less."""
    deaths, exposure = tables
    level = np.log((deaths.sum(axis=0) + 0.5) / exposure.sum(axis=0))
    used = np.flatnonzero(exposure.any(axis=1))
    centred = np.log((deaths + 1) / (exposure * np.exp(level) + 1))[used]
    weighted = (centred - centred.mean(axis=0)) / np.sqrt(1 / (deaths[used].mean(axis=0) + 0.5) + 0.03**2)
    series = np.linalg.svd(weighted, full_matrices=False)[0].T[:factors] * np.sqrt(used.size)
    return level, np.transpose([np.interp(range(len(deaths)), used, row) for row in series])
