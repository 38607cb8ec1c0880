"""Dates and errors keep their meaning, however a format stores them."""

import datetime
import io

import numpy as np
import openpyxl
import pytest
from openpyxl.utils.datetime import CALENDAR_MAC_1904

from stackmort.reading.opening import open_sheets
from stackmort.reading.options import ReadOptions
from tests.data.writers import WithAttributes, ods, ods_rows, rda


def only_sheet(path):
    (sheet,) = open_sheets(path, ReadOptions())
    return sheet


def saved(book):
    book.save(buffer := io.BytesIO())
    return buffer.getvalue()


@pytest.mark.parametrize(
    ("numbers", "kind", "zone"),
    [
        ([-7305, 18_262.5, np.nan], "Date", None),
        ([-7305 * 86_400, 18_262.7 * 86_400, np.nan], "POSIXct", "UTC"),
        ([-7305 * 86_400 - 3600, 18_262 * 86_400 - 3600, np.nan], "POSIXct", "Europe/Rome"),
        ([-7305 * 86_400 - 3600, 18_262 * 86_400 - 3600, np.nan], "POSIXct", ""),
    ],
)
def test_r_s_dates_count_from_1970(save, numbers, kind, zone):
    dates = WithAttributes(np.array(numbers), {"class": kind} | ({} if zone is None else {"tzone": zone}))
    about = {"names": np.array(["born"]), "class": "data.frame", "row.names": np.array(["a", "b", "c"])}
    sheet = only_sheet(save(rda(lives=WithAttributes([dates], about))))
    assert sheet.cells[1:, 1].tolist() == ["1950-01-01", "2020-01-01", ""]


def test_a_workbook_says_which_day_its_dates_count_from(save):
    book = openpyxl.Workbook()
    book.active.append([1])
    assert only_sheet(save(saved(book))).day_zero == datetime.date(1899, 12, 30)
    book.epoch = CALENDAR_MAC_1904
    assert only_sheet(save(saved(book))).day_zero == datetime.date(1904, 1, 1)
    setting = '<table:null-date table:date-value="1904-01-01"/>'
    assert only_sheet(save(ods({"Sheet": setting + ods_rows([[1]])}))).day_zero == datetime.date(1904, 1, 1)


def test_an_error_and_a_formula_without_a_result_are_not_empty_cells(save):
    book = openpyxl.Workbook()
    book.active.append([1, None, "=A1*2", "#N/A"])
    assert only_sheet(save(saved(book))).cells.tolist() == [["1", "", "#UNCALCULATED!", "#N/A"]]
