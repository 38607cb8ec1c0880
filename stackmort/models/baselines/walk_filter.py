"""The Kalman filter and smoother of a random walk with an unknown drift, for all ages at once."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from stackmort.arrays import Array

START_SD = 10.0
# The size of a step is integrated over this grid, under a log-normal prior.
_STEP_SDS = np.geomspace(5e-4, 3, 120)[:, None]


class Walks(NamedTuple):
    """Each age's posterior moments. `log_rate` is by (age, year), and `last_sd` is of its last year."""

    log_rate: Array
    last_sd: Array
    drift: Array
    drift_sd: Array
    step_sd: Array
    last_drift_covariance: Array


def filter_walks(observed: Array, noise: Array, drift_prior: tuple[float, float]) -> Walks:
    """Condition on `observed` (age, year), whose errors have the variance `noise`. NaN is a missing cell.

    `drift_prior` is a mean and a standard deviation.
    """
    step, log_chance = _STEP_SDS**2, -0.5 * np.log(_STEP_SDS / 0.02) ** 2
    start = np.nanmean(observed, axis=1), drift_prior[0], START_SD**2, 0.0, drift_prior[1] ** 2
    level, drift, variance, covariance, drift_variance, _ = np.broadcast_arrays(*start, step)
    filtered = []
    for values, errors in zip(observed.T, noise.T, strict=True):
        known = np.isfinite(values)
        surprise, total = np.where(known, values - level, 0), np.where(known, variance + errors, np.inf)
        log_chance = log_chance - np.where(known, np.log(total) + surprise**2 / total, 0) / 2
        level, drift = level + variance / total * surprise, drift + covariance / total * surprise
        drift_variance, left = drift_variance - covariance**2 / total, 1 - variance / total
        variance, covariance = variance * left, covariance * left
        filtered.append((level, drift, variance, covariance, drift_variance))
        level, variance = level + drift, variance + 2 * covariance + drift_variance + step
        covariance = covariance + drift_variance

    # Going back, each year's filtered level is first conditioned on the drift that all the years give.
    level, _, variance, covariance, _ = filtered.pop()
    smoothed = [level]
    for then, then_drift, then_variance, then_covariance, then_drift_variance in reversed(filtered):
        slope = then_covariance / then_drift_variance
        mean, spread = then + slope * (drift - then_drift), then_variance - slope * then_covariance
        smoothed.insert(0, mean + spread / (spread + step) * (smoothed[0] - drift - mean))

    average = partial(np.vecdot, softmax(log_chance, axis=0), axis=-2)
    level_error, drift_error = level - average(level), drift - average(drift)
    return Walks(
        average(smoothed).T,
        np.sqrt(average(variance + level_error**2)),
        average(drift),
        np.sqrt(average(drift_variance + drift_error**2)),
        np.sqrt(average(step)),
        average(covariance + level_error * drift_error),
    )
