"""What a book is expected to pay in each future.

Following every life through every draw would cost lives x draws x payments. But survival is a smooth function
of the starting age, so each life is spread over at most four ages within its year of age, with the weights of
cubic interpolation. Only those ages are followed. A spouse's pension is paid with the probability
S(spouse) - S(spouse) S(member), which is a quadratic form in the same survival probabilities.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations_with_replacement, count

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from stackmort.arrays import Array
from stackmort.errors import InputError
from stackmort.life_tables.schedule import LAST_AGE
from stackmort.reading.members.book import Book
from stackmort.runtime.parallel import checkpoint
from stackmort.valuation.book import Payments
from stackmort.valuation.mortality import Integers, Mortality

#: Chebyshev's points, which are also whole months.
_FRACTIONS = np.array([0, 0.25, 0.75, 1])
#: A rated book has many grids, so they hold whole ages only. That moves its value by under 0.1%.
_WHOLE = np.array([0.0, 1.0])
#: Past the last age, a life is followed until a payment of 1 is worth less than this in every draw.
_NEGLIGIBLE = 1e-8
_MOST_YEARS = 2000
#: In a book with more pairs of ages than this, their sum is taken in single precision, and a month's is
#: interpolated from three months of its year.
_MANY_PAIRS = 5000
_MONTHS = np.array([1, 5, 10])
#: The ages x draws of a grid that are worked on at once; few enough to stay in the processor's cache.
_BLOCK = 50_000


@dataclass(frozen=True)
class CashFlows:
    """The payments that are expected given each draw's rates."""

    #: Their present value, by draw.
    values: Array
    #: Their sum by (year, draw).
    yearly: Array
    #: The mean over the draws of each instalment, and the part of it that goes to spouses.
    instalments: Array
    to_spouses: Array
    #: The mean present value of the payments to each life of the book; empty unless it was asked for.
    by_life: Array


def expected_cash_flows(
    book: Book, mortality: Mortality, payments: Payments, *, by_life: bool = False
) -> CashFlows:
    """Follow the book year by year, until nothing is left of it."""
    run_off = _RunOff(book, mortality, payments, by_draw=True, by_life=by_life)
    values, yearly, instalments = np.zeros(mortality.draws), [], []
    for discount, paid in run_off.years():
        values += discount @ paid.sum(axis=0)
        yearly.append(paid.sum(axis=(0, 1)))
        instalments.append(paid.mean(axis=-1))
    to_members, to_spouses = np.concatenate(instalments, axis=1)
    return CashFlows(values, np.array(yearly), to_members + to_spouses, to_spouses, run_off.by_life)


def values_by_life(book: Book, mortality: Mortality, payments: Payments) -> Array:
    """Only the `CashFlows.by_life`, which is quicker."""
    run_off = _RunOff(book, mortality, payments, by_draw=False, by_life=True)
    for _ in run_off.years():
        pass
    return run_off.by_life


def _growth(book: Book) -> Iterator[Array]:
    """For each year, every member's pension over today's. In the year of retirement both increases count."""
    after = np.log1p(book.increase)
    extra_before = np.log1p(book.revaluation) - after
    for year in count():
        yield np.exp(year * after + np.minimum(book.deferral, year) * extra_before)


class _AgeGrid:
    """The starting ages that stand for the lives of one table, and their survival so far in each draw."""

    def __init__(self, book: Book, mortality: Mortality, key: int) -> None:
        self.table, self.lives = mortality.tables[key], np.flatnonzero(mortality.key == key)
        #: For each of `lives`, a few positions in `ages` and their weights.
        nodes, self.weights = _interpolation(
            book.age[self.lives], _WHOLE if mortality.is_rated else _FRACTIONS
        )
        self.ages = np.unique(nodes)
        self.positions = np.searchsorted(self.ages, nodes).astype(np.int32)
        #: The same weights by (life of the book, age).
        self.spread = sparse.csr_array(
            (self.weights.ravel(), (self.lives.repeat(nodes.shape[1]), self.positions.ravel())),
            shape=(book.age.size, self.ages.size),
        )
        self.spread.eliminate_zeros()
        #: Sums amounts by life into those by age, for members and for spouses.
        self.gather = sparse.block_diag([self.spread[: book.size].T, self.spread[book.size :].T], "csr")
        self.alive = np.ones((self.ages.size, mortality.draws))

    def start_year(self, year: int, worth: float, frequency: int) -> int:
        """Take the year's rates, stop following the ages that no longer matter, and count the others."""
        ages = self.ages[: len(self.alive)] + year
        matters = (ages < LAST_AGE + 1) | (worth * self.alive.max(axis=1) > _NEGLIGIBLE)
        size = int(np.flatnonzero(matters).max(initial=-1)) + 1
        self.alive = self.alive[:size]
        # By (period, age): the part of the period that comes before the birthday, and the rows of both rates.
        before = np.clip((1 - self.ages[:size] % 1) * frequency - np.arange(frequency)[:, None], 0, 1)
        whole = self.ages[:size].astype(int) + year + (before == 0)
        has_birthday = (before > 0) & (before < 1)
        both = np.minimum([whole, whole + has_birthday], LAST_AGE)
        met = np.unique(both)
        rows, draws = np.searchsorted(met, both), np.arange(self.alive.shape[1])
        self._log_surviving = self.table(np.array(year), met[:, None], draws) / -frequency
        self._surviving = np.exp(self._log_surviving)
        # An age keeps the chance of surviving that it had in the last period, unless a birthday came between.
        changes = np.diff(rows[0], axis=0, prepend=-1) != 0
        self._periods = [
            (changed, rows[0, period, changed], split, rows[:, period, split], before[period, split, None])
            for period, (changed, split) in enumerate(
                zip(map(np.flatnonzero, changes), map(np.flatnonzero, has_birthday), strict=True)
            )
        ]
        return size

    def through_year(self, draws: slice, in_advance: bool) -> Iterator[Array]:
        """Survival to each payment of the year, by (age, draw). It ends with the year lived through."""
        alive = self.alive[:, draws].copy()
        surviving = np.empty_like(alive)
        for changed, rows, split, both_rows, before in self._periods:
            if in_advance:
                yield alive
            if changed.size:
                surviving[changed] = self._surviving[rows, draws]
            if split.size:
                younger, older = self._log_surviving[both_rows, draws]
                surviving[split] = np.exp(before * younger + (1 - before) * older)
            alive *= surviving
            if not in_advance:
                yield alive
        self.alive[:, draws] = alive


