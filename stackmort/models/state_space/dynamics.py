"""The Gaussian algebra of the latent state: a level, a trend that reverts to a drift, and that drift."""

from collections.abc import Mapping

import numpy as np

from stackmort.arrays import Array

#: The prior spread of a drift, in units of the spread of its level's yearly change.
DRIFT_SD = 10.0


def condition_on_levels(
    mean: Array, covariance: Array, trend_share: float, persistence: float
) -> tuple[Array, Array]:
    """Extend one factor's Gaussian over its levels to (all levels, all trends, the drift)."""
    years, unit = np.arange(mean.size), np.eye(mean.size)
    prior = DRIFT_SD**2 + np.pad(trend_share * persistence ** np.abs(years[:, None] - years), (0, 1))
    with_changes = prior[:-2]
    gain = np.linalg.solve(with_changes[:, :-2] + (1 - trend_share) * unit[1:, 1:], with_changes).T
    from_levels = np.vstack([unit, gain @ np.diff(unit, axis=0)])
    unexplained = np.pad(prior - gain @ with_changes, (mean.size, 0))
    return from_levels @ mean, from_levels @ covariance @ from_levels.T + unexplained


def future_levels(found: Mapping[str, Array], noise: Array) -> Array:
    """The levels by (path, year, factor), from standard normal `noise` by (year, factor, state, path).

    Its first year is for the errors in the last fitted level, trend and drift.
    """
    values, vectors = np.linalg.eigh(found["last_covariance"])
    errors = vectors * np.sqrt(values.clip(0))[:, None] @ noise[0]
    last = found["level"][-1], found["trend"][-1], found["drift"]
    level, trend, drift = np.add(errors.T, last).swapaxes(0, 1)
    levels = []
    for of_level, of_trend, _ in np.moveaxis(noise[1:], 1, -1):
        level = level + trend + found["level_step_sd"] * of_level
        trend = drift + found["persistence"] * (trend - drift) + found["trend_step_sd"] * of_trend
        levels.append(level)
    return np.stack(levels, axis=1)
