"""The state-space model of Andersson and Lindholm, fitted by variational inference in Pyro."""

from stackmort.models.state_space.emission import Emission
from stackmort.models.state_space.model import StateSpace

__all__ = ["Emission", "StateSpace"]
