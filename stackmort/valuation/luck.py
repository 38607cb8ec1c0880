"""The chance of the individual lives: times of death are drawn, and what is then paid is added up."""

from collections.abc import Iterable
from itertools import islice

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.valuation.cash_flows import RunOff
from stackmort.valuation.mortality import Rates
from stackmort.valuation.payments import Payments

#: So many members have their deaths drawn in every future: those with the largest values.
_LARGEST = 100
#: The others' luck is the sum of many small parts, so it is close to normal. Its variance and skewness are
#: measured on a sample of so many members, with so many deaths each.
_SAMPLE, _DEATHS = 1000, 100


def values_with_luck(run_off: RunOff, seed: int) -> Array:
    """The present value of what is really paid, by draw."""
    payments, book, (flows, values, by_life) = run_off.payments, run_off.payments.book, run_off.expected
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1C,)))
    # A draw moves the mean of many lives far more than their spread, so that is taken at the mean rates.
    mortality = run_off.mortality if book.size <= _LARGEST else run_off.mortality.mean
    years, frequency, _, draws = flows.shape

    def paid(members: np.ndarray, draws: int) -> Array:
        """What some members and their spouses get, discounted, by (member, draw)."""
        spouses = pd.Index(book.partner).get_indexer(members)
        spouses = spouses[couples := spouses >= 0]
        lives = np.append(members, book.size + spouses)[:, None]
        periods = np.arange(years * frequency)
        left = rng.standard_exponential((lives.size, draws), np.float32)
        times = _times_of_death(left, islice(mortality.years(np.float32), years), payments, lives[:, 0])
        seen = np.minimum((times * frequency).astype(int) + payments.in_advance, periods.size)

        worth = payments.growth(periods // frequency, lives) * payments.curve.discount(payments.times(years))
        worth *= payments.pension[lives] * np.clip(periods + 1 - payments.deferral[lives] * frequency, 0, 1)
        by_number_seen = np.insert(worth.cumsum(axis=1) / frequency, 0, 0, axis=1)
        own, widowed = np.split(np.take_along_axis(by_number_seen, seen, 1), [members.size])
        widowed -= np.take_along_axis(by_number_seen[members.size :], seen[: members.size][couples], 1)
        married = book.married[spouses, None]
        own[couples] += np.maximum(widowed, 0) * (rng.random(widowed.shape) < married) / married
        return own

    if book.size <= _LARGEST:
        return paid(np.arange(book.size), draws).sum(axis=0)
    sizes = np.bincount(payments.member, by_life[:, 0])
    others, largest = np.split(np.argsort(sizes), [-_LARGEST])
    luck = paid(largest, max(draws, _SAMPLE)).sum(axis=0)
    luck = (luck - luck.mean())[:draws]
    others = others[np.argsort(book.age[others])]
    if (squares := sizes[others] ** 2).any():
        chances = squares / squares.sum()
        chosen = np.searchsorted(chances.cumsum(), (np.arange(_SAMPLE) + 0.5) / _SAMPLE)
        sample = paid(others[chosen], _DEATHS).T
        variance, third = (
            np.mean((sample - sample.mean(axis=0)) ** power / chances[chosen]) * _DEATHS / (_DEATHS - 1)
            for power in (2, 3)
        )
        normal = rng.standard_normal(draws)
        luck += np.sqrt(variance) * normal + third / (variance or 1) / 6 * (normal**2 - 1)
    return values + luck


def _times_of_death(left: Array, years: Iterable[Rates], payments: Payments, lives: np.ndarray) -> Array:
    """By (life, draw), when some lives have used up the hazard that is `left` to them."""
    spans = payments.shares[:, lives, None].astype(np.float32)
    times = np.zeros_like(left)
    for rates in years:
        # The part of the year before the birthday, and the part after it.
        for rate, span in zip(np.maximum(rates(lives, payments.ages[:, lives]), 1e-12), spans, strict=True):
            times += np.minimum(left / rate, span)
            np.maximum(left - rate * span, 0, out=left)
        if not left.any():
            break
    return times
