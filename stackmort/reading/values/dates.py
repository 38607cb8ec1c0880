"""Dates as people write them, and arithmetic on the calendar."""

import re
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.data.vocabulary import LISTS
from stackmort.data.words import fold
from stackmort.reading.values.numbers import is_blank

Dates = NDArray[np.datetime64]
#: The order "ymd" matters only for years of two digits, and for dates written with no separator.
ORDERS = ("dmy", "mdy", "ymd")
_BAD = "-001-01-01"
#: A blank; what is not a date; and the earliest date. A year of two digits lies between the last two.
NO_DATE, UNREADABLE, FIRST_DAY = np.array(["NaT", _BAD, "1700-01-01"], "M8[D]")
TIME = r"[ T:]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])? ?(Z|UTC|GMT|[+-]\d\d:?\d\d)?$"

_EMPTY = re.compile(r"[-./ 0]+|00/01/1900|1899-12-3[01]|(7305[01]|2958465)([.,]\d+)?")
#: Databases write 2099-12-31 or 9999-12-31 for "not yet". Any other day so far ahead is a slip.
_NOT_YET = re.compile(r"[2-9]\d(99|00)-(12-31|01-01|09-09)")
#: A day of the calendar in 1700-2098, or in a year of two digits.
_DAY = re.compile(
    r"""(?!2099) (?!1[789]00-02-29) (1[789]|20)? (
        \d\d - ( (0[1-9]|1[012]) - (0[1-9]|1\d|2[0-8]) | (0[13-9]|1[012]) - (29|30) | (0[13578]|1[02]) - 31 )
        | ([02468][048]|[13579][26]) - 02 - 29
    )""",
    re.VERBOSE | re.ASCII,
)
#: The numbers in a date, and its words but for those that only fill it out.
_PARTS = re.compile(r"[0-9]+|(?<![a-z])(?!(?:st|nd|rd|th|er|of|de|[a-z]+day)\b)[^\s,./0-9'年月日-]+")
_MONTHS = {
    name[:length]: str(month)
    for month, names in enumerate(LISTS["months"], start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}


def in_each_order(label: str) -> list[str]:
    """A label with no time of day as year-month-day, or ``NaT`` if it is blank, in each of the `ORDERS`."""
    text = fold(label[:60])
    if _EMPTY.fullmatch(text) or is_blank(text):
        return ["NaT"] * 3
    match _PARTS.findall(text):
        case [first, second, last] if len(first) == 4 and first.isdigit():
            return [_day(first, second, last)] * 3
        case [first, second, last] if not (first + second).isdigit():
            return [max(_day(last, second, first), _day(last, first, second))] * 3  # a month by its name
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
    return [_BAD] * 3


def _day(year: str, month: str, day: str) -> str:
    text = f"{year}-{_MONTHS.get(month, month).zfill(2)}-{day.zfill(2)}"
    if _DAY.fullmatch(text):
        return text
    return "NaT" if _NOT_YET.fullmatch(text) else _BAD


def is_date(text: str) -> bool:
    """Whether a cell is written as a date, in any order. A spreadsheet's number of days is not."""
    return max(in_each_order(re.sub(TIME, "", text[:60])))[0].isdigit()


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
