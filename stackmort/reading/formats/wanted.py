"""Choosing among the sheets of a workbook, the files of an archive or the objects of an R file."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from stackmort.data.limits import MAX_SHEETS
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.options import option


@dataclass
class Wanted:
    """The names that the user asked for, and those that were met."""

    names: Sequence[str] = ()
    met: list[str] = field(default_factory=list)

    def among(self, label: str, present: Sequence[str]) -> list[str]:
        """The members to read: those asked for, or all if none of these was."""
        self.met += present
        chosen = [name for name in present if any(_same(name, asked) for asked in self.names)]
        if len(chosen or present) > MAX_SHEETS:
            raise InputError(
                f"{label} holds {len(present)} tables, and at most {MAX_SHEETS} are searched: "
                f"{listing(present, MAX_SHEETS)}. Name each that you want with {option('sheet', 'NAME')}."
            )
        return chosen or list(present)

    def require_met(self) -> None:
        """Refuse a name that no file had."""
        for asked in self.names:
            if not any(_same(name, asked) for name in self.met):
                remedy = (
                    f"Choose among {listing(self.met, MAX_SHEETS)}"
                    if self.met
                    else "These files have no sheets"
                )
                raise InputError(f"There is no sheet {quote(asked)}. {remedy}.")


def _same(name: str, asked: str) -> bool:
    """A name in full, a zipped file without its folder, or any part of an R path such as ``a$b$c``."""
    name, asked = name.strip().casefold(), asked.strip().casefold()
    return asked == name.rpartition("/")[2] or f"${asked}$" in f"${name}$"
