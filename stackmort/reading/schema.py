"""What a kind of table must have, and which headings and cells show it."""

import re
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache
from itertools import islice
from typing import Any

from stackmort.data import vocabulary
from stackmort.data.ages import is_age, is_aside, parse_age
from stackmort.data.words import fold, words
from stackmort.reading.block import find_name
from stackmort.reading.options import ReadOptions
from stackmort.reading.values.years import is_recent_year, parse_year

#: For each role that a label can have: what reads a cell of it, and what such a cell is.
ROLES: dict[str, tuple[Callable[[str], object], str]] = {
    "age": (parse_age, "an age such as 60, 60-64 or 85+"),
    "year": (parse_year, "a year such as 1990"),
    "cohort": (is_recent_year, "a year of birth"),
    "origin": (is_recent_year, "a year such as 1990"),
    "term": (re.compile(r"[\d.,]+ ?[^\W\d]*$").match, "a term such as 10, 10Y or 6M"),
    "draw": (bool, "the number of a draw"),
}
_SYMBOLS = {"age": r"x( y)?|row column|a[nlx]b", "year": "t", "term": "t"}


@dataclass(frozen=True)
class Schema:
    """A kind of table, by the labels that place each of its numbers."""

    #: The roles that every number has, and those that it may have.
    axes: tuple[str, ...]
    extras: tuple[str, ...] = ()
    #: Refuses a table that has the roles, but is of another kind.
    check: Callable[[Any], object] = id

    @property
    def roles(self) -> tuple[str, ...]:
        return self.axes + self.extras

    def is_header(self, options: ReadOptions, names: list[str]) -> bool:
        """Whether some headings name an axis, or a column that the user gave."""
        given = any(find_name(name, names) for name in options.columns.values())
        named = any(may_head(name, role) for name in names for role in self.roles)
        return sum(map(bool, names)) > 1 and (named or given)


@lru_cache(maxsize=4096)
def may_head(heading: str, role: str) -> bool:
    """Whether a heading may be that of a role. ``Year of death`` is, but ``Deaths per year`` is not."""
    quantity = vocabulary.quantity_of(heading)
    is_value = (quantity and (quantity != "deaths" or re.match("deaths|number", fold(heading)))) or (
        vocabulary.function_of(heading)
        or vocabulary.says(heading, "table_q", "total", "unknown", "spot", "scale")
    )
    is_called = vocabulary.says(heading, role) or re.fullmatch(
        _SYMBOLS.get(role, "-"), " ".join(words(heading))
    )
    return bool(is_called and not is_value and len(words(heading)) <= 14 and not is_age(heading))


def holds(cells: Iterable[str], parse: Callable[[str], object]) -> bool:
    """Whether at least half of the first texts can be read in some way, leaving blanks and totals aside."""
    read = {cell: bool(parse(cell)) for cell in islice(cells, 60) if 0 < len(cell) < 80}
    sample = [is_read for cell, is_read in read.items() if is_read or not is_aside(cell)]
    return 2 * sum(sample) >= len(sample) > 0
