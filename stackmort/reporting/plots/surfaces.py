"""Heat maps over age and year, on which a birth cohort is a diagonal."""

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from scipy.ndimage import gaussian_filter

from stackmort.arrays import Array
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
    return draw_surface(
        prepare(ax, "Residuals", y="Age", grid=None), values, fit.data, label, "RdBu_r", least
    )


def improvement(source: MortalityData | Forecast, *, ax: Axes | None = None) -> Axes:
    """The yearly fall in death rates. Blue is improving; red is getting worse.

    A forecast adds the changes in its mean log rate, after a line at the end of the data. Each side is
    smoothed over about two years of age and of time.
    """
    if isinstance(source, Forecast):
        data = source.fit.data
    else:
        data = require(source, MortalityData, "data or a forecast")
    if data.years.size < 2:
        raise InputError("Improvement is the change between years, and the data have one. Give more years.")
    falls = _observed_falls(data)
    ax = prepare(ax, "Yearly improvement in death rates", y="Age", grid=None)
    if isinstance(source, Forecast) and source.rates.sizes["year"] > 1:
        future = -xr.apply_ufunc(np.log, source.rates).mean("draw", skipna=False).diff("year")
        falls = xr.concat([falls, _smoothed(future, np.ones((data.ages.size, 1)))], "year", coords="minimal")
        # The step from the last observed year to the first forecast one is jump-off, not improvement.
        ax.axvspan(data.years[-1] + 0.5, data.years[-1] + 1.5, color="white", linewidth=0, zorder=2)
        ax.axvline(data.years[-1] + 1, color=INK, linewidth=0.8, zorder=3)
        falls = falls.reindex(year=np.arange(data.years[1], falls["year"].values[-1] + 1))
    return draw_surface(ax, 100 * (1 - np.exp(-falls)), data, "% a year", "RdBu", 2.0)


def draw_surface(
    ax: Axes, values: xr.DataArray, data: MortalityData, label: str, colours: str, least: float
) -> Axes:
    """Colour values about zero, on a scale of at least `least` that a few extremes cannot stretch."""
    cells, years = values.transpose("age", "year").values, values["year"].values
    known = np.abs(cells[np.isfinite(cells)])
    limit = max(least, np.quantile(known, 0.98)) if known.size else least
    widths = data.age_widths
    top = widths[-1] if np.isfinite(widths[-1]) else widths[-2] if widths.size > 1 else 1
    mesh = ax.pcolormesh(
        np.append(years, years[-1] + 1) - 0.5,
        np.append(data.ages, data.ages[-1] + top),
        np.ma.masked_invalid(cells),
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


def _observed_falls(data: MortalityData) -> xr.DataArray:
    if data.has_counts:
        # Half a death keeps an empty cell finite. Ages with few deaths count for less in the smoothing.
        rates = (data.deaths + 0.5) / data.exposure.where(data.observed)
        trust = data.deaths.where(data.observed).fillna(0).mean("year").clip(0.01, 100).values[:, None]
    else:
        rates, trust = data.rates.where(data.rates > 0), np.ones((data.ages.size, 1))
    return _smoothed(-xr.apply_ufunc(np.log, rates).diff("year"), trust)


def _smoothed(falls: xr.DataArray, trust: Array) -> xr.DataArray:
    known = np.isfinite(falls.values)
    spread = (1.5 / np.median(np.minimum(falls["age_width"], 10)), 2)
    total, weight = (
        gaussian_filter(np.where(known, table, 0.0), spread, mode="constant")
        for table in (falls.values * trust, trust)
    )
    return falls.copy(data=np.divide(total, weight, out=np.full_like(total, np.nan), where=known))
