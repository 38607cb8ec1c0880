"""Kannisto's curve of mortality at the oldest ages: logit(rate) is a line in age."""

import numpy as np

from stackmort.arrays import Array

#: Human populations have slopes near 0.1. The bounds only stop a handful of deaths from giving nonsense.
SLOPE_BOUNDS = (0.0, 0.25)
#: The fewest ages with a rate that the curve is fitted to.
MIN_AGES = 5


def typical_exposure(ages: np.ndarray) -> Array:
    """The rough shape of an old population, to weight rates that come with no exposure."""
    return np.exp(-(np.maximum(ages - 75, 0) ** 2) / 170)


def kannisto(rates: Array, exposure: Array, ages: np.ndarray, wanted: np.ndarray) -> Array:
    """Fit the curve to each column of `rates` (age, column) by Poisson likelihood; give it at `wanted`.

    A column with too few rates, or with no deaths, gives NaN.
    """
    known = np.isfinite(rates)
    usable = (known.sum(axis=0) >= MIN_AGES) & (rates > 0).any(axis=0)
    if not (known := known & usable).all():
        exposure = np.where(known, exposure, ~usable)
        rates = np.where(known, rates, 0.1)
    powers = np.vander(ages - ages.mean(), 3, True).T

    # Each step is a weighted regression. The first is on the observed logits, as a starting point.
    fitted = np.clip(rates, 0.005, 0.9)
    spared = 1 - fitted
    logit = np.log(fitted / spared)
    for _ in range(50):
        weights = exposure * spared
        information = weights * fitted * spared
        total, first, second = powers @ information
        mean, moment = powers[:2] @ (information * logit + (rates - fitted) * weights)
        slope = np.clip((total * moment - first * mean) / (total * second - first**2), *SLOPE_BOUNDS)
        level = np.clip((mean - slope * first) / total, -20, 5)
        before, logit = logit, powers[:2].T @ [level, slope]
        if np.abs(logit[[0, -1]] - before[[0, -1]]).max() < 1e-4:  # The next step would be far smaller.
            break
        spared = 1 / (1 + np.exp(logit))
        fitted = 1 - spared
    return np.where(usable, 1 / (1 + np.exp(np.outer(ages.mean() - wanted, slope) - level)), np.nan)
