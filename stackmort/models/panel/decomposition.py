"""Complete tables of log rates, and their description as sums of loading[age] x index[year] terms."""

from typing import NamedTuple

import numpy as np

from stackmort.arrays import Array
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.trend import Trend, nearness

#: A cell that expects fewer deaths than this is made up to it with imagined ones.
_ENOUGH_DEATHS = 20


class Factors(NamedTuple):
    """level[age] + loadings[term, age] x indexes[term, year]. An index is NaN in a year with no data."""

    level: Array
    loadings: Array
    indexes: Array

    @property
    def log_rates(self) -> Array:
        return self.level[:, None] + self.loadings.T @ self.indexes

    def walked(self, years: np.ndarray, wanted: np.ndarray) -> tuple["Factors", Array]:
        """With each index a walk through its `years`: the factors in the `wanted` years, and the drifts."""
        seen = np.isfinite(self.indexes[0])
        years, values = years[seen], self.indexes[:, seen]
        drift = (values[:, -1] - values[:, 0]) / np.ptp(years)
        paths = [np.interp(wanted, years, row) for row in values - np.outer(drift, years)]
        return self._replace(indexes=paths + np.outer(drift, wanted)), drift


def log_rate_tables(populations: Populations, trend: Trend) -> tuple[Array, Array]:
    """Log rates by (population, age, year), NaN in a year that is missing; and each cell's expected deaths.

    A cell with enough deaths is log((deaths + 1/2) / exposure), which is unbiased. A thin one is drawn
    towards the `trend` as scaled to the cells about it, and an empty one is that alone.
    """
    deaths = populations.deaths
    exposure = populations.exposure
    pilot = np.exp(trend.log_rates(populations.years))
    for age_length, year_length, prior in ((np.inf, np.inf, 1), (8, np.inf, 10), (np.inf, 2, 50), (2, 4, 20)):
        by_age = nearness(populations.middles, age_length)
        by_year = nearness(populations.years, year_length)
        pilot = pilot * (by_age @ deaths @ by_year + prior) / (by_age @ (pilot * exposure) @ by_year + prior)
    expected = pilot * exposure
    total = expected.clip(_ENOUGH_DEATHS)
    log_rates = np.log(pilot * (deaths + total - expected + 0.5 * expected / total) / total)
    return np.where(populations.known_years[:, None], log_rates, np.nan), expected


def by_svd(table: Array, terms: int) -> Factors:
    """The leading terms of an (age, year) table. Each loading has length one and a positive sum."""
    known = table[:, np.isfinite(table[0])]
    left = np.linalg.svd(known.T - known.mean(axis=1))[2][:terms]
    return given_loadings(table, left * np.copysign(1, left.sum(axis=1, keepdims=True)))


def given_loadings(table: Array, loadings: Array) -> Factors:
    """The least-squares level and indexes."""
    level = np.nanmean(table, axis=1)
    return Factors(level, loadings, np.linalg.pinv(loadings.T) @ (table - level[:, None]))


def common_table(tables: Array, weights: Array) -> Array:
    """The (age, year) table that fits best when each population has its own level at each age.

    With the same years for all, it is their weighted mean. Otherwise the mean would jump where one joins.
    `weights` is by (population, age).
    """
    known = np.isfinite(tables[:, 0])
    levels = np.nanmean(tables, axis=2)
    unit = np.eye(tables.shape[2])
    shares = known / known.sum(axis=1, keepdims=True)
    weights = weights / weights.sum(axis=0)
    sums = np.einsum("pa,pay->ay", weights, np.nan_to_num(tables - levels[..., None]))
    # The normal equations leave a constant free, which the small ridge sets.
    normal = np.tensordot(weights.T, known[:, :, None] * (unit - shares[:, None]), 1) + 1e-9 * unit
    path = np.linalg.solve(normal, sums[..., None])[..., 0].T
    return np.where(known.any(axis=0), (path + np.vecdot(levels - shares @ path, weights, axis=0)).T, np.nan)
