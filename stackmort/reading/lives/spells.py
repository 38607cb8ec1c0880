"""The schema of a file of lives: when each was born, entered and left, and whether it died."""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from stackmort.arrays import Array
from stackmort.data.vocabulary import quantity_of, says, terms
from stackmort.data.words import quote
from stackmort.errors import InputError, require_choice, require_number
from stackmort.reading.lives.counting import OLDEST, Spells
from stackmort.reading.lives.grouping import UNRATED
from stackmort.reading.lives.statuses import OUTCOMES, read_statuses
from stackmort.reading.opening import Source, first_rows
from stackmort.reading.options import NO_CHECK, WARNING, ReadOptions, column_option
from stackmort.reading.people.columns import SAMPLE, Schema, has_dates, meaning
from stackmort.reading.people.pensions import pensions
from stackmort.reading.people.roll import NAME_THE_MEN, Roll
from stackmort.reading.people.unused import finish
from stackmort.reading.sheet import Sheet
from stackmort.reading.splitting import is_value
from stackmort.reading.values.dates import Dates, is_date, years_after
from stackmort.reading.values.roles import roles_of

_IN_A_YEAR = {"days": 365.25, "months": 12, "years": 1}
#: The roles that say when a life was observed and why it left.
_HISTORY = [
    *("birth", "birth_year", "entry", "entry_year", "entry_age", "age"),
    *("exit", "exit_age", *_IN_A_YEAR, "death", "status"),
]
LIVES = Schema(
    "lives",
    signs={"sex", *_HISTORY},
    roles={"sex", *_HISTORY, "count", "pension", "period", "group", "id", "ignore"},
    needs="the birth, entry, exit and status of each life",
    overlooked="exit, death, entry, status or count",
)
#: The roles that a table of counts does not have.
LIVES_ROLES = LIVES.roles - {"sex", "age"}


@dataclass(frozen=True, kw_only=True)
class LifeOptions(ReadOptions):
    """What the user settled. `stackmort.tabulate` describes each field."""

    status: Mapping[Any, str] = field(default_factory=dict)
    late_deaths: str | None = None
    pension_increase: float | None = None
    rate_by: str | None = None
    roles: tuple[str, ...] = tuple(sorted(LIVES.roles))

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
    with suppress(InputError):
        roles = LIVES.find_roles(block := LIVES.block([sheet], ReadOptions()))
        dated = {role for role in {"birth", "entry", "death"} & {*roles} if has_dates(block, roles[role][0])}
        if "birth" in dated:
            return bool((roles.keys() & _HISTORY) - {"birth", "birth_year", "age"})
        # A column of deaths may count them, and an office's export has a status too, but of its values.
        flags = {*block.cells[:, roles.get("status", [])].flat}
        has_fate = "death" in dated or (0 < len(flags) <= 12 and {*filter(str.isdigit, flags)} <= {*"012"})
        others = [name for name in block.names if not roles_of(name)]
        is_likely = "entry" in dated or not (surely or any(map(terms("value").match, others)))
        return has_fate and is_likely and {*map(quantity_of, others)} <= {"", "deaths"}
    # Under headings that are not known, a row of a life has whole dates that lie many years apart.
    years = (re.findall(r"\b\d{4}\b", " ".join(filter(is_date, row))) for row in sheet.cells[:20, :50])
    return not surely and bool(np.median([np.ptp([*map(int, some or "0")]) for some in years]) > 15)


def starts_like_lives(source: Source, encoding: str | None = None) -> bool:
    """Whether a DataFrame or a text file surely has one row a life, going by its start alone."""
    start = first_rows(source, ReadOptions(encoding=encoding))
    return bool(start and start.cells.size and holds_lives(start, surely=True))


def read_spells(
    source: Source, options: LifeOptions, start: np.datetime64, sex: str | None, notes: list[str]
) -> tuple[Spells, str]:
    """The lives, and the column that rates them. The `notes` tell of columns, and never of one life."""
    column = str(options.columns.get("group", options.rate_by or "pension"))
    if column.lower() not in ("pension", "none"):
        options = replace(options, columns={"group": column, **options.columns})
    roll = Roll(source, LIVES, options)
    birth, entry, exit, death = _dates(roll, start)
    said, has_left = read_statuses(roll, options.status, exit, death)
    # One who died after leaving was no longer being counted, unless death is why the scheme says it left.
    late = (exit < death) & ~said & (has_left | (options.late_deaths != "count"))
    dated = ~np.isnat(death) & ~late
    exit = np.where(dated, death, exit)
    died = said | dated
    lives = roll.counts()
    lifetime = np.fmin(exit, np.fmax.reduce(np.fmax(entry, exit))) - birth
    for fault, rows in {
        "the date of birth is blank": np.isnat(birth),
        "the date of entry is blank": np.isnat(entry),
        "the life died, but the date is blank": died & np.isnat(exit),
        "the life left, but the date is blank": has_left & np.isnat(exit),
        "the entry is before the birth": entry < birth,
        "the exit is before the entry": exit < (entry if roll.among("entry", "entry_year") else birth),
        f"the life would be over {OLDEST}": lifetime > np.timedelta64((OLDEST + 1) * 365, "D"),
    }.items():
        roll.refuse(rows, _HISTORY, fault)
    if options.check and (lives % 1).any():
        raise roll.error(
            name := roll.name("count"),
            "has fractions, so it may hold amounts or weights, which are not lives. To count each row once, "
            f"give {column_option('ignore', name)}. {NO_CHECK}",
        )
    sexes = _sexes(roll, sex)
    group: np.ndarray
    if by_pension := column.lower() == "pension" or roll.among("group") == roll.roles.get("pension"):
        pension = group = _pensions_to_rate_by(roll)
        if options.rate_by:
            roll.require("pension")
    else:
        pension, group = _pensions_to_compare_by(roll), roll.cells("group")

    sound = finish(roll)
    counted, uncounted = lives @ (sound & died), lives @ (sound & late)
    if not options.late_deaths and (unclear := lives @ (sound & late & ~has_left)):
        roll.note(
            f"{counted:,.0f} of the {counted + uncounted:,.0f} deaths are counted, since {unclear:,.0f} are "
            "dated after an exit that has no other reason. If those lives left by dying, give --late-deaths "
            "count (in Python, late_deaths='count'). If they left alive, give --late-deaths ignore (in "
            "Python, late_deaths='ignore').",
            WARNING,
        )
    roll.tally("Deaths in those rows", counted + uncounted)
    if uncounted:
        roll.tally("Deaths left out because they were after the exit", uncounted)
    notes += roll.sheet.notes
    spells = Spells(birth, entry, exit, died, sexes, lives, pension, group)
    return spells.only(sound), column if ("pension" if by_pension else "group") in roll else ""


