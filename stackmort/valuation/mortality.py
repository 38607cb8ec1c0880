"""The force of mortality that each life of a book meets, by year from the valuation date, age and draw."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.life_tables.schedule import LAST_AGE
from stackmort.reading.members.book import Book
from stackmort.valuation import member_groups
from stackmort.valuation.futures import Futures

Integers: TypeAlias = NDArray[np.int64]
#: Gives the force of mortality for (years, whole ages, draws), which are broadcast against each other.
#: The years count from the valuation date, and the ages are at most `LAST_AGE`.
Table: TypeAlias = Callable[[Integers, Integers, Integers], Array]

#: Below a forecast's first age, the log rate keeps the slope of this many ages, within these bounds.
_SLOPE_AGES, _SLOPES = 10, (0.05, 0.12)


@dataclass(frozen=True)
class Mortality:
    """A few tables, and which of them each life meets."""

    tables: Sequence[Table]
    #: For each life of the book, the position of its table.
    key: Integers
    draws: int
    #: Whether the lives are split into a scheme's groups, and so meet many tables.
    is_rated: bool = False

    @classmethod
    def of(cls, book: Book, futures: Futures) -> Self:
        """Each life meets the futures of its sex and group, and any that are meant for before it retires."""
        tables = [_Band.of(futures, sex, book.age[book.sex == sex]) for sex in book.sexes]
        by_sex = cls(tables, np.searchsorted(book.sexes, book.sex), futures.draws.size)
        if (group := member_groups.positions(book, futures)).max() >= 0:
            ratios = {sex: member_groups.ratios(futures, sex) for sex in np.unique(book.sex[group >= 0])}

            def rated(table: Table, life: int) -> Table:
                return (
                    table if group[life] < 0 else partial(_rated, table, ratios[book.sex[life]][group[life]])
                )

            by_sex = replace(by_sex.split(group + 1, rated), is_rated=True)
        ends, early = futures.early_until(book), {}
        for sex in np.unique(book.sex[ends > 0]):
            lives = (book.sex == sex) & (ends > 0)
            early[sex] = _Band.of(futures.before_retirement, sex, book.age[lives], int(ends[lives].max()))

        def joined(table: Table, life: int) -> Table:
            return partial(_joined, early[book.sex[life]], ends[life], table) if ends[life] else table

        return by_sex.split(ends, joined) if early else by_sex

    def split(self, labels: Integers, change: Callable[[Table, int], Table]) -> Self:
        """Give lives with different labels (from 0) different tables.

        `change` takes the table that some lives with one label have met so far, and the position of the first
        of them in the book. It returns their new table.
        """
        _, lives, key = np.unique(self.key * (labels.max() + 1) + labels, True, True)
        return replace(self, tables=[change(self.tables[self.key[life]], life) for life in lives], key=key)

    def changed(self, change: Callable[[Table, Integers, Integers, Integers], Array], draws: int) -> Self:
        """With so many draws of new tables. `change` takes an old table, and the arguments of a new one."""
        return replace(self, tables=[partial(change, table) for table in self.tables], draws=draws)


def scale_probability(rates: Array, factor: Array | float) -> Array:
    """The force of mortality with every probability of dying multiplied, up to certain death."""
    return -np.log1p(np.maximum(factor * np.expm1(-rates), np.nextafter(-1, 0)))


def _rated(table: Table, ratios: Array, years: Integers, ages: Integers, draws: Integers) -> Array:
    return table(years, ages, draws) * ratios.take(ages * ratios.shape[1] + draws)


def _joined(early: Table, end: int, late: Table, years: Integers, ages: Integers, draws: Integers) -> Array:
    return np.where(ages < end, early(years, ages, draws), late(years, ages, draws))


@dataclass(frozen=True)
class _Band:
    """A table that holds, for each year, only the ages that some lives have by then.

    Closing the life tables is much of a small book's cost, so it is done here once for all valuations.
    """

    #: By (cell, draw), with the years one after another.
    cells: Array
    #: By year: the first age, the last age, and the row of the first.
    first: Integers
    last: Integers
    row: Integers

    @classmethod
    def of(cls, futures: Futures, sex: str, ages: Array, until: int = LAST_AGE + 1) -> Self:
        years = np.arange(futures.horizon(sex))
        first, last = (np.minimum(int(age) + years, until - 1) for age in (ages.min(), ages.max() + 2))
        last[-1] = until - 1  # The last year's rates go on for ever.
        rows = np.cumsum([0, *(last - first + 1)])
        cells, start = np.empty((rows[-1], futures.draws.size)), futures.schedule(sex).first
        for year in range(years.size):
            rates = futures.rates(sex, year, max(last[year], start + _SLOPE_AGES) + 1)
            wanted = np.arange(first[year], last[year] + 1) - start
            band = rates.take(wanted, axis=0, mode="clip", out=cells[rows[year] : rows[year + 1]])
            if wanted[0] < 0:
                band *= np.exp(_slope(rates) * np.minimum(wanted, 0))[:, None]
        return cls(cells, first, last, rows[:-1])

    def __call__(self, years: Integers, ages: Integers, draws: Integers) -> Array:
        years = np.minimum(years, self.row.size - 1)
        rows = self.row[years] + np.clip(ages, self.first[years], self.last[years]) - self.first[years]
        return self.cells.take(rows * self.cells.shape[1] + draws)


def _slope(rates: Array) -> float:
    """How fast the log rate rises over the first ages of rates by (age, draw)."""
    means = np.maximum(rates[: _SLOPE_AGES + 1].mean(axis=1), 1e-12)
    return float(np.clip(np.log(means[-1] / means[0]) / _SLOPE_AGES, *_SLOPES))
