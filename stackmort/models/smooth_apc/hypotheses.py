"""Views of the pace of improvement. Each moves the centre of the forecast, and leaves the fit alone.

    typical(x, t) = near(x) + (long_run(x) - near(x)) step(t / 60)
    slower = typical (1 - 0.3 step(t / 10))
    faster = typical (1 + 0.3 step(t / 10))
    catching up = typical + the closing of 3% step(t / 10) of what is left of the gap to the median country

These are yearly falls in the log rate, and ``step`` rises smoothly from zero to one.
"""

import numpy as np

from stackmort.arrays import Array
from stackmort.core.outlook import takeover
from stackmort.models.smooth_apc import ages as axis
from stackmort.models.smooth_apc.constants import MEDIAN_AGES, Constants

HYPOTHESES = {
    "typical": "Death rates fall as they usually have in many countries, and in the long run at their mean "
    "pace since 1950.",
    "slower": "Within ten years the typical pace drops by 30%, and stays there.",
    "faster": "Within ten years the typical pace rises by 30%, and stays there.",
    "catching up": "On top of the typical pace, the gap to the median country's death rates closes by 3% a "
    "year, from either side.",
}
_LONG_RUN_YEARS, _ONSET_YEARS = 60, 10
_SLOWER, _FASTER, _CLOSING = -0.3, 0.3, 0.03
# A wider gap in log rates is seldom a nation's lag. It may be a select group's, or one cause of death's.
_WIDEST_GAP = 0.5
_SMOOTHING = 5.0  # years of age


def easing(age: Array, constants: Constants, horizon: int) -> Array:
    """By (age, year), how much the typical improvement has changed on its way to that of the long run."""
    change = axis.improvement(age, constants, constants.long_run_improvement) - axis.improvement(
        age, constants
    )
    return np.outer(change, takeover(horizon, _LONG_RUN_YEARS))


def gap_to_median(age: Array, constants: Constants, log_rates: Array, sex: str, year: int) -> Array:
    """By age, how far the log rates of a `year` lie above the median country's.

    Unless they are men's or women's, only what lies outside the range between the two medians counts.
    """
    pace = axis.improvement(age, constants, constants.long_run_improvement)
    usual: Array = axis.rough_log_rates(age) - (year - constants.last_year) * pace
    low = constants.male_median if sex == "male" else constants.female_median
    high = constants.female_median if sex == "female" else constants.male_median
    above: Array = log_rates - usual
    nearest: Array = above.clip(np.interp(age, MEDIAN_AGES, low), np.interp(age, MEDIAN_AGES, high))
    return axis.smoother(age, age, _SMOOTHING) @ (above - nearest).clip(-_WIDEST_GAP, _WIDEST_GAP)


def departures(age: Array, constants: Constants, gap: Array, horizon: int) -> Array:
    """By (hypothesis, age, year), the improvement beyond the typical one."""
    onset = takeover(horizon, _ONSET_YEARS)
    near = axis.improvement(age, constants)
    pace = onset * (near[:, None] + easing(age, constants, horizon))
    closed = -np.diff(np.exp(-_CLOSING * onset.cumsum()), prepend=1)
    return np.array([0 * pace, _SLOWER * pace, _FASTER * pace, np.outer(gap, closed)])
