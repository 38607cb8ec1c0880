"""The excess deaths that a model found, and what its forecast does with them."""

from dataclasses import dataclass

import pandas as pd


@dataclass(frozen=True)
class Excess:
    """Deaths above those of a year without a shock, as a share of them: 0.1 is a tenth more."""

    #: By year, for the fitted years that are taken for a passing shock.
    found: pd.Series
    #: What is left by year, from the last one with data on: the columns ``q025``, ``q500`` and ``q975``.
    fading: pd.DataFrame
    #: The same quantiles of the years in which it halves. All are equal if the user chose the half-life.
    half_life: tuple[float, float, float]
