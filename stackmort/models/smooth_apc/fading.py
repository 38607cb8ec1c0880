"""What is left of the last year's shock: a share of it remains after each year."""

from dataclasses import dataclass

import numpy as np
from scipy.special import betaincinv

from stackmort.arrays import Array

_BINS, _POINTS = 8, 16


@dataclass(frozen=True)
class Fading:
    """A shock by (posterior draw, age), and how fast it fades.

    The share that remains is that of a `half_life`, or else has a beta distribution with `shapes`.
    """

    excess: Array
    #: The years from the shock to the end of the data.
    lag: int
    half_life: float | None
    shapes: tuple[float, ...]

    def shares(self, quantiles: Array) -> Array:
        """The share that remains after a year, at these quantiles."""
        if self.half_life is None:
            return betaincinv(*self.shapes, quantiles)
        return np.full(quantiles.shape, 0.5 ** (1 / self.half_life) if self.half_life else 0.0)

    def remaining(self, quantiles: Array, horizon: int) -> Array:
        """The share that is left by (quantile, year after the data)."""
        return self.shares(quantiles)[:, None] ** (self.lag + np.arange(1, horizon + 1))

    def bins(self, horizon: int) -> tuple[Array, Array]:
        """The mean and the variance of `remaining`, by (bin, year), in bins that are equally likely."""
        bins = _BINS if self.half_life is None and self.excess.any() else 1
        remaining = self.remaining(even_quantiles(bins * _POINTS), horizon).reshape(bins, _POINTS, horizon)
        return remaining.mean(axis=1), remaining.var(axis=1)

    def moments(self, horizon: int) -> tuple[Array, Array]:
        """The mean and the standard deviation of what is left, by (age, year)."""
        remaining = self.remaining(even_quantiles(_BINS * _POINTS), horizon)
        mean = np.outer(self.excess.mean(axis=0), remaining.mean(axis=0))
        square = np.outer((self.excess**2).mean(axis=0), (remaining**2).mean(axis=0))
        return mean, np.sqrt(np.maximum(square - mean**2, 0))


def even_quantiles(count: int) -> Array:
    return (np.arange(count) + 0.5) / count
