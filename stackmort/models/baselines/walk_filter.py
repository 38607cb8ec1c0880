"""The Kalman filter and smoother of a random walk with an unknown drift, for all ages at once."""

from dataclasses import dataclass

import numpy as np
from scipy.special import softmax

from stackmort.arrays import Array

START_SD = 10.0
# The size of a step is integrated over this grid, under a log-normal prior.
_STEP_SDS = np.geomspace(5e-4, 3, 120)
_LOG_PRIOR = -0.5 * np.log(_STEP_SDS / 0.02) ** 2


@dataclass(frozen=True)
class Walks:
    """Each age's posterior moments. `level` is (age, year); `covariance` is of its end and the drift."""

    level: Array
    last_sd: Array
    drift: Array
    drift_sd: Array
    covariance: Array
    step_sd: Array


def filter_walks(observed: Array, noise: Array, *, drift_prior: tuple[float, float]) -> Walks:
    """Condition on `observed` (age, year), whose errors have the variance `noise`. NaN is a missing cell.

    `drift_prior` is a mean and a standard deviation.
    """
    shape, step = (_STEP_SDS.size, len(observed)), _STEP_SDS[:, None] ** 2
    level, drift = np.broadcast_to(np.nanmean(observed, axis=1), shape), np.full(shape, drift_prior[0])
    variance, covariance = np.full(shape, START_SD**2), np.zeros(shape)
    drift_variance, log_likelihood = np.full(shape, drift_prior[1] ** 2), np.zeros(shape)
    filtered = []
    for year, (values, errors) in enumerate(zip(observed.T, noise.T, strict=True)):
        if year:
            level = level + drift
            variance = variance + 2 * covariance + drift_variance + step
            covariance = covariance + drift_variance
        known = np.isfinite(values)
        surprise, total = np.where(known, values - level, 0), np.where(known, variance + errors, np.inf)
        log_likelihood -= 0.5 * np.where(known, np.log(2 * np.pi * total) + surprise**2 / total, 0)
        level, drift = level + variance / total * surprise, drift + covariance / total * surprise
        drift_variance = drift_variance - covariance**2 / total
        variance, covariance = variance * (1 - variance / total), covariance * (1 - variance / total)
        filtered.append((level, drift, variance, covariance, drift_variance))

    # Going back, each year's filtered level is first conditioned on the drift that all the years give.
    smoothed = [level]
    for then, then_drift, then_variance, then_covariance, then_drift_variance in filtered[-2::-1]:
        slope = then_covariance / then_drift_variance
        mean, spread = then + slope * (drift - then_drift), then_variance - slope * then_covariance
        smoothed.append(mean + spread / (spread + step) * (smoothed[-1] - drift - mean))

    weights = softmax(log_likelihood + _LOG_PRIOR[:, None], axis=0)

    def average(values: Array) -> Array:
        return (weights * values).sum(axis=0)

    level_error, drift_error = level - average(level), drift - average(drift)
    return Walks(
        level=np.stack([average(levels) for levels in smoothed[::-1]], axis=1),
        last_sd=np.sqrt(average(variance + level_error**2)),
        drift=average(drift),
        drift_sd=np.sqrt(average(drift_variance + drift_error**2)),
        covariance=average(covariance + level_error * drift_error),
        step_sd=np.sqrt(average(step)),
    )
