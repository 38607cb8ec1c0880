"""The second step: from a sheet to its blocks, each with a title, a header and a body."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import is_age, parse_age
from stackmort.data.limits import MAX_BLOCKS, MAX_NOTES, require_within
from stackmort.data.words import fold, listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.block import Block
from stackmort.reading.options import CELLS, ReadOptions, option
from stackmort.reading.sheet import Cells, Sheet
from stackmort.reading.values.dates import is_date
from stackmort.reading.values.money import CURRENCY, units_in
from stackmort.reading.values.numbers import is_number, is_placeholder
from stackmort.reading.values.years import is_recent_year, other_period

#: Whether some headings are those of the kind of table that is looked for.
IsHeader = Callable[[list[str]], bool]

_ROWS_SEARCHED = 200
_CELLS_SEARCHED = 300
_PLAIN_VALUE = re.compile(r"0?[1-9][-\d./]*")
# A number sign starts a comment, unless it starts a spreadsheet's error such as #REF! or #N/A.
_REMARK = re.compile(
    r"#(?![a-z/0]+[!?]|n/a|##)|©|\(c\)|(source|note|quelle|fuente|fonte|bron|kilde|kalla|stand)s? ?:"
)


def split(sheet: Sheet, is_header: IsHeader, options: ReadOptions, *, tables: bool = False) -> list[Block]:
    """The blocks that stand side by side under the first header.

    `tables` is for numbers by age or year, as opposed to a list of people. Years or ages can then be a
    header, and further blocks can follow under other headers.
    """
    finder, blocks = _Finder(sheet, is_header, tables), []
    found = list(islice(finder.headers(), MAX_BLOCKS + 1))
    require_within(MAX_BLOCKS, len(found), sheet.label, "tables")
    for (top, header, is_named), end in zip(found, [top for top, *_ in found[1:]] + [None], strict=False):
        edges = list(_side_by_side(sheet.cells[header.start : end], len(header), is_header))
        for left, right in edges:
            # A line that is written over the first block alone is the title of all.
            title = [
                row[left:right] if any(row[edges[0][1] :]) and edges[1:] else row
                for row in sheet.cells[top : header.start]
            ]
            body = slice(header.stop, end)
            block = Block(
                sheet,
                options,
                list(filter(None, map(sheet.text, title))),
                sheet.cells[header, left:right],
                sheet.cells[body, left:right],
                sheet.lines[body],
                left,
                sheet.area(header.start, (end or 0) - 1, left, right - 1),
                is_named,
            )
            blocks.append(block.take(block.cells.astype(bool).any(axis=1)) if edges[1:] else block)
    return blocks


def only_block(sheets: Sequence[Sheet], is_header: IsHeader, needs: str, options: ReadOptions) -> Block:
    """The one list of people in some sheets. `needs` is what its header names, such as ``sex and age``.

    Blocks side by side with the same headings are put one under another.
    """
    every = [split(sheet, is_header, options) for sheet in sheets]
    found = [blocks for blocks in every if blocks and blocks[0].is_named]
    if found[1:]:
        names = [blocks[0].sheet.name for blocks in found]
        raise InputError(
            f"{sheets[0].file} has {needs} in several sheets: {listing(names, 50)}. "
            f"Choose one with {option('sheet', names[0])}."
        )
    if not found:
        sheet = max(sheets, key=lambda sheet: sheet.cells.size)
        bare = Block(sheet, options, [], sheet.cells[:0], sheet.cells, sheet.lines)
        if is_header([*map(bare.letter, range(len(bare.names)))]):
            return bare
        raise InputError(
            f"{sheet.label} has no header that names {needs}. {first_row(sheet)}. Name each column with "
            f"--column ROLE=NAME (in Python, columns=), where NAME is its heading or is like 'column C', or "
            f"{CELLS}."
        )
    first, *others = blocks = found[0]
    if any(block.names != first.names for block in others):
        raise InputError(
            f"{first.sheet.label} has tables side by side, in {listing(block.area for block in blocks)}. "
            f"Choose one with {option('cells', first.area)}."
        )
    if not others:
        return first
    first.sheet.note(f"{len(blocks)} blocks side by side are read as one list.")
    lines = np.concatenate([block.lines for block in blocks])
    return replace(first, cells=np.vstack([block.cells for block in blocks]), lines=lines)


def first_row(sheet: Sheet) -> str:
    """What a sheet starts with, for a message that finds no header."""
    top = next((row for row in sheet.cells[:_ROWS_SEARCHED] if np.count_nonzero(row) > 1), None)
    return (
        f"Its first line is {quote(sheet.cells[0, 0])}"
        if top is None
        else f"Its first row is {listing(filter(None, top), 20)}"
    )


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a sum of money or a date, and so not a word of a heading."""
    if _PLAIN_VALUE.fullmatch(cell):
        return True
    if not re.search(r"[1-9]", cell):
        return "0" in cell and not re.search(r"[^\W\d]", cell) and not units_in(cell)[1]
    return not re.search(r"[^\W\d_]", CURRENCY.sub("", cell)) or is_number(cell) or is_date(cell)


