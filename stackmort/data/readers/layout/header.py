"""Finding where the title ends and the data begin, and what each column is called."""

import re
from dataclasses import dataclass

import numpy as np

from stackmort.data.ages import is_age, parse_age
from stackmort.data.readers.options import ReadOptions, column_option
from stackmort.data.readers.sheet import Cells, NotPeriodDataError, Sheet
from stackmort.data.readers.values import vocabulary
from stackmort.data.readers.values.numbers import is_number
from stackmort.data.readers.values.years import is_recent_year, parse_year
from stackmort.data.words import listing, words

_ROWS_SEARCHED = 200
_CELLS_SEARCHED = 300


@dataclass
class Header:
    """The top of a sheet."""

    title: list[str]
    rows: Cells
    """The rows that name the columns."""
    parts: list[list[str]]
    """For each column, what each of those rows calls it."""
    start: int
    """The first row below them."""

    def name(self, column: int) -> str:
        """A column's name, for messages and options."""
        return " ".join(self.parts[column]) or f"column {column + 1}"

    def find(self, name: object) -> list[int]:
        """The columns that go by a name."""
        names = [self.name(column) for column in range(len(self.parts))]
        exact = [column for column, heading in enumerate(names) if heading == str(name)]
        return exact or [column for column, heading in enumerate(names) if words(heading) == words(str(name))]


def without_digits(name: str) -> str:
    """What a column of a wide table is called apart from its year or age."""
    return " ".join(re.sub(r"\d+", " ", name).split())


def find_header(sheet: Sheet, options: ReadOptions) -> Header:
    """Find the last row that could be a header before the first row of data, and the rows that go with it."""
    _split_packed_keys(sheet)
    main, across = _main_row(sheet, options)
    _make_room_for_row_names(sheet, main)
    cells = sheet.cells
    first = last = main
    while first > max(0, main - 3) and _continues(cells[first - 1], above=True, across=across):
        first -= 1
    while last < min(len(cells) - 1, main + 2) and _continues(cells[last + 1], above=False, across=across):
        last += 1
    rows = cells[first : last + 1].copy()
    for depth, row in enumerate(rows[:-1]):
        # A heading over several columns is written once, in the first of them.
        below = (rows[depth + 1 :] != "").any(axis=0)
        for column in range(2, len(row)):
            row[column] = row[column] or row[column - 1]
        row[~below & (cells[first + depth] == "")] = ""
    parts = [[" ".join(part.split()) for part in column if part] for column in rows.T]
    return Header([sheet.text(row) for row in cells[:first]], cells[first : last + 1], parts, last + 1)


def _main_row(sheet: Sheet, options: ReadOptions) -> tuple[int, bool]:
    """The row, and whether it has years or ages across it."""
    given = {words(str(name)) for name in options.columns.values()}
    main, across, longest = None, False, 0
    for index, whole in enumerate(sheet.cells[:_ROWS_SEARCHED]):
        row = [cell for cell in whole[:_CELLS_SEARCHED] if cell]
        if len(row) < 2:
            continue
        labels = _years_across(row) or _ages_across(row)
        # Counts can look like years or ages, but they come after a header, and beside the age of their row.
        opens = not whole[0] or _names_dimension(whole[0])
        late = main is not None and (is_age(row[0]) or (across and is_number(whole[0])))
        if (
            labels
            and not late
            and (labels > longest or (opens and not _ages_across(row) and _years_across(row)))
        ):
            main, across, longest = index, True, labels
        elif not any(map(is_number, row)) and any(_names_axis(cell) or words(cell) in given for cell in row):
            main, across = index, False
        elif main is None and {"x", "t"} <= {cell.lower() for cell in row}:
            main = index
        elif main is not None and _holds_data(row):
            break
    if main is None:
        top = next((row for row in sheet.cells[:_ROWS_SEARCHED] if (row != "").sum() > 1), None)
        seen = "It has no columns" if top is None else f"Its first row is {listing(filter(None, top))}"
        raise NotPeriodDataError(
            f"{sheet.label} has no header that names an age and a year, or that lists single years or ages. "
            f"{seen}. Add a header such as year,age,deaths,exposure, or name the columns with "
            f"{column_option('age')} and likewise for year, deaths and exposure."
        )
    return main, across


