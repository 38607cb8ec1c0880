"""The ages and years to fit, where the user has not chosen them."""

from collections.abc import Sequence

from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError

DEFAULT_AGES = (50, 90)
DEFAULT_YEARS = 30


def choose_window(
    data: MortalityData, *, ages: slice | None, years: slice | None, excluded: Sequence[int] | None
) -> MortalityData:
    """Select the ages and years. Each choice made for the user is added to the data's notes."""
    data = data.sel(age=ages, year=years)
    notes = []
    for axis, wanted, present in (("ages", ages, data.ages), ("years", years, data.years)):
        last = present[-1] + (data.age_widths[-1] - 1 if axis == "ages" else 0)
        if wanted and ((wanted.start or present[0]) < present[0] or (wanted.stop or last) > last):
            notes.append(f"Of the {axis} asked for, the data have {present[0]}-{present[-1]}.")
    if not data.rates.notnull().any():
        raise InputError("Every cell in these ages and years is missing. Choose other --ages or --years.")

    if ages is None:
        covered = data.ages[(data.ages >= DEFAULT_AGES[0]) & (data.ages <= DEFAULT_AGES[1])]
        # A table that barely reaches the pension ages is about something else, so all of it is used.
        if covered.size >= 4 and covered[-1] - covered[0] >= 20:
            data = data.sel(age=slice(*DEFAULT_AGES))
    if years is None:
        known = data.years[data.rates.notnull().any("age").values]
        data = data.sel(year=slice(known[-DEFAULT_YEARS:][0], known[-1]))
        notes.append(f"Using the years {data.years[0]}-{data.years[-1]}. Choose others with --years.")
    if ages is None:
        known = data.ages[data.rates.notnull().any("year").values]
        data = data.sel(age=slice(known[0], known[-1]))
        notes.append(f"Using ages {data.ages[0]}-{data.ages[-1]}. Choose others with --ages.")

    if excluded:
        inside = [year for year in excluded if year in data.years]
        if len(inside) < len(excluded):
            outside = ", ".join(str(year) for year in excluded if year not in inside)
            notes.append(f"--exclude-years names {outside}, outside the fitted years.")
        data = data.exclude_years(inside) if inside else data
    data.notes += tuple(notes)
    return data
