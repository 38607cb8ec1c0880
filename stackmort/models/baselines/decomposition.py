"""The two ways to estimate level + loading x index from a table of ages and years."""

from typing import NamedTuple

import numpy as np

from stackmort.arrays import Array
from stackmort.runtime.parallel import checkpoint

MAX_SWEEPS = 5000
TOLERANCE = 1e-8


class Decomposition(NamedTuple):
    """A table's rank-one description. `change` is the largest move of a fitted cell in the last sweep."""

    level: Array
    loading: Array
    period: Array
    change: float = 0.0

    @property
    def log_rates(self) -> Array:
        return self.level[:, None] + np.outer(self.loading, self.period)


def by_least_squares(log_rates: Array) -> Decomposition:
    """The SVD of the centred table, or with missing cells the least-squares fit to the others."""
    return _alternate(log_rates, np.nan_to_num(log_rates), np.isfinite(log_rates) * 1.0, poisson=False)


def by_poisson(deaths: Array, exposure: Array) -> Decomposition:
    """Maximum likelihood. A cell with no exposure is left out."""
    crude = np.log((deaths + 0.5) / np.where(exposure, exposure, np.nan))
    return _alternate(crude, deaths, exposure, poisson=True)


def _alternate(crude: Array, response: Array, size: Array, *, poisson: bool) -> Decomposition:
    """From the SVD of `crude` log rates, take Newton steps by age and then by year until nothing moves."""
    level, tiny = np.nanmean(crude, axis=1), 1e-12
    left, values, right = np.linalg.svd(np.nan_to_num(crude - level[:, None]), full_matrices=False)
    loading, period = left[:, 0], values[0] * right[0]

    def linearised() -> tuple[Array, Array, Array]:
        """The fitted log rates, and each cell's score and information."""
        fitted = Decomposition(level, loading, period).log_rates * (size > 0)
        mean = size * (np.exp(fitted) if poisson else fitted)
        return fitted, response - mean, mean if poisson else size

    for _ in range(MAX_SWEEPS):
        checkpoint()
        before, score, information = linearised()
        total = information.sum(axis=1) + tiny
        centre, lift = information @ period / total, score.sum(axis=1) / total
        centred = period - centre[:, None]
        tilt = np.vecdot(score, centred) / (np.vecdot(information, centred**2) + tiny)
        # The exponential makes a long Newton step overshoot, so no log rate moves by more than one.
        brake = np.abs(lift + tilt * centred.T).max(axis=0, initial=1)
        level, loading = level + (lift - tilt * centre) / brake, loading + tilt / brake

        _, score, information = linearised()
        shift = loading @ score / (loading**2 @ information + tiny)
        period = period + shift / np.maximum(1, np.abs(shift) * np.abs(loading).max())
        if (change := np.abs(linearised()[0] - before).max()) < TOLERANCE:
            break
    return Decomposition(level, loading, period, float(change))
