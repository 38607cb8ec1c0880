"""The state-space model of Andersson and Lindholm, fitted by variational inference."""

from stackmort.models.state_space.model import StateSpace
from stackmort.models.state_space.parts import Emission, LatentProcess, Likelihood

__all__ = ["Emission", "LatentProcess", "Likelihood", "StateSpace"]
