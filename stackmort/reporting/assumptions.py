"""What a forecast assumes of the long term and of excess deaths, and how much the long term matters."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from stackmort import actuarial
from stackmort.actuarial.lives import data_of
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.outlook import Excess
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortError
from stackmort.models.relative import RelativeFit
from stackmort.models.relative.fit import overall_ratio
from stackmort.reporting.measures import INTEREST, Interval, Measure, caveat_stated, closure, measures
from stackmort.reporting.members import anchor_of, ensemble_of, nation_or_own, single_fits

#: The long term is the last ten of these years. They also follow a cohort from age 50 to 100.
YEARS = 51
#: A change of the long-term rate comes in as `SmoothAPC`'s does: over these years, and tapered at these ages.
PHASE_IN, TAPER_AGES = 20, (85, 110)
#: The ultimate rates of the Society of Actuaries' Scale MP-2020, which are linear between these ages.
MP_2020 = {20: 0.0135, 62: 0.0135, 80: 0.011, 95: 0.004, 115: 0.0}
_AGES = (62, 75, 85, 95)
_DECADE = 10
_POINT = 0.01
#: An excess under this share is not worth a picture.
_SMALL_EXCESS = 0.01


class Improvement(NamedTuple):
    """The yearly fall in death rates about one age: in each period, and in the long term of MP-2020."""

    age: str
    by_period: list[float]
    scale: float


class Sensitivity(NamedTuple):
    """A value on the expected rates, and its change with a point less and a point more of improvement."""

    label: str
    value: float
    less: float
    more: float


@dataclass(frozen=True)
class Assumptions:
    """The lists are empty for a model that cannot forecast the long term."""

    periods: list[tuple[int, int]]
    improvements: list[Improvement]
    sensitivities: dict[str, Sensitivity]
    #: The long-term improvement that the user set.
    chosen: float | None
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
        distribution = forecast.distribution
        try:
            central = distribution.centre(YEARS)
            periods, improvements = _improvements(fit, central)
            sensitivities = _sensitivities(data, central)
        except StackmortError:
            periods, improvements, sensitivities = [], [], {}
        models = [nation_or_own(fit).model, *(one.model for one in single_fits(fit))]
        rates = [getattr(model, "long_term_improvement", None) for model in models]
        weights = ensemble.weights.sort_values(ascending=False, kind="stable") if ensemble else None
        return cls(
            periods,
            improvements,
            sensitivities,
            next((rate for rate in rates if rate is not None), None),
            _excess(fit),
            any(one.model.finds_shocks for one in single_fits(fit)),
            {models[0].name: 1.0} if weights is None else weights[weights > 1e-6].to_dict(),
            forecast.jump_off,
            closure(data),
            anchor_of(fit),
            Interval.of(xr.DataArray(overall_ratio(fit))) if isinstance(fit, RelativeFit) else None,
        )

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


def _improvements(fit: Fit, central: xr.DataArray) -> tuple[list[tuple[int, int]], list[Improvement]]:
    """The last fitted decade, the first forecast one and the long term, at a few ages."""
    spans = [central[:, : _DECADE + 1], central[:, -_DECADE - 1 :]]
    if (past := fit.underlying_rates) is not None and past.sizes["year"] > _DECADE:
        spans.insert(0, xr.apply_ufunc(np.log, past[:, -_DECADE - 1 :]))
    falls = np.array([(span.values[:, 0] - span.values[:, -1]) / _DECADE for span in spans])
    data = fit.all_data
    middles = data.ages + (np.minimum(data.age_widths, _DECADE) - 1) / 2
    inside = [age for age in _AGES if data.ages[0] <= age < data.ages[-1] + data.age_widths[-1]]
    rows = np.searchsorted(data.ages, inside or np.quantile(data.ages, [0.5, 1]), side="right") - 1
    improvements = [
        Improvement(
            age_label(data.ages[row], data.age_widths[row]),
            # Neighbours are included, since a single age's fall is much that of two cohorts.
            (-np.expm1(-falls[:, np.abs(middles - middles[row]) <= 2].mean(axis=1))).tolist(),
            float(np.interp(middles[row], list(MP_2020), list(MP_2020.values()), left=np.nan)),
        )
        for row in np.unique(rows)
    ]
    return [(int(span["year"][0]), int(span["year"][-1])) for span in spans], improvements


def _sensitivities(data: MortalityData, central: xr.DataArray) -> dict[str, Sensitivity]:
    progress = np.minimum(np.arange(1, YEARS + 1) / PHASE_IN, 1)
    years_in_force = np.cumsum(progress**2 * (3 - 2 * progress))
    taper = np.interp(data.ages + np.minimum(data.age_widths, _DECADE) / 2, TAPER_AGES, (1, 0))
    values = []
    for change in (0, -_POINT, _POINT):
        rates = np.exp(central.values + np.outer(np.log1p(-change * taper), years_in_force))
        table = MortalityData.from_rates(central.copy(data=rates), age_width=data.age_widths, sex=data.sex)
        values.append(_values(table, measures(data)[0]))
    expected, less, more = values
    return {
        name: Sensitivity(label, value, less[name][1] - value, more[name][1] - value)
        for name, (label, value) in expected.items()
    }


def _values(table: MortalityData, headline: Measure) -> dict[str, tuple[str, float]]:
    """Values of a table of future rates, each with its label."""
    age, first, later = headline.age, table.years[0], table.years[2 * _DECADE - 1]
    values = {"period": (f"{headline.label} in {later}, period", headline.of(table).sel(year=later).item())}
    if headline.has_annuity:
        with caveat_stated():
            expectancy = actuarial.life_expectancy(table, age, basis="cohort")
            annuity = actuarial.annuity(table, age, interest=INTEREST, basis="cohort")
        values["cohort"] = f"{headline.label} in {first}, cohort", expectancy[0].item()
        values["annuity"] = f"Annuity due at {age} in {first}, {INTEREST:.0%}, cohort", annuity[0].item()
    return values
