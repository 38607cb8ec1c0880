"""From a grid of cells to named columns, for lives, members, base tables and yield curves alike."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.words import fold, listing, quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.readers.formats.ranges import column_letters, range_of
from stackmort.reading.readers.formats.sources import Source, open_source
from stackmort.reading.readers.formats.wanted import Wanted
from stackmort.reading.readers.layout.header import (
    Header,
    IsHeader,
    find_name,
    header_rows,
    is_value,
    make_header,
    names_dimension,
)
from stackmort.reading.readers.options import CELLS, WARNING, ReadOptions, option, receipt
from stackmort.reading.readers.sheet import Cells, Sheet, cell_text, each_label
from stackmort.reading.readers.values.numbers import is_blank

Mask = NDArray[np.bool_]
_MOST_LINES_LISTED = 500


class Fault(NamedTuple):
    """Some rows that are wrong in one way."""

    rows: Mask
    columns: list[int]
    reason: str
    message: str


@dataclass
class Records:
    """One block of a sheet: a header and the rows below it. Every cell is text."""

    sheet: Sheet
    header: Header
    cells: Cells
    lines: NDArray[np.int64]
    """Each row's number in the source."""
    options: ReadOptions
    left: int = 0
    """The position of the first column in the sheet."""
    area: str = ""
    """The block and its headings, as ``--cells`` takes them."""
    unread: dict[int, pd.Series] = field(default_factory=dict)
    """The columns of a large file that were not turned into text, and are empty in `cells`."""
    faults: list[Fault] | None = None
    """Where `refuse` gathers bad rows for `sound_rows`. Without a list, it raises at once."""

    @cached_property
    def names(self) -> list[str]:
        """Each column's headings from the top down, or an empty string."""
        return [" ".join(parts) for parts in self.header.parts]

    def name(self, column: int) -> str:
        """What messages call a column: its headings, or its letter if they do not tell it apart."""
        heading = self.names[column]
        return heading if heading and self.names.count(heading) == 1 else self._letter(column)

    def _letter(self, column: int) -> str:
        return f"column {column_letters(self.sheet, self.left + column) or 'of row names'}"

    def at(self, row: int) -> str:
        """The start of a message about one record, such as ``members.csv, line 14``."""
        return self.sheet.at(self.lines[row])

    def find(self, name: object) -> list[int]:
        """The columns whose headings hold all the words of a name. ``column C`` names one by its letter."""
        letters = [words(self._letter(column)) for column in range(len(self.names))]
        by_letter = [column for column, letter in enumerate(letters) if letter == words(str(name))]
        return find_name(name, self.names) or by_letter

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
        if kept.all():
            return self
        unread = {column: values[kept] for column, values in self.unread.items()}
        return replace(self, cells=self.cells[kept], lines=self.lines[kept], unread=unread)

    def picked(self) -> Self:
        """The rows that the option `where` asks for. The receipt counts the others."""
        records = self
        for name, value in self.options.where.items():
            cells = records.cells[:, self.column(name, "to pick rows by")]
            matches = np.zeros(cells.size, dtype=bool)
            for one in map(cell_text, value if isinstance(value, list | tuple) else [value]):
                if not (rows := _equal(cells, one)).any():
                    raise InputError(
                        f"{self.sheet.label} has no row where {quote(name)} is {quote(one)}. "
                        f"It has {listing(pd.unique(cells), 20)}."
                    )
                matches |= rows
            self.sheet.notes.append(receipt(f"Rows left out by their {quote(name)}", (~matches).sum()))
            records = records.take(matches)
        return records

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
        message = f"{self.at(rows[0])}: {text} {remedy}".strip()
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


def _equal(cells: Cells, wanted: str) -> Mask:
    return each_label(cells, lambda label: fold(label) == fold(wanted) or (not wanted and is_blank(label)))


def open_sheets(source: Source, options: ReadOptions) -> list[Sheet]:
    """The sheets of a file or DataFrame, or those that the options name."""
    wanted = Wanted(options.sheets)
    sheets = open_source(source, "DataFrame", wanted, options.encoding, options.cells)
    wanted.require_met()
    return sheets


