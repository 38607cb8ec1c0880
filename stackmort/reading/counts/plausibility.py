"""Accidents that show only in the numbers: rates and counts that no human population has.

Each check says what it finds wrong. Deaths and exposure are by (age, year), with NaN where either is not
known. Rates alone are deaths with an exposure of 1.
"""

from bisect import bisect
from collections.abc import Iterator

import numpy as np

from stackmort.arrays import Array
from stackmort.data.ages import yardstick
from stackmort.data.grid import Grid
from stackmort.errors import InputError
from stackmort.reading.counts.part import names_of
from stackmort.reading.counts.series import Extract
from stackmort.reading.labelling import places
from stackmort.reading.options import NO_CHECK, WARNING, option
from stackmort.reading.sheet import Indices

#: How many times above or below the yardstick adult rates must be to raise a doubt, and to be refused.
ODD, IMPOSSIBLE = 15, 200
#: The same for the `imbalance`.
UNBALANCED, GRAVELY_UNBALANCED = 0.07, 0.12

Findings = Iterator[str]


@np.errstate(all="ignore")
def check(grids: dict[str, Grid], given: dict[str, Grid], used: list[Extract]) -> None:
    """Refuse impossible numbers, and warn of unlikely ones. `grids` were made of those `given`."""
    (values, ages, widths, years), *others = grids.values()
    lived = others[0].values if others else 1
    first = used[0]
    last = used[-1]
    deaths, exposure = (np.where((values >= 0) & (lived > 0), one, np.nan) for one in (values, lived))
    by_age = np.array([ages + widths.clip(0, 10) / 2, *np.nansum([deaths, exposure], axis=2)])
    middles, died, lives = by_age[:, by_age[2] > 0]
    if not middles.size:
        raise InputError(f"{names_of(used)}: no cell has both deaths and an exposure above 0. Check them.")
    singles, is_derived = widths == 1, "rates" in given
    refusals = [
        *(finding for series in used for finding in _cohorts(series.grid)),
        *_twice(given),
        *_life_table(deaths[singles], exposure[singles], is_derived),
        *_too_high(middles, died / lives, is_derived),
        *_money(deaths[:, -20:], exposure[:, -20:]),
    ]
    doubts = [*_numbered_ages(middles[-1], died / lives), *_odd_year(deaths, exposure, years)]
    for row, column in np.argwhere((deaths > exposure.clip(5)) & ((ages > 0) & (ages < 80))[:, None])[:1]:
        doubts.append(
            f"the deaths at age {ages[row]} in {years[column]} exceed the exposure, which is usual only "
            "at the oldest ages. Check that cell."
        )
    # Nothing shows that two such tables are of one place.
    shared = (places(first).keys() & places(last).keys()) - {"file name"}
    are_strangers = first.block is not last.block and not shared
    adult = (middles > 40) & (middles < 95)
    old = singles & (ages >= 75) & (ages <= 90)
    expected = (lives * yardstick(middles)) @ adult
    if expected > 200 * len(others) and not 1 / ODD < (level := died @ adult / expected) < ODD:
        (refusals if are_strangers and ages.size >= 20 else doubts).append(
            f"adult death rates are about {level:.3g} times the usual. Check the units, and that the numbers "
            "are of the same people, not of two different countries."
        )
    if are_strangers and not is_derived and (gap := imbalance(deaths[old], exposure[old])) > UNBALANCED:
        (refusals if gap > GRAVELY_UNBALANCED and first.is_hmd and last.is_hmd else doubts).append(
            f"at ages 75-90, generations shrink in the exposure by numbers that are some {gap:.0%} off their "
            "deaths. The files may be of two different countries or sexes; give two for the same people."
        )
    if refusals:
        raise InputError(f"{names_of(used)}: {refusals[0]} {NO_CHECK}")
    first.sheet.notes += [f"{WARNING}{names_of(used)}: {doubt}" for doubt in doubts]


def _cohorts(grid: Grid) -> Findings:
    """Cohort data that have lost their title. Each later cohort is known up to one age less."""
    oldest = np.max((grid.values.T > 0) * grid.ages, axis=1)
    oldest = oldest[oldest > 0][-8:]
    if np.diff(oldest).tolist() == [-1] * 7 and oldest.min() < 95:
        yield (
            "these look like cohort data, since each year stops one age before the last. Give data by "
            "calendar year, not by year of birth."
        )


def _twice(given: dict[str, Grid]) -> Findings:
    """The same numbers as both quantities."""
    one, *others = (grid.values for grid in given.values())
    if others and np.nansum(one) and not np.nansum(abs(one - others)):
        yield f"{' equal '.join(given)} in every cell, so the two are identical. Replace the wrong one."


