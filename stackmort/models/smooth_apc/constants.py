"""The constants of the prior. `python -m benchmarks.smooth_apc_priors` learns them."""

from dataclasses import dataclass

#: The ages at which a `by_age` multiplier is given. It is one at 70, and log-linear in between.
PROFILE_AGES = (0, 20, 45, 95)
#: The ages at which the typical improvement is given. It is zero from 110, and linear in between.
IMPROVEMENT_AGES = (0, 10, 25, 45, 60, 75, 90)
#: What each population learns for itself. All but the last multiply the standard deviations of a part.
SCALES = (
    "drift",
    "trend",
    "common_walk",
    "age_walk",
    "young",
    "fluctuation",
    "cohort",
    "single_cohort",
    "overdispersion",
    "single_age",
    "past_volatility",
)


@dataclass(frozen=True)
class Field:
    """A Gaussian curve over age: a part common to all ages, a smooth part and a part of each age's own.

    `persistence` is the share of the curve that is left a year later.
    """

    common: float = 0.0
    smooth: float = 0.0
    length: float = 20.0
    own: float = 0.0
    persistence: float = 0.0
    by_age: tuple[float, ...] = (1.0, 1.0, 1.0, 1.0)


@dataclass(frozen=True)
class Cohort:
    """An AR(2) process over birth years with two real `roots`, plus a part of each cohort's own."""

    smooth: float
    own: float
    roots: tuple[float, ...]
    persistence: float
    by_age: tuple[float, ...]


@dataclass(frozen=True)
class Constants:
    """Everything that is the same for all populations."""

    typical_improvement: tuple[float, ...]
    drift: Field
    trend: Field
    wave: Field
    wave_speed: float
    walk: Field
    young_trend: Field
    young_walk: Field
    fluctuation: Field
    overdispersion: Field
    cohort: Cohort
    past_volatility: float
    #: The prior standard deviation of the log of each of `SCALES`.
    spreads: tuple[float, ...]


LEARNED = Constants(
    typical_improvement=(0.04, 0.03, 0.015, 0.015, 0.016, 0.016, 0.008),
    drift=Field(common=0.007, smooth=0.005, length=25, persistence=0.98, by_age=(1.5, 1.5, 1.2, 0.7)),
    trend=Field(common=0.004, smooth=0.003, length=20, persistence=0.88, by_age=(1.5, 1.5, 1.2, 0.7)),
    wave=Field(smooth=0.004, length=14, persistence=0.95, by_age=(1.0, 1.0, 1.0, 0.7)),
    wave_speed=0.9,
    walk=Field(common=0.008, smooth=0.006, length=20, own=0.0015, by_age=(1.5, 1.5, 1.2, 1.0)),
    young_trend=Field(smooth=0.008, length=20),
    young_walk=Field(smooth=0.015, length=15),
    fluctuation=Field(common=0.012, smooth=0.008, length=25, persistence=0.1, by_age=(1.5, 1.2, 0.8, 1.7)),
    overdispersion=Field(smooth=0.004, length=3, own=0.008, by_age=(2.0, 2.0, 1.0, 1.5)),
    cohort=Cohort(smooth=0.025, own=0.007, roots=(0.9, 0.3), persistence=0.995, by_age=(1.0, 1.0, 1.0, 0.8)),
    past_volatility=0.1,
    spreads=(0.3, 0.4, 0.5, 0.5, 0.5, 0.5, 0.5, 0.7, 0.7, 1.0, 0.4),
)
