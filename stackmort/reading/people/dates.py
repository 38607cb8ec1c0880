"""Columns of dates. They share one order of day and month, which is never guessed."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from stackmort.data.words import quote
from stackmort.errors import InputError, require_choice
from stackmort.reading.block import Block
from stackmort.reading.options import option
from stackmort.reading.sheet import Mask
from stackmort.reading.values.dates import (
    FIRST_DAY,
    NO_DATE,
    ORDERS,
    TIME,
    UNREADABLE,
    Dates,
    in_each_order,
    new_year,
)

#: A spreadsheet's count of days, or a year with decimals.
_NUMBER = r"([1-9][0-9]{0,3}|[1-6][0-9]{4})([.,][0-9]+)?"
_OTHER_ROLES = (
    "If the column has years or ages, give it the role birth_year, entry_year, retirement_year, entry_age "
    "or exit_age, as with --column birth_year=NAME (in Python, columns={'birth_year': 'NAME'})."
)


def read_dates(block: Block, columns: list[int]) -> dict[int, Dates]:
    """The dates in some columns. Their years of two digits have no century yet."""
    read = {column: _readings(block, column) for column in columns}
    require_choice("date_order", order := block.options.date_order or _order(block, read), ORDERS)
    dates = {column: readings[ORDERS.index(order), codes] for column, (codes, readings) in read.items()}
    for column, days in dates.items():
        remedy = "" if (days > UNREADABLE).any() else _OTHER_ROLES
        block.refuse(bad := days == UNREADABLE, column, "not a date", remedy)
        days[bad] = NO_DATE
    return dates


def _readings(block: Block, column: int) -> tuple[np.ndarray, Dates]:
    """Which label each row of a column has, and what the labels mean, by (order, label)."""
    codes, labels = pd.factorize(block.cells[:, column])
    # With its time of day, nearly every label is distinct.
    days, labels = pd.Series(labels, dtype="string[pyarrow]").str.replace(TIME, "", regex=True).factorize()
    readings = np.array([*map(in_each_order, labels.tolist())], "M8[D]").T
    name = quote(block.name(column))
    is_number = np.array(labels.str.fullmatch(_NUMBER), dtype=bool)
    numbers = labels[is_number].str.replace(",", ".").to_numpy(float)
    if numbers.size:
        if ((numbers >= 1700) & (numbers < 2100)).all() and np.median(numbers % 1):
            dates = new_year(numbers // 1) + (numbers % 1 * 365.25).astype("m8[D]")
        else:
            block.sheet.note(f"the numbers in {name} are read as spreadsheet dates.")
            dates = np.datetime64(block.sheet.day_zero) + numbers.astype("m8[D]")
            # As a count of days, 1950 is in 1905. With no other day near it, it is a bare year or an age.
            if not ((numbers >= 2100) & (numbers < 4000)).any():
                dates[np.isin(numbers // 100, (0, 17, 18, 19, 20))] = UNREADABLE
        readings[:, is_number] = dates
    if not block.options.date_order and _look_swapped(readings):
        raise InputError(
            f"{block.sheet.label}: in {name}, the dates with a day up to 12 are written in another way than "
            "the rest, so a spreadsheet has probably swapped their day and month. Export them again as "
            "year-month-day. If they are right, give the order of the rest, as with --date-order dmy (in "
            "Python, date_order='dmy')."
        )
    return days[codes], readings


def _look_swapped(readings: Dates) -> bool:
    """A spreadsheet turns the labels that fit its own order into dates, and leaves the rest as text."""
    day_first, month_first, year_first = readings
    days = pd.DatetimeIndex(day_first[(day_first == year_first) & (day_first > FIRST_DAY)]).day
    as_text = (day_first == UNREADABLE) != (month_first == UNREADABLE)
    return min(days.size, as_text.sum()) >= 10 and days.max() <= 12 and days.nunique() > 3


def _order(block: Block, read: dict[int, Any]) -> str:
    """The one order in which every date can be read, from the `_readings` of each column."""

    def example(find: Callable[[Dates], Mask]) -> str:
        for column, (codes, readings) in read.items():
            if (labels := find(readings)).any():
                row = labels[codes].argmax()
                return f"{block.at(row)} has {quote(block.cells[row, column])}"
        return ""

    against = [example(partial(_rule_out, index)) for index in range(3)]
    possible = np.array(against) == ""
    if not (orders := np.array(ORDERS)[possible].tolist()):
        raise InputError(
            f"The dates are not all in one order. {against[0]}, which cannot start with the day. "
            f"{against[1]}, which cannot start with the month. A spreadsheet may have swapped "
            "others unseen. To see every date that is out of order, give --date-order dmy (in Python, "
            "date_order='dmy') or mdy."
        )
    if unclear := example(lambda days: np.ptp(days[possible].view(np.int64), axis=0) != 0):
        raise InputError(
            f"{unclear}, and no date in the file shows the order of day, month and year. "
            f"Give {' or '.join(option('date_order', order) for order in orders)}."
        )
    if not possible[2]:
        block.sheet.note(f"the dates are read in the order {orders[0]}, which fits them all.")
    return orders[0]


def _rule_out(order: int, readings: Dates) -> Mask:
    """The labels that are dates, but not in this order."""
    bad = readings == UNREADABLE
    return bad[order] & ~bad.all(axis=0)
