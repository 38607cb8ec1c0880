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

from stackmort.actuarial.book import Payments
from stackmort.actuarial.futures import Futures
from stackmort.actuarial.schedule import LAST_AGE
from stackmort.arrays import Array
from stackmort.data.members.book import Book
from stackmort.errors import InputError

#: Chebyshev's points, which are also whole months.
_FRACTIONS = np.array([0, 0.25, 0.75, 1])
#: Past the last age, a life is followed until a payment of 1 is worth less than this in every draw.
_NEGLIGIBLE = 1e-8
_MOST_YEARS = 2000
#: With more pairs of ages than this, their sum is taken in single precision, and a month's is interpolated
#: from three months of its year.
_MANY_PAIRS = 5000
_MONTHS = np.array([1, 5, 10])
_BLOCK = 256  # draws worked on at once; few enough to stay in the processor's cache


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


def expected_cash_flows(book: Book, futures: Futures, payments: Payments) -> CashFlows:
    """Follow the book year by year, until nothing is left of it."""
    grids = {sex: _AgeGrid(book, sex, futures) for sex in book.sexes}
    frequency, draws = payments.frequency, futures.draws.size
    couples = [
        _Couples(book, grids[one], grids[other]) for one, other in combinations_with_replacement(grids, 2)
    ]
    couples = list(filter(None, couples))
    values, yearly, instalments = np.zeros(draws), [], []
    for year in count():
        instalment = np.arange(year * frequency, (year + 1) * frequency)
        discount = payments.curve.discount(payments.times(instalment))
        worth = (1 + book.increase.max()) ** year * discount.max()
        if not sum(grid.start_year(year, worth, frequency) for grid in grids.values()):
            break
        if year > _MOST_YEARS or worth > 1e100:
            raise InputError(
                "In some draws, payments gain value faster than the oldest die, so the book has no finite "
                "value. Raise the interest, or lower the increases."
            )
        paid = _pay_year(book, list(grids.values()), couples, payments, instalment, draws)
        values += discount @ paid.sum(axis=0)
        yearly.append(paid.sum(axis=(0, 1)))
        instalments.append(paid.mean(axis=-1))
    to_members, to_spouses = np.concatenate(instalments, axis=1)
    return CashFlows(values, np.array(yearly), to_members + to_spouses, to_spouses)


class _AgeGrid:
    """The starting ages that stand for the lives of one sex, and their survival so far in each draw."""

    def __init__(self, book: Book, sex: str, futures: Futures) -> None:
        self.sex, self.futures = sex, futures
        self.has = book.sex == sex
        #: For each life of the book, four positions in `ages` and their weights; zero for the other sex.
        nodes, self.weights = np.zeros((2, book.age.size, _FRACTIONS.size))
        nodes[self.has], self.weights[self.has] = _interpolation(book.age[self.has])
        self.ages = np.unique(nodes[self.has])
        self.positions = np.searchsorted(self.ages, nodes).astype(np.int32)
        spread = sparse.csr_array(
            (self.weights.ravel(), self.positions.ravel(), np.arange(0, nodes.size + 1, _FRACTIONS.size))
        )
        spread = spread.copy()
        spread.eliminate_zeros()
        self.members, self.spouses = spread[: book.size], spread[book.size :]
        self.alive = np.ones((self.ages.size, futures.draws.size))
        self._first, self._horizon = futures.schedule(sex).first, futures.horizon(sex)

    def start_year(self, year: int, worth: float, frequency: int) -> int:
        """Take the year's rates, stop following the ages that no longer matter, and count the others."""
        ages = self.ages[: len(self.alive)] + year
        matters = (ages < LAST_AGE + 1) | (worth * self.alive.max(axis=1) > _NEGLIGIBLE)
        size = int(np.flatnonzero(matters).max(initial=-1)) + 1
        self.alive = self.alive[:size]
        if year < self._horizon and size:
            self._log_surviving = self.futures.rates(self.sex, [year])[:, 0] / -frequency
            self._surviving = np.exp(self._log_surviving)
        # By (period, age): the part of the period that comes before the birthday, and the rows of both rates.
        before = np.clip((1 - self.ages[:size] % 1) * frequency - np.arange(frequency)[:, None], 0, 1)
        whole = self.ages[:size].astype(int) + year + (before == 0)
        rows = np.minimum([whole, whole + 1], LAST_AGE) - self._first
        birthdays = map(np.flatnonzero, (before > 0) & (before < 1))
        self._periods = [
            (rows[0, period], split, rows[:, period, split], before[period, split, None])
            for period, split in enumerate(birthdays)
        ]
        return size

    def through_year(self, draws: slice, in_advance: bool) -> Iterator[Array]:
        """Survival to each payment of the year, by (age, draw). It ends with the year lived through."""
        alive, by_age = self.alive[:, draws].copy(), self._surviving[:, draws].copy()
        for rows, split, both_rows, before in self._periods:
            if in_advance:
                yield alive
            surviving = by_age.take(rows, axis=0)
            if split.size:
                younger, older = self._log_surviving[both_rows, draws]
                surviving[split] = np.exp(before * younger + (1 - before) * older)
            alive *= surviving
            if not in_advance:
                yield alive
        self.alive[:, draws] = alive


