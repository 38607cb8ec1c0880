"""The three parts of the state-space model that a user can replace."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING, ClassVar

import numpy as np
from numpy.typing import NDArray

from stackmort.core.options import Options

if TYPE_CHECKING:
    import torch
    from pyro.distributions import TorchDistribution


class Emission(Options, ABC):
    """A recipe for the torch module that `StateSpace` uses in place of its affine or radial map.

    Subclass it as a frozen dataclass. A saved fit holds the class's name, its fields and the module's trained
    weights, so nothing is pickled; define the class again before loading the fit.
    """

    @abstractmethod
    def build(self, ages: NDArray[np.int64], factors: int) -> "torch.nn.Module":
        """A new module that maps levels (..., factor) to changes in the log rate (..., age).

        The model adds a level for each age. The module's inputs start with a spread of about one. It runs in
        double precision and in evaluation mode, and torch's generator is seeded while it is built.
        """


class LatentProcess(Options, ABC):
    """How the latent factors move from one year to the next, for ``StateSpace(inference="svi")``.

    Subclass it as a frozen dataclass. Declare what is to be learned with ``pyro.param``; the fit's posterior
    then holds it under that name. Define the class again before loading a saved fit.
    """

    #: How many numbers make up each factor's state. The first is the level, which the emission sees.
    states: ClassVar[int] = 1

    @abstractmethod
    def step(self, state: "torch.Tensor") -> "TorchDistribution":
        """The Pyro distribution of next year's state, given this year's as (..., factor, state).

        Its draws must have the same shape, and may be any real numbers. The levels start in units in which
        their yearly changes have a spread of about one, with either sign. The posterior's ``state_scale``
        turns those units into log rates.
        """


class Likelihood(Options, ABC):
    """How deaths scatter about the model's rates, for ``StateSpace(inference="svi")``.

    Subclass it as a frozen dataclass. Declare what is to be learned with ``pyro.param``; the fit's posterior
    then holds it under that name. Define the class again before loading a saved fit.
    """

    @abstractmethod
    def deaths(self, expected: "torch.Tensor") -> "TorchDistribution":
        """The Pyro distribution of each cell's deaths, given exposure times rate as (..., year, age)."""

    @abstractmethod
    def rate_factor(self) -> "TorchDistribution | None":
        """The distribution of a positive factor on each future cell's rate. It may differ by age.

        Deaths given a forecast's rates are Poisson, so whatever further scatter `deaths` allows must be put
        into the rates here. None adds nothing.
        """
