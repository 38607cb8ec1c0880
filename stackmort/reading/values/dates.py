"""Columns of dates as people and spreadsheets write them. The order of day and month is never guessed."""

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

_Parts = tuple[int, int, int]
_BLANK, _BAD = (0, 0, 0), (0, -1, 0)
_FIRST_YEAR = 1700
_OPEN_YEAR = 2099  # databases write 2099-12-31 or 9999-12-31 for "not yet"
_DAY_ZERO = datetime.date(1899, 12, 30)
_LAST_SERIAL = 2958465  # 31 December 9999
_PIVOT = 50  # 49 is 2049, and 50 is 1950
_EMPTY = re.compile(r"[-./ ]+|0+|0+[-./]0+[-./]0+|00/01/1900|1899-12-3[01]")
_TIME = r"[ T:]+\d\d?:\d\d(:\d\d(\.\d+)?)? ?([AaPp][Mm])? ?(Z|UTC|GMT|[+-]\d\d:?\d\d)?$"
_FILLER = re.compile(
    r"(?<=\d)(st|nd|rd|th|er)\b|\b(of|de|(mon|tues|wednes|thurs|fri|satur|sun)day)\b|[年月日]"
)
_MONTHS = {
    name[:length]: month
    for month, names in enumerate(LISTS["months"], start=1)
    for name in names.split()
    for length in (3, 4, len(name))
    if name[:length] != "jui"  # juin or juillet
}


def read_dates(
    columns: Mapping[str, Sequence[str] | NDArray[Any]],
    order: str | None,
    at: Callable[[int], str],
    births: Collection[str] = (),
    until: str = "",
    day_zero: datetime.date = _DAY_ZERO,
) -> tuple[dict[str, Dates], list[str]]:
    """The dates in some columns of text, by column name, with NaT for a blank. All share one `order`.

    `at` starts a message about a row. In the columns named in `births`, a year of two digits lies in the
    hundred years before the row's other dates, and before `until` or today. What was assumed is returned too.
    """
    if order is not None:
        require_choice("date_order", order, ORDERS)
    notes: list[str] = []
    read = {name: _Column(name, cells, day_zero) for name, cells in columns.items()}
    if order is None:
        order = _settle_order(list(read.values()), at, notes)
    parts = {name: column.readings[column.codes, ORDERS.index(order)].T for name, column in read.items()}
    dates = {name: _dates(*parts[name]) for name in columns}
    others = [dates[name] for name in columns if name not in births]
    for name, (year, month, day) in parts.items():
        if (short := (month > 0) & (year < 100)).any():
            notes.append(f"the years of two digits in {quote(name)} are {_centuries(name in births)}.")
            if name in births:
                first = np.fmin.reduce([np.full(year.size, np.datetime64(until or "today")), *others])
                late = _dates(year + 2000 * short, month, day) > first
                dates[name] = _dates(year + short * np.where(late, 1900, 2000), month, day)
    if serial := [quote(name) for name, column in read.items() if column.has_serials]:
        notes.append(f"the numbers in {', '.join(serial)} are read as spreadsheet dates.")
    return dates, notes


def year_of(dates: Any) -> NDArray[np.int64]:
    """The calendar year of each date, or 1 for no date."""
    return np.fmax(dates, UNREADABLE).astype("datetime64[Y]").astype(np.int64) + 1970


def new_year(years: Any) -> Dates:
    """The first of January of each year."""
    return (np.datetime64("1970") + np.subtract(years, 1970).astype("m8[Y]")).astype("datetime64[D]")


def anniversary(dates: Dates, years: Any) -> Dates:
    """The same day of the same month in other years. A year may be NaN."""
    month = dates.astype("datetime64[M]")
    # The 29th day from the start of a short February is the first of March.
    return new_year(years).astype("datetime64[M]") + (month - month.astype("datetime64[Y]")) + (dates - month)


def is_date(text: str) -> bool:
    """Whether a cell can be a date, in any order."""
    return any(month > 0 for _, month, _ in _readings(re.sub(_TIME, "", text[:60])))


