"""Accidents that the files themselves give away."""

from itertools import permutations, product

import numpy as np

from stackmort.data.grid import Grid
from stackmort.data.places import is_country, may_be_same_place, same_place
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.counts.repeats import knows
from stackmort.reading.counts.series import Extract
from stackmort.reading.labelling import is_sex, places
from stackmort.reading.options import NO_CHECK, WARNING


def require_same_people(used: list[Extract]) -> None:
    """Refuse tables of different places. Warn where the user picked some of the people in only one."""
    named = {one: places(one).items() for one in used}
    for one, other in permutations(used, 2):
        for label in one.narrowed:
            if not (knows(other, text := one.texts(label)[0]) or (is_sex(label) and other.sex)):
                one.note(
                    f"it was cut to {quote(text)}, but {other} does not say that it is for those people "
                    "alone. Check that it is.",
                    WARNING,
                )
        for (evidence, first), (kind, second) in product(named[one], named[other]):
            are_countries = one.block is not other.block and is_country(first) and is_country(second)
            if (evidence == kind or are_countries) and one.options.check and not same_place(first, second):
                # HMD's titles and codes are uniform, so there any difference is real.
                if are_countries or not (kind.startswith("column") and may_be_same_place(first, second)):
                    raise InputError(
                        f"{one} is for {quote(first)}, but {other} is for {quote(second)}: two different "
                        f"countries or populations. Give two files for the same one. {NO_CHECK}"
                    )
                used[0].note(
                    f"{listing(sorted([first, second]))} are taken as one place. Check that they are.",
                    WARNING,
                )


def settle_empty_cells(grids: dict[str, Grid], used: list[Extract]) -> None:
    """Refuse deaths where nobody lived, unless they are the known oddity of the oldest ages.

    Somebody can reach an age and die between two counts of the population, and be in neither.
    """
    (deaths, ages, _, years), cell, source = grids["deaths"], used[0], used[-1]
    rows, columns = np.nonzero((deaths > 0) & (grids["exposure"].values == 0))
    if not rows.size:
        return
    age, year, count = ages[rows[0]], years[columns[0]], deaths[rows[0], columns[0]]
    if age >= 80 and (source.quantity == "population" or source.is_hmd or source.sheet.published):
        return cell.note(
            f"{rows.size:,} cells from age {age} up have deaths but no exposure, and are left out."
        )
    cell = cell.take(cell.roles["age"], lambda text: str(age) in words(text))
    cell = cell.take(cell.roles["year"], lambda text: str(year) in text)
    kept = [*max(ages[: rows[0]], ages[rows[-1] + 1 :], key=len)] or ["FIRST", "LAST"]
    raise InputError(
        f"{cell.at(0) if cell.cells.size else cell}: {count:g} death{'s' * int(count != 1)} at age {age} in "
        f"{year}, but the exposure there is 0. Correct the exposure, or leave the age out with --ages "
        f"{kept[0]}-{kept[-1]}. In Python, that is age=slice({kept[0]}, {kept[-1]})."
    )
