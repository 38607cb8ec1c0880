"""How the best estimate moves with interest, the level of mortality and its long-term improvement."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.reading.members.book import Book
from stackmort.valuation.book import Payments
from stackmort.valuation.cash_flows import CashFlows, expected_cash_flows
from stackmort.valuation.mortality import Integers, Mortality, Table, scale_probability

#: Each assumption is moved down and up by this much. Mortality moves by a share of every q.
STEPS = {"interest": 0.01, "mortality": 0.1, "long_term_improvement": 0.005}
#: A change of the long-term rate comes in as `SmoothAPC`'s does: over these years, and tapered at these ages.
PHASE_IN, TAPER_AGES = 20, (85, 110)
#: The change is nearly the same share of the value in every draw, so it is measured on this many.
_DRAWS = 100


def long_term_shift(change: Array | float, years: Integers, ages: Integers | Array) -> Array:
    """What so much more improvement a year adds to the log rates. The first year is 0."""
    progress = np.minimum(np.arange(1, np.max(years) + 2) / PHASE_IN, 1)
    years_in_force = np.cumsum(progress**2 * (3 - 2 * progress))[years]
    return years_in_force * np.log1p(-change * np.interp(ages, TAPER_AGES, (1, 0)))


def sensitivities(book: Book, mortality: Mortality, payments: Payments, expected: CashFlows) -> pd.DataFrame:
    """A row for each ``assumption`` and ``step``, with the ``value`` and its ``change`` as a share."""
    rows = [(name, sign * step) for name, step in STEPS.items() for sign in (-1, 1)]
    steps, best = np.array([step for _, step in rows]), expected.values.mean()
    times = payments.times(np.arange(expected.instalments.size))
    curves = [replace(payments.curve, rates=payments.curve.rates + step) for step in steps[:2]]
    values = [expected.instalments @ curve.discount(times) for curve in curves]

    count = min(mortality.draws, _DRAWS)
    chosen = np.argsort(expected.values)[((np.arange(count) + 0.5) * mortality.draws / count).astype(int)]
    factors, improvements = np.append(1 + steps[2:4], [1, 1]), np.append([0, 0], steps[4:])

    def moved(table: Table, years: Integers, ages: Integers, draws: Integers) -> Array:
        """The chosen draws under each of the four changes in turn, so that one run values them all."""
        case, draw = np.divmod(draws, count)
        shift = long_term_shift(improvements[case], years, ages + 0.5)
        return scale_probability(table(years, ages, chosen[draw]) * np.exp(shift), factors[case])

    others = expected_cash_flows(book, mortality.changed(moved, factors.size * count), payments).values
    values += list(best * others.reshape(-1, count).mean(axis=1) / expected.values[chosen].mean())
    table = pd.DataFrame(rows, columns=["assumption", "step"])
    return table.assign(value=values, change=np.array(values) / best - 1)
