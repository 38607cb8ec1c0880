"""Columns of dates as people and spreadsheets write them. The order of day and month is never guessed."""

import calendar
import datetime
import re
from collections.abc import Callable, Collection, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.vocabulary import LISTS
from stackmort.data.words import fold, quote
from stackmort.errors import InputError, require_choice
from stackmort.reading.options import option
from stackmort.reading.values.numbers import is_blank

Dates = NDArray[np.datetime64]
#: The order "ymd" matters only for years of two digits, and for dates written with no separator.
ORDERS = ("dmy", "mdy", "ymd")
#: What a date is read as when it cannot be read.
UNREADABLE = np.datetime64("0001-01-01", "D")
NO_DATE = np.datetime64("NaT", "D")

#: A date is held as the number yyyymmdd or yymmdd until its order and its century are known.
_BLANK, _BAD, _SHORT = 0, -1, 1_000_000
_FIRST_YEAR = 1700
_OPEN_YEAR = 2099  # databases write 2099-12-31 or 9999-12-31 for "not yet"
_DAY_ZERO = datetime.date(1899, 12, 30)
_LAST_SERIAL = 2958465  # 31 December 9999
_PIVOT = 500_000  # 49 is 2049, and 50 is 1950
_DAYS = (0, 31, 29, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31)
_PLAIN = re.compile(r"(?!0+\D0+\D|00/01/1900|1899-12-3)(\d{1,4})[-./](\d\d?)[-./](\d{1,4})", re.ASCII)
_SERIAL = re.compile(r"(?!0+\b)(\d{1,5}|2958465)([.,]\d+)?", re.ASCII)
_EMPTY = re.compile(r"[-./ ]+|0+|0+[-./]0+[-./]0+|00/01/1900|1899-12-3[01]")
_TIME = r"[ T:]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])? ?(Z|UTC|GMT|[+-]\d\d:?\d\d)?$"
_FILLER = re.compile(
    r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de|(mon|tues|wednes|thurs|fri|satur|sun)day)\b|[年月日]"
)
_MONTHS = {
    name[:length]: str(month)
    for month, names in enumerate(LISTS["months"], start=1)
    for name in names.split()
    for length in (3, 4, None)
    if name[:length] != "jui"  # juin or juillet
}


def read_dates(
    columns: Mapping[str, Sequence[str] | NDArray[Any]],
    order: str | None,
    at: Callable[[int], str],
    births: Collection[str] = (),
    until: str = "today",
    day_zero: datetime.date = _DAY_ZERO,
) -> tuple[dict[str, Dates], list[str]]:
    """The dates in some columns of text, by column name, with NaT for a blank. All share one `order`.

    `at` starts a message about a row. In the columns named in `births`, a year of two digits lies in the
    hundred years before the row's other dates and `until`. What was assumed is returned too.
    """
    notes: list[str] = []
    read = [_Column(name, np.asarray(cells, object), day_zero, at) for name, cells in columns.items()]
    require_choice("date_order", order := order or _settle_order(read, notes), ORDERS)
    dates, first = {}, np.datetime64(until, "D")
    for column in sorted(read, key=lambda column: column.name in births):
        name, digits = column.name, column.readings[:, ORDERS.index(order)]
        if (short := (digits > 0) & (digits < _SHORT)).any():
            meaning = "make nobody 100 or more at the start" if name in births else "lie in 1950-2049"
            notes.append(f"the years of two digits in {quote(name)} are taken to {meaning}.")
        late, early = (_dates(digits + short * century * _SHORT)[column.codes] for century in (20, 19))
        dates[name] = np.where(
            late > first if name in births else digits[column.codes] >= _PIVOT, early, late
        )
        first = first if name in births else np.fmin(first, dates[name])
        notes += [f"the numbers in {quote(name)} are read as spreadsheet dates."] * column.has_serials
    return dates, notes


def year_of(dates: Any) -> NDArray[np.int64]:
    """The calendar year of each date, or 1 for no date."""
    return np.fmax(dates, UNREADABLE).astype("M8[Y]").astype(np.int64) + 1970


