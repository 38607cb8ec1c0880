"""The chance of the individual lives: a time of death for every life in every draw, and what is then paid."""

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.life_tables.schedule import LAST_AGE
from stackmort.reading.members.book import Book
from stackmort.runtime.parallel import checkpoint
from stackmort.valuation.book import Payments
from stackmort.valuation.mortality import Integers, Mortality

Single = NDArray[np.float32]

#: The years tabulated for each life: a power of two, by which all have reached the last age.
_YEARS = 128
#: Stands in the last of those years, so that the one before it goes on for ever.
_NEVER = 1e30
_LEVELS = 256
_ROWS = 1600  # whole ages x draws whose tables are made at once
_BLOCK = 2**14  # lives x draws worked on at once; few enough to stay in the processor's cache
#: With more different increases than this, they are rounded to 0.01%, so that their table stays small.
_MOST_INCREASES = 1000


def values_with_luck(book: Book, mortality: Mortality, payments: Payments, years: int, seed: int) -> Array:
    """The present value of what is really paid, by draw. Nothing is paid after so many `years`."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1C,)))
    pensions, hazards = _Pensions(book, payments, years), _Hazards(book, mortality)
    values, step = np.zeros(mortality.draws), max(4, _ROWS // hazards.rows)
    for first in range(0, values.size, step):
        draws = np.arange(min(step, values.size - first))
        checkpoint()
        hazards.tabulate(first + draws)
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

    def __init__(self, book: Book, mortality: Mortality) -> None:
        self.tables, self.ages = mortality.tables, []
        self.fraction = (book.age % 1).astype(np.float32)
        self.row = np.zeros(book.age.size, dtype=np.intp)
        self.rows = 0
        for key in range(len(self.tables)):
            whole = book.age[mortality.key == key].astype(int)
            self.ages.append(ages := np.unique([whole, whole + 1]))
            self.row[mortality.key == key] = self.rows + np.searchsorted(ages, whole)
            self.rows += ages.size

    def tabulate(self, draws: Integers) -> None:
        """Make the tables of some draws, flattened from (draw, whole age, year)."""
        years = np.arange(_YEARS)[:, None]
        diagonals = [
            table(years, np.minimum(ages[:, None, None] + years, LAST_AGE), draws)
            for table, ages in zip(self.tables, self.ages, strict=True)
        ]
        rates = np.maximum(np.concatenate(diagonals).transpose(2, 0, 1), 1e-12, order="C")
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
        rates = np.array([book.revaluation, book.increase])
        if np.unique(rates).size > _MOST_INCREASES:
            rates = rates.round(4)
        increases, instalments = np.unique(rates), np.arange(self.most)
        worth: Array = (1 + increases[:, None]) ** (instalments // payments.frequency)
        worth *= payments.curve.discount(payments.times(instalments)) / payments.frequency
        self.totals = np.pad(worth.cumsum(axis=1), [(0, 0), (1, 0)]).ravel()
        before, self.offset = np.searchsorted(increases, rates) * (self.most + 1)
        self.spouse_offset = self.offset[book.partner]
        start = before + np.minimum(book.deferral * payments.frequency, self.most)
        self.before_start = np.interp(start, np.arange(self.totals.size), self.totals)
        # For the members whose increase changes: the instalments before it does, and the gain until then.
        self.changing = np.flatnonzero((rates[0] != rates[1]) & (book.deferral > 0))
        deferral = book.deferral[self.changing]
        self.early = np.minimum(np.ceil(deferral).astype(np.intp) * payments.frequency, self.most)
        self.gain = ((1 + rates[0, self.changing]) / (1 + rates[1, self.changing])) ** deferral
        self.early_offset = before[self.changing]
        self.changing_spouses = np.flatnonzero(np.isin(book.partner, self.changing))
        self.their_members = np.searchsorted(self.changing, book.partner[self.changing_spouses])

    def paid(self, times_of_death: Single) -> Array:
        """The book's present value for each row of times of death."""
        book = self.book
        periods = np.minimum(times_of_death * self.payments.frequency, self.most - 1).astype(np.intp)
        lived_for = periods + self.payments.in_advance
        members = self.totals.take(self.offset + lived_for[:, : book.size])
        spouses = self.totals.take(self.spouse_offset + lived_for[:, book.size :])
        if self.changing.size:
            members[:, self.changing] = self._across_change(lived_for[:, self.changing], slice(None))
            of_spouses = lived_for[:, book.size + self.changing_spouses]
            spouses[:, self.changing_spouses] = self._across_change(of_spouses, self.their_members)
        spouses -= members.take(book.partner, axis=1)
        members -= self.before_start
        return np.maximum(members, 0) @ book.pension + np.maximum(spouses, 0) @ book.spouse_pension

    def _across_change(self, instalments: Integers, whose: slice | Integers) -> Array:
        """The value of so many instalments, for some of the members whose increase changes."""
        early, offset = self.early[whose], self.offset[self.changing[whose]]
        later = self.totals.take(offset + np.maximum(instalments, early)) - self.totals.take(offset + early)
        return (
            self.totals.take(self.early_offset[whose] + np.minimum(instalments, early))
            + self.gain[whose] * later
        )
