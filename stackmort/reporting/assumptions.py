"""What a forecast assumes of the long term and of excess deaths, and how much the long term matters.

Every figure of the future is computed from draws, as the exported tables and scales are.
"""

from contextlib import suppress
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from stackmort import life_tables, valuation
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.outlook import Excess
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortError
from stackmort.life_tables.lives import data_of, years_followed
from stackmort.models.relative import RelativeFit
from stackmort.models.relative.fit import overall_ratio
from stackmort.models.smooth_apc import SmoothAPC
from stackmort.models.smooth_apc.ages import typical_improvement
from stackmort.models.smooth_apc.constants import Constants
from stackmort.reporting.measures import (
    INTEREST,
    Interval,
    caveat_stated,
    closure,
    measures,
    only_years,
    pension_measure,
)
from stackmort.reporting.members import anchor_of, ensemble_of, nation_or_own, single_fits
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
#: An excess under this share is not worth a picture.
_SMALL_EXCESS = 0.01


class Period(NamedTuple):
    """Years over which improvement is measured."""

    label: str
    first: int
    last: int


class Improvement(NamedTuple):
    """The yearly fall in mortality about one age: in each period, in MP-2020, and in typical countries."""

    age: str
    by_period: list[float]
    scale: float
    typical: float | None


class Sensitivity(NamedTuple):
    """A value on the mean rates, and its change with a point less and a point more of improvement."""

    label: str
    age: int
    value: float
    less: float
    more: float


@dataclass(frozen=True)
class Assumptions:
    """The lists are empty for a model that cannot forecast the long term."""

    periods: list[Period]
    improvements: list[Improvement]
    sensitivities: dict[str, Sensitivity]
    #: The long-term improvement that the user set.
    chosen: float | None
    #: Whether any of the models takes such a rate.
    can_be_chosen: bool
    #: If the long term is mostly `SmoothAPC`'s typical improvement, the last year that went into that.
    typical_until: int | None
    excess: Excess | None
    finds_shocks: bool
    #: The members that have weight, the largest first.
    weights: dict[str, float]
    jump_off: str
    closure: str
    anchor: str | None
    #: For a scheme, its rates over its nation's in the last year.
    ratio: Interval | None

    @classmethod
    def of(cls, forecast: Forecast) -> Self:
        fit, data, ensemble = forecast.fit, data_of(forecast), ensemble_of(forecast.fit)
        constants = _constants(fit)
        try:
            falls = _falls(forecast, long := _long_enough(forecast))
            improvements, sensitivities = _improvements(falls, data, constants), _sensitivities(long)
        except StackmortError:
            falls, improvements, sensitivities = {}, [], {}
        models = [nation_or_own(fit).model, *(one.model for one in single_fits(fit))]
        rates = [getattr(model, "long_term_improvement", None) for model in models]
        weights = ensemble.weights.sort_values(ascending=False, kind="stable") if ensemble else None
        return cls(
            list(falls),
            improvements,
            sensitivities,
            next((rate for rate in rates if rate is not None), None),
            any(hasattr(model, "long_term_improvement") for model in models),
            constants.last_year if constants else None,
            _excess(fit),
            any(one.model.finds_shocks for one in single_fits(fit)),
            {models[0].name: 1.0} if weights is None else weights[weights > 1e-6].to_dict(),
            forecast.jump_off,
            closure(data),
            anchor_of(fit),
            Interval.of(xr.DataArray(overall_ratio(fit))) if isinstance(fit, RelativeFit) else None,
        )

    @property
    def has_past(self) -> bool:
        """Whether the first of the periods is the population's own past."""
        return bool(self.periods) and self.periods[0].label == "Own past"

    @property
    def last_excess(self) -> dict[str, Any] | None:
        """The year that the forecast starts from and its excess, unless that is too small to matter."""
        if self.excess is None or abs((last := self.excess.fading.iloc[0])["q500"]) < _SMALL_EXCESS:
            return None
        return {"year": last.name, "share": last["q500"]}

    @property
    def has_excess(self) -> bool:
        return self.excess is not None and (self.last_excess is not None or not self.excess.found.empty)


def _excess(fit: Fit) -> Excess | None:
    """The excess deaths at the ages of a fit, or of a scheme's nation, and their fading over a decade."""
    finder, data = fit.distribution().shock_finder, nation_or_own(fit).data
    outlook = finder and finder.outlook(max(1, _DECADE + fit.data.years[-1] - finder.data.years[-1]))
    return outlook.excess_deaths(np.intersect1d(data.ages, finder.data.ages)) if finder and outlook else None


