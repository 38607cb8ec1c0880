"""What a forecast assumes of the long term and of excess deaths, and how much the long term matters.

Every figure of the future is computed from draws, as the exported tables and scales are.
"""

from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackmort import life_tables, valuation
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.outlook import Excess
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortError
from stackmort.life_tables.lives import Source, data_of, years_followed
from stackmort.models.relative import RelativeFit
from stackmort.models.relative.fit import overall_ratio
from stackmort.reporting.measures import (
    INTEREST,
    Interval,
    as_table,
    caveat_stated,
    closure,
    measures,
    only_years,
    pension_measure,
)
from stackmort.reporting.members import (
    anchor_of,
    hypotheses_of,
    keeping_shocks,
    nation_or_own,
    single_fits,
    weight_table,
)
from stackmort.valuation.sensitivities import PHASE_IN, long_term_shift

#: The long term is the last decade of a forecast of so many years, or more.
_LONG_TERM = 30
#: A shorter one is drawn again, with these years and draws. They also follow a cohort from age 50 to 100.
YEARS, _DRAWS = 51, 500
#: The ultimate rates of the Society of Actuaries' Scale MP-2020, which are linear between these ages.
MP_2020 = {20: 0.0135, 62: 0.0135, 80: 0.011, 95: 0.004, 115: 0.0}
_AGES = (62, 75, 85, 95)
_DECADE, _PAST = 10, 30
_POINT = 0.01
#: An excess under this share is not worth a mention.
_SMALL_EXCESS = 0.01


class Improvement(NamedTuple):
    """The yearly fall in mortality from one year to a later one, about each of a few ages."""

    first: int
    last: int
    by_age: dict[int, float]


class Sensitivity(NamedTuple):
    """A value on the mean rates, and its change with a point less and a point more of improvement."""

    label: str
    age: int
    value: float
    less: float
    more: float


class Assumptions:
    """`improvements` and `sensitivities` are empty for a model that cannot forecast the long term."""

    @caveat_stated()
    def __init__(self, forecast: Forecast) -> None:
        fit = forecast.fit
        data = data_of(forecast)
        members = single_fits(forecast.fit)
        self.improvements = dict[str, Improvement]()
        self.sensitivities = dict[str, Sensitivity]()
        with suppress(StackmortError):
            long = _long_enough(forecast)
            # Both are set, or neither.
            self.improvements, self.sensitivities = _improvements(forecast, long), _sensitivities(long)
        self.scale = {
            age: np.interp(age, list(MP_2020), list(MP_2020.values()), left=np.nan) for age in _ages(data)
        }
        self.weights = weight_table(fit)["weight"].sort_values(ascending=False, kind="stable")
        self.anchor, self.hypotheses = anchor_of(fit), hypotheses_of(fit)
        #: The model that gives every draw its start, or else the one with the most weight.
        self.main = self.anchor or str(self.weights.index[0])
        models = [one.model for one in members.values() if hasattr(one.model, "long_term_improvement")]
        #: Whether any model takes a long-term rate, and the one that the user set.
        self.can_be_chosen = bool(models)
        self.chosen = models[0].long_term_improvement if models else None
        #: Whether the long term is mostly that of a model which learned it from many countries.
        self.is_international = members[self.main].model in models and (
            self.anchor or self.weights.max() > 0.5
        )
        self.shocks, self.keeping_shocks = fit.shocks, keeping_shocks(fit)
        self.excess = _excess(fit, members[self.main]) if self.anchor or len(members) == 1 else None
        start = self.excess.fading["q500"] if self.excess else None
        #: The year that the forecast starts from and its excess, unless that is too small to matter.
        self.last_excess = (
            None if start is None or abs(start.iloc[0]) < _SMALL_EXCESS else next(start.items())
        )
        self.jump_off, self.closure = forecast.jump_off, closure(data)
        #: For a scheme, its rates over its nation's in the last year.
        self.ratio = Interval.of(overall_ratio(fit)) if isinstance(fit, RelativeFit) else None


