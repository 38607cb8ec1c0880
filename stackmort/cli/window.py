"""The ages and years to fit, where the user has not chosen them."""

from collections.abc import Iterable, Sequence

import numpy as np
from numpy.typing import NDArray

from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError

DEFAULT_AGES = (50, 90)
DEFAULT_YEARS = 30


def choose_window(
    data: MortalityData,
    *,
    ages: slice | None,
    years: slice | None,
    excluded: Sequence[int] | None,
    is_scheme: bool = False,
    beside: Iterable[MortalityData] = (),
) -> MortalityData:
    """Select the ages and years that may be used. Each choice made for the user joins the data's notes.

    The populations `beside` this one count in the choice of years, so that the forecasts start together.
    """
    data = data.sel(age=ages, year=years)
    notes = []
    for axis, wanted, present in (("ages", ages, data.ages), ("years", years, data.years)):
        last = present[-1] + (data.age_widths[-1] - 1 if axis == "ages" else 0)
        if wanted and ((wanted.start or present[0]) < present[0] or (wanted.stop or last) > last):
            notes.append(f"Of the {axis} asked for, the data have {present[0]}-{present[-1]}.")
    if not data.rates.notnull().any():
        raise InputError("Every cell in these ages and years is missing. Choose other --ages or --years.")

    narrows = ages is None and not is_scheme
    if years is None:
        filled = [_years_with_data(population, narrows) for population in (data, *beside)]
        known = np.intersect1d(data.years, np.concatenate(filled))
        data = data.sel(year=slice(known[-DEFAULT_YEARS:][0], known[-1]))
        notes.append(f"Using the years {data.years[0]}-{data.years[-1]}. Choose others with --years.")
    if ages is None:
        known = data.ages[data.rates.notnull().any("year").values]
        data = data.sel(age=slice(known[0], known[-1]))
        if narrows and (usual := usual_ages([data])) and usual != (known[0], known[-1]):
            notes.append(
                f"Forecasting ages {usual[0]}-{usual[1]}. A model that can learn from other ages does; with "
                "--ages, no others are used."
            )
        else:
            notes.append(f"Using ages {known[0]}-{known[-1]}. Choose others with --ages.")

    if excluded:
        if outside := [str(year) for year in excluded if year not in data.years]:
            notes.append(f"--exclude-years names {', '.join(outside)}, outside the fitted years.")
        data = without_years(data, excluded)
    data.notes += tuple(notes)
    return data


def usual_ages(populations: Iterable[MortalityData]) -> tuple[int, int] | None:
    """The first and last age to forecast when the user names none, or None for all that there are."""
    ends = []
    for data in populations:
        known = data.ages[data.rates.notnull().any("year").values]
        covered = known[(known >= DEFAULT_AGES[0]) & (known <= DEFAULT_AGES[1])]
        # A table that barely reaches the pension ages is about something else, so all of it is used.
        if covered.size < 4 or covered[-1] - covered[0] < 20:
            return None
        ends.append((int(covered[0]), int(covered[-1])))
    return max(first for first, _ in ends), min(last for _, last in ends)


def _years_with_data(data: MortalityData, at_usual_ages: bool) -> NDArray[np.int64]:
    if at_usual_ages and (usual := usual_ages([data])):
        data = data.sel(age=slice(*usual))
    return data.years[data.rates.notnull().any("age").values]


def without_years(data: MortalityData, excluded: Sequence[int] | None) -> MortalityData:
    """The data with those of the excluded years that they have marked as missing."""
    return data.exclude_years(year for year in excluded or () if year in data.years)
