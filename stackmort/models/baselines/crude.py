"""Crude log rates, and the Poisson noise in them."""

import numpy as np

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.core.likelihood import count_log_density
from stackmort.data.mortality_data import MortalityData


def crude_log_rates(data: MortalityData) -> Array:
    """Log rates, NaN where missing. A zero is half a death, or half the age's least rate without counts."""
    rates = data.rates
    least = 1 / data.exposure if data.has_counts else rates.where(rates > 0).min("year")
    return np.log(rates.where(rates != 0, least / 2).values)


def crude_variance(expected: Array) -> Array:
    """The variance of `crude_log_rates` in a cell whose deaths are Poisson with this mean."""
    means, deaths = np.geomspace(1e-3, 100, 60), np.arange(250)
    chance, logs = np.exp(count_log_density(deaths, np.log(means)[:, None])), np.log(deaths.clip(0.5))
    exact = np.interp(expected, means, chance @ logs**2 - (chance @ logs) ** 2)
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
