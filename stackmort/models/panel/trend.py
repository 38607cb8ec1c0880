"""The plainest description of a panel: one life table, and one drift for each age."""

from typing import NamedTuple

import numpy as np

from stackmort.arrays import Array
from stackmort.models.panel.populations import Populations

#: A cell with more deaths than this counts for little more, so that large countries do not drown small ones.
DISPERSION = 300.0
#: The mean and standard deviation of a drift below age 100, and from there on, where rates barely move.
_DRIFT_PRIOR = ((-0.01, 0.02), (0.0, 0.005))


class Trend(NamedTuple):
    """log rate[age, year] = level[age] + drift[age] * (year - origin)."""

    level: Array
    drift: Array
    origin: int
    #: The errors that come from Poisson noise. They matter only in a panel with few deaths.
    level_sd: Array
    drift_sd: Array

    def log_rates(self, years: np.ndarray) -> Array:
        return self.level[:, None] + np.outer(self.drift, years - self.origin)


def common_trend(populations: Populations) -> Trend:
    """By Poisson likelihood, with the drift smoothed over age.

    The drift is measured within each population, so that one which joins late does not bend it.
    """
    deaths, exposure, ages = populations.deaths, populations.exposure, populations.middles
    time = populations.years - populations.years[-1]
    totals = deaths.sum(axis=2)
    weight = 1 / (1 + totals / (DISPERSION * populations.known_years.sum(axis=1, keepdims=True)))
    near, drift = nearness(ages, 3), np.zeros(ages.size)
    centre, spread = np.take(_DRIFT_PRIOR, ages >= 100, axis=0).T
    precision = spread**-2
    for _ in range(12):
        moved = exposure * np.exp(np.outer(drift, time))
        shares = moved / moved.sum(axis=2, keepdims=True).clip(1e-12)
        centred = time - (shares @ time)[..., None]
        each = totals * np.vecdot(shares, centred**2)
        score, information = (weight * [np.vecdot(deaths, centred), each]).sum(axis=1)
        target = (near @ (information * drift + score) + precision * centre) / (
            near @ information + precision
        )
        drift += np.clip(target - drift, -0.02, 0.02)
    lived, died = (weight * [np.vecdot(exposure, np.exp(np.outer(drift, time))), totals]).sum(axis=1)
    # An age with almost no deaths leans on its neighbours.
    around = (near @ died + 0.5) / np.maximum(near @ lived, 1e-12)
    level = np.log((died + 3) / (lived + 3 / around))
    known = lived > 0
    level = np.interp(ages, ages[known], level[known])
    drift_variance = 1 / (near @ each.sum(axis=0) + precision)
    level_variance = 1 / (totals.sum(axis=0) + 3) + drift_variance * time.mean() ** 2
    return Trend(level, drift, populations.years[-1], np.sqrt(level_variance), np.sqrt(drift_variance))


def nearness(positions: np.ndarray, length: float) -> Array:
    """Gaussian weights between each two positions."""
    return np.exp(-0.5 * ((positions[:, None] - positions) / length) ** 2)
