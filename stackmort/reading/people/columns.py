"""Which column of a file of lives or members has which role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Self

import numpy as np

from stackmort.data.words import Synonyms, listing
from stackmort.errors import InputError, require_choice
from stackmort.reading.readers.layout.header import find_name
from stackmort.reading.readers.options import column_option
from stackmort.reading.readers.records import Records
from stackmort.reading.readers.sheet import each_label
from stackmort.reading.readers.values.dates import is_plainly_date
from stackmort.reading.readers.values.numbers import is_blank
from stackmort.reading.readers.values.roles import roles_of, squashed

Columns = Mapping[str, str | Sequence[str]]
DATES = ("birth", "entry", "exit", "death", "retirement_date", "spouse_birth")
#: The roles that several columns can have. The earliest exit counts, and pensions are added up.
_SEVERAL = ("exit", "pension", "id", "ignore")
_OTHER_NAMES = {"date_of_birth": "birth", "spouse_date_of_birth": "spouse_birth"}
_SAMPLE = 1000
_MARRIED = Synonyms("proportion married, married, percent married, prop married, married proportion")


@dataclass(frozen=True)
class Kind:
    """A kind of file, and the columns that the user named in it."""

    name: str
    #: What each role is, for messages.
    descriptions: Mapping[str, str]
    #: A header has two of these roles at least.
    signs: frozenset[str]
    needs: str
    chosen: Mapping[str, list[str]] = field(default_factory=dict)
    extra: tuple[str, ...] = ()

    @property
    def carries_money(self) -> bool:
        """Whether an unused sum of money, or a note under the table, could change the answer."""
        return self.name == "members"

    @property
    def roles(self) -> set[str]:
        return set(self.descriptions)

    def with_columns(self, columns: Columns | None, extra: Sequence[str] = ()) -> Self:
        """This kind with the user's `columns`, checked, and with the `extra` ones that the caller needs."""
        if not isinstance(columns, Mapping | None):
            raise InputError("columns must be a dict, such as {'sex': 'M or F'}.")
        chosen = {}
        for given, names in (columns or {}).items():
            role = _OTHER_NAMES.get(given, given)
            require_choice("The role of a column", role, (*self.descriptions, "ignore"))
            chosen[role] = list(map(str, names if isinstance(names, list | tuple) else [names]))
            if len(chosen[role]) != 1 and role not in _SEVERAL:
                raise InputError(f"Only one column can be the {self.descriptions[role]}. Name one.")
        return replace(self, chosen=chosen, extra=tuple(extra))

    def is_header(self, names: list[str]) -> bool:
        roles = {role for name in names for role in roles_of(name)}
        named = [role for role, given in self.chosen.items() for name in given if find_name(name, names)]
        return len(self.signs & {*roles, *named}) > 1


def column_roles(records: Records, column: int) -> frozenset[str]:
    """What a column may hold, going by all its headings, or else by the lowest or the highest alone."""
    parts = records.header.parts[column]
    if _MARRIED.match(records.names[column]):
        return frozenset(["married"])
    headings = [records.names[column], *parts[-1:], *parts[:1]]
    return next(filter(None, map(roles_of, headings)), frozenset())


def find_roles(records: Records, kind: Kind) -> dict[str, list[int]]:
    """The columns of each role that has any. Those that lose to the user's choice count as ignored."""
    roles = {
        role: [records.column(name, f"for the role {role}") for name in names]
        for role, names in kind.chosen.items()
    }
    taken = {column for columns in roles.values() for column in columns}
    candidates: dict[str, list[int]] = {}
    for column in sorted(set(range(len(records.names))) - taken):
        # A frequency may be that of payment or that of the amount, so only the user gives that role.
        if len(possible := column_roles(records, column) & kind.roles - {"period"}) > 1:
            is_dated = has_dates(records, column)
            possible = frozenset(role for role in possible if (role in DATES) == is_dated) or possible
        if possible:
            candidates.setdefault(min(possible), []).append(column)
    for role, columns in candidates.items():
        if role == "status":  # beside a status, a state is part of the address
            columns = [column for column in columns if squashed(records.names[column]) != "state"] or columns
        if role == "exit" and _never_together(records, [*roles.get(role, ()), *columns]):
            roles[role] = [*roles.get(role, ()), *columns]
        elif role in roles:
            roles.setdefault("ignore", []).extend(columns if role != "exit" else ())
        elif len(columns) == 1 or role == "id" or (role in ("pension", "age") and not kind.carries_money):
            roles[role] = columns
        else:
            names = list(map(records.name, columns))
            more = {"exit": "the earliest", "pension": "their sum"}.get(role)
            raise InputError(
                f"{records.sheet.label} has several columns that may be the {kind.descriptions[role]}: "
                f"{listing(names)}. Choose with {column_option(role, names[0])}."
                + (f" For {more}, give that option for each (in Python, a list)." if more else "")
            )
    return roles


def has_dates(records: Records, column: int) -> bool:
    """Whether one of the first cells that are filled in is plainly a date."""
    cells = records.cells[:, column]
    return any(map(is_plainly_date, cells[cells != ""][:_SAMPLE]))


def _never_together(records: Records, columns: list[int]) -> bool:
    """Whether no row has more than one of some columns filled in, as with a date for each way to leave."""
    if len(columns) == 1:
        return True
    blank = [each_label(records.cells[:, c], is_blank) for c in columns]
    return bool((np.sum(blank, axis=0) >= len(columns) - 1).all())
