"""The interface of a user's own map from latent levels to log rates."""

from abc import ABC, abstractmethod
from typing import TYPE_CHECKING

import numpy as np
from numpy.typing import NDArray

from stackmort.core.options import Options

if TYPE_CHECKING:
    import torch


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
