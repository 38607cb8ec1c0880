"""What a report shows of a scheme beside its nation. The words are in ``templates/relative.html``."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaincinv

from stackmort import valuation
from stackmort.core.forecast import Forecast, redraw
from stackmort.data.ages import age_label
from stackmort.life_tables.lives import years_followed
from stackmort.models.relative import RelativeFit
from stackmort.models.relative.fit import (
    by_amounts,
    compared_counts,
    expected_deaths,
    future_ratio,
    overall_ratio,
)
from stackmort.reporting.measures import INTEREST, Interval, caveat_stated, measures, only_years
from stackmort.reporting.page import panel, picture
from stackmort.reporting.plots.experience import draw_ratio
from stackmort.valuation.rating import Rating

_DRAWS = 2000
#: Ages are shown in bands of five, which are joined until this many deaths are expected in each.
_BAND_DEATHS = 10
_RATED_AGES = [70, 85]


class UncertaintySplit(NamedTuple):
    """The standard deviations that the nation's future and the scheme's ratio give a value."""

    label: str
    nation: float
    scheme: float

    @property
    def scheme_share(self) -> float:
        """Of the variance."""
        return self.scheme**2 / (self.scheme**2 + self.nation**2)


def sections(forecast: Forecast) -> dict[str, Any] | None:
    """The context of the template, or None unless the forecast is of a scheme."""
    if not isinstance(fit := forecast.fit, RelativeFit):
        return None
    cells = _cells(fit)
    by_age, by_year = _by_age(cells), _compared(cells, "year")
    by_year["place"] = by_year.index
    data, name = fit.data, fit.nation.data.name or "the nation"
    now = Interval.of(xr.DataArray(overall_ratio(fit)))
    ratios = fit.posterior["ratio"][0].assign_coords(age=expected_deaths(fit)["place"].values)
    future = future_ratio(fit, forecast.rates.sizes["year"], _DRAWS)
    return {
        "nation": name,
        "now": now,
        "year": int(data.years[-1]),
        "years": by_year.index.tolist(),
        "unreported": [year for year in by_year.index if year > fit.nation.data.years[-1]],
        "total": _compared(cells.assign(all="All"), "all").iloc[0],
        "tables": {"Age": by_age, "Year": by_year},
        "by_age": picture(draw_ratio(panel(3.3), "By age", by_age, ratios, f"Fitted, {data.years[-1]}")),
        "by_year": picture(draw_ratio(panel(3.3), "By year", by_year, future, "Forecast")),
        "splits": _splits(forecast),
        "by_amounts": amounts[0] / amounts[1] if (amounts := by_amounts(fit)) and amounts[1] else None,
        "groups": _groups(fit),
    }


def _cells(fit: RelativeFit) -> pd.DataFrame:
    """A row for each cell that was compared with the nation's."""
    cells = xr.Dataset({"actual": fit.data.deaths, "expected": expected_deaths(fit)})
    return cells.to_dataframe().dropna().reset_index()


def _compared(cells: pd.DataFrame, by: str) -> pd.DataFrame:
    """Actual over expected deaths in each group, with the exact 95% interval of a Poisson count."""
    table = cells.groupby(by)[["actual", "expected"]].sum()
    actual, expected = table["actual"], table["expected"]
    low = np.where(actual > 0, gammaincinv(actual, 0.025), 0)
    return table.assign(
        ratio=actual / expected, low=low / expected, high=gammaincinv(actual + 1, 0.975) / expected
    )


def _groups(fit: RelativeFit) -> dict[str, Any] | None:
    """Each group's deaths beside the nation's, and its fitted ratio to the scheme at two ages."""
    if not (groups := fit.data.groups) or not groups.labels:
        return None
    counts = pd.DataFrame(
        [compared_counts(fit, one) for one in groups.by_group], columns=["actual", "expected"]
    )
    table = _compared(counts[counts["expected"] > 0].reset_index(), "index")
    ratios = np.exp(Rating.of(groups).log_ratios(_DRAWS, np.random.default_rng(fit.seed))[:, _RATED_AGES])
    rows = [
        (groups.labels[group], row, [Interval.of(xr.DataArray(draws)) for draws in ratios[group]])
        for group, (_, row) in zip(table.index, table.iterrows(), strict=True)
    ]
    return {"column": groups.column, "ages": _RATED_AGES, "rows": rows}


def _by_age(cells: pd.DataFrame) -> pd.DataFrame:
    fives = cells["age"] // 5 * 5
    starts, gathered = [fives.min()], 0.0
    for start, expected in cells.groupby(fives)["expected"].sum().items():
        if gathered >= _BAND_DEATHS and cells["expected"][fives >= start].sum() >= _BAND_DEATHS:
            starts, gathered = [*starts, start], 0.0
        gathered += expected
    cells = cells.assign(band=np.searchsorted(starts, fives, side="right"))
    table, bands = _compared(cells, "band"), cells["band"]
    table["place"] = (cells["place"] * cells["expected"]).groupby(bands).sum() / table["expected"]
    firsts, ends = cells["age"].groupby(bands).min(), (cells["age"] + cells["age_width"]).groupby(bands).max()
    labels = [age_label(first, end - first) for first, end in zip(firsts, ends, strict=True)]
    return table.set_axis([label.replace("-", "\N{EN DASH}") for label in labels])


def _splits(forecast: Forecast) -> list[UncertaintySplit]:
    """Each value is taken twice in the same national futures: with the ratio's uncertainty and without."""
    fit, years = forecast.fit, forecast.rates["year"].values
    headline = measures(fit.all_data)[0]
    horizon = max(years.size, years_followed(headline.age, None) if headline.has_annuity else 0)
    both = []
    for one in (whole := fit.distribution(forecast.jump_off), whole.without_basis()):
        futures = redraw(forecast, one, horizon=horizon, draws=_DRAWS)
        period = headline.of(only_years(futures, sorted({years[0], years[-1]})))
        values = {f"{headline.label} in {year}": period.sel(year=year) for year in period["year"].values}
        if headline.has_annuity:
            first = only_years(futures, range(years[0], years[0] + years_followed(headline.age, None)))
            with caveat_stated():
                annuity = valuation.annuity(first, headline.age, interest=INTEREST, basis="cohort")[:, 0]
            values[f"Annuity due at {headline.age} in {years[0]}, {INTEREST:.0%}, cohort"] = annuity
        both.append(values)
    with_ratio, national = both
    return [
        UncertaintySplit(label, national[label].std().item(), (draws - national[label]).std().item())
        for label, draws in with_ratio.items()
    ]
