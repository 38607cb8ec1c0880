"""Telling the rows of data from totals, headings and notes, and reading their ages and years."""

import re
from dataclasses import dataclass, field, replace
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from stackmort.data import vocabulary
from stackmort.data.ages import intervals, is_age
from stackmort.data.limits import require_within
from stackmort.data.words import fold, listing, quote, runs
from stackmort.errors import InputError
from stackmort.reading.readers.layout.axes import Axes
from stackmort.reading.readers.layout.header import Header
from stackmort.reading.readers.options import CELLS
from stackmort.reading.readers.sheet import Cells, NotPeriodDataError, Sheet, per_cell
from stackmort.reading.readers.values.numbers import is_number, is_placeholder
from stackmort.reading.readers.values.years import parse_year

Mask = NDArray[np.bool_]

# A number sign starts a comment, unless it starts a spreadsheet's error such as #REF! or #N/A.
_REMARK = re.compile(
    r"#(?![a-z/0]+[!?]|n/a|##)|©|\(c\)|(source|note|quelle|fuente|fonte|bron|kilde|kalla|stand|copyright)s?\b"
)
_MOST_NOTES = 10_000
_MOST_LABELS = 20_000


@dataclass
class Rows:
    """The rows of data in a sheet."""

    cells: Cells
    lines: NDArray[np.int64]
    lengths: NDArray[np.int64]
    names: list[str]
    """The columns' names. Headings between the rows make one more column, called ``section``."""
    found: int = 0
    """How many there were before any was picked."""
    aside: Cells = field(default_factory=lambda: np.empty((0, 0), dtype=object))
    """The rows of totals and of unknown ages."""

    def take(self, kept: Mask) -> "Rows":
        """Keep some rows."""
        return replace(self, cells=self.cells[kept], lines=self.lines[kept], lengths=self.lengths[kept])


def is_aside(label: str) -> bool:
    """Whether a label in place of an age or a year marks a total, or people whose age is not known."""
    lists = (vocabulary.TOTAL, vocabulary.UNKNOWN, vocabulary.NOT_AN_AGE)
    return not is_age(label) and any(terms.within(label) for terms in lists)


def find_rows(sheet: Sheet, header: Header, axes: Axes) -> Rows:
    """Keep the rows that have an age and a year. Any other row with numbers in it is an error."""
    names = [header.name(column) for column in range(len(header.parts))]
    below = slice(header.start, None)
    rows = Rows(sheet.cells[below].copy(), sheet.lines[below], sheet.lengths[below], names)
    for column in axes.keys:
        if len(set(rows.cells[:, column])) > _MOST_LABELS:
            raise InputError(f"{sheet.label}: {quote(names[column])} has too many values for ages or years.")
    rows = _without_repeats_and_totals(sheet, rows, header, axes)
    rows = _filled_down(rows, min(axes.across) if axes.across else max(axes.keys) + 1)
    aside = np.zeros(len(rows.cells), dtype=bool)
    valid = ~aside
    for column in axes.keys:
        labels = rows.cells[:, column]
        aside |= per_cell(
            labels, lambda written: [is_aside(label) and len(label) < 60 for label in written], bool
        )
        valid &= per_cell(labels, _are_ages if column == axes.age else _are_years, bool)
    if aside.any():
        skipped = [
            label for label in dict.fromkeys(rows.cells[aside][:, axes.keys].ravel()) if is_aside(label)
        ]
        sheet.notes.append(f"{sheet.label}: the rows for {listing(skipped, 4)} were left out.")
    valid &= ~aside
    _drop_footnotes(rows, axes, valid)
    sections = _sections(sheet, rows, header, axes, valid, aside)
    if not valid.any():
        raise NotPeriodDataError(f"{sheet.label} has no rows with an age and a year. Check the file.")
    if len(set(sections[valid])) > 1 or (sections[valid][0] and sections[valid][0] not in header.title):
        rows = Rows(np.column_stack([rows.cells, sections]), rows.lines, rows.lengths, [*names, "section"])
    return replace(rows.take(valid), found=int(valid.sum()), aside=rows.cells[aside])


def _drop_footnotes(rows: Rows, axes: Axes, valid: Mask) -> None:
    """Unmark the last rows if they are numbered footnotes, whose numbers pass for ages."""
    last = np.flatnonzero(valid).max(initial=0)
    while last > 0 and not (
        valid[last]
        and any(x and (is_number(x) or is_placeholder(x)) for x in np.delete(rows.cells[last], axes.keys))
    ):
        last -= 1
    tail = last + 1 + np.flatnonzero(valid[last + 1 :])
    if tail.size and all(re.search(r"[^\W\d]{3}", " ".join(row)) for row in rows.cells[tail]):
        # Straight below the numbers, only a first footnote cannot be the table's next row.
        is_apart = rows.lines[tail[0]] > rows.lines[last] + 1
        valid[tail] = not ((is_apart and rows.cells[tail[0], 0].isdigit()) or rows.cells[tail[0], 0] == "1")