class _Couples:
    """The spouses' pensions that depend on one life from each of two grids."""

    def __init__(self, book: Book, left: _AgeGrid, right: _AgeGrid) -> None:
        self.left, self.right = left, right
        member, spouse = book.partner, book.size + np.arange(book.partner.size)
        one, other = np.where(left.has[member], [member, spouse], [spouse, member])
        chosen = np.flatnonzero(left.has[one] & right.has[other])
        one, other = one[chosen], other[chosen]
        cells = left.positions[one, :, None] * right.ages.size + right.positions[other, None, :]
        weights = left.weights[one, :, None] * right.weights[other, None, :]
        weights *= book.spouse_pension[chosen, None, None]
        self._increases, kinds = np.unique(book.increase[member[chosen]], return_inverse=True)
        self._by_increase = sparse.csr_array(
            (weights.ravel(), (cells.ravel(), kinds.astype(np.int32).repeat(_FRACTIONS.size**2))),
            shape=(left.ages.size * right.ages.size, self._increases.size),
        )

    def start_year(self, year: int, frequency: int) -> None:
        """Tabulate an instalment by the pair of ages, among those that are still followed."""
        table = (self._by_increase @ (1 + self._increases) ** year).reshape(self.left.ages.size, -1)
        table = table[: len(self.left.alive), : len(self.right.alive)] / frequency
        #: The periods that are computed, and the weight of each in every period.
        self._table, self.spread = table, dict(enumerate(np.eye(frequency)))
        if self._by_increase.shape[0] > _MANY_PAIRS:
            self._table = table.astype(np.float32)
            if frequency == 12:
                self.spread = dict(zip(_MONTHS, _lagrange(np.arange(12), _MONTHS).T, strict=True))
        if np.count_nonzero(table) < table.size / 15:
            self._table = sparse.csr_array(self._table)

    def both_alive(self, left: Array, right: Array) -> Array:
        """By draw, the instalments that are not paid because member and spouse both live."""
        left, right = (alive.astype(self._table.dtype, copy=False) for alive in (left, right))
        return np.einsum("ad,ad->d", left, self._table @ right)

    def __bool__(self) -> bool:
        return bool(self._increases.size)


def _pay_year(
    book: Book,
    grids: list[_AgeGrid],
    couples: list[_Couples],
    payments: Payments,
    instalment: NDArray[np.int64],
    draws: int,
) -> Array:
    """The year's payments to members and to spouses, by (payee, instalment, draw)."""
    frequency = payments.frequency
    year = int(instalment[0]) // frequency
    growth = (1 + book.increase) ** year / frequency
    pension, spouse_pension = book.pension * growth, book.spouse_pension * growth[book.partner]
    starting = np.flatnonzero((year < book.deferral) & (book.deferral < year + 1))
    pro_rata = np.clip(instalment + 1 - frequency * book.deferral[starting, None], 0, 1)
    amounts = []
    for grid in grids:
        in_payment = (pension * (book.deferral <= year)) @ grid.members
        pensions = in_payment + (pension[starting] * pro_rata.T) @ grid.members[starting]
        reversions = np.broadcast_to(spouse_pension @ grid.spouses, pensions.shape)
        amounts.append(np.stack([pensions, reversions], axis=1)[..., : len(grid.alive)].copy())
    for pairs in couples:
        pairs.start_year(year, frequency)
    paid = np.zeros((2, frequency, draws))
    for start in range(0, draws, _BLOCK):
        block = slice(start, start + _BLOCK)
        survival = zip(*(grid.through_year(block, payments.in_advance) for grid in grids), strict=True)
        for period, lives in enumerate(survival):
            alive = dict(zip(grids, lives, strict=True))
            for grid, amount in zip(grids, amounts, strict=True):
                for payee in range(2):  # Two products with a vector are quicker than one with a matrix.
                    paid[payee, period, block] += amount[period, payee] @ alive[grid]
            for pairs in couples:
                if period in pairs.spread:
                    unpaid = pairs.both_alive(alive[pairs.left], alive[pairs.right])
                    paid[1, :, block] -= pairs.spread[period][:, None] * unpaid
    return paid


def _interpolation(ages: Array) -> tuple[Array, Array]:
    """For each age, four ages and their weights. Where a year of age has no more, each is its own."""
    whole = np.floor(ages)
    nodes, weights = whole[:, None] + _FRACTIONS, _lagrange(ages - whole, _FRACTIONS)
    is_alone = (np.bincount(np.unique(ages).astype(int)) <= _FRACTIONS.size)[whole.astype(int)]
    nodes[is_alone], weights[is_alone] = ages[is_alone, None], np.eye(_FRACTIONS.size)[0]
    return nodes, weights


def _lagrange(points: NDArray[np.number], nodes: NDArray[np.number]) -> Array:
    """The weights, by (point, node), of the polynomial through the nodes."""
    return np.vander(points, nodes.size) @ np.linalg.inv(np.vander(nodes))
