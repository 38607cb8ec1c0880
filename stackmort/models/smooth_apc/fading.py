"""What is left of the last year's shock: a share of it remains after each year."""

import numpy as np
from scipy.special import betaincinv

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.models.smooth_apc.counts import last_year

#: Evenly spread, by (bin, point). A density has components of its own for each bin.
QUANTILES = (np.arange(128).reshape(8, -1) + 0.5) / 128


class Fading:
    """A fit's last shock, and how fast it fades.

    The share that remains after a year is that of a `half_life`, or else has a beta distribution with
    `shapes`. A fit that was saved without those carries no shock on.
    """

    def __init__(self, fit: Fit, half_life: float | None, shapes: tuple[float, ...]) -> None:
        self.half_life, self._shapes = half_life if shapes else 0, shapes
        #: By (posterior draw, age, 1).
        self.excess = fit.posterior.get("last_shock", 0 * fit.posterior["shock"][..., 0]).values[0, ..., None]
        #: The years from the shock to the end of the data.
        self.lag = fit.data.years[-1] - last_year(fit.data)

    def shares(self, quantiles: Array) -> Array:
        """The share that remains after a year, at these quantiles."""
        if self.half_life is None:
            return betaincinv(*self._shapes, quantiles)
        return np.full(quantiles.shape, self.half_life and 0.5 ** (1 / self.half_life))

    def remaining(self, quantiles: Array, horizon: int) -> Array:
        """The share that is left by (..., year after the data)."""
        return self.shares(quantiles)[..., None] ** (self.lag + 1 + np.arange(horizon))

    def moments(self, horizon: int) -> tuple[Array, Array]:
        """The mean and the standard deviation of what is left, by (age, year)."""
        remaining = self.remaining(QUANTILES.ravel(), horizon)
        mean, square = ((self.excess**power).mean(0) * (remaining**power).mean(0) for power in (1, 2))
        return mean, np.sqrt(abs(square - mean**2))
