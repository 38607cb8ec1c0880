"""The second step: from a sheet to its blocks, each with a title, a header and a body."""

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import islice, pairwise

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import is_age, parse_age
from stackmort.data.limits import MAX_BLOCKS, MAX_NOTES, require_within
from stackmort.data.words import fold, listing, words
from stackmort.errors import InputError
from stackmort.reading.block import Block
from stackmort.reading.options import CELLS, ReadOptions, option
from stackmort.reading.sheet import Cells, Sheet
from stackmort.reading.values.dates import is_date
from stackmort.reading.values.money import CURRENCY
from stackmort.reading.values.numbers import is_number, is_placeholder
from stackmort.reading.values.years import is_recent_year, other_period

#: Whether some headings are those of the kind of table that is looked for.
IsHeader = Callable[[list[str]], bool]

_SEARCHED = 200
# A number sign starts a comment, unless it starts a spreadsheet's error such as #REF! or #N/A.
_REMARK = re.compile(
    r"#(?![a-z/0]+[!?]|n/a|##)|©|\(c\)|(source|note|quelle|fuente|fonte|bron|kilde|kalla|stand)s? ?:"
)


def split(sheet: Sheet, is_header: IsHeader, options: ReadOptions, *, tables: bool = False) -> list[Block]:
    """The blocks that stand side by side under the first header.

    `tables` is for numbers by age or year, as opposed to a list of people. Years or ages can then be a
    header, and further blocks can follow under other headers.
    """
    found = [*islice(_Finder(sheet, is_header, tables).headers(), MAX_BLOCKS + 1)]
    require_within(MAX_BLOCKS, len(found), sheet.label, "tables")
    blocks = []
    ends = [top for top, _, _ in found[1:]] + [len(sheet.cells)]
    for (top, header, is_named), end in zip(found, ends, strict=True):
        edges = [*_side_by_side(sheet.cells[header.start : end], len(header), is_header)]
        for left, right in edges:
            # A line that is written over the first block alone is the title of all.
            title = [
                sheet.text(row[left:right] if edges[1:] and any(row[edges[0][1] :]) else row)
                for row in sheet.cells[top : header.start]
            ]
            block = Block(
                sheet,
                options,
                [*filter(None, title)],
                sheet.cells[header, left:right],
                sheet.cells[header.stop : end, left:right],
                sheet.lines[header.stop : end],
                left,
                sheet.area(header.start, end - 1, left, right - 1),
                is_named,
            )
            blocks.append(block.take(np.count_nonzero(block.cells, axis=1) > 0) if edges[1:] else block)
    return blocks


def only_block(sheets: Sequence[Sheet], is_header: IsHeader, needs: str, options: ReadOptions) -> Block:
    """The one list of people in some sheets. `needs` is what its header names, such as ``sex and age``.

    Blocks side by side with the same headings are put one under another.
    """
    every = [split(sheet, is_header, options) for sheet in sheets]
    found = [blocks for blocks in every if blocks[0].is_named]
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
    first = (blocks := found[0])[0]
    if found[1:]:
        raise InputError(
            f"{first.sheet.file} has {needs} in several sheets: "
            f"{listing((some[0].sheet.name for some in found), 50)}. Choose one with "
            f"{option('sheet', first.sheet.name)}."
        )
    if any(block.names != first.names for block in blocks):
        raise InputError(
            f"{first.sheet.label} has tables side by side, in {listing(block.area for block in blocks)}. "
            f"Choose one with {option('cells', first.area)}."
        )
    for block in blocks[1:]:
        first.sheet.note(f"the blocks side by side are read as one list, also {block.area}.")
        first = replace(first, cells=np.r_[first.cells, block.cells], lines=np.r_[first.lines, block.lines])
    return first


def first_row(sheet: Sheet) -> str:
    """What a sheet starts with, for a message that finds no header."""
    top = max(sheet.cells[:_SEARCHED], key=lambda row: np.count_nonzero(row) > 1)
    return f"Its first row is {listing(filter(None, top), 20)}"


