"""From files with one row a life to MortalityData."""

import datetime
import warnings
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd

from stackmort.data.lives.counting import Counts, count_days, count_deaths, new_year, year_of
from stackmort.data.lives.dates import read_dates
from stackmort.data.lives.headings import ROLES
from stackmort.data.lives.loading import load_records
from stackmort.data.lives.spells import OLDEST, Choices, Spells, read_spells
from stackmort.data.lives.statuses import OUTCOMES
from stackmort.data.mortality_data import MortalityData, Selection
from stackmort.data.readers.formats.sources import Source, matching
from stackmort.data.readers.options import WARNING, ReadOptions
from stackmort.data.readers.sheet import cell_text
from stackmort.data.readers.values.vocabulary import standard_sex
from stackmort.data.words import runs
from stackmort.errors import InputError, StackmortWarning, require_choice

Day = str | datetime.date | np.datetime64
_DAY = np.timedelta64(1, "D")
_SUSPICIOUS = 10  # expected deaths; seeing none has a chance of 1 in 22,000


def tabulate(
    *sources: Source,
    sex: str | None = None,
    age: Selection = None,
    year: Selection = None,
    start: Day | None = None,
    end: Day | None = None,
    sheet: str | Sequence[str] | None = None,
    columns: Mapping[str, str] | None = None,
    where: Mapping[str, object] | None = None,
    status: Mapping[Any, Literal["death", "alive"]] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    encoding: str | None = None,
    drop_invalid: bool = False,
) -> MortalityData:
    """Count deaths and central exposure by age last birthday and calendar year, from one row a life.

    A life is exposed from its day of entry up to, but not on, its day of exit, and each day is 1/365 or 1/366
    of its year. A death in a cell where nobody was exposed is given its own day, so that it is not lost. One
    born on 29 February turns a year older on 1 March in other years. The result holds only these counts.

    Parameters
    ----------
    *sources
        Paths or DataFrames with the sex, the dates of birth, entry and exit, and why each life left. A date
        of death can stand for the last two. A blank exit means that the life is still there.
    sex, age, year, sheet, where, encoding
        As in `read`.
    start, end
        The first and last day on which deaths were recorded. By default, the first entry and the latest date.
    columns
        The column for ``sex``, ``birth``, ``entry``, ``exit``, ``status`` or ``death``, a date.
    status
        What reasons for leaving mean, such as ``{"X": "death", "T": "alive"}``. The usual words are known.
    date_order
        The order of day, month and year, where the dates themselves do not show it.
    drop_invalid
        Leave out rows with missing or impossible dates or sex, with a warning, instead of refusing them.

    Examples
    --------
    >>> lives = {"Born": ["1950-07-01"], "Entry": ["2020-01-01"], "Exit": ["2021-03-01"], "Status": ["died"]}
    >>> tabulate(pd.DataFrame(lives)).deaths.sel(age=70, year=2021).item()
    1.0
    """
    if not sources:
        raise InputError("There is nothing to tabulate. Give a file or a DataFrame with one row a life.")
    options = ReadOptions.among({"sheet": sheet, "where": where, "encoding": encoding})
    sex = None if sex is None else standard_sex(sex)
    first, last = _day("start", start, date_order), _day("end", end, date_order)
    choices = Choices(sex, first, *_checked(columns, status), date_order, bool(drop_invalid))
    notes: list[str] = []
    files = [file for source in sources for file in matching(source)]
    parts = [read_spells(load_records(file, choices.columns, options), choices, notes) for file in files]
    lives = _observed(Spells(*map(np.concatenate, zip(*parts, strict=True))), first, last, notes)
    data = _table(lives, sex, notes).sel(age=age, year=year)
    data.notes += tuple(_unrecorded_years(data))
    for note in data.notes:
        if note.startswith(WARNING):
            warnings.warn(note.removeprefix(WARNING), StackmortWarning, stacklevel=2)
    return data


def _day(name: str, value: Day | None, order: str | None) -> np.datetime64 | None:
    """The start or the end. A year stands for its first or last day."""
    if value is None:
        return None
    if len(text := cell_text(value)) == 4 and text.isdigit():
        text += "-01-01" if name == "start" else "-12-31"
    day = read_dates({name: [text]}, order, lambda _: "The period of the study")[name][0]
    if np.isnat(day):
        raise InputError(f"The {name} of the study is {value!r}. Give a date, such as 2020-12-31.")
    return day


