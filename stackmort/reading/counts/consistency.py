"""Accidents that the files themselves give away."""

from itertools import combinations, product

import numpy as np

from stackmort.data.ages import age_label
from stackmort.data.grid import Grid
from stackmort.data.places import is_country, may_be_same_place, same_place
from stackmort.data.words import quote
from stackmort.errors import InputError
from stackmort.reading.counts.series import Series
from stackmort.reading.options import NO_CHECK, WARNING

_OLDEST = 80


def require_one_population(used: list[Series], notes: list[str]) -> None:
    """Refuse tables whose titles, labels or file names are of different places."""
    for one, other in combinations((series.part for series in used), 2):
        for (evidence, first), (kind, second) in product(one.places.items(), other.places.items()):
            comparable = evidence == kind or (
                one.table.block is not other.table.block and is_country(first) and is_country(second)
            )
            if not comparable or same_place(first, second):
                continue
            both = f"{one.label} is for {quote(first)}, but {other.label} is for {quote(second)}"
            # HMD's titles and codes are uniform, so there any difference is real.
            if not (evidence.startswith("column") and may_be_same_place(first, second)):
                raise InputError(
                    f"{both}: two different countries or populations. Give two files for the same one. "
                    f"{NO_CHECK}"
                )
            notes.append(f"{WARNING}{both}. They are taken as one place; check that they are.")


def require_real_people(grids: dict[str, Grid], subject: str, given: set[str]) -> None:
    """Refuse a life table's dx and Lx under any name. Only there does each age lose just its deaths."""
    if "deaths" not in grids:
        return
    single = grids["deaths"].widths == 1
    deaths, lived = (grids[name].values[single] for name in ("deaths", "exposure"))
    died, lost = (deaths[:-1] + deaths[1:]) / 2, lived[:-1] - lived[1:]
    rounding = 1.5 + 0.003 * died
    if "rates" in given:
        # One count was made from the other, and from a rate that may have only five decimals.
        rounding = rounding + lived[1:] / np.maximum(died, 1) * (1 + 1e-5 * lived[1:])
    telling = (died >= 300) & (rounding < 0.2 * died) & ~np.isnan(lost)
    if telling.sum() >= 8 and (np.abs(lost - died) <= rounding)[telling].mean() > 0.8:
        raise InputError(
            f"{subject}: within each year, the exposure falls from age to age by exactly the deaths. So this "
            "is a life table, whose dx and Lx are not counts. Give real deaths and exposures, or rates "
            f"alone. {NO_CHECK}"
        )


def require_periods(used: list[Series]) -> None:
    """Refuse cohort data that have lost their title. Each later cohort is known up to one age less."""
    for series in used:
        grid = series.grid
        known = grid.values > 0
        years = np.flatnonzero(known.any(axis=0))[-8:]
        oldest = np.array([grid.ages[known[:, year]].max() for year in years])
        if years.size == 8 and (np.diff(oldest) == -1).all() and oldest[-1] < 95:
            raise InputError(
                f"{series.table.sheet.label} looks like cohort data: each year stops one age before the "
                f"last, down to age {oldest[-1]} in {grid.years[years[-1]]}. Give data by calendar year, not "
                f"by year of birth. {NO_CHECK}"
            )


def require_different(grids: dict[str, Grid], subject: str) -> None:
    """Refuse the same numbers given twice."""
    if len(grids) == 2:
        one, other = (grid.values for grid in grids.values())
        both = ~np.isnan(one + other)
        if one[both].any() and np.array_equal(one[both], other[both]):
            raise InputError(
                f"{subject}: {' equal '.join(grids)} in every cell, so the two are identical and the same "
                "table was probably saved twice. Replace the wrong one."
            )


def settle_empty_cells(grids: dict[str, Grid], used: list[Series], notes: list[str]) -> None:
    """Refuse deaths where nobody lived, unless they are the known oddity of the oldest ages.

    Somebody can reach an age and die between two counts of the population, and be in neither.
    """
    if "deaths" not in grids:
        return
    deaths = grids["deaths"]
    odd = (deaths.values > 0) & (grids["exposure"].values == 0)
    source = used[-1].part
    if source.quantity == "population" or source.is_hmd or source.table.sheet.published:
        excused = odd & (deaths.ages >= _OLDEST)[:, None]
        if excused.any():
            notes.append(
                f"{excused.sum():,} cells from age {deaths.ages[excused.any(axis=1)][0]} up have deaths but "
                "no exposure, and are left out of every fit."
            )
        odd &= ~excused
    if not odd.any():
        return
    row, column = np.argwhere(odd)[0]
    age, year, count = deaths.ages[row], deaths.years[column], deaths.values[row, column]
    after = deaths.ages[np.flatnonzero(odd.any(axis=1))[-1] + 1 :]
    ages = after if after.size > row else deaths.ages[:row]
    remedy = (
        f", or leave the age out with --ages {ages[0]}-{ages[-1]}. In Python, that is age=slice({ages[0]}, "
        f"{ages[-1]})"
        if ages.size
        else ""
    )
    raise InputError(
        f"{used[0].at(age, year)}: {count:g} death{'' if count == 1 else 's'} at age "
        f"{age_label(age, deaths.widths[row])} in {year}, but the exposure there is 0. Correct the "
        f"exposure{remedy}."
    )
