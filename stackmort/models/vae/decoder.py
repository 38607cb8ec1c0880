"""The trained decoder in NumPy, so that a forecast needs no torch."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array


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
        learned = {str(name): values.values[0, 0] for name, values in posterior.data_vars.items()}
        return cls.from_weights(learned | {"output_bias": learned["age_level"] + learned["output_bias"]})

    @classmethod
    def from_weights(cls, weights: Mapping[str, Array]) -> Self:
        return cls(*(weights[field.name] for field in fields(cls)))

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
