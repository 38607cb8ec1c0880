"""Making counts on one day, and ages reached in a year, into figures for each year and age last birthday."""

import re
from typing import Any

import numpy as np

from stackmort.data.grid import Grid
from stackmort.data.vocabulary import date_in, function_of, quantities_in, says
from stackmort.errors import InputError
from stackmort.reading.counts.series import Extract
from stackmort.reading.options import WARNING, option
from stackmort.reading.values.years import DAYS, parse_year

_ASSUMED = {
    "": "it does not say on which day the population was counted, so that is taken as mid-year.",
    "mid": "the mid-year or mean population is used as the exposure.",
    "start": "exposure is the mean of adjacent population counts, taken to be on 1 January.",
    "end": "exposure is the mean of adjacent population counts, taken to be on 31 December.",
}


def over_the_year(series: Extract) -> Grid:
    """The deaths, the person-years or the central rates in each calendar year, by age last birthday."""
    if series.quantity == "population" and (day := _day_counted(series)) != "mid":
        return _mean_of_counts(series, day)
    grid = _from_probabilities(series) if function_of(series.text) == "probability" else series.grid
    ages = series.roles["age"].name
    is_reached = says(f"{ages} {series.about}", "age_reached") or date_in(ages) == "end"
    if not (is_reached or (series.quantity == "deaths" and date_in(ages) == "start")):
        return grid
    # Those who reach x in a year are x on average in it. The first year of life is too uneven to be shared.
    rows = np.flatnonzero((grid.widths[1:] == 1) & (grid.ages[:-1] > is_reached))
    if not rows.size or grid.widths[:-1].max() > 1:
        series.note("its age groups are half a year from the age at death.", WARNING)
        return grid
    series.note(
        "its ages are half a year from the age at death. Each age was made of the two that it lies between, "
        "which leaves out infants and the last age."
    )
    low, high = grid.values[rows], grid.values[rows + 1]
    values = np.sqrt(low * high) if series.quantity == "rates" and (low * high).all() else (low + high) / 2
    return grid.take(rows + (not is_reached))._replace(values=values)


def _from_probabilities(series: Extract) -> Grid:
    """The constant force of mortality that gives each probability. An open age group has none."""
    grid, widths = series.grid, series.grid.widths[:, None]
    q = np.where((grid.values == 1) | np.isinf(widths), np.nan, grid.values)
    young = q[grid.ages < 80] > 0.5
    if (q > 1).any() or 2 * young.sum() > young.size:
        raise InputError(
            f"{series} has probabilities too high to be those of death. If they are of survival, give those "
            f"of death. If they have a base such as 1000, give it with {option('rates_per', 'N')}."
        )
    series.note("its probabilities of death (qx) were converted to rates, as -ln(1 - q) a year.", WARNING)
    return grid._replace(values=-np.log1p(-q) / widths)


def _day_counted(series: Extract) -> str:
    """When in the year a population was counted: start, mid or end."""
    dates = {year.date for year in map(parse_year, series.texts(series.roles["year"])) if year}
    # A date with its year, on a line that is not about the population, is the day the table was made.
    lines = [
        line
        for line in series.block.title
        if "population" in quantities_in(line) or (series.is_alone and not re.search(r"\d{4}", line))
    ]
    evidence: list[Any] = [
        series.options.population_date,
        # Beside deaths, a year written as 2020-01-01 names the period and not the day of a count.
        series.is_alone and len(dates) == 1 and dates.pop(),
        *map(date_in, [series.about, series.roles["age"].name, *lines]),
        series.is_hmd and "start",
        series.is_alone and date_in(series.sheet.name or series.sheet.file),
    ]
    day = next((day for day in evidence if day in DAYS), "")
    series.note(f"{_ASSUMED[day]} To change the day, use --population-date start, mid or end.")
    return day or "mid"


def _mean_of_counts(series: Extract, day: str) -> Grid:
    grid = series.grid
    if grid.years.size < 2:
        raise InputError(
            f"{series} has no two years in a row, so counts on {DAYS[day]} give no exposure. Add years, or "
            f"use the counts as they are with {option('population_date', 'mid')}."
        )
    closing = np.where(series.before_change >= 0, series.before_change, grid.values)
    values = (grid.values[:, :-1] + closing[:, 1:]) / 2
    return grid._replace(values=values, years=grid.years[:-1] + (day == "end"))
