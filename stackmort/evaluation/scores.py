"""How well a forecast matched the deaths that followed."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.forecast import Forecast
from stackmort.core.likelihood import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, require_choice

SCORES = ("log_score", "crps", "cover80", "cover95", "mae_deaths", "mae_log_rate")
_LARGEST_POISSON_MEAN = 1e18  # NumPy refuses larger ones


def score(
    forecast: Forecast, data: MortalityData, *, by: str | Sequence[str] | None = None
) -> pd.Series | pd.DataFrame:
    """Score a forecast on the cells that it shares with `data`. Each score is a mean over cells.

    - ``log_score``: log density of the death count. Higher is better.
    - ``crps``: continuous ranked probability score of log((deaths + 0.5) / exposure). Lower is better.
    - ``cover80``, ``cover95``: share of death counts inside the central 80% and 95% intervals.
    - ``mae_deaths``, ``mae_log_rate``: absolute error of the median, in deaths and on the scale of the CRPS.

    Parameters
    ----------
    by
        ``"age"``, ``"year"``, ``"horizon"`` or a list of them gives a DataFrame with a row for each value.
        By default the result is a Series over all cells.
    """
    groups = [] if by is None else [by] if isinstance(by, str) else list(by)
    for group in groups:
        require_choice("by", group, ("age", "year", "horizon"))
    cells = cell_scores(forecast, data).to_dataframe().reset_index().dropna(subset="pit")
    return cells.groupby(groups)[list(SCORES)].mean() if groups else cells[list(SCORES)].mean()


def cell_scores(forecast: Forecast, data: MortalityData) -> xr.Dataset:
    """Every score by (age, year), and ``pit``, the deaths' randomised probability integral transform."""
    shared = forecast._shared_cells(data)
    observed = shared.observed.values
    if not observed.any():
        raise InputError("Every cell that the data share with the forecast is missing. Score other years.")
    deaths, exposure = shared.deaths.values[observed], shared.exposure.values[observed]
    rates = forecast.rates.sel(age=shared.ages, year=shared.years).values[:, observed]
    rng = np.random.default_rng(np.random.SeedSequence(forecast.seed, spawn_key=(0x5C,)))
    predicted = np.sort(rng.poisson(np.minimum(rates * exposure, _LARGEST_POISSON_MEAN)), axis=0)

    # Spreading each whole count over the unit interval about it gives the usual randomised transform,
    # and extends it to fractional deaths.
    jittered = deaths + rng.uniform(-0.5, 0.5, deaths.shape)
    pit = np.clip(jittered - predicted + 0.5, 0, 1).mean(axis=0)
    median = np.median(predicted, axis=0)
    values = {
        "crps": crps(np.log(predicted + 0.5), np.log(deaths + 0.5)),
        "cover80": np.abs(pit - 0.5) <= 0.4,
        "cover95": np.abs(pit - 0.5) <= 0.475,
        "mae_deaths": np.abs(median - deaths),
        "mae_log_rate": np.abs(np.log((median + 0.5) / (deaths + 0.5))),
        "pit": pit,
    }
    result = xr.Dataset({"log_score": forecast.log_density(shared)})
    for name, cells in values.items():
        table = np.full(observed.shape, np.nan)
        table[observed] = cells
        result[name] = ("age", "year"), table
    return result.assign_coords(horizon=result["year"] - forecast.fit.data.years[-1])


def crps(sorted_draws: Array, outcome: Array) -> Array:
    """E|X - outcome| - E|X - X'| / 2 for draws (draw, cell) that are sorted along the first axis."""
    count = len(sorted_draws)
    ranks = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(sorted_draws - outcome).mean(axis=0) - np.einsum("d,dc->c", ranks, sorted_draws)
