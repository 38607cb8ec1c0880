"""The options that every reader takes, how a message names them, and the kinds of note."""

import codecs
import shlex
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any, Self, SupportsFloat

from stackmort.data.mortality_data import Selection
from stackmort.errors import InputError, StackmortWarning, require_choice, require_number

QUANTITIES = ("deaths", "exposure", "population", "rates")
ROLES = ("year", "age", "sex", *QUANTITIES)
WARNING = "Warning: "
"""How a note starts when it is a doubt, rather than a plain assumption."""
RECEIPT = "Receipt: "
"""How a note starts when it is a total that the user can tick against the source."""


@dataclass(frozen=True, kw_only=True)
class ReadOptions:
    """What the user settled. `stackmort.read` or `stackmort.tabulate` describes each field."""

    age: Selection = None
    year: Selection = None
    sheet: str | Sequence[str] | None = None
    cells: str | None = None
    columns: Mapping[str, str] = field(default_factory=dict)
    where: Mapping[str, object] = field(default_factory=dict)
    encoding: str | None = None
    decimal: str | None = None
    dash: str | None = None
    population_date: str | None = None
    exposure_unit: float | None = None
    deaths_unit: float | None = None
    rates_per: float | None = None
    check: bool = True
    date_order: str | None = None
    male: str | int | None = None
    pension_unit: float | None = None
    drop_invalid: bool = False
    roles: tuple[str, ...] = ROLES
    """What `columns` may name in this kind of file."""

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a call's arguments, where None stands for the default."""
        names = (option.name for option in fields(cls))
        given = {name: arguments[name] for name in names if arguments.get(name) is not None}
        given["check"] = bool(arguments.get("check", True))
        return cls(**given)

    @property
    def sheets(self) -> tuple[str, ...]:
        """The names in `sheet`."""
        if self.sheet is None:
            return ()
        return tuple(map(str, self.sheet if isinstance(self.sheet, list | tuple) else [self.sheet]))

    def __post_init__(self) -> None:
        for name, example in (("columns", "{'deaths': 'Dx'}"), ("where", "{'region': 'North'}")):
            if not isinstance(getattr(self, name), Mapping):
                raise InputError(f"{name} must be a dict, such as {example}.")
        for role in self.columns:
            require_choice("The role of a column", role, self.roles)
        choices = {"decimal": ".,", "dash": ("zero", "missing"), "population_date": ("start", "mid", "end")}
        for name, allowed in choices.items():
            if getattr(self, name) is not None:
                require_choice(name, getattr(self, name), tuple(allowed))
        for name in ("exposure_unit", "deaths_unit", "rates_per", "pension_unit"):
            if getattr(self, name) is not None:
                require_number(name, getattr(self, name), positive=True)
        if self.encoding is not None:
            try:
                "".encode(codecs.lookup(self.encoding).name)
            except (LookupError, TypeError, ValueError):
                raise InputError(f"There is no encoding {self.encoding!r}. Try utf-8 or cp1252.") from None


def receipt(what: str, total: SupportsFloat) -> str:
    """A line of the receipt, as a note. Notes are saved with the data, and so reach every report."""
    return f"{RECEIPT}{what}: {f'{float(total):,.2f}'.removesuffix('.00')}"


def split_notes(notes: Iterable[str]) -> tuple[list[tuple[str, str]], list[str]]:
    """The lines of the receipt as (what, total), and the other notes."""
    notes = list(notes)
    lines = [note.removeprefix(RECEIPT).rpartition(": ")[::2] for note in notes if note.startswith(RECEIPT)]
    return lines, [note for note in notes if not note.startswith(RECEIPT)]


def warn_of(notes: Iterable[str]) -> None:
    """Raise the notes that are doubts as warnings, at the line that called the public reader."""
    for note in notes:
        if note.startswith(WARNING):
            warnings.warn(note.removeprefix(WARNING), StackmortWarning, stacklevel=3)


def option(name: str, value: object) -> str:
    """An option as it is written on the command line and in Python."""
    return f"--{name.replace('_', '-')} {shlex.quote(str(value))} (in Python, {name}={value!r})"


def column_option(role: str, name: str = "NAME") -> str:
    """The option that gives a column its role."""
    return f"--column {shlex.quote(f'{role}={name}')} (in Python, columns={ {role: name}!r})"


def where_option(column: str, value: str) -> str:
    """The option that picks rows."""
    return f"--where {shlex.quote(f'{column}={value}')} (in Python, where={ {column: value}!r})"


CELLS = "point at the table and its headings with --cells RANGE (in Python, cells=), written like B7:F110"
"""The end of a sentence, for a table that cannot be told from what is around it."""
NO_CHECK = "If the data are right as they are, use --no-check (in Python, check=False)."
