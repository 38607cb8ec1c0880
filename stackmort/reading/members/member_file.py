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
from stackmort.data.limits import LAST_AGE
from stackmort.data.vocabulary import quantity_of, says, terms
from stackmort.errors import InputError
from stackmort.reading.members.book import Book
from stackmort.reading.opening import Source, first_rows, open_sheets
from stackmort.reading.options import CELLS, WARNING, ReadOptions, column_option, receipt
from stackmort.reading.people.columns import Schema
from stackmort.reading.people.pensions import pensions
from stackmort.reading.people.roll import NAME_THE_MEN, Roll
from stackmort.reading.people.unused import finish
from stackmort.reading.sheet import Mask, each_label
from stackmort.reading.values.dates import Dates, anniversary, year_of, years_after
from stackmort.reading.values.money import units_in
from stackmort.reading.values.numbers import is_blank, small_number
from stackmort.reading.values.roles import roles_of

#: The roles that are fractions, each with the most that it can be and a usual value.
_SHARES = {"increase": (0.2, 0.03), "revaluation": (0.2, 0.03), "spouse_share": (1, 0.5), "married": (1, 0.8)}
_SIGNS = {"sex", "age", "birth", "birth_year", "pension"}
MEMBERS = Schema(
    "members",
    signs=_SIGNS,
    roles=_SIGNS.union(
        ("period", "count", "id", "group", "ignore", "retirement_age", "retirement_date", "retirement_year"),
        ("spouse_pension", "spouse_age", "spouse_birth", "spouse_sex"),
        _SHARES,
        (f"{role}_percent" for role in _SHARES),
    ),
    needs="the sex, the age or birth, and the pension",
    overlooked="count, retirement_age, retirement_date, increase, married or period",
    is_money=True,
)
_EVERYBODY = {"all male": "male", "all female": "female", "all unisex": "total"}
_ONE_SEX = " If all are of one sex, give --column 'sex=all male', 'all female' or 'all unisex'."
_SPOUSES_COLUMNS = (
    "If a column has it, name that with --column spouse_age=NAME or --column spouse_share=NAME (in Python, "
    "columns=)."
)
#: Rows that stand for more lives than this in all are valued as this many, with larger pensions.
_MOST_LIVES = 1_000_000


def _options(arguments: Mapping[str, Any]) -> ReadOptions:
    return ReadOptions.among({**arguments, "roles": sorted(MEMBERS.roles)})


