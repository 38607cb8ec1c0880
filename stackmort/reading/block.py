"""A block of a sheet: its title, its headings and the rows below them."""

import re
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data.words import fold, listing, quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.options import WARNING, ReadOptions, receipt
from stackmort.reading.sheet import Cells, Exact, Indices, Mask, Sheet, cell_text, each_label
from stackmort.reading.values.money import CURRENCY, currencies
from stackmort.reading.values.numbers import is_blank, read_numbers, small_number

_MOST_LINES_LISTED = 500


class Fault(NamedTuple):
    """Some rows that are wrong in one way."""

    rows: Mask
    columns: list[int]
    reason: str
    message: str


@dataclass(eq=False)
class Block:
    """One table of a sheet. Every cell is text."""

    sheet: Sheet
    options: ReadOptions
    #: The lines above the header, and the rows of the header as they are written.
    title: list[str]
    headings: Cells
    #: The rows below the header, with their notes and totals, and each one's number in the source.
    cells: Cells
    lines: Indices
    #: The position of the first column in the sheet.
    left: int = 0
    #: The block and its headings, as ``--cells`` takes them.
    area: str = ""
    #: Whether the header has what was looked for. If not, it is just what stands above the first numbers.
    is_named: bool = True
    #: Where `refuse` gathers bad rows for `sound_rows`. Without a list, it raises at once.
    faults: list[Fault] | None = None

    @cached_property
    def parts(self) -> list[list[str]]:
        """Each column's headings from the top down. One that spans columns stands in the first."""
        rows = self.headings.copy()
        for depth, row in enumerate(rows[:-1]):
            spans = pd.Series(row[1:]).replace("", None).ffill().fillna("")
            row[1:] = np.where(rows[depth + 1 :, 1:].astype(bool).any(axis=0), spans, row[1:])
        return [[" ".join(part.split()) for part in column if part] for column in rows.T]

    @cached_property
    def names(self) -> list[str]:
        """Each column's headings as one text, which may be empty."""
        return [" ".join(parts) for parts in self.parts]

    def name(self, column: int) -> str:
        """What messages call a column: its headings, or its letter if they do not tell it apart."""
        heading = self.names[column]
        return heading if heading and self.names.count(heading) == 1 else self.letter(column)

    def letter(self, column: int) -> str:
        """A column as ``column C``."""
        return f"column {self.sheet.letters(self.left + column) or 'of row names'}"

    def at(self, row: int) -> str:
        """The start of a message about one row, such as ``members.csv, line 14``."""
        return self.sheet.at(self.lines[row])

    def find(self, name: object) -> list[int]:
        """The columns whose headings hold all the words of a name. ``column C`` names one by its letter."""
        if name is None:
            return []
        return find_name(name, self.names) or [
            column for column in range(len(self.names)) if self.letter(column).lower() == str(name).lower()
        ]

    def column(self, name: object, purpose: str) -> int:
        """The one column that the user named."""
        if len(matches := self.find(name)) != 1:
            raise InputError(
                f"{self.sheet.label} has {len(matches) or 'no'} column{'s' * bool(matches)} {quote(name)} "
                f"{purpose}. Choose among {listing(map(self.name, matches or range(len(self.names))), 30)}."
            )
        return matches[0]

    def take(self, kept: Mask) -> Self:
        """Some of the rows."""
        return self if kept.all() else replace(self, cells=self.cells[kept], lines=self.lines[kept])

    def picked(self) -> Self:
        """The rows that the option `where` asks for. The receipt counts the others."""
        block = self
        for name, wanted in self.options.where.items():
            cells = block.cells[:, self.column(name, "to pick rows by")]
            texts, kept = [*pd.unique(cells)], set()
            for one in wanted if isinstance(wanted, list | tuple) else [wanted]:
                if not (found := meant(one, texts)):
                    raise InputError(
                        f"{self.sheet.label} has no row where {quote(name)} is {quote(one)}. "
                        f"It has {listing(texts, 20)}."
                    )
                kept.update(found)
            block = block.take(each_label(cells, kept.__contains__))
            self.sheet.notes.append(
                receipt(f"Rows left out by their {quote(name)}", cells.size - block.lines.size)
            )
        return block

    def refuse(self, bad: Mask, column: int | list[int], fault: str, remedy: str = "") -> None:
        """Report bad rows. For one column the `fault` is like ``not a number``; for several, a clause."""
        columns = column if isinstance(column, list) else [column]
        for earlier in self.faults or ():
            bad = bad & ~earlier.rows if set(earlier.columns) & set(columns) else bad
        if not (rows := np.flatnonzero(bad)).size:
            return
        cells = {self.name(one): self.cells[rows[0], one] for one in columns}
        shown = [f"{quote(name)} is {quote(cell) if cell else 'empty'}" for name, cell in cells.items()]
        if isinstance(column, list):
            reason, text = fault, f"{fault} ({', '.join(shown)})."
        else:
            reason = f"{quote(self.name(column))} is {fault}"
            text = f"{shown[0]}, which is {fault}." if any(cells.values()) else f"{shown[0]}."
        if rows.size > 1:
            noun = ("line" if self.sheet.separator else "row") + "s" * (rows.size > 2)
            others = runs(self.lines[rows[1:]].tolist(), _MOST_LINES_LISTED)
            text += f" The same goes for {noun} {others}, which makes {rows.size:,} in all."
        message = f"{self.at(int(rows[0]))}: {text} {remedy}".strip()
        if self.faults is None:
            raise InputError(message)
        self.faults.append(Fault(bad, columns, reason, message))

    def sound_rows(self) -> Mask:
        """The rows with no fault. Unless the others may be left out, one error names them all."""
        sound = np.ones(self.lines.size, dtype=bool)
        if self.faults and not self.options.drop_invalid:
            raise InputError(
                "\n".join(fault.message for fault in self.faults)
                + " Correct the rows, or leave them out with --drop-invalid (in Python, drop_invalid=True)."
            )
        for fault in self.faults or ():
            if count := int((fault.rows & sound).sum()):
                self.sheet.notes += [
                    f"{WARNING}{self.sheet.label}: left out {count:,} of {sound.size:,} rows, in which "
                    f"{fault.reason}.",
                    receipt(f"Rows left out because {fault.reason}", count),
                ]
            sound &= ~fault.rows
        if not sound.any():
            raise InputError("Every row was left out as invalid. Run without --drop-invalid to see why.")
        return sound

    def small_numbers(self, column: int) -> tuple[Array, Mask]:
        """A column of `small_number`, and whether each was written with ``%``."""
        cells = self.cells[:, column]
        if not re.search(r"[^0-9.\n]", "\n".join(cells)):
            with suppress(ValueError):
                return np.where(cells == "", "nan", cells).astype(float), np.zeros(cells.size, dtype=bool)
        values = each_label(cells, small_number, float)
        self.refuse(np.isinf(values), column, "not a number")
        return np.where(np.isinf(values), np.nan, values), each_label(cells, lambda cell: "%" in cell)

    def amounts(self, column: int) -> Array:
        """Sums of money in one currency, with or without its sign. A blank is NaN."""
        cells, decimal = self.cells[:, column].copy(), self.options.decimal
        written = [
            row
            for row, cell in enumerate(cells)
            if not (isinstance(cell, Exact) or cell.replace(".", "").isdigit())
        ]
        text = "\0".join(cells[written])
        if len(signs := currencies(text)) > 1:
            first = currencies(CURRENCY.findall(text)[0])
            is_other = each_label(cells, lambda cell: bool(currencies(cell) - first))
            # Leaving such rows out would not be a remedy.
            fault = f"in another currency, so the column mixes the currencies {listing(sorted(signs))}"
            replace(self, faults=None).refuse(is_other, column, fault, "Value each by itself.")
        if signs:
            cells[written] = [
                re.sub(r"[.,]-$", "", CURRENCY.sub("", cell).strip()) for cell in cells[written]
            ]
            marks = {mark for cell in cells[written] for mark in re.findall(r"[.,](?:\d{3}\b)?", cell)}
            if decimal is None and len({mark[0] for mark in marks}) == 1 and min(map(len, marks)) == 4:
                # Money is not written to three decimals, so this mark is between thousands.
                decimal = "." if marks.pop()[0] == "," else ","
        values = read_numbers(
            cells, self.name(column), replace(self.sheet, notes=(notes := list[str]())), decimal, self.at
        )
        self.sheet.notes += [note for note in notes if "as missing" not in note]
        bad = ~np.isfinite(values)
        bad[bad] = ~each_label(cells[bad], is_blank)
        self.refuse(bad | (values > 1e15), column, "not a number")
        self.refuse(values < 0, column, "negative")
        return np.where((values >= 0) & (values <= 1e15), values, np.nan)


def find_name(name: object, headings: Sequence[str]) -> list[int]:
    """The headings that are a name, whatever its case and punctuation, or else those with all its words."""
    wanted = words(str(name))
    return (
        [index for index, heading in enumerate(headings) if heading == str(name)]
        or [index for index, heading in enumerate(headings) if words(heading) == wanted != ()]
        or [index for index, heading in enumerate(headings) if set() < {*wanted} <= {*words(heading)}]
    )


def meant(wanted: object, labels: list[str]) -> list[str]:
    """The labels that a value of `where` picks, in any case. Either half of ``code: name`` will do."""
    value = fold(cell_text(wanted))
    return [
        label
        for label in labels
        if value in (text := fold(label), *text.split(": ", 1)) or (not value and is_blank(label))
    ]
