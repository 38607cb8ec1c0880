"""The future. Given a posterior draw and the years that have a shock, it is Gaussian."""

from dataclasses import dataclass

import numpy as np

from stackmort.core.likelihood import Array
from stackmort.core.marginals import Marginals
from stackmort.core.parallel import checkpoint
from stackmort.models.smooth_apc.kalman import root
from stackmort.models.smooth_apc.shocks import FUTURE_CHANCE, Shocks
from stackmort.models.smooth_apc.structure import Structure, variances

_TAPER_AGES = (85, 110)  # a long-term rate falls to zero between these
# The typical improvement is that of one era. In the future it walks at random, by this share of itself a
# year. That adds little in the first ten years, and much of the spread at fifty.
ERA_STEP = 0.04


@dataclass(frozen=True)
class Projection:
    """A structure, and by posterior draw the log scales and the mean and covariance factor of the state."""

    structure: Structure
    log_scales: Array
    means: Array
    factors: Array

    @property
    def _era_step(self) -> Array:
        return ERA_STEP * self.structure.intercept[self.structure.blocks["level"]]

    def centres(self, horizon: int, long_term_rate: float | None, convergence_years: int) -> Array:
        """The expected log rate without shocks, by (posterior draw, age, year).

        A long-term rate takes over from the level's own expected improvement along a smooth step. It moves
        all draws alike, so the spread about the centre stays the model's.
        """
        structure, state = self.structure, self.means
        level = structure.blocks["level"]
        centres, falls = [], []
        for _ in range(horizon):
            following = state @ structure.transition.T + structure.intercept
            falls.append((state - following)[:, level].mean(axis=0))
            centres.append(following @ structure.loading.T)
            state = following
        result = np.stack(centres, axis=-1)
        if long_term_rate is None:
            return result
        progress = np.minimum(np.arange(1, horizon + 1) / convergence_years, 1)
        target = -np.log1p(-long_term_rate * np.interp(structure.age, _TAPER_AGES, (1, 0)))
        gaps = np.transpose(falls) - target[:, None]
        return result + np.cumsum(progress**2 * (3 - 2 * progress) * gaps, axis=1)

    def marginals(self, centres: Array) -> Marginals:
        """Each cell's distribution: for each posterior draw, a calm year and a year with a shock."""
        structure, shocks = self.structure, Shocks.at(self.structure.age)
        weights = np.array([variances(each) for each in self.log_scales])
        reach, added = structure.loading, np.diagonal(structure.noise, axis1=1, axis2=2)
        calm = np.empty_like(centres)
        for year in range(centres.shape[-1]):
            added = added + np.sum(reach @ structure.innovation * reach, axis=-1)
            reach = reach @ structure.transition
            calm[..., year] = weights @ added + np.sum((reach @ self.factors) ** 2, axis=-1)
        calm += np.outer(self._era_step**2, np.cumsum(np.arange(1, centres.shape[-1] + 1) ** 2))
        shocked = calm + shocks.covariances[1].diagonal()[:, None]
        return Marginals(
            np.concatenate([centres, centres + shocks.means[1]]),
            np.sqrt(np.concatenate([calm, shocked])),
            weights=np.repeat([1 - FUTURE_CHANCE, FUTURE_CHANCE], len(centres)) / len(centres),
        )

    def sample(self, centres: Array, draws: int, rng: np.random.Generator) -> Array:
        """Futures as (draw, age, year), spread evenly over the posterior draws."""
        shocks = Shocks.at(self.structure.age)
        source = rng.permutation((np.arange(draws) + rng.integers(len(centres))) % len(centres))
        result = centres[source]
        for index in np.unique(source):
            checkpoint()
            rows = np.flatnonzero(source == index)
            system = self.structure.system(self.log_scales[index], np.zeros(0))
            innovation, noise = root(system.innovation), root(system.noise)
            state = _normal(rng, rows.size, self.factors[index])
            for year in range(centres.shape[-1]):
                state = state @ self.structure.transition.T + _normal(rng, rows.size, innovation)
                result[rows, :, year] += state @ system.loading.T + _normal(rng, rows.size, noise)
        era = rng.standard_normal((draws, centres.shape[-1])).cumsum(axis=1).cumsum(axis=1)
        for age, step in enumerate(self._era_step):
            result[:, age] += step * era
        rows, years = np.nonzero(rng.random((draws, centres.shape[-1])) < FUTURE_CHANCE)
        result[rows, :, years] += shocks.means[1] + _normal(rng, rows.size, root(shocks.covariances[1]))
        return result


def _normal(rng: np.random.Generator, count: int, factor: Array) -> Array:
    return rng.standard_normal((count, len(factor))) @ factor.T
