"""Turning a series into deaths, person-years, or deaths per person-year."""

import re

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.grid import Grid
from stackmort.data.words import quote
from stackmort.errors import InputError
from stackmort.reading.readers.layout.series import Series
from stackmort.reading.readers.options import WARNING, ReadOptions, option
from stackmort.reading.readers.values.years import DAYS


def in_standard_units(series: Series, options: ReadOptions, notes: list[str]) -> Grid:
    """Apply the series' unit, and make exposure of a population."""
    grid = _exposure(series, options, notes) if series.quantity == "population" else series.grid
    label, title = series.table.sheet.label, " ".join(series.table.header.title)
    power = re.search(r"\(times 10\^(-?\d\d?)\)", series.block.context)
    multiplier = 10.0 ** int(power[1]) if power else None
    if series.quantity == "rates":
        base = (
            options.rates_per or vocabulary.rates_per(series.block.context) or (multiplier and 1 / multiplier)
        )
        base = base or vocabulary.rates_per(title)
        if base and base != 1:
            notes.append(f"{label}: the rates are per {base:,.0f}, and were divided by that.")
        grid = grid._replace(values=grid.values / (base or 1))
        return _from_probabilities(grid, label, notes) if series.table.has_probabilities else grid
    ages = "" if series.table.axes.age is None else series.table.rows.names[series.table.axes.age]
    if series.quantity == "deaths" and vocabulary.date_in(ages) in ("start", "end"):
        notes.append(
            f"{WARNING}{label} counts deaths by {quote(ages)}, but stackmort expects the age at death. "
            "Ages are about half a year off; use a table by age at death if there is one."
        )
    unit = (options.deaths_unit if series.quantity == "deaths" else options.exposure_unit) or multiplier
    if unit is None:
        alone = len({quantity for quantity, _ in series.table.blocks}) == 1
        titled = vocabulary.in_thousands(title)
        unit = 1000 if vocabulary.in_thousands(series.block.context) or (alone and titled) else 1
        if titled and unit == 1 and series.quantity != "deaths":
            notes.append(
                f"{WARNING}{label}: the title speaks of thousands, but not for which column, so none was "
                f"scaled. If it is the {series.quantity}, use {option('exposure_unit', 1000)}."
            )
    if unit != 1:
        flag = "--deaths-unit" if series.quantity == "deaths" else "--exposure-unit"
        notes.append(
            f"{label}: the {series.quantity} is in units of {unit:,.10g}, and was multiplied by that. "
            f"To change that, use {flag}."
        )
    return grid._replace(values=grid.values * unit)


def _from_probabilities(grid: Grid, label: str, notes: list[str]) -> Grid:
    """The constant force of mortality that gives each probability. An open age group has none."""
    q = np.where((grid.values == 1) | np.isinf(grid.widths)[:, None], np.nan, grid.values)
    if (q > 1).any():
        raise InputError(
            f"{label} has probabilities above 1. Give their base with {option('rates_per', 'N')}."
        )
    if (young := q[grid.ages < 80] > 0.5).size and young.mean() > 0.5:
        raise InputError(f"{label} seems to hold probabilities of survival. Give those of death, or rates.")
    notes.append(
        f"{WARNING}{label}: the rates given seem to be probabilities of death (qx), and were converted to "
        "rates, as -ln(1 - q) a year."
    )
    return grid._replace(values=-np.log1p(-q) / grid.widths[:, None])


def _exposure(series: Series, options: ReadOptions, notes: list[str]) -> Grid:
    table, grid, label = series.table, series.grid, series.table.sheet.label
    # Beside deaths, a year written as 2020-01-01 names the period and not the day of a count.
    alone = {quantity for quantity, _ in table.blocks} == {"population"}
    # A date with its year, on a line that is not about the population, is the day the table was made.
    lines = [
        line
        for line in table.header.title
        if "population" in vocabulary.quantities_in(line) or (alone and not re.search(r"\d{4}", line))
    ]
    date = (
        options.population_date
        or (series.date if alone else "")
        or vocabulary.date_in(series.block.context)
        or ("start" if "title" in table.places else "")
        or next(filter(None, map(vocabulary.date_in, lines)), "")
        or ("start" if table.is_hmd else "")
        or (vocabulary.date_in(table.sheet.name or table.sheet.file) if alone else "")
    )
    if not date:
        notes.append(
            f"{label} does not say on which day the population was counted, so it is taken as mid-year and "
            f"used as the exposure. If it is for 1 January, use {option('population_date', 'start')}; "
            "for 31 December, 'end'."
        )
        return grid
    if date == "mid":
        notes.append(f"{label}: the mid-year or mean population is used as the exposure.")
        return grid
    paired = np.flatnonzero(np.diff(grid.years) == 1)
    if not paired.size:
        raise InputError(
            f"{label} has no two years in a row, so counts on {DAYS[date]} give no exposure. Add years, or "
            f"use the counts as they are with {option('population_date', 'mid')}."
        )
    notes.append(
        f"{label}: exposure is estimated as the mean of adjacent population counts, taken to be on "
        f"{DAYS[date]}. To change that, use --population-date."
    )
    values = (grid.values[:, paired] + series.before_change[:, paired + 1]) / 2
    return grid._replace(values=values, years=grid.years[paired + (date == "end")])
