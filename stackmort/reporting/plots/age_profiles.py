"""Death rates over age, in several years."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.artist import Artist
from matplotlib.axes import Axes

from stackmort.core.forecast import Forecast
from stackmort.errors import InputError
from stackmort.reporting.palette import INK
from stackmort.reporting.plots.canvas import legend, prepare, require, whole_numbers
from stackmort.reporting.plots.fans import RATES, rates_axis

_MOST_YEARS = 4


def age_profile(
    forecast: Forecast, years: int | Sequence[int] | None = None, *, ax: Axes | None = None
) -> Axes:
    """Death rates by age: the last observed ones, and the forecast's median in a few years.

    The last of those years also has its 95% interval. A sound forecast rises smoothly with adult age.

    Parameters
    ----------
    years
        By default, up to four that are spread over the forecast.
    """
    rates = 1000 * require(forecast, Forecast, "the result of fit.forecast(horizon=50)").rates.sel(
        year=_chosen(forecast, years)
    )
    ages = rates["age"].values + (np.minimum(rates["age_width"].values, 10) - 1) / 2
    ax = prepare(ax, "The age profile by year", x="Age", y=RATES)
    key: dict[str, Artist] = {}
    observed = 1000 * forecast.fit.data.rates.reindex(age=rates["age"])
    if (observed := observed.where(observed > 0).dropna("year", how="all")).size:
        dots = ax.plot(ages, observed[:, -1], "o", color=INK, markersize=2.4, markeredgewidth=0, zorder=4)
        key[f"{int(observed['year'][-1])}, observed"] = dots[0]
    shades = colormaps["Blues"](np.linspace(0.95, 0.45, rates.sizes["year"]))[::-1]
    marker = "o" if ages.size == 1 else ""
    for year, shade in zip(rates["year"].values, shades, strict=True):
        low, median, high = np.quantile(rates.sel(year=year).values, [0.025, 0.5, 0.975], axis=0)
        key[str(year)] = ax.plot(ages, median, color=shade, linewidth=1.3, marker=marker, zorder=3)[0]
    key[f"95% in {year}"] = ax.fill_between(ages, low, high, color=shade, alpha=0.13, linewidth=0)
    rates_axis(ax)
    whole_numbers(ax.xaxis)
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def _chosen(forecast: Forecast, years: int | Sequence[int] | None) -> list[int]:
    known = forecast.rates["year"].values
    if years is None:
        step = max(5, -(-known.size // _MOST_YEARS))
        return known[::-step][::-1].tolist()
    chosen = np.unique(years)
    if not chosen.size or not np.isin(chosen, known).all():
        raise InputError(f"years is {years!r}. Choose among the forecast's, {known[0]}-{known[-1]}.")
    return chosen.tolist()
