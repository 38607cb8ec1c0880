"""Accidents that show only in the numbers: rates that no human population has."""

from typing import NamedTuple, NoReturn

import numpy as np
from numpy.typing import NDArray

from stackmort.data.ages import yardstick
from stackmort.data.grid import Grid
from stackmort.errors import InputError
from stackmort.reading.options import NO_CHECK, WARNING, option

Array = NDArray[np.float64]

ODD = 15
"""How many times above or below the yardstick adult rates must be to raise a doubt."""
IMPOSSIBLE = 200
_UNBALANCED, _GRAVELY_UNBALANCED = 0.07, 0.12
"""How far, on a log scale, deaths may be from the number by which old generations shrink."""


class _Counts(NamedTuple):
    """Deaths and exposure, both 0 where either is not known. Rates alone have an exposure of 1."""

    axes: Grid
    deaths: Array
    exposure: Array
    subject: str


def check(
    grids: dict[str, Grid],
    subject: str,
    given: set[str],
    notes: list[str],
    *,
    strangers: bool,
    national: bool,
) -> None:
    """Refuse impossible rates, and note unlikely ones.

    `strangers` marks two tables that nothing shows to be of one place. `national` marks a whole country's.
    """
    axes = grids["deaths" if "deaths" in grids else "rates"]
    exposure = grids["exposure"].values if "exposure" in grids else np.ones_like(axes.values)
    known = ~np.isnan(axes.values) & (exposure > 0)
    if not known.any():
        raise InputError(f"{subject}: no cell has both deaths and an exposure above 0. Check the exposure.")
    counts = _Counts(axes, np.where(known, axes.values, 0), np.where(known, exposure, 0), subject)
    _require_possible(counts, given)
    if "exposure" in grids:
        _require_chance(counts)
    doubts = [(_odd_level(counts, counted="exposure" in grids), strangers and axes.ages.size >= 20)]
    if strangers and "rates" not in given and (imbalance := _imbalance(counts)) > _UNBALANCED:
        doubt = (
            f"at ages 75-90, generations shrink in the exposure by numbers that are some {imbalance:.0%} off "
            "their deaths. The files may be of two different countries or sexes; give two for the same "
            "people."
        )
        doubts.append((doubt, national and imbalance > _GRAVELY_UNBALANCED))
    doubts.append((_odd_ages(counts), False))
    if "exposure" in grids:
        doubts += [(_odd_year(counts), False), (_odd_cell(counts), False)]
    for doubt, grave in doubts:
        if doubt and grave:
            raise InputError(f"{subject}: {doubt} {NO_CHECK}")
        if doubt:
            notes.append(f"{WARNING}{subject}: {doubt}")


def _by_age(counts: _Counts) -> tuple[Array, Array, Array]:
    """The middle, the death rate and the exposure of each age group that has any, over all years."""
    exposure = counts.exposure.sum(axis=1)
    seen = exposure > 0
    middles = counts.axes.ages + np.minimum(counts.axes.widths, 10) / 2
    return middles[seen], counts.deaths.sum(axis=1)[seen] / exposure[seen], exposure[seen]


def _require_possible(counts: _Counts, given: set[str]) -> None:
    ages, rates, _ = _by_age(counts)
    if ages[0] < 90:
        ages, rates = ages[ages < 90], rates[ages < 90]
    excess = np.median((rates / yardstick(ages))[ages >= 10]) if ages[-1] >= 10 else 0
    if np.median(rates) > (0.7 if ages[0] < 90 else 5) or excess > IMPOSSIBLE:
        _refuse_rates(counts.subject, ages, rates, given)