def _pensions_to_compare_by(roll: Roll) -> Array:
    """Pensions that rate nobody only weight a comparison, so a fault in them refuses no row."""
    for column in roll.among("pension"):
        with suppress(InputError):
            return replace(roll.block, faults=None).amounts(column)
    return np.full(roll.size, np.nan)


def _pensions_to_rate_by(roll: Roll) -> Array:
    """Each life's pension, or NaN. Amounts under a heading that speaks of a pension are asked about."""
    block = roll.block
    for column, name in enumerate(block.names if "pension" not in roll else ()):
        is_likely = says(name, "role_pension") and not (says(name, "harmless") or roles_of(name))
        amounts = filter(is_value, block.cells[:SAMPLE, column])
        if is_likely and column not in roll.among(*roll.roles) and len({*amounts}) > 20:
            raise roll.error(
                name,
                "may be the pension, which the lives would be rated by. If it is, give "
                f"{column_option('pension', name)}. {UNRATED}",
            )
    try:
        # Leaving out rows is a poor remedy here, so it is not offered.
        return pensions(roll, block if roll.options.drop_invalid else replace(block, faults=None))
    except InputError as error:
        raise InputError(f"{error} A pension that is not known may be left blank. {UNRATED}") from None


def _dates(roll: Roll, start: np.datetime64) -> tuple[Dates, ...]:
    """The dates of birth, entry, exit and death, from whichever dates, ages and durations the file has."""
    # An age can date the entry if the birth is known, and the birth if it is not.
    is_born = bool(roll.among("birth", "birth_year"))
    entered = ["entry", "entry_year", *["entry_age"] * is_born]
    otherwise = " If all were there from the start, give it with --study-start DATE (in Python, start=)."
    by_entry = (np.isnat(start) or roll.among(*entered)) and roll.require(*entered, otherwise=otherwise)
    # A current or attained age is not that at entry.
    if (
        "age" in roll
        and not is_born
        and ("age" in roll.options.columns or terms("age").match(roll.name("age")))
    ):
        roll.roles.setdefault("entry_age", roll.roles.pop("age"))
    roll.require("birth", "birth_year", "entry_age")
    by_exit = roll.require("exit", "exit_age", *_IN_A_YEAR, "death")
    roll.require("status", "death")

    entry, exit, death = map(roll.dates, ("entry", "exit", "death"))
    birth = roll.dates("birth", np.fmin.reduce([entry, exit, death], initial=np.datetime64("today")))
    if by_entry == "entry_age":
        entry = years_after(birth, roll.numbers("entry_age", OLDEST))
    elif not by_entry:
        entry = np.fmax(birth, start)
    if not is_born:
        birth = years_after(entry, -roll.numbers("entry_age", OLDEST))
        roll.note(
            "the age at entry is taken as exact. If it is the age last birthday, the lives are half a year "
            "older than they are counted."
        )
    if by_exit not in ("exit", "death"):
        unit = _IN_A_YEAR.get(by_exit, 1)
        years = roll.numbers(by_exit, OLDEST * unit, "a number") / unit
        exit = years_after(birth if by_exit == "exit_age" else entry, years)
    named = (
        f"{quote(roll.name(r))} as the {meaning(r)}"
        for r in _HISTORY
        if r in {*roll.used, "status"} and r in roll
    )
    roll.note(f"one row a life, with {', '.join(named)}.")
    return birth, entry, exit, death


def _sexes(roll: Roll, wanted: str | None) -> np.ndarray:
    """``male``, ``female`` or an empty string for each row. If one sex is wanted, every row needs one."""
    sexes = roll.sexes(ask=(is_one := wanted in ("male", "female")))
    sexes[sexes == "total"] = ""
    if is_one and "sex" not in roll:
        sexes[:] = wanted
        roll.note(
            f"there is no column of sex, so every life is taken to be {wanted}. If there is one, name it "
            "with --column sex=NAME (in Python, columns={'sex': 'NAME'}).",
            WARNING,
        )
    roll.refuse((sexes == "") & is_one, ["sex"], "the sex is neither male nor female", NAME_THE_MEN)
    return sexes
