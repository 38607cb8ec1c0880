"""Sheets in sections: under ages or years written as headings, or in blocks side by side."""

from dataclasses import replace
from itertools import pairwise

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import is_age
from stackmort.reading.readers.formats.ranges import cut, range_of, with_own_range
from stackmort.reading.readers.layout.header import Header
from stackmort.reading.readers.sheet import Sheet
from stackmort.reading.readers.values.years import is_recent_year


def side_by_side(sheet: Sheet) -> list[Sheet]:
    """The blocks of a sheet whose heading of ages comes again further right, or an empty list."""
    for depth, row in enumerate(sheet.cells[:30, :1000]):  # noqa: B007
        ages = [column for column, cell in enumerate(row) if cell and vocabulary.AGE.match(cell)]
        if 1 < len(ages) <= 12 and min(np.diff(ages)) > ages[0] + 1:
            break
    else:
        return []
    blocks, is_shared = [], (sheet.cells[:depth, 1:] == "").all(axis=1)
    for left, right in pairwise([*(column - ages[0] for column in ages), sheet.cells.shape[1]]):
        cells = sheet.cells[:, left:right].copy()
        cells[:depth, 0] = np.where(is_shared, sheet.cells[:depth, 0], cells[:depth, 0])
        block = replace(
            sheet, cells=cells, lengths=sheet.lengths - left, column_numbers=sheet.column_numbers[left:right]
        )
        area = range_of(block, (0, len(cells) - 1), (0, right - left - 1))
        (block,) = cut([block], area)
        blocks.append(with_own_range(replace(block, notes=[*sheet.notes]), area))
    return blocks


def lift_sections(sheet: Sheet, header: Header) -> bool:
    """Copy such headings into a new first column, if there are any. The first may be above the header."""
    lone = np.flatnonzero((sheet.cells != "").sum(axis=1) == 1)
    lone = lone[lone >= len(header.title) - 1]
    texts = {int(row): sheet.text(sheet.cells[row]) for row in lone}
    for role, fits in (("age", is_age), ("year", is_recent_year)):
        starts = [row for row, text in texts.items() if fits(text)]
        if len(starts) < 2:
            continue
        # Any other heading, such as "Total", ends the section above it.
        headings = {-1: ""} | {row: text for row, text in texts.items() if row >= starts[0]}
        above = np.searchsorted(list(headings), np.arange(len(sheet.cells)), side="right") - 1
        column = np.array(list(headings.values()), dtype=object)[above]
        column[lone] = ""
        for row in header.rows:
            column[(sheet.cells == row).all(axis=1)] = ""
        sheet.cells[starts] = ""
        sheet.cells, sheet.lengths = np.column_stack([column, sheet.cells]), sheet.lengths + 1
        header.rows = np.column_stack([np.full(len(header.rows), "", dtype=object), header.rows])
        header.parts.insert(0, [role])
        sheet.notes.append(f"{sheet.label}: the headings between the rows are taken as the {role}.")
        return True
    return False
