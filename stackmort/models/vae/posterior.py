"""Writing down what either autoencoder has learned."""

from collections.abc import Mapping

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.vae.decoder import Decoder
from stackmort.models.vae.observations import LogRates


def pace_kept(posterior: xr.Dataset, seen: LogRates) -> float:
    """The share of the past pace of change that the decoder still has fifty years on."""
    learned = posterior.isel(chain=0, draw=0)
    later = Decoder.from_posterior(posterior).slopes(
        learned["latent"].values[-1] + 50 * learned["drift"].values
    )
    return float((later @ seen.precision) / (learned["sensitivity"].values.mean(axis=1) @ seen.precision))


def to_posterior(
    learned: Mapping[str, Array], seen: LogRates, data: MortalityData, *, paper: bool
) -> xr.Dataset:
    """One draw of everything that a forecast needs. The `paper` takes the drift as known."""
    drift, step_sd, noise_sd, bias = (
        learned[name] for name in ("drift", "step_sd", "noise_sd", "output_bias")
    )
    if seen.has_counts and paper:
        # The paper's noise is that of crude rates. A forecast is of the rates behind them.
        poisson = seen.known.sum(axis=0) / np.maximum(seen.deaths.sum(axis=0), 0.5)
        noise_sd = np.sqrt(np.maximum(noise_sd**2 - poisson, 0))
    elif seen.has_counts:
        # The log-normal factor with the mean and variance of the gamma one.
        noise_sd = np.sqrt(np.log1p(noise_sd**2))
        bias = bias - noise_sd**2 / 2

    # A year with no data lies on the walk's bridge between its neighbours, or on the walk from the nearest.
    years, span = data.years, np.ptp(seen.years)
    share = np.stack([np.interp(years, seen.years, row) for row in np.eye(seen.years.size)], axis=1)
    latent = share @ (learned["latent"] - drift * seen.years) + drift * years
    distance = (share * np.abs(years[:, None] - seen.years)).sum(axis=1)
    inside = (years > seen.years[0]) & (years < seen.years[-1])
    variance = share**2 @ learned["latent_sd"] ** 2 + step_sd**2 * np.where(inside, distance / 2, distance)

    decoder = Decoder.from_weights({**learned, "output_bias": bias})
    level = decoder.log_rates(latent).mean(axis=0)
    posterior = xr.Dataset(
        {
            "age_level": ("age", level),
            "noise_sd": ("age", noise_sd),
            "latent": ("year", latent),
            "latent_sd": ("year", np.sqrt(variance)),
            "sensitivity": (("age", "year"), decoder.slopes(latent).T),
            "drift": drift,
            "drift_sd": 0.0 if paper else step_sd / np.sqrt(span),
            "step_sd": step_sd,
            "hidden_weight": ("unit", learned["hidden_weight"]),
            "hidden_bias": ("unit", learned["hidden_bias"]),
            "output_weight": (("unit", "age"), learned["output_weight"]),
            "linear_weight": ("age", learned["linear_weight"]),
            "output_bias": ("age", bias - level),
        },
        {"age": data.ages, "year": years},
    )
    return posterior.expand_dims(chain=[0], draw=[0])
