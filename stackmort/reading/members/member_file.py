"""The schema of a file of members. Every row becomes a member, or is named in an error or a warning."""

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
from stackmort.reading.opening import Source, first_rows, open_sheets
from stackmort.reading.options import CELLS, WARNING, ReadOptions, column_option, receipt
from stackmort.reading.people.columns import Schema, column_roles
from stackmort.reading.people.pensions import pensions
from stackmort.reading.people.roll import OTHER_CODES, Roll
from stackmort.reading.people.unused import finish
from stackmort.reading.sheet import Mask, each_label
from stackmort.reading.values.dates import Dates, anniversary, year_of
from stackmort.reading.values.money import units_in
from stackmort.reading.values.numbers import is_blank

MAX_INCREASE = 0.2
MEMBERS = Schema(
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
        "group": "group",
        "retirement_age": "retirement age",
        "retirement_date": "date of retirement",
        "retirement_year": "year of retirement",
        "increase": "yearly increase",
        "increase_percent": "yearly increase",
        "revaluation": "increase before retirement",
        "revaluation_percent": "increase before retirement",
        "spouse_share": "spouse's share",
        "spouse_share_percent": "spouse's share",
        "spouse_pension": "spouse's pension",
        "spouse_age": "spouse's age",
        "spouse_birth": "spouse's date of birth",
        "spouse_sex": "spouse's sex",
        "married": "proportion married",
        "married_percent": "proportion married",
    },
    signs={"sex", "age", "birth", "birth_year", "pension"},
    needs="the sex, the age or birth, and the pension",
    is_money=True,
)
_EVERYBODY = {"all male": "male", "all female": "female", "all unisex": "total"}
_OPPOSITE = {"male": "female", "female": "male", "total": "total", "": ""}
#: Rows that stand for more lives than this in all are valued as this many, with larger pensions.
_MOST_LIVES = 1_000_000


def _options(arguments: Mapping[str, Any]) -> ReadOptions:
    return ReadOptions.among({**arguments, "roles": (*MEMBERS.roles, "ignore")})


def holds_members(source: Source, arguments: Mapping[str, Any]) -> bool:
    """Whether a file has pensions, and nothing on when lives left. `arguments` are a reader's."""
    with suppress(InputError):
        start = first_rows(source, options := _options(arguments))
        block = MEMBERS.block(
            [start] if start and not options.cells else open_sheets(source, options), options
        )
        roles = {role for column in range(len(block.names)) for role in column_roles(block, column)}
        has_counts = {"exposure", "population"} & {*map(vocabulary.quantity_of, block.names)}
        is_experience = "exit" in roles or {"entry", "death"} <= roles or has_counts or arguments.get("start")
        return "pension" in {*roles, *options.columns} and not is_experience
    return False


