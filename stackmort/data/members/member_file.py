"""Reading a file of members. Every row becomes a member, or is named in an error or a warning."""

import datetime
import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.limits import LAST_AGE
from stackmort.data.members.book import Book
from stackmort.data.people.columns import Columns, Kind
from stackmort.data.people.roll import Roll
from stackmort.data.people.unused import account_for
from stackmort.data.readers.fields import shares
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.options import CELLS, WARNING, ReadOptions, column_option, receipt
from stackmort.data.readers.records import Records
from stackmort.data.readers.sheet import per_cell
from stackmort.data.readers.values import vocabulary
from stackmort.data.readers.values.dates import Dates
from stackmort.data.readers.values.numbers import is_blank
from stackmort.data.words import quote

MAX_INCREASE = 0.2
MEMBERS = Kind(
    {
        "sex": "sex",
        "age": "age",
        "birth": "date of birth",
        "birth_year": "year of birth",
        "pension": "pension",
        "period": "period that each pension is for",
        "count": "number of lives",
        "id": "identifier",
        "retirement_age": "retirement age",
        "retirement_date": "date of retirement",
        "increase": "yearly increase",
        "revaluation": "increase before retirement",
        "spouse_share": "spouse's share",
        "spouse_age": "spouse's age",
        "spouse_birth": "spouse's date of birth",
        "spouse_sex": "spouse's sex",
    },
    signs=frozenset(["sex", "age", "birth", "birth_year", "pension"]),
    needs="the sex, the age or birth, and the pension",
    carries_money=True,
)
_OPPOSITE = {"male": "female", "female": "male", "total": "total", "": ""}
#: Rows that stand for more lives than this in all are valued as this many, with larger pensions.
_MOST_LIVES = 1_000_000


def read_book(
    source: Source,
    date: datetime.date,
    *,
    columns: Columns | None = None,
    date_order: str | None = None,
    options: ReadOptions | None = None,
    extra: Sequence[str] = (),
) -> Book:
    """The members in a file or DataFrame, with their ages on `date`, and their cells in the `extra` columns."""
    options = options or ReadOptions()
    options = replace(options, date_order=date_order or options.date_order)
    roll = Roll.read(source, MEMBERS.with_columns(columns, extra), options)
    roll.require(["sex"])
    roll.require(["age", "birth"] + ["birth_year"] * ("birth_year" in roll))
    roll.require(["pension"], " If it is not a year's amount, also give --pension-unit N.")
    records, today = roll.records, np.datetime64(date, "D")
    _require_aligned(records)
    dates = roll.dates(["birth", "spouse_birth", "retirement_date"], until=today)
    sex, age = _sexes(roll, "sex"), _ages(roll, "", dates["birth"], date)
    roll.refuse(sex == "", "sex", "blank")
    roll.refuse(np.isnan(age), _age_role(roll, ""), "blank")
    pension, count = roll.pensions(), roll.counts()
    roll.refuse(np.isnan(pension), "pension", "blank")
    # The years until a date are the age, less than nothing, of somebody who is born on it.
    waiting = -_exact_ages(dates["retirement_date"], date)
    roll.refuse(waiting + age > LAST_AGE, "retirement_date", f"after the age of {LAST_AGE}")
    waiting = np.where(np.isnan(waiting), roll.numbers("retirement_age", LAST_AGE, "an age") - age, waiting)
    increase = np.nan_to_num(_shares(roll, "increase", MAX_INCREASE, 0.03))
    revaluation = _shares(roll, "revaluation", MAX_INCREASE, 0.03)
    share, spouse_age, spouse_sex = _spouses(roll, dates["spouse_birth"], date, sex)

    asked = roll.extra()
    sound = records.sound_rows()
    records.sheet.notes += account_for(records.take(sound), roll.roles, roll.kind)
    count = count * sound
    pension = _for_each_life(roll, np.where(sound, pension, 0), count)
    records.sheet.notes += [receipt("Rows used", sound.sum()), receipt("Members", count.sum())]
    for one in np.unique(sex[sound]):
        whose = {"male": "men", "female": "women"}.get(one, "unisex members")
        records.sheet.notes.append(
            receipt(f"A year's pensions of {whose}", (pension * count)[sex == one].sum())
        )
    copies = np.ceil(count * min(1, max(_MOST_LIVES, count.size) / max(count.sum(), 1))).astype(int)
    if (copies != count).any():
        roll.note(f"the rows are valued as {copies.sum():,} whole lives with the same pensions in all.")
    rows = np.repeat(np.arange(count.size), copies)
    pension, partner = pension[rows] * count[rows] / copies[rows], np.flatnonzero(share[rows] > 0)
    # Without its cells, so that the book does not keep the whole file in memory.
    place, lines = replace(records.sheet, cells=records.cells[:0].copy()), records.lines[rows]
    notes = dict.fromkeys(map(_without_cells, place.notes))
    return Book(
        sex=np.concatenate([sex[rows], spouse_sex[rows][partner]]),
        age=np.concatenate([age[rows], spouse_age[rows][partner]]),
        pension=pension,
        deferral=np.fmax(waiting, 0)[rows],
        increase=increase[rows],
        revaluation=np.where(np.isnan(revaluation), increase, revaluation)[rows],
        lines=lines,
        partner=partner,
        spouse_pension=(pension * share[rows])[partner],
        date=date,
        at=lambda row: place.at(lines[row]),
        ids=roll.cells("id")[rows] if "id" in roll else None,
        extra={name: cells[rows] for name, cells in asked.items()},
        notes=tuple(note for note in notes if not note.startswith(WARNING)),
        doubts=tuple(note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)),
    )


