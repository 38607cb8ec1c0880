"""The baselines: Lee-Carter in two stages, and a random walk for each age."""

from stackmort.models.baselines.lee_carter import LeeCarterPoisson
from stackmort.models.baselines.lee_carter_svd import LeeCarterSVD
from stackmort.models.baselines.random_walk import RandomWalk

__all__ = ["LeeCarterPoisson", "LeeCarterSVD", "RandomWalk"]