def read_book(source: Source, date: datetime.date, group: str | None = None, **arguments: Any) -> Book:
    """The members in a file or DataFrame, with their ages on `date` and their cells in a `group` column.

    `arguments` are the options of reading that `stackmort.value` takes.
    """
    options = _options(arguments)
    columns = {"group": group, **options.columns} if group else dict(options.columns)
    if everybody := _EVERYBODY.get(str(columns.get("sex")), ""):
        del columns["sex"]
    roll = Roll(source, MEMBERS, replace(options, columns=columns))
    one_sex = f" If all are of one sex, NAME can be {listing(_EVERYBODY)}."
    if ((sex := _sexes(roll, "sex")) == "").all():
        if not (everybody or roll.block.faults):
            raise InputError(
                f"{roll.label}: {quote(roll.name(roll.require('sex', otherwise=one_sex)))} is empty in every "
                f"row. Name another column with {column_option('sex')}.{one_sex}"
            )
        sex[:] = everybody
    by_age = roll.require("age", "birth", "birth_year")
    roll.require("pension", otherwise=" If it is not a year's amount, also give --pension-unit N.")
    if by_age == "age" and "birth" not in roll and "birth_year" in roll:
        roll.roles["ignore"] += roll.roles.pop("birth_year")
    birth, spouse_birth, retirement = roll.dates(["birth", "spouse_birth", "retirement_date"], str(date))
    age, pension, count = _ages(roll, "", birth, date), pensions(roll), roll.counts()
    for role, blank in (("sex", sex == ""), (by_age, np.isnan(age)), ("pension", np.isnan(pension))):
        roll.refuse(blank, role, "blank")
    # The years until a day are the age, below zero, of somebody who is born on it.
    waiting = -_exact_ages(retirement, date)
    # A year of two digits is not before the birth.
    is_short = each_label(roll.cells("retirement_date"), lambda text: not re.search(r"\d{4}", text))
    waiting += 100 * (is_short & (waiting + age < 0))
    roll.refuse(waiting + age > LAST_AGE, "retirement_date", f"after the age of {LAST_AGE}")
    waiting = np.where(np.isnan(waiting), roll.numbers("retirement_age", LAST_AGE) - age, waiting)
    increase = np.nan_to_num(_shares(roll, "increase", MAX_INCREASE, 0.03))
    revaluation = _shares(roll, "revaluation", MAX_INCREASE, 0.03)
    share, married, spouse_age, spouse_sex = _spouses(roll, spouse_birth, date, sex)
    groups = roll.cells("group")

    sound = finish(roll)
    rows, pension = _members(roll, np.where(sound, pension, 0), count * sound)
    # The total of one member would put that member's pension in a report.
    if np.unique(sex[rows], return_counts=True)[1].min() > 1:
        roll.sheet.notes += pensions_by_sex(sex[rows], pension)
    # Without its cells, so that the book does not keep the whole file in memory.
    place, lines = replace(roll.sheet, cells=np.empty(0, object)), roll.block.lines[rows]
    # A reader's note may give a cell as an example, which is some member's pension.
    notes = dict.fromkeys(
        re.sub(r", as in '[^']*',|(?<='[.,]') in '[^']*'", "", note) for note in place.notes
    )
    partner = np.flatnonzero(share[rows] > 0)
    wed = rows[partner]
    return Book(
        sex=np.append(sex[rows], spouse_sex[wed]),
        age=np.append(age[rows], spouse_age[wed]),
        pension=pension,
        own_pension=pension * np.bincount(rows)[rows] / count[rows],
        deferral=np.fmax(waiting, 0)[rows],
        increase=increase[rows],
        revaluation=np.where(np.isnan(revaluation), increase, revaluation)[rows],
        lines=lines,
        partner=partner,
        spouse_pension=pension[partner] * share[wed],
        married=married[wed],
        date=date,
        at=lambda row: place.at(lines[row]),
        ids=roll.block.cells[rows, roll.roles["id"][0]] if "id" in roll else None,
        group=groups[rows] if "group" in roll else None,
        notes=tuple(note for note in notes if not note.startswith(WARNING)),
        doubts=tuple(note.removeprefix(WARNING) for note in notes if note.startswith(WARNING)),
    )


def pensions_by_sex(sex: NDArray[np.str_], pension: Array) -> list[str]:
    """The receipt's lines for a year's pensions."""
    people = {"male": "men", "female": "women", "total": "unisex members"}
    return [receipt(f"A year's pensions of {people[s]}", pension @ (sex == s)) for s in people if s in sex]


def _members(roll: Roll, pension: Array, count: Array) -> tuple[NDArray[np.int64], Array]:
    """Each member's row and pension. A row that stands for several lives gives several members."""
    for end, amount in (("first", pension[0]), ("last", pension[-1])):
        if roll.size > 3 and amount and np.isclose(2 * amount, pension.sum(), rtol=5e-5):
            roll.note(f"the {end} pension is the sum of the others. If it is a total, {CELLS}.", WARNING)
    if "count" in roll and vocabulary.says(name := roll.name("pension"), "total"):
        roll.note(f"{quote(name)} is taken to be for all the lives of a row together.", WARNING)
    else:
        pension = pension * count
    if not count.any():
        raise InputError(f"Every row of {roll.label} stands for 0 lives. Check the file.")
    copies = np.ceil(count * np.minimum(1, max(_MOST_LIVES, roll.size) / count.sum())).astype(int)
    if (copies != count).any():
        roll.note(f"the rows are valued as {copies.sum():,} whole lives with the same pensions in all.")
    roll.tally("Members", count.sum())
    rows = np.arange(roll.size).repeat(copies)
    return rows, pension[rows] / copies[rows]


