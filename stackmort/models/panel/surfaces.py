"""The tables that come out of a network's training, and what is done with them. Nothing here needs torch."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.trend import DISPERSION, nearness

_SLOPE_PERSISTENCE = 0.9
#: Draws a blend towards equal weights. It is in units of deviance, which correlated cells make large.
_BLEND_RIDGE = 300.0
_BLEND_MEMORY = 15
#: With this many deaths a year, a slope over eight years is known to 0.5%, about as much as slopes vary.
_HALF_CREDIBLE = 1000


class Surfaces(NamedTuple):
    """A trained network's log rates by (population, age, year), up to some years after the data."""

    log_rates: NDArray[np.float32]
    #: Of age, country and sex, each with a row for every label in sorted order.
    embeddings: tuple[Array, ...]
    best_epoch: int
    validation_loss: float


def credible(departures: NDArray[np.float32], populations: Populations) -> Array:
    """Scale back a network's changes over time at the ages where the whole panel has few deaths.

    There the network follows Poisson noise, and would extrapolate it.
    """
    years = populations.years.size
    yearly = nearness(populations.middles, 8) @ populations.deaths.sum(axis=(0, 2)) / years
    centre = departures[..., :years].mean(axis=2, keepdims=True, where=populations.known_years[:, None])
    return centre + (yearly / (yearly + _HALF_CREDIBLE))[:, None] * (departures - centre)


def continued(log_rates: Array, drift: Array, columns: NDArray[np.int64]) -> Array:
    """Columns of an (..., age, year) table, which may lie before its first year or after its last."""
    last = log_rates.shape[-1] - 1
    before, after = np.minimum(columns, 0), np.maximum(columns - last, 0)
    own_slope = (log_rates[..., -1] - log_rates[..., -6]) / 5 - drift
    fading = _SLOPE_PERSISTENCE * (1 - _SLOPE_PERSISTENCE**after) / (1 - _SLOPE_PERSISTENCE)
    return (
        log_rates[..., columns.clip(0, last)]
        + np.outer(drift, before + after)
        + own_slope[..., None] * fading
    )


def blend(population: Populations, candidates: Array) -> Array:
    """Weights, positive and summing to one, that bring (candidate, age, year) log rates nearest to these.

    The overall level is free, and recent years count most.
    """
    from scipy.optimize import nnls

    deaths, average = population.deaths[0], candidates.mean(axis=0)
    expected = population.exposure[0] * np.exp(average)
    expected *= (deaths.sum() + 1) / (expected.sum() + 1)
    # This is the log of the ratio for large counts, and linear in the deaths for small ones.
    departure = (1 + 5 / expected.clip(1e-9)) * np.log((deaths + 5) / (expected + 5))
    recency = np.exp((population.years - population.years[-1]) / _BLEND_MEMORY)
    weight = np.ravel(recency * expected / (1 + expected / DISPERSION))
    misses = (candidates - average - departure).reshape(-1, weight.size)
    misses -= np.average(misses, 1, weight, keepdims=True)
    gram = (misses * weight) @ misses.T + _BLEND_RIDGE * np.eye(len(candidates))
    # The least w'Gw on the simplex is proportional to the least w'Gw - 2 sum(w) over all positive w.
    root = np.linalg.cholesky(gram)
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return weights / weights.sum()