def is_value(cell: str) -> bool:
    """Whether a cell is a number, a sum of money or a date, and so not a word of a heading."""
    if not re.search(r"[1-9]", cell):  # A heading such as (000) is a unit.
        return bool(re.fullmatch(r"\W*00?([.,]0+)?\W*", cell))
    return (
        cell.isdecimal()
        or not re.search(r"[^\W\d_]", CURRENCY.sub("", cell))
        or is_number(cell)
        or is_date(cell)
    )


def is_remark(row: Sequence[str] | Cells) -> bool:
    """Whether a row is a comment or names a source, whatever numbers it has."""
    return bool(_REMARK.match(fold(row[0][:20]))) and (row[0] != "#" or not all(row[1:]))


def counts_up(column: Sequence[str] | Cells) -> bool:
    """Whether a column starts with ages one after another. The first may be like ``<= 20``."""
    steps = np.diff([age.upper for age in map(parse_age, filter(is_age, column[:12])) if age])
    return set(steps[:-1]) == {1} and steps[-1] > 0


def _names_dimension(cell: str) -> bool:
    is_short = len(words(cell)) <= 3 and not is_age(cell) and not vocabulary.quantity_of(cell)
    return is_short and vocabulary.says(cell, "age", "year", "sex")


def _is_axis(row: Cells) -> bool:
    """Whether the numbers in a row are headings: years, ages or durations.

    Counts can look like those, but they stand beside the age or the year of their row, and are in no order.
    """
    corner, *others = row[0], *filter(None, row[1:])
    if is_age(corner) or is_value(corner):
        return False
    if not all(is_age(cell) or is_recent_year(cell) for cell in filter(is_number, others)):
        return False
    if years := [cell for cell in others if is_recent_year(cell) or other_period(cell)]:
        steps = np.abs(np.diff([*map(int, filter(str.isdecimal, years))]))
        is_regular = len({*steps, 0}) < 3 or np.median(steps) <= 1 or (not corner and years == sorted(years))
        is_enough = years[1:] or not (corner or others[1:])
        return not any(map(is_age, others)) and bool(_names_dimension(corner) or (is_enough and is_regular))
    ages = [age.lower for age in map(parse_age, others) if age]
    rise = 2 * len(ages) >= len(others) and np.sign(np.diff(ages)).sum() > 0
    return bool(rise or (ages and _names_dimension(corner)))


