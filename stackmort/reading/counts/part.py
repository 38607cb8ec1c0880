"""The numbers of one quantity for one sex."""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from stackmort.reading.labelling import places
from stackmort.reading.table import Table


@dataclass(eq=False, kw_only=True)
class Part(Table):
    """Some of a table's numbers. The quantity and the sex are empty if the file does not say them."""

    #: One of the four quantities, or else a function of a life table.
    quantity: str
    sex: str
    #: The text that says what the numbers are, and where it stands.
    text: str
    basis: str
    #: The quantity that the user gave the file as, and whether the user named this column.
    declared: str
    is_named: bool
    #: Whether the table has no other quantity, so that all of its title is about this one.
    is_alone: bool
    #: Whether only a title or a name shows the sex.
    is_sex_guessed: bool
    #: The base of some rates, if the survivors beside them show it.
    rates_per: float = 0

    @property
    def about(self) -> str:
        """The labels that all these numbers have, which may give a unit or a date."""
        return " | ".join([self.text * (self.basis != "its title"), *self.constants()])

    @property
    def is_hmd(self) -> bool:
        """Whether it has the title or the very layout of the Human Mortality Database."""
        layout = f"{self.sheet.separator}{' '.join(self.block.names)}"
        return bool(re.fullmatch(" Year Age .*Female Male Total", layout)) or "title" in places(self)


def names_of(parts: Iterable[Part]) -> str:
    """The tables that some parts are in, for a message."""
    return " and ".join(dict.fromkeys(map(str, parts)))
