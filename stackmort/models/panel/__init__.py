"""Models of many populations: the deep Lee-Carter network, and the factor models it is compared with."""

from stackmort.models.panel.deep import DeepLC
from stackmort.models.panel.factors import ACF, CAE

__all__ = ["ACF", "CAE", "DeepLC"]
