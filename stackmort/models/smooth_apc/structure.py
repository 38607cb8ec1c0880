"""The model of one set of ages, written as a linear Gaussian system.

The state of a year holds the level of each age, four smooth curves by their values at knots, and the effect
of the cohort at each single age. The transition is the same for all populations, and every covariance is a
sum of fixed matrices, each times the square of one of the population's scales.
"""

from dataclasses import replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag, toeplitz

from stackmort.arrays import Array
from stackmort.core.spread import matern
from stackmort.models.smooth_apc import ages as axis
from stackmort.models.smooth_apc.ages import covariance
from stackmort.models.smooth_apc.blocks import Blocks
from stackmort.models.smooth_apc.constants import SCALES, Constants, Field
from stackmort.models.smooth_apc.kalman import System

#: The stacks of a `Structure` follow the scales that multiply a covariance, and end with a fixed part.
_PARTS = (*SCALES[:-1], "fixed")
_BLOCKS = ("level", "drift", "trend", "wave", "fluctuation", "cohort")
_LEVEL = Field(common=2.0, smooth=0.7, length=45, by_age=(1.5, 1.2, 1.0, 1.0))
_SINGLE_AGE = Field(smooth=0.01, length=4, own=0.005, by_age=(30.0, 8.0, 1.0, 1.5))
_YOUNG, _MIDLIFE = (-np.inf, 35), (20, 62)


class Structure:
    """The matrices of a `System`, with its three covariances as stacks over the scales."""

    def __init__(self, starts: tuple[int, ...], widths: tuple[int, ...], constants: Constants) -> None:
        self.age = age = starts + (np.array(widths) - 1) / 2
        knots = axis.knots_over(age, constants.knot_spacing)
        single_ages = starts[0] + np.arange(sum(widths), dtype=float)
        curve, same = axis.interpolation(age, knots), np.eye(knots.size)
        wave_step, of_wave = _wave(knots, constants.wave, constants.wave_speed)
        cohort_step, of_cohorts, of_single_cohorts = _cohorts(single_ages.size, constants.cohort)
        steps = [
            np.eye(age.size),
            constants.drift.persistence * same,
            constants.trend.persistence * same,
            wave_step,
            constants.fluctuation.persistence * same,
            cohort_step,
        ]
        ends = np.cumsum([0, *map(len, steps)])
        #: Where each part lies in the state.
        self.blocks = dict(zip(_BLOCKS, map(slice, ends, ends[1:]), strict=True))
        level, drift, trend, wave, fluctuation, cohort = self.blocks.values()
        self.transition = block_diag(*steps)

        def stack(*parts: tuple[str, slice, Array]) -> Array:
            result = np.zeros((len(_PARTS), *self.transition.shape))
            for part, block, value in parts:
                result[_PARTS.index(part), block, block] = value
            return result

        self.start = stack(
            ("fixed", level, covariance(age, _LEVEL)),
            ("single_age", level, covariance(age, _SINGLE_AGE)),
            ("drift", drift, covariance(knots, constants.drift)),
            ("trend", trend, covariance(knots, constants.trend)),
            ("young", trend, covariance(knots, constants.young_trend, *_YOUNG)),
            ("midlife", trend, covariance(knots, constants.midlife_trend, *_MIDLIFE)),
            ("wave", wave, of_wave),
            ("fluctuation", fluctuation, covariance(knots, constants.fluctuation)),
            ("young", fluctuation, covariance(knots, constants.young_fluctuation, *_YOUNG)),
            ("cohort", cohort, of_cohorts),
            ("single_cohort", cohort, of_single_cohorts),
        )
        # The level walks. The other blocks are stationary, so their steps make up for what fades.
        self.innovation = stack(
            ("common_walk", level, covariance(age, replace(constants.walk, smooth=0, own=0))),
            ("age_walk", level, covariance(age, replace(constants.walk, common=0, own=0))),
            ("single_age_walk", level, covariance(age, replace(constants.walk, common=0, smooth=0))),
            ("midlife", level, covariance(age, constants.midlife_walk, *_MIDLIFE)),
            ("young", level, covariance(age, constants.young_walk, *_YOUNG)),
        ) + (self.start - self.transition @ self.start @ self.transition.T)
        self.noise = np.multiply.outer(
            np.isin(_PARTS, "overdispersion"), covariance(age, constants.overdispersion)
        )

        self.transition[level, drift] = self.transition[level, trend] = -curve
        sized_at = knots if constants.smooth_over_age else age[:, None]
        self.transition[level, wave] = -curve * axis.profile(sized_at, constants.wave.by_age)
        self.cohort_profile = axis.profile(single_ages, constants.cohort.by_age)
        self.loading = np.eye(age.size, ends[-1])
        self.loading[:, fluctuation] = curve
        self.loading[:, -single_ages.size :] = (steps[0] / widths).repeat(
            widths, axis=1
        ) * self.cohort_profile
        self.start_mean, self.intercept = np.zeros((2, ends[-1]))
        self.start_mean[level] = axis.rough_log_rates(age)
        self.intercept[level] = -axis.improvement(age, constants)
        self._sparse = (
            Blocks(self.transition, slice(wave.stop), slice(level.stop, wave.stop)),
            Blocks(self.loading, level, fluctuation),
        )

        #: The prior of the log scales.
        self.prior_mean = np.append(np.zeros(len(SCALES) - 1), constants.past_volatility)
        self.prior_precision = np.linalg.inv(
            np.diag(constants.spreads) ** 2 + np.outer(constants.sharing, constants.sharing)
        )

    def system(self, log_scales: Array, remoteness: Array) -> System:
        """The system of a population with these scales, in years that are this far in the past."""
        start, innovation, noise = (
            np.tensordot(variances(log_scales), stack, 1)
            for stack in (self.start, self.innovation, self.noise)
        )
        volatility = np.exp(2 * log_scales[-1] * remoteness)
        return System(self.start_mean, start, self.intercept, innovation, volatility, noise, *self._sparse)