def _life_table(deaths: Array, lived: Array, is_derived: bool) -> Findings:
    """A life table's dx and Lx under any name. Only there does each age lose just its deaths."""
    died, later = (deaths[:-1] + deaths[1:]) / 2, lived[1:]
    # A count that `is_derived` was made from the other, and from a rate that may have only five decimals.
    rounding = 1.5 + 0.003 * died + is_derived * later / died * (1 + 1e-5 * later)
    fits = (abs(lived[:-1] - later - died) <= rounding)[(died >= 300) & (rounding < 0.2 * died)]
    if fits.size >= 8 and fits.mean() > 0.8:
        yield (
            "within each year, the exposure falls from age to age by exactly the deaths. So this is a life "
            "table, whose dx and Lx are not counts. Give real deaths and exposures, or rates alone."
        )


def _too_high(ages: Array, rates: Array, were_given: bool) -> Findings:
    """Rates in another unit, an exposure in thousands, or two files that were swapped."""
    most = 0.7 if ages[0] < 90 else 5
    ages, rates = (ages[ages < 90], rates[ages < 90]) if ages[0] < 90 else (ages, rates)
    excess = np.median((rates / yardstick(ages))[ages >= min(10, ages[-1])])
    adults = rates[ages >= 30]
    if np.median(rates) <= most and (excess <= IMPOSSIBLE or ages[-1] < 10):
        return
    if were_given:
        # Rates per 10,000 are rare, and look like high ones per 1,000 or low ones per 100,000.
        base = 100 * 10 ** bisect([316, 3500, 19_000], excess)
        cause = f"The rates seem to be per {base:,}. If so, use {option('rates_per', base)}."
    elif adults.size > 4 and adults[-1] < adults[0] / 2:
        # Rates rise with adult age, whatever their unit. Turned upside down, they fall.
        cause = "Deaths and exposure seem to be swapped. If so, use --deaths and --exposure, or --column."
    else:
        unit, size = (1_000_000, "millions") if excess > 30_000 else (1000, "thousands")
        cause = (
            f"The exposure may be in {size}; then use {option('exposure_unit', unit)}. Or deaths and "
            "exposure may be swapped, or be of two different countries."
        )
    yield f"the typical death rate would be {np.median(rates):,.4g} a year. {cause}"


def _money(deaths: Array, exposure: Array) -> Findings:
    """Deaths that jump from year to year as sums of money do: widely, and far beyond chance."""
    died, lived = (one[:, :-2] + one[:, 2:] for one in (deaths, exposure))
    expected = exposure[:, 1:-1] * died / lived
    expected[expected <= 100] = np.nan
    # A year may be high or low at every age, so each age is compared with the next.
    misses = abs(np.diff(deaths[:, 1:-1] / expected, axis=0))
    if (
        (misses >= 0).sum() >= 20
        and np.nanmedian(misses) > 0.2
        and np.nanmedian(misses**2 * expected[1:]) > 100
    ):
        yield (
            "the deaths scatter far more than numbers of people do, so they may be amounts of money. "
            "Intervals need deaths and exposure by lives."
        )


def imbalance(deaths: Array, exposure: Array) -> float:
    """The typical log ratio of a generation's deaths to its shrinking, at ages when few people migrate."""
    lost = exposure[:-1, :-1] - exposure[1:, 1:]
    died = (deaths[:-1, :-1] + deaths[1:, 1:]) / 2
    thinning = np.nansum(lost, axis=1) / np.nansum(exposure, axis=1)[1:]
    # A scheme that people join and leave does not thin out ever faster with age, and proves nothing.
    if thinning.size < 11 or not thinning[-4:].sum() > 1.5 * thinning[:4].sum() > 0:
        return 0
    generations = range(-len(lost), lost.shape[1])
    lost, died = (np.array([*map(np.nan_to_num(one).trace, generations)]) for one in (lost, died))
    ratios = (died / lost)[(lost >= 200) & (died > 0)]
    return float(np.median(abs(np.log(ratios)))) if ratios.size >= 10 else 0


def _numbered_ages(last_age: float, rates: Array) -> Findings:
    """Young ages with the rates of the old."""
    if 5 < last_age < 30 and rates[-3:].min() >= 0.02 and rates[-1] >= 3 * np.median(rates):
        yield (
            "the last ages are young, but have the death rates of the old. Check that the ages are in years, "
            "and do not just number the age groups."
        )


def _odd_year(deaths: Array, exposure: Array, years: Indices) -> Findings:
    """A year whose deaths are far from what the rates of the year before would give."""
    cells = (deaths / exposure)[:, :-1] * exposure[:, 1:]
    expected, actual = np.nansum([cells, deaths[:, 1:] * (cells >= 0)], axis=1)
    for year, ratio, size in zip(years[1:], actual / expected, np.maximum(expected, actual), strict=True):
        if size >= 500 and not (0.7 if year == years[-1] else 0.05) < ratio < 20:
            yield (
                f"death rates in {year} are {ratio:.2g} times those of the year before. Check its numbers "
                f"and units. If it is incomplete, leave it out with --years {years[0]}-{year - 1}."
            )
            return
