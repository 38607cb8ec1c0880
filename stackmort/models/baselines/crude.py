"""Crude log rates, and the Poisson noise in them."""

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.likelihood import count_log_density
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import UnsuitableDataError


def counts(data: MortalityData) -> tuple[Array, Array]:
    """Deaths and exposure, both zero in a cell that is left out."""
    observed = data.observed.values
    return np.where(observed, data.deaths.values, 0), np.where(observed, data.exposure.values, 0)


def crude_log_rates(data: MortalityData) -> Array:
    """Log rates, NaN where missing. A zero is half a death, or half the age's least rate without counts."""
    rates = data.rates.values
    if data.has_counts:
        half = 0.5 / data.exposure.where(data.observed).values
    else:
        half = np.where(rates > 0, rates, np.inf).min(axis=1, keepdims=True) / 2
    return np.log(np.where(rates == 0, half, rates))


def crude_variance(expected: Array) -> Array:
    """The variance of `crude_log_rates` in a cell whose deaths are Poisson with this mean."""
    means, deaths = np.geomspace(1e-3, 100, 60), np.arange(250)
    chance, logs = np.exp(count_log_density(deaths, np.log(means)[:, None])), np.log(np.maximum(deaths, 0.5))
    exact = np.interp(expected, means, chance @ logs**2 - (chance @ logs) ** 2)
    return np.where(expected < 100, exact, 1 / (np.maximum(expected, 100) - 1.5))


def unbiased_log_rates(data: MortalityData) -> tuple[Array, Array]:
    """Estimates of the log rates that stay centred where deaths are few, and their Poisson variances.

    The log of a small count is biased. Here the count is compared with what the nearby years lead one to
    expect, on a scale that is the log for large counts and linear for small ones.
    """
    deaths, exposure = counts(data)
    nearby = np.exp(-np.abs(data.years[:, None] - data.years) / 8)
    known = exposure > 0
    pilot = np.where(known, (deaths @ nearby + 0.5) / np.where(known, exposure @ nearby, 1), np.nan)
    expected, bend = pilot * exposure, 5.0
    departure = (1 + bend / expected) * np.log((deaths + bend) / (expected + bend)) + 0.5 / (expected + bend)
    return np.log(pilot) + departure, 1 / expected


def zigzag_variance(log_rates: Array) -> Array:
    """Each age's noise variance when there are no counts to give it, repeated over the years.

    A walk's steps are independent, while noise in one year raises one step and lowers the next.
    """
    steps = np.ma.masked_invalid(np.diff(log_rates))
    steps = steps - steps.mean(axis=1, keepdims=True)
    variance = np.ma.filled(-(steps[:, 1:] * steps[:, :-1]).mean(axis=1, keepdims=True), 0)
    return np.broadcast_to(np.maximum(variance, 0), log_rates.shape)


def name_ages(data: MortalityData, chosen: NDArray[np.bool_]) -> str:
    """The chosen ages in runs, such as ``age 7`` or ``ages 3-12, 105-110``."""
    rows = np.flatnonzero(chosen)
    runs = [data.ages[run] for run in np.split(rows, np.flatnonzero(np.diff(rows) > 1) + 1)]
    listed = ", ".join(f"{run[0]}-{run[-1]}" if run.size > 1 else f"{run[0]}" for run in runs)
    return f"age{'s' if rows.size > 1 else ''} {listed}"


def require_some_deaths(name: str, data: MortalityData) -> None:
    """Refuse an age whose rates are all zero, unless there is an exposure to say how low they may be."""
    if not data.has_counts and (empty := (data.rates.values > 0).sum(axis=1) == 0).any():
        raise UnsuitableDataError(
            f"Every rate at {name_ages(data, empty)} is zero, so {name} has no log rate to fit. "
            "Leave that out, or give deaths and exposures."
        )
