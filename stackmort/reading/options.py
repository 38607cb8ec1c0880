"""The options that every reader takes, how a message names them, and the kinds of note."""

import shlex
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, Self, SupportsFloat

from stackmort.data.mortality_data import Selection
from stackmort.errors import InputError, StackmortWarning, require_choice, require_number

QUANTITIES = ("deaths", "exposure", "population", "rates")
_CHOICES = {"decimal": (".", ","), "dash": ("zero", "missing"), "population_date": ("start", "mid", "end")}
#: How a note starts when it is a doubt, rather than a plain assumption.
WARNING = "Warning: "
#: How a note starts when it is a total that the user can tick against the source.
RECEIPT = "Receipt: "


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
    #: What `columns` may name in this kind of file.
    roles: tuple[str, ...] = ("year", "age", "sex", *QUANTITIES)

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """The options among a call's arguments, where None stands for the default."""
        return cls(
            **{name: arguments[name] for name in cls.__dataclass_fields__ if arguments.get(name) is not None}
        )

    def __post_init__(self) -> None:
        if not (isinstance(self.columns, Mapping) and isinstance(self.where, Mapping)):
            raise InputError(
                "columns and where must be dicts, such as {'deaths': 'Dx'} and {'region': 'North'}."
            )
        for role in self.columns:
            require_choice("The role of a column", role, self.roles)
        for name, value in vars(self).items():
            if value is not None and name in _CHOICES:
                require_choice(name, value, _CHOICES[name])
            elif value is not None and name.endswith(("_unit", "_per")):
                require_number(name, value, positive=True)
        try:
            "".encode(self.encoding or "utf-8")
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


#: The end of a sentence, for a table that cannot be told from what is around it.
CELLS = "point at the table and its headings with --cells RANGE (in Python, cells=), written like B7:F110"
NO_CHECK = "If the data are right as they are, use --no-check (in Python, check=False)."
