"""The one-year view: what a book would be valued at once one more year of deaths is known.

A refit in that year would give the mean value of the futures that agree with its deaths. So each draw's first
year of deaths is simulated, and the draws' values are regressed on a few summaries of those deaths. This
needs nothing of a forecast but its draws.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import expit, ndtr

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.life_tables.kannisto import typical_exposure

#: The deaths are summed up by a level, a slope and a bend over age.
_SHAPES = 3
#: A year with so many standard deviations more deaths than usual is as likely to be a shock as not.
_SHOCK = 3.5
#: A draw loses weight if it varies more than so many times the usual from year to year, over enough years.
_ROUGH, _FEWEST_YEARS = 2.5, 20


@dataclass(frozen=True)
class FirstYear:
    """The first forecast year of a population whose deaths will be counted."""

    #: By (draw, age).
    rates: Array
    #: By age. `at_risk` is the sum of the book's pensions.
    ages: NDArray[np.int64]
    exposure: Array
    at_risk: Array

    @classmethod
    def of(cls, data: MortalityData, rates: Array, ages: Array, pensions: Array) -> Self:
        """For the year after `data`, and a book whose lives have these ages and pensions.

        The population stays as large as it was last seen. One without counts is taken to be huge.
        """
        if data.has_counts:
            lived = np.nan_to_num(data.exposure.values)
            exposure = lived[:, np.flatnonzero(lived.any(axis=0))[-1]]
        else:
            exposure = 1e9 * typical_exposure(data.ages)
        rows = np.maximum(np.searchsorted(data.ages, ages, side="right") - 1, 0)
        return cls(
            np.minimum(rates, 10), data.ages, exposure, 1.0 * np.bincount(rows, pensions, data.ages.size)
        )

    def summaries(self, rng: np.random.Generator) -> Array:
        """Simulated deaths by (draw, summary): their shape over age, and then those at the book's ages."""
        usual = np.median(self.rates, axis=0)
        expected = usual * self.exposure
        excess = rng.poisson(self.rates * self.exposure) - expected
        middle = np.average(self.ages, weights=expected + 1e-12)
        shapes = np.vander((self.ages - middle) / 10, _SHAPES, increasing=True)
        # An age with a handful of deaths says little about its own rate.
        return excess @ np.column_stack([shapes, self.at_risk * usual / (expected + 10)])


def summarise_first_year(populations: Sequence[FirstYear], seed: int) -> Array:
    """What one more year of these populations' deaths tells, by (draw, summary)."""
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1D,)))
    parts = [population.summaries(rng) for population in populations]
    parts = [part / np.where(np.ptp(part, axis=0) > 0, part.std(axis=0), np.inf) for part in parts]
    # The common level weights the populations by their deaths.
    sizes = [(population.rates.mean(axis=0) * population.exposure).sum() for population in populations]
    level = np.array(sizes) @ [part[:, 0] for part in parts]
    low, median = np.quantile(level, [ndtr(-1), 0.5])
    level = (level - median) / (median - low or np.inf)
    # Rare epidemics hardly change the value, and would flatten the slopes of calm years if they shared them.
    shock = expit(2 * (level - _SHOCK))
    return np.column_stack([np.hstack(parts) * (1 - shock[:, None]), shock, shock * level])


def calmness(rates: xr.DataArray) -> Array:
    """For each draw of rates by (draw, age, year), a weight of 1, or less if it is far rougher than most.

    A few volatile futures would otherwise bring most of the regression's Monte Carlo error. An ensemble's
    draws are compared with those of their own member.
    """
    if rates.sizes["year"] < _FEWEST_YEARS:
        return np.ones(len(rates))
    level = np.log(np.maximum(rates.values[:, ::4], 1e-300)).mean(axis=1)
    roughness = pd.Series(np.median(np.abs(np.diff(level, 2)), axis=1) ** 2 + 1e-12)
    members = rates["member"].values if "member" in rates.coords else np.zeros(len(rates))
    return np.clip(_ROUGH * roughness.groupby(members).transform("median") / roughness, 0.1, 1).to_numpy()


def revalued(values: Array, summaries: Array, weights: Array) -> Array:
    """By draw, the mean of the values given the summaries. NaN if there are too few draws to tell."""
    scale = np.sqrt(weights)
    centred = (summaries - np.average(summaries, 0, weights)) * scale[:, None]
    departures = (values - np.average(values, 0, weights)) * scale
    slopes, _, rank, _ = np.linalg.lstsq(centred, departures, rcond=1e-8)
    if (spare := values.size - rank - 1) < 1:
        return np.full(values.size, np.nan)
    # Even summaries that tell nothing would explain some of the variance, so that share is taken off.
    fitted = centred @ slopes
    by_chance = rank * np.sum((departures - fitted) ** 2) / spare
    real = 1 - by_chance / fitted.dot(fitted) if fitted.dot(fitted) > by_chance else 0
    return values.mean() + (summaries - summaries.mean(axis=0)) @ slopes * np.sqrt(real)
