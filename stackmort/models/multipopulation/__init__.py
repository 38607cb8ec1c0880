"""Models of many populations: the deep Lee-Carter network, and the factor models it is compared with."""

from stackmort.models.multipopulation.deep import DeepLC
from stackmort.models.multipopulation.factors import ACF, CAE

__all__ = ["ACF", "CAE", "DeepLC"]
