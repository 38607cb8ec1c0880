"""What a book is expected to pay in each future.

Following every life to every payment in every draw is exact, and costs lives x payments x draws. Where that
is too much, the book is followed exactly at the mean rates alone. How far each draw departs from that is
measured roughly: each life is spread over the two whole ages about it, and looked at once a year. The rough
method's error is nearly the same in every draw, so it cancels in the departure.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from stackmort.arrays import Array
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


@dataclass(frozen=True)
class RunOff:
    """A book with the mortality that it is valued on, and its terms of payment."""

    mortality: Mortality
    payments: Payments

    def cash_flows(self, mortality: Mortality, cases: int = 1) -> CashFlows:
        """On the book's own mortality or one like it, whose draws are those of so many cases in turn.

        With no cases it is quicker, and gives no values by life.
        """
        payments, draws = self.payments, mortality.draws
        if draws == 1 or payments.pension.size * payments.frequency * draws <= _EXACT:
            paid, by_life = _exactly(mortality, payments, cases)
        else:
            paid, by_life = _difference(_roughly(mortality, payments, cases), self._error)
        discount = payments.curve.discount(payments.times(len(paid)))
        return CashFlows(paid, discount.repeat(2) @ paid.reshape(-1, draws), by_life)

    @cached_property
    def _error(self) -> _Run:
        mean = self.mortality.mean, self.payments, 1
        return _difference(_roughly(*mean), _exactly(*mean))


def _difference(one: _Run, other: _Run) -> _Run:
    years = max(len(one[0]), len(other[0]))
    first, second = (np.pad(paid, [(0, years - len(paid)), *[(0, 0)] * 3]) for paid, _ in (one, other))
    return first - second, one[1] - other[1]


def _exactly(mortality: Mortality, payments: Payments, cases: int) -> _Run:
    book, size, lives = payments.book, payments.book.size, np.arange(payments.pension.size)
    to_birthday, hazard = mortality.shares[0, :, None], np.zeros((lives.size, mortality.draws))
    paid, by_life = [], np.zeros((lives.size, cases))
    for year, rates in zip(payments.years(), mortality.years(float), strict=False):
        if year.number > book.deferral.max() and year.worth * np.exp(-hazard.min()) < _NEGLIGIBLE:
            break
        younger, older = rates(lives, mortality.ages)
        rise, periods_paid = older - younger, (year.number - payments.deferral) * payments.frequency
        for period, time in enumerate(payments.times(1)):
            alive = np.exp(np.minimum(time, to_birthday) * rise - time * older - hazard)
            alive[size:] *= 1 - alive[book.partner]
            due = year.instalment * np.clip(periods_paid + (period + 1), 0, 1)
            paid.append([due[:size] @ alive[:size], due[size:] @ alive[size:]])
            if cases:
                by_life += (
                    year.discount[period] * due[:, None] * alive.reshape(lives.size, cases, -1).mean(-1)
                )
        hazard += older - to_birthday * rise
    return np.reshape(paid, (-1, payments.frequency, 2, mortality.draws)), by_life


def _roughly(mortality: Mortality, payments: Payments, cases: int) -> _Run:
    """A member is paid with the chance S(member) x 1, and a spouse with (1 - S(member)) x S(spouse).

    So every life is a weighted sum of products of two nodes, from the members' grid and the spouses'.
    """
    from scipy.sparse import csr_array  # It is slow to load, and a small book does without it.

    is_spouse, time = np.arange(payments.pension.size) >= payments.book.size, payments.times(1).mean()
    members, spouses = _Grid(mortality, ~is_spouse), _Grid(mortality, is_spouse)
    shape = members.ages.size + 1, spouses.ages.size + 1
    nodes = np.pad(members.nodes[:, payments.member], [(1, 0), (0, 0)])
    weights = np.vstack([is_spouse, np.where(is_spouse, -1, 1) * mortality.shares[:, payments.member]])
    weights, pairs = weights[:, None] * mortality.shares, nodes[:, None] * shape[1] + spouses.nodes
    starts = np.arange(0, pairs.size + 1, 6)
    spread = csr_array((weights.T.ravel(), pairs.T.ravel(), starts), (is_spouse.size, np.prod(shape)))

    paid, by_life = [], np.zeros((is_spouse.size, cases))
    for year, rates in zip(payments.years(), mortality.years(np.float32), strict=False):
        member, spouse = (grid.live(year.worth, time, rates) for grid in (members, spouses))
        if len(member) == len(spouse) == 1:
            break
        due = year.instalment * np.clip(year.number + 1 - payments.deferral, 0, 1)
        by_pair = (due @ spread).reshape(shape)[: len(member), : len(spouse)].astype(np.float32)
        by_node = by_pair.T @ member * spouse
        paid.append([[by_node[0], by_node[1:].sum(axis=0)]])
        if cases:
            one, other = (np.stack(np.hsplit(alive, cases)) for alive in (member, spouse))
            together = np.zeros((*shape, cases))
            together[: len(member), : len(spouse)] = (other @ one.mT).T / one.shape[-1]
            by_life += year.discount.sum() * due[:, None] * (spread @ together.reshape(-1, cases))
    return np.array(paid, float), by_life


class _Grid:
    """The whole ages that stand for some lives, with one node for each kind of mortality at each age.

    Node 0 never dies, and stands for all the other lives. The rest come youngest first.
    """

    def __init__(self, mortality: Mortality, chosen: np.ndarray) -> None:
        keys = np.broadcast_arrays(ages := mortality.ages[:, chosen], *mortality.kinds[:, chosen])
        codes = np.ravel_multi_index(keys, [key.max(initial=0) + 1 for key in keys])
        _, first, nodes = np.unique(codes.ravel(), True, True)
        #: By node from 1: its age, and a life whose mortality it has.
        self.ages, self.lives = ages.flat[first], np.tile(np.flatnonzero(chosen), 2)[first]
        #: By (younger or older, life).
        self.nodes = np.zeros_like(mortality.ages)
        self.nodes[:, chosen] = 1 + nodes.reshape(2, -1)
        self.hazard = np.zeros((first.size + 1, mortality.draws), np.float32)

    def live(self, worth: float, time: float, rates: Rates) -> Array:
        """Survival to a time within the next year by (node, draw), for the nodes that still matter."""
        size = np.flatnonzero(self.hazard.min(axis=1) < np.log(worth / _ROUGHLY_NEGLIGIBLE)).max(initial=0)
        self.hazard, met = self.hazard[: size + 1], rates(self.lives[:size], self.ages[:size])
        alive = -self.hazard
        self.hazard[1:] += met
        met *= np.float32(time)
        alive[1:] -= met
        return np.exp(alive, out=alive)
