"""The 99.5% point of some draws, and the Monte Carlo error of a figure."""

from collections.abc import Callable

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array

LEVEL = 0.995
#: The shares of the draws that lie above the two ends of the stretch through which a line is laid.
_STRETCH = (0.04, 0.0025)
#: With fewer draws, the 99.5% point rests on under five of them.
ENOUGH_DRAWS = 1000
_RESAMPLES = 100


def high_quantile(values: Array) -> float:
    """The 99.5% point, read off a line through the ordered values against the log of the share above them.

    That is steadier than the single draw at the point. With few draws it is the plain quantile.
    """
    if values.size < ENOUGH_DRAWS or np.isnan(values).any():
        return float(np.quantile(values, LEVEL))
    above = (np.arange(values.size, 0, -1) - 0.5) / values.size
    used = (above < _STRETCH[0]) & (above > _STRETCH[1])
    return float(np.polyfit(np.log(above[used] / (1 - LEVEL)), np.sort(values)[used], 1)[1])


def standard_errors(figures: Callable[[NDArray[np.int64]], Array], draws: int, seed: int) -> Array:
    """How much `figures`, a function of the positions of some draws, would move with other draws."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1E,)))
    return np.std([figures(rng.integers(draws, size=draws)) for _ in range(_RESAMPLES)], axis=0, ddof=1)
