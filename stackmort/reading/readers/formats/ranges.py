"""Cutting a sheet to the cells that the user points at, such as ``B7:F110``."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from stackmort.data.words import quote
from stackmort.errors import InputError
from stackmort.reading.readers.sheet import Sheet

_CORNER = r"(?=[A-Z\d])([A-Z]{0,3})(\d{0,8})"
_RECTANGLE = re.compile(f"{_CORNER}:{_CORNER}", re.ASCII)
_NO_END = 10**9


def split_range(text: str) -> tuple[str, str]:
    """The sheet and the range in ``Deaths!B7:F110``. Either may be left out."""
    name, _, area = text.rpartition("!")
    return (name.strip("'"), area) if _rectangles(area) else (text, "")


def cut(sheets: Sequence[Sheet], area: str) -> list[Sheet]:
    """The part of each sheet that is in a range, for the sheets that have anything there."""
    kept = [part for sheet in sheets if (part := _cut(sheet, area)).cells.size]
    if sheets and not kept:
        largest = max(sheets, key=lambda sheet: sheet.cells.size)
        rows, columns = largest.cells.shape
        filled = f" Its cells are {range_of(largest, (0, rows - 1), (0, columns - 1))}." if rows else ""
        raise InputError(f"{largest.label} has nothing in {area}.{filled}")
    return kept


def with_own_range(sheet: Sheet, area: str) -> Sheet:
    """Two ranges of one sheet are two sources, and messages must tell them apart."""
    path = sheet.path and sheet.source + ("!" if len(sheet.siblings) > 1 else "::") + area
    return replace(
        sheet, label=sheet.label + ("!" if "::" in sheet.label else "::") + area, path=path, siblings=()
    )


def range_of(sheet: Sheet, rows: tuple[int, int], columns: tuple[int, int]) -> str:
    """What a spreadsheet calls the rectangle from a first to a last row and column of `Sheet.cells`."""
    letters = [column_letters(sheet, column) for column in columns]
    return f"{letters[0]}{sheet.row_numbers[rows[0]]}:{letters[1]}{sheet.row_numbers[rows[1]]}"


def column_letters(sheet: Sheet, column: int) -> str:
    """What a spreadsheet calls a column of `Sheet.cells`."""
    number, letters = int(sheet.column_numbers[column]), ""
    while number:
        number, rest = divmod(number - 1, 26)
        letters = chr(ord("A") + rest) + letters
    return letters


def _rectangles(area: str) -> list[tuple[list[int], list[int]]]:
    """The first and last row and column of each part of a range, counted from 1. Empty if it is no range."""
    rectangles = []
    for part in re.split("[,;]", re.sub(r"[$\s]", "", area).upper()):
        if not (corners := _RECTANGLE.fullmatch(part)):
            return []
        left, top, right, bottom = corners.groups()
        rows = sorted([int(top or 1), int(bottom or _NO_END)])
        rectangles.append((rows, sorted([_column_number(left) or 1, _column_number(right) or _NO_END])))
    return rectangles


def _column_number(letters: str) -> int:
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(reversed(letters)))


def _cut(sheet: Sheet, area: str) -> Sheet:
    inside = np.zeros(sheet.cells.shape, dtype=bool)
    for (top, bottom), (left, right) in _rectangles(area):
        down = (top <= sheet.row_numbers) & (sheet.row_numbers <= bottom)
        inside[np.ix_(down, (left <= sheet.column_numbers) & (sheet.column_numbers <= right))] = True
    filled = sheet.cells != ""
    rows, used = (np.flatnonzero((inside & filled).any(axis=axis)) for axis in (1, 0))
    columns = np.flatnonzero(inside.any(axis=0))
    columns = columns[(columns >= used[0]) & (columns <= used[-1])] if used.size else used
    cells = np.where(inside, sheet.cells, "")[np.ix_(rows, columns)]
    below = filled[rows[-1] + 1 :, columns].any(axis=1).sum() if rows.size else 0
    note = f"{sheet.label}: only the cells {area} are read"
    if rows.size:
        note += f", starting with {quote(sheet.text(cells[0]))}"
    lengths = np.searchsorted(columns, sheet.lengths[rows])
    if sheet.separator != " ":
        # The user has seen the rows as a spreadsheet shows them. A short first row may be a header of R's.
        lengths[1:] = columns.size
    return replace(
        sheet,
        cells=cells,
        lines=sheet.lines[rows],
        lengths=lengths,
        around=[sheet.text(row) for row in sheet.cells[~inside.any(axis=1) & (filled.sum(axis=1) <= 2)][:50]],
        row_numbers=sheet.row_numbers[rows],
        column_numbers=sheet.column_numbers[columns],
        notes=[*sheet.notes, note + (f". Rows below them that are not empty: {below:,}." if below else ".")],
    )