def holds_members(source: Source, arguments: Mapping[str, Any]) -> bool:
    """Whether a file has pensions, and nothing on when lives left. `arguments` are a reader's."""
    with suppress(InputError):
        start = first_rows(source, options := _options(arguments))
        sheets = [start] if start and not options.cells else open_sheets(source, options)
        parts = [text for part in MEMBERS.block(sheets, options).parts for text in (*part, " ".join(part))]
        found = set(options.columns).union(*map(roles_of, parts), map(quantity_of, parts))
        is_experience = found & {"exit", "exposure", "population"} or found >= {"entry", "death"}
        return "pension" in found and not (is_experience or arguments.get("start"))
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
    if ((sex := _sexes(roll, "sex")) == "").all():
        sex[:] = everybody
    if not everybody:
        roll.require("sex", otherwise=_ONE_SEX)
    roll.refuse(sex == "", "sex", "blank", _ONE_SEX.strip())
    by_age = roll.require("age", "birth", "birth_year")
    roll.require("pension", otherwise=" If it is not a year's amount, also give --pension-unit N.")
    if by_age == "age":
        roll.roles["ignore"] = roll.among("ignore") + roll.roles.pop("birth_year", [])
    age = _ages(roll, "", date)
    pension = pensions(roll, roll.block)
    count = roll.counts()
    roll.refuse(np.isnan(age), by_age, "blank")
    roll.refuse(np.isnan(pension), "pension", "blank")
    # The years until a day are the age, below zero, of somebody who is born on it.
    waiting = -_exact_ages(roll.dates("retirement_date", years_after(np.datetime64(date), 100 - age)), date)
    roll.refuse(waiting + age > LAST_AGE, "retirement_date", f"after the age of {LAST_AGE}")
    waiting = np.where(np.isnan(waiting), roll.numbers("retirement_age", LAST_AGE) - age, waiting)
    increase = np.nan_to_num(_shares(roll, "increase"))
    revaluation = _shares(roll, "revaluation")
    share, married, spouse_age, spouse_sex = _spouses(roll, date, sex)
    groups = roll.cells("group")

    sound = finish(roll)
    rows, pension, own_pension = _members(roll, np.where(sound, pension, 0), count * sound)
    # The total of one member would put that member's pension in a report.
    if np.unique_counts(sex[rows]).counts.min() > 1:
        roll.sheet.notes += pensions_by_sex(sex[rows], pension)
    # Without its cells, so that the book does not keep the whole file in memory.
    place = replace(roll.sheet, cells=np.empty(0, object))
    lines = roll.block.lines[rows]
    notes = dict.fromkeys(place.notes)
    partner = np.flatnonzero(share[rows] > 0)
    wed = rows[partner]
    return Book(
        sex=np.append(sex[rows], spouse_sex[wed]),
        age=np.append(age[rows], spouse_age[wed]),
        pension=pension,
        own_pension=own_pension,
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


def _members(roll: Roll, pension: Array, count: Array) -> tuple[np.ndarray, ...]:
    """Each member's row and pension, and one life's pension. A row of several lives gives several members."""
    if roll.size > 3 and pension.any() and np.isclose(2 * pension[[0, -1]], pension.sum(), 5e-5).any():
        roll.note(
            f"the last or the first pension is the sum of the others. If it is a total, {CELLS}.", WARNING
        )
    if "count" in roll and says(roll.name("pension"), "total"):
        roll.assume("pension", "is taken to be for all the lives of a row together.", WARNING)
    else:
        pension = pension * count
    if not count.any():
        raise InputError(f"Every row of {roll.label} stands for 0 lives. Check the file.")
    copies = np.ceil(count * min(1, max(_MOST_LIVES, roll.size) / float(count.sum()))).astype(int)
    if (copies != count).any():
        roll.note(f"the rows are valued as {copies.sum():,} whole lives with the same pensions in all.")
    roll.tally("Members", count.sum())
    rows = np.arange(roll.size).repeat(copies)
    return rows, pension[rows] / copies[rows], pension[rows] / count[rows]


def _spouses(roll: Roll, date: datetime.date, sex: NDArray[np.str_]) -> tuple[Any, ...]:
    """In each row: the spouse's share, the chance that there is a spouse, and the spouse's age and sex."""
    if "spouse_pension" not in roll and _share_is_money(roll):
        roll.roles["spouse_pension"] = roll.roles.pop("spouse_share")
        roll.assume("spouse_pension", "is taken as money, in the unit of the member's pension.")
    share = _shares(roll, "spouse_share")
    age = _ages(roll, "spouse_", date)
    for column in roll.columns("spouse_pension"):
        units = units_in(name := roll.name("spouse_pension"))[:2]
        if any(units) and units != units_in(roll.name("pension"))[:2]:
            raise roll.error(name, "must be in the unit of the member's pension.")
        member = np.nansum([*map(roll.block.amounts, roll.among("pension"))], axis=0)
        share = roll.block.amounts(column) / np.where(member, member, np.nan)
    # With no share to scale, or nothing in it, it is judged like any column that has no role.
    if np.isnan(share).all() or not roll.cells("married").any():
        roll.roles.pop("married", None)
    married = _shares(roll, "married", absent=1)
    share[married == 0] = 0
    if (married < 1).any():
        roll.note("each spouse's pension is valued with the chance that the member is married.")
    is_wed = share > 0
    roles = [role for role in roll.roles if role.startswith(("spouse", "married"))]
    for fault, rows in {
        "the spouse's share is negative": share < 0,
        "the proportion married is blank or negative": is_wed & ~(married > 0),
        "the spouse's age is 0, which is a placeholder": is_wed & (age == 0),
        "the spouse has no age": is_wed & np.isnan(age),
        "the spouse has no share of the pension": np.isnan(share) & (age > 0),
    }.items():
        roll.refuse(rows, roles, fault, _SPOUSES_COLUMNS if "has no" in fault else "")
    spouse_sex = _sexes(roll, "spouse_sex", is_wed)
    if (unstated := is_wed & (spouse_sex == "")).any():
        spouse_sex[unstated] = np.select([sex == "male", sex == "female"], ["female", "male"], sex)[unstated]
        roll.note("a spouse with no stated sex is of the other sex than the member.")
    return share, married, age, spouse_sex


def _share_is_money(roll: Roll) -> bool:
    """Whether a column such as ``Spouse's pension`` is mostly too large for a share, even in per cent."""
    role = "spouse_share"
    if role not in roll or role in roll.options.columns or not says(roll.name(role), "role_pension"):
        return False
    sizes = each_label(roll.cells(role), small_number, float)
    return bool(2 * (sizes > 100).sum() > (sizes > 0).sum())


def _sexes(roll: Roll, role: str, needed: Mask | bool = True) -> NDArray[np.str_]:
    sexes = roll.sexes(role)
    is_filled = ~each_label(roll.cells(role), is_blank)
    roll.refuse((sexes == "") & is_filled & needed, role, "not a sex", NAME_THE_MEN)
    return sexes


def _ages(roll: Roll, whose: str, date: datetime.date) -> Array:
    """The exact age from the date of birth where there is one, and otherwise the age as given."""
    role, born = f"{whose}age", f"{whose}birth"
    stated = roll.numbers(role, LAST_AGE)
    exact = _exact_ages(roll.dates(born, np.datetime64(date)), date)
    impossible = (exact < 0) | (exact > LAST_AGE)
    fault = f"the birth gives no age from 0 to {LAST_AGE} on the valuation date, {date}"
    roll.refuse(impossible, [born, f"{born}_year"], fault)
    if (differ := (abs(exact - stated) > 1) & ~impossible).any():
        remedy = (
            "Give the date that the ages are for with --valuation-date (in Python, valuation_date=), or go "
            f"by the births with {column_option('ignore', roll.name(role))}."
        )
        roll.refuse(differ, role, f"not the age on the valuation date, {date}", remedy)
    return np.where(np.isnan(exact), stated, exact)


def _shares(roll: Roll, plain: str, absent: float = np.nan) -> Array:
    """Fractions, written as 0.03, as 3%, or as 3 in a column that is said to be in per cent."""
    role = percent if (percent := f"{plain}_percent") in roll else plain
    if role not in roll:
        return np.full(roll.size, float(absent))
    most, example = _SHARES[plain]
    name = roll.name(role)
    cells = roll.cells(role)
    if role == "married":
        cells[:] = each_label(cells, _answer_as_number, object)
    values, has_sign = roll.block.small_numbers(*roll.columns(role))
    bare = values[~has_sign & (values > 0)]
    is_said = re.search(r"(?i)%|per ?cent|pct", name)
    # A spreadsheet shows 3% and stores 0.03, so a heading alone does not settle it.
    if role == percent or (is_said and (bare > most).any()) or (role == "married" and (bare > 10).all()):
        values[~has_sign] /= 100
    elif is_said and bare.size:
        roll.assume(role, f"is read as fractions, so {example} is {example:.0%}.")
    remedy = (
        f"For {example:.0%}, write {example:.0%} or {example}. If the column is in per cent, give "
        f"{column_option(percent, name)}."
    )
    if plain == "spouse_share":
        remedy += f" If it is money, give {column_option('spouse_pension', name)}."
    roll.refuse(abs(values) > most, role, f"over {most:.0%}", remedy if role == plain else "")
    return values


def _answer_as_number(cell: str) -> str:
    if not cell.isalpha():
        return cell
    return "1" if terms("yes").match(cell) else "0" if terms("no").match(cell) else cell


def _exact_ages(births: Dates, date: datetime.date) -> Array:
    """Whole years, and the share of the days from the last birthday to the next. NaN for no date."""
    today = np.datetime64(date, "D")
    year = date.year - (anniversary(births, date.year) > today)
    last = anniversary(births, year)
    following = anniversary(births, year + 1)
    return year - year_of(births) + (today - last) / (following - last)