class _Couples:
    """The spouses' pensions that depend on one life from each of two grids."""

    def __init__(self, left: _AgeGrid, right: _AgeGrid, pairs: Integers, spouses: Integers) -> None:
        """`pairs` has the lives on the left and those on the right, and `spouses` those who are paid."""
        self.left, self.right, self.spouses = left, right, spouses
        one, other = np.searchsorted(left.lives, pairs[0]), np.searchsorted(right.lives, pairs[1])
        cells = left.positions[one, :, None] * right.ages.size + right.positions[other, None, :]
        weights = left.weights[one, :, None] * right.weights[other, None, :]
        self._shape = left.ages.size, right.ages.size
        #: The weights by (couple, pair of ages).
        self._spread = sparse.csr_array(
            (
                weights.ravel(),
                cells.ravel(),
                np.arange(0, cells.size + 1, cells[0].size, dtype=np.int32),
            ),
            shape=(spouses.size, np.prod(self._shape)),
        )

    def start_year(self, instalments: Array, frequency: int, *, among_many: bool) -> None:
        """Tabulate each life's instalment by the pair of ages, among those that are still followed."""
        table = (instalments[self.spouses] @ self._spread).reshape(self._shape)
        table = table[: len(self.left.alive), : len(self.right.alive)]
        #: The periods that are computed, and the weight of each in every period.
        self._table, self.periods = table, dict(enumerate(np.eye(frequency)))
        if among_many:
            self._table = table.astype(np.float32)
            if frequency == 12:
                self.periods = dict(zip(_MONTHS, _lagrange(np.arange(12), _MONTHS).T, strict=True))
        if np.count_nonzero(table) < table.size / 15:
            self._table = sparse.csr_array(self._table)
        self._together = np.zeros(self._shape)

    def both_alive(self, left: Array, right: Array) -> Array:
        """By draw, the instalments that are not paid because member and spouse both live."""
        left, right = (alive.astype(self._table.dtype, copy=False) for alive in (left, right))
        return np.einsum("ad,ad->d", left, self._table @ right)

    def count_together(self, left: Array, right: Array, worth: float) -> None:
        """Add some draws of a period to `unpaid`, where a payment of 1 in one draw has this `worth`."""
        left, right = (alive.astype(self._table.dtype, copy=False) for alive in (left, right))
        self._together[: len(left), : len(right)] += worth * (left @ right.T)

    def unpaid(self) -> Array:
        """By couple, the worth of 1 in each period of this year in which both live."""
        return self._spread @ self._together.ravel()


