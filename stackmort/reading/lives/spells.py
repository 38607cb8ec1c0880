"""The schema of a file of lives: when each was born, entered and left, and whether it died."""

import re
from collections.abc import Mapping
from copy import copy
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.words import quote
from stackmort.errors import InputError, require_choice, require_number
from stackmort.reading.lives.counting import OLDEST, Spells
from stackmort.reading.lives.grouping import UNRATED
from stackmort.reading.lives.period import deaths_left_out
from stackmort.reading.lives.statuses import OUTCOMES, read_statuses
from stackmort.reading.opening import Source, first_rows
from stackmort.reading.options import NO_CHECK, WARNING, ReadOptions, column_option, option
from stackmort.reading.people.columns import DATES, SAMPLE, Schema, column_roles, has_dates
from stackmort.reading.people.pensions import pensions
from stackmort.reading.people.roll import OTHER_CODES, Roll
from stackmort.reading.people.unused import finish
from stackmort.reading.sheet import Sheet
from stackmort.reading.splitting import is_value, split
from stackmort.reading.values.dates import Dates, anniversary, is_date, year_of
from stackmort.reading.values.numbers import is_number

_SIGNS = {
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
}
LIVES = Schema(
    "lives",
    _SIGNS
    | {
        "count": "number of lives",
        "pension": "pension",
        "period": "period that each pension is for",
        "group": "group",
        "id": "identifier",
    },
    signs={*_SIGNS},
    needs="the birth, entry, exit and status of each life",
)
#: The roles that a table of counts does not have.
LIVES_ROLES = {*LIVES.roles, "ignore"} - {"sex", "age"}
_IN_A_YEAR = {"days": 365.25, "months": 12, "years": 1}


@dataclass(frozen=True, kw_only=True)
class LifeOptions(ReadOptions):
    """What the user settled. `stackmort.tabulate` describes each field."""

    start: Any = None
    end: Any = None
    status: Mapping[Any, str] = field(default_factory=dict)
    late_deaths: str | None = None
    pension_increase: float | None = None
    rate_by: str | None = None
    roles: tuple[str, ...] = (*LIVES.roles, "ignore")

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.status, Mapping):
            raise InputError("status must be a dict, such as {'X': 'death'}.")
        for outcome in self.status.values():
            require_choice("The meaning of a status", outcome, OUTCOMES)
        require_choice("late_deaths", self.late_deaths or "count", ("count", "ignore"))
        require_number("pension_increase", increase := self.pension_increase or 0)
        if not 0 <= increase < 1:
            raise InputError(f"The pension increase is {increase}. For 3% a year, give 0.03.")


def holds_lives(sheet: Sheet, *, surely: bool = False) -> bool:
    """Whether a sheet that is not a table of counts has one row a life; or with `surely`, any sheet."""
    for block in split(sheet, partial(LIVES.is_header, chosen={}), ReadOptions()):
        if not block.is_named:
            break
        columns = {role: c for c in range(len(block.names)) for role in column_roles(block, c) & LIVES.signs}
        dated = {role for role in columns.keys() & DATES if has_dates(block, columns[role])}
        if "birth" in dated:
            return bool(columns.keys() - {"birth", "age", "birth_year", "sex"})
        counts = (c for c, name in enumerate(block.names) if vocabulary.quantity_of(name) not in "deaths")
        labels = set(block.cells[:, columns["status"]]) if "status" in columns.keys() - dated else set()
        are_flags = len(labels) <= 12 and all(label in "012" for label in filter(str.isdigit, labels))
        has_fate = "death" in dated or (columns.keys() & {"status", "death"} and are_flags)
        return bool(
            has_fate and ("entry" in dated or not surely) and all(has_dates(block, c) for c in counts)
        )
    # Under headings that are not known, a row of a life has whole dates that lie many years apart.
    rows = [
        " ".join(cell for cell in row if is_date(cell) and not is_number(cell))
        for row in sheet.cells[:20, :50]
    ]
    spans = [np.ptp([*map(int, re.findall(r"\d{4}", row) or "0")]) for row in rows]
    return not surely and bool(np.median(spans) > 15)


