"""Turning a series into deaths, person-years, or deaths per person-year, by age at the time."""

import re

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.grid import Grid
from stackmort.errors import InputError
from stackmort.reading.counts.measures import Part
from stackmort.reading.counts.series import Series
from stackmort.reading.options import NO_CHECK, WARNING, option
from stackmort.reading.values.years import DAYS


def context(part: Part) -> str:
    """The labels that apply to a part alone, which may give a unit or a date."""
    return " | ".join([part.measure.text * bool(part.measure.source.name), *part.table.constants()])


def in_standard_units(series: Series, *, is_alone: bool) -> Grid:
    """Apply the series' unit, and make exposure of a population. It `is_alone` if its table has no other."""
    part, sheet = series.part, series.table.sheet
    options, about, title = part.table.block.options, context(part), " ".join(part.table.block.title)
    power = re.search(r"\(times 10\^(-?\d\d?)\)", about)
    unit = 10.0 ** int(power[1]) if power and int(power[1]) else None
    day = _day_counted(series, is_alone) if part.quantity == "population" else "mid"
    grid = series.grid if day == "mid" else _mean_of_counts(series, day)
    if part.quantity == "rates":
        stated = vocabulary.rates_per(about) or (unit and 1 / unit) or vocabulary.rates_per(title)
        if (base := options.rates_per or stated or 1) != 1:
            sheet.note(f"the rates are per {base:,.0f}, and were divided by that.")
        grid = grid._replace(values=grid.values / base)
        grid = _from_probabilities(part, grid) if part.measure.function == "probability" else grid
    else:
        name = "deaths_unit" if part.quantity == "deaths" else "exposure_unit"
        is_stated = vocabulary.in_thousands(about) or (is_alone and vocabulary.in_thousands(title))
        unit = getattr(options, name) or unit or (1000 if is_stated else None)
        if unit is None and options.check:
            _require_people(series, name, vocabulary.in_thousands(title))
        if unit not in (None, 1):
            sheet.note(
                f"the {part.quantity} is in units of {unit:,.10g}. To change that, use {option(name, 1)}."
            )
        grid = grid._replace(values=grid.values * (unit or 1))
    ages = part.table.roles["age"].name
    is_reached = vocabulary.says(f"{ages} {about}", "age_reached") or vocabulary.date_in(ages) == "end"
    if day == "mid" and (is_reached or (part.quantity == "deaths" and vocabulary.date_in(ages) == "start")):
        return _at_age_last_birthday(part, grid, is_reached)
    return grid


def _require_people(series: Series, name: str, is_titled: bool) -> None:
    """Nobody counts people to three decimals, so such numbers are thousands. Exposures are worked out."""
    part, values = series.part, series.grid.values[series.grid.values > 0]
    if vocabulary.says(context(part), "amounts"):
        raise InputError(
            f"{part.label} holds amounts of money, and intervals need the numbers of people. Give deaths and "
            f"exposure by lives. {NO_CHECK}"
        )
    has_three = [np.abs(values * scale - np.round(values * scale)) < 1e-5 for scale in (100, 1000)]
    is_counted = part.quantity == "population" or (
        part.quantity == "deaths" and part.table.block.options.exposure_unit
    )
    if is_counted and values.size > 5 and has_three[1].all() and has_three[0].mean() < 0.3:
        sign = f"have three decimals, as in {values[~has_three[0]][0]:.3f}"
    elif is_titled and part.quantity != "deaths":
        sign = "stand under a title that speaks of thousands"
    else:
        return
    raise InputError(
        f"{part.label}: the numbers of {part.quantity} {sign}. If they are in thousands, use "
        f"{option(name, 1000)}. If they are in people, use {option(name, 1)}."
    )


def _from_probabilities(part: Part, grid: Grid) -> Grid:
    """The constant force of mortality that gives each probability. An open age group has none."""
    q = np.where((grid.values == 1) | np.isinf(grid.widths)[:, None], np.nan, grid.values)
    if (q > 1).any():
        raise InputError(
            f"{part.label} has probabilities above 1. Give their base with {option('rates_per', 'N')}."
        )
    if (young := q[grid.ages < 80] > 0.5).size and young.mean() > 0.5:
        raise InputError(
            f"{part.label} seems to hold probabilities of survival. Give those of death, or rates."
        )
    part.table.sheet.note(
        "its probabilities of death (qx) were converted to rates, as -ln(1 - q) a year.", WARNING
    )
    return grid._replace(values=-np.log1p(-q) / grid.widths[:, None])


def _at_age_last_birthday(part: Part, grid: Grid, is_reached: bool) -> Grid:
    """Those who reach x in a year are x on average in it, so age x last birthday lies between x and x + 1."""
    single = (grid.widths[:-1] == 1) & (grid.widths[1:] == 1)
    # The first year of life is too uneven to be shared out.
    rows = np.flatnonzero(single & (grid.ages[:-1] >= 1 + is_reached))
    if not rows.size or grid.widths[np.isfinite(grid.widths)].max() > 1:
        part.table.sheet.note("its age groups are half a year from the age at death.", WARNING)
        return grid
    low, high = grid.values[rows], grid.values[rows + 1]
    part.table.sheet.note(
        "its ages are half a year from the age at death. Each age was made of "
        "the two that it lies between, which leaves out infants and the last age."
    )
    values = np.sqrt(low * high) if part.quantity == "rates" and (low * high).all() else (low + high) / 2
    return grid.take(rows + (not is_reached))._replace(values=values)


def _day_counted(series: Series, is_alone: bool) -> str:
    part, sheet = series.part, series.table.sheet
    # A date with its year, on a line that is not about the population, is the day the table was made.
    lines = [
        line
        for line in part.table.block.title
        if "population" in vocabulary.quantities_in(line) or (is_alone and not re.search(r"\d{4}", line))
    ]
    # Beside deaths, a year written as 2020-01-01 names the period and not the day of a count.
    evidence = [
        part.table.block.options.population_date,
        is_alone and series.date,
        vocabulary.date_in(context(part)),
        vocabulary.date_in(part.table.roles["age"].name),
        "title" in part.places and "start",
        *map(vocabulary.date_in, lines),
        part.is_hmd and "start",
        is_alone and vocabulary.date_in(sheet.name or sheet.file),
    ]
    day = next(filter(None, evidence), "")
    if not day:
        sheet.note(
            "it does not say on which day the population was counted, so that is taken as mid-year. If "
            f"they are 1 January, use {option('population_date', 'start')}; for 31 December, 'end'."
        )
    elif day == "mid":
        sheet.note("the mid-year or mean population is used as the exposure.")
    return str(day or "mid")


def _mean_of_counts(series: Series, day: str) -> Grid:
    grid = series.grid
    if grid.years.size < 2:
        raise InputError(
            f"{series.part.label} has no two years in a row, so counts on {DAYS[day]} give no exposure. Add "
            f"years, or use the counts as they are with {option('population_date', 'mid')}."
        )
    series.table.sheet.note(
        f"exposure is estimated as the mean of adjacent population counts, taken to be on {DAYS[day]}. To "
        "change that, use --population-date."
    )
    values = (grid.values[:, :-1] + series.before_change[:, 1:]) / 2
    return grid._replace(values=values, years=grid.years[:-1] + (day == "end"))
