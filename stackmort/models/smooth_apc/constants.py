"""The constants of the prior.

``python -m benchmarks.smooth_apc_priors`` learns those of the fit, in ``learned/YEAR.json``. Then
``python -m benchmarks.hypotheses`` learns the pace, the spread and the weights, in ``learned/pace.json``.
"""

import json
from dataclasses import asdict, dataclass, replace
from importlib.resources import files
from typing import Any

from stackmort.core.screening import LASTING, PANDEMIC

Numbers = tuple[float, ...]

_FOLDER = files(__package__) / "learned"
#: The last years of the data that the sets of constants in ``learned/`` come from.
LAST_YEARS = (1998, 2006, 2016)
#: The ages at which the median country's rates, and the widening of the spread, are given.
MEDIAN_AGES, WIDENING_AGES = (0, 1, *range(5, 101, 5)), (0, 20, 45, 70, 95)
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
    by_age: Numbers = (1.0, 1.0, 1.0, 1.0)
    #: The cohort effect is a curve over birth years. Its smooth part is an AR(2) with these two real roots.
    roots: Numbers = ()


@dataclass(frozen=True)
class Constants:
    """Everything that is the same for all populations."""

    typical_improvement: Numbers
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
    cohort: Field
    past_volatility: float
    #: The prior standard deviation of the log of each of `SCALES`.
    spreads: Numbers
    #: How much each log scale moves with a standard normal factor that they share.
    sharing: Numbers
    # The defaults below are those of fits that were saved without them.
    #: A future is calm or an upheaval: the factor on its departures from the centre, and its chance.
    volatilities: Numbers = (1.0,)
    volatility_chances: Numbers = (1.0,)
    #: The beta distribution of the share of a shock that is left after a year. With none, nothing is left.
    lasting: Numbers = ()
    #: Years in which a shock is expected. Otherwise a mild pandemic can pass for a new level.
    pandemic_years: tuple[int, ...] = ()
    #: The share of the expected wave that each year keeps, beyond the years ahead that were tested.
    untested_wave: float = 1.0
    #: The last year of the data that they were learned from.
    last_year: int = 1998
    #: The ages at which the typical improvement is given. It is zero from 110.
    improvement_ages: tuple[int, ...] = (0, 10, 25, 45, 60, 75, 90, 100)
    #: How far apart the knots of the smooth curves are, in stretched years.
    knot_spacing: float = 7.0
    #: Whether expected improvements are smooth over age. Otherwise they have corners where they are given.
    smooth_over_age: bool = False
    #: What the typical improvement turns into. With none, it stays as it is.
    long_run_improvement: Numbers = ()
    #: The factor on a future's departures from the centre, which is linear between its ages.
    widening: Numbers = (1.0,) * len(WIDENING_AGES)
    #: The median country's log rates in `last_year`, less a rough curve that carries them on between ages.
    female_median: Numbers = ()
    male_median: Numbers = ()
    #: The weight of each hypothesis of the pace.
    weights: Numbers = ()

    def to_json(self) -> str:
        """How a fit keeps its constants, so that learning new ones changes no saved forecast."""
        return json.dumps(asdict(self))

    @staticmethod
    def from_json(text: str) -> "Constants":
        """The reverse of `to_json`."""
        return json.loads(text, object_hook=_rebuilt)


#: The constants that every set shares, because they are chosen and not learned.
CHOSEN: dict[str, Any] = {
    # These scored best on forecasts of the years up to 1998.
    "volatilities": (0.8, 3.0),
    "volatility_chances": (0.98, 0.02),
    # Chosen knowing the years after 2020, since the learning years hold no pandemic.
    "lasting": LASTING,
    "pandemic_years": PANDEMIC,
    # Otherwise a decade of quick progress among the young still sets their pace when they are eighty.
    "untested_wave": 0.9,
    "improvement_ages": (0, 2, 10, 25, 45, 60, 75, 90, 100),
    "knot_spacing": 12.0,
    "smooth_over_age": True,
}


def of_fit(year: int) -> Constants:
    """As `known_in`, before the pace is learned."""
    last_year = max((last for last in LAST_YEARS if last <= year), default=LAST_YEARS[0])
    return replace(Constants.from_json((_FOLDER / f"{last_year}.json").read_text()), **CHOSEN)


def known_in(year: int) -> Constants:
    """The latest set that was learned from no year after this one, or the first set if there is none."""
    constants = of_fit(year)
    pace = json.loads((_FOLDER / "pace.json").read_text())[str(constants.last_year)]
    return _rebuilt(vars(constants) | pace)


def _rebuilt(items: dict[str, Any]) -> Any:
    values: dict[str, Any] = {
        name: tuple(one) if isinstance(one, list) else one for name, one in items.items()
    }
    return (Constants if "spreads" in items else Field)(**values)
