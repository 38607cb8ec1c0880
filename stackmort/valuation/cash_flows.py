"""What a book is expected to pay in each future.

Following every life to every payment in every draw is exact, and costs lives x payments x draws. Where that
is too much, the book is followed exactly at the mean rates alone. How far each draw departs from that is
measured roughly: each life is spread over the two whole ages about it, and looked at once a year. The rough
method's error is nearly the same in every draw, so it cancels in the departure.
"""

from dataclasses import dataclass
from functools import cached_property
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
from scipy import sparse

from stackmort.arrays import Array
from stackmort.valuation.mortality import Integers, Mortality, Rates
from stackmort.valuation.payments import Payments, Year

#: The most lives x payments in a year x draws that are followed exactly.
_EXACT = 400_000
#: A life is followed until a pension of 1 is worth less than this; in the rough method, than the second.
_NEGLIGIBLE, _ROUGHLY_NEGLIGIBLE = 1e-8, 2e-5

#: For each year, the payments by (period, to members or spouses, draw); and present values by (life, case).
_Run = tuple[list[Array], Array]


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
        frequency, draws = self.payments.frequency, mortality.draws
        if draws == 1 or mortality.book.age.size * frequency * draws <= _EXACT:
            years, by_life = _exactly(mortality, self.payments, cases)
        else:
            years, by_life = _added(_roughly(mortality, self.payments, cases), self._error, -1)
        paid = np.array([np.broadcast_to(year, (frequency, 2, draws)) for year in years])
        discount = self.payments.curve.discount(self.payments.times(len(paid) * frequency))
        return CashFlows(paid, (discount @ paid.reshape(-1, 2 * draws)).reshape(2, -1).sum(axis=0), by_life)

    @cached_property
    def _error(self) -> _Run:
        mean = self.mortality.mean()
        return _added(_roughly(mean, self.payments, 1), _exactly(mean, self.payments, 1), -1)


def _added(one: _Run, other: _Run, sign: int) -> _Run:
    return [a + sign * b for a, b in zip_longest(one[0], other[0], fillvalue=0)], one[1] + sign * other[1]  # type: ignore[misc]


def _exactly(mortality: Mortality, payments: Payments, cases: int) -> _Run:
    book, size = mortality.book, mortality.book.size
    lives, ages = np.arange(book.age.size), book.age.astype(int) + np.array([[0], [1]])
    to_birthday, hazard = (ages[1] - book.age)[:, None], np.zeros((lives.size, mortality.draws))
    years, by_life = [], np.zeros((lives.size, cases))
    for year, rates in zip(payments.years(book), mortality.years(), strict=False):
        if year.number > book.deferral.max() and year.worth * np.exp(-hazard.min()) < _NEGLIGIBLE:
            break
        younger, older = rates(lives, ages)
        pension, amounts = _pensions(mortality, year) / payments.frequency, np.ones(lives.size)
        years.append(paid := np.empty((payments.frequency, 2, mortality.draws)))
        for period, time in enumerate(year.times):
            alive = np.exp(np.minimum(time, to_birthday) * (older - younger) - time * older - hazard)
            alive[size:] *= 1 - alive[book.partner]
            amounts[:size] = np.clip((year.number - book.deferral) * payments.frequency + period + 1, 0, 1)
            due = amounts * pension
            paid[period] = due[:size] @ alive[:size], due[size:] @ alive[size:]
            if cases:
                by_life += year.discount[period] * due[:, None] * _means(alive, cases)
        hazard += older + to_birthday * (younger - older)
    return years, by_life  # type: ignore[return-value]