def is_plainly_date(text: str) -> bool:
    """Whether a cell is a date that could not be a flag, an age or a year."""
    return not re.fullmatch(r"\d{1,4}|\d{1,3}[.,]\d+", text) and (is_date(text) or _serial(text) > 0)


class _Column:
    """The readings of a column's distinct labels, as (label, order, year-month-day)."""

    def __init__(self, name: str, cells: Sequence[str] | NDArray[Any], day_zero: datetime.date) -> None:
        self.name, self.cells = name, np.asarray(cells, dtype=object)
        self.codes, labels = pd.factorize(self.cells)
        if any(":" in label for label in labels):  # with its time of day, nearly every label is distinct
            days = pd.Series(labels, dtype="string[pyarrow]").str.replace(_TIME, "", regex=True)
            codes, labels = pd.factorize(days.to_numpy(object))
            self.codes = codes[self.codes]
        numbers = [number for label in labels if (number := _serial(label))]
        years = [number for number in numbers if _FIRST_YEAR <= number < _OPEN_YEAR + 1]
        are_years = len(years) == len(numbers) < 2 * sum(year % 1 > 0 for year in years)
        self.has_serials = bool(numbers) and not are_years
        readings = [_readings(label, None if are_years else day_zero) for label in labels]
        self.readings = np.array(readings, dtype=np.int32).reshape(-1, 3, 3)
        # Among a spreadsheet's numbers, 1950 is a day in 1905. With no other day near it, it is a bare year.
        early = [number for number in numbers if number < 4000]
        if self.has_serials and all(1900 <= number <= datetime.date.today().year for number in early):
            self.readings[[0 < _serial(label) < 4000 for label in labels]] = _BAD

    def fits(self) -> NDArray[np.bool_]:
        """Whether each label can be read in each order."""
        return self.readings[:, :, 1] >= 0

    def looks_swapped(self) -> NDArray[np.bool_]:
        """The labels that a spreadsheet seems to have read in the wrong order.

        It turns those that fit its own order into dates, with days up to 12, and leaves the rest as text.
        """
        day_first, month_first = self.fits()[:, :2].T
        settled = (self.readings[:, 0] == self.readings[:, 1]).all(axis=1) & (self.readings[:, 0, 1] > 0)
        settled &= self.readings[:, 0, 1] != self.readings[:, 0, 2]  # 05/05 is the same either way
        is_so = min(settled.sum(), (day_first != month_first).sum()) >= 10
        is_so &= (self.readings[settled, 0, 2] <= 12).all() and np.unique(
            self.readings[settled, 0, 2]
        ).size > 3
        return settled & is_so

    def about(self, labels: NDArray[np.bool_], at: Callable[[int], str]) -> str:
        """The start of a message about the first row that has one of these labels."""
        row = int(labels[self.codes].argmax())
        return f"{at(row)}: {quote(self.name)} is {quote(self.cells[row])}"


def _settle_order(columns: list[_Column], at: Callable[[int], str], notes: list[str]) -> str:
    """The one order in which every date can be read."""
    against: dict[str, str] = {}
    for column in columns:
        if (swapped := column.looks_swapped()).any():
            raise InputError(
                f"{column.about(swapped, at)}, but only the dates with a day up to 12 are written like that, "
                "so a spreadsheet has probably swapped their day and month. Export them again as "
                "year-month-day. If they are right, give the order of the rest, as with "
                f"{option('date_order', 'dmy')}."
            )
        fits = column.fits()
        for index, order in enumerate(ORDERS):
            if order not in against and (unfit := ~fits[:, index] & fits.any(axis=1)).any():
                against[order] = column.about(unfit, at)
    possible = [index for index, order in enumerate(ORDERS) if order not in against]
    if not possible:
        raise InputError(
            f"The dates are not all in one order. {against['dmy']}, which cannot start with the day. "
            f"{against['mdy']}, which cannot start with the month. A spreadsheet may have swapped others "
            f"unseen. To see every date that is out of order, give {option('date_order', 'dmy')} or mdy."
        )
    for column in columns:
        readings = column.readings[:, possible]
        if (differ := (readings != readings[:, :1]).any(axis=(1, 2))).any():
            choices = " or ".join(option("date_order", ORDERS[index]) for index in possible)
            raise InputError(
                f"{column.about(differ, at)}, and no date in the file shows the order of day, month and "
                f"year. Give {choices}."
            )
    if against and ORDERS[possible[0]] != "ymd" and len(possible) == 1:
        notes.append(
            f"the dates start with the {'day' if possible == [0] else 'month'}, as only that fits all."
        )
    return ORDERS[possible[0]]


