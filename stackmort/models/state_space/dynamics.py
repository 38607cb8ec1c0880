"""The Gaussian algebra of the latent state: a level, a trend that reverts to a drift, and that drift."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array

#: The prior spread of a drift, in units of the spread of its level's yearly change.
DRIFT_SD = 10.0


def condition_on_levels(
    mean: Array, covariance: Array, trend_share: float, persistence: float
) -> tuple[Array, Array]:
    """Extend one factor's Gaussian over its levels to (all levels, all trends, the drift)."""
    years = np.arange(mean.size)
    prior = np.full((years.size + 1, years.size + 1), DRIFT_SD**2)
    prior[:-1, :-1] += trend_share * persistence ** np.abs(years[:, None] - years)
    with_changes = prior[:, :-2]
    gain = np.linalg.solve(with_changes[:-2] + (1 - trend_share) * np.eye(years.size - 1), with_changes.T).T
    from_levels = np.vstack([np.eye(years.size), gain @ np.diff(np.eye(years.size), axis=0)])
    joint = from_levels @ covariance @ from_levels.T
    joint[years.size :, years.size :] += prior - gain @ with_changes.T
    return from_levels @ mean, joint


@dataclass(frozen=True)
class Dynamics:
    """Each factor's state (level, trend, drift) in the last fitted year, and how it moves on."""

    mean: Array
    covariance: Array
    transition: Array
    step_sd: Array

    @classmethod
    def from_posterior(cls, posterior: xr.Dataset) -> Self:
        learned = {name: values.values[0, 0] for name, values in posterior.data_vars.items()}
        return cls(
            np.stack([learned["level"][-1], learned["trend"][-1], learned["drift"]], axis=1),
            learned["last_covariance"],
            np.array([[[1, 1, 0], [0, kept, 1 - kept], [0, 0, 1]] for kept in learned["persistence"]]),
            np.stack([learned["level_step_sd"], learned["trend_step_sd"], 0 * learned["drift"]], axis=1),
        )

    def moments(self, horizon: int) -> tuple[Array, Array]:
        """The mean and variance of the future levels, each (year, factor)."""
        mean, covariance, means, variances = self.mean[..., None], self.covariance, [], []
        for _ in range(horizon):
            mean = self.transition @ mean
            covariance = self.transition @ covariance @ self.transition.mT + self.step_sd[
                ..., None
            ] ** 2 * np.eye(3)
            means.append(mean[:, 0, 0])
            variances.append(covariance[:, 0, 0])
        return np.array(means), np.array(variances)

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        """Paths of the future levels, (draw, year, factor)."""
        values, vectors = np.linalg.eigh(self.covariance)
        shape = (*self.mean.shape, draws)
        root = vectors * np.sqrt(np.maximum(values, 0))[:, None]
        state, levels = self.mean[..., None] + root @ rng.standard_normal(shape), []
        for _ in range(horizon):
            state = self.transition @ state + self.step_sd[..., None] * rng.standard_normal(shape)
            levels.append(state[:, 0])
        return np.transpose(levels, (2, 0, 1))
