"""The baselines: Lee-Carter in two stages, and a random walk for each age."""

from stackmort.models.classical.lee_carter import LeeCarterPoisson
from stackmort.models.classical.lee_carter_svd import LeeCarterSVD
from stackmort.models.classical.random_walk import RandomWalk

__all__ = ["LeeCarterPoisson", "LeeCarterSVD", "RandomWalk"]
