"""What a report shows of a scheme beside its nation. The words are in ``templates/relative.html``."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import gammaincinv

from stackmort import valuation
from stackmort.core.forecast import Forecast, redraw
from stackmort.core.predictive import Predictive
from stackmort.data.ages import age_label
from stackmort.life_tables.lives import years_followed
from stackmort.models.relative import RelativeFit
from stackmort.models.relative.fit import (
    by_amounts,
    compared_counts,
    expected_deaths,
    future_ratio,
)
from stackmort.reporting.measures import INTEREST, Interval, measures, only_years
from stackmort.reporting.plots.fans import ratio_chart
from stackmort.valuation.rating import log_ratios

_DRAWS = 2000
#: Ages are shown in bands of five, which are joined until this many deaths are expected in each.
_BAND_DEATHS = 10
_RATED_AGES = [70, 85]


def scheme_section(forecast: Forecast) -> dict[str, Any] | None:
    """The context of the template, or None unless the forecast is of a scheme."""
    if not isinstance(fit := forecast.fit, RelativeFit):
        return None
    expected = expected_deaths(fit)
    cells = (
        xr.Dataset({"actual": fit.data.deaths, "expected": expected}).to_dataframe().dropna().reset_index()
    )
    by_age, by_year = _by_age(cells), _compared(cells, "year")
    ratios = fit.posterior["ratio"][0].assign_coords(age=expected["place"].values)
    future = future_ratio(fit, forecast.rates.sizes["year"], _DRAWS)
    return {
        "total": _compared(cells.assign(all="All"), "all").iloc[0],
        "tables": {"Age": by_age, "Year": by_year},
        "by_age": ratio_chart(by_age, ratios, f"Fitted, {fit.data.years[-1]}"),
        "by_year": ratio_chart(by_year.assign(place=by_year.index), future, "Forecast"),
        "splits": _splits(forecast),
        "amounts": by_amounts(fit),
        "groups": _groups(fit),
    }


def _compared(cells: pd.DataFrame, by: Any) -> pd.DataFrame:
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
    table = _compared(counts.query("expected > 0").reset_index(), "index")
    ratios = np.exp(log_ratios(groups, _DRAWS, np.random.default_rng(fit.seed))[:, _RATED_AGES])
    rows = [(groups.labels[group], row, map(Interval.of, ratios[group])) for group, row in table.iterrows()]
    return {"column": groups.column, "ages": _RATED_AGES, "rows": rows}


def _by_age(cells: pd.DataFrame) -> pd.DataFrame:
    fives, ends = cells["age"] // 5, cells["age"] + cells["age_width"]
    bands = dict[int, int]()
    gathered = np.inf
    left = cells["expected"].sum()
    for five, expected in cells["expected"].groupby(fives).sum().items():
        if min(gathered, left) >= _BAND_DEATHS or not bands:
            band, gathered = five, 0
        bands[five] = band
        gathered = gathered + expected
        left = left - expected
    table = _compared(cells, by := fives.map(bands))
    table["place"] = (cells["place"] * cells["expected"]).groupby(by).sum() / table["expected"]
    firsts = cells["age"].groupby(by).min()
    labels = map(age_label, firsts, ends.groupby(by).max() - firsts)
    return table.set_axis([label.replace("-", "\N{EN DASH}") for label in labels])


def _splits(forecast: Forecast) -> dict[str, tuple[float, float]]:
    """The standard deviations that the nation's future and the scheme's ratio give each value.

    Each value is taken twice in the same national futures: with the ratio's uncertainty and without.
    """
    years = forecast.rates["year"].values.tolist()
    headline = measures(forecast.fit.all_data)[0]
    horizon = max(len(years), headline.has_annuity * years_followed(headline.age))

    def values(distribution: Predictive) -> pd.DataFrame:
        futures = redraw(forecast, distribution, horizon=horizon, draws=_DRAWS)
        period = headline.of(only_years(futures, sorted({years[0], years[-1]})))
        table = pd.DataFrame(period.to_pandas()).add_prefix(f"{headline.label} in ")
        if headline.has_annuity:
            annuity = valuation.annuity(futures, headline.age, interest=INTEREST, basis="cohort")
            table[f"Annuity due at {headline.age} in {years[0]}, {INTEREST:.0%}, cohort"] = annuity[:, 0]
        return table

    whole = forecast.fit.distribution(forecast.jump_off)
    both, national = values(whole), values(whole.without_basis())
    return {label: (national[label].std(), (both - national)[label].std()) for label in both}
