"""The models by name. A new model is listed here and nowhere else."""

from stackmort.core.model import MortalityModel
from stackmort.errors import require_choice
from stackmort.models.baselines import LeeCarterPoisson, LeeCarterSVD, RandomWalk
from stackmort.models.classical.families import APC, CBD, GAPC, LC, M6, M7, RH, Plat
from stackmort.models.panel import ACF, CAE, DeepLC
from stackmort.models.programs.pyro import PyroProgram
from stackmort.models.programs.stan import StanProgram
from stackmort.models.smooth_apc import SmoothAPC
from stackmort.models.state_space import StateSpace
from stackmort.models.vae import VAELC

#: Every model. Each is public, as ``stackmort.NAME``.
__all__ = [
    "ACF",
    "APC",
    "CAE",
    "CBD",
    "GAPC",
    "LC",
    "M6",
    "M7",
    "RH",
    "VAELC",
    "DeepLC",
    "LeeCarterPoisson",
    "LeeCarterSVD",
    "Plat",
    "PyroProgram",
    "RandomWalk",
    "SmoothAPC",
    "StanProgram",
    "StateSpace",
]

#: Each model that needs no file, under its name in lower case, as the command line spells it.
MODELS: dict[str, type[MortalityModel]] = {
    name.lower(): globals()[name] for name in __all__ if not name.endswith("Program")
}

#: The models that ``--models published`` stands for.
PUBLISHED = ("lc", "rh", "apc", "cbd", "m6", "statespace", "vaelc")


def model_class(name: str) -> type[MortalityModel]:
    """The model of that name, in any case, with or without hyphens."""
    key = name.strip().lower().replace("-", "").replace("_", "")
    require_choice("A model", key, MODELS)
    return MODELS[key]
