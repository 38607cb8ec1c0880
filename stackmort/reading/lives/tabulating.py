"""From files with one row a life to MortalityData."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stackmort.data.mortality_data import MortalityData, Selection
from stackmort.data.vocabulary import standard_sex
from stackmort.data.words import runs
from stackmort.errors import InputError, require_choice
from stackmort.reading.lives.counting import Counts, count_days, count_deaths
from stackmort.reading.lives.grouping import group_lives
from stackmort.reading.lives.spells import LIVES, OLDEST, Choices, Spells, deaths_left_out, read_spells
from stackmort.reading.lives.statuses import OUTCOMES
from stackmort.reading.people.columns import Columns
from stackmort.reading.readers.formats.sources import Source, matching
from stackmort.reading.readers.options import WARNING, ReadOptions, receipt, warn_of
from stackmort.reading.readers.sheet import cell_text
from stackmort.reading.readers.values.dates import UNREADABLE, Dates, new_year, read_dates, year_of

Day = str | datetime.date | np.datetime64
_DAY = np.timedelta64(1, "D")
_LONG_GAPS = ((12, 60), (5, 300))  # as times the usual gap between exits, and in days
_SUSPICIOUS = 10  # expected deaths; seeing none has a chance of 1 in 22,000


def tabulate(
    *sources: Source,
    sex: str | None = None,
    age: Selection = None,
    year: Selection = None,
    start: Day | None = None,
    end: Day | None = None,
    sheet: str | Sequence[str] | None = None,
    cells: str | None = None,
    columns: Columns | None = None,
    where: Mapping[str, object] | None = None,
    status: Mapping[Any, Literal["death", "alive"]] | None = None,
    date_order: Literal["dmy", "mdy", "ymd"] | None = None,
    encoding: str | None = None,
    drop_invalid: bool = False,
    male: str | int | None = None,
    late_deaths: Literal["count", "ignore"] | None = None,
    pension_unit: float | None = None,
    rate_by: str | None = None,
) -> MortalityData:
    """Count deaths and central exposure by age last birthday and calendar year, from one row a life.

    A life is exposed from its day of entry up to, but not on, its day of exit, and each day is 1/365 or 1/366
    of its year. A death in a cell where nobody was exposed is given its own day, so that it is not lost. One
    born on 29 February turns a year older on 1 March in other years. The result holds only these counts.

    Parameters
    ----------
    *sources
        Paths or DataFrames with the sex, the dates of birth, entry and exit, and why each life left. A date
        of death can stand for the last two, and an age at entry for the birth. A blank exit means that the
        life is still there.
    sex, age, year, sheet, cells, where, encoding
        As in `read`. A list of values in `where` keeps the rows that have any of them.
    start, end
        The first and last day on which deaths were recorded. By default, the first entry and the latest date.
    columns
        The column for a role, such as ``{"birth": "DoB"}``. The usual roles are ``sex``, ``birth``,
        ``entry``, ``exit``, ``status``, ``death`` (a date), ``entry_age`` and ``count``. ``ignore`` takes a
        list of columns that do not matter.
    status
        What reasons for leaving mean, such as ``{"X": "death", "T": "alive"}``. The usual words are known.
    date_order
        The order of day, month and year, where the dates themselves do not show it.
    drop_invalid
        Leave out rows with missing or impossible dates or sex, with a warning, instead of refusing them.
    male
        The code for men, where the column of sex could be read either way.
    late_deaths
        Whether a death that is dated after the exit counts, where the file gives no other reason for leaving.
    pension_unit
        What turns a pension into a year's amount, such as 12, where the file leaves that in doubt.
    rate_by
        ``"pension"``, or the heading of a column of groups or of other amounts. The lives are then also
        counted by group, and `value` gives each member the mortality of their own.

    Examples
    --------
    >>> import pandas as pd
    >>> lives = {"Born": ["1950-07-01"], "Entry": ["2020-01-01"], "Exit": ["2021-03-01"], "Status": ["died"]}
    >>> tabulate(pd.DataFrame(lives)).deaths.sel(age=70, year=2021).item()
    1.0
    """
    arguments = locals()
    data = read_lives(sources, arguments).table(rate_by, age=age, year=year)
    warn_of(data.notes)
    return data


@dataclass(frozen=True)
class Lives:
    """The rows of one sex that were observed in the study, and the ages and years that they cover."""

    spells: Spells
    sex: str | None
    years: NDArray[np.int64]
    notes: tuple[str, ...]

    def table(self, rate_by: str | None, *, age: Selection, year: Selection) -> MortalityData:
        """The counts of the rows, with those by amounts and by the groups of a column."""
        whole, notes = self._counts(np.ones(self.spells.lives.size)), list(self.notes)
        lived = np.flatnonzero(whole[1].any("year"))
        ages = slice(lived[0], lived[-1] + 1)
        groups = group_lives(self.spells, rate_by, lambda weights: self._counts(weights)[:, ages], notes)
        data = MortalityData(whole[0, ages], whole[1, ages], sex=self.sex, notes=notes)
        data.groups = groups
        data = data.sel(age=age, year=year)
        counted = float(data.deaths.sum())
        outside = deaths_left_out("at other ages or in other years", float(whole[0].sum()) - counted)
        totals = receipt("Deaths counted", counted), receipt("Lives observed", self.spells.lives.sum())
        data.notes += (*outside, *totals, *_unrecorded_years(data))
        return data

    def _counts(self, weights: Counts) -> xr.DataArray:
        """By (deaths or exposure, age from 0, year), with each row's lives times its weight."""
        spells = self.spells if weights.all() else self.spells.only(weights > 0)
        (birth, entry, exit, died, *_), ages, years = spells, OLDEST + 12, self.years
        lives = spells.lives * weights[weights > 0]
        days = count_days(birth, entry, exit, lives, ages, years)
        deaths = count_deaths(birth[died], exit[died], lives[died], ages, years)
        lengths = (new_year(years + 1) - new_year(years)).astype(float)
        counts = [deaths, np.where(days > 0, days, deaths) / lengths]
        return xr.DataArray(counts, {"age": np.arange(ages), "year": years}, ("count", "age", "year"))


