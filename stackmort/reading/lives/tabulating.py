"""From files with one row a life to MortalityData."""

import datetime
from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import numpy as np
import xarray as xr

from stackmort.data.mortality_data import MortalityData, Selection
from stackmort.data.vocabulary import standard_sex
from stackmort.errors import InputError
from stackmort.reading.lives.counting import OLDEST, Spells, count
from stackmort.reading.lives.grouping import group_lives, ready_to_rate
from stackmort.reading.lives.period import DAY, deaths_left_out, fully_recorded, seasons, within
from stackmort.reading.lives.spells import LifeOptions, read_spells
from stackmort.reading.opening import Source, matching
from stackmort.reading.options import WARNING, column_option, receipt, warn_of
from stackmort.reading.people.columns import Columns
from stackmort.reading.sheet import cell_text
from stackmort.reading.values.dates import UNREADABLE, read_dates, year_of
from stackmort.runtime import progress

Day = str | datetime.date | np.datetime64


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
    decimal: Literal[".", ","] | None = None,
    drop_invalid: bool = False,
    male: str | int | None = None,
    late_deaths: Literal["count", "ignore"] | None = None,
    pension_unit: float | None = None,
    pension_increase: float | None = None,
    rate_by: str | None = None,
    check: bool = True,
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
    sex, age, year, sheet, cells, where, encoding, decimal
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
    pension_increase
        The yearly increase that the pensions of those who died or left have missed since, such as 0.03, or 0
        if all are in one year's money. By default it is estimated, where the data show one.
    rate_by
        The heading of a column of groups or of amounts, or ``"none"``. By default it is the pension, if the
        lives have one. They are also counted by group, and `value` gives each member the mortality of theirs.
    check
        False counts the days as they are: it keeps first and last months that lack deaths, and does not
        weight the exposure of a last part of a year by its season.

    Examples
    --------
    >>> import pandas as pd
    >>> lives = {"Born": ["1950-07-01"], "Entry": ["2020-01-01"], "Exit": ["2021-03-01"], "Status": ["died"]}
    >>> tabulate(pd.DataFrame(lives)).deaths.sel(age=70, year=2021).item()
    1.0
    """
    arguments = dict(  # noqa: C408
        age=age, year=year, start=start, end=end, sheet=sheet, cells=cells, columns=columns, where=where,
        status=status, date_order=date_order, encoding=encoding, decimal=decimal, drop_invalid=drop_invalid,
        male=male, late_deaths=late_deaths, pension_unit=pension_unit, pension_increase=pension_increase,
        rate_by=rate_by, check=check,
    )  # fmt: skip
    (data,) = tabulate_sexes(sources, [sex], arguments)
    warn_of(data.notes)
    return data


@progress.task("Counting lives")
def tabulate_sexes(
    sources: Sequence[Source], sexes: Sequence[str | None], arguments: Mapping[str, Any]
) -> list[MortalityData]:
    """The counts of each sex, from one reading. `arguments` are `tabulate`'s. Doubts stay in the notes."""
    if not sources:
        raise InputError("There is nothing to tabulate. Give a file or a DataFrame with one row a life.")
    start, end = (_day(name, arguments.get(name), arguments.get("date_order")) for name in ("start", "end"))
    options = LifeOptions.among({**arguments, "start": start})
    sexes = [None if sex is None else standard_sex(sex) for sex in sexes]
    notes: list[str] = []
    files = [file for source in sources for file in matching(source)]
    parts, columns = zip(*(read_spells(file, options, sexes[0], notes) for file in files), strict=True)
    everyone = Spells(*map(np.concatenate, zip(*parts, strict=True)))
    if column := max(columns):
        everyone = ready_to_rate(everyone, column, options.pension_increase, notes)
    spells = within(everyone, start, end, notes)
    # Both sexes get the same years, and a year whose deaths are not reported yet stays as an empty one.
    last = np.where(spells.died, spells.exit, spells.exit - DAY).max()
    if year_of(last) - year_of(spells.birth[spells.exit >= last].min()) > OLDEST + 10:
        raise InputError(f"By {year_of(last)} some lives would be over {OLDEST}. Check the end of the study.")
    spells = fully_recorded(spells, notes) if options.check else spells
    notes += deaths_left_out("outside the period of the study", _deaths(everyone) - _deaths(spells))
    years = np.arange(spells.entry.min().item().year, last.item().year + 1)
    weights = xr.DataArray(seasons(spells, years, notes) if options.check else years**0, {"year": years})
    return [_table(spells, sex, column, weights, options, notes.copy()) for sex in sexes]


def _deaths(spells: Spells) -> float:
    return spells.lives @ spells.died


def _table(
    spells: Spells,
    sex: str | None,
    column: str,
    season: xr.DataArray,
    options: LifeOptions,
    notes: list[str],
) -> MortalityData:
    """The counts of one sex, with those by amounts and by the groups of a column."""
    years = season["year"].values
    if sex is None:
        sex = (spells.sex[0] or None) if (spells.sex == spells.sex[0]).all() else "total"
        notes += ["The sexes are counted together. Choose one with --sex."] * (sex == "total")
    elif sex != "total":
        if not (chosen := spells.sex == sex).any():
            raise InputError(
                f"None of the lives is {sex}. Choose another --sex (in Python, sex=), or name the column of "
                f"sex with {column_option('sex')}."
            )
        notes += deaths_left_out("of the other sex", spells.lives @ (spells.died & ~chosen))
        spells = spells.only(chosen)
    groups, member = group_lives(spells, column, notes)
    parts = count(spells, spells.lives, member + 1, years)
    whole, parts = parts.sum(axis=0), parts[1:]
    if (paid := spells.pension > 0).any():
        weights = np.where(
            paid, spells.pension / np.average(spells.pension[paid], weights=spells.lives[paid]), 0
        )
        parts = np.concatenate([parts, count(spells, spells.lives * weights, 0 * member, years)])
    counts = xr.DataArray(
        [whole, *parts], {"age": np.arange(whole.shape[1]), "year": years}, ("part", "count", "age", "year")
    )
    counts[:, 1] *= season
    lived = np.flatnonzero(whole[1].any(axis=1))
    counts = counts.sel(age=slice(lived[0], lived[-1]))
    data = MortalityData(*counts[0], sex=sex, notes=notes)
    data.groups = replace(groups, counts=counts[1:]) if parts.size else None
    data = data.sel(age=options.age, year=options.year)
    counted = float(data.deaths.sum())
    data.notes += (
        *deaths_left_out("at other ages or in other years", _deaths(spells) - counted),
        receipt("Deaths counted", counted),
        receipt("Lives observed", spells.lives.sum()),
        *[f"{WARNING}None of the lives died. Check the column that says why each left."] * (not counted),
    )
    return data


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
