"""From rows of text to lives: when each was born, entered and left, and whether it died."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.words import quote
from stackmort.errors import InputError
from stackmort.reading.lives.counting import OLDEST, Spells
from stackmort.reading.lives.grouping import UNRATED
from stackmort.reading.lives.period import deaths_left_out
from stackmort.reading.lives.statuses import read_statuses
from stackmort.reading.people.columns import Kind, column_roles, has_dates
from stackmort.reading.people.loading import first_rows
from stackmort.reading.people.pensions import extra_columns, pensions
from stackmort.reading.people.roll import OTHER_CODES, Roll
from stackmort.reading.people.unused import account_for
from stackmort.reading.readers.formats.sources import Source
from stackmort.reading.readers.options import WARNING, ReadOptions, column_option, option, receipt
from stackmort.reading.readers.records import Mask, Records, blocks_in
from stackmort.reading.readers.sheet import Sheet
from stackmort.reading.readers.values.dates import Dates, anniversary, is_date, new_year, year_of
from stackmort.reading.readers.values.numbers import is_number

_DESCRIPTIONS = {
    "sex": "sex",
    "birth": "date of birth",
    "birth_year": "year of birth",
    "entry": "date of entry",
    "entry_year": "year of entry",
    "entry_age": "age at entry",
    "age": "age at entry",
    "exit": "date of exit",
    "death": "date of death",
    "exit_age": "age at exit",
    "days": "days observed",
    "months": "months observed",
    "years": "years observed",
    "status": "reason for leaving",
    "count": "number of lives",
    "pension": "pension",
    "id": "identifier",
}
#: The roles that a table of counts does not have.
LIVES_ROLES = {*_DESCRIPTIONS, "date_of_birth", "ignore"} - {"sex", "age"}
LIVES = Kind(
    "lives",
    _DESCRIPTIONS,
    signs=frozenset(_DESCRIPTIONS) - {"count", "pension", "id"},
    needs="the birth, entry, exit and status of each life",
)
_IN_A_YEAR = {"days": 365.25, "months": 12, "years": 1}
_DATES = ("birth", "entry", "exit", "death")


@dataclass(frozen=True)
class Choices:
    """What the user settled. `stackmort.tabulate` describes each field."""

    sex: str | None
    start: np.datetime64 | None
    status: Mapping[object, str]
    late_deaths: str | None
    rate_by: str | None


def holds_lives(sheet: Sheet) -> bool:
    """Whether a sheet that is not a table of counts has one row a life."""
    if blocks := blocks_in(sheet, LIVES.is_header, ReadOptions()):
        return any(_are_lives(block, surely=False) for block in blocks)
    # Under headings that are not known, a row of a life has whole dates that lie many years apart.
    rows = [[cell for cell in row if is_date(cell) and not is_number(cell)] for row in sheet.cells[:20, :50]]
    years = [[int(year) for year in re.findall(r"\d{4}", " ".join(row))] for row in rows]
    return sum(bool(some) and max(some) - min(some) > 15 for some in years) > len(rows) / 2


def starts_like_lives(source: Source, encoding: str | None = None) -> bool:
    """Whether a DataFrame or a text file surely has one row a life, going by its start alone."""
    records = first_rows(source, LIVES, ReadOptions(encoding=encoding))
    return records is not None and _are_lives(records, surely=True)


def _are_lives(records: Records, *, surely: bool) -> bool:
    columns = {role: c for c in range(len(records.names)) for role in column_roles(records, c) & LIVES.signs}
    dated = {role for role in _DATES if role in columns and has_dates(records, columns[role])}
    if "birth" in dated:
        return bool(columns.keys() - {"birth", "age", "birth_year", "sex"})
    counts = [c for c, name in enumerate(records.names) if vocabulary.quantity_of(name) not in ("", "deaths")]
    if any(column in records.unread or not has_dates(records, column) for column in counts):
        return False
    if "status" in columns and "death" not in dated:
        labels = set(records.cells[:, columns["status"]])
        if len(labels) > 12 or any(label.isdigit() and label not in "012" for label in labels):
            return False
    return bool(columns.keys() & {"status", "death"}) and ("entry" in dated or not surely)


def read_spells(
    source: Source, kind: Kind, options: ReadOptions, choices: Choices, notes: list[str]
) -> tuple[Spells, str]:
    """Check the rows and interpret them. The `notes` tell of columns and counts, and never of one life."""
    roll = Roll.read(source, kind, options)
    birth, entry, exit, death = _dates(roll, choices.start)
    said, has_left = read_statuses(roll, choices.status, exit, death)
    # One who died after leaving was no longer being counted, unless death is why the scheme says it left.
    late = (exit < death) & ~said & (has_left | (choices.late_deaths != "count"))
    dated = ~np.isnat(death) & ~late
    exit, died = np.where(dated, death, exit), said | dated
    sexes, lives, column = _sexes(roll, choices.sex), roll.counts(), "".join(kind.extra)
    if choices.rate_by is None and "pension" in roll:
        column, faults = "pension", roll.records.faults
        try:
            before, group = len(faults), pensions(roll)
        except InputError as error:
            raise InputError(f"{error} {UNRATED}") from None
        for index in range(before, len(faults)):
            faults[index] = faults[index]._replace(message=f"{faults[index].message} {UNRATED}")
    else:
        group = extra_columns(roll).get(column, np.full(lives.size, np.nan))
    pension = group if column and group.dtype == float else _known_pensions(roll)

    has_entry = "entry" in roll or "entry_year" in roll
    for fault, rows in {
        "the date of birth is blank": np.isnat(birth),
        "the date of entry is blank": np.isnat(entry),
        "the life died, but the date is blank": died & np.isnat(exit),
        "the life left, but the date is blank": has_left & np.isnat(exit),
        "the entry is before the birth": entry < birth,
        "the exit is before the entry": exit < (entry if has_entry else birth),
        f"the life would be over {OLDEST}": _too_old(birth, entry, exit),
    }.items():
        roll.refuse(rows, [role for role in _DESCRIPTIONS if role in LIVES.signs], fault)
    if "sex" in roll and choices.sex in ("male", "female"):
        roll.refuse(sexes == "", ["sex"], "the sex is neither male nor female", OTHER_CODES)
    sound = roll.records.sound_rows()
    counted, uncounted = lives[sound & died].sum(), lives[sound & late].sum()
    if choices.late_deaths is None and (unclear := lives[sound & late & ~has_left].sum()):
        roll.note(
            f"{counted:,.0f} of the {counted + uncounted:,.0f} deaths are counted, since {unclear:,.0f} are "
            "dated after an exit that has no other reason. If those lives left by dying, give "
            f"{option('late_deaths', 'count')}. If they left alive, give {option('late_deaths', 'ignore')}.",
            WARNING,
        )
    notes += [*roll.records.sheet.notes, *account_for(roll.records.take(sound), roll.roles, kind)]
    notes += [receipt("Rows used", sound.sum()), receipt("Deaths in those rows", counted + uncounted)]
    notes += deaths_left_out("after the exit", uncounted)
    return Spells(birth, entry, exit, died, sexes, lives, pension, group).only(sound), column


def _known_pensions(roll: Roll) -> Array:
    """The pensions that can be read. They only weight a comparison, so a fault in them refuses no row."""
    if "pension" in roll:
        options = replace(roll.records.options, pension_unit=1)
        aside = replace(roll.records, sheet=replace(roll.records.sheet, notes=[]), faults=[], options=options)
        with suppress(InputError):
            return pensions(replace(roll, records=aside))
    return np.full(roll.records.lines.size, np.nan)


def years_after(dates: Dates, years: Array) -> Dates:
    """The day so many years after each date, or before it. Whole years fall on an anniversary."""
    known = ~np.isnat(dates) & ~np.isnan(years)
    dates, years = np.where(known, dates, new_year(2000)), np.where(known, years, 0)
    whole = anniversary(dates, year_of(dates) + np.floor(years).astype(np.int64))
    return np.where(known, whole + np.round(years % 1 * 365.25).astype("m8[D]"), np.datetime64("NaT", "D"))


def _dates(roll: Roll, start: np.datetime64 | None) -> tuple[Dates, ...]:
    """The dates of birth, entry, exit and death, from whichever dates, ages and durations the file has."""
    # An age can date the entry if the birth is known, and the birth if it is not.
    is_born = "birth" in roll or "birth_year" in roll
    entered = ["entry", "entry_year", *(["entry_age"] if is_born else [])]
    otherwise = " If all were there from the start, give it with --study-start DATE (in Python, start=)."
    by_entry = (
        roll.choose(*entered, otherwise=otherwise) if start is None or roll.roles.keys() & entered else ""
    )
    if "age" in roll:  # A current or attained age is not that at entry.
        is_plain = "age" in roll.kind.chosen or vocabulary.AGE.match(roll.name("age"))
        role = "entry_age" if is_plain and not is_born and "entry_age" not in roll else "ignore"
        roll.roles.setdefault(role, []).extend(roll.roles.pop("age"))
    by_birth = roll.choose("birth", "birth_year", *([] if is_born else ["entry_age"]))
    by_exit = roll.require("exit", "exit_age", *_IN_A_YEAR, "death")
    by_exit = roll.choose("exit", "exit_age", *_IN_A_YEAR) if by_exit != "death" else ""
    roll.require("status", "death")
    used = [(column, role) for role in _DESCRIPTIONS for column in roll.roles.get(role, ())]
    named = (f"{quote(roll.records.name(column))} as the {_DESCRIPTIONS[role]}" for column, role in used)
    roll.note(f"one row a life, with {', '.join(named)}.")

    birth, entry, exit, death = roll.dates(_DATES)
    if by_entry == "entry_age":
        entry = years_after(birth, roll.numbers(by_entry, OLDEST, "an age"))
    elif not by_entry and start is not None:
        entry = np.fmax(birth, start)
    if not is_born:
        birth = years_after(entry, -roll.numbers(by_birth, OLDEST, "an age"))
        roll.note(
            f"{quote(roll.name(by_birth))} is taken as the exact age at entry. If it is the age last "
            "birthday, the lives are half a year older than they are counted."
        )
    if by_exit not in ("exit", ""):
        unit = _IN_A_YEAR.get(by_exit, 1)
        years = roll.numbers(by_exit, OLDEST * unit, "a number") / unit
        exit = years_after(birth if by_exit == "exit_age" else entry, years)
    return birth, entry, exit, death


def _sexes(roll: Roll, wanted: str | None) -> NDArray[np.str_]:
    is_one = wanted in ("male", "female")
    if "sex" in roll:
        # Whoever picks the rows of a code, and names a sex, has said what the code means.
        is_picked = any(roll.roles["sex"] == roll.records.find(name) for name in roll.records.options.where)
        sexes = roll.sexes(ask=is_one and not is_picked)
        sexes[sexes == "total"] = ""
        if (sexes != "").any() or not (is_one and is_picked):
            return sexes
    elif is_one:
        remedy = f"If there is one, name it with {column_option('sex')}."
        roll.note(f"there is no column of sex, so every life is taken to be {wanted}. {remedy}", WARNING)
    return np.full(roll.records.lines.size, wanted or "", dtype="U6")


def _too_old(birth: Dates, entry: Dates, exit: Dates) -> Mask:
    latest = np.where(np.isnat(exit), np.fmax.reduce(np.fmax(entry, exit)), exit)
    return ~np.isnat(birth) & ~np.isnat(latest) & (year_of(latest) - year_of(birth) > OLDEST)
