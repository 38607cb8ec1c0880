"""A population's data as the plain arrays that models work on, and checks of them."""

from collections.abc import Callable

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import runs
from stackmort.errors import UnsuitableDataError


def counts(data: MortalityData, exposure_of: Callable[[MortalityData], Array] | None = None) -> Array:
    """Deaths and exposure, each by (age, year). Both are zero in a cell that is left out.

    Rates alone leave out every cell, unless there is a function to give them an exposure.
    """
    if exposure_of and not data.has_counts:
        rates = data.rates.values
        return np.where(np.isnan(rates), 0.0, exposure_of(data) * [rates, np.ones_like(rates)])
    return np.where(data.observed.values, [data.deaths.values, data.exposure.values], 0.0)


def known_years(data: MortalityData) -> NDArray[np.int64]:
    """The years that have a rate."""
    return data.years[np.isfinite(data.rates.values).any(axis=0)]


def missing_years(data: MortalityData) -> int:
    """How many years follow the last that has a rate."""
    return int(data.years[-1] - known_years(data)[-1])


def known_ages(data: MortalityData) -> NDArray[np.int64]:
    """The ages that have a rate."""
    return data.ages[np.isfinite(data.rates.values).any(axis=1)]


def standardised(data: MortalityData, cells: NDArray[np.bool_]) -> tuple[pd.Series, pd.Series]:
    """By year, in some cells: the log of the deaths over those that the average rates give, and its noise.

    The noise is its Poisson variance. Both are NaN in a year with no deaths.
    """
    deaths, exposure = counts(data) * cells
    actual = pd.Series(deaths.sum(axis=0), data.years).replace(0, np.nan)
    return np.log(actual / (deaths.sum(axis=1) / exposure.sum(axis=1).clip(1e-9) @ exposure)), 1 / actual


def require_some_deaths(model: str, data: MortalityData) -> None:
    """Refuse an age whose rates are all zero, unless there is an exposure to say how low they may be."""
    if not data.has_counts and (empty := data.ages[~(data.rates.values > 0).any(axis=1)].tolist()):
        raise UnsuitableDataError(
            f"Every rate at age {runs(empty)} is zero, so {model} has no log rate to fit. "
            "Leave that out, or give deaths and exposures."
        )


def overdispersion_notes(model: str, deaths: Array, expected: Array, remedy: str) -> tuple[str, ...]:
    """The warning of a Poisson model, if the deaths vary over twice as much about its fit as they should."""
    # In a cell that expects less than one death, a single death would swamp the average.
    large = expected >= 1
    if large.any() and (ratio := np.mean((deaths - expected)[large] ** 2 / expected[large])) > 2:
        return (
            f"The deaths vary {ratio:.1f} times as much about the fit of {model} as Poisson counts would, "
            f"so its intervals are too narrow. {remedy}",
        )
    return ()
