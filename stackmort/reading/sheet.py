"""A rectangle of text cells, which every format is reduced to, and ranges in it such as ``B7:F110``."""

import datetime
import math
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from numbers import Real
from string import ascii_uppercase
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.limits import MAX_COLUMNS, MAX_ROWS, MAX_TABLE_CELLS, require_within
from stackmort.errors import InputError, StackmortError

Cells = NDArray[np.object_]
Mask = NDArray[np.bool_]
Indices = NDArray[np.intp]

_RECTANGLE = re.compile(":".join([r"(?=[A-Z\d])([A-Z]{0,3})(\d{0,8})"] * 2), re.ASCII)
_NO_END = 10**9


class NotATableError(InputError):
    """A sheet holds something else than is looked for. Beside sheets that do hold it, it is passed over."""


class Exact(str):
    """A number that was stored as a number, so that its point can only be a decimal point."""

    __slots__ = ()


@dataclass(eq=False)
class Sheet:
    """The rows of a file, a worksheet or a DataFrame that are not empty."""

    #: How messages name it.
    label: str
    cells: Cells
    #: Each row's number in the source, and how many cells it had before padding.
    lines: Indices
    lengths: Indices
    #: Where a spreadsheet would show each row and column, counted from 1.
    row_numbers: Indices
    column_numbers: Indices
    #: Empty unless the source is text.
    separator: str = ""
    #: Its name within a workbook, an archive or an R file.
    name: str = ""
    #: The name of its file, and what to give an option such as ``--deaths`` to mean this sheet.
    file: str = ""
    source: str = ""
    #: Whether the format says that a dash is zero.
    dash_is_nil: bool = False
    #: Whether it is known to come from a database such as HMD, whose oddities are not typing errors.
    published: bool = False
    notes: list[str] = field(default_factory=list)
    #: The titles and notes that ``--cells`` left outside, which may still state a unit.
    around: Sequence[str] = ()
    #: The day from which a date that is stored as a bare number is counted.
    day_zero: datetime.date = datetime.date(1899, 12, 30)

    def at(self, line: int | str) -> str:
        """The start of a message about one row."""
        return f"{self.label}, {'line' if self.separator else 'row'} {line}"

    def text(self, row: Sequence[str] | Cells) -> str:
        """A row as one line again."""
        return (", " if self.separator == "," else " ").join(filter(None, row))

    def note(self, text: str, start: str = "") -> None:
        """Record something that was assumed."""
        self.notes.append(f"{start}{self.label}: {text}")

    def letters(self, column: int) -> str:
        """What a spreadsheet calls a column."""
        return _letters(int(self.column_numbers[column]))

    def area(self, top: int, bottom: int, left: int, right: int) -> str:
        """What a spreadsheet calls the rectangle with these first and last rows and columns."""
        return f"{self.letters(left)}{self.row_numbers[top]}:{self.letters(right)}{self.row_numbers[bottom]}"

    def cut(self, area: str) -> Self:
        """The part of the sheet that is in a range."""
        inside = np.zeros(self.cells.shape, dtype=bool)
        for left, top, right, bottom in rectangles(area):
            down = _between(self.row_numbers, int(top or 1), int(bottom or _NO_END))
            across = _between(self.column_numbers, column_number(left) or 1, column_number(right) or _NO_END)
            inside |= np.outer(down, across)
        filled = self.cells.astype(bool)
        rows = (inside & filled).any(axis=1)
        columns = inside.any(axis=0) & inner((inside & filled).any(axis=0))
        below = rows[::-1].argmax()
        return replace(
            self,
            cells=np.where(inside, self.cells, "")[np.ix_(rows, columns)],
            lines=self.lines[rows],
            lengths=np.full(rows.sum(), columns.sum()),
            around=[*map(self.text, self.cells[~rows & (filled.sum(axis=1) <= 2)][:50])],
            row_numbers=self.row_numbers[rows],
            column_numbers=self.column_numbers[columns],
            notes=[
                *self.notes,
                f"{self.label}: only the cells {area} are read. Rows below them that are not empty: "
                f"{below:,}.",
            ],
        )


def _letters(number: int) -> str:
    before, last = divmod(number - 1, 26)
    return _letters(before) + ascii_uppercase[last] if number > 0 else ""


def rectangles(area: str) -> list[tuple[str, ...]]:
    """The left, top, right and bottom of each part of a range. Empty if it is no range."""
    parts = [*map(_RECTANGLE.fullmatch, re.split("[,;]", re.sub(r"[$\s]", "", area).upper()))]
    return [part.groups() for part in parts if part and all(parts)]


def _between(numbers: Indices, *ends: int) -> Mask:
    return (min(ends) <= numbers) & (numbers <= max(ends))


def column_number(letters: str) -> int:
    """The position of a spreadsheet's column, counted from 1."""
    return 26 * column_number(letters[:-1]) + ord(letters[-1]) - 64 if letters else 0


def inner(marked: Mask) -> Mask:
    """Everything from the first that is marked to the last."""
    return np.logical_or.accumulate(marked) & np.logical_or.accumulate(marked[::-1])[::-1]


def union(places: Iterable[Indices]) -> Indices:
    """The positions that are among any of some, in order."""
    return np.flatnonzero(np.bincount(np.concatenate([*places])))


def require_size(label: str, rows: int, columns: int) -> None:
    """Refuse a table beyond the limits."""
    require_within(MAX_ROWS, rows, label, "rows")
    require_within(MAX_COLUMNS, columns, label, "columns")
    require_within(MAX_TABLE_CELLS, rows * columns, label, "cells")


def make_sheet(label: str, cells: Cells, lines: Indices, lengths: Indices | None = None) -> Sheet:
    """A sheet without the empty rows, or the empty columns on either side."""
    filled = cells.astype(bool)
    rows = np.flatnonzero(filled.any(axis=1))
    columns = np.flatnonzero(inner(filled.any(axis=0)))
    left = columns[0] if columns.size else 0
    lengths = np.full(rows.size, columns.size) if lengths is None else lengths[rows] - left
    is_run = rows.size and rows[-1] - rows[0] < rows.size  # which needs no copy
    cells = cells[slice(rows[0], rows[-1] + 1) if is_run else rows, left : left + columns.size]
    return Sheet(label, cells, lines[rows], lengths, rows + 1, columns + 1)


def each_label(column: Cells, read: Callable[[str], Any], dtype: Any = bool) -> NDArray[Any]:
    """Read each distinct label once, and give the result for every cell."""
    codes, labels = pd.factorize(column)
    return np.array([*map(read, labels)], dtype=dtype)[codes]


def cell_text(value: object) -> str:
    """A typed cell as text, with nothing lost."""
    if isinstance(value, str | bool | np.bool_):
        return str(value).strip()
    if isinstance(value, int | np.integer):
        return Exact(value)
    if isinstance(value, float | Real):
        number = float(value)
        return "" if math.isnan(number) else Exact(int(number) if number.is_integer() else repr(number))
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return "" if value is None else str(value).strip()


@contextmanager
def opening(label: str, kind: str, *signs: type[Exception]) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message.

    The errors of faulty code pass through, unless they are among the `signs` of damage in this kind of file.
    """
    try:
        yield
    except Exception as error:
        faults = (StackmortError, MemoryError, ImportError, AttributeError, TypeError, NameError)
        if isinstance(error, faults) and not isinstance(error, signs):
            raise
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{label} cannot be opened as {kind}: it is damaged, cut short or protected by a password "
            f"({reason}). Save or download it again."
        ) from error
