"""OpenDocument spreadsheets (``.ods``). Formulas give the values that were last saved.

The XML is streamed here, since a few bytes can repeat a cell a billion times, and the libraries for this
format expand such a repeat before its size can be checked.
"""

import datetime
from typing import IO
from xml.etree.ElementTree import Element, iterparse

from stackmort.data.limits import MAX_COLUMNS, MAX_ROWS, MAX_TABLE_CELLS, require_within
from stackmort.reading.readers.formats.wanted import Wanted
from stackmort.reading.readers.sheet import Sheet, cell_text, make_sheet, opening

_OFFICE, _TABLE, _TEXT = (
    f"{{urn:oasis:names:tc:opendocument:xmlns:{part}:1.0}}" for part in ("office", "table", "text")
)
# A covered cell is hidden under a merged one. It takes up its column, but may hold a value long forgotten.
_SHOWN, _COVERED = f"{_TABLE}table-cell", f"{_TABLE}covered-table-cell"
_IS_ERROR = "{urn:org:documentfoundation:names:experimental:calc:xmlns:calcext:1.0}value-type", "error"


def read_ods(label: str, content: IO[bytes], wanted: Wanted) -> list[Sheet]:
    """The sheets in the ``content.xml`` of a spreadsheet."""
    with opening(label, "an OpenDocument spreadsheet"):
        pages, day_zero = _pages(content)
    sheets, cells = [], 0
    for name in wanted.among(label, list(pages)):
        place, runs = f"{label}::{name}", pages[name]
        require_within(MAX_ROWS, sum(len(lines) for lines, _ in runs), place, "rows")
        widths = [columns.stop for _, row in runs for columns, _ in row[-1:]]
        require_within(MAX_COLUMNS, width := max(widths, default=0), place, "columns")
        cells += width * sum(len(lines) for lines, _ in runs)
        require_within(MAX_TABLE_CELLS, cells, label, "cells")
        rows = [row for lines, spans in runs for row in [_expanded(spans)] * len(lines)]
        sheets.append(make_sheet(place, rows, [line + 1 for lines, _ in runs for line in lines]))
        sheets[-1].name, sheets[-1].day_zero = name, day_zero
    return sheets


_Row = list[tuple[range, str]]
"""The cells that are not empty, each with the columns over which it repeats."""


def _pages(content: IO[bytes]) -> tuple[dict[str, list[tuple[range, _Row]]], datetime.date]:
    """Each sheet's rows that are not empty, with the lines over which they repeat; and `Sheet.day_zero`."""
    runs: list[tuple[range, _Row]] = []
    pages, line, day_zero = {}, 0, Sheet.day_zero
    for _, element in iterparse(content):
        if element.tag == f"{_TABLE}table-row":
            lines = _repeated(element, "rows", line)
            if row := _row(element):
                runs.append((lines, row))
            line = lines.stop
            element.clear()
        elif element.tag == f"{_TABLE}table":
            pages[element.get(f"{_TABLE}name", "")] = runs
            runs, line = [], 0
            element.clear()
        elif element.tag == f"{_TABLE}null-date":
            day_zero = datetime.date.fromisoformat(element.get(f"{_TABLE}date-value", str(day_zero))[:10])
    return pages, day_zero


def _repeated(element: Element, what: str, start: int) -> range:
    count = int(element.get(f"{_TABLE}number-{what}-repeated", 1))
    if not 0 < count < 2**31:
        raise ValueError(f"{what} are repeated {count} times")
    return range(start, start + count)


def _row(element: Element) -> _Row:
    row, column = [], 0
    for cell in element:
        if cell.tag in (_SHOWN, _COVERED):
            columns = _repeated(cell, "columns", column)
            if cell.tag == _SHOWN and (text := _cell(cell)):
                row.append((columns, text))
            column = columns.stop
    return row


def _expanded(row: _Row) -> list[str]:
    cells: list[str] = []
    for columns, text in row:
        cells += [""] * (columns.start - len(cells)) + [text] * len(columns)
    return cells


def _cell(cell: Element) -> str:
    # A comment is a child of the cell too, but not one of its paragraphs.
    shown = " ".join(_text(paragraph) for paragraph in cell.findall(f"{_TEXT}p")).strip()
    if _IS_ERROR in cell.items():
        return shown if shown.startswith("#") else "#VALUE!"
    kind = cell.get(f"{_OFFICE}value-type")
    if kind in ("float", "percentage", "currency"):
        return cell_text(float(cell.attrib[f"{_OFFICE}value"]))
    if kind == "date":
        return cell.attrib[f"{_OFFICE}date-value"][:10]
    return shown or cell.get(f"{_OFFICE}string-value", "").strip()


def _text(element: Element) -> str:
    if element.tag in (f"{_TEXT}s", f"{_TEXT}tab", f"{_TEXT}line-break"):
        return " "
    return (element.text or "") + "".join(_text(child) + (child.tail or "") for child in element)
