"""From rows of text to lives: when each was born, entered and left, and whether it died."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.lives.counting import year_of
from stackmort.data.lives.dates import UNREADABLE, Dates, read_dates
from stackmort.data.lives.headings import DESCRIPTIONS, find_columns, named_column
from stackmort.data.lives.statuses import find_deaths
from stackmort.data.readers.options import WARNING, column_option, where_option
from stackmort.data.readers.records import Records
from stackmort.data.readers.sheet import Cells, cell_text, per_cell
from stackmort.data.words import fold, listing, quote
from stackmort.errors import InputError

Mask = NDArray[np.bool_]
OLDEST = 130
_DROP = "or leave such rows out with --drop-invalid (in Python, stackmort.tabulate with drop_invalid=True)"


@dataclass(frozen=True)
class Choices:
    """What the user settled. `stackmort.tabulate` describes each field."""

    sex: str | None
    start: np.datetime64 | None
    columns: Mapping[str, str]
    status: Mapping[object, str]
    date_order: str | None
    drop_invalid: bool


class Spells(NamedTuple):
    """One entry a life. `exit` is NaT for one that is still there, and `sex` is empty if it is not known."""

    birth: Dates
    entry: Dates
    exit: Dates
    died: Mask
    sex: Cells

    def only(self, chosen: Mask) -> "Spells":
        return Spells._make([values[chosen] for values in self])


def read_spells(records: Records, choices: Choices, notes: list[str]) -> Spells:
    """Check the rows and interpret them. The `notes` tell of columns and counts, and never of one life."""
    label = records.sheet.label
    columns = find_columns(records, choices.columns)
    _require_columns(records, columns, choices)
    records = _picked(records, columns)
    used = (
        f"{quote(records.names[columns[role]])} as the {what}"
        for role, what in DESCRIPTIONS.items()
        if role in columns
    )
    notes += [*records.sheet.notes, f"{label}: one row a life, with {', '.join(used)}."]

    dates = _read_dates(records, columns, choices, notes)
    birth, entry, exit, death = (dates[role] for role in ("birth", "entry", "exit", "death"))
    said = np.zeros(birth.size, dtype=bool)
    if "status" in columns:
        last = exit == np.fmax.reduce(exit)
        stayed = np.isnat(exit) | (last & (last.sum() > 2))
        said, labels = find_deaths(
            records, columns["status"], choices.status, stayed, strict="death" not in columns
        )
        if labels:
            notes.append(f"{label}: the deaths are the rows marked {listing(labels)}.")
    # One who died after leaving was no longer being counted, unless death is why the scheme says it left.
    dated = ~np.isnat(death) & (said | ~(exit < death))
    exit, died = np.where(dated, death, exit), said | dated
    sexes = _sexes(records, columns, choices, notes)

    faults = {
        "a date cannot be read": np.any([days == UNREADABLE for days in dates.values()], axis=0),
        "the date of birth is blank": np.isnat(birth),
        "the date of entry is blank": np.isnat(entry),
        "the life died, but the date is blank": died & np.isnat(exit),
        "the entry is before the birth": entry < birth,
        "the exit is before the entry": (exit < entry) if "entry" in columns else (exit < birth),
        f"the life would be over {OLDEST}": _too_old(birth, entry, exit),
    }
    if "sex" in columns and choices.sex in ("male", "female"):
        faults["the sex is neither male nor female"] = sexes == ""
    sound = _sound(records, columns, faults, choices.drop_invalid, notes)
    if "id" in columns:
        notes += _repeated_deaths(records, columns["id"], died & sound)
    return Spells(birth, entry, exit, died, sexes).only(sound)


def _require_columns(records: Records, columns: Mapping[str, int], choices: Choices) -> None:
    needed = {
        "entry": "entry" in columns or choices.start is not None,
        "exit": "exit" in columns or "death" in columns,
        "status": "status" in columns or "death" in columns,
    }
    instead = {
        "entry": "if all were there from the start, give it with --study-start DATE (in Python, start=)",
        "exit": f"name a date of death with {column_option('death')}",
    }
    for role, present in needed.items():
        if not present:
            raise InputError(
                f"{records.sheet.label} has one row a life, but no {DESCRIPTIONS[role]} among its columns "
                f"{listing(records.names, 15)}. Name it with {column_option(role)}, or "
                f"{instead.get(role, instead['exit'])}."
            )


def _picked(records: Records, columns: Mapping[str, int]) -> Records:
    """The rows that `where` picks, without empty ones, lines of prose and repeats of the header."""
    kept = np.any([records.cells[:, column] != "" for column in columns.values() if column], axis=0)
    kept &= records.cells[:, columns["birth"]] != records.names[columns["birth"]]
    for name, value in records.options.where.items():
        column = records.cells[:, named_column(records, name, "to pick rows by")]
        wanted = {fold(cell_text(one)) for one in (value if isinstance(value, list | tuple) else [value])}
        matches = per_cell(column, lambda labels: [fold(text) in wanted for text in labels], bool)  # noqa: B023
        if not (kept & matches).any():
            raise InputError(
                f"{records.sheet.label} has no row where {quote(name)} is {quote(value)}. "
                f"It has {listing(pd.unique(column[kept]))}."
            )
        kept &= matches
    if not kept.any():
        raise InputError(
            f"{records.sheet.label} has the header of a file of lives, but no lives. Check the file."
        )
    return records if kept.all() else replace(records, cells=records.cells[kept], lines=records.lines[kept])


def _read_dates(
    records: Records, columns: Mapping[str, int], choices: Choices, notes: list[str]
) -> dict[str, Dates]:
    """The four kinds of date, all blank where there is no column."""
    roles = ("birth", "entry", "exit", "death")
    names = {role: records.names[columns[role]] for role in roles if role in columns}
    assumed: list[str] = []
    read = read_dates(
        {name: records.cells[:, columns[role]] for role, name in names.items()},
        choices.date_order,
        records.at,
        births=[names["birth"]],
        notes=assumed,
        lenient=choices.drop_invalid,
    )
    notes += [f"{records.sheet.label}: {note[0].lower()}{note[1:]}" for note in assumed]
    blank = np.full(len(records.cells), np.datetime64("NaT", "D"))
    dates = {role: read[names[role]] if role in names else blank for role in roles}
    if "entry" not in names and choices.start is not None:
        dates["entry"] = np.maximum(dates["birth"], choices.start)
    return dates


def _sexes(records: Records, columns: Mapping[str, int], choices: Choices, notes: list[str]) -> Cells:
    picked = {column for name in records.options.where for column in records.find(name)}
    if "sex" in columns:
        sexes = records.sexes(columns["sex"])
        sexes[sexes == "total"] = ""
        if (sexes != "").any() or choices.sex not in ("male", "female"):
            return sexes
        if columns["sex"] not in picked:
            name, cells = records.names[columns["sex"]], records.cells[:, columns["sex"]]
            raise InputError(
                f"{records.at(0)}: {quote(name)} is {quote(cells[0])}, and the file does not say which sex "
                f"that is. Write M and F, or pick the rows of the sex that you chose, as with "
                f"{where_option(name, cells[0])}."
            )
    elif choices.sex in ("male", "female"):
        notes.append(
            f"{WARNING}{records.sheet.label} has no column of sex, so every life is taken to be "
            f"{choices.sex}. If there is one, name it with {column_option('sex')}."
        )
    return np.full(len(records.cells), choices.sex or "", dtype=object)


def _too_old(birth: Dates, entry: Dates, exit: Dates) -> Mask:
    latest = np.where(np.isnat(exit), np.fmax.reduce(np.fmax(entry, exit)), exit)
    return ~np.isnat(birth) & ~np.isnat(latest) & (year_of(latest) - year_of(birth) > OLDEST)


def _sound(
    records: Records, columns: Mapping[str, int], faults: Mapping[str, Mask], drop: bool, notes: list[str]
) -> Mask:
    """The rows with no fault. Unless the others may be dropped, the first of them is refused."""
    sound = np.ones(len(records.cells), dtype=bool)
    for fault, rows in faults.items():
        if not (count := int((rows & sound).sum())):
            continue
        if not drop:
            row = int(rows.argmax())
            shown = [columns[role] for role in DESCRIPTIONS if role in columns]
            cells = ", ".join(f"{records.names[c]} {quote(records.cells[row, c])}" for c in shown)
            others = f" So it is in {count - 1:,} more." if count > 1 else ""
            raise InputError(f"{records.at(row)}: {fault} ({cells}).{others} Correct the row, {_DROP}.")
        notes.append(
            f"{WARNING}{records.sheet.label}: left out {count:,} of {sound.size:,} rows, in which {fault}."
        )
        sound &= ~rows
    return sound


def _repeated_deaths(records: Records, column: int, died: Mask) -> list[str]:
    """A warning of people who die more than once, as those with several policies do."""
    dead = pd.Series(records.cells[died, column], dtype=object)
    if not (repeats := int((dead.duplicated() & (dead != "")).sum())):
        return []
    return [
        f"{WARNING}{records.sheet.label}: {repeats:,} of the deaths repeat a {quote(records.names[column])} "
        "that has died already. Each row counts, so merge a person's several rows into one."
    ]
