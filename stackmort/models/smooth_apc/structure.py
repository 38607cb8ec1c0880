"""The model of one set of ages, written as a linear Gaussian system.

The state of a year holds the level of each age, four smooth curves by their values at knots, and the effect
of the cohort at each single age. The transition is the same for all populations, and every covariance is a
sum of fixed matrices, each times the square of one of the population's scales.
"""

from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import toeplitz
from scipy.special import expit

from stackmort.arrays import Array
from stackmort.models.smooth_apc import ages as axis
from stackmort.models.smooth_apc.blocks import Blocks
from stackmort.models.smooth_apc.constants import SCALES, Cohort, Constants, Field
from stackmort.models.smooth_apc.kalman import System

#: The scales that multiply a covariance. The stacks of a `Structure` follow them, and end with a fixed part.
PARTS = SCALES[:-1]
_FIXED = len(PARTS)
_LEVEL = Field(common=2.0, smooth=0.7, length=45, by_age=(1.5, 1.2, 1.0, 1.0))
_SINGLE_AGE = Field(smooth=0.01, length=4, own=0.005, by_age=(30.0, 8.0, 1.0, 1.5))
_YOUNG, _MIDLIFE = (-np.inf, 35), (20, 62)


@dataclass(frozen=True)
class Structure:
    """The matrices of a `System`, with its three covariances as stacks over `PARTS`."""

    age: Array
    blocks: dict[str, slice]
    start_mean: Array
    transition: Array
    intercept: Array
    loading: Array
    cohort_profile: Array
    start: Array
    innovation: Array
    noise: Array
    prior_mean: Array
    prior_precision: Array
    #: The transition and the loading again, for quick products.
    sparse: tuple[Blocks, Blocks]

    def system(self, log_scales: Array, remoteness: Array) -> System:
        """The system of a population with these scales, in years that are this far in the past."""
        start, innovation, noise = (
            np.tensordot(variances(log_scales), stack, 1)
            for stack in (self.start, self.innovation, self.noise)
        )
        volatility = np.exp(2 * log_scales[-1] * remoteness)
        return System(self.start_mean, start, self.intercept, innovation, volatility, noise, *self.sparse)


def variances(log_scales: Array) -> Array:
    """The weight of each matrix in a stack."""
    return np.append(np.exp(2 * log_scales[:-1]), 1.0)


def build(ages: NDArray[np.int64], widths: Array, constants: Constants) -> Structure:
    """The structure for the age intervals that start at `ages`."""
    return _build(tuple(ages), tuple(axis.closed_widths(ages, widths)), constants)


