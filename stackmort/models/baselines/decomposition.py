"""Estimating level + loading x index from a table of ages and years."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from stackmort.arrays import Array
from stackmort.runtime.parallel import checkpoint

MAX_SWEEPS = 5000
TOLERANCE = 1e-8


class Decomposition(NamedTuple):
    """A table's rank-one description. `change` is the largest move of a fitted cell in the last sweep."""

    level: Array
    loading: Array
    period: Array
    change: float = 0.0

    @property
    def log_rates(self) -> Array:
        return self.level[:, None] + np.outer(self.loading, self.period)


def decompose(crude: Array, linearised: Callable[..., Any]) -> Decomposition:
    """From the SVD of `crude` log rates, take Newton steps by age and then by year until nothing moves.

    `linearised` gives each cell's score and information at some fitted log rates.
    """
    level = np.nanmean(crude, axis=1)
    left, values, right = np.linalg.svd(np.nan_to_num(crude - level[:, None]), full_matrices=False)
    found = Decomposition(level, left[:, 0], values[0] * right[0])
    for _ in range(MAX_SWEEPS):
        checkpoint()
        level, loading, period, _ = found
        before = found.log_rates
        loading, level = np.add([loading, level], _newton_step(np.vander(period, 2), *linearised(before)))
        score, information = linearised(Decomposition(level, loading, period).log_rates)
        found = Decomposition(
            level, loading, period + _newton_step(loading[:, None], score.T, information.T)[0]
        )
        if (change := abs(found.log_rates - before).max(where=np.isfinite(crude), initial=0)) < TOLERANCE:
            break
    return found._replace(change=float(change))


def _newton_step(design: Array, score: Array, information: Array) -> Array:
    """By (coefficient, row), for the regression of each row of a table on the columns of `design`."""
    curvature = design.T * information[:, None] @ design + 1e-12 * np.eye(design.shape[1])
    step = np.linalg.solve(curvature, (score @ design)[..., None])[..., 0].T
    # The exponential makes a long Newton step overshoot, so no log rate moves by more than one.
    return step / abs(design @ step).max(axis=0, initial=1)
