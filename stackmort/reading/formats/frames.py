"""Tables whose cells have types: DataFrames, Parquet and spreadsheets."""

import datetime
import io
import re
import zipfile
from typing import Any
from xml.parsers import expat

import numpy as np
import pandas as pd
import pyarrow as pa

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_TABLE_CELLS, MAX_UNPACKED_BYTES, require_within
from stackmort.reading.formats.wanted import Wanted
from stackmort.reading.sheet import (
    Cells,
    Sheet,
    cell_text,
    column_number,
    make_sheet,
    opening,
    require_size,
)

#: What the library would read wrongly: a formula that was never calculated and an error as empty cells, and
#: the forgotten value under a merged cell as a value.
_MENDS = {
    rb'<c(?![^<>]* t="str")( r="\w+")?[^<>]*><f(?: [^<>]*?)?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>': (
        b"<f",
        rb'<c\1 t="str"><v>#UNCALCULATED!</v></c>',
    ),
    rb' office:string-value=""': (b'"error"', b""),
    rb'(<(table:covered-table-cell)[^<>]*?) office:value-type="\w+"[^<>]*(?<!/)>.*?</\2>': (
        b"</table:covered",
        rb"\1/>",
    ),
}
_FROM_1904 = re.compile(rb'date1904="(1|true)|null-date table:date-value="1904|"\0\x02\0\x01\0\x0e\0')


def read_frame(label: str, frame: pd.DataFrame, title: str = "", *, index: bool = True) -> Sheet:
    """A DataFrame as a spreadsheet would show it, with its first row of data as row 1."""
    require_size(label, *frame.shape)
    rows, headings, depth = frame.index, frame.columns, frame.columns.nlevels
    # The numbers of the rows may be labels, but only in a table with ages or years across.
    names = [*map(str, headings[:50])]
    is_wide = re.search(r"\d", "".join(names)) and not any(map(vocabulary.AGE.match, names))
    if index and (is_wide or any(rows.names) or rows.dtype.kind not in "iu"):
        corner = [name or "" for name in rows.names]
        frame = frame.reset_index(names=corner, col_level=-1, allow_duplicates=True)
    cells = np.full((1 + depth + len(frame), frame.shape[1]), "", dtype=object, order="F")
    cells[0, :1] = title
    for level in range(depth):
        texts = _texts(frame.columns.get_level_values(level))
        cells[1 + level] = ["" if text.startswith("Unnamed: ") else text for text in texts]
    for position, (_, column) in enumerate(frame.items()):
        cells[1 + depth :, position] = _texts(column)
    sheet = make_sheet(label, cells, np.arange(-depth, len(frame) + 1))
    # A range does not count the labels that pandas makes up for rows and columns that have none.
    sheet.row_numbers = sheet.lines + depth * (not headings.equals(pd.RangeIndex(len(headings))))
    if isinstance(rows, pd.RangeIndex) and not rows.name and rows.start < 2:
        sheet.column_numbers -= frame.shape[1] - len(headings)
    return sheet


def _texts(cells: Any) -> Cells:
    """Typed cells as text. Each distinct value is converted once."""
    try:
        codes, values = pd.factorize(cells)
    except TypeError:  # cells that are lists, a spreadsheet's errors or the like
        codes, values = np.arange(len(cells)), cells
    # Days and whole numbers have no decimal point to protect, and a million of them are common.
    if kind := {"M": "date32", "i": "int64"}.get(values.dtype.kind):
        return np.append(pa.array(values).cast(kind).cast("string"), "")[codes]
    return np.array([*map(cell_text, values.tolist()), ""], dtype=object)[codes]


def parquet_frame(label: str, content: bytes) -> pd.DataFrame:
    """The table in a Parquet file."""
    import pyarrow.parquet

    with opening(label, "a Parquet file"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(content))
        meta = file.metadata
        require_within(MAX_TABLE_CELLS, meta.num_rows * meta.num_columns, label, "cells")
        size = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
        require_within(MAX_UNPACKED_BYTES, size, label, "bytes once unpacked")
        return file.read(use_threads=False).to_pandas(date_as_object=False)


def read_workbook(label: str, content: bytes, parts: dict[str, bytes], wanted: Wanted) -> list[Sheet]:
    """The worksheets of a spreadsheet, whose zipped `parts` are given too. No formula or macro is run."""
    from python_calamine import SheetTypeEnum, load_workbook

    mended = {name: _mended(label, part) for name, part in parts.items()}
    if mended != parts:
        with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
            for name, part in mended.items():
                archive.writestr(name, part)
        content = buffer.getvalue()
    is_1904 = _FROM_1904.search(parts.get("xl/workbook.xml") or parts.get("content.xml", content)[:100_000])

    def worksheet(label: str, name: str) -> Sheet:
        page = book.get_sheet_by_name(name, load_merged_cells=False)
        require_size(label, page.height, page.width)
        typed = np.array(page.to_python(preserve_errors=True), dtype=object, ndmin=2)
        top, left = page.start or (0, 0)
        sheet = make_sheet(
            label, np.array([*map(_texts, typed.T)], object, ndmin=2).T, np.arange(len(typed)) + top + 1
        )
        sheet.row_numbers = sheet.lines
        sheet.column_numbers += left
        sheet.day_zero = datetime.date(1904, 1, 1) if is_1904 else sheet.day_zero
        return sheet

    with opening(label, "a spreadsheet"):
        # The library passes over broken tags in an OpenDocument file, and so over their cells.
        expat.ParserCreate().Parse(parts.get("content.xml", b"<a/>"), True)
        book = load_workbook(io.BytesIO(content))
        names = [one.name for one in book.sheets_metadata if one.typ == SheetTypeEnum.WorkSheet]
        return wanted.sheets(label, names, worksheet)


def _mended(label: str, part: bytes) -> bytes:
    """A part of a workbook as the library can read it. One that would fill the memory is refused."""
    # The library lays out a whole rectangle, and a few bytes can put a cell far away or repeat it.
    if re.search(rb' r="([A-Z]{2}|[A-Z]\d{7})', part):
        places = re.findall(rb' r="([A-Z]{1,9})(\d{1,12})"[^<>/]*>', part) or [(b"A", b"1")]
        letters, numbers = zip(*places, strict=True)
        require_size(label, max(map(int, numbers)), max(column_number(one.decode()) for one in {*letters}))
    for table in part.split(b"<table:table ")[1:]:
        rows = _up_to_last_value(table).split(b"<table:table-row")
        width = max(_repeats(b"columns", _up_to_last_value(row)) + row.count(b"-cell ") for row in rows)
        require_size(label, len(rows) + _repeats(b"rows", _up_to_last_value(table)), width)
    for fault, (sign, remedy) in _MENDS.items():
        part = re.sub(fault, remedy, part) if sign in part else part
    return part


def _up_to_last_value(xml: bytes) -> bytes:
    return xml[: xml.find(b">", xml.rfind(b"value-type")) + 1] if b"value-type" in xml else b""


def _repeats(what: bytes, xml: bytes) -> int:
    return sum(int(count) - 1 for count in re.findall(what + rb"-repeated=.(\d{1,15})", xml))