def _are_ages(labels: list[str]) -> list[bool]:
    return [span is not None for span in intervals(labels)]


def _are_years(labels: list[str]) -> list[bool]:
    return [parse_year(label) is not None and len(label.split()) <= 5 for label in labels]


def _without_repeats_and_totals(sheet: Sheet, rows: Rows, header: Header, axes: Axes) -> Rows:
    """Drop a header that is printed again, and totals that are marked outside the age and year."""
    cells = rows.cells
    dropped = np.zeros(len(cells), dtype=bool)
    for row in header.rows:
        alike = np.flatnonzero(cells[:, axes.keys[0]] == row[axes.keys[0]])
        dropped[alike[(cells[alike] == row).all(axis=1)]] = True
    totals = np.zeros_like(dropped)
    for column in header.find("notes"):
        totals |= cells[:, column] == "Total"
    for index in np.flatnonzero((cells[:, axes.keys] == "").any(axis=1)):
        row = cells[index, : max(axes.keys) + 1]
        marked = any(vocabulary.TOTAL.match(cell) for cell in row if cell)
        totals[index] |= marked and not row[-1] and any(map(is_number, cells[index]))
    if totals.any():
        sheet.notes.append(f"{sheet.label}: {totals.sum():,} rows of totals were left out.")
    return rows.take(~dropped & ~totals)


def _filled_down(rows: Rows, end: int) -> Rows:
    """Repeat a label that is written once for a block of rows, as merged cells and many offices do."""
    blank = rows.cells == ""
    full = (~blank).sum(axis=1) > 1
    heading = np.zeros_like(full)
    for column in range(end if full.any() else 0):
        if blank[full, column].mean() >= 0.4 and not blank[: full.argmax() + 1, column].all():
            source = np.maximum.accumulate(np.where(blank[:, column], 0, np.arange(len(blank))))
            reached = full | ~blank[:, column + 1 : end].all(axis=1)
            rows.cells[reached, column] = rows.cells[source[reached], column]
            heading |= ~full & ~blank[:, column]
    return rows.take(~heading)


def _sections(sheet: Sheet, rows: Rows, header: Header, axes: Axes, valid: Mask, aside: Mask) -> Cells:
    """The heading over each row, once every row that is not data has been accounted for."""
    last = np.flatnonzero(valid).max(initial=-1)
    beside = np.setdiff1d(np.arange(rows.cells.shape[1]), axes.keys)
    usual = sum(map(is_number, rows.cells[last, beside])) if last >= 0 else 1
    headings = {-1: header.title[-1] if header.title else ""}
    others = np.flatnonzero(~valid & ~aside)
    require_within(_MOST_NOTES, others.size, sheet.label, "rows that have no age and year")
    for index in others.tolist():
        row = rows.cells[index]
        text = sheet.text(row)
        if _REMARK.match(fold(text[:20])):
            continue
        numbers = sum(map(is_number, row[beside]))
        prose = any(cell and not is_number(cell) and not is_placeholder(cell) for cell in row[beside[-1:]])
        if numbers and (index < last or (numbers >= usual and not prose)):
            _refuse(sheet, rows, axes, index)
        if index < last and not any(cell and is_placeholder(cell) for cell in row[beside]):
            headings[index] = text
    if (under := rows.lines[others[others > last]]).size and last >= 0:
        unit = "lines" if sheet.separator else "rows"
        sheet.notes.append(
            f"{sheet.label}: notes below the table were left out ({unit} {runs(under.tolist())})."
        )
    texts = np.array(list(headings.values()), dtype=object)
    return texts[np.searchsorted(list(headings), np.arange(len(valid)), side="right") - 1]


def _refuse(sheet: Sheet, rows: Rows, axes: Axes, index: int) -> NoReturn:
    row, place = rows.cells[index], sheet.at(rows.lines[index])
    if axes.year is not None and not _are_years([row[axes.year]])[0]:
        role, label, remedy = "year", row[axes.year], "A row needs one calendar year, such as 1990"
    else:
        role, label, remedy = "age", row[axes.keys[0]], "A row needs one such as 60, 60-64 or 85+"
        if re.search(r"\d{4}-\d\d-\d\d|\d/\d+/\d|\d[-. ]+[A-Z][a-z]{2}\b|^[A-Z][a-z]{2}[-. ]+\d", label):
            remedy = "A spreadsheet may have turned a group such as 1-4 into a date. Give the original file"
    wanted = "an age" if role == "age" else "a year"
    fault = f"{quote(label)} is not {wanted}" if label else f"the {role} is empty"
    raise InputError(f"{place}: {fault}. {remedy}. If the row is no part of the table, {CELLS}.")