def _checked(
    columns: Mapping[str, str] | None, status: Mapping[Any, str] | None
) -> tuple[dict[str, str], dict[object, str]]:
    for name, value, example in (
        ("columns", columns, "{'birth': 'DoB'}"),
        ("status", status, "{'X': 'death'}"),
    ):
        if not isinstance(value, Mapping | None):
            raise InputError(f"{name} must be a dict, such as {example}.")
    for role in columns or {}:
        require_choice("The role of a column in a file of lives", role, ROLES)
    for outcome in (status or {}).values():
        require_choice("The meaning of a status", outcome, OUTCOMES)
    names = {role: str(name) for role, name in (columns or {}).items()}
    return names, {cell_text(label): outcome for label, outcome in (status or {}).items()}


def _observed(
    lives: Spells, start: np.datetime64 | None, end: np.datetime64 | None, notes: list[str]
) -> Spells:
    """The lives cut to the period of the study, each with an exit."""
    if not lives.birth.size:
        raise InputError("Every row was left out as invalid. Run without --drop-invalid to see why.")
    still_there = np.isnat(lives.exit)
    if end is None:
        stop = np.fmax.reduce(np.fmax(lives.entry, lives.exit))
        if still_there.any():
            notes.append(
                f"The {still_there.sum():,} lives with no exit are counted up to the latest date in the "
                f"file, in {stop.item():%B %Y}. If deaths were recorded up to another day, give it with "
                "--study-end DATE (in Python, end=)."
            )
        died = lives.died
    else:
        stop, died = end + _DAY, lives.died & (lives.exit <= end)
    entry, exit = lives.entry if start is None else np.maximum(lives.entry, start), np.fmin(lives.exit, stop)
    kept = (entry < exit) | (died & (entry == exit))
    if not kept.any():
        raise InputError(
            "No life was observed for a day. Check the dates of entry and exit, and any --study-start and "
            "--study-end (in Python, start and end)."
        )
    return lives._replace(entry=entry, exit=exit, died=died).only(kept)


def _table(lives: Spells, sex: str | None, notes: list[str]) -> MortalityData:
    """The counts of one sex. Its years are those of all the lives, so that both sexes get the same."""
    first, last = lives.entry.min(), np.where(lives.died, lives.exit, lives.exit - _DAY).max()
    years = np.arange(int(year_of(first)), int(year_of(last)) + 1)
    if years[-1] - year_of(lives.birth[lives.exit >= last].min()) > OLDEST + 10:
        raise InputError(f"By {years[-1]} some lives would be over {OLDEST}. Check the end of the study.")
    if (new_year(years[-1] + 1) - last) > 31 * _DAY:
        notes.append(
            f"The lives cover {years[-1]} only up to {last.item():%B}, and death rates vary with the season. "
            "--years (in Python, year=) can leave it out."
        )
    if sex is None:
        present = set(pd.unique(lives.sex))
        sex = "total" if len(present) > 1 else present.pop() or None
        if sex == "total":
            notes.append("The sexes are counted together. Choose one with --sex.")
    elif sex != "total":
        if not (chosen := lives.sex == sex).any():
            raise InputError(f"None of the lives is {sex}. Choose another --sex (in Python, sex=).")
        lives = lives.only(chosen)

    ages = OLDEST + 12
    days = count_days(lives.birth, lives.entry, lives.exit, ages, years)
    deaths = count_deaths(lives.birth[lives.died], lives.exit[lives.died], ages, years)
    exposure = np.where(days > 0, days, deaths) / (new_year(years + 1) - new_year(years)).astype(float)
    lived = np.flatnonzero(exposure.any(axis=1))
    index = np.arange(lived[0], lived[-1] + 1)
    notes.append(f"Counted {lives.birth.size:,} lives and {deaths.sum():,.0f} deaths, to the day.")

    def frame(counts: Counts) -> pd.DataFrame:
        return pd.DataFrame(counts[index], index, years)

    return MortalityData(frame(deaths), frame(exposure), sex=sex, notes=notes)


def _unrecorded_years(data: MortalityData) -> list[str]:
    """Warnings of years with many lives but no deaths, as when the earlier dead were purged from the file."""
    deaths, exposure = data.deaths.values, data.exposure.values
    recorded = deaths.any(axis=0)
    if not recorded.any():
        return [f"{WARNING}None of the lives died. Check the column that says why each left."]
    expected = deaths.sum(axis=1) / np.maximum(exposure[:, recorded].sum(axis=1), 1) @ exposure
    notes = []
    for before in np.unique(recorded.cumsum()[~recorded]):
        run = ~recorded & (recorded.cumsum() == before)
        if (total := expected[run].sum()) > _SUSPICIOUS:
            name = "start" if deaths[:, : run.argmax()].sum() < deaths.sum() / 2 else "end"
            notes.append(
                f"{WARNING}Nobody died in {runs(data.years[run].tolist())}, when about {total:,.0f} deaths "
                "would be expected. If deaths were not recorded then, the rates are too low: give the "
                f"{name} of the records with --study-{name} DATE (in Python, {name}=)."
            )
    return notes