def starts_like_lives(source: Source, encoding: str | None = None) -> bool:
    """Whether a DataFrame or a text file surely has one row a life, going by its start alone."""
    start = first_rows(source, ReadOptions(encoding=encoding))
    return bool(start and start.cells.size and holds_lives(start, surely=True))


def read_spells(
    source: Source, options: LifeOptions, sex: str | None, notes: list[str]
) -> tuple[Spells, str]:
    """The lives, and the column that rates them. The `notes` tell of columns, and never of one life."""
    column = options.columns.get("group", options.rate_by or "pension")
    if is_named := str(column).lower() not in ("pension", "none"):
        options = replace(options, columns={**options.columns, "group": column})
    roll = Roll(source, LIVES, options)
    birth, entry, exit, death = _dates(roll, options.start)
    said, has_left = read_statuses(roll, options.status, exit, death)
    # One who died after leaving was no longer being counted, unless death is why the scheme says it left.
    late = (exit < death) & ~said & (has_left | (options.late_deaths != "count"))
    dated = ~np.isnat(death) & ~late
    exit, died, lives = np.where(dated, death, exit), said | dated, roll.counts()
    last = np.fmin(exit, np.fmax.reduce(np.fmax(entry, exit)))
    for fault, rows in {
        "the date of birth is blank": np.isnat(birth),
        "the date of entry is blank": np.isnat(entry),
        "the life died, but the date is blank": died & np.isnat(exit),
        "the life left, but the date is blank": has_left & np.isnat(exit),
        "the entry is before the birth": entry < birth,
        "the exit is before the entry": exit
        < (entry if roll.roles.keys() & {"entry", "entry_year"} else birth),
        f"the life would be over {OLDEST}": last - birth > np.timedelta64((OLDEST + 1) * 365, "D"),
    }.items():
        roll.refuse(rows, list(_SIGNS), fault)
    if options.check and (lives % 1).any():
        raise InputError(
            f"{roll.label}: {quote(roll.name('count'))} has fractions, so it may hold amounts or weights, "
            f"which are not lives. To count each row once, give "
            f"{column_option('ignore', roll.name('count'))}. {NO_CHECK}"
        )
    sexes = _sexes(roll, sex)
    pension, by_pension = np.full(roll.size, np.nan), str(column).lower() == "pension"
    if "pension" in roll:
        by_pension |= roll.roles.get("group") == roll.roles["pension"]
        pension = _pensions(roll, is_needed=by_pension)
    elif by_pension:
        _require_no_pensions(roll)
        by_pension = bool(options.rate_by and roll.require("pension"))
    group = roll.cells("group") if is_named and not by_pension else pension

    sound = finish(roll)
    counted, uncounted = lives @ (sound & died), lives @ (sound & late)
    if not options.late_deaths and (unclear := lives @ (sound & late & ~has_left)):
        roll.note(
            f"{counted:,.0f} of the {counted + uncounted:,.0f} deaths are counted, since {unclear:,.0f} are "
            "dated after an exit that has no other reason. If those lives left by dying, give "
            f"{option('late_deaths', 'count')}. If they left alive, give {option('late_deaths', 'ignore')}.",
            WARNING,
        )
    roll.tally("Deaths in those rows", counted + uncounted)
    notes += roll.sheet.notes + deaths_left_out("after the exit", uncounted)
    spells = Spells(birth, entry, exit, died, sexes, lives, pension, group)
    return spells.only(sound), str(column) * (is_named or by_pension)


def _pensions(roll: Roll, *, is_needed: bool) -> Array:
    """Pensions that rate nobody only weight a comparison, so a fault in them refuses no row."""
    strict = copy(roll)
    if not (is_needed and roll.options.drop_invalid):
        strict.block = replace(roll.block, faults=None)
    try:
        return pensions(strict) if is_needed else strict.block.amounts(roll.roles["pension"][0])
    except InputError as error:
        if is_needed:
            raise InputError(f"{error} A pension that is not known may be left blank. {UNRATED}") from None
    return np.full(roll.size, np.nan)


