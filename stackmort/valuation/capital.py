"""The 99.5% values of a book, over one year and over its run-off, with their Monte Carlo errors.

The one-year value is what a book would be valued at once one more year of deaths is known. A refit in that
year would give the mean value of the futures that agree with its deaths. So each draw's first year of deaths
is simulated, and the draws' values are regressed on a few summaries of those deaths. This needs nothing of a
forecast but its draws. The slopes need draws that are valued, but the tail of the summaries needs only their
first year, of which many can be drawn cheaply.
"""

import numpy as np
import pandas as pd
from scipy.special import expit

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.life_tables.lives import data_of
from stackmort.survival.kannisto import typical_exposure
from stackmort.valuation.futures import Futures
from stackmort.valuation.improvements import members_of
from stackmort.valuation.payments import Payments

LEVEL = 0.995
#: With fewer draws, the 99.5% point rests on under five of them.
ENOUGH_DRAWS = 1000
#: The shares of the draws that lie above the two ends of the stretch through which a line is laid.
_MOST_ABOVE, _FEWEST_ABOVE = 0.04, 0.0025
#: The deaths are summed up by a level, a slope and a bend over age.
_SHAPES = 3
#: A year with so many standard deviations more deaths than usual is as likely to be a shock as not.
_SHOCK = 3.5
#: A draw loses weight if it varies more than so many times the usual from year to year, over enough years.
_ROUGH, _FEWEST_YEARS = 2.5, 20


def outcomes_of(futures: Futures, payments: Payments, values: Array | float) -> pd.DataFrame:
    """A row for each draw: the summaries of its first year of deaths, its value, weight and member."""
    first, *_ = sources = futures.sources.values()
    rng = np.random.default_rng([first.seed, 0x1D])
    own = [(sex, data_of(one), one.all_rates.values[..., 0]) for sex, one in futures.sources.items()]
    summaries = np.hstack([_summaries(*one, payments, rng) for one in (*own, *futures.nations)])
    weights = np.min([calmness(one.all_rates.values, members_of(one)) for one in sources], axis=0)
    return pd.DataFrame(summaries).assign(value=values, weight=weights, member=members_of(first))


def one_year(outcomes: pd.DataFrame, seed: int, resamples: int) -> tuple[Array, float, float]:
    """By draw, how its first year revises the value; the 99.5% point of that, and the point's error.

    The last of the `outcomes` may have no values.
    """
    values, weights = outcomes[["value", "weight"]].dropna().to_numpy().T
    summaries = _apart_from_shocks(outcomes.iloc[:, :-3].to_numpy())
    draws = values.size
    # A draw's member explains part of its value, and what a year tells of the member needs no values.
    members = pd.get_dummies(outcomes["member"], drop_first=True).to_numpy(float)
    told = np.hstack([summaries, summaries @ np.linalg.lstsq(summaries, members, rcond=1e-8)[0]])
    known = np.hstack([summaries, members])[:draws]
    rng = np.random.default_rng([seed, 0x1E])

    def revision(weights: Array) -> Array:
        """Regress the values on what is known of their draws, and apply the slopes to what each year told."""
        centred, departures = (one - weights @ one / weights.sum() for one in (known, values))
        weighted = centred.T * weights
        slopes, _, rank, _ = np.linalg.lstsq(weighted @ centred, weighted @ departures, rcond=1e-12)
        if (spare := draws - rank - 1) < 1:
            return np.full(len(told), np.nan)
        # Even summaries that tell nothing would explain some of the variance, so that share is taken off.
        revised = told @ slopes
        by_chance = rank * (weights @ (departures - centred @ slopes) ** 2) / spare
        # With few draws, a slope for shocks may rest on none, and reach beyond any value that there is.
        revised = revised.clip(departures.min(), departures.max())
        explained = weights @ revised[:draws] ** 2
        return revised * np.sqrt(1 - by_chance / explained if explained > by_chance else 0)

    resampled = [
        high_quantile(rng.choice(revision(weights * np.bincount(rows, minlength=draws)), len(told)))
        for rows in rng.choice(draws, (resamples, draws))
    ]
    return (revised := revision(weights)), high_quantile(revised), np.std(resampled).item()


def high_quantile(values: Array) -> float:
    """The 99.5% point, read off a line through the ordered values against the log of the share above them.

    That is steadier than the single draw at the point. With few draws it is the plain quantile.
    """
    if values.size < ENOUGH_DRAWS:
        return np.quantile(values, LEVEL).item()
    above = (np.arange(values.size, 0, -1) - 0.5) / values.size
    used = (above < _MOST_ABOVE) & (above > _FEWEST_ABOVE)
    return np.polyfit(np.log(above[used] / (1 - LEVEL)), np.sort(values)[used], 1)[1]


def calmness(rates: Array, members: np.ndarray) -> Array:
    """For each draw of rates by (draw, age, year), a weight of 1, or less if it is far rougher than most.

    A few volatile futures would otherwise bring most of the regression's Monte Carlo error. An ensemble's
    draws are compared with those of their own member.
    """
    if rates.shape[-1] < _FEWEST_YEARS:
        return np.ones(len(rates))
    level = np.log(rates[:, ::4] + 1e-300).mean(axis=1)
    roughness = pd.Series(np.median(np.abs(np.diff(level, 2)), axis=1) ** 2 + 1e-12)
    usual = roughness.groupby(members).transform("median")
    return np.clip(_ROUGH * usual / roughness, 0.1, 1)


def _summaries(
    sex: str, data: MortalityData, rates: Array, payments: Payments, rng: np.random.Generator
) -> Array:
    """A year of deaths at rates by (draw, age): their total, their shape over age, and those at the book's.

    A population stays as large as it was last seen. One without counts is taken to be huge.
    """
    book = payments.book
    exposure = 1e9 * typical_exposure(data.ages)
    usual = rates.mean(axis=0)
    if data.has_counts:
        lived = np.nan_to_num(data.exposure.values)
        exposure = lived[:, lived.any(axis=0)][:, -1]
    at_risk = np.bincount(
        np.digitize(book.age, data.ages[1:]), payments.pension * (book.sex == sex), usual.size
    )
    # An age with a handful of deaths says little about its own rate.
    shapes = np.vander(data.ages - 75, _SHAPES, True), at_risk * usual / (usual * exposure + 10)
    return rng.poisson(np.minimum(rates, 10) * exposure) @ np.column_stack(shapes)


def _apart_from_shocks(summaries: Array) -> Array:
    """The summaries in calm years, and the chance and size of a shock, each with a mean of zero.

    Rare epidemics hardly change the value, and would flatten the slopes of calm years if they shared them.
    """
    deaths = summaries[:, :: _SHAPES + 1].sum(axis=1)
    low, median = np.quantile(deaths, [0.16, 0.5])  # a standard deviation apart, in calm years
    level = (deaths - median) / (median - low or np.inf)
    shock = expit(2 * (level - _SHOCK))
    scaled = (summaries - summaries.mean(axis=0)) / (summaries.std(axis=0) + 1e-300)
    apart = np.column_stack([scaled * (1 - shock[:, None]), shock, shock * level])
    return apart - apart.mean(axis=0)
