"""The models by name, and the ensemble that we recommend. A new model is listed here and nowhere else."""

from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.validation import LeaveFutureOut
from stackmort.core.model import MortalityModel
from stackmort.errors import require_choice
from stackmort.models.baselines import LeeCarterPoisson, LeeCarterSVD, RandomWalk
from stackmort.models.classical.families import APC, CBD, LC, M6, M7, RH, Plat
from stackmort.models.panel import ACF, CAE, DeepLC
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
    """Our best ensemble, with the evidence in docs/recommended.md. It may change between releases."""
    # The best fixed weights of `python -m benchmarks.weighting`, with enough for each member to grow from.
    # M6 can earn weight over ten years, and then forecast falling life expectancy over fifty.
    prior = {
        SmoothAPC(long_term_improvement=long_term_improvement): 0.78,
        LC(): 0.03,
        RH(): 0.13,
        APC(): 0.02,
        CBD(): 0.02,
        RandomWalk(): 0.02,
    }
    return Ensemble(
        list(prior),
        weighting="steady",
        validation=LeaveFutureOut(years=10, origins=3, shorten=True),
        prior_weights={member.name: weight for member, weight in prior.items()},
        exclude_shocks=True,
        ages=ages,
    )