def _roughly(mortality: Mortality, payments: Payments, cases: int) -> _Run:
    """A spouse is paid with the chance S(spouse) - S(spouse) S(member), so couples need pairs of ages."""
    book, size = mortality.book, mortality.book.size
    kinds = np.ravel_multi_index(tuple(mortality.kinds), tuple(mortality.kinds.max(axis=1) + 1))
    members, spouses = (
        _Grid(mortality, lives, kinds) for lives in np.split(np.arange(book.age.size), [size])
    )
    shape = members.ages.size, spouses.ages.size
    cells = members.nodes[:, None, book.partner] * shape[1] + spouses.nodes
    couples = _spread(cells, members.weights[:, None, book.partner] * spouses.weights, shape[0] * shape[1])
    years, by_life = [], np.zeros((book.age.size, cases))
    for year, rates in zip(payments.years(book), mortality.years(np.float32), strict=False):
        member, spouse = members.live(year, rates), spouses.live(year, rates)
        if not len(member) + len(spouse):
            break
        own, left = np.split(_pensions(mortality, year), [size])
        own *= np.clip(year.number + 1 - book.deferral, 0, 1)
        pairs = (left @ couples).reshape(shape)[:, : len(spouse)].astype(np.float32)
        widowed = pairs.sum(axis=0)[:, None] - pairs[: len(member)].T @ member
        paid = (
            (own @ members.spread)[: len(member)].astype(np.float32) @ member,
            (widowed * spouse).sum(axis=0),
        )
        years.append(np.array([paid], dtype=float) / payments.frequency)

        if not cases:
            continue
        together = np.zeros((*shape, cases))
        for case, (one, other) in enumerate(
            zip(*(np.hsplit(x, cases) for x in (member, spouse)), strict=True)
        ):
            together[: len(one), : len(other), case] = one @ other.T / one.shape[1]
        both = couples @ together.reshape(-1, cases)
        by_life[:size] += year.discount.mean() * own[:, None] * members.by_life(member, cases)
        by_life[size:] += year.discount.mean() * left[:, None] * (spouses.by_life(spouse, cases) - both)
    return years, by_life


class _Grid:
    """The whole ages that stand for some lives, youngest first, with one for each kind of mortality."""

    def __init__(self, mortality: Mortality, lives: Integers, kinds: Integers) -> None:
        age, step = mortality.book.age[lives], kinds.max() + 1
        ages = age.astype(int) + np.array([[0], [1]])
        _, first, nodes = np.unique((ages * step + kinds[lives]).ravel(), True, True)
        #: By node: its age, and a life whose mortality it has.
        self.ages, self.lives = ages.ravel()[first], np.tile(lives, 2)[first]
        #: By (younger or older, life).
        self.nodes, self.weights = nodes.reshape(2, -1), 1 - np.abs(ages - age)
        self.spread = _spread(self.nodes, self.weights, first.size)
        self.hazard = np.zeros((first.size, mortality.draws), np.float32)

    def live(self, year: Year, rates: Rates) -> Array:
        """Survival to the mean time of a year's payments by (node, draw), for the nodes that still matter."""
        matters = self.hazard.min(axis=1) < np.log(year.worth / _ROUGHLY_NEGLIGIBLE)
        self.hazard = self.hazard[: (size := np.flatnonzero(matters).max(initial=-1) + 1)]
        met = rates(self.lives[:size], self.ages[:size])
        alive = np.float32(-year.times.mean()) * met
        alive -= self.hazard
        self.hazard += met
        return np.exp(alive, out=alive)

    def by_life(self, alive: Array, cases: int) -> Array:
        """What `live` gave, by (life, case)."""
        return self.spread @ np.pad(_means(alive, cases), [(0, self.ages.size - len(alive)), (0, 0)])


def _spread(nodes: Integers, weights: Array, size: int) -> sparse.csr_array:
    """A matrix by (life, node), from arrays whose last axis is the life."""
    lives = np.indices(nodes.shape)[-1]
    return sparse.csr_array((weights.ravel(), (lives.ravel(), nodes.ravel())), (nodes.shape[-1], size))


def _pensions(mortality: Mortality, year: Year) -> Array:
    """Each life's pension in a year, if it is paid. A spouse's allows for the chance that there is none."""
    book = mortality.book
    return np.append(
        book.pension * year.growth, book.spouse_pension * book.married * year.growth[book.partner]
    )


def _means(alive: Array, cases: int) -> Array:
    return alive.reshape(len(alive), cases, alive.shape[1] // cases).mean(axis=-1)