class _Finder:
    """Tells headers from titles and from rows of data."""

    def __init__(self, sheet: Sheet, is_header: IsHeader, tables: bool) -> None:
        self.sheet, self.is_header, self.tables = sheet, is_header, tables
        self.cells = sheet.cells[: None if tables else _SEARCHED + 3, :300]
        self.counts = np.count_nonzero(self.cells, axis=1)

    def headers(self) -> Iterator[tuple[int, range, bool]]:
        """For each block: its first row, the rows of its header, and whether that has what is looked for."""
        cells, counts = self.cells, self.counts
        require_within(MAX_NOTES, len(set(cells[counts == 1, 0])), self.sheet.label, "lines of notes")
        if not (header := self.header_from(0, _SEARCHED)):
            start = next(filter(self.is_data, range(len(cells))[:_SEARCHED]), 0)
            has_headings = start and any(cells[start - 1, 1:])
            yield 0, range(self.top_of(start - 1, 0) if has_headings else start, start), False
            return
        yield 0, header, True
        # Another header stands after a gap or a title, or starts as the first does.
        is_apart = np.append(False, (np.diff(self.sheet.lines[: len(cells)]) > 1) | (counts[:-1] == 1))
        may_head = is_apart | np.isin(cells[:, 0], [*filter(None, cells[header, 0])])
        floor = header.stop
        for index in np.flatnonzero(may_head & (counts > 1) & self.tables).tolist():
            top = next(filter(self.is_data, range(index, floor - 1, -1)), -1) + 1
            floor = max(floor, index)
            if 0 < top <= index and (later := self.header_from(top, 0)):
                # A header that is printed again starts no new block.
                if not np.array_equal(cells[later], cells[header]):
                    yield top, (header := later), True
                floor = later.stop

    def header_from(self, top: int, reach: int) -> range | None:
        """The last header above the first data. Up to `reach` rows with numbers may be part of a title."""
        main, rows = None, range(len(self.cells))
        for index in rows[top:][:_SEARCHED]:
            if self.is_main(index, top):
                main = index
            elif self.is_data(index) and (main is not None or not reach):
                # A line such as "Updated,2024" can stand between a title that speaks of ages and the header.
                fuller = (row for row in rows[index:][1:3] if self.counts[row] > self.counts[index])
                if not (reach and any(self.is_main(row, row) for row in fuller)):
                    break
        if main is None or not (reach or self.is_data(index)):
            return None
        end = main + 1
        while end < index and self.goes_on(self.cells[end], self.cells[index]):
            end += 1
        return range(self.top_of(main, top), end)

    def is_data(self, index: int) -> bool:
        row = self.cells[index]
        if self.counts[index] < 2 or is_remark(row) or (self.tables and _is_axis(row)):
            return False
        signs = (cell.isupper() == cell.isalpha() for cell in filter(is_placeholder, filter(None, row)))
        return any(map(is_value, row[::-1])) or (self.tables and any(signs))

    def is_main(self, index: int, floor: int) -> bool:
        """Whether a row has what a header needs. A heading may be broken, as "Date of" above "birth" is."""
        row = self.cells[index]
        if self.counts[index] < 2 or is_remark(row) or self.is_data(index):
            return False
        if self.is_header([*row]) or (self.tables and _is_axis(row)):
            return True
        joined = [
            " ".join(filter(None, part)) for part in self.cells[self.top_of(index, floor) : index + 1].T
        ]
        return self.is_header(joined) and not self.is_person(row)

    def is_person(self, row: Cells) -> bool:
        return not self.tables and any(vocabulary.sex_of(cell) for cell in row if len(words(cell)) == 1)

    def goes_on(self, row: Cells, data: Cells) -> bool:
        """Whether a row below the header is more of it, such as units, and not a label of the rows."""
        over_numbers = any(map(is_value, data[1:][row[1:] != ""])) and not is_remark(row)
        return (over_numbers and not self.is_person(row)) or all(map(_names_dimension, filter(None, row)))

    def top_of(self, index: int, floor: int) -> int:
        """The first of the rows above one that head its columns, and are not lines of a title."""
        sheet = self.sheet
        for above in range(floor, index)[:-5:-1]:
            corner, *rest = row = self.cells[above]
            # A line such as "Sex, Males" describes the whole table, not the column that it happens to be in.
            is_pair = (
                self.tables and self.counts[above] == 2 and rest[2:] and not vocabulary.AGE.match(corner)
            )
            is_full = (
                any(rest[1:]) and sheet.lengths[above] >= sheet.lengths[index] and sheet.separator != " "
            )
            spans = _names_dimension(corner) or (is_full and not re.search(r"[\d:]", "".join(row)))
            is_next = sheet.row_numbers[above] + 1 >= sheet.row_numbers[index]
            if not (is_next and any(rest)) or (corner and (is_pair or not spans)) or self.is_data(above):
                break
            index = above
        return index


def _side_by_side(cells: Cells, depth: int, is_header: IsHeader) -> Iterator[tuple[int, int]]:
    """Where each block starts and ends. One starts after a gap, or where the first heading comes again."""
    names = [" ".join(filter(None, column)) for column in cells[:depth].T]
    own = [next(filter(None, column[::-1]), "") for column in cells[:depth].T]
    is_gap = [not (name or any(column)) for name, column in zip(names, cells.T, strict=True)]
    # Ages start afresh at a column with no heading that counts up.
    afresh = [
        c for c, name in enumerate(names) if not name and counts_up(cells[depth:, c]) and any(names[1:c])
    ]

    def stands_alone(left: int, right: int) -> bool:
        return is_header(names[left:right]) or (left in afresh and right > left + 1)

    starts = [
        c for c in range(1, len(names)) if c in afresh or (own[c] and (is_gap[c - 1] or own[c] == own[0]))
    ]
    edges = [0]
    for start, end in pairwise([*starts, len(names)]):
        is_repeat = [*filter(None, own[edges[-1] : start])] == [*filter(None, own[start:end])]
        if (is_repeat and end - start > 1) or (stands_alone(edges[-1], start) and stands_alone(start, end)):
            edges.append(start)
    for left, right in pairwise([*edges, len(names)]):
        used = [column for column in range(left, right) if not is_gap[column]]
        yield used[0], used[-1] + 1
