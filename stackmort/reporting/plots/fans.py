"""Forecasts as fans of intervals that continue the observed values."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.ticker import FuncFormatter, LogLocator, MaxNLocator, NullLocator, PercentFormatter

from stackmort import life_tables
from stackmort.core.forecast import Forecast
from stackmort.core.outlook import Excess
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError, require_choice
from stackmort.life_tables.lives import data_of
from stackmort.reporting import measures
from stackmort.reporting.measures import Measure
from stackmort.reporting.palette import EXCESS, FORECAST, INK, MUTED, population_colours
from stackmort.reporting.plots.canvas import SMALL, legend, prepare, require, whole_numbers

RATES = "Deaths per 1,000 person-years"
_A_FORECAST = "the result of fit.forecast(horizon=10)"
#: Beyond this many populations, fans would hide each other, and only the medians are drawn.
_MOST_FANS = 4


class Fan(NamedTuple):
    """One series: by year as observed, by (draw, year) as forecast, and by year as it turned out."""

    observed: xr.DataArray
    draws: xr.DataArray
    later: xr.DataArray | None = None


def fan(
    forecast: Forecast | PanelForecast,
    ages: int | Sequence[int] | None = None,
    *,
    data: MortalityData | Panel | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed death rates at a few ages, and the forecast's median with its 80% and 95% intervals.

    The intervals are for the underlying rate. A small population's observed rates also have Poisson noise.
    The populations of a panel each have a colour.

    Parameters
    ----------
    ages
        By default, a few that are spread over the forecast's.
    data
        Later observations, drawn as open circles.
    """
    populations = _populations(forecast, data)
    first = next(iter(populations.values()))[0]
    spread = _spread_ages(first) if len(populations) == 1 else _spread_ages(first)[::-2]
    chosen = spread if ages is None else np.atleast_1d(ages).tolist()
    for one, _ in populations.values():
        if not chosen or not np.isin(chosen, one.fit.data.ages).all():
            raise InputError(
                f"ages is {ages!r}. Choose among the forecast's: "
                f"{', '.join(map(str, one.fit.data.ages[:3]))} and so on, up to {one.fit.data.ages[-1]}."
            )
    ax = prepare(ax, "Death rates by age", y=RATES)
    for age in chosen:
        fans = {}
        for name, (one, later) in populations.items():
            tables = [one.fit.data.rates, one.rates]
            tables += [] if later is None else [_like(later, one.fit.data).rates]
            at_age = [1000 * table.sel(age=age) for table in tables]
            fans[name] = Fan(*(rates.where(rates > 0) for rates in at_age))
        key = draw_fans(ax, fans)
        ends = [series.draws[:, -1] for series in fans.values()]
        end = max(int(draws["year"]) for draws in ends), np.exp(np.log(np.median(ends, axis=1)).mean())
        label = age_label(age, float(ends[0]["age_width"]))
        ax.annotate(label, end, (5, 0), textcoords="offset points", va="center", fontsize=SMALL, color=INK)
    rates_axis(ax)
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def life_expectancy(
    forecast: Forecast | PanelForecast,
    age: int = 65,
    *,
    until: int | None = None,
    data: MortalityData | Panel | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Observed period life expectancy, and the forecast's median with its 80% and 95% intervals.

    The populations of a panel each have a colour; of more than four, only the medians are drawn.

    Parameters
    ----------
    until
        Count only the years lived before this birthday.
    data
        Later observations, drawn as open circles.
    """
    fans = {}
    for name, (one, later) in _populations(forecast, data).items():
        sources: list[MortalityData | Forecast] = [data_of(one), one]
        sources += [] if later is None else [_like(later, one.fit.data, data_of(one))]
        fans[name] = Fan(*(life_tables.life_expectancy(source, age, until=until) for source in sources))
    return draw_years(ax, Measure(age, until).label, fans)


def sex_gap(
    forecast: PanelForecast,
    age: int = 65,
    *,
    until: int | None = None,
    country: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Women's period life expectancy less men's, observed and then draw by draw in a joint forecast.

    Parameters
    ----------
    country
        By default, every country that has both sexes.
    """
    require(forecast, PanelForecast, "the forecast of a Panel with a country's men and women")
    countries = list(dict.fromkeys(name for name, _ in forecast))
    if country is not None:
        require_choice("country", country, countries)
    measure = Measure(age, until)
    gaps = {name: measures.sex_gap(forecast, name, measure) for name in ([country] if country else countries)}
    if not (fans := {name: Fan(gap.observed, gap.draws) for name, gap in gaps.items() if gap}):
        raise InputError("No country here has both a 'male' and a 'female' forecast. Fit a Panel with both.")
    return draw_years(ax, f"{measure.label}, women less men", fans)


def rates_axis(ax: Axes) -> None:
    """A logarithmic axis with plain numbers, for death rates that are already drawn."""
    ax.set_yscale("log")
    low, high = ax.get_ylim()
    steps = (1.0,) if high / low > 1000 else (1.0, 2.0, 5.0)
    ax.yaxis.set_major_locator(LogLocator(subs=steps) if high / low > 6 else MaxNLocator(6))
    ax.yaxis.set_minor_locator(NullLocator())
    ax.yaxis.set_major_formatter(FuncFormatter(lambda value, _: f"{value:,g}"))


def draw_years(ax: Axes | None, title: str, fans: Mapping[str, Fan]) -> Axes:
    """Fans of life expectancies that are already computed."""
    ax = prepare(ax, title, y="Years")
    key = draw_fans(ax, fans)
    ax.ticklabel_format(axis="y", useOffset=False)
    legend(ax, list(key.values()), list(key), below=True)
    return ax


def draw_excess(ax: Axes | None, excess: Excess) -> Axes:
    """Bars of the excess deaths that were found, and the fan of what is assumed to be left of them."""
    ax = prepare(ax, "Excess deaths", y="Above a year without a shock")
    fading = excess.fading
    key: dict[str, Any] = {
        "Found": ax.bar(excess.found.index, excess.found, 0.7, color=EXCESS, zorder=2),
        "Assumed": ax.plot(fading.index, fading["q500"], color=FORECAST, linewidth=1.5, zorder=3)[0],
        "95%": ax.fill_between(fading.index, fading["q025"], fading["q975"], color="#d3e2ed", linewidth=0),
    }
    ax.axhline(0, color=MUTED, linewidth=0.6)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.yaxis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
    ax.set_ylim(top=max(ax.get_ylim()[1], 0.05))
    whole_numbers(ax.xaxis)
    shown = len(excess.found) > 0, True, (fading["q025"] != fading["q975"]).any()
    labels = [label for label, is_shown in zip(key, shown, strict=True) if is_shown]
    legend(ax, [key[label] for label in labels], labels, below=True)
    return ax


def draw_fans(ax: Axes, fans: Mapping[str, Fan]) -> dict[str, Artist]:
    """Draw the series of some populations, and return the entries of the legend."""
    whole_numbers(ax.xaxis)
    ax.margins(x=0.015)
    if len(fans) == 1:
        return _draw_fan(ax, next(iter(fans.values())), FORECAST, INK)
    key = {}
    for name, (label, colour) in population_colours(list(fans)).items():
        if len(fans) <= _MOST_FANS:
            key[label] = _draw_fan(ax, fans[name], colour, colour)["Median"]
            continue
        observed, draws, _ = fans[name]
        ax.plot(observed["year"], observed, color=colour, linewidth=0.6, alpha=0.5)
        key[label] = ax.plot(draws["year"], np.median(draws, axis=0), color=colour, linewidth=1.1)[0]
    return key


def _draw_fan(ax: Axes, series: Fan, colour: str, ink: str) -> dict[str, Artist]:
    observed, draws, later = series
    years = draws["year"].values
    lowest, low, median, high, highest = np.quantile(draws.values, [0.025, 0.1, 0.5, 0.9, 0.975], axis=0)
    if years.size == 1:  # A band needs a width to be seen.
        years = years + np.array([-0.35, 0.35])
        lowest, low, median, high, highest = (np.repeat(v, 2) for v in (lowest, low, median, high, highest))
    key: dict[str, Artist] = {
        "Observed": ax.plot(observed["year"], observed, "o", color=ink, markersize=2.6, markeredgewidth=0)[0],
        "Median": ax.plot(years, median, color=colour, linewidth=1.5, zorder=3)[0],
        "80%": ax.fill_between(years, low, high, color=colour, alpha=0.3, linewidth=0, zorder=1.2),
        "95%": ax.fill_between(years, lowest, highest, color=colour, alpha=0.16, linewidth=0, zorder=1.1),
    }
    if later is not None:
        later = later.sel(year=slice(years[0].round(), None))
        style = {"markersize": 3.4, "markerfacecolor": "white", "markeredgewidth": 0.8, "zorder": 4}
        key["Held out"] = ax.plot(later["year"], later, "o", color=ink, **style)[0]  # type: ignore[arg-type]
    return key


def _populations(forecast: object, data: Any) -> dict[str, tuple[Forecast, MortalityData | None]]:
    """Each population's forecast and later data, by its label."""
    if not isinstance(forecast, PanelForecast):
        return {"": (require(forecast, Forecast, _A_FORECAST), data)}
    later = {} if data is None else require(data, Panel, "the panel with the forecast's years")
    return {", ".join(key): (one, later.get(key)) for key, one in forecast.items()}


def _like(data: MortalityData, past: MortalityData, wider: MortalityData | None = None) -> MortalityData:
    """Later data cut to the forecast's ages, the `wider` if they can be, so that life tables close alike."""
    require(data, MortalityData, "the data that include the forecast's years")
    groups = set(zip(data.ages, data.age_widths, strict=True))
    for table in filter(None, [wider, past]):
        if set(zip(table.ages, table.age_widths, strict=True)) <= groups:
            return data.sel(age=table.ages.tolist())
    raise InputError(
        f"The later data lack some of the forecast's age groups, {past.ages[0]}-{past.ages[-1]}. "
        "Give data with the same ages."
    )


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
