"""Choosing among the sheets of a workbook, the files of an archive or the objects of an R file."""

from collections.abc import Callable, Collection
from dataclasses import dataclass, field

from stackmort.data.limits import MAX_SHEETS, MAX_TABLE_CELLS, require_within
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.options import option
from stackmort.reading.sheet import Sheet


@dataclass
class Wanted:
    """The names that the user asked for, and those that were met."""

    names: Collection[str] = ()
    met: list[str] = field(default_factory=list)

    def among(self, label: str, present: Collection[str]) -> list[str]:
        """The members to read: those asked for, or all if none of these was."""
        self.met += filter(None, present)
        chosen = [name for name in present if any(_same(name, asked) for asked in self.names)] or [*present]
        if len(chosen) > MAX_SHEETS:
            raise InputError(
                f"{label} holds {len(present)} tables, and at most {MAX_SHEETS} are searched: "
                f"{listing(present, MAX_SHEETS)}. Name each that you want with {option('sheet', 'NAME')}."
            )
        return chosen

    def sheets(self, label: str, present: Collection[str], make: Callable[[str, str], Sheet]) -> list[Sheet]:
        """The sheets of the members to read, which `make` gives for a label and a name."""
        sheets: list[Sheet] = []
        for name in self.among(label, present):
            sheets.append(make(f"{label}::{name}" if name else label, name))
            sheets[-1].name = name
            require_within(MAX_TABLE_CELLS, sum(sheet.cells.size for sheet in sheets), label, "cells")
        return sheets

    def require_met(self) -> None:
        """Refuse a name that no file had."""
        for asked in self.names:
            if not any(_same(name, asked) for name in self.met):
                present = listing(self.met, MAX_SHEETS) or "no sheets"
                raise InputError(f"There is no sheet {quote(asked)}. The files have {present}.")


def _same(name: str, asked: str) -> bool:
    """A name in full, a zipped file without its folder, or any part of an R path such as ``a$b$c``."""
    name, asked = name.strip().casefold(), asked.strip().casefold()
    return asked == name.rpartition("/")[2] or f"${asked}$" in f"${name}$"
