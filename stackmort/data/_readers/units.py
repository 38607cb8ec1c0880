"""Turning a series into deaths, person-years, or deaths per person-year."""

import numpy as np

from stackmort.data._grid import Grid
from stackmort.data._readers import vocabulary
from stackmort.data._readers.options import WARNING, Options, option
from stackmort.data._readers.series import Series
from stackmort.errors import InputError

_DAYS = {"start": "1 January", "end": "31 December"}


def in_standard_units(series: Series, options: Options, notes: list[str]) -> Grid:
    """Apply the series' unit, and make exposure of a population."""
    grid = _exposure(series, options, notes) if series.quantity == "population" else series.grid
    label, title = series.table.sheet.label, " ".join(series.table.header.title)
    if series.quantity == "rates":
        base = options.rates_per or vocabulary.rates_per(series.block.context) or vocabulary.rates_per(title)
        if base and base != 1:
            notes.append(f"{label}: the rates are per {base:,.0f}, and were divided by that.")
        return grid._replace(values=grid.values / (base or 1))
    unit = None if series.quantity == "deaths" else options.exposure_unit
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
        notes.append(f"{label}: the {series.quantity} is in units of {unit:,g}, and was multiplied by that.")
    return grid._replace(values=grid.values * unit)


def _exposure(series: Series, options: Options, notes: list[str]) -> Grid:
    table, grid, label = series.table, series.grid, series.table.sheet.label
    # Beside deaths, a year written as 2020-01-01 names the period and not the day of a count.
    alone = {quantity for quantity, _ in table.blocks} == {"population"}
    titles = [vocabulary.date_in(line) for line in table.header.title]
    date = (
        options.population_date
        or (series.date if alone else "")
        or vocabulary.date_in(series.block.context)
        or next(filter(None, titles), "")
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
            f"{label} has no two years in a row, so counts on {_DAYS[date]} give no exposure. Add years, or "
            f"use the counts as they are with {option('population_date', 'mid')}."
        )
    notes.append(
        f"{label}: exposure is estimated as the mean of adjacent population counts, taken to be on "
        f"{_DAYS[date]}. To change that, use --population-date."
    )
    values = (grid.values[:, paired] + series.before_change[:, paired + 1]) / 2
    return grid._replace(values=values, years=grid.years[paired + (date == "end")])
