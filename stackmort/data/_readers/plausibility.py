"""Accidents that show only in the numbers: rates that no human population has."""

import numpy as np
from numpy.typing import NDArray

from stackmort.data._grid import Grid
from stackmort.data._readers.options import NO_CHECK, WARNING, option
from stackmort.errors import InputError

_ODD = 15
"""How many times above or below the yardstick adult rates must be to raise a doubt."""
_IMPOSSIBLE = 200


def check(grids: dict[str, Grid], subject: str, given: set[str], notes: list[str], *, separate: bool) -> None:
    """Refuse impossible rates, and note unlikely ones. `separate` says that two tables were put together."""
    axes = next(iter(grids.values()))
    deaths = grids["deaths" if "deaths" in grids else "rates"].values
    exposure = grids["exposure"].values if "exposure" in grids else np.ones_like(deaths)
    known = ~np.isnan(deaths) & (exposure > 0)
    deaths, exposure = np.where(known, deaths, 0), np.where(known, exposure, 0)
    seen = known.any(axis=1)
    if not seen.any():
        raise InputError(f"{subject}: no cell has both deaths and an exposure above 0. Check the exposure.")
    ages = (axes.ages + np.minimum(axes.widths, 10) / 2)[seen]
    rates = deaths.sum(axis=1)[seen] / exposure.sum(axis=1)[seen]
    _require_possible(ages, rates, subject, given)
    adult = (ages >= 40) & (ages < 95)
    expected = (exposure.sum(axis=1)[seen] * _yardstick(ages))[adult]
    if adult.any() and ("exposure" not in grids or expected.sum() >= 200):
        level = np.average(rates[adult] / _yardstick(ages[adult]), weights=expected)
        if not 1 / _ODD < level < _ODD:
            size = f"{level:,.0f} times" if level > 1 else f"{level:.2g} of"
            doubt = (
                f"{subject}: adult death rates are about {size} the usual. Check the units, and that the numbers "
                "are of the same people, not of two different countries."
            )
            if separate and adult.sum() >= 20:
                raise InputError(f"{doubt} {NO_CHECK}")
            notes.append(WARNING + doubt)
    if given == {"deaths", "exposure"} and separate:
        _require_same_generations(axes, deaths, exposure, subject)
    if "exposure" in grids:
        _note_odd_years(axes, deaths, exposure, subject, notes)
        _note_odd_cells(axes, deaths, exposure, subject, notes)


def _yardstick(ages: NDArray[np.float64]) -> NDArray[np.float64]:
    """A rough human death rate: 1% at 60 and 6% at 80. It only has to be right to a power of ten."""
    return np.minimum(0.0005 + 0.00004 * np.exp(0.092 * ages), 0.7)


