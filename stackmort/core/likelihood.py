"""Densities of death counts. They use gamma functions, so fractional deaths need no rounding."""

from typing import Literal

import numpy as np
from scipy.special import betaln, gammaln

from stackmort.arrays import Array

Family = Literal["negative_binomial", "poisson"]


def count_log_density(deaths: Array, log_mean: Array, dispersion: Array | float | None = None) -> Array:
    """Log density of deaths with mean m: Poisson, or negative binomial with variance m + m^2 / dispersion."""
    return count_constant(deaths, dispersion) + count_kernel(deaths, log_mean, dispersion)


def count_constant(deaths: Array, dispersion: Array | float | None) -> Array:
    """The terms of the log density that do not involve the mean."""
    if dispersion is None:
        return -gammaln(deaths + 1)
    # The beta function stays accurate where a huge dispersion would cancel two log gammas.
    return -betaln(deaths + 1, dispersion) - np.log(deaths + dispersion) - deaths * np.log(dispersion)


def count_kernel(deaths: Array, log_mean: Array, dispersion: Array | float | None) -> Array:
    """The terms of the log density that involve the mean."""
    mean = np.exp(log_mean)
    if dispersion is None:
        return deaths * log_mean - mean
    return deaths * log_mean - (deaths + dispersion) * np.log1p(mean / dispersion)


def add_overdispersion(log_rates: Array, dispersion: Array | None, rng: np.random.Generator) -> Array:
    """Give each cell of (draw, age, year) its own gamma factor of mean one, if the draws have dispersions."""
    if dispersion is None:
        return log_rates
    shape = dispersion[:, None, None]
    factor = rng.standard_gamma(shape, size=log_rates.shape) / shape
    return log_rates + np.log(np.maximum(factor, np.finfo(float).tiny))
