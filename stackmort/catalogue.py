"""The models by name, and the ensemble that we recommend. A new model is listed here and nowhere else."""

from dataclasses import dataclass, field
from typing import Any

from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.validation import LeaveFutureOut
from stackmort.core.model import MortalityModel
from stackmort.errors import require_choice
from stackmort.models.baselines import LeeCarterPoisson, LeeCarterSVD, RandomWalk
from stackmort.models.classical.families import APC, CBD, LC, M6, M7, RH, Plat
from stackmort.models.panel import ACF, CAE, DeepLC
from stackmort.models.relative import RelativeModel
from stackmort.models.smooth_apc import SmoothAPC
from stackmort.models.state_space import StateSpace
from stackmort.models.vae import VAELC

#: Every model. Each is public, as ``stackmort.NAME``.
__all__ = [
    "ACF",
    "APC",
    "CAE",
    "CBD",
    "LC",
    "M6",
    "M7",
    "RH",
    "VAELC",
    "DeepLC",
    "LeeCarterPoisson",
    "LeeCarterSVD",
    "Plat",
    "RandomWalk",
    "SmoothAPC",
    "StateSpace",
]

#: Each model under its name in lower case, as the command line spells it.
MODELS: dict[str, type[MortalityModel]] = {name.lower(): globals()[name] for name in __all__}


def model_class(name: str) -> type[MortalityModel]:
    """The model of that name, in any case, with or without hyphens."""
    key = name.strip().lower().replace("-", "").replace("_", "")
    require_choice("A model", key, MODELS)
    return MODELS[key]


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


@dataclass(frozen=True, eq=False, repr=False)
class Relative(RelativeModel):
    """A scheme, region or insurer, forecast as its nation times a ratio.

    ::

        log rate(x, t) = log national rate(x, t) + level(x, t) + fluctuation(x, t) + noise(x, t)
        level(x, t) = level(x, t - 1) + trend(x, t) + drift(x, t) + walk(x, t)

    The ratio is smooth over age, and leaves one as far as the scheme's deaths warrant. The scheme also learns
    how fast it moves, so basis risk is in the intervals. One year of data is enough, and ages may be empty or
    grouped. ``fit.posterior["ratio"]`` has the last year's ratio by age, and ``fit.nation`` the nation's fit.

    Parameters
    ----------
    reference
        The nation's `MortalityData`, or a `Panel` that is matched by sex. Its last 30 years are fitted, up to
        age 100. Years after the scheme's are used too, but a backtest cuts them at the origin.
    model
        The nation's model, by default `recommended`.
    """

    model: MortalityModel = field(default_factory=recommended)
