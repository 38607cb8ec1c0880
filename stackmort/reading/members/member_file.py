"""Reading a file of members. Every row becomes a member, or is named in an error or a warning."""

import datetime
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.limits import LAST_AGE
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.members.book import Book
from stackmort.reading.people.columns import Columns, Kind, column_roles
from stackmort.reading.people.loading import first_rows, load_records
from stackmort.reading.people.pensions import extra_columns, pensions
from stackmort.reading.people.roll import OTHER_CODES, Roll
from stackmort.reading.people.unused import account_for
from stackmort.reading.readers.fields import amounts, shares, small_numbers
from stackmort.reading.readers.formats.sources import Source
from stackmort.reading.readers.options import CELLS, WARNING, ReadOptions, column_option, receipt
from stackmort.reading.readers.records import Records
from stackmort.reading.readers.sheet import each_label
from stackmort.reading.readers.values.dates import Dates, anniversary, year_of
from stackmort.reading.readers.values.money import units_in
from stackmort.reading.readers.values.numbers import is_blank

MAX_INCREASE = 0.2
MEMBERS = Kind(
    "members",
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
        "retirement_year": "year of retirement",
        "increase": "yearly increase",
        "revaluation": "increase before retirement",
        "spouse_share": "spouse's share",
        "spouse_pension": "spouse's pension",
        "married": "proportion married",
        **{f"{r}_percent": "percentage" for r in ("increase", "revaluation", "spouse_share", "married")},
        "spouse_age": "spouse's age",
        "spouse_birth": "spouse's date of birth",
        "spouse_sex": "spouse's sex",
    },
    signs=frozenset(["sex", "age", "birth", "birth_year", "pension"]),
    needs="the sex, the age or birth, and the pension",
)
_EVERYBODY = {"all male": "male", "all female": "female", "all unisex": "total"}
_OPPOSITE = {"male": "female", "female": "male", "total": "total", "": ""}
#: Rows that stand for more lives than this in all are valued as this many, with larger pensions.
_MOST_LIVES = 1_000_000


def holds_members(source: Source, arguments: Mapping[str, Any]) -> bool:
    """Whether a file has pensions, and nothing on when lives left. `arguments` are a reader's."""
    with suppress(InputError):
        kind = MEMBERS.with_columns(arguments.get("columns"))
        options = ReadOptions.among({**arguments, "columns": None})
        records = first_rows(source, kind, options) or load_records(source, kind, options)
        roles = {role for column in range(len(records.names)) for role in column_roles(records, column)}
        names_counts = any(
            vocabulary.quantity_of(name) in ("exposure", "population") for name in records.names
        )
        is_experience = (
            "exit" in roles or {"entry", "death"} <= roles or names_counts or arguments.get("start")
        )
        return "pension" in {*roles, *kind.chosen} and not is_experience
    return False


