"""Heat maps over age and year, on which a birth cohort is a diagonal."""

from typing import Any

import numpy as np
import xarray as xr

from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.reporting.chart import (
    ALONG,
    YEAR,
    Band,
    Cells,
    Chart,
    Rule,
)
from stackmort.reporting.palette import BLUE_TO_RED, INK
from stackmort.reporting.plots.showing import Axes, Canvas, require, show

_DRAWS = 1000  # enough for a smoothed mean


def residuals(fit: Fit, *, ax: Canvas = None) -> Axes:
    """Poisson deviance residuals of the fitted years. Red is more deaths than fitted; grey is missing.

    For data with no counts, it is the log of the observed rate over the fitted one.
    """
    values = require(fit, Fit, "the result of model.fit(data)").residuals
    if values is None:
        raise InputError(f"{fit.model.name} has no fitted rates. Give the model a fitted_log_rates method.")
    label, least = ("Deviance residual", 3.0) if fit.data.has_counts else ("log(observed / fitted)", 0.01)
    return show(surface_chart("Residuals", values, label, least), ax)


def improvement(source: MortalityData | Forecast, *, ax: Canvas = None) -> Axes:
    """The yearly fall in death rates. Blue is improving; red is getting worse.

    A forecast adds the falls in its mean log rate, after a line at the end of the data. Each side is smoothed
    over about two years of age and of time.
    """
    data = (source.fit.with_shocks or source.fit.data) if isinstance(source, Forecast) else source
    require(data, MortalityData, "data or a forecast")
    if data.years.size < 2:
        raise InputError("Improvement is the change between years, and the data have one. Give more years.")
    if data.has_counts:
        # Half a death keeps an empty cell finite. Ages with few deaths count for less in the smoothing.
        trust = data.deaths.fillna(0).mean("year").clip(0.01, 100).values[:, None]
        falls = _falls((data.deaths + 0.5) / data.exposure.where(data.observed), trust)
    else:
        falls = _falls(data.rates)
    if isinstance(source, Forecast):
        falls = falls.combine_first(_falls(np.exp(np.log(source.rates[:_DRAWS]).mean("draw", skipna=False))))
    chart = surface_chart("Yearly improvement in death rates", falls[:, 1:], "% a year", 2, is_good=True)
    if isinstance(source, Forecast):
        # The step from the last observed year to the first forecast one is jump-off, not improvement.
        step = data.years[-1] + 1
        covers = (
            Band([step - 0.5, step + 0.5], *chart.y.limits, "white", opacity=1),
            Rule(step, INK, is_upright=True),
        )
        chart = chart._replace(marks=[*chart.marks, *covers])
    return show(chart, ax)


def surface_chart(title: str, values: Any, unit: str, least: float, *, is_good: bool = False) -> Chart:
    """Colour values about zero, on a scale of at least `least` that a few extremes cannot stretch.

    High values are red, or blue if they are good.
    """
    cells = values.transpose("age", "year").values
    ages = values["age"].values
    years = values["year"].values
    limit = max(least, np.nanquantile([least, *np.abs(cells).flat], 0.98))
    x = np.append(years, years[-1] + 1) - 0.5
    y = np.append(ages, ages[-1] + np.diff(ages, prepend=ages[0] - 1)[-1])
    heat = Cells(x, y, cells, BLUE_TO_RED[:: -1 if is_good else 1], limit, unit)
    return Chart(
        title, YEAR._replace(limits=(x[0], x[-1])), ALONG["age"]._replace(limits=(y[0], y[-1])), [heat]
    )


def _falls(rates: Any, trust: Any = 1.0) -> xr.DataArray:
    """The fall into each year in percent, smoothed by a normal kernel. A cell that has none stays empty."""
    falls = -np.diff(np.log(rates.where(rates > 0).values), prepend=np.nan)
    known = np.isfinite(falls)
    by_age, by_year = (
        np.exp(-0.5 * (np.subtract.outer(rates[axis].values, rates[axis].values) / sd) ** 2)
        for axis, sd in (("age", 1.5), ("year", 2))
    )
    total, weight = by_age @ np.where(known, np.broadcast_arrays(falls * trust, trust), 0) @ by_year
    return rates.copy(data=-100 * np.expm1(-total / np.where(known, weight, np.nan)))
