"""Whether one model's lead over another is more than chance.

The test is Diebold and Mariano's: the mean difference in loss over its standard error, against Student's t. A
case's loss is the log of its CRPS. Cases are far from independent, so the variance of the mean has two parts:

- Between populations. All of a population's sexes, origins and years count as one observation.
- Between periods: what all populations have in common, which no number of them averages away. It is measured
  between the origins, and from the year-to-year movements after each origin. The more cautious one counts.
"""

from collections.abc import Mapping
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import ndtr, ndtri, softmax, stdtr

from stackmort.arrays import Array

_FEWEST_POPULATIONS = 4
_FEWEST_ORIGINS = 3
_FEWEST_YEARS = 4
#: A forecast's errors are taken to reach this many years past its last, so neighbouring origins are alike.
_AFTERMATH = 4
#: The candidates for the share of a year's common error that lasts. The rest passes with the year.
_LASTING = np.array([0.0, 0.5, 0.9, 1.0])

_ENOUGH_ORIGINS = "three origins, with the first and the last at least a horizon apart"
TOO_FEW = (
    "Where a p-value is missing, there are too few cases to tell a lead from chance. A test takes four "
    f"populations, counting a country's two sexes as one, or else {_ENOUGH_ORIGINS}."
)
THESE_YEARS = (
    "The p-values speak of the tested years. Luck that all populations shared throughout them cannot be told "
    f"from skill without {_ENOUGH_ORIGINS}."
)
THIS_POPULATION = "The p-values speak of this one population."


class Verdict(NamedTuple):
    """A model's mean log CRPS less another's, the two-sided p-value, and why to doubt or do without that."""

    difference: float
    p_value: float
    caveat: str = ""


class _Variance(NamedTuple):
    value: float
    degrees: float


def diebold_mariano(paired: pd.DataFrame) -> Verdict:
    """Test that two models are equally good.

    `paired` has a row for each ``population``, ``sex``, ``origin`` and ``horizon`` that both forecast, with
    its number of ``cells`` and the two models' ``crps`` and ``crps_base``.
    """
    if paired.empty:
        return Verdict(np.nan, np.nan, TOO_FEW)
    population, sex = (pd.factorize(paired[name])[0] for name in ("population", "sex"))
    origins, origin = np.unique(paired["origin"].to_numpy(int), return_inverse=True)
    horizons, horizon = np.unique(paired["horizon"].to_numpy(int), return_inverse=True)
    totals = np.zeros((2, population.max() + 1, sex.max() + 1, origins.size, horizons.size))
    for total, name in zip(totals, ("crps", "crps_base"), strict=True):
        total[population, sex, origin, horizon] = paired[name].to_numpy() * paired["cells"].to_numpy()
    by_case = _log_ratio(*totals.sum(axis=-1))
    by_year = _log_ratio(*totals)
    difference = float(by_case.mean())
    shares = by_case.count(axis=(0, 1)) / by_case.count()

    is_spread = origins[-1] - origins[0] >= horizons[-1]
    has_periods = is_spread and origins.size >= _FEWEST_ORIGINS
    if len(by_case) < _FEWEST_POPULATIONS and not has_periods:
        return Verdict(difference, np.nan, TOO_FEW)

    within = _within_origins(by_year.mean(axis=1), horizons, shares, _overlap(origins, horizons[-1]))
    periods = [within] if within.degrees else []
    if is_spread:
        between = _between_origins(by_case.mean(axis=1), shares, _overlap(origins, horizons[-1] + _AFTERMATH))
        # The difference between two origins is too rough to test with, and only sets a floor.
        periods.append(between if has_periods else _Variance(between.value, max(within.degrees, 1)))
    populations = _between_populations(by_case)
    p_value = max(_p_value(difference, [populations, period]) for period in periods or [within])
    caveat = THIS_POPULATION if len(by_case) == 1 else "" if has_periods else THESE_YEARS
    return Verdict(difference, p_value, caveat)


def confidence_p_values(verdicts: Mapping[tuple[str, str], Verdict]) -> dict[str, float]:
    """Hansen, Lunde and Nason's model confidence set, from the test of each pair of models.

    The loser of the most significant pair is dropped, again and again. Each step's p-value allows for the
    number of models left by Tukey's range distribution, since a bootstrap of so few populations or periods
    would drop too many. A model's p-value is the largest up to its step.
    """
    pairs = {pair: verdict for pair, verdict in verdicts.items() if not np.isnan(verdict.p_value)}
    p_values = {name: 1.0 for pair in pairs for name in pair}
    largest = 0.0
    while pairs:
        (first, second), verdict = min(pairs.items(), key=lambda item: item[1].p_value)
        models = len({name for pair in pairs for name in pair})
        least = verdict.p_value
        step = _range_exceeds(-np.sqrt(2) * ndtri(least / 2), models)
        # The integral is not accurate far in the tail, where these bounds are.
        largest = max(largest, float(np.clip(step, least, least * len(pairs))))
        loser = first if verdict.difference > 0 else second
        p_values[loser] = largest
        pairs = {pair: verdict for pair, verdict in pairs.items() if loser not in pair}
    return p_values


