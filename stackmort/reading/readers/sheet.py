"""A rectangle of text cells: what every file format is reduced to."""

import datetime
import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.limits import MAX_COLUMNS, MAX_ROWS, MAX_TABLE_CELLS, require_within
from stackmort.data.words import quote
from stackmort.errors import InputError, StackmortError

Cells = NDArray[np.object_]


class NotPeriodDataError(InputError):
    """A sheet holds something else. Beside sheets that do hold the data, it is passed over."""


class Exact(str):
    """A number that was stored as a number, so that its point can only be a decimal point."""

    __slots__ = ()


@dataclass
class Sheet:
    """The rows of a file, a worksheet or a DataFrame that are not empty."""

    label: str
    """How messages name it."""
    cells: Cells
    lines: NDArray[np.int64]
    """Each row's number in the source."""
    lengths: NDArray[np.int64]
    """How many cells each row had before padding."""
    separator: str = ""
    """Empty unless the source is text."""
    name: str = ""
    """Its name within a workbook, an archive or an R file."""
    file: str = ""
    path: str = ""
    """The file as the user wrote it."""
    siblings: Sequence[str] = ()
    """The names of all the sheets in that file."""
    dash_is_nil: bool = False
    """Whether the format says that a dash is zero."""
    published: bool = False
    """Whether it is known to come from a database such as HMD, whose oddities are not typing errors."""
    notes: list[str] = field(default_factory=list)
    around: Sequence[str] = ()
    """The titles and notes that ``--cells`` left outside, which may still state a unit."""
    row_numbers: NDArray[np.int64] = field(default_factory=lambda: np.arange(0))
    column_numbers: NDArray[np.int64] = field(default_factory=lambda: np.arange(0))
    """Where a spreadsheet would show each row and column, counted from 1."""
    day_zero: datetime.date = datetime.date(1899, 12, 30)
    """The day from which a date that is stored as a bare number is counted."""

    @property
    def source(self) -> str:
        """What to give an option such as ``--deaths`` to mean this sheet."""
        if not self.path:
            return self.label
        return f"{self.path}::{self.name}" if len(self.siblings) > 1 else self.path

    def at(self, line: int | str) -> str:
        """The start of a message about one row."""
        return f"{self.label}, {'line' if self.separator else 'row'} {line}"

    def text(self, row: Sequence[str] | Cells) -> str:
        """A row as one line again."""
        return (", " if self.separator == "," else " ").join(cell for cell in row if cell)


def sheet_list(sheets: Sequence[Sheet]) -> str:
    """Some sheets for a message, each with its title if it has one, since ``Table 3`` says little."""
    entries = []
    for sheet in sheets:
        lone = [
            row[row != ""][0] for row in sheet.cells[:3] if (row != "").sum() == 1 and " " in "".join(row)
        ]
        title = "".join(c for c in " ".join(max(lone, key=len, default="")[:80].split()) if c.isprintable())
        entries.append(quote(sheet.name) + (f" ({title})" if title else ""))
    return ", ".join(entries)


def require_size(label: str, rows: int, columns: int) -> None:
    """Refuse a table beyond the limits."""
    require_within(MAX_ROWS, rows, label, "rows")
    require_within(MAX_COLUMNS, columns, label, "columns")
    require_within(MAX_TABLE_CELLS, rows * columns, label, "cells")


def make_sheet(label: str, rows: list[list[str]], lines: Sequence[int], separator: str = "") -> Sheet:
    """Pad rows to one length."""
    kept = [index for index, row in enumerate(rows) if any(row)]
    rows = [rows[index] for index in kept]
    lengths = np.fromiter(map(len, rows), dtype=np.int64, count=len(rows))
    width = int(lengths.max(initial=0))
    require_size(label, len(rows), width)
    cells = np.full((len(rows), width), "", dtype=object)
    for length in np.unique(lengths):
        alike = np.flatnonzero(lengths == length)
        cells[alike, :length] = np.array([rows[index] for index in alike], dtype=object)
    used = np.flatnonzero((cells != "").any(axis=0))
    first, last = (used[0], used[-1] + 1) if used.size else (0, 0)
    lengths = lengths - first if separator else np.full_like(lengths, last - first)
    sheet = Sheet(label, cells[:, first:last], np.asarray(lines, dtype=np.int64)[kept], lengths, separator)
    # In text, a cell may run over several lines, and a spreadsheet shows it in one row.
    sheet.row_numbers = np.array(kept, dtype=np.int64) + 1 if separator else sheet.lines
    sheet.column_numbers = np.arange(first, last) + 1
    return sheet


def per_cell(column: Cells, read: Callable[[list[str]], Sequence[Any]], dtype: Any = object) -> NDArray[Any]:
    """Read each distinct label once, and give the result for every cell."""
    codes, labels = pd.factorize(column)
    return np.array(read(list(labels)), dtype=dtype)[codes]


def each_label(column: Cells, read: Callable[[str], Any], dtype: Any = bool) -> NDArray[Any]:
    """`per_cell` for labels that can be read one by one."""
    return per_cell(column, lambda labels: list(map(read, labels)), dtype)


def labels_of(values: pd.Series, most: int | None = None) -> tuple[NDArray[np.intp], list[str]]:
    """Each value's place among the distinct ones, or -1 if it is missing; and the first `most` as text."""
    if values.dtype.kind == "M":
        values = values.dt.tz_localize(None).dt.normalize()
    try:
        codes, labels = pd.factorize(values)
    except TypeError:  # cells that are lists or the like
        codes, labels = pd.factorize(values.map(str))
    return codes, list(map(cell_text, labels[:most].to_numpy(object)))


def cell_text(value: object) -> str:
    """A typed cell as text, with nothing lost."""
    if isinstance(value, str):
        return str(value).strip()
    if value is None:
        return ""
    if isinstance(value, bool | np.bool_):
        return str(value)
    if isinstance(value, int | np.integer):
        return Exact(value)
    if isinstance(value, float | Real):
        number = float(value)
        return "" if math.isnan(number) else Exact(int(number) if number.is_integer() else repr(number))
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    return str(value).strip()


@contextmanager
def opening(label: str, kind: str) -> Iterator[None]:
    """Turn whatever a library raises on a damaged file into one message."""
    try:
        yield
    except StackmortError:
        raise
    except Exception as error:
        reason = " ".join(str(error).split())[:120] or type(error).__name__
        raise InputError(
            f"{label} cannot be opened as {kind}: it is damaged, cut short or protected by a password "
            f"({reason}). Save or download it again."
        ) from error
