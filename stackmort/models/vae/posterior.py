"""What either autoencoder has learned, and its decoder in NumPy, so that a forecast needs no torch."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.models.vae.observations import LogRates


def decode(found: Mapping[str, Array], latent: Array) -> tuple[Array, Array]:
    """For values of the latent, of any shape: the log rates by (..., age), and their derivatives."""
    latent, linear, output = latent[..., None], found["linear_weight"], found["output_weight"]
    hidden = np.tanh(latent * found["hidden_weight"] + found["hidden_bias"])
    log_rates = hidden @ output + latent * linear + (found.get("age_level", 0) + found["output_bias"])
    return log_rates, (1 - hidden**2) * found["hidden_weight"] @ output + linear


def to_posterior(
    learned: Mapping[str, Array], seen: LogRates, years: np.ndarray, *, paper: bool
) -> dict[str, Any]:
    """The variables that a forecast needs, for all the `years`. The `paper` takes the drift as known."""
    drift, step_sd, noise_sd = learned["drift"], learned["step_sd"], learned["noise_sd"]
    bias = 0 * noise_sd
    if seen.has_counts and paper:
        # The paper's noise is that of crude rates. A forecast is of the rates behind them.
        noise_sd = np.sqrt((noise_sd**2 - seen.known.sum(axis=0) / seen.deaths.sum(axis=0).clip(0.5)).clip(0))
    elif seen.has_counts:
        # The log-normal factor with the mean and variance of the gamma one.
        noise_sd = np.sqrt(np.log1p(noise_sd**2))
        bias = -(noise_sd**2) / 2

    # A year with no data lies on the walk's bridge between its neighbours, or on the walk from the nearest.
    share = np.transpose([np.interp(years, seen.years, row) for row in np.eye(seen.years.size)])
    latent = share @ (learned["latent"] - drift * seen.years) + drift * years
    distance = np.vecdot(share, np.abs(years[:, None] - seen.years)) / np.count_nonzero(share, axis=1)
    log_rates, slopes = decode(learned, latent)
    level = log_rates.mean(axis=0)
    return {
        "age_level": ("age", level + bias),
        "noise_sd": ("age", noise_sd),
        "latent": ("year", latent),
        "latent_sd": ("year", np.sqrt(share**2 @ learned["latent_sd"] ** 2 + step_sd**2 * distance)),
        "sensitivity": (("age", "year"), slopes.T),
        "drift": drift,
        "drift_sd": 0.0 if paper else step_sd / np.sqrt(np.ptp(seen.years)),
        "step_sd": step_sd,
        "hidden_weight": ("unit", learned["hidden_weight"]),
        "hidden_bias": ("unit", learned["hidden_bias"]),
        "output_weight": (("unit", "age"), learned["output_weight"]),
        "linear_weight": ("age", learned["linear_weight"]),
        "output_bias": ("age", learned["output_bias"] - level),
    }