def improvement(source: Source, years: Any) -> Improvement:
    """The fall in the mean probability of death from the first of these years to the last."""
    ends = [years[0], years[-1]]
    q = life_tables.death_probability(only_years(source, ends) if isinstance(source, Forecast) else source)
    table = pd.DataFrame((q.mean("draw", skipna=False) if "draw" in q.dims else q).to_pandas())[ends]
    falls = np.log(table.where(table > 0)).diff(axis=1)[ends[1]] / np.ptp(ends)
    # Neighbours are included, since a single age's fall is much that of two cohorts.
    return Improvement(
        years[0],
        years[-1],
        {age: -np.expm1(falls.loc[age - 2 : age + 2].mean()) for age in _ages(data_of(source))},
    )


def _ages(data: MortalityData) -> list[int]:
    inside = [age for age in _AGES if data.ages[0] <= age < data.ages[-1] + data.age_widths[-1]]
    return inside or data.ages[-1:].tolist()


def _excess(fit: Fit, main: Fit) -> Excess | None:
    """The excess deaths at the ages of a fit, or of a scheme's nation, and their fading over a decade."""
    outlook = main.model.outlook(main, max(1, _DECADE + fit.data.years[-1] - main.data.years[-1]))
    return outlook and outlook.excess_deaths(np.intersect1d(nation_or_own(fit).data.ages, main.data.ages))


def _long_enough(forecast: Forecast) -> Forecast:
    """The forecast, or a longer one of the same distribution if it does not reach the long term."""
    pension = pension_measure(data_of(forecast))
    if forecast.rates.sizes["year"] < max(_LONG_TERM, years_followed(pension.age) if pension else 0):
        with suppress(StackmortError):  # given draws end where they end
            long = redraw(forecast, distribution := forecast.distribution, horizon=YEARS, draws=_DRAWS)
            if distribution.shock_finder:
                # Its pace varies much between draws, and its centre is exact, so they are moved onto that.
                rates = long.all_rates.values
                rates *= np.exp(distribution.centre(YEARS).values - np.log(rates).mean(axis=0))
            return long
    return forecast


def _improvements(forecast: Forecast, long: Forecast) -> dict[str, Improvement]:
    data = data_of(forecast)
    fitted = forecast.fit.underlying_rates
    years = long.rates["year"].values.tolist()
    rates = data.rates if fitted is None else fitted.sel(age=data.ages)
    past = as_table(rates, data)
    known = rates.dropna("year", how="all")["year"].values.tolist()[-_PAST:]
    near = forecast if forecast.rates.sizes["year"] > _DECADE else long
    periods: dict[str, Any] = {
        "Own past": (past, known, len(known) > _DECADE),
        "Last decade": (past, known[-_DECADE - 1 :], len(known) > 1.5 * _DECADE),
        "Next decade": (near, years[: _DECADE + 1], len(years) > _DECADE + 1),
        "Long term": (long, years[-_DECADE - 1 :], True),
    }
    return {
        label: improvement(source, span)
        for label, (source, span, is_shown) in periods.items()
        if is_shown and len(years) > _DECADE
    }


def _sensitivities(long: Forecast) -> dict[str, Sensitivity]:
    data, mean = data_of(long), long.all_rates.mean("draw", skipna=False)
    years = np.arange(mean.sizes["year"])
    ages = data.ages + np.minimum(data.age_widths, _DECADE) / 2
    if years.size < PHASE_IN:
        return {}
    shifts = (long_term_shift(change, years, ages[:, None]) for change in (0, -_POINT, _POINT))
    tables = [as_table(mean * np.exp(shift), data) for shift in shifts]
    first = data.years[-1] + 1

    def row(label: str, value: Any, year: int, age: int, **options: Any) -> Sensitivity:
        same, less, more = (value(table, age, **options).sel(year=year).item() for table in tables)
        return Sensitivity(f"{label} in {year}, {options['basis']}", age, same, less - same, more - same)

    headline, expectancy = measures(data)[0], life_tables.life_expectancy
    later = first + PHASE_IN - 1
    rows = {
        "period": row(headline.label, expectancy, later, headline.age, until=headline.until, basis="period")
    }
    if (pension := pension_measure(data)) and years.size >= years_followed(age := pension.age):
        rows["cohort"] = row(pension.label, expectancy, first, age, basis="cohort")
        label = f"Annuity due at {age} and {INTEREST:.0%}"
        rows["annuity"] = row(label, valuation.annuity, first, age, interest=INTEREST, basis="cohort")
    return rows