def _require_no_pensions(roll: Roll) -> None:
    """Ask about amounts under a heading that speaks of a pension, since lives that have one are rated."""
    block = roll.block
    for column in set(range(len(block.names))).difference(*roll.roles.values()):
        name, labels = block.name(column), set(block.cells[:SAMPLE, column])
        is_likely = vocabulary.says(name, "role_pension") and not vocabulary.says(name, "harmless")
        if is_likely and not column_roles(block, column) and sum(map(is_value, labels)) > 20:
            raise InputError(
                f"{roll.label}: {quote(name)} may be the pension, which the lives would be rated by. If it "
                f"is, give {column_option('pension', name)}. {UNRATED}"
            )


def _dates(roll: Roll, start: np.datetime64 | None) -> tuple[Dates, ...]:
    """The dates of birth, entry, exit and death, from whichever dates, ages and durations the file has."""
    # An age can date the entry if the birth is known, and the birth if it is not.
    is_born = "birth" in roll or "birth_year" in roll
    entered = ["entry", "entry_year", *["entry_age"] * is_born]
    otherwise = " If all were there from the start, give it with --study-start DATE (in Python, start=)."
    by_entry = (not start or roll.roles.keys() & entered) and roll.require(*entered, otherwise=otherwise)
    # A current or attained age is not that at entry.
    if (
        "age" in roll
        and not is_born
        and ("age" in roll.options.columns or vocabulary.AGE.match(roll.name("age")))
    ):
        roll.roles.setdefault("entry_age", roll.roles.pop("age"))
    by_birth = roll.require("birth", "birth_year", "entry_age")
    by_exit = roll.require("exit", "exit_age", *_IN_A_YEAR, "death")
    roll.require("status", "death")

    birth, entry, exit, death = roll.dates(DATES[:4])
    if by_entry == "entry_age":
        entry = _years_after(birth, roll.numbers("entry_age", OLDEST))
    elif not by_entry:
        entry = np.fmax(birth, start)  # type: ignore[arg-type]
    if not is_born:
        birth = _years_after(entry, -roll.numbers(by_birth, OLDEST))
        roll.note(
            f"{quote(roll.name(by_birth))} is taken as the exact age at entry. If it is the age last "
            "birthday, the lives are half a year older than they are counted."
        )
    if by_exit not in DATES:
        unit = _IN_A_YEAR.get(by_exit, 1)
        years = roll.numbers(by_exit, OLDEST * unit, "a number") / unit
        exit = _years_after(birth if by_exit == "exit_age" else entry, years)
    used = (role for role in _SIGNS if role in roll and role in {*roll.used, "sex", "status"})
    named = (f"{quote(roll.block.name(c))} as the {_SIGNS[role]}" for role in used for c in roll.roles[role])
    roll.note(f"one row a life, with {', '.join(named)}.")
    return birth, entry, exit, death


def _years_after(dates: Dates, years: Array) -> Dates:
    """The day so many years after each date, or before it. Whole years fall on an anniversary."""
    return anniversary(dates, year_of(dates) + years // 1) + np.round(years % 1 * 365.25).astype("m8[D]")


def _sexes(roll: Roll, wanted: str | None) -> NDArray[np.str_]:
    is_one = wanted in ("male", "female")
    # Whoever picks the rows of a code, and names a sex, has said what the code means.
    is_picked = roll.roles.get("sex") in [*map(roll.block.find, roll.options.where)]
    sexes = roll.sexes(ask=is_one and not is_picked)
    sexes[sexes == "total"] = ""
    if is_one and "sex" not in roll:
        remedy = f"If there is one, name it with {column_option('sex')}."
        roll.note(f"there is no column of sex, so every life is taken to be {wanted}. {remedy}", WARNING)
    if is_one and (is_picked or "sex" not in roll) and (sexes == "").all():
        sexes[:] = wanted
    roll.refuse((sexes == "") & is_one, ["sex"], "the sex is neither male nor female", OTHER_CODES)
    return sexes
