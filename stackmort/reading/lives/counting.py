"""Lives as arrays, and their deaths and exposure by age last birthday and calendar year.

A life is exposed on the day that it enters and not on the day that it leaves. One born on 29 February has
its birthday on 1 March in other years.
"""

from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.reading.values.dates import Dates, anniversary, new_year, year_of

OLDEST = 130


class Spells(NamedTuple):
    """The time for which each row's lives were observed."""

    birth: Dates
    entry: Dates
    #: NaT for a life that is still there.
    exit: Dates
    died: NDArray[np.bool_]
    #: Empty where it is not known.
    sex: NDArray[np.str_]
    #: How many lives the row stands for.
    lives: Array
    #: NaN where none is known.
    pension: Array
    #: What the life is rated by: an amount, or a label.
    group: NDArray[Any]

    def only(self, chosen: NDArray[np.bool_]) -> "Spells":
        """Some of the rows."""
        return Spells._make([values[chosen] for values in self])


def count(spells: Spells, weights: Array, part: NDArray[np.int64], years: NDArray[np.int64]) -> Array:
    """The weighted counts by (part, deaths or exposure, age from 0, year), for `years` that hold them all.

    A life has the whole of each year from that of its entry to the one before its exit, plus the part of a
    year before its exit, less the part before its entry. So the time does not grow with the length of lives.
    """
    ages, span = np.arange(OLDEST + 12)[:, None], np.arange(years.size)
    # By (part, year of birth, year), with a spare year for an exit on New Year's Day.
    shape = (int(part.max()) + 1, ages.size + years.size + 1, years.size + 1)
    row = (part * shape[1] + year_of(spells.birth) - years[0] + ages.size) * shape[2] - years[0]
    common, leap = ((anniversary(spells.birth, year) - new_year(year)).astype(int) for year in (2001, 2000))
    lengths = (new_year(years + 1) - new_year(years)).astype(int)

    def sums(dates: Dates) -> Array:
        year = year_of(dates)
        day = (dates - new_year(year)).astype(int)
        birthday = np.where(np.append(lengths, 0)[year - years[0]] == 366, leap, common)
        terms = 1, common, leap, day, np.minimum(day, birthday), spells.died, spells.died & (day < birthday)
        totals = [np.bincount(row + year, weights * term, shape[0] * shape[1] * shape[2]) for term in terms]
        return np.reshape(totals, (-1, *shape))[..., :-1]

    leaving = sums(spells.exit)
    change = sums(spells.entry) - leaving
    present, before_common, before_leap = change[:3].cumsum(axis=-1)
    whole = np.stack([leaving[5], present * lengths - change[3]], axis=1)
    early = np.stack([leaving[6], np.where(lengths == 366, before_leap, before_common) - change[4]], axis=1)
    born = span - ages + ages.size
    counts = (whole - early)[..., born, span] + early[..., born - 1, span]
    counts[counts < 1e-7 * weights.mean()] = 0  # what rounding leaves of fractional weights
    # A death in a cell where nobody was exposed is given its own day, so that it is not lost.
    counts[:, 1] = np.where(counts[:, 1] > 0, counts[:, 1], counts[:, 0]) / lengths
    return counts


class Months:
    """Sums over the lives who are at risk in each calendar month, by sex and year of birth."""

    def __init__(self, spells: Spells) -> None:
        dates = np.stack([spells.entry, spells.exit])
        months, born = dates.astype("datetime64[M]"), year_of(spells.birth)
        #: The first day of each month.
        self.starts = np.arange(months.min(), months.max() + np.timedelta64(1, "M")).astype("datetime64[D]")
        cohorts = np.arange(born.min(), born.max() + 1).repeat(2)
        #: The age that is reached in the year, by (cohort and sex, month).
        self.ages = np.maximum(year_of(self.starts) - cohorts[:, None], 0)
        cohort = 2 * (born - born.min()) + (spells.sex == "female")
        self._cells = cohort * self.starts.size + (months - months.min()).astype(int)
        self._gone = (dates - months).astype(int) / 31
        #: Each life's cell at its exit, as a position in a flattened table.
        self.last = self._cells[1]

    def at_risk(self, values: Array) -> Array:
        """The sum of the lives' values times their shares of the month, by (cohort and sex, month)."""
        signed = values * [[1], [-1]]
        changes, partial = (
            np.bincount(self._cells.ravel(), terms.ravel(), self.ages.size).reshape(self.ages.shape)
            for terms in (signed, signed * self._gone)
        )
        return changes.cumsum(axis=1) - partial
