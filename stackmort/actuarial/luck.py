"""The chance of the individual lives: a time of death for every life in every draw, and what is then paid."""

import numpy as np
from numpy.typing import NDArray

from stackmort.actuarial.book import Payments
from stackmort.actuarial.futures import Futures
from stackmort.actuarial.schedule import LAST_AGE
from stackmort.arrays import Array
from stackmort.data.members.book import Book

Single = NDArray[np.float32]

#: The years tabulated for each life: a power of two, by which all have reached the last age.
_YEARS = 128
#: Stands in the last of those years, so that the one before it goes on for ever.
_NEVER = 1e30
_LEVELS = 256
_DRAWS = 16  # whose tables are made at once
_BLOCK = 2**14  # lives x draws worked on at once; few enough to stay in the processor's cache
#: With more different increases than this, they are rounded to 0.01%, so that their table stays small.
_MOST_INCREASES = 1000


def values_with_luck(book: Book, futures: Futures, payments: Payments, years: int, seed: int) -> Array:
    """The present value of what is really paid, by draw. Nothing is paid after so many `years`."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1C,)))
    pensions, hazards = _Pensions(book, payments, years), _Hazards(book, futures)
    values = np.zeros(futures.draws.size)
    for first in range(0, values.size, _DRAWS):
        draws = np.arange(min(_DRAWS, values.size - first))
        hazards.tabulate(slice(first, first + _DRAWS))
        for some in np.array_split(draws, min(draws.size, -(-draws.size * book.age.size // _BLOCK))):
            times = np.empty((some.size, book.age.size), dtype=np.float32)
            for start in range(0, book.age.size, _BLOCK):
                lives = slice(start, start + _BLOCK)
                fatal = rng.standard_exponential(times[:, lives].shape, dtype=np.float32)
                times[:, lives] = hazards.time_to_reach(fatal, some, lives)
            values[first + some] = pensions.paid(times)
    return values


class _Hazards:
    """Cumulative hazards of the whole ages. By year ends, that of age a + f is (1 - f) H(a) + f H(a + 1)."""

    def __init__(self, book: Book, futures: Futures) -> None:
        self.futures, self.ages = futures, {}
        self.fraction = (book.age % 1).astype(np.float32)
        self.row = np.zeros(book.age.size, dtype=np.intp)
        self.rows = 0
        for sex in book.sexes:
            whole = book.age[book.sex == sex].astype(int)
            self.ages[sex] = np.unique([whole, whole + 1])
            self.row[book.sex == sex] = self.rows + np.searchsorted(self.ages[sex], whole)
            self.rows += self.ages[sex].size

    def tabulate(self, draws: slice) -> None:
        """Make the tables of some draws, flattened from (draw, whole age, year)."""
        diagonals, years = [], np.arange(_YEARS)
        for sex, ages in self.ages.items():
            horizon = min(self.futures.horizon(sex), _YEARS)
            rates = self.futures.rates(sex, range(horizon), draws)
            rows = np.minimum(ages[:, None] + years, LAST_AGE) - self.futures.schedule(sex).first
            diagonals.append(rates[rows, np.minimum(years, horizon - 1)])
        rates = np.maximum(np.concatenate(diagonals).transpose(2, 0, 1), 1e-12)
        self.rates = rates.astype(np.float32).ravel()
        self.reached = (rates.cumsum(axis=-1) - rates).astype(np.float32).ravel()
        self.to_next_age = self.reached[_YEARS:] - self.reached[:-_YEARS]
        self.reached[_YEARS - 1 :: _YEARS] = _NEVER
        # For each level of hazard, the last cell that all lives of a whole age enter below that level.
        highest = np.maximum(self.reached[:-_YEARS], self.reached[_YEARS:])
        passed_at = np.arange(highest.size) // _YEARS * (_LEVELS + 1) + _level(highest) + 1
        passed_at[::_YEARS] -= 1
        self.guide = np.bincount(passed_at).cumsum() - 1

    def time_to_reach(self, fatal: Single, draws: NDArray[np.int64], lives: slice) -> Single:
        """When each life's cumulative hazard reaches `fatal`, by (draw, life)."""
        shape, row = fatal.shape, (draws[:, None] * self.rows + self.row[lives]).ravel()
        fatal, fraction = fatal.ravel(), np.tile(self.fraction[lives], draws.size)

        def hazard(cell: NDArray[np.intp], fraction: Single, ahead: int = 0) -> Single:
            return self.reached[ahead:].take(cell) + fraction * self.to_next_age[ahead:].take(cell)

        cell = self.guide.take(row * (_LEVELS + 1) + _level(fatal))
        cell += hazard(cell, fraction, 1) <= fatal
        behind = np.flatnonzero(hazard(cell, fraction, 1) <= fatal)
        while behind.size:
            cell[behind] += 1
            behind = behind[hazard(cell[behind], fraction[behind], 1) <= fatal[behind]]
        left = fatal - hazard(cell, fraction)
        before, after = self.rates.take(cell), self.rates[_YEARS:].take(cell)
        to_birthday = np.minimum(left / before, 1 - fraction)
        since_birthday = np.maximum(left - (1 - fraction) * before, 0) / after
        return ((cell & _YEARS - 1).astype(np.float32) + to_birthday + since_birthday).reshape(shape)


def _level(hazard: Single) -> NDArray[np.intp]:
    """A cumulative hazard on a coarse scale, on which a year of life is mostly more than a step."""
    return np.minimum(np.sqrt(hazard) * (_LEVELS / 3), _LEVELS - 1).astype(np.intp)


class _Pensions:
    """The present value of the first so many instalments of 1 a year, for each increase in the book."""

    def __init__(self, book: Book, payments: Payments, years: int) -> None:
        self.book, self.payments, self.most = book, payments, years * payments.frequency
        is_varied = np.unique(book.increase).size > _MOST_INCREASES
        increases, kind = np.unique(
            book.increase.round(4) if is_varied else book.increase, return_inverse=True
        )
        instalments = np.arange(self.most)
        worth = (1 + increases[:, None]) ** (instalments // payments.frequency)
        worth *= payments.curve.discount(payments.times(instalments)) / payments.frequency
        self.totals = np.pad(worth.cumsum(axis=1), [(0, 0), (1, 0)]).ravel()
        self.offset = kind * (self.most + 1)
        self.spouse_offset = self.offset[book.partner]
        start = self.offset + np.minimum(book.deferral * payments.frequency, self.most)
        self.before_start = np.interp(start, np.arange(self.totals.size), self.totals)

    def paid(self, times_of_death: Single) -> Array:
        """The book's present value for each row of times of death."""
        book = self.book
        periods = np.minimum(times_of_death * self.payments.frequency, self.most - 1).astype(np.intp)
        lived_for = periods + self.payments.in_advance
        members = self.totals.take(self.offset + lived_for[:, : book.size])
        spouses = self.totals.take(self.spouse_offset + lived_for[:, book.size :])
        spouses -= members.take(book.partner, axis=1)
        members -= self.before_start
        return np.maximum(members, 0) @ book.pension + np.maximum(spouses, 0) @ book.spouse_pension
