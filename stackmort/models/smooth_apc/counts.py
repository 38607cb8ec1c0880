"""The deaths and exposures to fit. Rates alone get exposures that would make them as noisy as they are."""

import numpy as np
import pandas as pd
from scipy.ndimage import correlate

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData

#: By (age, year). It takes differences along ages, years and cohorts, which leaves only noise.
_STENCIL = np.array([[1, -1, 0], [-1, 0, 1], [0, 1, -1]])
_NEAR_AGES, _NEAR_YEARS = 7, 15
_MOST_EXPOSURE = 1e8  # graduated rates have no noise at all


def counts(data: MortalityData) -> tuple[Array, Array]:
    """Deaths and exposures by (age, year), both zero where a cell has no data."""
    rates = data.rates.values
    exposure = np.where(np.isnan(rates), 0, data.exposure if data.has_counts else _implied_exposure(rates))
    return np.nan_to_num(rates) * exposure, exposure


def last_year(data: MortalityData) -> int:
    """The last year that has any data."""
    return data.years[data.rates.notnull().any("age")].max(initial=0)


def _implied_exposure(rates: Array) -> Array:
    """With Poisson deaths, a rate's relative error has the variance ``1 / (rate exposure)``."""
    usual = _over_years(rates, 7)
    usual[usual == 0] = np.nan
    stencil = _STENCIL if len(rates) > 2 else np.array([[1, -2, 1]])
    found = correlate(rates / usual, stencil, mode="constant", cval=np.nan) ** 2
    per_person = correlate(1 / usual, stencil**2, mode="constant", cval=np.nan)
    inverse = pd.DataFrame(_over_years(found / per_person, _NEAR_YEARS))
    inverse = inverse.rolling(_NEAR_AGES, min_periods=1, center=True).median()
    # Where gaps hide all the noise, the rates are taken for those of a thousand people.
    inverse = inverse.ffill(axis=1).bfill(axis=1).ffill().bfill().fillna(1e-3)
    return 1 / (inverse.to_numpy() + 1 / _MOST_EXPOSURE)


def _over_years(table: Array, years: int) -> Array:
    """The mean of the known values in so many years around each cell."""
    return pd.DataFrame(table.T).rolling(years, min_periods=1, center=True).mean().to_numpy(copy=True).T
