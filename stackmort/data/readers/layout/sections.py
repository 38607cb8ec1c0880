"""Ages or years that are written as headings between the rows, and not in a column."""

import numpy as np

from stackmort.data.ages import is_age
from stackmort.data.readers.layout.header import Header
from stackmort.data.readers.sheet import Sheet
from stackmort.data.readers.values.years import is_recent_year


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
