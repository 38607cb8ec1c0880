"""What a book is expected to pay in each future.

Following every life to every payment in every draw is exact, and costs lives x payments x draws. Where that
is too much, the book is followed exactly at the mean rates alone. How far each draw departs from that is
measured roughly: each life is spread over the two whole ages about it, and looked at once a year. The rough
method's error is nearly the same in every draw, so it cancels in the departure.
"""

from functools import cached_property
from threading import Lock
from typing import NamedTuple

import numpy as np

from stackmort.arrays import Array
from stackmort.runtime.parallel import holding
from stackmort.valuation.mortality import Mortality, Rates
from stackmort.valuation.payments import Payments

#: The most lives x payments in a year x draws that are followed exactly.
_EXACT = 400_000
#: A life is followed until a pension of 1 is worth less than this; in the rough method, than the second.
_NEGLIGIBLE, _ROUGHLY_NEGLIGIBLE = 1e-8, 2e-5

#: The `paid` and the `by_life` of `CashFlows`, by one method.
_Run = tuple[Array, Array]


class CashFlows(NamedTuple):
    """The payments that are expected given each draw's rates."""

    #: By (year, period, to members or spouses, draw).
    paid: Array
    #: Their present value, by draw.
    values: Array
    #: By (life, case), the present value's mean over the draws of that case.
    by_life: Array


class RunOff:
    """A book with the mortality that it is valued on, and its terms of payment."""

    def __init__(self, mortality: Mortality, payments: Payments) -> None:
        self.mortality = mortality
        self.payments = payments
        self._turn = Lock()

    def cash_flows(self, mortality: Mortality, cases: int) -> CashFlows:
        """On any mortality of the book, whose draws are those of so many cases in turn.

        With no cases it is quicker, and gives no values by life.
        """
        payments, draws = self.payments, mortality.draws
        if draws == 1 or payments.pension.size * payments.frequency * draws <= _EXACT:
            paid, by_life = _exactly(mortality, payments, cases)
        else:
            with holding(self._turn):  # Several jobs ask at once, and one does the work.
                pairs, error = self._rough_method
            if not np.array_equal(mortality.kinds, self.mortality.kinds):
                pairs = _Pairs(payments, mortality.kinds)
            paid, by_life = _difference(pairs.roughly(mortality, cases), error)
        discount = payments.curve.discount(payments.times(len(paid)))
        return CashFlows(paid, discount.repeat(2) @ paid.reshape(-1, draws), by_life)

    @cached_property
    def expected(self) -> CashFlows:
        """On the book's own mortality."""
        return self.cash_flows(self.mortality, 1)

    @cached_property
    def _rough_method(self) -> tuple["_Pairs", _Run]:
        """The book's pairs, and their error at the mean rates."""
        pairs = _Pairs(self.payments, self.mortality.kinds)
        mean = self.mortality.mean
        return pairs, _difference(pairs.roughly(mean, 1), _exactly(mean, self.payments, 1))


def _difference(one: _Run, other: _Run) -> _Run:
    years = max(len(one[0]), len(other[0]))
    first, second = (np.pad(paid, [(0, years - len(paid)), *[(0, 0)] * 3]) for paid, _ in (one, other))
    return first - second, one[1] - other[1]


def _exactly(mortality: Mortality, payments: Payments, cases: int) -> _Run:
    book, lives = payments.book, np.arange(payments.pension.size)
    to_birthday = payments.shares[0, :, None]
    hazard = np.zeros((lives.size, mortality.draws))
    paid, by_life = [], np.zeros((lives.size, cases))
    for year, rates in zip(payments.years(), mortality.years(float), strict=False):
        if year.number > book.deferral.max() and year.worth * np.exp(-hazard.min()) < _NEGLIGIBLE:
            break
        younger, older = rates(lives, payments.ages)
        rise = older - younger
        periods_paid = (year.number - payments.deferral) * payments.frequency
        for period, time in enumerate(payments.times(1)):
            alive = np.exp(np.minimum(time, to_birthday) * rise - time * older - hazard)
            alive[book.size :] *= 1 - alive[book.partner]
            due = year.instalment * np.clip(periods_paid + (period + 1), 0, 1)
            paid.append([due[: book.size] @ alive[: book.size], due[book.size :] @ alive[book.size :]])
            if cases:
                by_life += (
                    year.discount[period] * due[:, None] * alive.reshape(lives.size, cases, -1).mean(-1)
                )
        hazard += older - to_birthday * rise
    return np.reshape(paid, (-1, payments.frequency, 2, mortality.draws)), by_life


