"""Forecasts as fans of intervals that continue the observed values."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.forecast import Forecast
from stackmort.core.outlook import Excess
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError, require_choice
from stackmort.reporting.chart import (
    ALONG,
    SHARE,
    YEAR,
    Axis,
    Band,
    Bars,
    Chart,
    Line,
    Note,
    Rule,
)
from stackmort.reporting.measures import Course, Measure, past_of, sex_gaps
from stackmort.reporting.palette import EXCESS, FORECAST, INK, MUTED, SEXES, blend, looks
from stackmort.reporting.plots.showing import Axes, Canvas, require, show

A_FORECAST = "the result of fit.forecast(horizon=10)"
_RATES = Axis("Deaths per 1,000 person-years", is_log=True)
#: Beyond so many populations, fans would hide each other. Beyond so many, so would their colours.
_MOST_FANS, _MOST_COLOURS = 4, 9
#: A point's interval sets the limits of a picture only if this many deaths were expected.
_ENOUGH_DEATHS = 15


def fan(
    forecast: Forecast | PanelForecast,
    ages: int | Sequence[int] | None = None,
    *,
    data: MortalityData | Panel | None = None,
    ax: Canvas = None,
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
    marks = []
    for age in np.atleast_1d(ages):
        fans = {}
        for name, (one, later) in populations.items():
            sources: list[Any] = [past_of(one), one, *_like(later, one.fit.data)]
            fans[name] = Course(*(_positive(source.rates.sel(age=age)) for source in sources))
        last = fans[name]
        end = np.mean([course.at().median for course in fans.values()])
        marks += [*_fans(fans), Note(last.year, end, age_label(age, float(last.draws["age_width"])))]
    return show(Chart("Death rates by age", YEAR, _RATES, marks), ax)


def life_expectancy(
    forecast: Forecast | PanelForecast,
    age: int = 65,
    *,
    until: int | None = None,
    data: MortalityData | Panel | None = None,
    ax: Canvas = None,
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
    return show(years_chart(measure.label, fans), ax)


def sex_gap(
    forecast: PanelForecast,
    age: int = 65,
    *,
    until: int | None = None,
    country: str | None = None,
    ax: Canvas = None,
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
    return show(years_chart(f"{measure.label}, women less men", gaps), ax)


def age_profile(forecast: Forecast, years: int | Sequence[int] | None = None, *, ax: Canvas = None) -> Axes:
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
    observed = _positive(past_of(forecast).rates.reindex(age=rates["age"])).dropna("year", how="all")
    marks: list[Any] = [
        _dots(ages, observed[:, -1], INK, f"{year}, observed") for year in observed["year"].values[-1:]
    ]
    for year, shade in zip(
        chosen, blend(("#083d7f", "#7fb9da"), np.linspace(0, 1, chosen.size))[::-1], strict=True
    ):
        low, median, high = 1000 * np.quantile(rates.sel(year=year).values, [0.025, 0.5, 0.975], axis=0)
        marks.append(Line(ages, median, f"#{bytes(shade).hex()}", str(year), marker="o" * (ages.size == 1)))
    marks.append(Band(ages, low, high, marks[-1].colour, f"95% in {year}", 0.13))
    return show(Chart("The age profile by year", ALONG["age"], _RATES, marks), ax)


def years_chart(title: str, fans: Mapping[str, Course]) -> Chart:
    """Fans of life expectancies that are already computed."""
    return Chart(title, YEAR, Axis("Years"), _fans(fans))


def excess_chart(excess: Excess) -> Chart:
    """Bars of the excess deaths that were found, and the fan of what is assumed to be left of them."""
    found, fading = excess.found, excess.fading
    marks = [
        Rule(0),
        Bars(found.index, found, EXCESS, "Found" * bool(found.size)),
        Line(fading.index, fading["q500"], FORECAST, "Assumed"),
        Band(fading.index, fading["q025"], fading["q975"], FORECAST, "95%"),
        Rule(0.05, width=0),  # A small excess must look small.
    ]
    return Chart("Excess deaths", YEAR, SHARE._replace(label="Above a year without a shock"), marks)


def ratio_chart(points: pd.DataFrame, draws: xr.DataArray, label: str) -> Chart:
    """A scheme's actual over expected deaths, and the band of `draws` by (draw, age) or by (draw, year).

    `points` has the columns ``place``, ``expected``, ``ratio``, ``low`` and ``high``.
    """
    by = str(draws.dims[1])
    band = np.quantile(draws, [0.025, 0.5, 0.975], axis=0)
    marks = [
        Rule(1),
        *(Line([one.place] * 2, [one.low, one.high], width=0.8) for one in points.itertuples()),
        _dots(points["place"], points["ratio"], INK, "Observed")._replace(size=3.4),
        Line(draws[by], band[1], FORECAST, label),
        Band(draws[by], band[0], band[2], FORECAST, "95%"),
    ]
    enough = points[points["expected"] >= min(_ENOUGH_DEATHS, points["expected"].max())]
    shown = [0.97, 1.03, *band.flat, *enough["low"], *enough["high"]]
    limits = max(0, min(shown) - np.ptp(shown) / 12), max(shown) + np.ptp(shown) / 12
    return Chart(
        f"By {by}", ALONG[by], SHARE._replace(label="Share of the nation's rates", limits=limits), marks
    )


def _fans(fans: Mapping[str, Course]) -> list[Any]:
    """The marks for the courses of populations such as ``SWE, male``."""
    if len(fans) == 1:
        return _fan(next(iter(fans.values())), FORECAST, INK)
    marks = []
    by_sex = len(fans) > _MOST_COLOURS or len({name.rpartition(", ")[0] for name in fans}) == 1
    for name, look in looks(fans).items():
        own = ("Each population", MUTED) if len(fans) > _MOST_COLOURS else (name, look.colour)
        label, colour = SEXES.get(name.rpartition(", ")[2], own) if by_sex else own
        observed, median, *others = (mark._replace(label="") for mark in _fan(fans[name], colour, colour))
        if len(fans) > _MOST_FANS:
            observed, others = Line(observed.x, observed.y, colour, width=0.5), []
        marks += [observed, median._replace(label=label), *others]
    return marks


def _fan(course: Course, colour: str, ink: str) -> list[Any]:
    observed, draws, later = course
    years = draws["year"].values
    lowest, low, median, high, highest = np.quantile(draws.values, [0.025, 0.1, 0.5, 0.9, 0.975], axis=0)
    marks = [
        _dots(observed["year"], observed, ink, "Observed"),
        Line(years, median, colour, "Median", marker="_" * (years.size == 1)),
        Band(years, low, high, colour, "80%", 0.3),
        Band(years, lowest, highest, colour, "95%", 0.16),
    ]
    if later is not None:
        later = later.sel(year=slice(years[0], None))
        marks.append(_dots(later["year"], later, ink, "Held out")._replace(size=3.4, is_hollow=True))
    return marks


def _dots(x: Any, y: Any, colour: str, label: str) -> Line:
    return Line(x, y, colour, label, dashes="", marker="o", size=2.6)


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
