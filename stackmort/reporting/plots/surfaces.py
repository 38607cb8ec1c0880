"""Heat maps over age and year, on which a birth cohort is a diagonal."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes

from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.reporting.palette import INK, MUTED
from stackmort.reporting.plots.canvas import SMALL, prepare, require, whole_numbers


def residuals(fit: Fit, *, ax: Axes | None = None) -> Axes:
    """Poisson deviance residuals of the fitted years. Red is more deaths than fitted; grey is missing.

    For data with no counts, it is the log of the observed rate over the fitted one.
    """
    values = require(fit, Fit, "the result of model.fit(data)").residuals
    if values is None:
        raise InputError(f"{fit.model.name} has no fitted rates. Give the model a fitted_log_rates method.")
    label, least = ("Deviance residual", 3.0) if fit.data.has_counts else ("log(observed / fitted)", 0.01)
    return draw_surface(ax, "Residuals", values, label, "RdBu_r", least)


def improvement(source: MortalityData | Forecast, *, ax: Axes | None = None) -> Axes:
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
        falls = falls.combine_first(_falls(np.exp(np.log(source.rates).mean("draw", skipna=False))))
    ax = draw_surface(ax, "Yearly improvement in death rates", falls[:, 1:], "% a year", "RdBu", 2.0)
    if isinstance(source, Forecast):
        # The step from the last observed year to the first forecast one is jump-off, not improvement.
        ax.axvspan(data.years[-1] + 0.5, data.years[-1] + 1.5, color="white", linewidth=0, zorder=2)
        ax.axvline(data.years[-1] + 1, color=INK, linewidth=0.8, zorder=3)
    return ax


def draw_surface(ax: Axes | None, title: str, values: Any, label: str, colours: str, least: float) -> Axes:
    """Colour values about zero, on a scale of at least `least` that a few extremes cannot stretch."""
    ax = prepare(ax, title, y="Age", grid=None)
    cells, ages, years = values.transpose("age", "year").values, values["age"].values, values["year"].values
    limit = max(least, np.nanquantile([least, *np.abs(cells).flat], 0.98))
    mesh = ax.pcolormesh(
        np.append(years, years[-1] + 1) - 0.5,
        np.append(ages, ages[-1] + np.diff(ages, prepend=ages[0] - 1)[-1]),
        cells,
        cmap=colormaps[colours].with_extremes(bad="#b9bfc6"),
        vmin=-limit,
        vmax=limit,
        rasterized=True,
    )
    bar = ax.figure.colorbar(mesh, ax=ax, extend="both", fraction=0.05, pad=0.03, aspect=24)
    bar.set_label(label, fontsize=SMALL, color=MUTED)
    bar.ax.tick_params(labelsize=SMALL, colors=MUTED, length=0)
    bar.ax.spines["outline"].set_visible(False)
    whole_numbers(ax.xaxis)
    whole_numbers(ax.yaxis)
    return ax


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