def new_year(years: Any) -> Dates:
    """The first of January of each year, or NaT for NaN."""
    return (np.datetime64("1970") + np.subtract(years, 1970).astype("m8[Y]")).astype("M8[D]")


def anniversary(dates: Dates, years: Any) -> Dates:
    """The same day of the same month in other years."""
    month = dates.astype("M8[M]")
    # The 29th day from the start of a short February is the first of March.
    return new_year(years).astype("M8[M]") + (month - month.astype("M8[Y]")) + (dates - month)


def is_date(text: str) -> bool:
    """Whether a cell can be a date, in any order."""
    return max(_readings(re.sub(_TIME, "", text[:60]))) > 0


def is_plainly_date(text: str) -> bool:
    """Whether a cell is a date that could not be a flag, an age or a year."""
    return not re.fullmatch(r"\d{1,4}|\d{1,3}[.,]\d+", text) and (is_date(text) or _serial(text) > 0)


class _Column:
    """The readings of a column's distinct labels, by (label, order)."""

    def __init__(
        self, name: str, cells: NDArray[Any], day_zero: datetime.date, at: Callable[[int], str]
    ) -> None:
        codes, labels = pd.factorize(cells)
        # With its time of day, nearly every label is distinct.
        days, labels = (
            pd.Series(labels, dtype="string[pyarrow]").str.replace(_TIME, "", regex=True).factorize()
        )
        self.name, self.cells, self.codes, self.at = name, cells, days[codes], at
        numbers = np.array([*map(_serial, labels := labels.tolist())])
        given = numbers[numbers > 0]
        are_years = ((given >= _FIRST_YEAR) & (given < _OPEN_YEAR + 1)).all() and 2 * np.count_nonzero(
            given % 1
        ) > given.size
        self.has_serials = bool(given.size and not are_years)
        self.readings = np.array([_readings(label, None if are_years else day_zero) for label in labels])
        # Among a spreadsheet's numbers, 1950 is a day in 1905. With no other day near it, it is a bare year.
        early = (numbers > 0) & (numbers < 4000)
        if self.has_serials and ((numbers >= 1900) & (numbers <= datetime.date.today().year))[early].all():
            self.readings[early] = _BAD

    def looks_swapped(self) -> NDArray[np.bool_]:
        """The labels that a spreadsheet seems to have read in the wrong order.

        It turns those that fit its own order into dates, with days up to 12, and leaves the rest as text.
        """
        day_first, month_first, _ = self.readings.T
        days = day_first % 100
        # 05/05 is the same either way.
        settled = (day_first == month_first) & (day_first > 0) & (days != day_first // 100 % 100)
        are_many = min(settled.sum(), ((day_first < 0) != (month_first < 0)).sum()) >= 10
        return settled & (are_many and days[settled].max() <= 12 and len({*days[settled]}) > 3)

    def about(self, labels: NDArray[np.bool_]) -> str:
        """The start of a message about the first row that has one of these labels, if any has."""
        if not labels.any():
            return ""
        row = int(labels[self.codes].argmax())
        return f"{self.at(row)}: {quote(self.name)} is {quote(self.cells[row])}"


def _settle_order(columns: list[_Column], notes: list[str]) -> str:
    """The one order in which every date can be read."""

    def example(find: Callable[[_Column], NDArray[np.bool_]]) -> str:
        return next(filter(None, (column.about(find(column)) for column in columns)), "")

    if swapped := example(_Column.looks_swapped):
        raise InputError(
            f"{swapped}, but only the dates with a day up to 12 are written like that, so a spreadsheet has "
            "probably swapped their day and month. Export them again as year-month-day. If they are right, "
            f"give the order of the rest, as with {option('date_order', 'dmy')}."
        )
    against = [example(lambda c, i=i: (c.readings[:, i] < 0) & (c.readings.max(1) >= 0)) for i in range(3)]  # type: ignore[misc]
    if not (possible := [i for i in range(3) if not against[i]]):
        raise InputError(
            f"The dates are not all in one order. {against[0]}, which cannot start with the day. "
            f"{against[1]}, which cannot start with the month. A spreadsheet may have swapped others "
            f"unseen. To see every date that is out of order, give {option('date_order', 'dmy')} or mdy."
        )
    if unclear := example(lambda column: np.ptp(column.readings[:, possible], axis=1) > 0):
        choices = " or ".join(option("date_order", ORDERS[index]) for index in possible)
        raise InputError(
            f"{unclear}, and no date in the file shows the order of day, month and year. Give {choices}."
        )
    if possible in ([0], [1]):
        notes.append(f"the dates start with the {('day', 'month')[possible[0]]}, as only that fits all.")
    return ORDERS[possible[0]]


def _readings(label: str, day_zero: datetime.date | None = _DAY_ZERO) -> tuple[int, ...]:
    """A label's digits in each of the `ORDERS`. With no `day_zero`, 1950.5 is mid-1950."""
    if plain := _PLAIN.fullmatch(label):
        return _in_each_order(*plain.groups())
    text = fold(label[:100]).lstrip("'")
    if is_blank(text) or _EMPTY.fullmatch(text) or (serial := _serial(text)) >= _LAST_SERIAL:
        return (_BLANK,) * 3
    if serial:
        if day_zero is None:
            date = datetime.date(int(serial), 1, 1) + datetime.timedelta(serial % 1 * 365.25)
        else:  # Spreadsheets count a 29 February 1900, which never was.
            date = day_zero + datetime.timedelta(serial + (serial < 60 and day_zero == _DAY_ZERO))
        return _in_each_order(*str(date).split("-"))
    if re.fullmatch(r"[0-9]{7,8}", text):
        text = text.zfill(8)  # a number has lost its leading zero
        return *_in_each_order(text[:2], text[2:4], text[4:])[:2], _digits(text[:4], text[4:6], text[6:])
    tokens = re.findall(r"[0-9]+|[^\s,./0-9-]+", _FILLER.sub(" ", text))
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    if len(tokens) != 3 or len(numbers) < 2 or len(label) > 60:
        return (_BAD,) * 3
    if numbers == tokens:
        return _in_each_order(*numbers)
    (name,) = {*tokens} - {*numbers}
    return _in_each_order(numbers[0], _MONTHS.get(name, "0"), numbers[1])[:1] * 3


def _in_each_order(first: str, second: str, last: str) -> tuple[int, ...]:
    if len(first) == 4:
        return (_digits(first, second, last),) * 3
    return _digits(last, second, first), _digits(last, first, second), _digits(first, second, last)


def _serial(text: str) -> float:
    """The number in a cell that may be a spreadsheet's count of days, or else zero."""
    return float(text.replace(",", ".")) if _SERIAL.fullmatch(text) else 0


def _digits(*parts: str) -> int:
    """A year, month and day as one number."""
    year, month, day = map(int, parts)
    if len(parts[0]) not in (2, 4) or len(parts[2]) > 2 or month > 12 or not 0 < day <= _DAYS[month]:
        return _BAD
    if year >= _OPEN_YEAR:
        # Any other day so far ahead is a slip, or eight digits in another order.
        return _BLANK if (month, day) in ((12, 31), (1, 1), (9, 9)) and year % 100 in (99, 0) else _BAD
    if (len(parts[0]) == 4 and year < _FIRST_YEAR) or ((month, day) == (2, 29) and not calendar.isleap(year)):
        return _BAD
    return year * 10_000 + month * 100 + day


def _dates(digits: NDArray[np.int64]) -> Dates:
    months = new_year(digits // 10_000).astype("M8[M]") + (digits // 100 % 100 - 1).astype("m8[M]")
    dates = months + (digits % 100 - 1).astype("m8[D]")
    dates[digits == _BLANK], dates[digits == _BAD] = NO_DATE, UNREADABLE
    return dates
