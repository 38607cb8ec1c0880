"""The constants of the prior. `python -m benchmarks.smooth_apc_priors` learns them."""

import json
from dataclasses import asdict, dataclass
from typing import Any

#: The ages at which a `by_age` multiplier is given. It is one at 70, and log-linear in between.
PROFILE_AGES = (0, 20, 45, 95)
#: The ages at which the typical improvement is given. It is zero from 110, and linear in between.
IMPROVEMENT_AGES = (0, 10, 25, 45, 60, 75, 90, 100)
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

    def to_json(self) -> str:
        """The form in which a fit keeps its constants, so that learning new ones changes no saved forecast."""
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
    typical_improvement=(0.04293, 0.02879, 0.01058, 0.0189, 0.0198, 0.02031, 0.01274, 0.003567),
    drift=Field(
        common=0.002477,
        smooth=0.001876,
        length=31.14,
        persistence=0.9295,
        by_age=(2.173, 1.669, 2.077, 0.5465),
    ),
    trend=Field(
        common=0.001976, smooth=0.002519, length=23.6, persistence=0.64, by_age=(1.445, 2.177, 1.368, 1.263)
    ),
    wave=Field(smooth=0.005577, length=20.3, persistence=0.9925, by_age=(0.455, 0.5157, 0.5816, 0.5928)),
    wave_speed=1.26,
    walk=Field(
        common=0.006782, smooth=0.001868, length=26.68, own=0.001363, by_age=(1.315, 1.185, 0.8419, 0.758)
    ),
    young_trend=Field(smooth=0.006726, length=32.14),
    young_walk=Field(smooth=0.0114, length=6.342),
    midlife_trend=Field(smooth=0.001271, length=40.94),
    midlife_walk=Field(smooth=0.003422, length=42.6),
    fluctuation=Field(
        common=0.00751,
        smooth=0.008373,
        length=23.12,
        persistence=0.03741,
        by_age=(1.205, 0.8015, 0.436, 2.189),
    ),
    overdispersion=Field(smooth=0.00234, length=2.384, own=0.00391, by_age=(2.409, 1.912, 1.065, 1.49)),
    cohort=Cohort(
        smooth=0.02695,
        own=0.008467,
        roots=(0.9176, 0.7474),
        persistence=0.9848,
        by_age=(0.5398, 0.7713, 1.065, 0.4467),
    ),
    past_volatility=0.8209,
    spreads=(
        0.3323,
        0.4408,
        0.3725,
        0.354,
        0.6744,
        0.6058,
        0.8021,
        0.2322,
        0.4382,
        0.6652,
        0.5445,
        1.414,
        1.103,
        0.3311,
    ),
    sharing=(
        0.2984,
        0.04493,
        0.3223,
        -0.1337,
        0.2829,
        0.1178,
        0.257,
        0.1171,
        0.0289,
        0.274,
        0.341,
        0.2171,
        0.2424,
        -0.01677,
    ),
)
