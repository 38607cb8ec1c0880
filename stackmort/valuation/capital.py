"""The 99.5% values of a book, over one year and over its run-off, with their Monte Carlo errors.

The one-year value is what a book would be valued at once one more year of deaths is known. A refit in that
year would give the mean value of the futures that agree with its deaths. So each draw's first year of deaths
is simulated, and the draws' values are regressed on a few summaries of those deaths. This needs nothing of a
forecast but its draws. The slopes need draws that are valued, but the tail of the summaries needs only their
first year, of which many can be drawn cheaply.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import expit, ndtr

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.life_tables.lives import data_of
from stackmort.reading.members.book import Book
from stackmort.survival.kannisto import typical_exposure
from stackmort.valuation.futures import Futures

#: A population whose deaths will be counted: its sex, its data, and next year's rates by (draw, age).
NextYear = tuple[str, MortalityData, Array]

LEVEL = 0.995
#: With fewer draws, the 99.5% point rests on under five of them.
ENOUGH_DRAWS = 1000
#: The Monte Carlo error of a 99.5% margin should be under this share of the margin.
WANTED_ERROR = 0.05
#: The shares of the draws that lie above the two ends of the stretch through which a line is laid.
_STRETCH = (0.04, 0.0025)
#: The deaths are summed up by a level, a slope and a bend over age.
_SHAPES = 3
#: A year with so many standard deviations more deaths than usual is as likely to be a shock as not.
_SHOCK = 3.5
#: A draw loses weight if it varies more than so many times the usual from year to year, over enough years.
_ROUGH, _FEWEST_YEARS = 2.5, 20


@dataclass(frozen=True)
class Outcomes:
    """What the one-year value needs of each draw. The first draws have values, and later ones may not."""

    values: Array
    #: By draw, its weight in the regression, and its member of an ensemble.
    weights: Array
    members: Array
    populations: Sequence[NextYear]

    @classmethod
    def of(cls, futures: Futures, nations: Sequence[NextYear], values: Array) -> Self:
        """For some futures and any values on them. `nations` are those that a scheme learns from too."""
        rates = [source.all_rates for source in futures.sources.values()]
        own = [
            (sex, data_of(one), one.all_rates.values[:, :, 0].copy()) for sex, one in futures.sources.items()
        ]
        return cls(values, np.min([*map(calmness, rates)], axis=0), _members(rates[0]), [*own, *nations])

    def __add__(self, other: Self) -> Self:
        """The draws of both."""
        pairs = zip(self.populations, other.populations, strict=True)
        populations = [(sex, data, np.vstack([rates, more[-1]])) for (sex, data, rates), more in pairs]
        *columns, _ = zip(vars(self).values(), vars(other).values(), strict=True)
        return type(self)(*map(np.concatenate, columns), populations)  # type: ignore[call-arg, arg-type]

    def one_year(self, book: Book, seed: int, resamples: int) -> tuple[Array, float, float]:
        """By draw, how its first year revises the value; the 99.5% point of that, and the point's error."""
        summaries, draws = _summaries(self.populations, book, seed), self.values.size
        summaries -= summaries.mean(axis=0)
        # A draw's member explains part of its value, and what a year tells of the member needs no values.
        members = 1.0 * (self.members[:, None] == np.unique(self.members)[1:])
        told = np.hstack([summaries, summaries @ np.linalg.lstsq(summaries, members, rcond=1e-8)[0]])
        known = np.hstack([summaries, members])
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1E,)))

        def revision(counts: np.ndarray) -> Array:
            return _revision(self.values, known[:draws], told, self.weights[:draws] * counts)

        resampled = [
            high_quantile(rng.choice(revision(np.bincount(rng.choice(draws, draws), None, draws)), len(told)))
            for _ in range(resamples)
        ]
        return (revised := revision(np.ones(draws))), high_quantile(revised), float(np.std(resampled))


