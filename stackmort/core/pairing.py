"""Joint futures for a model that knows nothing of other populations, such as one that a user wrote.

Its draws are only put in another order, so each population's own forecast is untouched. The order gives each
place the draw whose course is most like the random walk that the populations share in that place.
"""

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.joint import shared_normal


def paired(log_rates: Array, rng: np.random.Generator) -> Array:
    """The futures (draw, age, year), in the order of the joint forecast that `rng` belongs to."""
    draws, _, horizon = log_rates.shape
    walks = shared_normal(rng, "walk", "period", (draws, 1, horizon), 2)[:, 0].cumsum(axis=1)
    result = np.empty_like(log_rates)
    result[_by_shape(walks)] = log_rates[_by_shape(log_rates.mean(axis=1))]
    return result


def _by_shape(paths: Array) -> NDArray[np.intp]:
    """An order of paths (draw, year) by the three waves that hold nine tenths of a random walk's variance."""
    draws, horizon = paths.shape
    waves = np.sin(np.outer(np.arange(1, horizon + 1), [1, 3, 5][:horizon]) * np.pi / (2 * horizon + 1))
    order, sizes = np.arange(draws), paths @ waves
    # Runs of draws that are alike in one wave are sorted by the next.
    for size, power in zip(sizes.T, (1, 0.55, 0.25), strict=False):
        order = order[np.lexsort((size[order], np.arange(draws) // np.ceil(draws**power)))]
    return order