class _Pairs:
    """A book's lives as weighted sums over pairs of nodes, from the members' grid and the spouses'.

    A member is paid with the chance S(member) x 1, and a spouse with (1 - S(member)) x S(spouse).
    """

    def __init__(self, payments: Payments, kinds: np.ndarray) -> None:
        from scipy.sparse import csr_array  # It is slow to load, and a small book does without it.

        self.payments = payments
        is_spouse = np.arange(payments.pension.size) >= payments.book.size
        self.grids = members, spouses = _Grid(payments, kinds, ~is_spouse), _Grid(payments, kinds, is_spouse)
        self.shape = members.ages.size + 1, spouses.ages.size + 1
        # By (life, node 0 or one of its member's two, one of its own two if it is a spouse).
        nodes = np.insert(members.nodes[payments.member], 0, 0, axis=1)[..., None]
        signed = np.where(is_spouse, -1, 1) * payments.shares[:, payments.member]
        weights = np.column_stack([is_spouse, *signed])[..., None] * payments.shares.T[:, None]
        pairs = (nodes * self.shape[1] + spouses.nodes[:, None]).ravel()
        starts = np.arange(0, pairs.size + 1, 6, dtype=np.int32)
        self.spread = csr_array((weights.ravel(), pairs, starts), (is_spouse.size, np.prod(self.shape)))

    def roughly(self, mortality: Mortality, cases: int) -> _Run:
        """Look at the nodes once a year, at the mean time of its payments."""
        payments, paid = self.payments, []
        by_life = np.zeros((payments.pension.size, cases))
        hazards = [np.zeros((size, mortality.draws), np.float32) for size in self.shape]
        for year, rates in zip(payments.years(), mortality.years(np.float32), strict=False):
            member, spouse = (
                grid.live(hazard, year.worth, rates) for grid, hazard in zip(self.grids, hazards, strict=True)
            )
            if len(member) == len(spouse) == 1:
                break
            due = year.instalment * np.clip(year.number + 1 - payments.deferral, 0, 1)
            by_pair = (due @ self.spread).reshape(self.shape)[: len(member), : len(spouse)]
            by_node = by_pair.T.astype(np.float32) @ member * spouse
            paid.append([[by_node[0], by_node[1:].sum(axis=0)]])
            for case in range(cases):
                one, other = (np.hsplit(alive, cases)[case] for alive in (member, spouse))
                together = np.zeros(self.shape)
                together[: len(one), : len(other)] = one @ other.T * (year.discount.sum() / one.shape[1])
                by_life[:, case] += due * (self.spread @ together.ravel())
        return np.array(paid, float), by_life


class _Grid:
    """The whole ages that stand for some lives, with one node for each kind of mortality at each age.

    Node 0 never dies, and stands for all the other lives. The rest come youngest first.
    """

    def __init__(self, payments: Payments, kinds: np.ndarray, chosen: np.ndarray) -> None:
        keys = ages, *_ = payments.ages[:, chosen], *kinds[:, chosen]
        codes = np.ravel_multi_index(keys, [key.max(initial=0) + 1 for key in keys])
        _, first, nodes = np.unique(codes.ravel(), True, True)
        #: By node from 1: its age, and a life whose mortality it has.
        self.ages, self.lives = ages.flat[first], np.tile(np.flatnonzero(chosen), 2)[first]
        #: By (life, younger or older).
        self.nodes = np.zeros((chosen.size, 2), np.int32)
        self.nodes[chosen] = 1 + nodes.reshape(2, -1).T
        self._time = np.float32(payments.times(1).mean())

    def live(self, hazard: Array, worth: float, rates: Rates) -> Array:
        """Add a year to the hazard by (node, draw), and give the survival of the nodes that still matter."""
        size = np.flatnonzero(hazard.min(axis=1) < np.log(worth / _ROUGHLY_NEGLIGIBLE)).max(initial=0)
        alive = -hazard[: size + 1]
        met = rates(self.lives[:size], self.ages[:size])
        hazard[1 : size + 1] += met
        hazard[size + 1 :] = np.inf
        met *= self._time
        alive[1:] -= met
        return np.exp(alive, out=alive)