_built = lru_cache(maxsize=2)(Structure)  # a fit, its forecasts and the other sex all need the same one


def build(ages: NDArray[np.int64], widths: Array, constants: Constants) -> Structure:
    """The structure for the age intervals that start at `ages`."""
    return _built(tuple(ages), tuple(axis.closed_widths(ages, widths)), constants)


def variances(log_scales: Array) -> Array:
    """The weight of each matrix in a stack."""
    return np.append(np.exp(2 * log_scales[:-1]), 1.0)


def _wave(knots: Array, field: Field, speed: float) -> tuple[Array, Array]:
    """The step and covariance of a curve that moves up the stretched axis by `speed` a year.

    One speed for all knots keeps the curve stationary, and so the covariance of its innovation positive.
    """
    place = axis.stretch(knots)
    correlation = matern(place, place, field.length)
    step = np.linalg.solve(correlation, matern(place, place - speed, field.length)).T
    return field.persistence * step, field.smooth**2 * correlation


def _cohorts(count: int, cohort: Field) -> tuple[Array, Array, Array]:
    """The step, and the covariances of the smooth and the own part.

    The first two states are the smooth part of the two youngest cohorts. The others are the whole effect of
    each cohort, from the youngest on, and move along by one place a year.
    """
    first, second = sum(cohort.roots), -np.prod(cohort.roots)
    step = np.eye(count + 2, k=-1)
    step[[0, 2], :2] = first, second
    correlation = [1, first / (1 - second)]
    while len(correlation) < count:
        correlation.append(first * correlation[-1] + second * correlation[-2])
    place = np.r_[0, 1, :count]
    smooth = cohort.smooth**2 * toeplitz(correlation)[np.ix_(place, place)]
    return cohort.persistence * step, smooth, np.diag(np.r_[0, 0, np.full(count, cohort.own**2)])