def _require_possible(
    ages: NDArray[np.float64], rates: NDArray[np.float64], subject: str, given: set[str]
) -> None:
    judged = (ages < 90) if (ages < 90).any() else np.ones(ages.size, dtype=bool)
    ages, rates = ages[judged], rates[judged]
    excess = np.median((rates / _yardstick(ages))[ages >= 10]) if (ages >= 10).any() else 0
    if np.median(rates) <= (0.7 if ages[0] < 90 else 5) and excess <= _IMPOSSIBLE:
        return
    middle = np.argsort(rates)[rates.size // 2]
    found = f"{subject}: the death rate at age {int(ages[middle])} would be {rates[middle]:,.4g} a year."
    factor = np.median(rates / _yardstick(ages))
    if "rates" in given:
        base = min((100, 1000, 100_000), key=lambda base: abs(np.log(max(factor, 1) / base)))
        cause = f"The rates seem to be per {base:,}. If so, use {option('rates_per', base)}."
    else:
        swapped = "Deaths and exposure seem to be swapped. If so, exchange them."
        thousands = f"The exposure seems to be in thousands. If so, use {option('exposure_unit', 1000)}."
        # Rates rise with adult age, whatever their unit; turned upside down, they fall.
        adults = rates[ages >= 30]
        if adults.size >= 5 and adults[0] > 0 and not 0.5 < adults[-1] / adults[0] < 2:
            cause = swapped if adults[-1] < adults[0] else thousands
        else:
            cause = f"Deaths and exposure may be swapped, or the exposure in thousands; for that, use {option('exposure_unit', 1000)}."
        if cause == thousands and not 100 < factor < 10_000:
            cause = "Check the unit of the exposure, and that the numbers are not of two different countries."
    raise InputError(f"{found} {cause} {NO_CHECK}")


def generation_slope(
    axes: Grid, deaths: NDArray[np.float64], exposure: NDArray[np.float64]
) -> tuple[float, float]:
    """How far the bumps in exposure from one age to the next show in the deaths, with a standard error.

    Rates are smooth in age, so a large generation has many deaths and the slope is near 1. If deaths and
    exposure are of different people, it is near 0.
    """
    rows = (axes.ages >= 30) & (axes.ages < 90) & (axes.widths == 1)
    counts, lived = (np.where(deaths >= 10, values, np.nan)[rows] for values in (deaths, exposure))
    x, y = (np.diff(np.log(values), n=2, axis=0) for values in (lived, counts))
    usable = ~np.isnan(x + y)
    if usable.sum() < 200:
        return 1.0, np.inf
    # Poisson noise, and a floor for the roughness that even a huge population has.
    x, y, weights = x[usable], y[usable], 1 / (6 / counts[1:-1][usable] + 0.001)
    if (information := np.sum(weights * x**2)) < 1:
        return 1.0, np.inf
    slope = np.sum(weights * x * y) / information
    return slope, np.sqrt(max(1, np.mean(weights * (y - slope * x) ** 2)) / information)


def _require_same_generations(
    axes: Grid, deaths: NDArray[np.float64], exposure: NDArray[np.float64], subject: str
) -> None:
    slope, error = generation_slope(axes, deaths, exposure)
    if slope + 4 * error < 0.5:
        raise InputError(
            f"{subject}: the large and small generations in the exposure do not show in the deaths. They may be of "
            f"two different countries, or their ages or years may be shifted. Give files for the same people. {NO_CHECK}"
        )


def _note_odd_years(
    axes: Grid, deaths: NDArray[np.float64], exposure: NDArray[np.float64], subject: str, notes: list[str]
) -> None:
    """Compare each year's deaths with what the year before would give."""
    both = (exposure[:, 1:] > 0) & (exposure[:, :-1] > 0)
    earlier = deaths[:, :-1] / np.where(both, exposure[:, :-1], np.inf)
    expected, actual = (earlier * exposure[:, 1:]).sum(axis=0), (deaths[:, 1:] * both).sum(axis=0)
    ratios = np.where(np.maximum(expected, actual) >= 500, actual / np.maximum(expected, 1e-9), 1)
    if (jumps := np.flatnonzero((ratios > 8) | (ratios < 1 / 8))).size:
        notes.append(
            f"{WARNING}{subject}: death rates in {axes.years[jumps[0] + 1]} are {ratios[jumps[0]]:.2g} times those of "
            "the year before. Check that year's numbers and units."
        )
    elif ratios.size and ratios[-1] < 0.7:
        notes.append(
            f"{WARNING}{subject}: death rates in {axes.years[-1]} are {1 - ratios[-1]:.0%} below the year before. If "
            f"the year is incomplete, leave it out with --years {axes.years[0]}-{axes.years[-2]}."
        )


def _note_odd_cells(
    axes: Grid, deaths: NDArray[np.float64], exposure: NDArray[np.float64], subject: str, notes: list[str]
) -> None:
    odd = (deaths > np.maximum(exposure, 5)) & ((axes.ages > 0) & (axes.ages < 80))[:, None]
    if odd.any():
        row, column = np.argwhere(odd)[0]
        notes.append(
            f"{WARNING}{subject}: {deaths[row, column]:g} deaths at age {axes.ages[row]} in {axes.years[column]} "
            f"exceed the exposure of {exposure[row, column]:g}, which is only usual at the oldest ages. Check that cell."
        )