def _refuse_rates(subject: str, ages: Array, rates: Array, given: set[str]) -> NoReturn:
    factor, adults = np.median(rates / yardstick(ages)), rates[ages >= 30]
    unit, size = (1000, "thousands") if factor < 30_000 else (1_000_000, "millions")
    scaled = option("exposure_unit", unit)
    if "rates" in given:
        base = min((100, 1000, 100_000), key=lambda base: abs(np.log(max(factor, 1) / base)))
        # Rates per 10,000 are rare, and look like high ones per 1,000 or low ones per 100,000.
        base = 10_000 if 3500 < factor < 19_000 else base
        cause = f"The rates seem to be per {base:,}. If so, use {option('rates_per', base)}."
    elif adults.size < 5 or adults[0] / 2 <= adults[-1] <= adults[0] * 2:
        cause = f"Deaths and exposure may be swapped, or the exposure in {size}; then use {scaled}."
    elif adults[-1] < adults[0]:
        # Rates rise with adult age, whatever their unit. Turned upside down, they fall.
        cause = "Deaths and exposure seem to be swapped. If so, use --deaths and --exposure, or --column."
    else:
        cause = (
            f"The exposure may be in {size}; then use {scaled}. "
            "Or the numbers may be of two different countries."
        )
    middle = np.argsort(rates)[rates.size // 2]
    raise InputError(
        f"{subject}: the death rate at age {int(ages[middle])} would be {rates[middle]:,.4g} a year. "
        f"{cause} {NO_CHECK}"
    )


def _require_chance(counts: _Counts) -> None:
    """Refuse deaths that jump from year to year as sums of money do: widely, and far beyond chance."""
    deaths, exposure = counts.deaths[:, -20:], counts.exposure[:, -20:]
    with np.errstate(all="ignore"):
        expected = exposure[:, 1:-1] * (deaths[:, :-2] + deaths[:, 2:]) / (exposure[:, :-2] + exposure[:, 2:])
        # A year may be high or low at every age, so each age is compared with the next.
        misses = np.abs(np.diff(deaths[:, 1:-1] / expected, axis=0))
    telling = (expected[1:] > 100) & (expected[:-1] > 100)
    misses = misses[telling]
    if misses.size >= 20 and np.median(misses) > 0.2 and np.median(misses**2 * expected[1:][telling]) > 100:
        raise InputError(
            f"{counts.subject}: the deaths scatter far more than numbers of people do, so they may be "
            f"amounts of money. Intervals need deaths and exposure by lives. {NO_CHECK}"
        )


def _odd_level(counts: _Counts, *, counted: bool) -> str:
    ages, rates, exposure = _by_age(counts)
    adult = (ages >= 40) & (ages < 95)
    expected = (exposure * yardstick(ages))[adult].sum()
    if expected <= (200 if counted else 0):
        return ""
    level = (rates * exposure)[adult].sum() / expected
    if 1 / ODD < level < ODD:
        return ""
    return (
        f"adult death rates are about {f'{level:,.0f} times' if level > 1 else f'{level:.2g} of'} the usual. "
        "Check the units, and that the numbers are of the same people, not of two different countries."
    )


def _odd_ages(counts: _Counts) -> str:
    ages, rates, _ = _by_age(counts)
    if not 5 < ages[-1] < 30 or rates[-3:].min() < 0.02 or rates[-1] < 3 * np.median(rates):
        return ""
    return (
        f"the death rate at age {int(ages[-1])} is {rates[-1]:.2g}, as it is among the old. Check that the "
        "ages are in years, and do not just number the age groups."
    )


def _imbalance(counts: _Counts) -> float:
    """The typical log ratio of a generation's deaths to its shrinking, at ages when few people migrate."""
    rows = (counts.axes.ages >= 75) & (counts.axes.ages <= 90) & (counts.axes.widths == 1)
    deaths, exposure = counts.deaths[rows], counts.exposure[rows]
    if rows.sum() < 12:
        return 0
    known = (exposure[:-1, :-1] > 0) & (exposure[1:, 1:] > 0)
    lived = exposure[:-1, :-1] * known
    lost, died = lived - exposure[1:, 1:] * known, (deaths[:-1, :-1] + deaths[1:, 1:]) / 2 * known
    # A scheme that people join and leave does not thin out ever faster with age, and proves nothing.
    if not lost[-4:].sum() * lived[:4].sum() > 1.5 * lost[:4].sum() * lived[-4:].sum() > 0:
        return 0
    generations = range(1 - lost.shape[0], lost.shape[1])
    lost, died = (np.array([cells.trace(offset) for offset in generations]) for cells in (lost, died))
    usable = (lost >= 200) & (died > 0)
    return np.median(np.abs(np.log(died[usable] / lost[usable]))) if usable.sum() >= 10 else 0


def _odd_year(counts: _Counts) -> str:
    """Compare each year's deaths with what the rates of the year before would give."""
    deaths, exposure, years = counts.deaths, counts.exposure, counts.axes.years
    both = (exposure[:, 1:] > 0) & (exposure[:, :-1] > 0)
    earlier = deaths[:, :-1] / np.where(both, exposure[:, :-1], np.inf)
    expected, actual = (earlier * exposure[:, 1:]).sum(axis=0), (deaths[:, 1:] * both).sum(axis=0)
    ratios = np.where(np.maximum(expected, actual) >= 500, actual / np.maximum(expected, 1e-9), 1)
    if (jumps := np.flatnonzero((ratios > 20) | (ratios < 1 / 20))).size:
        return (
            f"death rates in {years[jumps[0] + 1]} are {ratios[jumps[0]]:.2g} times those of the year "
            "before. Check that year's numbers and units."
        )
    if ratios.size and ratios[-1] < 0.7:
        return (
            f"death rates in {years[-1]} are {1 - ratios[-1]:.0%} below the year before. "
            f"If the year is incomplete, leave it out with --years {years[0]}-{years[-2]}."
        )
    return ""


def _odd_cell(counts: _Counts) -> str:
    ages = counts.axes.ages
    odd = (counts.deaths > np.maximum(counts.exposure, 5)) & ((ages > 0) & (ages < 80))[:, None]
    if not odd.any():
        return ""
    row, column = np.argwhere(odd)[0]
    return (
        f"{counts.deaths[row, column]:g} deaths at age {ages[row]} in {counts.axes.years[column]} exceed the "
        f"exposure of {counts.exposure[row, column]:g}, which is usual only at the oldest ages. Check that "
        "cell."
    )