def _require_aligned(records: Records) -> None:
    """An unquoted 12,000 in a file separated by commas would otherwise be a pension of 12."""
    sheet = records.sheet
    if not (sheet.separator and records.header.start) or records.lines.max() > sheet.lines[-1]:
        return
    lengths = sheet.lengths[np.searchsorted(sheet.lines, records.lines)]
    header = sheet.lengths[records.header.start - len(records.header.rows) : records.header.start].max()
    # Some programs end every row but the header with a separator.
    is_padded = np.ptp(lengths) == 0 and not records.cells[:, header:].any()
    fault = "the row has more cells than the header"
    remedy = f"A cell that holds a {sheet.separator!r} needs quotation marks. To leave out remarks, {CELLS}."
    records.refuse(
        (lengths > header) & (not is_padded), list(range(min(header, len(records.names)))), fault, remedy
    )


def _for_each_life(roll: Roll, pension: Array, count: Array) -> Array:
    """The pension of one life in each row, with a warning wherever it may be that of several."""
    if pension.size > 3 and pension[-1] > 0 and np.isclose(pension[-1], pension[:-1].sum(), rtol=1e-4):
        roll.note(
            f"the last pension is the sum of the others, but is valued as a member's. If it is a total, {CELLS}.",
            WARNING,
        )
    if "count" not in roll or not vocabulary.TOTAL.within(name := roll.name("pension")):
        return pension
    roll.note(f"{quote(name)} is taken to be for all the lives of a row together.", WARNING)
    return pension / np.where(count > 0, count, 1)


def _spouses(
    roll: Roll, births: Dates, date: datetime.date, sex: NDArray[np.str_]
) -> tuple[Array, Array, NDArray[np.str_]]:
    """The spouse's share, age and sex in each row."""
    share, age = _shares(roll, "spouse_share", 1, 0.5), _ages(roll, "spouse_", births, date)
    roles = ["spouse_share", "spouse_age", "spouse_birth"]
    roll.refuse(share < 0, "spouse_share", "negative")
    roll.refuse((share > 0) & (age == 0), _age_role(roll, "spouse_"), "a placeholder and not a spouse's age")
    remedy = "Give a spouse_age or a spouse_date_of_birth, or a share of 0."
    roll.refuse((share > 0) & np.isnan(age), roles, "the spouse has no age", remedy)
    remedy = "Give a spouse_share, such as 50% or 0."
    roll.refuse(np.isnan(share) & (age > 0), roles, "the spouse has no share of the pension", remedy)
    spouse_sex = _sexes(roll, "spouse_sex", share > 0)
    if (unstated := (share > 0) & (spouse_sex == "")).any():
        spouse_sex[unstated] = [_OPPOSITE[member] for member in sex[unstated]]
        roll.note("a spouse with no stated sex is of the other sex than the member.")
    return share, age, spouse_sex


def _sexes(roll: Roll, role: str, needed: NDArray[np.bool_] | bool = True) -> NDArray[np.str_]:
    sexes = roll.sexes(role)
    if role in roll:
        blank = per_cell(roll.cells(role), lambda labels: list(map(is_blank, labels)), bool)
        roll.refuse((sexes == "") & ~blank & needed, role, "not a sex")
    return sexes


def _ages(roll: Roll, whose: str, births: Dates, date: datetime.date) -> Array:
    """The exact age from the date of birth where there is one, and otherwise the age as given."""
    stated, exact = roll.numbers(f"{whose}age", LAST_AGE, "an age"), _exact_ages(births, date)
    fault = f"a birth that gives no age from 0 to {LAST_AGE} on the valuation date, {date}"
    roll.refuse((exact < 0) | (exact > LAST_AGE), _age_role(roll, whose), fault)
    remedy = (
        "Give the date that the ages are for with --valuation-date (in Python, valuation_date=), or go by the "
        f"births with {column_option('ignore', roll.name(f'{whose}age') if f'{whose}age' in roll else '')}."
    )
    fault = f"not the age that the birth gives on the valuation date, {date}"
    roll.refuse(
        (np.abs(exact - stated) > 1) & (exact >= 0) & (exact <= LAST_AGE), f"{whose}age", fault, remedy
    )
    return np.where(np.isnan(exact) | (whose + "birth" not in roll and whose + "age" in roll), stated, exact)


def _age_role(roll: Roll, whose: str) -> str:
    return next((role for role in (f"{whose}birth", f"{whose}birth_year") if role in roll), f"{whose}age")


def _shares(roll: Roll, role: str, most: float, example: float) -> Array:
    if role not in roll:
        return np.full(roll.records.lines.size, np.nan)
    return shares(roll.records, roll.roles[role][0], most, example)


def _exact_ages(births: NDArray[np.datetime64], date: datetime.date) -> Array:
    """Whole years, and the share of the days from the last birthday to the next. NaN for no date."""
    today, month = np.datetime64(date, "D"), births.astype("datetime64[M]")

    def birthday(age: NDArray[np.int64]) -> NDArray[np.datetime64]:
        return (month + 12 * age).astype("datetime64[D]") + (births - month)

    whole = np.where(np.isnat(births), 0, date.year - 1970 - births.astype("datetime64[Y]").astype(np.int64))
    whole -= birthday(whole) > today
    return whole + (today - birthday(whole)) / (birthday(whole + 1) - birthday(whole))


def _without_cells(note: str) -> str:
    """A reader's note without the cell that it gives as an example, which is some member's pension."""
    return re.sub(r", as in '[^']*',|(?<='[.,]') in '[^']*'", "", note)