def _years_across(row: list[str]) -> int:
    years = sum(map(is_recent_year, row))
    stray = any((is_number(cell) and not parse_year(cell)) or is_age(cell) for cell in row)
    return years if not stray and (years > 1 or _names_axis(row[0])) else 0


def _ages_across(row: list[str]) -> int:
    ages = [age.lower for age in map(parse_age, row) if age and age.form != "remainder"]
    stray = any(is_recent_year(cell) or (is_number(cell) and not is_age(cell)) for cell in row)
    return len(ages) if not stray and len(set(ages)) > 1 and 2 * len(ages) >= len(row) else 0


def _names_axis(cell: str) -> bool:
    lists = (vocabulary.AGE, vocabulary.YEAR, vocabulary.COHORT)
    return len(words(cell)) <= 12 and not is_age(cell) and any(terms.within(cell) for terms in lists)


def _names_dimension(cell: str) -> bool:
    lists = (vocabulary.AGE, vocabulary.YEAR, vocabulary.SEX)
    short = len(words(cell)) <= 3 and not is_age(cell) and not vocabulary.quantity_of(cell)
    return short and any(terms.within(cell) for terms in lists)


def _holds_data(row: list[str]) -> bool:
    keys = [index for index, cell in enumerate(row) if is_age(cell) or (parse_year(cell) and len(cell) < 12)]
    return bool(keys) and any(map(is_number, row[keys[0] + 1 :]))


def _continues(whole: Cells, *, above: bool, across: bool) -> bool:
    """Whether a row next to the header is more of the header."""
    row = [cell for cell in whole[:_CELLS_SEARCHED] if cell]
    opens = not whole[0] or _names_dimension(whole[0])
    if len(row) < 2:
        return not above and across and bool(row) and _names_dimension(row[0]) and not parse_age(row[0])
    if above and len(row) == 2 and whole[0] and len(whole) > 3 and not any(map(is_number, row)):
        # A line such as "Sex, Males" describes the whole table, not the column that it happens to be in.
        return False
    if any(map(is_number, row)) or any(map(is_age, row)):
        return above and not across and opens and bool(_years_across(row) or _ages_across(row))
    return opens


def _split_packed_keys(sheet: Sheet) -> None:
    """Eurostat packs the keys of a row into its first cell, under ``unit,sex,age,geo\\TIME_PERIOD``."""
    corner = sheet.cells[0, 0] if sheet.cells.size else ""
    if sheet.separator == "\t" and "\\" in corner and 0 < (count := corner.count(",")) < 20:
        keys = [
            (cell.partition("\\")[0].split(",") + [""] * count)[: count + 1] for cell in sheet.cells[:, 0]
        ]
        sheet.cells = np.hstack([np.array(keys, dtype=object), sheet.cells[:, 1:]])
        sheet.lengths = sheet.lengths + count


def _make_room_for_row_names(sheet: Sheet, main: int) -> None:
    """R's ``write.table`` writes no heading over the row names, so the header is one cell short."""
    header, below = sheet.cells[main], sheet.cells[main + 1 : main + 21]
    length = sheet.lengths[main]
    if not len(below) or length >= header.size or not header[0]:
        return
    if (sheet.lengths[main + 1 : main + 21] == length + 1).all() and (below[:, length] != "").all():
        numbered = list(below[:, 0]) == [str(number + 1) for number in range(len(below))]
        if numbered or is_recent_year(header[0]) or is_age(header[0]):
            sheet.cells[main] = np.roll(header, 1)