def high_quantile(values: Array) -> float:
    """The 99.5% point, read off a line through the ordered values against the log of the share above them.

    That is steadier than the single draw at the point. With few draws it is the plain quantile.
    """
    if values.size < ENOUGH_DRAWS or np.isnan(values).any():
        return float(np.quantile(values, LEVEL))
    above = (np.arange(values.size, 0, -1) - 0.5) / values.size
    used = (above < _STRETCH[0]) & (above > _STRETCH[1])
    return float(np.polyfit(np.log(above[used] / (1 - LEVEL)), np.sort(values)[used], 1)[1])


def calmness(rates: xr.DataArray) -> Array:
    """For each draw of rates by (draw, age, year), a weight of 1, or less if it is far rougher than most.

    A few volatile futures would otherwise bring most of the regression's Monte Carlo error. An ensemble's
    draws are compared with those of their own member.
    """
    if rates.sizes["year"] < _FEWEST_YEARS:
        return np.ones(len(rates))
    level = np.log(np.maximum(rates.values[:, ::4], 1e-300)).mean(axis=1)
    roughness = pd.Series(np.median(np.abs(np.diff(level, 2)), axis=1) ** 2 + 1e-12)
    return np.clip(
        _ROUGH * roughness.groupby(_members(rates)).transform("median") / roughness, 0.1, 1
    ).to_numpy()


def _members(rates: xr.DataArray) -> Array:
    return rates["member"].values if "member" in rates.coords else np.zeros(len(rates))


def _summaries(populations: Sequence[NextYear], book: Book, seed: int) -> Array:
    """What one more year of deaths tells, by (draw, summary): their shape over age, and those at the book's.

    A population stays as large as it was last seen. One without counts is taken to be huge.
    """
    rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0x1D,)))
    pensions, parts, level = np.append(book.pension, book.spouse_pension * book.married), [], np.zeros(1)
    for sex, data, rates in populations:
        exposure = 1e9 * typical_exposure(data.ages)
        if data.has_counts:
            lived = np.nan_to_num(data.exposure.values)
            exposure = lived[:, np.flatnonzero(lived.any(axis=0))[-1]]
        rows = np.maximum(np.searchsorted(data.ages, book.age, side="right") - 1, 0)
        at_risk, usual = (
            np.bincount(rows, pensions * (book.sex == sex), data.ages.size),
            np.median(rates, axis=0),
        )
        expected = usual * exposure
        shapes = np.vander(data.ages - np.average(data.ages, weights=expected + 1e-12), _SHAPES, True)
        excess = rng.poisson(np.minimum(rates, 10) * exposure) - expected
        # An age with a handful of deaths says little about its own rate.
        part = excess @ np.column_stack([shapes, at_risk * usual / (expected + 10)])
        parts.append(part / np.where(np.ptp(part, axis=0) > 0, part.std(axis=0), np.inf))
        level = level + expected.sum() * parts[-1][:, 0]
    low, median = np.quantile(level, [ndtr(-1), 0.5])
    level = (level - median) / (median - low or np.inf)
    # Rare epidemics hardly change the value, and would flatten the slopes of calm years if they shared them.
    shock = expit(2 * (level - _SHOCK))
    return np.column_stack([np.hstack(parts) * (1 - shock[:, None]), shock, shock * level])


def _revision(values: Array, known: Array, told: Array, weights: Array) -> Array:
    """Regress the values on what is `known` of their draws, and apply the slopes to what each year `told`.

    The result is NaN if there are too few draws to tell.
    """
    centred, departures = (one - weights @ one / weights.sum() for one in (known, values))
    weighted = centred.T * weights
    slopes, _, rank, _ = np.linalg.lstsq(weighted @ centred, weighted @ departures, rcond=1e-12)
    if (spare := values.size - rank - 1) < 1:
        return np.full(len(told), np.nan)
    # Even summaries that tell nothing would explain some of the variance, so that share is taken off.
    revised, by_chance = told @ slopes, rank * (weights @ (departures - centred @ slopes) ** 2) / spare
    explained = weights @ revised[: values.size] ** 2
    return revised * np.sqrt(1 - by_chance / explained if explained > by_chance else 0)
