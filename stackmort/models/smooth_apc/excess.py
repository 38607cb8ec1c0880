"""The shocks that a fit found, in terms of deaths, for warnings and reports."""

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.outlook import Excess
from stackmort.data.mortality_data import MortalityData
from stackmort.models.smooth_apc.counts import counts, last_year
from stackmort.models.smooth_apc.fading import QUANTILES, Fading

_RECENT_YEARS = 5
_LEVELS = np.array([0.025, 0.5, 0.975])
_WORTH_TELLING = 0.01


def named_shocks(data: MortalityData, posterior: xr.Dataset) -> pd.Series:
    """By year, the excess of the shocks that were large, and of smaller ones recent enough to matter."""
    excess = _excess(data, posterior)[0]
    chance, size = posterior["shock_probability"][0, 0].to_series()[excess.index], abs(excess)
    is_recent = excess.index > excess.index[-1] - _RECENT_YEARS
    return excess[np.where(is_recent, (chance > 0.5) & (size > 0.04), (chance > 0.9) & (size > 0.09))]


def _excess(data: MortalityData, posterior: xr.Dataset) -> tuple[pd.Series, Array]:
    """The share by which each year's fitted deaths exceed calm ones, and the last year's calm deaths."""
    mean = posterior[["shock", "log_rate"]].sel(age=data.ages).mean(("chain", "draw"))
    deaths = np.exp(mean["log_rate"].to_pandas()) * counts(data)[1]
    calm = deaths / np.exp(mean["shock"].values)
    excess = (deaths.sum() / calm.sum() - 1).dropna().rename("excess")
    return excess, calm[excess.index[-1]].to_numpy()


def describe(
    data: MortalityData, posterior: xr.Dataset, fading: Fading, horizon: int, ages: np.ndarray
) -> Excess | None:
    """The excess at these ages, or None if there is none to speak of."""
    by_year, deaths = _excess(data.sel(age=ages.tolist()), posterior)
    named = by_year.filter(named_shocks(data, posterior).index)
    sizes = deaths @ fading.excess[:, np.isin(data.ages, ages)] / deaths.sum()
    if named.empty and abs(sizes.mean()) < _WORTH_TELLING:
        return None
    years = pd.RangeIndex(by_year.index[-1], data.years[-1] + horizon + 1, name="year")
    paths = np.expm1(sizes[..., None] * fading.shares(QUANTILES.reshape(-1, 1)) ** np.arange(years.size))
    table = pd.DataFrame(np.quantile(paths, _LEVELS, axis=(0, 1)).T, years, ["q025", "q500", "q975"])
    half_lives = -1 / np.log2(fading.shares(_LEVELS)) if fading.half_life is None else [fading.half_life] * 3
    low, middle, high = half_lives
    return Excess(named, table, (low, middle, high))


def shock_notes(data: MortalityData, posterior: xr.Dataset, half_life: float | None) -> list[str]:
    """What the user is told of the named shocks."""
    if (named := named_shocks(data, posterior)).empty:
        return []
    sizes = ", ".join(f"{year} ({excess:+.0%})" for year, excess in named.items())
    note = f"The deaths of {sizes} look like a passing shock, and are kept out of the trend."
    if (last := last_year(data)) in named and half_life != 0:
        speed = f"halving every {half_life:g} years" if half_life else "at an uncertain speed"
        note += f" The excess of {last} fades, {speed}."
    return [note]
