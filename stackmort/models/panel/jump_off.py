"""What a population's latest years show that the network missed.

    log rate[age, year] = network + level[age] + drift[age] * year + walk[age, year]
                          + cohort[year - age] + shock[age, year] + noise

Each part is Gaussian with mean zero, and smooth over age. A Laplace approximation conditions them on the
Poisson deaths, so a large country starts from its observed rates and a small one stays near the network.
"""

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
    ages = population.middles
    time = population.years - population.years[-1]
    used = np.flatnonzero(population.known_years[0])[-max(3, MOST_CELLS // ages.size) :]
    size = np.interp(ages, [35, 55], [2, 1])
    single = population.widths == 1
    then = time[used]
    sizes = np.outer(size, size)
    smooth = sizes * age_correlation(ages, 0.3, 12)
    local = sizes * (np.eye(ages.size) + age_correlation(ages, 0, 4))
    level = LEVEL[stranger] ** 2 * age_correlation(ages, 0.5, 25) + AGE_OWN[stranger] ** 2 * local

    def with_cells(year: int) -> Array:
        """Covariances by (part, age, cell) of a year's parts: all that lasts, the cohorts, and the shock."""
        since = then - year
        walked = np.minimum(year, then) - then[0] + 5
        moved = DRIFT[stranger] ** 2 * year * then + WALK**2 * walked.clip(0)
        likeness = np.exp(np.log(COHORT_LIKENESS) * abs(np.add.outer(ages[:, None] - ages, since)))
        # An age group has no cohort effect.
        cohorts = np.kron(np.outer(single, single), COHORT**2 * COHORT_PERSISTENCE ** abs(since))
        lasting = level.repeat(then.size, axis=1) + np.kron(smooth, moved)
        return np.array(
            [lasting, cohorts * likeness.reshape(cohorts.shape), np.kron(smooth, SHOCK**2 * (since == 0))]
        )

    expected = (population.exposure[0] * np.exp(log_rates))[:, used].ravel()
    covariance = np.hstack([with_cells(year).sum(axis=0) for year in then]).reshape(expected.size, -1)
    covariance += NOISE_SD**2 * np.eye(expected.size)
    pull, root, factor = _laplace(covariance, population.deaths[0][:, used].ravel(), expected)
    lasting, cohorts, shocks = np.dstack([with_cells(year) @ pull for year in time])

    learned = solve_triangular(factor, (with_cells(0)[:2].sum(axis=0) * root).T, lower=True)
    variance = (
        np.diag(level + WALK**2 * (5 - then[0]) * smooth) + COHORT**2 * single - (learned**2).sum(axis=0)
    )
    drift = DRIFT[stranger] ** 2 * np.kron(smooth, then) @ pull
    return lasting + cohorts + shocks, lasting[:, -1], np.sqrt(variance.clip(0)), drift, cohorts[:, -1]


def carried(level: Array, drift: Array, cohort_effect: Array, widths: Array, horizon: int) -> Array:
    """The correction by (age, year) after the data. The drift fades, and a cohort keeps its effect."""
    ahead = np.arange(1, horizon + 1)
    single = widths == 1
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
        root = np.sqrt(mean)
        target = mean * mode + deaths - mean
        factor = cholesky(np.outer(root, root) * covariance + np.eye(root.size), lower=True)
        pull = target - root * cho_solve((factor, True), root * (covariance @ target))
        step = np.where(expected > 0, covariance @ pull - mode, 0)
        # What a step leaves undone is about half its square.
        if np.average(step**2, weights=mean) < 1e-3 and np.abs(step).max() < 0.3:
            return pull, root, factor
        mode = mode + np.clip(step, -1, 1)
    raise FitError("The deaths are too far from the other populations' to be matched. Check the exposures.")