class _RunOff:
    """A book's lives and couples, as the years go by."""

    def __init__(
        self, book: Book, mortality: Mortality, payments: Payments, *, by_draw: bool, by_life: bool
    ) -> None:
        self.book, self.payments, self.draws, self.by_draw = book, payments, mortality.draws, by_draw
        self.grids = [_AgeGrid(book, mortality, key) for key in range(len(mortality.tables))]
        self.by_life = np.zeros(book.age.size if by_life else 0)
        spouses = book.size + np.arange(book.partner.size)
        pairs = np.array([book.partner, spouses])
        pairs = np.where(mortality.key[book.partner] <= mortality.key[spouses], pairs, pairs[::-1])
        left, right = mortality.key[pairs]
        self.couples = [
            _Couples(self.grids[one], self.grids[other], pairs[:, chosen], spouses[chosen])
            for one, other in combinations_with_replacement(range(len(self.grids)), 2)
            if (chosen := np.flatnonzero((left == one) & (right == other))).size
        ]

    def years(self) -> Iterator[tuple[Array, Array]]:
        """For each year, the discount by period, and the payments by (member or spouse, period, draw)."""
        frequency = self.payments.frequency
        for year, growth in enumerate(_growth(self.book)):
            checkpoint()
            discount = self.payments.curve.discount(
                self.payments.times(year * frequency + np.arange(frequency))
            )
            worth = growth.max() * discount.max()
            if not sum(grid.start_year(year, worth, frequency) for grid in self.grids):
                return
            if year > _MOST_YEARS or worth > 1e100:
                raise InputError(
                    "In some draws, payments gain value faster than the oldest die, so the book has no "
                    "finite value. Raise the interest, or lower the increases."
                )
            yield discount, self._pay_year(year, growth, discount)

    def _pay_year(self, year: int, growth: Array, discount: Array) -> Array:
        book, frequency = self.book, self.payments.frequency
        instalments = np.concatenate([book.pension * growth, book.spouse_pension * growth[book.partner]])
        instalments /= frequency
        in_full = instalments.copy()
        in_full[: book.size] *= book.deferral <= year
        starting = np.flatnonzero((year < book.deferral) & (book.deferral < year + 1))
        periods_paid = np.arange(1, frequency + 1) - frequency * (book.deferral[starting, None] - year)
        first_payments = instalments[starting, None] * np.clip(periods_paid, 0, 1)
        amounts = []
        for grid in self.grids:
            amount = np.tile((grid.gather @ in_full).reshape(2, -1), (frequency, 1, 1))
            if starting.size:
                amount[:, 0] += first_payments.T @ grid.spread[starting]
            amounts.append(amount[..., : len(grid.alive)].copy())
        pairs = sum(one.left.ages.size * one.right.ages.size for one in self.couples)
        for couples in self.couples:
            couples.start_year(instalments, frequency, among_many=pairs > _MANY_PAIRS)
        paid, mean_alive = self._live_through(amounts, discount)
        if self.by_life.size:
            for grid, alive in zip(self.grids, mean_alive, strict=True):
                self.by_life += in_full * (grid.spread @ (alive @ discount))
                self.by_life[starting] += (first_payments * (grid.spread[starting] @ alive)) @ discount
            for couples in self.couples:
                self.by_life[couples.spouses] -= instalments[couples.spouses] * couples.unpaid()
        return paid

    def _live_through(self, amounts: list[Array], discount: Array) -> tuple[Array, list[Array]]:
        """Pay each grid's amounts by (period, payee, age). Also gives its mean survival by (age, period)."""
        paid = np.zeros((2, discount.size, self.draws))
        mean_alive: list[Array] = [np.zeros((grid.ages.size, discount.size)) for grid in self.grids]
        step = _BLOCK // max(len(grid.alive) for grid in self.grids)
        for start in range(0, self.draws, step):
            block = slice(start, start + step)
            survival = (grid.through_year(block, self.payments.in_advance) for grid in self.grids)
            share = np.full(min(step, self.draws - start), 1 / self.draws)
            for period, lives in enumerate(zip(*survival, strict=True)):
                of = dict(zip(self.grids, lives, strict=True))
                pairs = [(one, of[one.left], of[one.right]) for one in self.couples if period in one.periods]
                if self.by_draw:
                    for alive, amount in zip(lives, amounts, strict=True):
                        # Two products with a vector are quicker than one with a matrix.
                        paid[:, period, block] += [payee @ alive for payee in amount[period]]
                    for one, left, right in pairs:
                        paid[1, :, block] -= one.periods[period][:, None] * one.both_alive(left, right)
                if self.by_life.size:
                    for alive, mean in zip(lives, mean_alive, strict=True):
                        mean[: len(alive), period] += alive @ share
                    for one, left, right in pairs:
                        one.count_together(left, right, float(one.periods[period] @ discount) / self.draws)
        return paid, mean_alive


def _interpolation(ages: Array, fractions: Array) -> tuple[Array, Array]:
    """For each age, the ages at these fractions of its year and their weights.

    Where a year of age has no more ages than that, each stands for itself.
    """
    whole = np.floor(ages)
    nodes, weights = whole[:, None] + fractions, _lagrange(ages - whole, fractions)
    is_alone = (np.bincount(np.unique(ages).astype(int)) <= fractions.size)[whole.astype(int)]
    nodes[is_alone], weights[is_alone] = ages[is_alone, None], np.eye(fractions.size)[0]
    return nodes, weights


def _lagrange(points: NDArray[np.number], nodes: NDArray[np.number]) -> Array:
    """The weights, by (point, node), of the polynomial through the nodes."""
    return np.vander(points, nodes.size) @ np.linalg.inv(np.vander(nodes))
