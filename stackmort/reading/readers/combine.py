"""From understood tables to MortalityData."""

import numpy as np

from stackmort.data.grid import Grid, require_no_gaps
from stackmort.data.mortality_data import MortalityData, selected
from stackmort.data.words import runs, words
from stackmort.errors import InputError
from stackmort.reading.readers.align import align, extent
from stackmort.reading.readers.checks import consistency, plausibility
from stackmort.reading.readers.choice import choose_quantities
from stackmort.reading.readers.layout.parts import doubt_narrowed, require_one_place, require_sexes_named
from stackmort.reading.readers.layout.series import Series, extract
from stackmort.reading.readers.layout.table import Table
from stackmort.reading.readers.options import ReadOptions
from stackmort.reading.readers.receipts import deaths_counted, rows_used
from stackmort.reading.readers.sexes import choose_parts, choose_sex
from stackmort.reading.readers.units import in_standard_units


def combine(tables: list[Table], sex: str | None, options: ReadOptions, notes: list[str]) -> MortalityData:
    """Take deaths and exposure, or rates alone, for one sex from the tables, and check them."""
    quantities = choose_quantities(tables, notes)
    for table in tables:
        if any(map(table.holds, quantities)):
            require_sexes_named(table, sex)
    sex = choose_sex(tables, quantities, sex, notes)
    chosen = {name: choose_parts(tables, quantities, name, sex, options, notes) for name in quantities}
    grids: dict[str, Grid] = {}
    used: list[Series] = []
    for quantity in quantities:
        others = [table for name in quantities if name != quantity for table, _ in chosen[name]]
        parts = []
        for table, kept_as in chosen[quantity]:
            require_one_place(table, others)
            parts.append(extract(table, quantity, kept_as, others, options, notes))
        grids["exposure" if quantity == "population" else quantity] = _added(parts, options, notes)
        used += parts
    doubt_narrowed([series.table for series in used], notes)
    subject = " and ".join(dict.fromkeys(series.table.sheet.label for series in used))
    if options.check:
        consistency.require_one_population(used, notes)
        consistency.require_periods(used)
    stages = {"": grids}
    if len(grids) == 2:
        grids = stages["at ages or years that the other table lacks"] = align(grids, notes)
    grids = _selected(grids, options, subject, notes)
    if options.check:
        consistency.require_different(grids, subject)
    given = set(grids)
    grids = _as_counts(grids, used, notes)
    if options.check:
        consistency.require_real_people(grids, subject, given)
        first, last = used[0].table, used[-1].table
        strangers = first is not last and not first.places.keys() & last.places.keys() - {"file name"}
        national = first.is_hmd and last.is_hmd
        plausibility.check(grids, subject, given, notes, strangers=strangers, national=national)
    consistency.settle_empty_cells(grids, used, notes)
    stages["as outside the ages and years that are kept"] = grids
    notes += rows_used(used) + deaths_counted(used, stages)
    return MortalityData.from_grids(grids, _name(used), sex, dict.fromkeys(_provenance(tables, used) + notes))


def _added(parts: list[Series], options: ReadOptions, notes: list[str]) -> Grid:
    grids = [in_standard_units(series, options, notes) for series in parts]
    if len(grids) == 1:
        return grids[0]
    male, female = align({"males": grids[0], "females": grids[1]}, notes).values()
    return male._replace(values=male.values + female.values)


def _selected(
    grids: dict[str, Grid], options: ReadOptions, subject: str, notes: list[str]
) -> dict[str, Grid]:
    first = next(iter(grids.values()))
    ages, years = selected("age", first.ages, options.age), selected("year", first.years, options.year)
    known = (
        np.logical_and.reduce([~np.isnan(grid.values[ages]) for grid in grids.values()]).any(axis=0) & years
    )
    if not known.any():
        raise InputError(
            f"{subject}: no cell has a number for {' and '.join(grids)}. Check the file; "
            "a workbook of formulas must have been saved by a spreadsheet program."
        )
    inner = years & np.logical_or.accumulate(known) & np.logical_or.accumulate(known[::-1])[::-1]
    if (years & ~inner).any():
        notes.append(
            f"Years with no data at either end were dropped: {runs(first.years[years & ~inner].tolist())}."
        )
    if (inner & ~known).any():
        notes.append(
            "Years with no data, which are left out of every fit: "
            f"{runs(first.years[inner & ~known].tolist())}."
        )
    grids = {name: grid.take(ages, inner) for name, grid in grids.items()}
    steps = np.diff(first.years[inner])
    if steps.size > 1 and (steps == steps[0]).all() and steps[0] > 1:
        raise InputError(
            f"{subject} has a gap in the years: they are {steps[0]} apart, so each may stand for a period "
            f"that spans {steps[0]} years. A forecast needs a figure for each single calendar year. Give the "
            "annual table."
        )
    remedy = (
        "Keep one side of the gap with --years or --ages (in Python, year= or age=), or give a table that "
        "has what is lacking."
    )
    require_no_gaps(next(iter(grids.values())), subject, remedy)
    return grids


def _as_counts(grids: dict[str, Grid], used: list[Series], notes: list[str]) -> dict[str, Grid]:
    if len(grids) == 1:
        notes.append("There are rates but no counts, so only models that need no counts can be fitted.")
        return grids
    axes = next(iter(grids.values()))
    values = {name: grid.values for name, grid in grids.items()}
    initial = any(
        series.quantity == "exposure" and "initial" in words(series.block.context) for series in used
    )
    if "deaths" not in values:
        values["deaths"] = np.where(values["exposure"] == 0, 0, values["rates"] * values["exposure"])
        notes.append("Deaths are the rates times the exposure.")
    elif "exposure" not in values:
        unknown = (values["rates"] == 0) | (values["deaths"] == 0)
        values["exposure"] = values["deaths"] / np.where(unknown, np.nan, values["rates"])
        lost = (
            f" That gives none for {unknown.sum():,} cells with no deaths or a zero rate, which are missing."
        )
        notes.append(f"Exposure is the deaths divided by the rates.{lost if unknown.any() else ''}")
    if initial:
        values["exposure"] = np.maximum(values["exposure"] - values["deaths"] / 2, 0)
        notes.append("The exposure is initial, and was made central by taking off half the deaths.")
    return {name: axes._replace(values=values[name]) for name in ("deaths", "exposure")}


def _provenance(tables: list[Table], used: list[Series]) -> list[str]:
    notes = []
    for series in used:
        sheet = series.table.sheet
        notes.append(
            f"{sheet.label}: {series.quantity}, going by {series.block.basis}; {extent(series.grid)}."
        )
    for table in tables:
        read = any(series.table is table for series in used)
        notes += table.sheet.notes if read else [f"{table.sheet.label} was not used."]
    return notes


def _name(used: list[Series]) -> str:
    for kind in ("title", "column country name", "column country", "column", "file name"):
        for series in used:
            for evidence, place in series.table.places.items():
                if evidence.startswith(kind):
                    return place
    files = {series.table.sheet.file for series in used}
    return files.pop().partition(".")[0] if len(files) == 1 else ""
