"""Complete tables of log rates, for the models that fit them by least squares."""

import numpy as np

from stackmort.arrays import Array
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.trend import Trend, nearness

#: A cell that expects fewer deaths than this is made up to it with imagined ones.
_ENOUGH_DEATHS = 20


def log_rate_tables(populations: Populations, trend: Trend) -> tuple[Array, Array]:
    """Log rates by (population, age, year), NaN in a year that is missing; and each cell's expected deaths.

    A cell with enough deaths is log((deaths + 1/2) / exposure), which is unbiased. A thin one is drawn
    towards the `trend` as scaled to the cells about it, and an empty one is that alone.
    """
    deaths, exposure = populations.deaths, populations.exposure
    ages, years = populations.middles, populations.years
    pilot = np.broadcast_to(np.exp(trend.log_rates(years)), deaths.shape)
    for age_length, year_length, prior in ((np.inf, np.inf, 1), (8, np.inf, 10), (np.inf, 2, 50), (2, 4, 20)):
        by_age, by_year = nearness(ages, age_length), nearness(years, year_length)
        pilot = pilot * (by_age @ deaths @ by_year + prior) / (by_age @ (pilot * exposure) @ by_year + prior)
    expected = pilot * exposure
    total = np.maximum(expected, _ENOUGH_DEATHS)
    log_rates = np.log(pilot * (deaths + total - expected + 0.5 * expected / total) / total)
    return np.where(populations.known_years[:, None], log_rates, np.nan), expected
