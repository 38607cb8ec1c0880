"""Each future cell's predictive distribution, in a form whose tails can be integrated accurately."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.special import logsumexp

from stackmort.arrays import Array
from stackmort.core.likelihood import count_constant, count_kernel

_NODES, _NODE_WEIGHTS = hermegauss(7)
_NODE_WEIGHTS = _NODE_WEIGHTS / np.sqrt(2 * np.pi)
_BLOCK = 30_000  # components x cells worked on at once; small enough to stay in the processor's cache


@dataclass(frozen=True)
class Marginals:
    """A mixture of Gaussian log rates for each cell, usually with one component for each posterior draw.

    In component s the rate is ``exp(mean[s] + sd[s] * z) * v``, with z standard normal and v gamma with mean
    one and shape ``dispersion[s]`` (v = 1 without a dispersion). Deaths given the rate are Poisson.

    Attributes
    ----------
    mean
        (component, age, year).
    sd
        Broadcasts against `mean`. Zero is allowed.
    dispersion
        (component,), or None.
    weights
        (component,), summing to one; None for equal weights.
    """

    mean: Array
    sd: Array
    dispersion: Array | None = None
    weights: Array | None = None

    @classmethod
    def from_draws(cls, log_rates: Array) -> Self:
        """Smooth draws (draw, age, year) with a Gaussian kernel that keeps each cell's mean and variance."""
        # A kernel much wider than a density plot would use: the tails matter, and draws are sparse there.
        width = 0.6
        centre = log_rates.mean(axis=0)
        shrunk = centre + np.sqrt(1 - width**2) * (log_rates - centre)
        return cls(shrunk, width * log_rates.std(axis=0, keepdims=True))

    def _at(self, ages: slice) -> Self:
        """These rows of the ages."""
        return replace(self, mean=self.mean[:, ages], sd=np.broadcast_to(self.sd, self.mean.shape)[:, ages])

    def log_density(self, deaths: Array, exposure: Array) -> Array:
        """Log density of the deaths in each (age, year) cell; NaN where a cell is missing or empty."""
        result = np.full(deaths.shape, np.nan)
        ages, years = np.nonzero(np.isfinite(deaths) & (exposure > 0))
        components = len(self.mean)
        weights = np.full(components, 1 / components) if self.weights is None else self.weights
        dispersion = None if self.dispersion is None else self.dispersion[:, None]
        sd = np.broadcast_to(self.sd, self.mean.shape)
        step = max(1, _BLOCK // components)
        for start in range(0, ages.size, step):
            age, year = ages[start : start + step], years[start : start + step]
            log_mean = self.mean[:, age, year] + np.log(exposure[age, year])
            densities = _integrate(deaths[age, year], log_mean, sd[:, age, year], dispersion)
            result[age, year] = logsumexp(densities, axis=0, b=weights[:, None])
        return result


def _integrate(deaths: Array, log_mean: Array, sd: Array, dispersion: Array | None) -> Array:
    """log of the integral of p(deaths | log_mean + sd z) N(z) dz, by Gauss-Hermite about its mode."""
    inverse = 0.0 if dispersion is None else 1 / dispersion
    information = (deaths + 0.5) / (1 + (deaths + 0.5) * inverse)
    mode = sd * information * (np.log(deaths + 0.5) - log_mean) / (1 + sd**2 * information)
    for _ in range(100):
        mean = np.exp(log_mean + sd * mode)
        damping = 1 / (1 + mean * inverse)
        curvature = 1 + sd**2 * mean * (1 + deaths * inverse) * damping**2
        step = (sd * (deaths - mean) * damping - mode) / curvature
        # The exponential makes a full Newton step overshoot, so the log rate moves by at most one.
        mode = mode + step / np.maximum(1, np.abs(step * sd))
        if np.max(step**2 * curvature) < 1e-3:
            break
    spread = 1 / np.sqrt(curvature)

    def log_integrand(z: Array) -> Array:
        return count_kernel(deaths, log_mean + sd * z, dispersion) - z**2 / 2

    peak = log_integrand(mode)
    total = sum(
        weight * np.exp(log_integrand(mode + spread * node) - peak + node**2 / 2)
        for node, weight in zip(_NODES, _NODE_WEIGHTS, strict=True)
    )
    return count_constant(deaths, dispersion) + peak + np.log(total * spread)
