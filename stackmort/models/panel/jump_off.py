"""What a population's latest years show that the network missed.

    log rate[age, year] = network + level[age] + drift[age] * year + walk[age, year]
                          + cohort[year - age] + shock[age, year] + noise

Each part is Gaussian with mean zero, and smooth over age. A Laplace approximation conditions them on the
Poisson deaths, so a large country starts from its observed rates and a small one stays near the network.
"""

from dataclasses import dataclass
from functools import lru_cache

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


@dataclass(frozen=True)
class Correction:
    """The correction in the fitted years, and its lasting parts as they stand in the last of them."""

    fitted: Array
    level: Array
    level_sd: Array
    drift: Array
    #: Of the cohort that has each age.
    cohort_effect: Array

    @classmethod
    def none(cls, population: Populations) -> "Correction":
        return cls(np.zeros(population.deaths[0].shape), *np.zeros((4, population.ages.size)))


def correct(population: Populations, log_rates: Array, *, stranger: bool) -> Correction:
    """Condition on one population's deaths, given the network's `log_rates` by (age, year)."""
    used = np.flatnonzero(population.known_years[0])[-max(3, MOST_CELLS // population.ages.size) :]
    time = population.years - population.years[-1]
    prior = _prior(tuple(population.middles), tuple(population.widths == 1), tuple(time[used]), stranger)
    expected = (population.exposure[0] * np.exp(log_rates))[:, used]
    pull, root, factor = _laplace(prior.covariance, population.deaths[0][:, used].ravel(), expected.ravel())
    pull = pull.reshape(expected.shape)

    *lasting, shock = prior.parts(time)
    levels = sum(by_age @ pull @ by_year.T for by_age, by_year in lasting)
    cohorts = np.stack([prior.cohorts(year) @ pull.ravel() for year in time], axis=1)
    reach = sum(np.kron(by_age, by_year[-1:]) for by_age, by_year in lasting) + prior.cohorts(0)
    explained = solve_triangular(factor, (reach * root).T, lower=True, check_finite=False)
    variance = prior.last_variance() - (explained**2).sum(axis=0)
    return Correction(
        fitted=levels + cohorts + shock[0] @ pull @ shock[1].T,
        level=np.asarray(levels)[:, -1],
        level_sd=np.sqrt(np.maximum(variance, 0)),
        drift=prior.drift @ pull @ time[used],
        cohort_effect=cohorts[:, -1],
    )


def carried(level: Array, drift: Array, cohort_effect: Array, widths: Array, horizon: int) -> Array:
    """The correction by (age, year) after the data. The drift fades, and a cohort keeps its effect."""
    ahead, single = np.arange(1, horizon + 1), widths == 1
    source = np.arange(level.size)[:, None] - ahead
    # Cohorts not yet seen resemble the youngest one less and less.
    cohorts = cohort_effect[np.maximum(source, 0)] * COHORT_LIKENESS ** np.maximum(-source, 0)
    cohorts = single[:, None] * cohorts * COHORT_PERSISTENCE**ahead
    return level[:, None] + np.outer(drift, np.cumsum(DRIFT_PERSISTENCE**ahead)) + cohorts


class _Prior:
    """Covariances with the cells that are conditioned on. Time is counted from the last year."""

    def __init__(self, ages: Array, single: Array, time: Array, stranger: bool) -> None:
        self.ages, self.single, self.time = ages, single, time
        self.size = np.interp(ages, [35, 55], [2, 1])
        smooth = np.outer(self.size, self.size) * age_correlation(ages, 0.3, 12)
        local = np.diag(self.size**2) + np.outer(self.size, self.size) * age_correlation(ages, 0, 4)
        self.level = LEVEL[stranger] ** 2 * age_correlation(ages, 0.5, 25) + AGE_OWN[stranger] ** 2 * local
        self.drift, self.smooth = DRIFT[stranger] ** 2 * smooth, smooth
        covariance = np.stack([self.cohorts(year) for year in time], axis=1).reshape(
            ages.size * time.size, -1
        )
        for by_age, by_year in self.parts(time):
            covariance += np.kron(by_age, by_year)
        self.covariance = covariance + NOISE_SD**2 * np.eye(len(covariance))

    def parts(self, time: Array, others: Array | None = None) -> list[tuple[Array, Array]]:
        """Level, drift, walk and shock, each as a covariance over age and one over time."""
        ours, theirs = time[:, None], self.time if others is None else others
        return [
            (self.level, np.ones((time.size, theirs.size))),
            (self.drift, ours * theirs),
            (WALK**2 * self.smooth, (np.minimum(ours, theirs) - self.time[0] + 5.0).clip(0)),
            (SHOCK**2 * self.smooth, 1.0 * (ours == theirs)),
        ]

    def cohorts(self, year: int) -> Array:
        """Of one year's cohort effects, by (age, cell). An age group holds many cohorts, and has none."""
        apart = np.abs((self.ages[:, None] - year)[..., None] - (self.ages[:, None] - self.time))
        fading = np.exp(np.log(COHORT_LIKENESS) * apart) * COHORT_PERSISTENCE ** np.abs(year - self.time)
        return (COHORT**2 * np.outer(self.single, self.single)[..., None] * fading).reshape(
            self.ages.size, -1
        )

    def last_variance(self) -> Array:
        lasting = self.parts(np.zeros(1), np.zeros(1))[:-1]
        return sum(np.diag(by_age) * by_year.item() for by_age, by_year in lasting) + COHORT**2 * self.single


@lru_cache(maxsize=2)
def _prior(
    ages: tuple[float, ...], single: tuple[bool, ...], time: tuple[int, ...], stranger: bool
) -> _Prior:
    return _Prior(np.array(ages), np.array(single), np.array(time), stranger)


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
