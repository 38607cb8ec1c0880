"""Dates as people write them, and arithmetic on the calendar."""

import re
from contextlib import suppress
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.data.vocabulary import LISTS
from stackmort.data.words import fold
from stackmort.reading.values.numbers import is_blank

Dates = NDArray[np.datetime64]
#: The order "ymd" matters only for years of two digits, and for dates written with no separator.
ORDERS = ("dmy", "mdy", "ymd")
#: A blank; what is not a date; and the earliest date. A year of two digits lies between the last two.
NO_DATE, UNREADABLE, FIRST_DAY = np.array(["NaT", "-001-01-01", "1700-01-01"], "M8[D]")
TIME = r"[ T:]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])? ?(Z|UTC|GMT|[+-]\d\d:?\d\d)?$"

_EMPTY = re.compile(r"[-./ ]+|0+|0+[-./]0+[-./]0+|00/01/1900|1899-12-3[01]|(7305[01]|2958465)([.,]\d+)?")
#: Databases write 2099-12-31 or 9999-12-31 for "not yet". Any other day so far ahead is a slip.
_NOT_YET = re.compile(r"(?!2000)[2-9]\d(99|00)-(12-31|01-01|09-09)")
_POSSIBLE = re.compile(r"(?!2099)(1[789]|20)?\d\d-(0\d|1[012])-[0-3]\d", re.ASCII)
_FILLER = re.compile(
    r"^'|(?<=\d)(st|nd|rd|th|er)\b|\b(of|de|(mon|tues|wednes|thurs|fri|satur|sun)day)\b|[年月日]"
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(LISTS["months"], start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}


def in_each_order(label: str) -> list[np.datetime64]:
    """The day that a label with no time of day means in each of the `ORDERS`."""
    text = fold(label[:60])
    if is_blank(text) or _EMPTY.fullmatch(text):
        return [NO_DATE] * 3
    match re.findall(r"[0-9]+|[^\s,./0-9-]+", _FILLER.sub(" ", text)):
        case [first, second, last] if len(first) == 4 and first not in _MONTHS:
            return [_day(first, second, last)] * 3
        case [first, second, last] if not (first + second).isdigit():
            return [max(_day(last, second, first), _day(last, first, second))] * 3  # a month by name
        case [first, second, last]:
            return [_day(last, second, first), _day(last, first, second), _day(first, second, last)]
        case [digits] if len(digits) in (7, 8):
            digits = digits.zfill(8)  # a number has lost its leading zero
            first, second, year = digits[:2], digits[2:4], digits[4:]
            return [
                _day(year, second, first),
                _day(year, first, second),
                _day(digits[:4], year[:2], year[2:]),
            ]
    return [UNREADABLE] * 3


def _day(year: str, month: str, day: str) -> np.datetime64:
    text = f"{year}-{_MONTHS.get(month, month):0>2}-{day:0>2}"
    if _NOT_YET.fullmatch(text):
        return NO_DATE
    if _POSSIBLE.fullmatch(text):
        with suppress(ValueError):
            return np.datetime64(text)
    return UNREADABLE


def is_date(text: str) -> bool:
    """Whether a cell is written as a date, in any order. A spreadsheet's number of days is not."""
    return any(day > UNREADABLE for day in in_each_order(re.sub(TIME, "", text[:60])))


def year_of(dates: Any) -> NDArray[np.int64]:
    """The calendar year of each date, or -1 for no date."""
    return np.fmax(dates, UNREADABLE).astype("M8[Y]").astype(np.int64) + 1970


def new_year(years: Any) -> Dates:
    """The first of January of each year, or NaT for NaN."""
    return (np.datetime64("1970") + np.subtract(years, 1970).astype("m8[Y]")).astype("M8[D]")


def anniversary(dates: Dates, years: Any) -> Dates:
    """The same day of the same month in other years."""
    month = dates.astype("M8[M]")
    # The 29th day from the start of a short February is the first of March.
    return new_year(years).astype("M8[M]") + (month - month.astype("M8[Y]")) + (dates - month)


def years_after(dates: Any, years: Any) -> Dates:
    """The day so many years after each date, or before it. Whole years fall on an anniversary."""
    return anniversary(dates, year_of(dates) + years // 1) + np.round(years % 1 * 365.25).astype("m8[D]")
