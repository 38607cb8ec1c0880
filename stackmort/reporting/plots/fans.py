"""Forecasts as fans of intervals that continue the observed values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.ticker import LogLocator, MaxNLocator

from stackmort.core.forecast import Forecast
from stackmort.core.outlook import Excess
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError, require_choice
from stackmort.reporting.measures import Course, Measure, past_of, sex_gaps
from stackmort.reporting.palette import EXCESS, FORECAST, INK, MUTED, SEXES, looks
from stackmort.reporting.plots.canvas import (
    AXIS_LABELS,
    PERCENT,
    SMALL,
    add_key,
    draw_band,
    prepare,
    require,
    whole_numbers,
)

A_FORECAST = "the result of fit.forecast(horizon=10)"
_RATES = "Deaths per 1,000 person-years"
#: Beyond so many populations, fans would hide each other. Beyond so many, so would their colours.
_MOST_FANS, _MOST_COLOURS = 4, 9
#: A point's interval sets the limits of a picture only if this many deaths were expected.
_ENOUGH_DEATHS = 15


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
    if ages is None:
        ages = _spread_ages(next(iter(populations.values()))[0].fit.data.ages)[:: min(len(populations), 2)]
    for one, _ in populations.values():
        _require_among("ages", ages, one.fit.data.ages)
    ax = prepare(ax, "Death rates by age", y=_RATES)
    for age in np.atleast_1d(ages):
        fans = {}
        for name, (one, later) in populations.items():
            sources: list[Any] = [past_of(one), one, *_like(later, one.fit.data)]
            fans[name] = Course(*(_positive(source.rates.sel(age=age)) for source in sources))
        key, last = _draw_fans(ax, fans), fans[name]
        end = last.year, np.mean([course.at().median for course in fans.values()])
        label = age_label(age, float(last.draws["age_width"]))
        ax.annotate(label, end, (5, 0), textcoords="offset points", va="center", fontsize=SMALL, color=INK)
    return _with_log_scale(add_key(ax, key))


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
    measure = Measure(age, until)
    fans = {
        name: Course(*measure.course(one)[:2], *map(measure.of, _like(later, past_of(one), one.fit.data)))
        for name, (one, later) in _populations(forecast, data).items()
    }
    return draw_years(ax, measure.label, fans)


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
    if country is not None:
        require_choice("country", country, dict(forecast.keys()))
    measure = Measure(age, until)
    gaps = sex_gaps({key: measure.course(one) for key, one in forecast.items() if country in (None, key[0])})
    if not gaps:
        raise InputError("No country here has both a 'male' and a 'female' forecast. Fit a Panel with both.")
    return draw_years(ax, f"{measure.label}, women less men", gaps)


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
    rates = require(forecast, Forecast, A_FORECAST).rates
    known = rates["year"].values
    chosen = np.unique(known[:: min(-5, -known.size // 4)] if years is None else years)
    _require_among("years", chosen.tolist(), known)
    ages = rates["age"].values + (np.minimum(rates["age_width"].values, 10) - 1) / 2
    ax, key = prepare(ax, "The age profile by year", "Age", _RATES), {}
    observed = _positive(past_of(forecast).rates.reindex(age=rates["age"])).dropna("year", how="all")
    for year in observed["year"].values[-1:]:
        key[f"{year}, observed"] = ax.plot(ages, observed[:, -1], "o", c=INK, ms=2.4, mew=0, zorder=4)[0]
    for year, shade in zip(
        chosen, colormaps["Blues"](np.linspace(0.95, 0.45, chosen.size))[::-1], strict=True
    ):
        low, median, high = 1000 * np.quantile(rates.sel(year=year).values, [0.025, 0.5, 0.975], axis=0)
        key[str(year)] = ax.plot(ages, median, "o" if ages.size == 1 else "-", color=shade, linewidth=1.3)[0]
    key[f"95% in {year}"] = draw_band(ax, ages, low, high, shade, 0.13)
    whole_numbers(ax.xaxis)
    return _with_log_scale(add_key(ax, key))


def draw_years(ax: Axes | None, title: str, fans: Mapping[str, Course]) -> Axes:
    """Fans of life expectancies that are already computed."""
    ax = prepare(ax, title, y="Years")
    ax.ticklabel_format(axis="y", useOffset=False)
    return add_key(ax, _draw_fans(ax, fans))


def draw_excess(ax: Axes, excess: Excess) -> Axes:
    """Bars of the excess deaths that were found, and the fan of what is assumed to be left of them."""
    ax, fading = prepare(ax, "Excess deaths", y="Above a year without a shock"), excess.fading
    key = {
        "Found": ax.bar(excess.found.index, excess.found, 0.7, color=EXCESS, zorder=2),
        "Assumed": ax.plot(fading["q500"], color=FORECAST, linewidth=1.5, zorder=3)[0],
        "95%": draw_band(ax, fading.index, fading["q025"], fading["q975"], FORECAST),
    }
    ax.axhline(0, color=MUTED, linewidth=0.6)
    ax.set_ylim(top=max(ax.get_ylim()[1], 0.05))
    return _with_shares(ax, {label: artist for label, artist in key.items() if artist})


def draw_ratio(ax: Axes, points: pd.DataFrame, draws: xr.DataArray, label: str) -> Axes:
    """A scheme's actual over expected deaths, and the band of `draws` by (draw, age) or by (draw, year).

    `points` has the columns ``place``, ``expected``, ``ratio``, ``low`` and ``high``.
    """
    by = str(draws.dims[1])
    ax = prepare(ax, f"By {by}", AXIS_LABELS[by], "Share of the nation's rates")
    band = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    ax.vlines("place", "low", "high", data=points, color=INK, linewidth=0.8)
    key = {
        "Actual over expected": ax.plot(points["place"], points["ratio"], "o", c=INK, ms=3.2, zorder=4)[0],
        label: ax.plot(draws[by], band[1], color=FORECAST, linewidth=1.5)[0],
        "95%": draw_band(ax, draws[by].values, band[0], band[2], FORECAST),
    }
    ax.axhline(1, color=MUTED, linewidth=0.7)
    enough = points[points["expected"] >= min(_ENOUGH_DEATHS, points["expected"].max())]
    shown = [0.97, 1.03, *band.flat, *enough["low"], *enough["high"]]
    ax.set_ylim(max(0, min(shown) - np.ptp(shown) / 12), max(shown) + np.ptp(shown) / 12)
    return _with_shares(ax, key)


def _with_shares(ax: Axes, key: Mapping[str, Any]) -> Axes:
    whole_numbers(ax.xaxis)
    ax.locator_params(axis="y", nbins=5, steps=[1, 2, 5, 10])
    ax.yaxis.set_major_formatter(PERCENT)
    return add_key(ax, key)


def _with_log_scale(ax: Axes) -> Axes:
    """With plain numbers, for death rates that are already drawn."""
    ax.set_yscale("log", subs=[])
    low, high = ax.get_ylim()
    steps = (1,) if high / low > 1000 else (1, 2, 5)
    ax.yaxis.set_major_locator(LogLocator(subs=steps) if high / low > 6 else MaxNLocator(6))
    ax.yaxis.set_major_formatter("{x:,g}")
    return ax


def _draw_fans(ax: Axes, fans: Mapping[str, Course]) -> dict[str, Any]:
    """Draw the courses of populations such as ``SWE, male``, and return the entries of the legend."""
    whole_numbers(ax.xaxis)
    ax.margins(x=0.015)
    if len(fans) == 1:
        return _draw_fan(ax, next(iter(fans.values())), FORECAST, INK)
    key, by_sex = {}, len(fans) > _MOST_COLOURS or len({name.rpartition(", ")[0] for name in fans}) == 1
    for name, look in looks(fans).items():
        own = ("Each population", MUTED) if len(fans) > _MOST_COLOURS else (name, look.colour)
        label, colour = SEXES.get(name.rpartition(", ")[2], own) if by_sex else own
        observed, draws, _ = fans[name]
        if len(fans) <= _MOST_FANS:
            key[label] = _draw_fan(ax, fans[name], colour, colour)["Median"]
        else:
            ax.plot(observed["year"], observed, color=colour, linewidth=0.6, alpha=0.5)
            key[label] = ax.plot(draws["year"], np.median(draws, axis=0), color=colour, linewidth=1.1)[0]
    return key


def _draw_fan(ax: Axes, course: Course, colour: str, ink: str) -> dict[str, Any]:
    observed, draws, later = course
    years = draws["year"].values
    lowest, low, median, high, highest = np.quantile(draws.values, [0.025, 0.1, 0.5, 0.9, 0.975], axis=0)
    key = {
        "Observed": ax.plot(observed["year"], observed, "o", color=ink, markersize=2.6, mew=0)[0],
        "Median": ax.plot(years, median, "_" if years.size == 1 else "-", color=colour, linewidth=1.5)[0],
        "80%": draw_band(ax, years, low, high, colour, 0.3),
        "95%": draw_band(ax, years, lowest, highest, colour, 0.16),
    }
    if later is not None:
        later = later.sel(year=slice(years[0], None))
        key["Held out"] = ax.plot(later["year"], later, "o", color=ink, ms=3.4, mfc="white", mew=0.8)[0]
    return key


def _positive(rates: xr.DataArray) -> xr.DataArray:
    """Per 1,000, without the zeros that a logarithmic scale cannot show."""
    return rates.copy(data=np.where(rates.values > 0, 1000 * rates.values, np.nan))


def _require_among(name: str, chosen: Any, known: Any) -> None:
    if not (np.size(chosen) and np.isin(chosen, known).all()):
        raise InputError(
            f"{name} is {chosen!r}. Choose among the forecast's: {', '.join(map(str, known[:3]))} and so on, "
            f"up to {known[-1]}."
        )


def _populations(forecast: object, data: Any) -> dict[str, tuple[Forecast, MortalityData | None]]:
    """Each population's forecast and later data, by its label."""
    if not isinstance(forecast, PanelForecast):
        return {"": (require(forecast, Forecast, A_FORECAST), data)}
    later = {} if data is None else require(data, Panel, "the panel with the forecast's years")
    return {", ".join(key): (one, later.get(key)) for key, one in forecast.items()}


def _like(data: MortalityData | None, *tables: MortalityData) -> list[Any]:
    """Any later data, cut to the ages of the first table that they cover, so that life tables close alike."""
    if data is None:
        return []
    require(data, MortalityData, "the data that include the forecast's years")
    for table in tables:
        if set(zip(table.ages, table.age_widths, strict=True)) <= set(
            zip(data.ages, data.age_widths, strict=True)
        ):
            return [data.sel(age=table.ages.tolist())]
    raise InputError(
        f"The later data lack some of the forecast's age groups, {table.ages[0]}-{table.ages[-1]}. "
        "Give data with the same ages."
    )


def _spread_ages(ages: Any) -> list[int]:
    """At most five, the oldest first. They are round ages up to 90 if there are three of those."""
    chosen = ages[(ages % 10 == 0) & (ages <= 90)]
    chosen = chosen if chosen.size > 2 else ages
    return chosen[:: -chosen.size // (3 if chosen is ages else 5)].tolist()