def _spouses(roll: Roll, births: Dates, date: datetime.date, sex: NDArray[np.str_]) -> tuple[Any, ...]:
    """In each row: the spouse's share, the chance that there is a spouse, and the spouse's age and sex."""
    share, age = _shares(roll, "spouse_share", 1, 0.5), _ages(roll, "spouse_", births, date)
    for column in roll.columns("spouse_pension"):
        if units_in(name := roll.name("spouse_pension"))[:2] not in (
            (set(), set()),
            units_in(roll.name("pension"))[:2],
        ):
            raise InputError(f"{quote(name)} must be in the unit of the member's pension.")
        member = np.nansum([*map(roll.block.amounts, roll.columns("pension"))], axis=0)
        share = roll.block.amounts(column) / np.where(member > 0, member, np.nan)
    # With no share to scale, or nothing in it, it is judged like any column that has no role.
    if np.isnan(share).all() or not roll.cells("married").any():
        roll.roles.pop("married", None)
    married = _shares(roll, "married", 1, 0.8, absent=1)
    share[married == 0] = 0
    if (married < 1).any():
        roll.note("each spouse's pension is valued with the chance that the member is married.")
    is_wed = share > 0
    for fault, rows in {
        "the spouse's share is negative": share < 0,
        "the proportion married is blank or negative": is_wed & ~(married > 0),
        "the spouse's age is 0, which is a placeholder": is_wed & (age == 0),
        "the spouse has no age": is_wed & np.isnan(age),
        "the spouse has no share of the pension": np.isnan(share) & (age > 0),
    }.items():
        lacking = "spouse_age" if "age" in fault else "spouse_share"
        remedy = f"If a column has it, name that with {column_option(lacking)}."
        roles = [role for role in roll.roles if role.startswith(("spouse", "married"))]
        roll.refuse(rows, roles, fault, remedy * ("has no" in fault))
    spouse_sex = _sexes(roll, "spouse_sex", is_wed)
    if (unstated := is_wed & (spouse_sex == "")).any():
        spouse_sex[unstated] = [*map(_OPPOSITE.get, sex[unstated])]
        roll.note("a spouse with no stated sex is of the other sex than the member.")
    return share, married, age, spouse_sex


def _sexes(roll: Roll, role: str, needed: Mask | bool = True) -> NDArray[np.str_]:
    sexes = roll.sexes(role)
    roll.refuse(
        (sexes == "") & ~each_label(roll.cells(role), is_blank) & needed, role, "not a sex", OTHER_CODES
    )
    return sexes


def _ages(roll: Roll, whose: str, births: Dates, date: datetime.date) -> Array:
    """The exact age from the date of birth where there is one, and otherwise the age as given."""
    stated, exact = roll.numbers(role := f"{whose}age", LAST_AGE), _exact_ages(births, date)
    impossible = (exact < 0) | (exact > LAST_AGE)
    fault = f"the birth gives no age from 0 to {LAST_AGE} on the valuation date, {date}"
    roll.refuse(impossible, [f"{whose}birth", f"{whose}birth_year"], fault)
    if (differ := (abs(exact - stated) > 1) & ~impossible).any():
        remedy = (
            "Give the date that the ages are for with --valuation-date (in Python, valuation_date=), or go "
            f"by the births with {column_option('ignore', roll.name(role))}."
        )
        roll.refuse(differ, role, f"not the age on the valuation date, {date}", remedy)
    return np.where(np.isnan(exact), stated, exact)


def _shares(roll: Roll, plain: str, most: float, example: float, absent: float = np.nan) -> Array:
    """Fractions up to `most`, written as 0.03, as 3%, or as 3 in a column that is said to be in per cent."""
    role = percent if (percent := f"{plain}_percent") in roll else plain
    if role not in roll:
        return np.full(roll.size, float(absent))
    name, cells = roll.name(role), roll.cells(role)
    for answer, number in {"yes": "1", "no": "0"}.items() if role == "married" else ():
        cells[each_label(cells, str.isalpha) & each_label(cells, vocabulary.terms(answer).match)] = number
    values, has_sign = roll.block.small_numbers(*roll.columns(role))
    bare, is_said = values[~has_sign & (values > 0)], re.search(r"(?i)%|per ?cent|pct", name)
    # A spreadsheet shows 3% and stores 0.03, so a heading alone does not settle it.
    if role == percent or (is_said and (bare > most).any()) or (role == "married" and (bare > 10).all()):
        values[~has_sign] /= 100
    elif is_said and bare.size:
        roll.note(f"{quote(name)} is read as fractions, so {example} is {example:.0%}.")
    remedy = f"For {example:.0%}, write {example:.0%} or {example}."
    remedy += f" If the column is in per cent, give {column_option(percent, name)}."
    remedy += f" If it is money, give {column_option('spouse_pension', name)}." * (plain == "spouse_share")
    roll.refuse(abs(values) > most, role, f"over {most:.0%}", remedy * (role == plain))
    return values


def _exact_ages(births: Dates, date: datetime.date) -> Array:
    """Whole years, and the share of the days from the last birthday to the next. NaN for no date."""
    today = np.datetime64(date, "D")
    year = date.year - (anniversary(births, date.year) > today)
    last, following = anniversary(births, year), anniversary(births, year + 1)
    return year - year_of(births) + (today - last) / (following - last)
