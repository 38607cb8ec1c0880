"""The shocks that a fit found, in terms of deaths, for warnings and reports."""

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.outlook import Excess
from stackmort.data.mortality_data import MortalityData
from stackmort.models.smooth_apc.counts import counts
from stackmort.models.smooth_apc.fading import QUANTILES, Fading

_RECENT_YEARS = 5
_LEVELS = np.array([0.025, 0.5, 0.975])
_WORTH_TELLING = 0.01


def named_shocks(data: MortalityData, posterior: xr.Dataset) -> list[int]:
    """The years of the shocks that were large, and of smaller ones recent enough to matter."""
    excess = excess_by_year(data, posterior)
    probability = posterior["shock_probability"].mean(("chain", "draw")).to_series()[excess.index]
    recent = excess.index > excess.index[-1] - _RECENT_YEARS
    named = np.where(
        recent, (probability > 0.5) & (abs(excess) > 0.04), (probability > 0.9) & (abs(excess) > 0.09)
    )
    return excess.index[named].tolist()


def excess_by_year(data: MortalityData, posterior: xr.Dataset) -> pd.Series:
    """The share by which fitted deaths at the ages of `data` exceed calm ones, in each year with data."""
    shock = posterior["shock"].sel(age=data.ages).mean(("chain", "draw")).values
    known = data.rates.notnull().values.any(axis=0)
    calm = _calm_deaths(data, posterior)[:, known]
    excess = np.sum(calm * np.exp(shock[:, known]), axis=0) / calm.sum(axis=0) - 1
    return pd.Series(excess, pd.Index(data.years[known], name="year"), name="excess")


def describe(
    data: MortalityData, posterior: xr.Dataset, fading: Fading, horizon: int, ages: np.ndarray
) -> Excess | None:
    """The excess at these ages, or None if there is none to speak of."""
    part = data.sel(age=ages.tolist())
    by_year = excess_by_year(part, posterior)
    last, named = by_year.index[-1], by_year.index.intersection(named_shocks(data, posterior))
    deaths = _calm_deaths(part, posterior)[:, last - part.years[0]]
    sizes = deaths @ fading.excess[:, np.isin(data.ages, ages)] / deaths.sum()
    if named.empty and abs(sizes.mean()) < _WORTH_TELLING:
        return None
    years = pd.RangeIndex(last, data.years[-1] + horizon + 1, name="year")
    paths = np.expm1(sizes[..., None] * fading.shares(QUANTILES.reshape(-1, 1)) ** np.arange(years.size))
    table = pd.DataFrame(np.quantile(paths, _LEVELS, axis=(0, 1)).T, years, ["q025", "q500", "q975"])
    if fading.half_life is None:
        return Excess(by_year[named], table, tuple(-1 / np.log2(fading.shares(_LEVELS))))
    return Excess(by_year[named], table, (fading.half_life,) * 3)


def shock_notes(data: MortalityData, posterior: xr.Dataset, half_life: float | None) -> tuple[str, ...]:
    if not (years := named_shocks(data, posterior)):
        return ()
    excess = excess_by_year(data, posterior)
    sizes = ", ".join(f"{year} ({excess[year]:+.0%})" for year in years)
    note = f"The deaths of {sizes} look like a passing shock, and are kept out of the trend."
    if years[-1] == excess.index[-1] and half_life != 0:
        speed = f"halving every {half_life:g} years" if half_life else "at an uncertain speed"
        note += f" The excess of {years[-1]} fades, {speed}."
    return (note,)


def _calm_deaths(data: MortalityData, posterior: xr.Dataset) -> Array:
    mean = posterior[["shock", "log_rate"]].sel(age=data.ages).mean(("chain", "draw"))
    return counts(data)[1] * np.exp(mean["log_rate"].values - mean["shock"].values)