def is_remark(row: Sequence[str] | Cells) -> bool:
    """Whether a row is a comment or names a source, whatever numbers it has."""
    return bool(_REMARK.match(fold(row[0][:20]))) and (row[0] != "#" or not all(row[1:]))


def counts_up(column: Sequence[str] | Cells) -> bool:
    """Whether a column starts with ages one after another. The first may be like ``<= 20``."""
    ends = [age.upper for age in map(parse_age, filter(is_age, column[:12])) if age]
    return len(ends) > 2 and set(np.diff(ends[:-1])) == {1} and ends[-1] > ends[-2]


def _names_dimension(cell: str) -> bool:
    is_short = len(words(cell)) <= 3 and not is_age(cell) and not vocabulary.quantity_of(cell)
    return is_short and vocabulary.says(cell, "age", "year", "sex")


class _Finder:
    """Tells headers from titles and from rows of data."""

    def __init__(self, sheet: Sheet, is_header: IsHeader, tables: bool) -> None:
        self.sheet, self.is_header, self.tables = sheet, is_header, tables
        self.cells = sheet.cells[:, :_CELLS_SEARCHED]
        self.counts = np.count_nonzero(self.cells if tables else self.cells[: 2 * _ROWS_SEARCHED], axis=1)

    def headers(self) -> Iterator[tuple[int, range, bool]]:
        """For each block: its first row, the rows of its header, and whether that has what is looked for."""
        cells, size = self.cells, len(self.counts)
        if not (header := self.header_from(0, _ROWS_SEARCHED)):
            for start in filter(self.is_data, range(min(size, _ROWS_SEARCHED))):
                has_headings = start and any(cells[start - 1, 1:])
                yield 0, range(self.top_of(start - 1, 0) if has_headings else start, start), False
                break
            return
        yield 0, header, True
        if not self.tables:
            return
        require_within(MAX_NOTES, len(set(cells[self.counts == 1, 0])), self.sheet.label, "lines of notes")
        # Another header stands after a gap or a title, or starts as the first does.
        is_apart = np.append(False, (np.diff(self.sheet.lines) > 1) | (self.counts[:-1] == 1))
        starts_alike = np.isin(cells[:, 0], list(filter(None, cells[header, 0])))
        floor = header.stop
        for index in np.flatnonzero((is_apart | starts_alike) & (self.counts > 1)).tolist():
            if index <= floor or self.is_data(index, is_first=False):
                continue
            top = next(
                (row + 1 for row in range(index, floor - 1, -1) if self.is_data(row, is_first=False)), 0
            )
            if top and (later := self.header_from(top, 0)):
                # A header that is printed again starts no new block.
                if not np.array_equal(cells[later], cells[header]):
                    yield top, (header := later), True
                floor = later.stop

    def header_from(self, floor: int, reach: int) -> range | None:
        """The header above the first data. Up to `reach` rows with numbers in them may be part of a title."""
        main, size = None, len(self.counts)
        for index in range(floor, min(size, floor + _ROWS_SEARCHED)):
            if not self.is_data(index, is_first=bool(reach)):
                main = index if self.is_main(index, floor) else main
            elif main is not None:
                # A line such as "Updated,2024" can stand between a title that speaks of ages and the header.
                ahead = range(index + 1, min(size, index + 3))
                if not any(
                    self.counts[row] > self.counts[index]
                    and not self.is_data(row, is_first=False)
                    and self.is_main(row, row)
                    for row in ahead
                ):
                    break
            elif index >= floor + reach:
                return None
        else:
            if not reach:
                return None
        if main is None:
            return None
        last = main
        while last + 1 < index and self.goes_on(self.cells[last + 1], self.cells[index]):
            last += 1
        return range(self.top_of(main, floor), last + 1)

    def is_data(self, index: int, *, is_first: bool = True) -> bool:
        if self.counts[index] < 2:
            return False
        row = self.cells[index]
        signs = (
            self.tables and is_placeholder(cell) and cell.isupper() == cell.isalpha() for cell in row if cell
        )
        has_values = any(map(is_value, row[::-1])) or any(signs)
        return has_values and not is_remark(row) and not self.is_axis(row, is_first)

    def is_axis(self, row: Cells, is_first: bool = True) -> bool:
        """Whether the numbers in a row are headings: years, ages or durations.

        Counts can look like those, but they stand beside the age or the year of their row.
        """
        corner, others = row[0], [cell for cell in row[1:] if cell]
        is_keyed = is_age(corner) or is_value(corner)
        if (
            not self.tables
            or is_keyed
            or not all(is_age(cell) or is_recent_year(cell) for cell in filter(is_number, others))
        ):
            return False
        years = [cell for cell in others if is_recent_year(cell) or other_period(cell)]
        is_named = _names_dimension(corner)
        if years:
            steps = set(np.abs(np.diff([int(year) for year in years if year.isdecimal()]))) - {0}
            return not any(map(is_age, others)) and (
                is_named
                or (
                    (len(others) > 1 or not corner)
                    and (is_first or len(steps) < 2)
                    and (len(years) > 1 or not others[1:])
                )
            )
        ages = [age.lower for age in map(parse_age, others) if age]
        # Each age may head several columns, such as one for each year.
        starts = ages[:: ages.count(ages[0])] if ages else []
        if len(starts) > 2 and set(np.diff(starts)) == {1} and ages == sorted(starts * ages.count(ages[0])):
            return 2 * len(ages) >= len(others)
        rise = 2 * len(ages) >= len(others) and 3 * sum(np.diff(ages) > 0) >= len(ages) > 1
        return bool(rise or (ages and is_named))

    def is_main(self, index: int, floor: int) -> bool:
        """Whether a row has what a header needs. A heading may be broken, as "Date of" above "birth" is."""
        row = self.cells[index]
        joined = [
            " ".join(filter(None, column)) for column in self.cells[self.top_of(index, floor) : index + 1].T
        ]
        is_whole = (
            self.is_header(list(row))
            or self.is_axis(row)
            or (
                self.is_header(joined)
                and (self.tables or not any(vocabulary.sexes_of([cell for cell in row if len(cell) == 1])))
            )
        )
        return self.counts[index] > 1 and is_whole and not is_remark(row)

    def goes_on(self, row: Cells, data: Cells) -> bool:
        """Whether a row below the header is more of it, such as units, and not a label of the rows."""
        over_numbers = any(cell and is_value(below) for cell, below in zip(row[1:], data[1:], strict=True))
        is_person = not self.tables and any(vocabulary.sex_of(cell) for cell in row if len(words(cell)) == 1)
        return (over_numbers and not is_person and not is_remark(row)) or all(
            map(_names_dimension, filter(None, row))
        )

    def top_of(self, index: int, floor: int) -> int:
        """The first of the rows above one that head its columns, and are not lines of a title."""
        sheet = self.sheet
        for above in range(index - 1, max(floor, index - 4) - 1, -1):
            row = self.cells[above]
            is_apart = sheet.row_numbers[above] < sheet.row_numbers[above + 1] - 1
            # A line such as "Sex, Males" describes the whole table, not the column that it happens to be in.
            is_pair = (
                self.tables
                and row[0]
                and self.counts[above] == 2
                and len(row) > 3
                and not vocabulary.AGE.match(row[0])
            )
            is_full = any(row[2:]) and sheet.lengths[above] >= sheet.lengths[index] and sheet.separator != " "
            spans = (
                not row[0] or _names_dimension(row[0]) or (is_full and not re.search(r"[\d:]", "".join(row)))
            )
            if is_apart or is_pair or not (spans and any(row[1:])) or self.is_data(above):
                break
            index = above
        return index


