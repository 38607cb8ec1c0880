"""From rows of text to lives: when each was born, entered and left, and whether it died."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.lives.counting import year_of, years_after
from stackmort.data.lives.statuses import read_statuses
from stackmort.data.people.columns import Kind, column_roles, has_dates
from stackmort.data.people.loading import first_rows
from stackmort.data.people.roll import Roll, UnknownSexError
from stackmort.data.people.unused import account_for
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.options import WARNING, ReadOptions, column_option, option, receipt, where_option
from stackmort.data.readers.records import Mask, Records, blocks_in
from stackmort.data.readers.sheet import Cells, Sheet
from stackmort.data.readers.values import vocabulary
from stackmort.data.readers.values.dates import Dates
from stackmort.data.words import quote

OLDEST = 130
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
LIVES_ROLES = frozenset(_DESCRIPTIONS) - {"sex", "age"}
LIVES = Kind(
    _DESCRIPTIONS,
    signs=frozenset(_DESCRIPTIONS) - {"sex", "count", "pension", "id"},
    needs="the birth, entry, exit and status of each life",
    carries_money=False,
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


class Spells(NamedTuple):
    """One entry a row. `exit` is NaT for a life that is still there, and `sex` is empty if it is not known."""

    birth: Dates
    entry: Dates
    exit: Dates
    died: Mask
    sex: NDArray[np.str_]
    #: How many lives the row stands for.
    lives: Array
    #: By (row, column): the cells of the columns that the caller asked for. "pension" is a year's amount.
    extra: Cells

    def only(self, chosen: Mask) -> "Spells":
        return Spells._make([values[chosen] for values in self])


def holds_lives(sheet: Sheet) -> bool:
    """Whether a sheet that is not a table of counts has one row a life."""
    return any(_are_lives(block, surely=False) for block in blocks_in(sheet, LIVES.is_header, ReadOptions()))


def starts_like_lives(source: Source, encoding: str | None = None) -> bool:
    """Whether a DataFrame or a text file surely has one row a life, going by its start alone."""
    records = first_rows(source, LIVES, ReadOptions(encoding=encoding))
    return records is not None and _are_lives(records, surely=True)


def _are_lives(records: Records, *, surely: bool) -> bool:
    columns = {role: c for c in range(len(records.names)) for role in column_roles(records, c) & LIVES.signs}
    dated = {role for role in _DATES if role in columns and has_dates(records, columns[role])}
    if "birth" in dated:
        return bool(columns.keys() - {"birth", "age", "birth_year"})
    if any(vocabulary.quantity_of(name) in ("exposure", "population", "rates") for name in records.names):
        return False
    if "status" in columns and "death" not in dated:
        labels = set(records.cells[:, columns["status"]])
        if len(labels) > 12 or any(label.isdigit() and label not in "012" for label in labels):
            return False
    return bool(columns.keys() & {"status", "death"}) and ("entry" in dated or not surely)


def read_spells(
    source: Source, kind: Kind, options: ReadOptions, choices: Choices, notes: list[str]
) -> Spells:
    """Check the rows and interpret them. The `notes` tell of columns and counts, and never of one life."""
    roll = Roll.read(source, kind, options)
    birth, entry, exit, death = _dates(roll, choices.start)
    said, has_left = read_statuses(roll, choices.status, exit, death)
    # One who died after leaving was no longer being counted, unless death is why the scheme says it left.
    late = (exit < death) & ~said
    dated = ~np.isnat(death) & ~(late & (has_left | (choices.late_deaths != "count")))
    exit, died = np.where(dated, death, exit), said | dated
    sexes, lives, extra = _sexes(roll, choices.sex), roll.counts(), roll.extra()

    shown = [role for role in _DESCRIPTIONS if role not in ("id", "pension", "count", "sex")]
    for fault, rows in {
        "the date of birth is blank": np.isnat(birth),
        "the date of entry is blank": np.isnat(entry),
        "the life died, but the date is blank": died & np.isnat(exit),
        "the life left, but the date is blank": has_left & np.isnat(exit),
        "the entry is before the birth": entry < birth,
        "the exit is before the entry": (exit < entry)
        if roll.roles.keys() & {"entry", "entry_year"}
        else (exit < birth),
        f"the life would be over {OLDEST}": _too_old(birth, entry, exit),
    }.items():
        roll.refuse(rows, shown, fault)
    if "sex" in roll and choices.sex in ("male", "female"):
        roll.refuse(sexes == "", ["sex"], "the sex is neither male nor female")
    sound = roll.records.sound_rows()
    notes += [*roll.records.sheet.notes, *account_for(roll.records.take(sound), roll.roles, kind)]
    left_first, counted = lives[sound & late & ~dated].sum(), lives[sound & died].sum()
    notes += [receipt("Rows used", sound.sum()), receipt("Deaths in those rows", counted + left_first)]
    if left_first:
        notes.append(receipt("Deaths left out because they came after the exit", left_first))
    if choices.late_deaths is None and (unclear := lives[sound & late & ~has_left].sum()):
        notes.append(
            f"{WARNING}{roll.records.sheet.label} has {counted + left_first:,.0f} deaths, but {counted:,.0f} are counted, since "
            f"{unclear:,.0f} are dated after an exit that has no other reason. If those lives left by dying, give "
            f"{option('late_deaths', 'count')}. If they left alive, give {option('late_deaths', 'ignore')}."
        )
    asked = np.array(list(extra.values()), dtype=object).reshape(len(extra), sound.size).T
    return Spells(birth, entry, exit, died, sexes, lives, asked).only(sound)


def _dates(roll: Roll, start: np.datetime64 | None) -> tuple[Dates, ...]:
    """The dates of birth, entry, exit and death, from whichever dates, ages and durations the file has."""
    is_born = "birth" in roll or "birth_year" in roll
    if "age" in roll:
        roll.roles.setdefault("ignore" if is_born or "entry_age" in roll else "entry_age", []).extend(
            roll.roles.pop("age")
        )
    roll.require(["birth", "birth_year", "entry_age", "exit_age"])
    if start is None and not (is_born and "entry_age" in roll):
        instead = " If all were there from the start, give it with --study-start DATE (in Python, start=)."
        roll.require(["entry", "entry_year"], instead)
    roll.require(["exit", "death", "exit_age", *_IN_A_YEAR])
    roll.require(["status", "death"])
    birth, entry, exit, death = roll.dates(_DATES).values()
    used = [
        role for role in roll.roles if role in (*_DATES, "birth_year", "entry_year", "sex", "status", "count")
    ]

    def years(role: str) -> Array:
        used.append(role)
        return roll.numbers(role, round(OLDEST * _IN_A_YEAR.get(role, 1)), "a number") / _IN_A_YEAR.get(
            role, 1
        )

    if not roll.roles.keys() & {"entry", "entry_year"}:
        if is_born and "entry_age" in roll:
            entry = years_after(birth, years("entry_age"))
        elif start is not None:
            entry = np.fmax(birth, start)
    if not is_born:
        role = "entry_age" if "entry_age" in roll else "exit_age"
        birth = years_after(entry if role == "entry_age" else np.fmin(exit, death), -years(role))
        roll.note(
            f"{quote(roll.name(role))} is taken as the exact {_DESCRIPTIONS[role]}. If it is the age last birthday, the "
            "lives are half a year older than they are counted."
        )
    if "exit" not in roll and (role := next((one for one in ("exit_age", *_IN_A_YEAR) if one in roll), "")):
        exit = years_after(birth if role == "exit_age" else entry, years(role))
    named = (
        f"{quote(roll.records.name(c))} as the {what}"
        for role, what in _DESCRIPTIONS.items()
        if role in used
        for c in roll.roles[role]
    )
    roll.note(f"one row a life, with {', '.join(named)}.")
    return birth, entry, exit, death


def _sexes(roll: Roll, wanted: str | None) -> NDArray[np.str_]:
    records, is_one = roll.records, wanted in ("male", "female")
    if "sex" not in roll and is_one:
        roll.note(
            f"there is no column of sex, so every life is taken to be {wanted}. If there is one, name it with {column_option('sex')}.",
            WARNING,
        )
    elif "sex" in roll:
        is_picked = any(roll.roles["sex"] == records.find(name) for name in records.options.where)
        # Whoever picks a code and names its sex has said what the code means.
        is_named = (
            is_one
            and is_picked
            and len(pd.unique(roll.cells("sex"))) == 1
            and not vocabulary.sex_in(roll.cells("sex")[0])
        )
        try:
            if not (is_named and records.options.male is None and roll.cells("sex")[0].isdigit()):
                return np.where((sexes := roll.sexes()) == "total", "", sexes)
        except UnknownSexError as error:
            if is_one and not is_named:
                raise UnknownSexError(
                    f"{error} Or pick the rows of the sex that you chose, with {where_option(roll.name('sex'), 'CODE')}."
                ) from None
            if not is_one:
                wanted = "total" if len(pd.unique(roll.cells("sex"))) > 1 else wanted
    return np.full(records.lines.size, wanted or "", dtype="U6")


def _too_old(birth: Dates, entry: Dates, exit: Dates) -> Mask:
    latest = np.where(np.isnat(exit), np.fmax.reduce(np.fmax(entry, exit)), exit)
    return ~np.isnat(birth) & ~np.isnat(latest) & (year_of(latest) - year_of(birth) > OLDEST)
