"""The chance of the individual lives: times of death are drawn, and what is then paid is added up."""

import numpy as np

from stackmort.arrays import Array
from stackmort.valuation.breakdown import by_member
from stackmort.valuation.cash_flows import CashFlows
from stackmort.valuation.mortality import Integers, Mortality
from stackmort.valuation.payments import Payments, growth

#: So many members have their deaths drawn in every future: those with the largest values.
_LARGEST = 100
#: The others' luck is the sum of many small parts, so it is close to normal. Its variance and skewness are
#: measured on a sample of so many members, with so many deaths each.
_SAMPLE, _DEATHS = 1000, 100


def values_with_luck(mortality: Mortality, payments: Payments, expected: CashFlows, seed: int) -> Array:
    """The present value of what is really paid, by draw."""
    book, draws, years = mortality.book, mortality.draws, len(expected.paid)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1C,)))
    if book.size <= _LARGEST:
        return _paid(mortality, payments, np.arange(book.size), years, draws, rng).sum(axis=0)
    # A draw moves the mean of so many lives far more than their spread, so that is taken at the mean rates.
    mean, sizes = mortality.mean(), by_member(book, expected.by_life[:, 0])
    others, largest = np.split(np.argsort(sizes), [-_LARGEST])
    luck = _paid(mean, payments, largest, years, max(draws, _SAMPLE), rng).sum(axis=0)
    luck = (luck - luck.mean())[:draws]
    if (squares := sizes[others] ** 2).any():
        order = np.argsort(book.age[others])
        chances = squares[order] / squares.sum()
        chosen = np.searchsorted(chances.cumsum(), (np.arange(_SAMPLE) + 0.5) / _SAMPLE)
        paid = _paid(mean, payments, others[order][chosen], years, _DEATHS, rng)
        paid -= paid.mean(axis=1, keepdims=True)
        variance, third = (
            np.mean(paid**power / chances[chosen, None]) * _DEATHS / (_DEATHS - 1) for power in (2, 3)
        )
        normal = rng.standard_normal(draws)
        luck += np.sqrt(variance) * normal + third / (variance or 1) / 6 * (normal**2 - 1)
    return expected.values + luck


def _paid(
    mortality: Mortality,
    payments: Payments,
    members: Integers,
    years: int,
    draws: int,
    rng: np.random.Generator,
) -> Array:
    """What some members and their spouses get within so many years, discounted, by (member, draw)."""
    book, frequency = mortality.book, payments.frequency
    spouse_of = np.full(book.size, -1)
    spouse_of[book.partner] = np.arange(book.partner.size)
    spouses = spouse_of[members][couples := np.flatnonzero(spouse_of[members] >= 0)]
    times = _times_of_death(mortality, np.append(members, book.size + spouses), years, draws, rng)
    seen = np.minimum((times * frequency).astype(int) + payments.in_advance, years * frequency)
    member, spouse = np.split(seen, [members.size])

    # By (member, number of instalments), their worth to the member, and to a spouse.
    periods, rows = np.arange(years * frequency), members[:, None]
    worth = growth(book, periods // frequency, rows) * payments.curve.discount(payments.times(periods.size))
    retired = np.clip(periods + 1 - book.deferral[rows] * frequency, 0, 1)
    own, full = np.pad(np.cumsum([worth * retired, worth], axis=-1) / frequency, [(0, 0), (0, 0), (1, 0)])
    paid = book.pension[rows] * np.take_along_axis(own, member, 1)
    widowed = np.maximum(full[couples[:, None], spouse] - full[couples[:, None], member[couples]], 0)
    is_married = rng.random(widowed.shape) < book.married[spouses, None]
    paid[couples] += book.spouse_pension[spouses, None] * widowed * is_married
    return paid


def _times_of_death(
    mortality: Mortality, lives: Integers, years: int, draws: int, rng: np.random.Generator
) -> Array:
    """By (life, draw). A life dies when it has used up a random amount of hazard."""
    ages = mortality.book.age[lives].astype(int) + np.array([[0], [1]])
    spans = np.abs(ages - mortality.book.age[lives])[::-1, :, None].astype(np.float32)
    left = rng.standard_exponential((lives.size, draws), np.float32)
    times = np.zeros_like(left)
    for _, rates in zip(range(years), mortality.years(np.float32), strict=False):
        # The part of the year before the birthday, and the part after it.
        for rate, span in zip(np.maximum(rates(lives, ages), 1e-12), spans, strict=True):
            times += np.minimum(left / rate, span)
            np.maximum(left - rate * span, 0, out=left)
        if not left.any():
            break
    return times