def read_book(
    source: Source,
    date: datetime.date,
    *,
    columns: Columns | None = None,
    date_order: str | None = None,
    options: ReadOptions | None = None,
    group: str | None = None,
) -> Book:
    """The members in a file or DataFrame, with their ages on `date` and their cells in a `group` column."""
    options = options or ReadOptions()
    options = replace(options, date_order=date_order or options.date_order)
    if isinstance(columns, Mapping) and "group" in columns:
        columns = dict(columns)
        group = str(np.ravel(columns.pop("group"))[0])
    kind = MEMBERS.with_columns(columns, [group] if group else [])
    if everybody := _EVERYBODY.get(kind.chosen.get("sex", [""])[0]):
        kind = replace(kind, chosen={role: names for role, names in kind.chosen.items() if role != "sex"})
    roll = Roll.read(source, kind, options)
    one_sex = f" If all are of one sex, NAME can be {listing(_EVERYBODY)}."
    if not everybody:
        roll.require("sex", otherwise=one_sex)
    by_age = (
        roll.choose("birth", "birth_year") if "birth" in roll else roll.choose("age", "birth", "birth_year")
    )
    roll.require("pension", otherwise=" If it is not a year's amount, also give --pension-unit N.")
    _require_aligned(records := roll.records)
    birth, spouse_birth, retirement = roll.dates(["birth", "spouse_birth", "retirement_date"], str(date))
    sex, age = _sexes(roll, "sex"), _ages(roll, "", birth, date)
    if (sex == "").all():
        if not everybody and not records.faults:
            raise InputError(
                f"{records.sheet.label}: {quote(roll.name('sex'))} is empty in every row. Name another "
                f"column with {column_option('sex')}.{one_sex}"
            )
        sex[:] = everybody or ""
    pension, count, asked = pensions(roll), roll.counts(), extra_columns(roll)
    for role, blank in (("sex", sex == ""), (by_age, np.isnan(age)), ("pension", np.isnan(pension))):
        roll.refuse(blank, role, "blank")
    # The years until a day are the age, below zero, of somebody who is born on it.
    waiting = -_exact_ages(retirement, date)
    if "retirement_date" in roll:  # A year of two digits is not before the birth.
        is_short = each_label(roll.cells("retirement_date"), lambda text: not re.search(r"\d{4}", text))
        waiting += 100 * (is_short & (waiting + age < 0))
    roll.refuse(waiting + age > LAST_AGE, "retirement_date", f"after the age of {LAST_AGE}")
    waiting = np.where(np.isnan(waiting), roll.numbers("retirement_age", LAST_AGE, "an age") - age, waiting)
    increase = np.nan_to_num(_shares(roll, "increase", MAX_INCREASE, 0.03))
    revaluation = _shares(roll, "revaluation", MAX_INCREASE, 0.03)
    married = _shares(roll, "married", 1, 0.8)
    share, spouse_age, spouse_sex = _spouses(roll, spouse_birth, date, sex, married)

    sound = records.sound_rows()
    records.sheet.notes += [
        *account_for(records.take(sound), roll.roles, roll.kind),
        receipt("Rows used", sound.sum()),
    ]
    rows, pension = _members(roll, np.where(sound, pension, 0), count * sound)
    # The total of one member would put that member's pension in a report.
    if np.unique(sex[rows], return_counts=True)[1].min() > 1:
        records.sheet.notes += pensions_by_sex(sex[rows], pension)
    # Without its cells, so that the book does not keep the whole file in memory.
    place, lines = replace(records.sheet, cells=records.cells[:0].copy()), records.lines[rows]
    notes, partner = dict.fromkeys(map(_without_cells, place.notes)), np.flatnonzero(share[rows] > 0)
    return Book(
        sex=np.concatenate([sex[rows], spouse_sex[rows][partner]]),
        age=np.concatenate([age[rows], spouse_age[rows][partner]]),
        pension=pension,
        own_pension=pension * np.bincount(rows)[rows] / count[rows],
        deferral=np.fmax(waiting, 0)[rows],
        increase=increase[rows],
        revaluation=np.where(np.isnan(revaluation), increase, revaluation)[rows],
        lines=lines,
        partner=partner,
        spouse_pension=(pension * share[rows])[partner],
        married=np.nan_to_num(married, nan=1)[rows][partner],
        date=date,
        at=lambda row: place.at(lines[row]),
        ids=roll.cells("id")[rows] if "id" in roll else None,
        group=asked[group][rows].astype(str).astype(object) if group else None,
        notes=tuple(note for note in notes if not note.startswith(WARNING)),
        doubts=tuple(note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)),
    )


def pensions_by_sex(sex: NDArray[np.str_], pension: Array) -> list[str]:
    """The receipt's lines for a year's pensions."""
    people = {"male": "men", "female": "women", "total": "unisex members"}
    return [receipt(f"A year's pensions of {people[s]}", pension[sex == s].sum()) for s in people if s in sex]


def _require_aligned(records: Records) -> None:
    """An unquoted 12,000 in a file separated by commas would otherwise be a pension of 12."""
    sheet = records.sheet
    if not (sheet.separator and records.header.start) or records.lines.max() > sheet.lines[-1]:
        return
    lengths = sheet.lengths[np.searchsorted(sheet.lines, records.lines)]
    header = sheet.lengths[records.header.start - len(records.header.rows) : records.header.start].max()
    # Some programs end every row but the header with a separator.
    is_padded = (np.ptp(lengths) == 0) & (records.cells[:, header:] == "").all()
    remedy = f"A cell that holds a {sheet.separator!r} needs quotation marks. To leave out remarks, {CELLS}."
    shown = list(range(min(header, records.cells.shape[1])))
    records.refuse((lengths > header) & ~is_padded, shown, "it has more cells than the header", remedy)


def _members(roll: Roll, pension: Array, count: Array) -> tuple[NDArray[np.int64], Array]:
    """Each member's row and pension. A row that stands for several lives gives several members."""
    for end, amount in (("first", pension[0]), ("last", pension[-1])):
        if pension.size > 3 and amount > 0 and np.isclose(amount, pension.sum() - amount, rtol=1e-4):
            roll.note(f"the {end} pension is the sum of the others. If it is a total, {CELLS}.", WARNING)
    in_all: Array = pension * count
    if "count" in roll and vocabulary.TOTAL.within(name := roll.name("pension")):
        roll.note(f"{quote(name)} is taken to be for all the lives of a row together.", WARNING)
        in_all = pension
    if not count.any():
        raise InputError(f"Every row of {roll.records.sheet.label} stands for 0 lives. Check the file.")
    copies = np.ceil(count * min(1, max(_MOST_LIVES, count.size) / count.sum())).astype(int)
    if (copies != count).any():
        roll.note(f"the rows are valued as {copies.sum():,} whole lives with the same pensions in all.")
    roll.records.sheet.notes.append(receipt("Members", count.sum()))
    rows = np.repeat(np.arange(count.size), copies)
    return rows, in_all[rows] / copies[rows]


