"""A table with one record a row, such as a file of members or of lives, in any format that is read."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stackmort.data.readers.formats.sources import Source, open_source
from stackmort.data.readers.formats.wanted import Wanted
from stackmort.data.readers.options import ReadOptions, option
from stackmort.data.readers.sheet import Cells, Sheet, per_cell
from stackmort.data.readers.values import vocabulary
from stackmort.data.readers.values.numbers import NumberReader
from stackmort.data.words import listing, words
from stackmort.errors import InputError

IsHeader = Callable[[list[str]], bool]

_ROWS_SEARCHED = 200


@dataclass
class Records:
    """The rows below a header. Every cell is text, and an empty one is an empty string."""

    sheet: Sheet
    names: list[str]
    cells: Cells
    lines: NDArray[np.int64]
    """Each row's number in the source."""
    options: ReadOptions

    def at(self, row: int) -> str:
        """The start of a message about one record, such as ``members.csv, line 14``."""
        return self.sheet.at(self.lines[row])

    def find(self, name: str) -> list[int]:
        """The columns that go by a name, whatever its case and punctuation."""
        exact = [column for column, heading in enumerate(self.names) if heading == name]
        return exact or [column for column, heading in enumerate(self.names) if words(heading) == words(name)]

    def numbers(self, column: int) -> NDArray[np.float64]:
        """A column of numbers that cannot be negative, NaN where one is missing. Text is refused."""
        reader = NumberReader(
            self.sheet,
            self.names[column],
            self.options,
            lambda row: (self.at(row), ""),
            lambda: set(self.cells[:5000].ravel()),
            self.sheet.notes,
        )
        return reader.read(self.cells[:, column])

    def sexes(self, column: int) -> Cells:
        """A column as ``male``, ``female`` or ``total``, with an empty string for anything else."""
        return per_cell(self.cells[:, column], vocabulary.sexes_of)


def open_sheets(source: Source, options: ReadOptions) -> list[Sheet]:
    """The sheets of a file or DataFrame, or those that the options name."""
    wanted = Wanted(options.sheets)
    sheets = open_source(source, "DataFrame", wanted, options.encoding, options.cells)
    wanted.require_met()
    return sheets


def records_in(sheet: Sheet, is_header: IsHeader, options: ReadOptions) -> Records | None:
    """The records below the first row that passes for a header, if one does."""
    for index, row in enumerate(sheet.cells[:_ROWS_SEARCHED]):
        if is_header(names := [" ".join(cell.split()) for cell in row]):
            return Records(sheet, names, sheet.cells[index + 1 :], sheet.lines[index + 1 :], options)
    return None


def find_records(sheets: Sequence[Sheet], is_header: IsHeader, needs: str, options: ReadOptions) -> Records:
    """The one sheet that has a header. `needs` says what it must name, such as ``sex, age and pension``."""
    tables = [records for sheet in sheets if (records := records_in(sheet, is_header, options))]
    if len(tables) > 1:
        names = [records.sheet.name for records in tables]
        raise InputError(
            f"{tables[0].sheet.file} has {needs} in several sheets: {listing(names, 50)}. "
            f"Choose one with {option('sheet', names[0])}."
        )
    if not tables:
        largest = max(sheets, key=lambda sheet: sheet.cells.size, default=None)
        if largest is None:
            raise InputError("The workbook has no worksheets. Check the file.")
        top = next((row for row in largest.cells[:_ROWS_SEARCHED] if (row != "").sum() > 1), None)
        seen = "It has no columns" if top is None else f"Its first row is {listing(filter(None, top), 12)}"
        raise InputError(f"{largest.label} has no header that names {needs}. {seen}. Add or correct it.")
    return tables[0]
