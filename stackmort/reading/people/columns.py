"""The schema of a list of people, and which of its columns has which role."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from stackmort.reading.block import Block, find_name
from stackmort.reading.options import ReadOptions
from stackmort.reading.sheet import Sheet, each_label
from stackmort.reading.splitting import only_block
from stackmort.reading.values.dates import is_plainly_date
from stackmort.reading.values.numbers import is_blank
from stackmort.reading.values.roles import roles_of, squashed

Columns = Mapping[str, str | Sequence[str]]
DATES = ("birth", "entry", "exit", "death", "retirement_date", "spouse_birth")
SAMPLE = 1000
_PURPOSES = {"group": "to rate by. Name the one with the groups by --column group=NAME"}


@dataclass(frozen=True)
class Schema:
    """A kind of file with one row a person."""

    name: str
    #: What each role is, for messages.
    roles: Mapping[str, str]
    #: A header has two of these roles at least.
    signs: set[str]
    needs: str
    #: Whether an unused sum of money, or a note under the table, could change the answer.
    is_money: bool = False

    def is_header(self, names: list[str], chosen: Columns) -> bool:
        """Whether some headings are this kind's, counting those that the user named."""
        named = (role for role in chosen if find_name(np.ravel(chosen[role])[0], names))
        return len(self.signs & set(named).union(*map(roles_of, names))) > 1

    def block(self, sheets: list[Sheet], options: ReadOptions) -> Block:
        """The one list of this kind in some sheets."""
        return only_block(sheets, partial(self.is_header, chosen=options.columns), self.needs, options)

    def find_roles(self, block: Block) -> dict[str, list[int]]:
        """The columns that have each role, or that may have it where the user named none."""
        chosen = {
            role: [
                block.column(name, _PURPOSES.get(role, f"for the role {role}"))
                for name in np.ravel(names).tolist()
            ]
            for role, names in block.options.columns.items()
        }
        # The column of groups may have another role too.
        taken = [column for role in chosen.keys() - {"group"} for column in chosen[role]]
        found: dict[str, list[int]] = {}
        for column in np.setdiff1d(range(len(block.names)), taken).tolist():
            # A frequency may be that of payment or that of the amount, so only the user gives that role.
            if len(possible := sorted(column_roles(block, column) & self.roles.keys() - {"period"})) > 1:
                possible.sort(key=DATES.__contains__, reverse=has_dates(block, column))
            if possible:
                found.setdefault(possible[0], []).append(column)
        if statuses := [c for c in found.get("status", ()) if squashed(block.names[c]) != "state"]:
            found["status"] = statuses  # beside a status, a state is part of the address
        if "exit" in chosen and never_together(block, exits := chosen["exit"] + found.pop("exit", [])):
            chosen["exit"] = exits
        # Those that lose to the user's choice do not matter.
        losers = [column for role in chosen for column in found.get(role, ())]
        return found | chosen | {"ignore": chosen.get("ignore", []) + losers}


def column_roles(block: Block, column: int) -> frozenset[str]:
    """What a column may hold, going by all its headings, or else by the lowest or the highest alone."""
    parts = block.parts[column]
    return next(filter(None, map(roles_of, [block.names[column], *parts[-1:], *parts[:1]])), frozenset())


def has_dates(block: Block, column: int) -> bool:
    """Whether one of the first cells that are filled in is plainly a date."""
    cells = block.cells[:, column]
    return any(map(is_plainly_date, cells[cells != ""][:SAMPLE]))


def never_together(block: Block, columns: list[int]) -> bool:
    """Whether no row has more than one of some columns filled in, as with a date for each way to leave."""
    return np.max(sum(~each_label(block.cells[:, column], is_blank) for column in columns), initial=0) < 2
