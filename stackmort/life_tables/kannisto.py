"""Kannisto's curve of mortality at the oldest ages: logit(rate) is a line in age."""

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array

#: Human populations have slopes near 0.1. The bounds only stop a handful of deaths from giving nonsense.
SLOPE_BOUNDS = (0.0, 0.25)
#: The fewest ages with a rate that the curve is fitted to.
MIN_AGES = 5


def typical_exposure(ages: NDArray[np.int64]) -> Array:
    """The rough shape of an old population, to weight rates that come with no exposure."""
    return np.exp(-(np.maximum(ages - 75, 0) ** 2) / 170)


def kannisto(rates: Array, exposure: Array, ages: NDArray[np.int64], wanted: NDArray[np.int64]) -> Array:
    """Fit the curve to each column of `rates` (age, column) by Poisson likelihood; give it at `wanted`.

    A column with too few rates, or with no deaths, gives NaN.
    """
    known = np.isfinite(rates)
    weights = np.where(known, exposure, 0)
    rates = np.where(known, rates, 0)
    usable = (known.sum(axis=0) >= MIN_AGES) & rates.any(axis=0)
    if not usable.all():
        weights[:, ~usable], rates[:, ~usable] = 1, 0.1
    powers = (ages - ages.mean()) ** np.arange(3)[:, None]

    # Each step is a weighted regression. The first is on the observed logits, as a starting point.
    fitted = np.clip(rates, 0.005, 0.9)
    logit = np.log(fitted / (1 - fitted))
    for _ in range(50):
        spared = 1 - fitted
        information = weights * fitted * spared**2
        total, first, second = powers @ information
        mean, moment = powers[:2] @ (information * logit + weights * spared * (rates - fitted))
        slope = np.clip((total * moment - first * mean) / (total * second - first**2), *SLOPE_BOUNDS)
        level = np.clip((mean - slope * first) / total, -20, 5)
        before, logit = logit, level + powers[1][:, None] * slope
        if np.abs(logit[[0, -1]] - before[[0, -1]]).max() < 1e-4:  # The next step would be far smaller.
            break
        fitted = 1 / (1 + np.exp(-logit))
    return np.where(usable, 1 / (1 + np.exp(-level - (wanted - ages.mean())[:, None] * slope)), np.nan)
