"""The schema of a list of people, and which of its columns has which role."""

import re
from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from stackmort.reading.block import Block, find_name
from stackmort.reading.options import ReadOptions
from stackmort.reading.sheet import Sheet, each_label
from stackmort.reading.splitting import only_block
from stackmort.reading.values.dates import is_date
from stackmort.reading.values.numbers import is_blank
from stackmort.reading.values.roles import roles_of

DATES = ("birth", "entry", "exit", "death", "retirement_date", "spouse_birth")
SAMPLE = 1000
#: What messages call a role, where that is not just its name.
_MEANINGS = {
    "birth": "date of birth",
    "entry": "date of entry",
    "exit": "date of exit",
    "death": "date of death",
    "status": "reason for leaving",
    "count": "number of lives",
}


class Schema(NamedTuple):
    """A kind of file with one row a person."""

    name: str
    #: A header has two of the `signs` at least, and the file may have the other `roles` too.
    signs: set[str]
    roles: set[str]
    #: For messages: what a header names, and the roles that a column under an unknown heading often has.
    needs: str
    overlooked: str
    #: Whether an unused sum of money, or a note under the table, could change the answer.
    is_money: bool = False

    def is_header(self, chosen: Mapping[str, Any], names: list[str]) -> bool:
        """Whether some headings are this kind's, counting those that the user named."""
        named = {role for role in chosen if any(find_name(one, names) for one in np.ravel(chosen[role]))}
        return len(self.signs & named.union(*map(roles_of, names))) > 1

    def block(self, sheets: list[Sheet], options: ReadOptions) -> Block:
        """The one list of this kind in some sheets."""
        return only_block(sheets, partial(self.is_header, options.columns), self.needs, options)

    def find_roles(self, block: Block) -> dict[str, list[int]]:
        """The columns that have each role, or that may have it where the user named none."""
        roles = {
            role: [block.column(name, f"for --column {role}=NAME") for name in np.ravel(names).tolist()]
            for role, names in block.options.columns.items()
            if np.size(names)
        }
        # The column of groups may have another role too.
        chosen = {*roles}
        taken = [column for role in roles if role != "group" for column in roles[role]]
        for column, parts in enumerate(block.parts):
            # All the headings count, or else the lowest or the highest alone.
            said = roles_of(" ".join(parts)) or next(filter(None, map(roles_of, parts[::-1])), frozenset())
            # A frequency may be that of payment or that of the amount, so only the user gives that role.
            possible = sorted(said & self.roles - {"period"})
            if possible[1:]:
                possible.sort(key=DATES.__contains__, reverse=has_dates(block, column))
            if possible and column not in taken:
                role = possible[0]
                # It loses to the user's choice, unless it dates another way to leave.
                is_kept = role not in chosen or (
                    role == "exit" and never_together(block, [column, *roles[role]])
                )
                roles.setdefault(role if is_kept else "ignore", []).append(column)
        return roles


def meaning(role: str) -> str:
    """What messages call a role."""
    return _MEANINGS.get(role, role.replace("_", " "))


def has_dates(block: Block, column: int) -> bool:
    """Whether one of the first cells that are filled in is a date, and cannot be a flag, an age or a year."""
    cells = block.cells[:, column]
    return any(
        re.fullmatch(r"\d{5}|\d{4,5}[.,]\d+", cell) or is_date(cell) for cell in cells[cells != ""][:SAMPLE]
    )


def never_together(block: Block, columns: list[int]) -> bool:
    """Whether no row has more than one of some columns filled in, as with a date for each way to leave."""
    return bool(np.max(sum(~each_label(cells, is_blank) for cells in block.cells[:, columns].T)) < 2)
