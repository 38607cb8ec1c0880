"""The ages and years to fit, where the user has not chosen them."""

from collections.abc import Callable, Iterable, Mapping
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.core.counts import known_ages, known_years
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError

USUAL_AGES, USUAL_YEARS = (50, 90), 30


def choose_window(
    data: Any, ages: slice | None, years: slice | None, excluded: Iterable[int], *, is_scheme: bool = False
) -> Any:
    """A population or a panel at the ages and years that may be used. Each choice joins the data's notes."""
    narrows = ages is None and not is_scheme
    data = for_each(data, lambda one: _selected(one, ages, years))
    if years is None:
        # All the populations count, so that their forecasts start together.
        known = np.unique(np.concatenate([_years_with_data(one, narrows) for one in populations_of(data)]))
        first, last = known[-USUAL_YEARS:][0], known[-1]
        note = f"Using the years {first}-{last}. Choose others with --years."
        data = for_each(data, lambda one: _noting(one.sel(year=slice(first, last)), note))
    if ages is None:
        data = for_each(data, lambda one: _at_known_ages(one, narrows))
    present = {year for one in populations_of(data) for year in one.years}
    if outside := ", ".join(str(year) for year in excluded if year not in present):
        data = for_each(
            data, lambda one: _noting(one, f"--exclude-years names {outside}, outside the fitted years.")
        )
    return without_years(data, excluded)


def usual_ages(data: Any) -> tuple[int, int] | None:
    """The first and last age to forecast when the user names none, or None for all that there are."""
    ends = []
    for known in map(known_ages, populations_of(data)):
        covered = known[(known >= USUAL_AGES[0]) & (known <= USUAL_AGES[1])]
        # A table that barely reaches the pension ages is about something else, so all of it is used.
        if covered.size < 4 or covered[-1] - covered[0] < 20:
            return None
        ends.append((int(covered[0]), int(covered[-1])))
    return max(first for first, _ in ends), min(last for _, last in ends)


def without_years(data: Any, excluded: Iterable[int]) -> Any:
    """A population or a panel, with those of the excluded years that it has marked as missing."""
    return for_each(data, lambda one: one.exclude_years([year for year in excluded if year in one.years]))


def populations_of(data: Any) -> list[Any]:
    """The one population, or all those of a panel."""
    return list(data.values()) if isinstance(data, Mapping) else [data]


def for_each(data: Any, change: Callable[[MortalityData], MortalityData]) -> Any:
    """Change the one population, or all those of a panel."""
    if isinstance(data, Panel):
        return Panel({key: change(one) for key, one in data.items()}, regions=data.regions)
    return {key: change(one) for key, one in data.items()} if isinstance(data, Mapping) else change(data)


def _selected(data: MortalityData, ages: slice | None, years: slice | None) -> MortalityData:
    data = data.sel(age=ages, year=years)
    if not known_ages(data).size:
        raise InputError("Every cell in these ages and years is missing. Choose other --ages or --years.")
    for axis, wanted, present, width in (
        ("ages", ages, data.ages, data.age_widths[-1]),
        ("years", years, data.years, 1),
    ):
        if wanted and (
            (wanted.start or present[0]) < present[0] or (wanted.stop or 0) > present[-1] + width - 1
        ):
            data = _noting(data, f"Of the {axis} asked for, the data have {present[0]}-{present[-1]}.")
    return data


def _at_known_ages(data: MortalityData, narrows: bool) -> MortalityData:
    first, last = known_ages(data)[[0, -1]]
    note = f"Using ages {first}-{last}. Choose others with --ages."
    if narrows and (usual := usual_ages(data)) and usual != (first, last):
        note = (
            f"Forecasting ages {usual[0]}-{usual[1]}. A model that can learn from other ages does; with "
            "--ages, no others are used."
        )
    return _noting(data.sel(age=slice(first, last)), note)


def _years_with_data(data: MortalityData, at_usual_ages: bool) -> NDArray[np.int64]:
    if at_usual_ages and (usual := usual_ages(data)):
        data = data.sel(age=slice(*usual))
    return known_years(data)


def _noting(data: MortalityData, note: str) -> MortalityData:
    noted = data.sel()
    noted.notes += (note,)
    return noted
