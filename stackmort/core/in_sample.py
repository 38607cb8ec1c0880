"""A fit's draws, and how they match the cells that were fitted: residuals, and ArviZ's groups."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray
from scipy.special import kl_div

from stackmort.arrays import Array
from stackmort.core.likelihood import add_overdispersion, count_log_density
from stackmort.data.mortality_data import MortalityData

#: What a sampler records of each draw, by Stan's name for it, and ArviZ's.
STATISTICS = {
    "lp__": "lp",
    "accept_stat__": "acceptance_rate",
    "stepsize__": "step_size",
    "treedepth__": "tree_depth",
    "n_leapfrog__": "n_steps",
    "divergent__": "diverging",
    "energy__": "energy",
}


def residuals(data: MortalityData, fitted_rates: xr.DataArray) -> xr.DataArray:
    """Poisson deviance residuals by (age, year), or without counts the log of observed over fitted rates."""
    if not data.has_counts:
        return xr.ufuncs.log(data.rates.where(data.rates > 0) / fitted_rates).rename("residuals")
    deaths = data.deaths.where(data.observed)
    expected = fitted_rates * data.exposure
    return (np.sign(deaths - expected) * (2 * kl_div(deaths, expected).clip(0)) ** 0.5).rename("residuals")


def arviz_tree(
    data: MortalityData,
    posterior: xr.Dataset,
    log_rates: Array | None,
    seed: int,
    log_likelihood: Array | None = None,
) -> xr.DataTree:
    """ArviZ's groups.

    The pointwise ones come from each draw's `log_rates` (chain, draw, age, year), or else from its
    `log_likelihood` (chain, draw, cell). The sampler's statistics are coordinates of the posterior.
    """
    observed = data.observed.values
    deaths = data.deaths.values[observed]
    by_draw: dict[str, Any] = {} if log_likelihood is None else {"log_likelihood": log_likelihood}
    if log_rates is not None:
        log_mean = log_rates[..., observed].reshape(-1, 1, deaths.size) + np.log(
            data.exposure.values[observed]
        )
        rng = np.random.default_rng([seed, 0xA2])
        dispersion = take_draws(posterior).get("dispersion")
        shape = None if dispersion is None else dispersion[:, None, None]
        density = count_log_density(deaths, log_mean, shape)
        drawn = rng.poisson(np.exp(add_overdispersion(log_mean, dispersion, rng)))
        by_draw = {"log_likelihood": density, "posterior_predictive": drawn}

    cells = data.deaths.where(observed).drop_vars("age_width").dropna("year", how="all")
    if cells.isnull().any():
        # ArviZ cannot skip a missing cell, so a table with holes becomes a list of the cells that have data.
        cells = cells.stack(cell=["age", "year"]).dropna("cell").reset_index("cell")
        cells["cell"] = np.arange(deaths.size)
    like = cells.expand_dims(chain=posterior["chain"].values, draw=posterior["draw"].values)
    groups = {
        name: like.copy(data=values.reshape(like.shape)).to_dataset() for name, values in by_draw.items()
    }
    statistics = {name: new for name, new in STATISTICS.items() if name in posterior.coords}
    if statistics:
        stats = posterior.reset_coords(statistics)[list(statistics)].rename(statistics)
        groups["sample_stats"] = stats.assign(diverging=stats["diverging"] > 0)
    groups["posterior"] = posterior.drop_vars(statistics).copy(deep=True)
    return xr.DataTree.from_dict(groups | {"observed_data": cells.to_dataset()})


def as_posterior(draws: Mapping[str, Array], dimensions: Mapping[str, tuple[str, ...]]) -> xr.Dataset:
    """Label arrays by (chain, draw, ...). One that `dimensions` does not name gets axes of its own."""
    variables = {}
    for name, values in draws.items():
        own = [f"{name}_dim_{axis}" for axis in range(values.ndim - 2)]
        variables[name] = ("chain", "draw", *dimensions.get(name, own)), values
    posterior = xr.Dataset(variables).set_coords([name for name in STATISTICS if name in draws])
    return posterior.assign_coords({name: np.arange(size) for name, size in posterior.sizes.items()})


def take_draws(posterior: xr.Dataset, rows: NDArray[np.int64] | slice = slice(None)) -> dict[str, Array]:
    """Some draws of each variable, as (draw, ...), with the chains end to end."""
    return {
        str(name): values.values.reshape(-1, *values.shape[2:])[rows] for name, values in posterior.items()
    }


def count_draws(posterior: xr.Dataset) -> int:
    """How many draws all the chains have."""
    return posterior.sizes["chain"] * posterior.sizes["draw"]