@lru_cache(maxsize=2)  # a fit, its forecasts and the other sex all need the same one
def _build(starts: tuple[int, ...], widths: tuple[int, ...], constants: Constants) -> Structure:
    ages, whole = np.array(starts), np.array(widths)
    age = ages + (whole - 1) / 2
    knots = axis.knots_over(age, constants.knot_spacing)
    single_ages = np.arange(ages[0], ages[-1] + whole[-1])
    sizes = {
        "level": age.size,
        **dict.fromkeys(("drift", "trend", "wave", "fluctuation"), knots.size),
        "cohort": single_ages.size + 2,
    }
    ends = np.cumsum(list(sizes.values()))
    blocks = {name: slice(end - size, end) for (name, size), end in zip(sizes.items(), ends, strict=True)}
    size, level = ends[-1], blocks["level"]
    transition, loading = np.zeros((size, size)), np.zeros((age.size, size))
    start, innovation = np.zeros((2, _FIXED + 1, size, size))
    noise = np.zeros((_FIXED + 1, age.size, age.size))

    def stationary(name: str, step: Array, **covariances: Array) -> None:
        block = blocks[name]
        transition[block, block] = step
        for part, value in covariances.items():
            start[PARTS.index(part), block, block] = value
            innovation[PARTS.index(part), block, block] = value - step @ value @ step.T

    transition[level, level] = loading[:, level] = np.eye(age.size)
    start[_FIXED, level, level] = axis.covariance(age, _LEVEL)
    start[PARTS.index("single_age"), level, level] = axis.covariance(age, _SINGLE_AGE)
    for part, value in {
        "common_walk": axis.covariance(age, replace(constants.walk, smooth=0.0, own=0.0)),
        "age_walk": axis.covariance(age, replace(constants.walk, common=0.0, own=0.0)),
        "single_age_walk": axis.covariance(age, replace(constants.walk, common=0.0, smooth=0.0)),
        "midlife": _band(age, constants.midlife_walk, *_MIDLIFE),
        "young": _band(age, constants.young_walk, *_YOUNG),
    }.items():
        innovation[PARTS.index(part), level, level] = value
    noise[PARTS.index("overdispersion")] = axis.covariance(age, constants.overdispersion)

    curve, same = axis.interpolation(age, knots), np.eye(knots.size)
    drift, trend, fluctuation = constants.drift, constants.trend, constants.fluctuation
    stationary("drift", drift.persistence * same, drift=axis.covariance(knots, drift))
    stationary(
        "trend",
        trend.persistence * same,
        trend=axis.covariance(knots, trend),
        young=_band(knots, constants.young_trend, *_YOUNG),
        midlife=_band(knots, constants.midlife_trend, *_MIDLIFE),
    )
    step, wave = _wave(knots, constants.wave, constants.wave_speed)
    stationary("wave", step, wave=wave)
    stationary(
        "fluctuation",
        fluctuation.persistence * same,
        fluctuation=axis.covariance(knots, fluctuation),
        young=_band(knots, constants.young_fluctuation, *_YOUNG),
    )
    transition[level, blocks["drift"]] = transition[level, blocks["trend"]] = -curve
    if constants.smooth_over_age:
        transition[level, blocks["wave"]] = -curve * axis.profile(knots, constants.wave.by_age)
    else:
        transition[level, blocks["wave"]] = -axis.profile(age, constants.wave.by_age)[:, None] * curve
    loading[:, blocks["fluctuation"]] = curve

    step, smooth, own = _cohorts(single_ages.size, constants.cohort)
    stationary("cohort", step, cohort=smooth, single_cohort=own)
    inside = (single_ages >= ages[:, None]) & (single_ages < (ages + whole)[:, None])
    cohort_profile = axis.profile(single_ages, constants.cohort.by_age)
    loading[:, -single_ages.size :] = inside * cohort_profile / whole[:, None]

    start_mean, intercept, prior_mean = np.zeros(size), np.zeros(size), np.zeros(len(SCALES))
    start_mean[level] = axis.rough_log_rates(age)
    intercept[level] = -axis.improvement(age, constants)
    prior_mean[-1] = constants.past_volatility
    spreads = np.linalg.inv(np.diag(constants.spreads) ** 2 + np.outer(constants.sharing, constants.sharing))
    curves = slice(level.stop, blocks["wave"].stop)
    return Structure(
        age,
        blocks,
        start_mean,
        transition,
        intercept,
        loading,
        cohort_profile,
        start,
        innovation,
        noise,
        prior_mean,
        spreads,
        (
            Blocks(transition, slice(curves.stop), curves),
            Blocks(loading, level, blocks["fluctuation"]),
        ),
    )


def _band(age: Array, field: Field, first: float, last: float) -> Array:
    """The covariance of a field that tapers off outside these ages."""
    share = expit((last - age) / 5) - expit((first - age) / 5)
    return np.outer(share, share) * axis.covariance(age, field)


def _wave(knots: Array, field: Field, speed: float) -> tuple[Array, Array]:
    """The step and covariance of a curve that moves up the stretched axis by `speed` a year.

    One speed for all knots keeps the curve stationary, and so the covariance of its innovation positive.
    """
    place = axis.stretch(knots)
    correlation = axis.matern(place, place, field.length)
    step = np.linalg.solve(correlation, axis.matern(place, place - speed, field.length)).T
    return field.persistence * step, field.smooth**2 * correlation


def _cohorts(count: int, cohort: Cohort) -> tuple[Array, Array, Array]:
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
