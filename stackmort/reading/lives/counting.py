"""Deaths and days lived, by age last birthday and calendar year.

A life is exposed on the day that it enters and not on the day that it leaves. One born on 29 February has
its birthday on 1 March in other years.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.reading.readers.values.dates import Dates, anniversary, new_year, year_of

Counts = Array


def years_after(dates: Dates, years: Counts) -> Dates:
    """The day so many years after each date, or before it. Whole years fall on an anniversary."""
    known = ~np.isnat(dates) & ~np.isnan(years)
    dates, years = np.where(known, dates, new_year(2000)), np.where(known, years, 0)
    whole = anniversary(dates, year_of(dates) + np.floor(years).astype(np.int64))
    return np.where(known, whole + np.round(years % 1 * 365.25).astype(np.int64), np.datetime64("NaT"))


def age_on(birth: Dates, dates: Dates) -> NDArray[np.int64]:
    """The age last birthday."""
    years = year_of(dates)
    return years - year_of(birth) - (dates < anniversary(birth, years))


def count_deaths(birth: Dates, death: Dates, weights: Counts, ages: int, years: NDArray[np.int64]) -> Counts:
    """The deaths by (age, year), for so many `ages` from 0 and for `years` that hold them all."""
    cells = age_on(birth, death) * years.size + year_of(death) - years[0]
    return np.bincount(cells, weights, ages * years.size).reshape(ages, -1).astype(float)


def count_days(
    birth: Dates, entry: Dates, exit: Dates, weights: Counts, ages: int, years: NDArray[np.int64]
) -> Counts:
    """The days lived by (age, year), in a time that does not grow with the length of the lives.

    A life has the whole of each year from that of its entry to the one before its exit, plus the part of a
    year before its exit, less the part before its entry. Lives born on one day share the whole years.
    """
    size = (ages + 2, years.size + 1)  # a spare age on each side, and a spare year for an exit on New Year
    days = np.zeros(size[0] * size[1])

    def add(born: Dates, year: Any, until: Dates, weight: Any) -> None:
        birthday = anniversary(born, year)
        before = (np.minimum(birthday, until) - new_year(year)).astype(np.int64)
        after = np.maximum((until - birthday).astype(np.int64), 0)
        for row, lived in ((year - year_of(born), before), (year - year_of(born) + 1, after)):
            # Days in the spare ages were added and taken away again.
            days[:] += np.bincount(
                row.clip(0, ages + 1) * size[1] + year - years[0], lived * weight, days.size
            )

    entered, left = year_of(entry), year_of(exit)
    add(birth, left, exit, weights)
    add(birth, entered, entry, -weights)
    distinct, which = np.unique(birth, return_inverse=True)
    present = np.zeros(distinct.size)
    for year in years:
        present += np.bincount(which[entered == year], weights[entered == year], distinct.size)
        present -= np.bincount(which[left == year], weights[left == year], distinct.size)
        add(distinct, year, new_year(year + 1), present)
    days[days < 1e-7 * weights.mean()] = 0  # what rounding leaves of fractional weights
    return days.reshape(size)[1:-1, :-1]
