"""Training the networks of several seeds as one batch, and writing down the results."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
import xarray as xr

from stackmort.core.diagnostics import Diagnostics
from stackmort.core.torch_runtime import isolated_torch, minimise, tensor
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError
from stackmort.models.vae.decoder import Decoder
from stackmort.models.vae.network import Autoencoder, Pass
from stackmort.models.vae.observations import Observations

if TYPE_CHECKING:
    from stackmort.models.vae.model import VAELC

_WINDOW, _TOLERANCE = 50, 0.02


def train(model: "VAELC", data: MortalityData, seeds: Sequence[int]) -> list[tuple[xr.Dataset, Diagnostics]]:
    """One posterior and its verdict for each seed."""
    with isolated_torch(seeds[0]):
        seen = Observations(data)
        networks = Autoencoder(model, seen)
        start = np.array([networks.start(seed) for seed in seeds])
        descent = minimise(networks.loss, start, steps=model.max_steps, window=_WINDOW, tolerance=_TOLERANCE)
        if not np.isfinite(descent.losses).all():
            raise FitError(
                "VAELC's bound is not finite at its starting values. Check the data for impossible cells."
            )
        with torch.no_grad():
            found = networks.run(tensor(descent.points))
    results = []
    for row, (steps, gain) in enumerate(zip(descent.steps, descent.gains, strict=True)):
        posterior = _posterior(found, row, seen, data)
        figures = {"elbo": found.elbo[row].item(), "steps": float(steps), "last_gain": float(gain)}
        problem = f"After {steps:,} steps the evidence lower bound had not stopped rising. Raise max_steps."
        problems = () if gain < _TOLERANCE else (problem,)
        results.append((posterior, Diagnostics(figures, problems, tuple(_notes(model, posterior, seen)))))
    return results


def _notes(model: "VAELC", posterior: xr.Dataset, seen: Observations) -> Iterator[str]:
    if not seen.has_counts:
        yield (
            f"Without counts, {model.name} cannot tell Poisson noise from real change. Its intervals are "
            "those of crude rates, which are wider than those of the underlying rates."
        )
    found = posterior.isel(chain=0, draw=0)
    later = Decoder.from_posterior(posterior).slopes(found["latent"].values[-1:] + 50 * found["drift"].item())
    if (
        kept := (later[0] @ seen.precision) / (found["sensitivity"].values.mean(axis=1) @ seen.precision)
    ) < 0.5:
        remedy = "Lower flexibility" if model.linear_path else "Use linear_path=True"
        yield (
            f"Fifty years on, the decoder of {model.name} keeps {max(kept, 0):.0%} of the past pace of "
            f"change, so long forecasts level off and their intervals are too narrow. {remedy}."
        )


def _posterior(batch: Pass, row: int, seen: Observations, data: MortalityData) -> xr.Dataset:
    found = {name: values[row].numpy().copy() for name, values in vars(batch).items()}
    drift, step_sd, noise_sd, bias = found["drift"], found["step_sd"], found["noise_sd"], found["output_bias"]
    if seen.has_counts:
        # The log-normal factor with the mean and variance of the gamma one.
        noise_sd = np.sqrt(np.log1p(noise_sd**2))
        bias = bias - noise_sd**2 / 2

    # A year with no data lies on the walk's bridge between its neighbours, or on the walk from the nearest.
    years, span = data.years, np.ptp(seen.years)
    share = np.stack([np.interp(years, seen.years, each) for each in np.eye(seen.years.size)], axis=1)
    latent = share @ (found["latent"] - drift * seen.years) + drift * years
    distance = (share * np.abs(years[:, None] - seen.years)).sum(axis=1)
    inside = (years > seen.years[0]) & (years < seen.years[-1])
    variance = share**2 @ found["latent_sd"] ** 2 + step_sd**2 * np.where(inside, distance / 2, distance)

    decoder = Decoder(
        found["hidden_weight"], found["hidden_bias"], found["output_weight"], found["linear_weight"], bias
    )
    level = decoder.log_rates(latent).mean(axis=0)
    posterior = xr.Dataset(
        {
            "age_level": ("age", level),
            "noise_sd": ("age", noise_sd),
            "latent": ("year", latent),
            "latent_sd": ("year", np.sqrt(variance)),
            "sensitivity": (("age", "year"), decoder.slopes(latent).T),
            "drift": drift,
            "drift_sd": step_sd / np.sqrt(span),
            "step_sd": step_sd,
            "hidden_weight": ("unit", found["hidden_weight"]),
            "hidden_bias": ("unit", found["hidden_bias"]),
            "output_weight": (("unit", "age"), found["output_weight"]),
            "linear_weight": ("age", found["linear_weight"]),
            "output_bias": ("age", bias - level),
        },
        {"age": data.ages, "year": years},
    )
    return posterior.expand_dims(chain=[0], draw=[0])