def _spouses(
    roll: Roll, births: Dates, date: datetime.date, sex: NDArray[np.str_], married: Array
) -> tuple[Array, Array, NDArray[np.str_]]:
    """The spouse's share, age and sex in each row."""
    share, age = _shares(roll, "spouse_share", 1, 0.5), _ages(roll, "spouse_", births, date)
    if "spouse_pension" in roll:
        records, (column,) = roll.records, roll.roles["spouse_pension"]
        if units_in(records.names[column])[:2] not in ((set(), set()), units_in(roll.name("pension"))[:2]):
            raise InputError(
                f"{quote(roll.name('spouse_pension'))} must be in the unit of the member's pension."
            )
        member = np.nansum([amounts(records, one) for one in roll.roles["pension"]], axis=0)
        share = amounts(records, column) / np.where(member > 0, member, np.nan)
    roles = ["spouse_share", "spouse_share_percent", "spouse_pension", "spouse_age", "spouse_birth"]
    roll.refuse(share < 0, "spouse_share", "negative")
    for role in ("married", "married_percent"):
        roll.refuse((share > 0) & ~(married >= 0), role, "not a proportion")
    share = np.where(married == 0, 0, share)
    roll.refuse((share > 0) & (age == 0), roles, "the spouse's age is 0, which is a placeholder")
    remedy = f"If a column has it, name that with {column_option('spouse_age')} or as spouse_birth."
    roll.refuse((share > 0) & np.isnan(age), roles, "the spouse has no age", remedy)
    remedy = f"If a column has it, name that with {column_option('spouse_share')} or as spouse_pension."
    roll.refuse(np.isnan(share) & (age > 0), roles, "the spouse has no share of the pension", remedy)
    spouse_sex = _sexes(roll, "spouse_sex", share > 0)
    if (unstated := (share > 0) & (spouse_sex == "")).any():
        spouse_sex[unstated] = [_OPPOSITE[member] for member in sex[unstated]]
        roll.note("a spouse with no stated sex is of the other sex than the member.")
    return share, age, spouse_sex


def _sexes(roll: Roll, role: str, needed: NDArray[np.bool_] | bool = True) -> NDArray[np.str_]:
    sexes = roll.sexes(role)
    if role in roll:
        blank = each_label(roll.cells(role), is_blank)
        roll.refuse((sexes == "") & ~blank & needed, role, "not a sex", OTHER_CODES)
    return sexes


def _ages(roll: Roll, whose: str, births: Dates, date: datetime.date) -> Array:
    """The exact age from the date of birth where there is one, and otherwise the age as given."""
    stated, exact = roll.numbers(f"{whose}age", LAST_AGE, "an age"), _exact_ages(births, date)
    impossible = (exact < 0) | (exact > LAST_AGE)
    fault = f"the birth gives no age from 0 to {LAST_AGE} on the valuation date, {date}"
    roll.refuse(impossible, [f"{whose}birth", f"{whose}birth_year"], fault)
    if (differ := (np.abs(exact - stated) > 1) & ~impossible).any():
        remedy = (
            "Give the date that the ages are for with --valuation-date (in Python, valuation_date=), or go "
            f"by the births with {column_option('ignore', roll.name(f'{whose}age'))}."
        )
        roll.refuse(differ, f"{whose}age", f"not the age on the valuation date, {date}", remedy)
    return np.where(np.isnan(exact), stated, exact)


def _shares(roll: Roll, role: str, most: float, example: float) -> Array:
    if (percent := f"{role}_percent") in roll:
        values, has_sign = small_numbers(roll.records, roll.roles[percent][0])
        values = np.where(has_sign, values, values / 100)
        roll.refuse(np.abs(values) > most, percent, f"over {most:.0%}")
        return values
    if role not in roll:
        return np.full(roll.records.lines.size, np.nan)
    name = roll.name(role)
    remedy = f" If the column is in per cent, give {column_option(percent, name)}."
    remedy += f" If it is money, give {column_option('spouse_pension', name)}." * (role == "spouse_share")
    return shares(roll.records, roll.roles[role][0], most, example, remedy)


def _exact_ages(births: Dates, date: datetime.date) -> Array:
    """Whole years, and the share of the days from the last birthday to the next. NaN for no date."""
    today, known = np.datetime64(date, "D"), ~np.isnat(births)
    births = np.where(known, births, today)
    year = date.year - (anniversary(births, date.year) > today)
    last, following = anniversary(births, year), anniversary(births, year + 1)
    return np.where(known, year - year_of(births) + (today - last) / (following - last), np.nan)


def _without_cells(note: str) -> str:
    """A reader's note without the cell that it gives as an example, which is some member's pension."""
    return re.sub(r", as in '[^']*',|(?<='[.,]') in '[^']*'", "", note)