def read_lives(sources: Sequence[Source], arguments: Mapping[str, Any]) -> Lives:
    """The lives in some sources. `arguments` are `tabulate`'s."""
    if not sources:
        raise InputError("There is nothing to tabulate. Give a file or a DataFrame with one row a life.")
    options = ReadOptions.among({**arguments, "columns": None})
    kind = LIVES.with_columns(
        arguments.get("columns"), [] if arguments["rate_by"] is None else [str(arguments["rate_by"])]
    )
    sex = None if arguments.get("sex") is None else standard_sex(arguments["sex"])
    start, end = (_day(name, arguments.get(name), options.date_order) for name in ("start", "end"))
    if (late_deaths := arguments.get("late_deaths")) is not None:
        require_choice("late_deaths", late_deaths, ("count", "ignore"))
    choices = Choices(sex, start, _checked(arguments.get("status")), late_deaths)
    notes: list[str] = []
    files = [file for source in sources for file in matching(source)]
    parts = [read_spells(file, kind, options, choices, notes) for file in files]
    spells = _observed(Spells(*map(np.concatenate, zip(*parts, strict=True))), start, end, notes)
    return _of_sex(spells, sex, notes)


def _day(name: str, value: Day | None, order: str | None) -> np.datetime64 | None:
    """The start or the end. A year stands for its first or last day."""
    if value is None:
        return None
    if len(text := cell_text(value)) == 4 and text.isdigit():
        text += "-01-01" if name == "start" else "-12-31"
    day = read_dates({name: [text]}, order, lambda _: "The period of the study")[0][name][0]
    if np.isnat(day) or day == UNREADABLE:
        raise InputError(f"The {name} of the study is {value!r}. Give a date, such as 2020-12-31.")
    return day


def _checked(status: Mapping[Any, str] | None) -> dict[object, str]:
    if not isinstance(status, Mapping | None):
        raise InputError("status must be a dict, such as {'X': 'death'}.")
    for outcome in (status or {}).values():
        require_choice("The meaning of a status", outcome, OUTCOMES)
    return {cell_text(label): outcome for label, outcome in (status or {}).items()}


def _observed(
    lives: Spells, start: np.datetime64 | None, end: np.datetime64 | None, notes: list[str]
) -> Spells:
    """The lives cut to the period of the study, each with an exit."""
    still_there = np.isnat(lives.exit)
    if end is None:
        stop = np.fmax.reduce(np.fmax(lives.entry, lives.exit))
        if still_there.any():
            _require_plain_end(lives.exit[~still_there], stop)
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
    kept &= lives.lives > 0
    notes += deaths_left_out(
        "outside the period of the study", lives.lives[lives.died & ~(died & kept)].sum()
    )
    if not kept.any():
        raise InputError(
            "No life was observed for a day. Check the dates of entry and exit, and any --study-start and "
            "--study-end (in Python, start and end)."
        )
    return lives._replace(entry=entry, exit=exit, died=died).only(kept)


def _require_plain_end(exits: Dates, latest: np.datetime64) -> None:
    """Refuse to end the study on a day far beyond the others, since all who remain would gain the time."""
    days = np.unique(np.append(exits, latest))
    for late in range(1, min(10, days.size - 10)):
        before = days[:-late][-31:]
        gap, usual = (days[-late] - before[-1]) / _DAY, (np.diff(before) / _DAY).mean()
        is_long = any(gap > max(times * usual, least) for times, least in _LONG_GAPS)
        if is_long and (exits > before[-1]).sum() <= max(3, exits.size / 100):
            raise InputError(
                f"The exits stop on {before[-1]}, but a few dates go on to {latest}, and every life with no "
                "exit would be exposed until then. Give the last day on which deaths were fully recorded "
                "with --study-end DATE (in Python, end=)."
            )


def _of_sex(lives: Spells, sex: str | None, notes: list[str]) -> Lives:
    """The lives of one sex. Their years are those of all the lives, so that both sexes get the same."""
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
        present = {sex for sex in ("male", "female", "") if (lives.sex == sex).any()}
        sex = "total" if len(present) > 1 else present.pop() or None
        if sex == "total":
            notes.append("The sexes are counted together. Choose one with --sex.")
    elif sex != "total":
        if not (chosen := lives.sex == sex).any():
            raise InputError(f"None of the lives is {sex}. Choose another --sex (in Python, sex=).")
        notes += deaths_left_out("of the other sex", lives.lives[lives.died & ~chosen].sum())
        lives = lives.only(chosen)

    return Lives(lives, sex, years, tuple(notes))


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
