"""A sheet with its parts found."""

from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.reading.readers.layout.axes import Axes
from stackmort.reading.readers.layout.columns import ValueColumn
from stackmort.reading.readers.layout.header import Header, without_digits
from stackmort.reading.readers.layout.rows import Rows
from stackmort.reading.readers.sheet import Sheet

HEADING = "heading"
"""The name under which `where` picks among the columns of a wide table."""


@dataclass
class Block:
    """The cells of one quantity for one sex."""

    rows: NDArray[np.int64]
    columns: list[ValueColumn]
    basis: str
    """What shows that they are that quantity."""
    context: str
    """The labels that apply to them alone, which may give a unit or a date."""


@dataclass(eq=False)
class Table:
    """What `understand` makes of a sheet."""

    sheet: Sheet
    header: Header
    axes: Axes
    rows: Rows
    values: list[ValueColumn]
    others: list[int]
    """The columns that are not the age, the year, the sex or a quantity."""
    blocks: dict[tuple[str, str], Block] = field(default_factory=dict)
    """By (quantity, sex), with an empty string for what the sheet does not say."""
    places: dict[str, str] = field(default_factory=dict)
    """Whose data these are, by the kind of evidence."""
    summed: list[int] = field(default_factory=list)
    """The columns whose groups are to be added up."""
    narrowed: dict[int, str] = field(default_factory=dict)
    """The columns in which the user picked only some of the people."""
    coded_sexes: list[int] = field(default_factory=list)
    """The columns of sexes whose labels are not understood."""
    declared: str = ""
    """The quantity that the user says it holds."""
    has_probabilities: bool = False
    """Whether what the user gave as its rates are probabilities of death."""
    sex_is_guessed: bool = False
    options_used: set[str] = field(default_factory=set)

    def holds(self, quantity: str) -> bool:
        """Whether it has a quantity, for any sex."""
        return any(held == quantity for held, _ in self.blocks)

    @property
    def is_hmd(self) -> bool:
        """Whether this has the title or the very layout of the Human Mortality Database."""
        layout = self.rows.names[:2] == ["Year", "Age"] and self.rows.names[-3:] == [
            "Female",
            "Male",
            "Total",
        ]
        return "title" in self.places or (layout and self.sheet.separator == " ")


def distinct(table: Table, column: int) -> list[str]:
    """The values in a column, each once."""
    return list(pd.unique(table.rows.cells[:, column]))


def heading_of(value: ValueColumn) -> str:
    """What a column of a wide table is called apart from its year or age."""
    return without_digits(value.name)