def _long_enough(forecast: Forecast) -> Forecast:
    """The forecast, or a longer one of the same distribution if it does not reach the long term."""
    pension = pension_measure(data_of(forecast))
    if forecast.rates.sizes["year"] < max(_LONG_TERM, years_followed(pension.age, None) if pension else 0):
        with suppress(StackmortError):  # given draws end where they end
            return redraw(forecast, forecast.distribution, horizon=YEARS, draws=_DRAWS)
    return forecast


def _constants(fit: Fit) -> Constants | None:
    """Those of `SmoothAPC`, if it sets the course of the forecast."""
    ensemble = ensemble_of(fit)
    anchor = anchor_of(fit)
    main = ensemble.members[anchor or str(ensemble.weights.idxmax())] if ensemble else nation_or_own(fit)
    if not isinstance(main.model, SmoothAPC) or (ensemble and not anchor and ensemble.weights.max() <= 0.5):
        return None
    return Constants.from_json(main.posterior.attrs["constants"])


def _falls(forecast: Forecast, long: Forecast) -> dict[Period, pd.Series]:
    """By period and single age, the yearly fall in the log of the mean probability of death."""
    data, falls = data_of(forecast), {}

    def add(label: str, source: MortalityData | Forecast, first: int, last: int) -> None:
        cut = only_years(source, [first, last]) if isinstance(source, Forecast) else source
        with caveat_stated():
            q = life_tables.death_probability(cut).sel(year=[first, last])
        q = (q.mean("draw", skipna=False) if "draw" in q.dims else q).to_pandas()
        falls[Period(label, first, last)] = np.log((q[first] / q[last])[(q > 0).all(axis=1)]) / (last - first)

    rates = data.rates if (fitted := forecast.fit.underlying_rates) is None else fitted.sel(age=data.ages)
    past = type(data).from_rates(rates, age_width=data.age_widths, sex=data.sex)
    known = rates.dropna("year", how="all")["year"].values.tolist()[-_PAST:]
    if len(known) > _DECADE:
        add("Own past", past, known[0], known[-1])
    if len(known) > 1.5 * _DECADE:
        add("Last decade", past, known[-_DECADE - 1], known[-1])
    years = long.rates["year"].values.tolist()
    if len(years) > _DECADE + 1:
        add(
            "Next decade",
            forecast if forecast.rates.sizes["year"] > _DECADE else long,
            years[0],
            years[_DECADE],
        )
    if len(years) > _DECADE:
        add("Long term", long, years[-_DECADE - 1], years[-1])
        return falls
    return {}


def _improvements(
    falls: dict[Period, pd.Series], data: MortalityData, constants: Constants | None
) -> list[Improvement]:
    inside = [age for age in _AGES if data.ages[0] <= age < data.ages[-1] + data.age_widths[-1]]
    return [
        Improvement(
            str(age),
            # Neighbours are included, since a single age's fall is much that of two cohorts.
            [float(-np.expm1(-fall.loc[age - 2 : age + 2].mean())) for fall in falls.values()],
            float(np.interp(age, list(MP_2020), list(MP_2020.values()), left=np.nan)),
            float(-np.expm1(-typical_improvement(np.array([age]), constants)[0])) if constants else None,
        )
        for age in inside or np.unique(np.quantile(data.ages, [0.5, 1], method="lower")).tolist()
        if falls
    ]


def _sensitivities(long: Forecast) -> dict[str, Sensitivity]:
    data, mean = data_of(long), long.all_rates.mean("draw", skipna=False)
    if mean.sizes["year"] < PHASE_IN:
        return {}
    years, ages = np.arange(mean.sizes["year"]), data.ages + np.minimum(data.age_widths, _DECADE) / 2
    values = []
    for change in (0, -_POINT, _POINT):
        rates = mean * np.exp(long_term_shift(change, years, ages[:, None]))
        values.append(_values(type(data).from_rates(rates, age_width=data.age_widths, sex=data.sex)))
    expected, less, more = values
    return {
        name: Sensitivity(label, age, value, less[name][2] - value, more[name][2] - value)
        for name, (label, age, value) in expected.items()
    }


def _values(table: MortalityData) -> dict[str, tuple[str, int, float]]:
    """Values of a table of future rates, each after its label and its age."""
    headline, pension = measures(table)[0], pension_measure(table)
    first, later = table.years[0], table.years[PHASE_IN - 1]
    period = headline.of(table).sel(year=later).item()
    values = {"period": (f"{headline.label} in {later}, period", headline.age, period)}
    if pension and table.years.size >= years_followed(age := pension.age, None):
        with caveat_stated():
            expectancy = life_tables.life_expectancy(table, age, basis="cohort")
            annuity = valuation.annuity(table, age, interest=INTEREST, basis="cohort")
        values["cohort"] = f"{pension.label} in {first}, cohort", age, expectancy[0].item()
        values["annuity"] = f"Annuity due at {age} in {first}, {INTEREST:.0%}, cohort", age, annuity[0].item()
    return values
