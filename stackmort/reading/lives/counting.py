"""Lives as arrays, and their deaths and exposure by age last birthday and calendar year.

A life is exposed on the day that it enters and not on the day that it leaves. One born on 29 February has
its birthday on 1 March in other years.
"""

from calendar import isleap
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.reading.values.dates import Dates, anniversary, new_year, year_of

OLDEST = 130
#: The ages of a table of counts. One who is still there can pass the oldest before the study ends.
AGES = np.arange(OLDEST + 12)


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
        return self if chosen.all() else Spells._make([values[chosen] for values in self])

    def deaths(self) -> float:
        """The number of deaths."""
        return float(self.lives @ self.died)

    def latest(self) -> np.datetime64:
        """The last day on which any life entered or left."""
        return np.fmax(self.entry, self.exit).max()


def count(spells: Spells, weights: Array, part: NDArray[np.int64], years: NDArray[np.int64]) -> Array:
    """The weighted counts by (part, deaths or exposure, age from 0, year), for `years` that hold them all."""
    counts = np.zeros((years.size, 2, (part.max() + 1) * AGES.size))
    # With a year added, this is the place of a life's part and of the age that it reaches in that year.
    cells = part * AGES.size - year_of(spells.birth)
    entries, exits = np.array([spells.entry, spells.exit]).astype(np.int32)
    # The days from New Year to the birthday, in a common year and in a leap year.
    waits = [(anniversary(spells.birth, year) - new_year(year)).astype(np.int32) for year in (2001, 2000)]
    for year, (deaths, days) in zip(years.tolist(), counts, strict=True):
        first, last = new_year([year, year + 1]).astype(np.int32)
        here = np.flatnonzero((entries < last) & (exits >= first))
        entry, exit, weight, died = (values[here] for values in (entries, exits, weights, spells.died))
        birthday, cell = first + waits[isleap(year)][here], cells[here] + year
        for start, stop, at_age in ((first, birthday, cell - 1), (birthday, last, cell)):
            np.add.at(days, at_age, weight * (np.minimum(exit, stop) - np.maximum(entry, start)).clip(0))
            np.add.at(deaths, at_age, weight * (died & (start <= exit) & (exit < stop)))
        # A death in a cell where nobody was exposed is given its own day, so that it is not lost.
        days[:] = np.where(days, days, deaths) / (365 + isleap(year))
    return counts.reshape(years.size, 2, -1, AGES.size).transpose(2, 1, 3, 0)


class Months:
    """Sums over the lives who are at risk in each calendar month, by sex and year of birth."""

    def __init__(self, spells: Spells) -> None:
        dates = np.stack([spells.entry, spells.exit])
        months, born = dates.astype("M8[M]"), year_of(spells.birth)
        #: The months, from the first entry to the last exit.
        self.starts = np.arange(months.min(), months.max() + np.timedelta64(1, "M"))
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
