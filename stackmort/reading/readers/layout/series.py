"""From a block of cells to a grid of numbers by age and year."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data import vocabulary
from stackmort.data.ages import REMAINDER, Interval, intervals, is_age, parse_age, span_label
from stackmort.data.grid import Grid
from stackmort.data.limits import MAX_GRID_CELLS, require_within
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.readers.layout.repeats import settle_repeats
from stackmort.reading.readers.layout.rows import is_aside
from stackmort.reading.readers.layout.table import Block, Table
from stackmort.reading.readers.layout.tiling import finest_tiling
from stackmort.reading.readers.options import CELLS, WARNING, ReadOptions, column_option
from stackmort.reading.readers.sheet import per_cell
from stackmort.reading.readers.values.numbers import NumberReader
from stackmort.reading.readers.values.years import DAYS, Year, parse_year


@dataclass
class Series:
    """One quantity for one sex, as its sheet gives it."""

    quantity: str
    table: Table
    block: Block
    grid: Grid
    before_change: NDArray[np.float64]
    """The same values, but for the old territory in a year when a population was counted twice."""
    lines: NDArray[np.int64]
    date: str
    """When in the year the labels of the years point to, if they are dates."""

    def at(self, age: int, year: int) -> str:
        """The place in the file of a cell."""
        line = self.lines[self.grid.ages == age][:, self.grid.years == year].max(initial=0)
        return self.table.sheet.at(line) if line else self.table.sheet.label


def extract(
    table: Table, quantity: str, sex: str, partners: Sequence[Table], options: ReadOptions, notes: list[str]
) -> Series:
    """Read one block of a table. `partners` are the tables of the other quantity."""
    block, label = table.blocks[quantity, sex], table.sheet.label
    if not table.axes.across and len(block.columns) > 1:
        names = [column.name for column in block.columns]
        best = min(names, key=_oddity)
        # A heading with words that are not understood may be of one cause of death, or of some of the people.
        is_sure = not _oddity(best)[0] or vocabulary.date_in(best)
        remedy = f"Choose one with {column_option(quantity, best if is_sure else 'NAME')}"
        raise InputError(
            f"{label} has several columns that may be the {quantity}: {listing(names)}. "
            f"{remedy if len(set(names)) == len(names) else f'If tables stand side by side, {CELLS}'}."
        )
    entries, spans = _entries(table, block, notes)
    if quantity == "population":
        entries = _one_day_a_year(label, entries, options, notes)
    dates = set(entries["date"]) - {"other"} if entries["date"].nunique() == 1 else set()
    if quantity != "population":
        entries["before"] = False
    years = np.unique(entries["year"])
    require_within(MAX_GRID_CELLS, len(spans) * years.size, label, "ages x years")
    triangles = settle_repeats(table, block, entries, spans, quantity, partners)
    rows, columns, ages, when = (entries[key].to_numpy() for key in ("row", "column", "age", "year"))
    lines = table.rows.lines[rows]

    def describe(index: int) -> tuple[str, str]:
        return table.sheet.at(lines[index]), f"age {span_label(spans[ages[index]])} in {when[index]}"

    def neighbours() -> list[str]:
        return list(set(table.rows.cells[:5000, [value.index for value in table.values]].ravel()))

    reader = NumberReader(table.sheet, quantity, options, describe, neighbours, notes)
    numbers = reader.read(table.rows.cells[rows, columns], ages)
    shape, before = (len(spans), years.size), entries["before"].to_numpy()
    cell = ages * years.size + np.searchsorted(years, when)
    parts = np.bincount(cell[~before], minlength=shape[0] * shape[1]).reshape(shape)
    values = np.bincount(cell[~before], numbers[~before], parts.size).reshape(shape).astype(float)
    lower, upper = np.array(spans, dtype=float).T
    absent = parts == 0
    if triangles:
        absent |= (parts < 2) & np.isfinite(upper)[:, None]
        notes.append(f"{label}: the Lexis triangles of each age and year were added up.")
    values[absent] = np.nan
    if absent.any():
        row, column = np.argwhere(absent)[0]
        notes.append(
            f"{label}: {absent.sum():,} cells of {quantity} are not in the file, the first at age "
            f"{span_label(spans[row])} in {years[column]}. They are taken as missing, not as zero."
        )
    has_remainder = table.axes.age is not None and set(REMAINDER) & set(table.rows.cells[:, table.axes.age])
    if has_remainder and len(spans) > 1:
        # Where the last single age is missing, the open group starts lower than it does elsewhere.
        values[-1, np.isnan(values[-2])] = np.nan
    earlier, places = values.copy(), np.zeros(shape, dtype=np.int64)
    earlier.flat[cell[before]] = numbers[before]
    places.flat[cell] = lines
    return Series(
        quantity,
        table,
        block,
        Grid(values, lower.astype(np.int64), upper - lower, years),
        earlier,
        places,
        dates.pop() if dates else "",
    )


def _entries(table: Table, block: Block, notes: list[str]) -> tuple[pd.DataFrame, list[Interval]]:
    """One row for each cell, with the position of its age among the intervals that are returned."""
    indices = np.array([column.index for column in block.columns])
    rows, columns = np.repeat(block.rows, indices.size), np.tile(indices, block.rows.size)

    def labels(column: int | None) -> tuple[NDArray[np.int64], list[str]]:
        if column is None:
            codes, written = pd.factorize(
                np.array([table.axes.across[index] for index in indices], dtype=object)
            )
            return np.tile(codes, block.rows.size), list(written)
        codes, written = pd.factorize(table.rows.cells[block.rows, column])
        return np.repeat(codes, indices.size), list(written)

    (age_codes, age_labels), (year_codes, year_labels) = labels(table.axes.age), labels(table.axes.year)
    spans = _intervals(table, age_labels, notes)
    kept = finest_tiling(table.sheet.label, {span for span in spans if span}, notes)
    positions = np.array([kept.index(span) if span in kept else -1 for span in spans])
    years: list[Year] = [year for year in map(parse_year, year_labels) if year]
    for year, written in zip(years, year_labels, strict=True):
        if year.partial:
            notes.append(
                f"{WARNING}{table.sheet.label} calls a year {quote(written)}. Part of a year's deaths gives "
                f"rates that are too low. Leave it out with --years {min(years).number}-{year.number - 1}."
            )
    entries = pd.DataFrame(
        {
            "row": rows,
            "column": columns,
            "age": positions[age_codes],
            "year": np.array([year.number for year in years])[year_codes],
            "before": np.array([year.before_change for year in years])[year_codes],
            "date": np.array([year.date for year in years], dtype=object)[year_codes],
        }
    )
    return entries[entries["age"] >= 0].copy(), kept


def _oddity(name: str) -> tuple[bool, bool, int]:
    """Sorts first the heading that is likeliest to be for everybody, and in the middle of the year."""
    rest = vocabulary.without_quantity(name)
    strange = vocabulary.MALE.remove(vocabulary.FEMALE.remove(vocabulary.TOTAL.remove(rest)))
    return bool(strange), vocabulary.date_in(name) != "mid", len(rest.split())


def _one_day_a_year(
    label: str, entries: pd.DataFrame, options: ReadOptions, notes: list[str]
) -> pd.DataFrame:
    """Of a population that is counted several times a year, the day that gives most years of exposure."""
    if entries["date"].nunique() == 1 or entries.groupby("year")["date"].nunique().max() == 1:
        return entries
    years = entries.groupby("date")["year"].nunique()
    usable = {date: years[date] - (date != "mid") for date in ("mid", "start", "end") if date in years}
    if not usable:
        return entries
    date = (
        options.population_date if options.population_date in usable else max(usable, key=usable.__getitem__)
    )
    notes.append(
        f"{label} counts the population on several days of the year. Those of {DAYS[date]} are used; "
        "--population-date chooses."
    )
    return entries[entries["date"] == date].copy()


def _intervals(table: Table, labels: list[str], notes: list[str]) -> list[Interval | None]:
    sheet = table.sheet.label
    if table.axes.age is None:
        labels = [_without_other_words(label) for label in labels]
    spans = intervals(labels)
    for label, span in zip(labels, spans, strict=True):
        if span is None and not is_aside(label):
            raise InputError(
                f"{sheet}: {quote(label)} is not an age such as 60, 60-64 or 85+. "
                f"If it is no part of the table, {CELLS}."
            )
    known = sorted((span, label) for span, label in zip(spans, labels, strict=True) if span)
    if not known:
        raise InputError(f"{sheet} has no ages, only {listing(labels)}. Give a table by age.")
    (lower, upper), label = known[-1]
    parsed = parse_age(label)
    for column in table.header.find("OpenInterval"):
        marked = table.rows.cells[
            per_cell(table.rows.cells[:, column], lambda x: [y.lower() == "true" for y in x], bool)
        ]
        if table.axes.age is not None and label in marked[:, table.axes.age]:
            return [(lower, np.inf) if span == (lower, upper) else span for span in spans]
    if_open = f"If it stands for {lower}+, leave it out with --ages {known[0][0][0]}-{lower - 1}."
    if label.startswith(("(", "]")):
        notes.append(
            f"{WARNING}{sheet}: {quote(label)} is taken as the whole ages {span_label((lower, upper))}. If "
            "the groups were cut from exact ages, each starts a year earlier."
        )
    elif parsed and parsed.form == "single" and upper - lower > 1:
        notes.append(
            f"{sheet}: each age is taken as the start of a group, and the last as "
            f"{span_label((lower, upper))}. {if_open}"
        )
    elif parsed and parsed.form == "single" and lower >= 85:
        notes.append(f"{sheet}: the last age, {lower}, is taken as that age alone. {if_open}")
    elif parsed and parsed.form in ("above", "remainder"):
        notes.append(f"{sheet}: {quote(label)} is taken as ages {lower}+.")
    return spans


def _without_other_words(label: str) -> str:
    """The age in a heading such as ``deaths_60`` or ``Males 85+``."""
    if is_age(label):
        return label
    pieces = label.replace("_", " ").split()
    kept = " ".join(
        p
        for p in pieces
        if any(map(str.isdigit, p)) or not (vocabulary.quantity_of(p) or vocabulary.sex_of(p))
    )
    return kept if is_age(kept) else label
