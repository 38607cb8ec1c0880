"""Excel workbooks. Formulas give the values that Excel last saved; neither they nor macros are run."""

import datetime
import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Sequence

from stackmort.data.limits import MAX_TABLE_CELLS, require_within
from stackmort.reading.readers.formats.wanted import Wanted
from stackmort.reading.readers.sheet import Sheet, cell_text, make_sheet, opening

_STRICT = re.compile(rb"http://purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_FORMULA_ALONE = rb"<f(?: [^<>]*?)?(?:/>|>[^<]*</f>)(?:<v ?/>|<v></v>)?</c>"
_NO_RESULT = re.compile(_FORMULA_ALONE)
# A formula whose result is text may rightly have an empty one.
_UNCALCULATED = re.compile(rb'<c(?![^<>]* t="str")( r="\w+")?[^<>]*>' + _FORMULA_ALONE)


def read_xlsx(label: str, content: bytes, wanted: Wanted) -> list[Sheet]:
    """The worksheets of an ``.xlsx`` file."""
    import openpyxl

    with opening(label, "an Excel workbook"), warnings.catch_warnings():
        warnings.filterwarnings("ignore", module="openpyxl")
        book = openpyxl.load_workbook(_mended(content), read_only=True, data_only=True, keep_links=False)
        sheets = []
        for name in wanted.among(label, [page.title for page in book.worksheets]):
            # Some programs write a wrong size, and openpyxl would stop reading there.
            book[name].reset_dimensions()
            sheets.append(_sheet(label, name, book[name].values, book.epoch))
        return sheets


def _mended(content: bytes) -> io.BytesIO:
    """A workbook without two things that openpyxl misreads.

    It finds no sheets in Strict Open XML, and it takes a formula that was never calculated for an empty cell.
    """
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = {name: zip_member(archive, name) for name in archive.namelist()}
    if not (_STRICT.search(parts["xl/workbook.xml"]) or any(map(_NO_RESULT.search, parts.values()))):
        return io.BytesIO(content)
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as rewritten:
        for name, part in parts.items():
            usual = _STRICT.sub(rb"http://schemas.openxmlformats.org/\1/2006/", part)
            rewritten.writestr(name, _UNCALCULATED.sub(rb'<c\1 t="e"><v>#UNCALCULATED!</v></c>', usual))
    return buffer


def zip_member(archive: zipfile.ZipFile, name: str) -> bytes:
    """One file of an archive. Asking for the stated size also stops a member that understates it."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def read_xls(label: str, content: bytes, wanted: Wanted) -> list[Sheet]:
    """The worksheets of an ``.xls`` file."""
    import xlrd

    def value(cell: xlrd.sheet.Cell) -> object:
        # Dates, errors and truth values are stored as numbers, and must not pass for counts.
        if cell.ctype == xlrd.XL_CELL_DATE:
            return xlrd.xldate_as_datetime(cell.value, book.datemode)
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        return bool(cell.value) if cell.ctype == xlrd.XL_CELL_BOOLEAN else cell.value

    with opening(label, "an Excel workbook"):
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), ragged_rows=True)
        epoch = datetime.datetime(1904, 1, 1) if book.datemode else datetime.datetime(1899, 12, 30)
        return [
            _sheet(label, name, ([*map(value, row)] for row in book.sheet_by_name(name).get_rows()), epoch)
            for name in wanted.among(label, book.sheet_names())
        ]


def _sheet(label: str, name: str, values: Iterable[Sequence[object]], epoch: datetime.datetime) -> Sheet:
    label = f"{label}::{name}"
    rows, cells = [], 0
    for row in values:
        cells += len(row) + 1
        require_within(MAX_TABLE_CELLS, cells, label, "cells")
        rows.append([cell_text(cell) for cell in row])
    sheet = make_sheet(label, rows, range(1, len(rows) + 1))
    sheet.name, sheet.day_zero = name, epoch.date()
    return sheet
