"""The shocks that a fit found, in terms of deaths, for warnings and reports."""

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.core.fit import Fit
from stackmort.core.outlook import Excess
from stackmort.core.screening import QUANTILES, Fading
from stackmort.models.smooth_apc.exposure import implied_exposure

_RECENT_YEARS = 5
_LEVELS = np.array([0.025, 0.5, 0.975])
_WORTH_TELLING = 0.01


def mean_of(fit: Fit, name: str) -> Array:
    """The posterior mean of a variable."""
    return fit.posterior[name].values.mean(axis=(0, 1), dtype=float)


def named_shocks(fit: Fit) -> pd.Series:
    """By year, the excess of the shocks that were large, and of smaller ones recent enough to matter."""
    excess = _excess(fit, fit.data.ages)[0]
    chance = mean_of(fit, "shock_probability")[excess.index - fit.data.years[0]]
    size = abs(excess)
    is_recent = excess.index > excess.index[-1] - _RECENT_YEARS
    return excess[np.where(is_recent, (chance > 0.5) & (size > 0.04), (chance > 0.9) & (size > 0.09))]


def _excess(fit: Fit, ages: np.ndarray) -> tuple[pd.Series, Array]:
    """At some ages: the share by which each year's fitted deaths exceed calm ones, and the last calm ones."""
    exposure = counts(fit.data, implied_exposure)[1] * np.isin(fit.data.ages, ages)[:, None]
    deaths = pd.DataFrame(np.exp(mean_of(fit, "log_rate")) * exposure, columns=fit.data.years)
    calm = deaths / np.exp(mean_of(fit, "shock"))
    excess = (deaths.sum() / calm.sum() - 1).dropna()
    return excess, calm[excess.index[-1]].to_numpy()


def describe(fit: Fit, fading: Fading, horizon: int, ages: np.ndarray) -> Excess | None:
    """The excess at these ages, or None if there is none to speak of."""
    by_year, deaths = _excess(fit, ages)
    named = by_year.filter(named_shocks(fit).index)
    sizes = deaths @ fading.excess / deaths.sum()
    if named.empty and abs(sizes.mean()) < _WORTH_TELLING:
        return None
    years = pd.RangeIndex(by_year.index[-1], fit.data.years[-1] + horizon + 1, name="year")
    paths = np.expm1(sizes[..., None] * fading.shares(QUANTILES.reshape(-1, 1)) ** np.arange(years.size))
    table = pd.DataFrame(np.quantile(paths, _LEVELS, axis=(0, 1)).T, years, ["q025", "q500", "q975"])
    half_lives = -1 / np.log2(fading.shares(_LEVELS)) if fading.half_life is None else [fading.half_life] * 3
    low, middle, high = half_lives
    return Excess(named, table, (low, middle, high))
