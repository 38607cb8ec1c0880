"""Forecasts as fans of intervals that continue the observed values."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator

from stackmort import actuarial
from stackmort.core.forecast import Forecast
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.reporting.measures import Measure
from stackmort.reporting.palette import FORECAST, INK
from stackmort.reporting.plots.canvas import SMALL, legend, prepare, require, whole_numbers

_A_FORECAST = "the result of fit.forecast(horizon=10)"


def fan(
    forecast: Forecast,
    ages: int | Sequence[int] | None = None,
    *,
    data: MortalityData | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed death rates at a few ages, and the forecast's median with its 80% and 95% intervals.

    The intervals are for the underlying rate. A small population's observed rates also have Poisson noise.

    Parameters
    ----------
    ages
        By default, a few that are spread over the forecast's.
    data
        Later observations, drawn as open circles.
    """
    past = require(forecast, Forecast, _A_FORECAST).fit.data
    chosen = _spread_ages(forecast) if ages is None else np.atleast_1d(ages).tolist()
    if not chosen or not np.isin(chosen, past.ages).all():
        raise InputError(
            f"ages is {ages!r}. Choose among the forecast's: "
            f"{', '.join(map(str, past.ages[:3]))} and so on, up to {past.ages[-1]}."
        )
    later = None if data is None else _like(data, past).rates
    ax = prepare(ax, "Death rates by age", y="Deaths per 1,000 person-years")
    for age in chosen:
        observed, rates = 1000 * past.rates.sel(age=age), 1000 * forecast.rates.sel(age=age)
        after = None if later is None else 1000 * later.sel(age=age)
        key = draw_fan(
            ax, observed.where(observed > 0), rates, None if after is None else after.where(after > 0)
        )
        end = (rates["year"].values[-1], np.median(rates[:, -1]))
        label = age_label(age, float(rates["age_width"]))
        ax.annotate(label, end, (5, 0), textcoords="offset points", va="center", fontsize=SMALL, color=INK)
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1.0,) if high / low > 1000 else (1.0, 2.0, 5.0)
    ax.yaxis.set_major_locator(LogLocator(subs=steps) if high / low > 6 else MaxNLocator(6))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def life_expectancy(
    forecast: Forecast,
    age: int = 65,
    *,
    until: int | None = None,
    data: MortalityData | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed period life expectancy, and the forecast's median with its 80% and 95% intervals.

    Parameters
    ----------
    until
        Count only the years lived before this birthday.
    data
        Later observations, drawn as open circles.
    """
    past = require(forecast, Forecast, _A_FORECAST).fit.data
    sources: list[MortalityData | Forecast] = [past, forecast]
    sources += [] if data is None else [_like(data, past)]
    values = [actuarial.life_expectancy(source, age, until=until) for source in sources]
    return draw_measure(ax, Measure(age, until), *values)


def draw_measure(
    ax: Axes | None,
    measure: Measure,
    observed: xr.DataArray,
    values: xr.DataArray,
    later: xr.DataArray | None = None,
) -> Axes:
    """The fan of a life expectancy that is already computed."""
    ax = prepare(ax, measure.label, y="Years")
    key = draw_fan(ax, observed, values, later)
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def draw_fan(
    ax: Axes, observed: xr.DataArray, draws: xr.DataArray, later: xr.DataArray | None
) -> dict[str, Artist]:
    """Draw one series, and return the entries of its legend."""
    years = draws["year"].values
    lowest, low, median, high, highest = np.quantile(draws.values, [0.025, 0.1, 0.5, 0.9, 0.975], axis=0)
    if years.size == 1:  # A band needs a width to be seen.
        years = years + np.array([-0.35, 0.35])
        lowest, low, median, high, highest = (np.repeat(v, 2) for v in (lowest, low, median, high, highest))
    key: dict[str, Artist] = {
        "Observed": ax.plot(observed["year"], observed, "o", color=INK, markersize=2.6, markeredgewidth=0)[0],
        "Median": ax.plot(years, median, color=FORECAST, linewidth=1.5, zorder=3)[0],
        "80%": ax.fill_between(years, low, high, color="#9dbdd4", linewidth=0, zorder=1.2),
        "95%": ax.fill_between(years, lowest, highest, color="#d3e2ed", linewidth=0, zorder=1.1),
    }
    if later is not None:
        later = later.sel(year=slice(observed["year"].values[-1] + 1, None))
        style = {"markersize": 3.4, "markerfacecolor": "white", "markeredgewidth": 0.8, "zorder": 4}
        key["Held out"] = ax.plot(later["year"], later, "o", color=INK, **style)[0]  # type: ignore[arg-type]
    whole_numbers(ax.xaxis)
    ax.margins(x=0.015)
    return key


def _like(data: MortalityData, past: MortalityData) -> MortalityData:
    """Later data cut to the forecast's ages, so that both life tables are closed alike."""
    require(data, MortalityData, "the data that include the forecast's years")
    if not set(zip(past.ages, past.age_widths, strict=True)) <= set(
        zip(data.ages, data.age_widths, strict=True)
    ):
        raise InputError(
            f"The later data lack some of the forecast's age groups, {past.ages[0]}-{past.ages[-1]}. "
            "Give data with the same ages."
        )
    return data.sel(age=past.ages.tolist())


def _spread_ages(forecast: Forecast) -> list[int]:
    """Round ages whose rates are far enough apart for their fans not to overlap."""
    level = np.log(forecast.rates.isel(year=-1).median("draw").to_series())
    level = level[level.index <= max(90, level.index[0] + 10)]
    round_ages = level[level.index % 10 == 0]
    candidates = round_ages if round_ages.size >= 3 else level
    gap = np.ptp(candidates.to_numpy()) / 7
    chosen: list[int] = []
    for age in candidates.index[::-1]:
        if all(abs(level[age] - level[other]) > max(gap, 0.35) for other in chosen):
            chosen.append(int(age))
    return chosen[::-1]
