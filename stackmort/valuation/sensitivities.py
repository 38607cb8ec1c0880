"""How the best estimate moves with interest, the level of mortality and its long-term improvement."""

from dataclasses import replace

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.core.outlook import TAPER_AGES, takeover
from stackmort.valuation.cash_flows import RunOff

#: Each assumption is moved down and up by this much. Mortality moves by a share of every q.
STEPS = {"interest": 0.01, "mortality": 0.1, "long_term_improvement": 0.005}
#: A change of the long-term rate comes in as `SmoothAPC`'s does: over these years.
PHASE_IN = 20
#: Solvency II's standard formula for longevity risk lowers every q by a fifth, for good.
STRESS = 0.8
#: A change is nearly the same share of the value in every draw, so it is measured on this many.
_DRAWS = 100


def long_term_shift(change: Array | float, years: np.ndarray | int, ages: np.ndarray) -> Array:
    """What so much more improvement a year adds to the log rates. The first year is 0."""
    years_in_force = takeover(int(np.max(years)) + 1, PHASE_IN).cumsum()[years]
    return years_in_force * np.log1p(-change * np.interp(ages, TAPER_AGES, (1, 0)))


def sensitivities(run_off: RunOff) -> tuple[pd.DataFrame, float]:
    """A row for each ``assumption`` and ``step``, with ``value`` and ``change``; and the stressed value."""
    payments, (paid, drawn, _) = run_off.payments, run_off.expected
    best, draws = drawn.mean(), drawn.size
    interest, level, improvement = steps = np.outer(list(STEPS.values()), [-1, 1])
    instalments = paid.sum(axis=(2, 3)).ravel() / draws
    values = [instalments @ payments.curve.discount(payments.times(len(paid)), step) for step in interest]

    # One run values the chosen draws in six cases: the four changes of mortality, the stress, and no change.
    count = min(draws, _DRAWS)
    chosen = drawn.argsort()[((np.arange(count) + 0.5) * draws / count).astype(int)]
    factors = np.repeat([*1 + level, 1, 1, STRESS, 1], count)
    improvements = np.pad(improvement, 2)

    def change(rates: Array, year: int, ages: np.ndarray) -> Array:
        shifts = np.exp(long_term_shift(improvements, year, ages[..., None] + 0.5), dtype=rates.dtype)
        lost = np.expm1(-rates * shifts.repeat(count, -1)) * factors.astype(rates.dtype)
        return -np.log1p(np.maximum(lost, np.finfo(rates.dtype).epsneg - 1))

    cases = run_off.mortality.of_draws(lambda every: np.tile(every[..., chosen], 6))
    *moved, stressed, plain = run_off.cash_flows(replace(cases, change=change), 6).by_life.T
    values.extend(best * np.sum(moved, axis=1) / plain.sum())
    # The stress applies only to the members whose value it raises.
    gain = np.maximum(np.bincount(payments.member, stressed - plain), 0).sum() / plain.sum()
    table = pd.DataFrame({"assumption": np.repeat(list(STEPS), 2), "step": steps.ravel(), "value": values})
    return table.assign(change=table["value"] / best - 1), best * (1 + gain)
