"""A forecast's centre taken apart into its trend and its passing shocks, by a model that can."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array

#: A long-term rate of improvement falls to zero between these ages.
TAPER_AGES = (85, 110)


@dataclass(frozen=True)
class Excess:
    """Deaths above those of a year without a shock, as a share of them: 0.1 is a tenth more."""

    #: By year, for the fitted years that are taken for a passing shock.
    found: pd.Series
    #: What is left by year, from the last one with data on: the columns ``q025``, ``q500`` and ``q975``.
    fading: pd.DataFrame
    #: The same quantiles of the years in which it halves. All are equal if the user chose the half-life.
    half_life: tuple[float, float, float]


@dataclass(frozen=True)
class Outlook:
    """What `MortalityModel.outlook` returns. The tables are on the scale of log rates, by (age, year)."""

    #: The mean in the years to come, without shocks.
    trend: Array
    #: The mean and the standard deviation of what is left of the last shock in those years.
    excess: Array
    excess_sd: Array
    #: What shocks added in the fitted years.
    past_excess: Array
    #: By year to come, the share of the improvement that is a rate which the user chose.
    assumed: Array
    #: The excess deaths at the given ages, for a report; None if there are none to speak of.
    excess_deaths: Callable[[NDArray], Excess | None]


def takeover(horizon: int, years: int) -> Array:
    """By year ahead, a smooth step that reaches one after so many `years`."""
    progress = np.minimum(np.arange(1, horizon + 1) / years, 1)
    return progress**2 * (3 - 2 * progress)
