"""Cells and ages whose deaths or exposures look wrong, and the weights that keep them from spoiling the rest.

A population's scales hold for all its ages, so one erratic age would widen every interval. The data are
therefore first compared with a fit at the prior scales, which they cannot inflate. A misfit counts only if
the neighbouring ages do not share it, because an epidemic or a war strikes many ages at once.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from numpy.typing import NDArray
from scipy.special import kl_div

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import runs
from stackmort.models.smooth_apc.constants import SCALES
from stackmort.models.smooth_apc.inference import Population

Mask = NDArray[np.bool_]

# Added to the prior's log scales. Sound data have heaping on round ages and odd cohorts, so the fit allows
# those. It follows no single cell closely, and lets no age wander off alone.
_SHIFTS = {"single_age": 2.0, "single_cohort": 1.5, "overdispersion": 2.5, "single_age_walk": -3.0}
_NEIGHBOURS = 7  # ages whose median misfit is taken to be shared
_CELL_TOLERANCE, _AGE_TOLERANCE = 0.04, 0.015  # standard deviations of a log rate that are no fault
_YOUNG = 25  # below this age, wars and childhood diseases really do single out an age for years on end
_LENIENCE = 5.0  # the factor on the tolerances at young ages, and in a wide last interval
_CELL_LIMIT = 6.0  # in standard deviations
_AGE_LIMIT, _NEIGHBOUR_LIMIT = 12.0, 2.0  # log likelihood ratios; the second holds next to an erratic age
_SPAN, _BLOCKS = 30, (1, 5, 10)  # an age is judged in spans of about 30 years, by blocks of these lengths
_DISTRUST = 3.0  # errors last for years, so an erratic age is given this many times its scatter as noise
_MAX_ROUNDS, _MOST_NAMED = 12, 8


def screen(population: Population, data: MortalityData) -> tuple[Population, list[str]]:
    """The same crude rates with counts as large as they can be trusted, and what was found, in words.

    Faults are found a few at a time, from the worst on, as each one makes its neighbours look wrong too.
    """
    deaths, age, trusted = population.deaths, population.structure.age, population
    if age.size < _NEIGHBOURS:
        return population, []
    wrong = erratic = proven = np.zeros(deaths.shape, bool)
    lenience = np.where(age < _YOUNG, _LENIENCE, 1.0)
    if age[-1] - age[-2] > age[-2] - age[-3]:
        lenience[-1] = _LENIENCE
    for _ in range(_MAX_ROUNDS):
        alone = population.exposure * np.exp(_smoothed_log_rates(trusted))
        expected = np.stack([alone, alone * _shared_misfit(deaths, alone)])
        cells = _residuals(deaths, expected, lenience * _CELL_TOLERANCE).min(axis=0)
        cells /= _dispersion(cells, alone)
        sound = cells <= _CELL_LIMIT
        evidence, scatter = np.zeros((2, *deaths.shape))
        for span in np.array_split(np.arange(len(deaths)), max(1, round(len(deaths) / _SPAN))):
            evidence[span], scatter[span] = _judge_ages(
                (sound * deaths)[span], (sound * expected)[:, span], lenience * _AGE_TOLERANCE
            )
        evidence[:, age < _YOUNG] = 0

        before = wrong, erratic
        wrong = (wrong & ~sound) | _worst(cells * ~wrong, _CELL_LIMIT)
        if np.array_equal(wrong, before[0]):
            beside = proven @ (np.eye(age.size, k=1) + np.eye(age.size, k=-1)) > 0
            proven = proven | _worst(evidence * ~erratic, _AGE_LIMIT)
            erratic = erratic | proven | (beside & (evidence > _NEIGHBOUR_LIMIT))
        weights = ~wrong / (1 + erratic * alone * (_DISTRUST * scatter) ** 2)
        trusted = replace(population, deaths=weights * deaths, exposure=weights * population.exposure)
        if np.array_equal((wrong, erratic), before):
            break
    return trusted, _notes(data, wrong & ~erratic, erratic)


def _notes(data: MortalityData, wrong: Mask, erratic: Mask) -> list[str]:
    """Of the `wrong` cells and those of `erratic` ages, both by (year, age)."""
    notes = []
    if ages := data.ages[erratic.any(axis=0)].tolist():
        notes.append(
            f"The death rates at {'ages' if ages[1:] else 'age'} {runs(ages)} move much more than chance and "
            f"the neighbouring ages explain, in {runs(data.years[erratic.any(axis=1)].tolist())}. SmoothAPC "
            "gives those data little weight, and leans on the neighbours. Check the deaths and exposures."
        )
    by_age = zip(data.ages, wrong.T, strict=True)
    if places := [f"age {age} in {runs(data.years[at].tolist())}" for age, at in by_age if at.any()]:
        more = ", and at more ages," if places[_MOST_NAMED:] else ""
        notes.append(
            f"The deaths at {'; '.join(places[:_MOST_NAMED])}{more} are far out of line with the "
            "neighbouring ages and years, so SmoothAPC leaves them out. Check the deaths and exposures."
        )
    return notes


def _smoothed_log_rates(population: Population) -> Array:
    """The log rates (year, age) at the prior scales, without shocks or noise."""
    shifts = np.array([_SHIFTS.get(name, 0.0) for name in SCALES])
    calm = np.zeros(len(population.deaths), np.int64)
    filtered = population.filter(population.structure.prior_mean + shifts, population.first_guess(), calm)
    steps = filtered.system.smoothed_steps(filtered.pulls(filtered.errors)[0])
    return filtered.system.accumulate(steps)[1:] @ population.structure.loading.T


def _shared_misfit(deaths: Array, expected: Array) -> Array:
    """For each (year, age), the median of deaths over expected deaths at the nearest ages."""
    medians = np.median(sliding_window_view((deaths + 1) / (expected + 1), _NEIGHBOURS, axis=1), axis=-1)
    return np.pad(medians, ((0, 0), (_NEIGHBOURS // 2,) * 2), mode="edge")


def _residuals(deaths: Array, expected: Array, tolerance: Array) -> Array:
    """Sizes of Poisson deviance residuals, shrunk to allow each log rate an error of this size."""
    return np.sqrt(2 * np.abs(kl_div(deaths, expected)) / (1 + expected * tolerance**2))


def _dispersion(residuals: Array, expected: Array) -> float:
    """How much rougher than counts the data are at most ages, as when deaths are weighted by amounts."""
    telling = residuals[expected > 1]
    return max(1.0, float(np.median(telling)) / 0.6745) if telling.size else 1.0


def _judge_ages(deaths: Array, expected: Array, tolerance: Array) -> tuple[Array, Array]:
    """By age, the evidence that it is erratic, and its relative scatter.

    `deaths` is (year, age), and `expected` is (version, year, age). An age must misfit every version.
    """
    # An age may lie above or below the curve, so long as it always does.
    expected = expected * deaths.sum(axis=0) / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
    evidence = []
    for length in _BLOCKS:
        starts = np.arange(0, len(deaths), length)
        actual = np.add.reduceat(deaths, starts)
        due = np.add.reduceat(expected, starts, axis=1)
        residuals = _residuals(actual, due, tolerance)
        count = np.maximum((due[0] > 0).sum(axis=0), 1)
        square = (residuals**2).sum(axis=1).min(axis=0) / count
        square = np.maximum(square / _dispersion(residuals[1], due[1]) ** 2, 1)
        evidence.append(count * (square - 1 - np.log(square)) / 2)
    scatter = 2 * np.abs(kl_div(deaths, expected[0])).sum(axis=0) / np.maximum(deaths.sum(axis=0), 1e-300)
    return np.max(evidence, axis=0), np.sqrt(scatter)


def _worst(scores: Array, limit: float) -> Mask:
    """The scores that pass the limit, and are not dwarfed by the highest."""
    return scores > max(limit, float(scores.max()) / 3)
