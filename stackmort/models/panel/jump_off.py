"""What a population's latest years show that the network missed.

    log rate[age, year] = network + level[age] + drift[age] * year + walk[age, year]
                          + cohort[year - age] + shock[age, year] + noise

Each part is Gaussian with mean zero, and smooth over age. A Laplace approximation conditions them on the
Poisson deaths, so a large country starts from its observed rates and a small one stays near the network.
"""

from typing import Any

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from stackmort.arrays import Array
from stackmort.core.spread import age_correlation
from stackmort.errors import FitError
from stackmort.models.panel.populations import NOISE_SD, Populations

#: The cost is cubic in this number of cells, which are those of the latest years.
MOST_CELLS = 1200
# Standard deviations at the pension ages. The wider of a pair is for a population that the network never saw.
LEVEL, AGE_OWN, DRIFT = (0.02, 0.3), (0.01, 0.03), (0.001, 0.004)
WALK, SHOCK, COHORT = 0.016, 0.015, 0.025
COHORT_LIKENESS, COHORT_PERSISTENCE, DRIFT_PERSISTENCE = 0.7, 0.98, 0.9


def correct(population: Populations, log_rates: Array, *, stranger: bool) -> tuple[Array, ...]:
    """Condition on one population's deaths, given the network's `log_rates` by (age, year).

    It returns the correction in the fitted years. Then come, by age in the last of them: the level, its
    standard deviation, the drift, and the effect of the cohort that has that age.
    """
    ages, time = population.middles, population.years - population.years[-1]
    used = np.flatnonzero(population.known_years[0])[-max(3, MOST_CELLS // ages.size) :]
    size, single = np.interp(ages, [35, 55], [2, 1]), population.widths == 1
    sizes = np.outer(size, size)
    smooth, local = (
        sizes * age_correlation(ages, 0.3, 12),
        sizes * (np.eye(ages.size) + age_correlation(ages, 0, 4)),
    )
    # The level, the drift and the walk last, and the shock does not. Each varies over age and over time.
    *lasting, (shock, same_year) = parts = [
        (
            LEVEL[stranger] ** 2 * age_correlation(ages, 0.5, 25) + AGE_OWN[stranger] ** 2 * local,
            np.ones((time.size,) * 2),
        ),
        (DRIFT[stranger] ** 2 * smooth, np.outer(time, time)),
        (WALK**2 * smooth, (np.minimum.outer(time, time) - time[used[0]] + 5.0).clip(0)),
        (SHOCK**2 * smooth, np.eye(time.size)),
    ]

    def cohorts(year: int) -> Array:
        """Of one year's cohort effects with the cells, by (age, cell). An age group has none."""
        since = time[used] - year
        fading = np.exp(np.log(COHORT_LIKENESS) * np.abs(np.add.outer(ages[:, None] - ages, since)))
        scale = np.multiply.outer(np.outer(single, single), COHORT**2 * COHORT_PERSISTENCE ** np.abs(since))
        return (scale * fading).reshape(ages.size, -1)

    expected = (population.exposure[0] * np.exp(log_rates))[:, used].ravel()
    covariance = np.hstack([cohorts(year) for year in time[used]]).reshape(expected.size, -1)
    covariance += sum(np.kron(by_age, by_year[np.ix_(used, used)]) for by_age, by_year in parts)
    covariance += NOISE_SD**2 * np.eye(expected.size)
    pull, root, factor = _laplace(covariance, population.deaths[0][:, used].ravel(), expected)
    effects, pull = np.transpose([cohorts(year) @ pull for year in time]), pull.reshape(ages.size, -1)

    levels: Any = sum(by_age @ pull @ by_year[used] for by_age, by_year in lasting)
    reach = sum(np.kron(by_age, by_year[-1:, used]) for by_age, by_year in lasting) + cohorts(0)
    variance = sum(np.diag(by_age) * by_year[-1, -1] for by_age, by_year in lasting) + COHORT**2 * single
    variance -= np.sum(solve_triangular(factor, (reach * root).T, lower=True) ** 2, axis=0)
    fitted, drift = levels + effects + shock @ pull @ same_year[used], parts[1][0] @ pull @ time[used]
    return fitted, levels[:, -1], np.sqrt(variance.clip(0)), drift, effects[:, -1]


def carried(level: Array, drift: Array, cohort_effect: Array, widths: Array, horizon: int) -> Array:
    """The correction by (age, year) after the data. The drift fades, and a cohort keeps its effect."""
    ahead, single = np.arange(1, horizon + 1), widths == 1
    source = np.arange(level.size)[:, None] - ahead
    # Cohorts not yet seen resemble the youngest one less and less.
    cohorts = cohort_effect[np.maximum(source, 0)] * COHORT_LIKENESS ** np.maximum(-source, 0)
    cohorts = single[:, None] * cohorts * COHORT_PERSISTENCE**ahead
    return level[:, None] + np.outer(drift, np.cumsum(DRIFT_PERSISTENCE**ahead)) + cohorts


def _laplace(covariance: Array, deaths: Array, expected: Array) -> tuple[Array, Array, Array]:
    """Newton steps to the mode, which is covariance @ pull. Also W^1/2, and the root of I + W^1/2 K W^1/2."""
    overall = (deaths.sum() + 1) / (expected.sum() + 1)
    mode = np.log(overall * (deaths + 20) / (overall * expected + 20))
    for _ in range(50):
        mean = expected * np.exp(mode)
        root, target = np.sqrt(mean), mean * mode + deaths - mean
        system = root[:, None] * covariance * root
        system.flat[:: len(system) + 1] += 1
        factor = cholesky(system.T, lower=True, overwrite_a=True, check_finite=False)
        pull = target - root * cho_solve((factor, True), root * (covariance @ target), check_finite=False)
        step = np.where(expected > 0, covariance @ pull - mode, 0)
        # What a step leaves undone is about half its square.
        if np.average(step**2, weights=mean) < 1e-3 and np.abs(step).max() < 0.3:
            return pull, root, factor
        mode = mode + np.clip(step, -1, 1)
    raise FitError("The deaths are too far from the other populations' to be matched. Check the exposures.")
