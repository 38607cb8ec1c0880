"""The two ways to estimate level + loading x index from a table of ages and years."""

from dataclasses import dataclass

import numpy as np

from stackmort.arrays import Array
from stackmort.runtime.parallel import checkpoint

MAX_SWEEPS = 5000
TOLERANCE = 1e-8


@dataclass(frozen=True)
class Decomposition:
    """A table's rank-one description. `change` is the largest move of a fitted cell in the last sweep."""

    level: Array
    loading: Array
    index: Array
    sweeps: int
    change: float

    @property
    def log_rates(self) -> Array:
        return self.level[:, None] + np.outer(self.loading, self.index)


def by_least_squares(log_rates: Array) -> Decomposition:
    """The SVD of the centred table, or with missing cells the least-squares fit to the others."""
    known = np.isfinite(log_rates)
    start = _singular(log_rates)
    if known.all():
        return start
    return _alternate(start, np.where(known, log_rates, 0), known.astype(float), poisson=False)


def with_equal_loadings(log_rates: Array) -> Decomposition:
    """Each age's mean, plus each year's mean departure from those."""
    level = np.nanmean(log_rates, axis=1)
    return Decomposition(level, np.ones(level.size), np.nanmean(log_rates - level[:, None], axis=0), 0, 0.0)


def by_poisson(deaths: Array, exposure: Array) -> Decomposition:
    """Maximum likelihood. A cell with no exposure is left out."""
    start = _singular(np.log((deaths + 0.5) / np.where(exposure > 0, exposure, np.nan)))
    return _alternate(start, deaths, exposure, poisson=True)


def _singular(log_rates: Array) -> Decomposition:
    level = np.nanmean(log_rates, axis=1)
    left, values, right = np.linalg.svd(np.nan_to_num(log_rates - level[:, None]), full_matrices=False)
    return Decomposition(level, left[:, 0], values[0] * right[0], 0, 0.0)


def _alternate(start: Decomposition, response: Array, size: Array, *, poisson: bool) -> Decomposition:
    """Newton steps for each age's level and loading, then for each year's index, until nothing moves."""
    level, loading, index = start.level, start.loading, start.index

    def score_and_information() -> tuple[Array, Array]:
        fitted = np.where(size > 0, level[:, None] + np.outer(loading, index), 0)
        if poisson:
            return response - size * np.exp(fitted), size * np.exp(fitted)
        return size * (response - fitted), size

    tiny, current = 1e-12, start
    for sweep in range(1, MAX_SWEEPS + 1):
        checkpoint()
        score, information = score_and_information()
        centre = information @ index / (information.sum(axis=1) + tiny)
        centred = index - centre[:, None]
        tilt = (score * centred).sum(axis=1) / ((information * centred**2).sum(axis=1) + tiny)
        lift = score.sum(axis=1) / (information.sum(axis=1) + tiny)
        # The exponential makes a long Newton step overshoot, so no log rate moves by more than one.
        brake = np.maximum(1, np.abs(lift[:, None] + tilt[:, None] * centred).max(axis=1))
        level, loading = level + (lift - tilt * centre) / brake, loading + tilt / brake

        score, information = score_and_information()
        shift = loading @ score / (loading**2 @ information + tiny)
        index = index + shift / np.maximum(1, np.abs(shift) * np.abs(loading).max())

        change = np.abs(level[:, None] + np.outer(loading, index) - current.log_rates).max()
        current = Decomposition(level, loading, index, sweep, float(change))
        if change < TOLERANCE:
            break
    return current
