"""Crude log rates, the Poisson noise in them, and a filter that finds a random walk beneath that noise."""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.core.likelihood import count_log_density
from stackmort.data.mortality_data import MortalityData

START_SD = 10.0
# The size of a step is integrated over this grid, under a log-normal prior.
_STEP_SDS = np.geomspace(5e-4, 3, 120)[:, None]


def crude_log_rates(data: MortalityData) -> Array:
    """Log rates, NaN where missing. A zero is half a death, or half the age's least rate without counts."""
    rates = data.rates
    least = 1 / data.exposure if data.has_counts else rates.where(rates > 0).min("year")
    return np.log(rates.where(rates != 0, least / 2).values)


def crude_variance(expected: Array) -> Array:
    """The variance of `crude_log_rates` in a cell whose deaths are Poisson with this mean, or else 0."""
    means = np.geomspace(1e-3, 100, 60)
    deaths = np.arange(250)
    chance = np.exp(count_log_density(deaths.astype(float), np.log(means)[:, None]))
    logs = np.log(deaths.clip(0.5))
    exact = np.interp(expected, means, chance @ logs**2 - (chance @ logs) ** 2, left=0)
    return np.where(expected < 100, exact, 1 / (expected.clip(100) - 1.5))


def noisy_log_rates(data: MortalityData) -> tuple[Array, Array]:
    """Estimates of the log rates that stay centred where deaths are few, and the variance of their noise."""
    if not data.has_counts:
        # A walk's steps are independent, while noise in one year raises one step and lowers the next.
        log_rates = crude_log_rates(data)
        steps = np.ma.masked_invalid(np.diff(log_rates)).anom(axis=1)
        variance = -(steps[:, 1:] * steps[:, :-1]).mean(axis=1, keepdims=True).filled(0)
        return log_rates, np.broadcast_to(variance.clip(0), log_rates.shape)
    # The log of a small count is biased. So the count is compared with what the nearby years lead one to
    # expect, on a scale that is the log for large counts and linear for small ones.
    deaths, exposure = counts(data)
    nearby = np.exp(-np.abs(data.years[:, None] - data.years) / 8)
    pilot = (deaths @ nearby + 0.5) / np.where(exposure, exposure @ nearby, np.nan)
    expected, bend = pilot * exposure, 5.0
    departure = (1 + bend / expected) * np.log((deaths + bend) / (expected + bend)) + 0.5 / (expected + bend)
    return np.log(pilot) + departure, 1 / expected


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
    step = _STEP_SDS**2
    log_chance = -0.5 * np.log(_STEP_SDS / 0.02) ** 2
    start = np.nanmean(observed, axis=1), drift_prior[0], START_SD**2, 0.0, drift_prior[1] ** 2
    level, drift, variance, covariance, drift_variance, _ = np.broadcast_arrays(*start, step)
    filtered = []
    for values, errors in zip(observed.T, noise.T, strict=True):
        known = np.isfinite(values)
        surprise = np.where(known, values - level, 0)
        total = np.where(known, variance + errors, np.inf)
        log_chance = log_chance - np.where(known, np.log(total) + surprise**2 / total, 0) / 2
        level = level + variance / total * surprise
        drift = drift + covariance / total * surprise
        drift_variance = drift_variance - covariance**2 / total
        left = 1 - variance / total
        variance = variance * left
        covariance = covariance * left
        filtered.append((level, drift, variance, covariance, drift_variance))
        level = level + drift
        variance = variance + 2 * covariance + drift_variance + step
        covariance = covariance + drift_variance

    # Going back, each year's filtered level is first conditioned on the drift that all the years give.
    level, _, variance, covariance, _ = filtered.pop()
    smoothed = [level]
    for then, then_drift, then_variance, then_covariance, then_drift_variance in reversed(filtered):
        slope = then_covariance / then_drift_variance
        mean = then + slope * (drift - then_drift)
        spread = then_variance - slope * then_covariance
        smoothed.insert(0, mean + spread / (spread + step) * (smoothed[0] - drift - mean))

    average = partial(np.vecdot, softmax(log_chance, axis=0), axis=-2)
    level_error = level - average(level)
    drift_error = drift - average(drift)
    return Walks(
        average(smoothed).T,
        np.sqrt(average(variance + level_error**2)),
        average(drift),
        np.sqrt(average(drift_variance + drift_error**2)),
        np.sqrt(average(step)),
        average(covariance + level_error * drift_error),
    )