def _readings(label: str, day_zero: datetime.date | None = _DAY_ZERO) -> tuple[_Parts, ...]:
    """A label's year, month and day in each of the `ORDERS`. With no `day_zero`, 1950.5 is mid-1950."""
    if len(label) > 60:
        return (_BAD,) * 3
    if is_blank(text := fold(label).lstrip("'")) or _EMPTY.fullmatch(text):
        return (_BLANK,) * 3
    if serial := _serial(text):
        if day_zero is None:
            date = datetime.date(int(serial), 1, 1) + datetime.timedelta(int(serial % 1 * 365.25))
        elif serial >= _LAST_SERIAL:
            return (_BLANK,) * 3
        else:  # Spreadsheets count a 29 February 1900, which never was.
            date = day_zero + datetime.timedelta(int(serial) + (serial < 60 and day_zero == _DAY_ZERO))
        return (_checked(str(date.year), date.month, str(date.day)),) * 3
    if re.fullmatch(r"[0-9]{7,8}", text):
        text = text.zfill(8)  # a number has lost its leading zero
        first, second, year = text[:2], text[2:4], text[4:]
        return (
            _checked(year, int(second), first),
            _checked(year, int(first), second),
            _checked(text[:4], int(text[4:6]), text[6:]),
        )
    tokens = re.findall(r"[0-9]+|[^\s,./0-9-]+", _FILLER.sub(" ", text))
    numbers = [token for token in tokens if token.isascii() and token.isdigit()]
    if len(tokens) != 3 or len(numbers) < 2:
        return (_BAD,) * 3
    first, last = numbers[0], numbers[-1]
    if len(numbers) == 3:
        day_first, month_first = (
            _checked(last, int(numbers[1]), first),
            _checked(last, int(first), numbers[1]),
        )
        year_first = _checked(first, int(numbers[1]), last)
    else:
        month = _MONTHS.get(next(token for token in tokens if token not in numbers), 0)
        day_first = month_first = _checked(last, month, first)
        year_first = _checked(first, month, last) if len(first) == 4 else day_first
    return (year_first,) * 3 if len(first) == 4 else (day_first, month_first, year_first)


def _serial(text: str) -> float:
    """The number in a cell that may be a spreadsheet's count of days, or else zero."""
    if not re.fullmatch(r"([0-9]{1,5}|2958465)([.,][0-9]+)?", text):
        return 0
    number = float(text.replace(",", "."))
    return number if number >= 1 else 0


def _checked(year: str, month: int, day: str) -> _Parts:
    if len(year) not in (2, 4) or len(day) > 2 or not 1 <= month <= 12:
        return _BAD
    try:
        date = datetime.date(int(year) + 2000 * (len(year) == 2), month, int(day))
    except ValueError:
        return _BAD
    if date.year >= _OPEN_YEAR and len(year) == 4:
        # Any other day so far ahead is a slip, or eight digits in another order.
        is_open = (month, date.day) in ((12, 31), (1, 1), (9, 9)) and date.year % 100 in (99, 0)
        return _BLANK if is_open else _BAD
    return (int(year), month, date.day) if date.year >= _FIRST_YEAR else _BAD


def _dates(year: NDArray[Any], month: NDArray[Any], day: NDArray[Any]) -> Dates:
    year = np.where(year < 100, year + np.where(year < _PIVOT, 2000, 1900), year)
    dates = ((year - 1970) * 12 + month - 1).astype("datetime64[M]").astype("datetime64[D]") + (
        day - 1
    ).astype("m8[D]")
    dates[month == 0], dates[month < 0] = NO_DATE, UNREADABLE
    return dates


def _centuries(is_birth: bool) -> str:
    return "taken to make nobody 100 or more at the start" if is_birth else "taken to lie in 1950-2049"
