"""The ensemble that we recommend."""

from typing import Any

from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.validation import LeaveFutureOut
from stackmort.models.baselines import RandomWalk
from stackmort.models.classical.families import LC, RH
from stackmort.models.smooth_apc import SmoothAPC


def recommended(
    *,
    ages: tuple[int, int] | None = None,
    long_term_improvement: float | None = None,
    shock_half_life: float | None = None,
) -> Ensemble:
    """The default: `SmoothAPC`, with a small hedge in which about 1% of draws follow other models' trends.

    Its members and weights may change between releases.

    Parameters
    ----------
    ages
        The first and last age to forecast. It learns from other ages in the data too, and life tables use
        the older ones. By default it forecasts all the ages.
    long_term_improvement, shock_half_life
        As for `SmoothAPC`. Every member follows them.
    """
    anchor = SmoothAPC(long_term_improvement=long_term_improvement, shock_half_life=shock_half_life)
    # Only the other members' means are used, and short chains give those.
    short: dict[str, Any] = {"chains": 2, "draws": 200, "min_ess": 40}
    # `python -m benchmarks.weighting` learns how the others divide their share, and the prior's strength. The
    # share itself is held to 1%, because it helps in upheavals but costs accuracy in calm decades.
    # M6 can earn weight over ten years, and then forecast falling life expectancy over fifty.
    prior = {anchor: 0.99, RH(**short): 0.0063, LC(**short): 0.0024, RandomWalk(): 0.0013}
    return Ensemble(
        list(prior),
        weighting="steady",
        validation=LeaveFutureOut(years=10, origins=2, shorten=True, quick=True),
        prior_weights={member.name: weight for member, weight in prior.items()},
        prior_strength=3,
        exclude_shocks=True,
        ages=ages,
        anchor=anchor.name,
    )