def blocks_in(
    sheet: Sheet, is_header: IsHeader, options: ReadOptions, *, stacked: bool = False
) -> list[Records]:
    """The blocks that stand side by side under a header, and if `stacked` also those under later headers.

    A stacked block ends at its last row that has a number. What follows is the title of the next.
    """
    headers, blocks, top = list(header_rows(sheet, is_header, several=stacked)), [], 0
    for rows, following in zip(headers, [*headers[1:], None], strict=False):
        end = len(sheet.cells) if following is None else following.start
        title = [sheet.text(row) for row in sheet.cells[top : rows.start]]
        top = rows.stop
        for left, right in _side_by_side(sheet.cells[rows.start : end], len(rows), is_header):
            body = sheet.cells[rows.stop : end, left:right]
            size = len(body)
            while stacked and size and not any(map(is_value, body[size - 1])):
                size -= 1
            top = max(top, rows.stop + size)
            written = sheet.cells[rows.start : rows.stop, left:right]
            header = make_header(title, written, rows.stop, keys=int(names_dimension(written[0, 0])))
            area = range_of(sheet, (rows.start, rows.stop + size - 1), (left, right - 1))
            block = Records(sheet, header, body[:size], sheet.lines[rows.stop :][:size], options, left, area)
            is_whole = right - left == sheet.cells.shape[1]
            blocks.append(block if is_whole else block.take((block.cells != "").any(axis=1)))
    return blocks


def _side_by_side(cells: Cells, depth: int, is_header: IsHeader) -> Iterator[tuple[int, int]]:
    """Where each block starts and ends. One starts after a gap, or where the first heading comes again."""
    names = [" ".join(filter(None, column)) for column in cells[:depth].T]
    own = [words(next(filter(None, column[::-1]), "")) for column in cells[:depth].T]

    def stands_alone(left: int, right: int) -> bool:
        header = make_header([], cells[:depth, left:right], 0, keys=0)
        return is_header([" ".join(parts) for parts in header.parts]) or is_header(names[left:right])

    is_gap = [not name and not any(cells[:, column]) for column, name in enumerate(names)]
    starts = [c for c in range(1, len(names)) if names[c] and (is_gap[c - 1] or own[c] == own[0])]
    edges = [0]
    for start, end in pairwise([*starts, len(names)]):
        is_repeat = list(filter(None, own[edges[-1] : start])) == list(filter(None, own[start:end]))
        if (is_repeat and end - start > 1) or (stands_alone(edges[-1], start) and stands_alone(start, end)):
            edges.append(start)
    for left, right in pairwise([*edges, len(names)]):
        used = [column for column in range(left, right) if not is_gap[column]]
        yield used[0], used[-1] + 1


def without_header(sheet: Sheet, options: ReadOptions) -> Records:
    """A whole sheet as one block, whose columns go by their letters."""
    header = Header([], sheet.cells[:0], [[] for _ in sheet.cells.T], 0)
    return Records(sheet, header, sheet.cells, sheet.lines, options)


def find_blocks(
    sheets: Sequence[Sheet], is_header: IsHeader, needs: str, options: ReadOptions, *, stacked: bool = False
) -> list[Records]:
    """The blocks of the one sheet that has a header. `needs` is what that names, such as ``age and q``."""
    found = [blocks for sheet in sheets if (blocks := blocks_in(sheet, is_header, options, stacked=stacked))]
    if len(found) > 1:
        names = [blocks[0].sheet.name for blocks in found]
        raise InputError(
            f"{found[0][0].sheet.file} has {needs} in several sheets: {listing(names, 50)}. "
            f"Choose one with {option('sheet', names[0])}."
        )
    if found:
        return found[0]
    if (largest := max(sheets, key=lambda sheet: sheet.cells.size, default=None)) is None:
        raise InputError("The workbook has no worksheets. Check the file.")
    bare = without_header(largest, options)
    if bare.cells.size and is_header([bare.name(column) for column in range(len(bare.names))]):
        return [bare]
    top = next((row for row in largest.cells[:200] if (row != "").sum() > 1), None)
    seen = "It has no columns" if top is None else f"Its first row is {listing(filter(None, top), 20)}"
    raise InputError(
        f"{largest.label} has no header that names {needs}. {seen}. Name each column with --column ROLE=NAME "
        f"(in Python, columns=), where NAME is its heading or is like 'column C', or {CELLS}."
    )
