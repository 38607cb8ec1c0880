"""Rates alone get the exposures that would make them as noisy as they are."""

import numpy as np
import pandas as pd
import scipy  # It loads its slow parts only when they are used.

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData

#: By (age, year). It takes differences along ages, years and cohorts, which leaves only noise.
_STENCIL = np.array([[1, -1, 0], [-1, 0, 1], [0, 1, -1]])
_NEAR_AGES, _NEAR_YEARS = 7, 15
_MOST_EXPOSURE = 1e8  # graduated rates have no noise at all


def implied_exposure(data: MortalityData) -> Array:
    """With Poisson deaths, a rate's relative error has the variance ``1 / (rate exposure)``."""
    rates = data.rates.values
    usual = _over_years(rates, 7)
    usual[usual == 0] = np.nan
    stencil = _STENCIL if len(rates) > 2 else np.array([[1, -2, 1]])
    found = scipy.ndimage.correlate(rates / usual, stencil, mode="constant", cval=np.nan) ** 2
    per_person = scipy.ndimage.correlate(1 / usual, stencil**2, mode="constant", cval=np.nan)
    inverse = pd.DataFrame(_over_years(found / per_person, _NEAR_YEARS))
    inverse = inverse.rolling(_NEAR_AGES, min_periods=1, center=True).median()
    # Where gaps hide all the noise, the rates are taken for those of a thousand people.
    inverse = inverse.ffill(axis=1).bfill(axis=1).ffill().bfill().fillna(1e-3)
    return 1 / (inverse.to_numpy() + 1 / _MOST_EXPOSURE)


def _over_years(table: Array, years: int) -> Array:
    """The mean of the known values in so many years around each cell."""
    return pd.DataFrame(table.T).rolling(years, min_periods=1, center=True).mean().to_numpy(copy=True).T
