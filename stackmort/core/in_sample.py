"""How a fit matches the cells that it was fitted to: its residuals, and its likelihood cell by cell."""

import numpy as np
import xarray as xr
from scipy.special import xlogy

from stackmort.arrays import Array
from stackmort.core.likelihood import add_overdispersion, count_log_density
from stackmort.data.mortality_data import MortalityData


def residuals(data: MortalityData, fitted_rates: xr.DataArray) -> xr.DataArray:
    """Poisson deviance residuals by (age, year), or without counts the log of observed over fitted rates."""
    if not data.has_counts:
        return xr.ufuncs.log(data.rates.where(data.rates > 0) / fitted_rates).rename("residuals")
    deaths, expected = data.deaths.where(data.observed), (fitted_rates * data.exposure).where(data.observed)
    deviance = 2 * (xlogy(deaths, deaths / expected) - deaths + expected)
    return (np.sign(deaths - expected) * deviance.clip(0) ** 0.5).rename("residuals")


def arviz_tree(data: MortalityData, posterior: xr.Dataset, log_rates: Array, seed: int) -> xr.DataTree:
    """ArviZ's groups, from the `log_rates` (chain, draw, age, year) of each draw of the posterior."""
    observed = data.observed.values
    deaths = data.deaths.values[observed]
    log_mean = (log_rates[..., observed] + np.log(data.exposure.values[observed])).reshape(-1, 1, deaths.size)
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0xA2,)))
    if "dispersion" in posterior:
        dispersion = posterior["dispersion"].transpose("chain", "draw").values.ravel()
        density = count_log_density(deaths, log_mean, dispersion[:, None, None])
        log_mean = add_overdispersion(log_mean, dispersion, rng)
    else:
        density = count_log_density(deaths, log_mean)

    # ArviZ cannot skip a missing cell, so a table with holes becomes a list of the cells that have data.
    ages, years = np.meshgrid(data.ages, data.years, indexing="ij")
    has_data = observed.any(axis=0)
    if observed[:, has_data].all():
        dims: tuple[str, ...] = ("age", "year")
        cells = xr.Dataset(coords={"age": data.ages, "year": data.years[has_data]})
    else:
        labels = {"age": ("cell", ages[observed]), "year": ("cell", years[observed])}
        dims, cells = ("cell",), xr.Dataset(coords={"cell": np.arange(deaths.size), **labels})
    shape = [cells.sizes[dim] for dim in dims]

    def by_draw(values: np.ndarray) -> xr.Dataset:
        table = ("chain", "draw", *dims), values.reshape(*log_rates.shape[:2], *shape)
        return cells.assign(deaths=table).assign_coords(chain=posterior["chain"], draw=posterior["draw"])

    groups = {
        "posterior": posterior.copy(deep=True),
        "log_likelihood": by_draw(density),
        "posterior_predictive": by_draw(rng.poisson(np.exp(log_mean))),
        "observed_data": cells.assign(deaths=(dims, deaths.reshape(shape))),
    }
    return xr.DataTree.from_dict(groups)
