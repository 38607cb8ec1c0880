"""From files with one row a life to MortalityData."""

import datetime
import re
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import xarray as xr

from stackmort.data.groups import Groups
from stackmort.data.mortality_data import MortalityData
from stackmort.data.vocabulary import standard_sex
from stackmort.errors import InputError, require_choice
from stackmort.reading.lives.counting import AGES, OLDEST, Spells, count
from stackmort.reading.lives.grouping import group_lives, ready_to_rate
from stackmort.reading.lives.period import DAY, fully_recorded, seasons, within
from stackmort.reading.lives.spells import LifeOptions, read_spells
from stackmort.reading.opening import Source, matching
from stackmort.reading.options import WARNING, receipt, warn_of
from stackmort.reading.sheet import cell_text, inner
from stackmort.reading.values.dates import FIRST_DAY, NO_DATE, ORDERS, TIME, in_each_order, year_of
from stackmort.runtime import progress

Day = str | int | datetime.date | None
_OPTIONS = (
    *("age", "year", "sheet", "cells", "where", "encoding", "decimal", "columns", "status", "date_order"),
    *("drop_invalid", "male", "late_deaths", "pension_unit", "pension_increase", "rate_by", "check"),
)


def tabulate(
    *sources: Source, sex: str | None = None, start: Day = None, end: Day = None, **options: Any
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
    sex
        ``"male"``, ``"female"`` or ``"total"``. By default, all the lives are counted together.
    start, end
        The first and last day on which deaths were recorded. By default, the first entry and the latest date.

    Other Parameters
    ----------------
    age, year, sheet, cells, where, encoding, decimal : Any
        As in `read`. A list of values in `where` keeps the rows that have any of them.
    columns : dict
        The column for a role, such as ``{"birth": "DoB"}``. The usual roles are ``sex``, ``birth``,
        ``entry``, ``exit``, ``status``, ``death`` (a date), ``entry_age`` and ``count``. ``ignore`` takes a
        list of columns that do not matter.
    status : dict
        What reasons for leaving mean, such as ``{"X": "death", "T": "alive"}``. The usual words are known.
    date_order : {"dmy", "mdy", "ymd"}
        The order of day, month and year, where the dates themselves do not show it.
    drop_invalid : bool
        Leave out rows with missing or impossible dates or sex, with a warning, instead of refusing them.
    male : str or int
        The code for men, where the column of sex could be read either way.
    late_deaths : {"count", "ignore"}
        Whether a death that is dated after the exit counts, where the file gives no other reason for leaving.
    pension_unit : float
        What turns a pension into a year's amount, such as 12, where the file leaves that in doubt.
    pension_increase : float
        The yearly increase that the pensions of those who died or left have missed since, such as 0.03, or 0
        if all are in one year's money. By default it is estimated, where the data show one.
    rate_by : str
        The heading of a column of groups or of amounts, or ``"none"``. By default it is the pension, if the
        lives have one. They are also counted by group, and `value` gives each member the mortality of theirs.
    check : bool
        False counts the days as they are: it keeps first and last months that lack deaths, and does not
        weight the exposure of a last part of a year by its season.

    Examples
    --------
    >>> import pandas as pd
    >>> lives = {"Born": ["1950-07-01"], "Entry": ["2020-01-01"], "Exit": ["2021-03-01"], "Status": ["died"]}
    >>> tabulate(pd.DataFrame(lives)).deaths.sel(age=70, year=2021).item()
    1.0
    """
    for name in options:
        require_choice("An option", name, _OPTIONS)
    (data,) = tabulate_sexes(sources, [sex], options | {"start": start, "end": end})
    warn_of(data.notes)
    return data


@progress.task("Counting lives")
def tabulate_sexes(
    sources: Sequence[Source], sexes: Sequence[str | None], arguments: Mapping[str, Any]
) -> list[MortalityData]:
    """The counts of each sex, from one reading. `arguments` are `tabulate`'s. Doubts stay in the notes."""
    if not sources:
        raise InputError("There is nothing to tabulate. Give a file or a DataFrame with one row a life.")
    options, notes = LifeOptions.among(arguments), list[str]()
    start, end = (_day(name, arguments.get(name), options.date_order) for name in ("start", "end"))
    sexes = [sex and standard_sex(sex) for sex in sexes]
    files = [file for source in sources for file in matching(source)]
    parts, columns = zip(*(read_spells(file, options, start, sexes[0], notes) for file in files), strict=True)
    everyone = Spells(*map(np.concatenate, zip(*parts, strict=True)))
    if column := max(columns):
        everyone = ready_to_rate(everyone, column, options.pension_increase, notes)
    spells = within(everyone, notes, start, end)
    # Both sexes get the same years, and a year whose deaths are not reported yet stays as an empty one.
    last = int(year_of(np.max(spells.exit - DAY * ~spells.died)))
    if (spells.exit - spells.birth).max() > (OLDEST + 10) * 365 * DAY:
        raise InputError(f"By {last} some lives would be over {OLDEST}. Check the end of the study.")
    spells = fully_recorded(spells, notes) if options.check else spells
    notes += _left_out("outside the period of the study", everyone.deaths() - spells.deaths())
    years = np.arange(spells.entry.min().item().year, last + 1)
    season = seasons(spells, years, notes) if options.check else 1

    tables = []
    for wanted in sexes:
        sex, chosen = _of_sex(spells, wanted, said := notes.copy())
        said += _left_out("of the other sex", spells.deaths() - chosen.deaths())
        about, member = group_lives(chosen, column, said)
        counts = _counts(chosen, member, years)
        counts[:, 1] *= season
        data = MortalityData(*counts[0], sex=sex)
        data.groups = Groups(counts[1:], **about) if len(counts) > 1 else None
        tables.append(data := data.sel(age=options.age, year=options.year))
        if not (counted := data.deaths.values.sum()):
            said.append(f"{WARNING}None of the lives died. Check the column that says why each left.")
        data.notes = (
            *said,
            *_left_out("at other ages or in other years", chosen.deaths() - counted),
            receipt("Deaths counted", counted),
            receipt("Lives observed", chosen.lives.sum()),
        )
    return tables


def _of_sex(spells: Spells, sex: str | None, notes: list[str]) -> tuple[str | None, Spells]:
    """The sex that is counted, and its lives. By default those are all the lives."""
    if not sex:
        if (spells.sex == spells.sex[0]).all():
            return str(spells.sex[0]) or None, spells
        notes.append("The sexes are counted together. Choose one with --sex.")
    if sex in (None, "total"):
        return "total", spells
    if sex not in spells.sex:
        raise InputError(
            f"None of the lives is {sex}. Choose another --sex (in Python, sex=), or name the column of sex "
            "with --column sex=NAME (in Python, columns={'sex': 'NAME'})."
        )
    return sex, spells.only(spells.sex == sex)


def _counts(spells: Spells, member: np.ndarray, years: np.ndarray) -> xr.DataArray:
    """By (part, deaths or exposure, age, year). The parts are all the lives, each group, and the amounts."""
    parts = count(spells, spells.lives, member + 1, years)
    parts[0] = parts.sum(axis=0)
    if (paid := spells.pension > 0).any():
        amounts = np.nan_to_num(spells.pension) / np.average(spells.pension[paid], weights=spells.lives[paid])
        parts = np.concatenate([parts, count(spells, spells.lives * amounts, 0 * member, years)])
    counts = xr.DataArray(parts, {"age": AGES, "year": years}, ("part", "count", "age", "year"))
    return counts.isel(age=inner(parts[0, 1].any(axis=1)))


def _left_out(reason: str, deaths: float) -> list[str]:
    """The receipt's line for some deaths that are not counted, if there are any."""
    return [receipt(f"Deaths left out because they were {reason}", deaths)] if deaths > 1e-6 else []


def _day(name: str, value: Day, order: str | None) -> np.datetime64:
    """The start or the end, or NaT if it is not given. A year stands for its first or last day."""
    text = re.sub(r"^\d{4}$", r"\g<0>-01-01" if name == "start" else r"\g<0>-12-31", cell_text(value))
    readings = zip(ORDERS, np.array(in_each_order(re.sub(TIME, "", text)), "M8[D]"), strict=True)
    days = {day for one, day in readings if day > FIRST_DAY and order in (one, None)}
    if value is not None and len(days) != 1:
        raise InputError(f"The {name} of the study is {value!r}. Give a date, such as 2020-12-31.")
    return max(days, default=NO_DATE)
