"""Models of many populations: the deep Lee-Carter network, and the factor models it is compared with."""

from stackmort.models.panel.deep import DeepLC
from stackmort.models.panel.factors import ACF, CAE
from stackmort.models.panel.model import PanelModel

__all__ = ["ACF", "CAE", "DeepLC", "PanelModel"]
