"""The trained decoder in NumPy, so that a forecast needs no torch."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import xarray as xr

from stackmort.core.likelihood import Array


@dataclass(frozen=True)
class Decoder:
    """From values of the latent, of any shape, to (..., age)."""

    hidden_weight: Array
    hidden_bias: Array
    output_weight: Array
    linear_weight: Array
    output_bias: Array

    @classmethod
    def from_posterior(cls, posterior: xr.Dataset) -> Self:
        found = {name: values.values[0, 0] for name, values in posterior.data_vars.items()}
        bias = found["age_level"] + found["output_bias"]
        return cls(
            found["hidden_weight"], found["hidden_bias"], found["output_weight"], found["linear_weight"], bias
        )

    def log_rates(self, latent: Array) -> Array:
        return (
            self._hidden(latent) @ self.output_weight
            + latent[..., None] * self.linear_weight
            + self.output_bias
        )

    def slopes(self, latent: Array) -> Array:
        """The derivative of the log rates by the latent."""
        return (
            (1 - self._hidden(latent) ** 2) * self.hidden_weight
        ) @ self.output_weight + self.linear_weight

    def _hidden(self, latent: Array) -> Array:
        return np.tanh(latent[..., None] * self.hidden_weight + self.hidden_bias)
