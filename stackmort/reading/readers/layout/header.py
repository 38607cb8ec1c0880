"""Finding where the title ends and the data begin, and what each column is called."""

import re
from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import is_age, parse_age
from stackmort.data.words import listing, words
from stackmort.reading.readers.options import CELLS, ReadOptions, column_option
from stackmort.reading.readers.sheet import Cells, NotPeriodDataError, Sheet
from stackmort.reading.readers.values.dates import is_date
from stackmort.reading.readers.values.money import CURRENCY, units_in
from stackmort.reading.readers.values.numbers import is_number
from stackmort.reading.readers.values.years import is_recent_year, parse_year

_ROWS_SEARCHED = 200
_ROWS_OF_TABLES = 20_000
_CELLS_SEARCHED = 300
_PLAIN_VALUE = re.compile(r"0?[1-9][-\d./]*")

IsHeader = Callable[[list[str]], bool]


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
        return find_name(name, [self.name(column) for column in range(len(self.parts))])


def find_name(name: object, headings: list[str]) -> list[int]:
    """The headings that are a name, whatever its case and punctuation, or else those with all its words."""
    wanted = words(str(name))
    return (
        [index for index, heading in enumerate(headings) if heading == str(name)]
        or [index for index, heading in enumerate(headings) if wanted and words(heading) == wanted]
        or [index for index, heading in enumerate(headings) if wanted and set(wanted) <= set(words(heading))]
    )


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
    return make_header([sheet.text(row) for row in cells[:first]], cells[first : last + 1], last + 1)


def make_header(title: list[str], written: Cells, start: int, *, keys: int = 1) -> Header:
    """The header that some rows make. The headings of the first `keys` columns cover no others."""
    rows = written.copy()
    for depth, row in enumerate(rows[:-1]):
        # A heading over several columns is written once, in the first of them.
        below = (rows[depth + 1 :] != "").any(axis=0)
        for column in range(keys + 1, len(row)):
            row[column] = row[column] or row[column - 1]
        row[~below & (written[depth] == "")] = ""
    return Header(
        title, written, [[" ".join(part.split()) for part in column if part] for column in rows.T], start
    )


def header_rows(sheet: Sheet, is_header: IsHeader, *, several: bool) -> Iterator[range]:
    """The rows of the first header that `is_header` accepts, or of every one down the sheet."""
    cells, floor = sheet.cells[: _ROWS_OF_TABLES if several else _ROWS_SEARCHED, :_CELLS_SEARCHED], 0
    for main, row in enumerate(cells):
        if main < floor or ((floor or not several) and is_value(row[0])):
            continue
        last = main
        while last < min(len(cells) - 1, main + 3) and _goes_on(cells[last + 1 : last + 3], several):
            last += 1
        if several and last == main + 3 < len(cells) - 1 and _goes_on(cells[last + 1 : last + 3], several):
            continue  # The header ends further down.
        named = [index for index in range(main, last + 1) if is_header(list(cells[index]))]
        first = named[-1] if named else last
        while first > max(floor, last - 4) and _stands_over(sheet, first - 1):
            first -= 1
        # A heading may be broken over two rows, as "Date of" above "birth" is.
        if named or (
            first < last
            and not any(map(is_value, row))
            and is_header([" ".join(filter(None, column)) for column in cells[first : last + 1].T])
        ):
            yield range(first, floor := last + 1)
            if not several:
                return


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a sum of money or a date, and so not a word of a heading."""
    if _PLAIN_VALUE.fullmatch(cell):
        return True
    if not re.search(r"[1-9]", cell):
        return "0" in cell and not re.search(r"[^\W\d]", cell) and not units_in(cell)[1]
    return not re.search(r"[^\W\d_]", CURRENCY.sub("", cell)) or is_number(cell) or is_date(cell)


def _goes_on(rows: Cells, is_table: bool) -> bool:
    """Whether the first of the next rows is more of a header, such as a row of units or of durations."""
    row = rows[0]
    if any(map(is_value, row)):
        return is_table and not row[0] and len(rows) > 1 and is_value(rows[1, 0])
    return any(row[1:]) and (is_table or not any(vocabulary.sexes_of([c for c in row if len(words(c)) == 1])))


def _stands_over(sheet: Sheet, index: int) -> bool:
    """Whether a row above a header has headings for its columns, and is not a line of the title."""
    row = sheet.cells[index]
    if sheet.lines[index] < sheet.lines[index + 1] - 1 and not any("\n" in cell for cell in row):
        return False
    is_whole = not row[0] or sheet.lengths[index] >= sheet.lengths[index + 1]
    spans = is_whole and any(row[2:]) and not any(map(is_value, row)) and not row[0].endswith(":")
    return spans or _continues(row, above=True, across=False)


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
        opens = not whole[0] or names_dimension(whole[0])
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
            f"{seen}. Name the columns with {column_option('age')} and likewise for year, deaths and "
            f"exposure, or {CELLS}."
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


def names_dimension(cell: str) -> bool:
    lists = (vocabulary.AGE, vocabulary.YEAR, vocabulary.SEX)
    short = len(words(cell)) <= 3 and not is_age(cell) and not vocabulary.quantity_of(cell)
    return short and any(terms.within(cell) for terms in lists)


def _holds_data(row: list[str]) -> bool:
    keys = [index for index, cell in enumerate(row) if is_age(cell) or (parse_year(cell) and len(cell) < 12)]
    return bool(keys) and any(map(is_number, row[keys[0] + 1 :]))


def _continues(whole: Cells, *, above: bool, across: bool) -> bool:
    """Whether a row next to the header is more of the header."""
    row = [cell for cell in whole[:_CELLS_SEARCHED] if cell]
    opens = not whole[0] or names_dimension(whole[0])
    if len(row) < 2:
        return not above and across and bool(row) and names_dimension(row[0]) and not parse_age(row[0])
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
        sheet.column_numbers = np.append(sheet.column_numbers[:1].repeat(count), sheet.column_numbers)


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