def _range_exceeds(width: float, count: int) -> float:
    """The chance that the largest of so many standard normal numbers is over `width` above the smallest."""
    smallest = np.linspace(-9, 9, 181)
    return 1 - count * softmax(-(smallest**2) / 2) @ (ndtr(smallest + width) - ndtr(smallest)) ** (count - 1)


def _log_ratio(first: Array, second: Array) -> np.ma.MaskedArray:
    """Masked where nothing was scored."""
    return np.ma.log(first) - np.ma.log(second)


def _overlap(origins: Array, years: int) -> Array:
    """The share of the `years` after each origin that it has in common with each other one."""
    return np.maximum(0, 1 - np.abs(origins[:, None] - origins) / years)


def _p_value(difference: float, parts: list[_Variance]) -> float:
    """Two-sided, with Welch and Satterthwaite's degrees of freedom."""
    parts = [part for part in parts if part.value > 0]
    if abs(difference) < 1e-12 or not parts:
        return float(abs(difference) < 1e-12)
    variance = sum(part.value for part in parts)
    degrees = 1 / sum((part.value / variance) ** 2 / part.degrees for part in parts)
    return float(2 * stdtr(degrees, -abs(difference) / np.sqrt(variance)))


def _between_populations(by_case: np.ma.MaskedArray) -> _Variance:
    """The jackknife over the first axis of (population, sex, origin)."""
    if len(by_case) == 1:
        return _Variance(0, 0)
    sums = by_case.filled(0).sum(axis=(1, 2))
    counts = by_case.count(axis=(1, 2))
    without = (sums.sum() - sums) / (counts.sum() - counts)
    return _Variance(without.var() * (len(sums) - 1), len(sums) - 1)


def _common(values: np.ma.MaskedArray, contrasts: Array) -> tuple[Array, Array]:
    """The sum of squared contrasts of the populations' mean, and the part of it that they have in common.

    `values` are (population, time), and `contrasts` (..., contrast, time).
    """
    values = values[values.count(axis=1) > 0]
    centred = values - values.mean(axis=1, keepdims=True)
    mean, count = centred.mean(axis=0).filled(0), len(values)
    whole = ((contrasts @ mean) ** 2).sum(axis=-1)
    own = ((contrasts @ (centred - mean).filled(0).T) ** 2).sum(axis=(-2, -1))
    return whole, whole - own / max(1, count * (count - 1))


def _between_origins(by_origin: np.ma.MaskedArray, shares: Array, correlation: Array) -> _Variance:
    """From the slowest waves in (population, origin), scaled to be unbiased under the `correlation`."""
    count = len(shares)
    waves = np.arange(1, min(count, 1 + max(4, round(0.4 * count ** (2 / 3)))))
    contrasts = np.cos(np.pi * np.outer(waves, np.arange(count) + 0.5) / count)
    expected = contrasts @ correlation @ contrasts.T
    value = _common(by_origin, contrasts)[1] * (shares @ correlation @ shares) / np.trace(expected)
    return _Variance(max(0, float(value)), np.trace(expected) ** 2 / (expected**2).sum())


def _within_origins(
    by_year: np.ma.MaskedArray, horizons: Array, shares: Array, correlation: Array
) -> _Variance:
    """From the movements of (population, origin, horizon) about a line in the horizon.

    They are taken for a random walk from the origin plus passing noise. Each mix of the two gives a variance,
    and counts by its restricted likelihood.
    """
    measures, degrees = [], []
    for origin, tested in enumerate(by_year.count(axis=0) > 0):
        if tested.sum() >= _FEWEST_YEARS:
            contrasts, volume, scale = _walks(tuple(horizons[tested]))
            measures.append([*_common(by_year[:, origin, tested], contrasts), volume, scale])
            degrees.append(tested.sum() - 2)
    if not measures:
        return _Variance(0, 0)
    squares, common, volume, scale = np.mean(measures, axis=0)
    each, overlap = np.mean(degrees), shares @ correlation @ shares
    independent = min(sum(degrees), each / overlap)
    likelihood = softmax(-independent / 2 * (np.log(squares + 1e-300) + volume / each))
    # Not knowing the mix costs about half of the degrees of freedom, as benchmarks/significance.py shows.
    return _Variance(likelihood @ (common.clip(0) / each * scale * overlap), independent / 2)


@cache
def _walks(horizons: tuple[int, ...]) -> tuple[Array, Array, Array]:
    """What `_within_origins` needs for each of `_LASTING`, along the first axis.

    That is the contrasts that whiten the movements about a line, the log determinant of those movements'
    covariance, and the variance of the mean over the horizons.
    """
    ahead, lasting = np.array(horizons), _LASTING[:, None, None]
    covariance = lasting * np.minimum.outer(ahead, ahead) + (1 - lasting) * np.eye(ahead.size)
    about_line = np.linalg.svd(np.vander(ahead, 2))[0][:, 2:]
    root = np.linalg.cholesky(about_line.T @ covariance @ about_line)
    volume = 2 * np.log(root.diagonal(axis1=1, axis2=2)).sum(axis=1)
    return np.linalg.solve(root, about_line.T[None]), volume, covariance.mean(axis=(1, 2))
