"""How the best estimate moves with interest, the level of mortality and its long-term improvement."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.valuation.breakdown import by_member
from stackmort.valuation.cash_flows import CashFlows, RunOff
from stackmort.valuation.mortality import Integers

#: Each assumption is moved down and up by this much. Mortality moves by a share of every q.
STEPS = {"interest": 0.01, "mortality": 0.1, "long_term_improvement": 0.005}
#: A change of the long-term rate comes in as `SmoothAPC`'s does: over these years, and tapered at these ages.
PHASE_IN, TAPER_AGES = 20, (85, 110)
#: Solvency II's standard formula for longevity risk lowers every q by a fifth, for good.
STRESS = 0.8
#: A change is nearly the same share of the value in every draw, so it is measured on this many.
_DRAWS = 100


def long_term_shift(change: Array | float, years: Integers | int, ages: Integers | Array) -> Array:
    """What so much more improvement a year adds to the log rates. The first year is 0."""
    progress = np.minimum(np.arange(1, np.max(years) + 2) / PHASE_IN, 1)
    years_in_force = np.cumsum(progress**2 * (3 - 2 * progress))[years]
    return years_in_force * np.log1p(-change * np.interp(ages, TAPER_AGES, (1, 0)))


def sensitivities(run_off: RunOff, expected: CashFlows) -> tuple[pd.DataFrame, float]:
    """A row for each ``assumption`` and ``step``, with ``value`` and ``change``; and the stressed value."""
    mortality, payments, best = run_off.mortality, run_off.payments, expected.values.mean()
    table = pd.DataFrame(
        [(name, sign * step) for name, step in STEPS.items() for sign in (-1, 1)],
        columns=["assumption", "step"],
    )
    steps, instalments = table["step"].to_numpy(), expected.paid.mean(axis=-1).sum(axis=-1).ravel()
    curves = [replace(payments.curve, rates=payments.curve.rates + step) for step in steps[:2]]
    values = [instalments @ curve.discount(payments.times(instalments.size)) for curve in curves]

    # One run values the chosen draws in six cases: the four changes of mortality, the stress, and no change.
    count = min(mortality.draws, _DRAWS)
    chosen = np.argsort(expected.values)[((np.arange(count) + 0.5) * mortality.draws / count).astype(int)]
    factors, improvements = np.repeat(
        [[*1 + steps[2:4], 1, 1, STRESS, 1], [0, 0, *steps[4:], 0, 0]], count, 1
    )

    def change(rates: Array, year: int, ages: Integers) -> Array:
        shift = np.exp(long_term_shift(improvements[::count], year, ages[..., None] + 0.5)).repeat(count, -1)
        return -np.log1p(np.maximum(factors * np.expm1(-rates * shift), np.nextafter(-1, 0)))

    cases = replace(mortality.of_draws(lambda draws: np.tile(draws[..., chosen], 6)), change=change)
    *moved, stressed, plain = run_off.cash_flows(cases, 6).by_life.T
    values += list(best * np.sum(moved, axis=1) / plain.sum())
    # The stress applies only to the members whose value it raises.
    gain = np.maximum(by_member(mortality.book, stressed - plain), 0).sum() / plain.sum()
    return table.assign(value=values, change=np.array(values) / best - 1), best * (1 + gain)
