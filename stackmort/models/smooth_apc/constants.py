"""The constants of the prior. `python -m benchmarks.smooth_apc_priors` learns them."""

import json
from dataclasses import asdict, dataclass
from typing import Any

#: The ages at which a `by_age` multiplier is given. It is one at 70, and log-linear in between.
PROFILE_AGES = (0, 20, 45, 95)
#: What each population learns for itself. All but the last multiply the standard deviations of a part.
SCALES = (
    "drift",
    "trend",
    "wave",
    "common_walk",
    "age_walk",
    "young",
    "midlife",
    "fluctuation",
    "cohort",
    "single_cohort",
    "overdispersion",
    "single_age",
    "single_age_walk",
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
    young_fluctuation: Field
    midlife_trend: Field
    midlife_walk: Field
    fluctuation: Field
    overdispersion: Field
    cohort: Cohort
    past_volatility: float
    #: The prior standard deviation of the log of each of `SCALES`.
    spreads: tuple[float, ...]
    #: How much each log scale moves with a standard normal factor that they share.
    sharing: tuple[float, ...]
    # The defaults below are those of fits that were saved without them.
    #: A future is calm or an upheaval: the factor on its departures from the centre, and its chance.
    volatilities: tuple[float, ...] = (1.0,)
    volatility_chances: tuple[float, ...] = (1.0,)
    #: The beta distribution of the share of a shock that is left after a year. With none, nothing is left.
    lasting: tuple[float, ...] = ()
    #: Years in which a shock is expected. Otherwise a mild pandemic can pass for a new level.
    pandemic_years: tuple[int, ...] = ()
    #: The last year of the data that they were learned from.
    last_year: int = 1998
    #: The ages at which the typical improvement is given. It is zero from 110.
    improvement_ages: tuple[int, ...] = (0, 10, 25, 45, 60, 75, 90, 100)
    #: How far apart the knots of the smooth curves are, in stretched years.
    knot_spacing: float = 7.0
    #: Whether expected improvements are smooth over age. Otherwise they have corners where they are given.
    smooth_over_age: bool = False

    def to_json(self) -> str:
        """How a fit keeps its constants, so that learning new ones changes no saved forecast."""
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "Constants":
        """The reverse of `to_json`."""

        def rebuild(items: dict[str, Any]) -> Any:
            kind = Constants if "spreads" in items else Cohort if "roots" in items else Field
            values: dict[str, Any] = {k: tuple(v) if isinstance(v, list) else v for k, v in items.items()}
            return kind(**values)

        return json.loads(text, object_hook=rebuild)


LEARNED = Constants(
    typical_improvement=(0.04381, 0.04105, 0.03009, 0.0142, 0.01929, 0.01977, 0.02016, 0.01293, 0.005979),
    drift=Field(
        common=0.002487, smooth=0.001891, length=31.6, persistence=0.932, by_age=(2.235, 1.911, 2.051, 0.5489)
    ),
    trend=Field(
        common=0.002034, smooth=0.002531, length=24.22, persistence=0.6322, by_age=(1.408, 1.94, 1.387, 1.253)
    ),
    wave=Field(smooth=0.005454, length=19.93, persistence=0.9929, by_age=(0.4875, 0.4875, 0.5723, 0.5854)),
    wave_speed=1.263,
    walk=Field(
        common=0.006966, smooth=0.00188, length=26.85, own=0.001364, by_age=(1.332, 1.139, 0.8458, 0.7674)
    ),
    young_trend=Field(smooth=0.007809, length=36.15),
    young_walk=Field(smooth=0.01181, length=5.87),
    young_fluctuation=Field(smooth=0.005638, length=13.07),
    midlife_trend=Field(smooth=0.00134, length=40.97),
    midlife_walk=Field(smooth=0.003395, length=42.31),
    fluctuation=Field(
        common=0.007746,
        smooth=0.008305,
        length=23.71,
        persistence=0.03863,
        by_age=(1.192, 0.9082, 0.4483, 2.194),
    ),
    overdispersion=Field(smooth=0.002384, length=2.364, own=0.003966, by_age=(2.395, 1.837, 1.078, 1.463)),
    cohort=Cohort(
        smooth=0.02712,
        own=0.008331,
        roots=(0.9182, 0.7436),
        persistence=0.9851,
        by_age=(0.5558, 0.7371, 1.084, 0.4495),
    ),
    past_volatility=0.8183,
    spreads=(
        0.3144,
        0.4371,
        0.3802,
        0.368,
        0.6732,
        0.5536,
        0.7886,
        0.228,
        0.4375,
        0.6879,
        0.5248,
        1.363,
        1.082,
        0.3324,
    ),
    sharing=(
        0.3202,
        0.01691,
        0.2882,
        -0.09989,
        0.277,
        0.1442,
        0.2778,
        0.1461,
        0.03999,
        0.2548,
        0.3633,
        0.2317,
        0.238,
        -0.02113,
    ),
    # From `python -m benchmarks.weighting`.
    volatilities=(0.8, 3.0),
    volatility_chances=(0.98, 0.02),
    # Chosen knowing the years after 2020, since the learning years hold no pandemic.
    lasting=(2.5, 2.0),
    pandemic_years=(2020, 2021, 2022),
    improvement_ages=(0, 2, 10, 25, 45, 60, 75, 90, 100),
    knot_spacing=12.0,
    smooth_over_age=True,
)