def _side_by_side(cells: Cells, depth: int, is_header: IsHeader) -> Iterator[tuple[int, int]]:
    """Where each block starts and ends. One starts after a gap, or where the first heading comes again."""
    names = [" ".join(filter(None, column)) for column in cells[:depth].T]
    own = [next(filter(None, column[::-1]), "") for column in cells[:depth].T]

    def stands_alone(left: int, right: int) -> bool:
        return is_header(names[left:right]) or (left in afresh and right > left + 1)

    is_gap = [not name and not any(cells[:, column]) for column, name in enumerate(names)]
    # Ages start afresh at a column with no heading that counts up.
    afresh = [
        c
        for c in range(2, len(names))
        if depth and not names[c] and any(names[1:c]) and counts_up(cells[depth:, c])
    ]
    starts = [
        c for c in range(1, len(names)) if c in afresh or (names[c] and (is_gap[c - 1] or own[c] == own[0]))
    ]
    edges = [0]
    for start, end in pairwise([*starts, len(names)]):
        is_repeat = list(filter(None, own[edges[-1] : start])) == list(filter(None, own[start:end]))
        if (is_repeat and end - start > 1) or (stands_alone(edges[-1], start) and stands_alone(start, end)):
            edges.append(start)
    for left, right in pairwise([*edges, len(names)]):
        used = [column for column in range(left, right) if not is_gap[column]]
        yield used[0], used[-1] + 1
