"""The long table that every layout becomes: some numbers, each with all the labels that apply to it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.ages import parse_age
from stackmort.reading.block import Block
from stackmort.reading.options import ReadOptions
from stackmort.reading.sheet import Cells, Indices, Mask, Sheet, each_label
from stackmort.reading.values.numbers import possible_marks, value_under


@dataclass(eq=False)
class Label:
    """Something that is said of each row of a block, or `across` it of each column."""

    name: str
    #: For each row or column, the position of its text.
    codes: Indices
    texts: list[str]
    across: bool = False
    #: The roles that its heading allows.
    hints: frozenset[str] = frozenset()

    @classmethod
    def of(cls, name: str, cells: Sequence[str] | Cells, **more: Any) -> Self:
        """The label that has these texts."""
        codes, texts = pd.factorize(np.asarray(cells, dtype=object))
        return cls(name, codes, texts.tolist(), **more)

    def translated(self, meaning: Callable[[str], object]) -> Self:
        """The same label in other words. Texts with one meaning become one text."""
        other = self.of(self.name, [meaning(text) or "" for text in self.texts])  # type: ignore[misc]
        return replace(self, codes=other.codes[self.codes], texts=other.texts)


@dataclass(eq=False)
class Table:
    """The numbers in some rows and columns of a block. In a message, it is the name of its sheet.

    A label varies either down the rows or across the columns. So any choice by labels is again some rows and
    columns, and a row for each number need not be written out until the choice is made.
    """

    block: Block
    rows: Indices
    columns: Indices
    #: What is left of each column's headings without its age or year. It is among the `labels` too.
    heading: Label
    #: The labels that have no role, and those that have one.
    labels: list[Label]
    roles: dict[str, Label] = field(default_factory=dict)
    #: The notes below the numbers.
    footnotes: Sequence[str] = ()
    #: The labels whose groups are to be added up, and those of which the user picked only some people.
    summed: tuple[Label, ...] = ()
    narrowed: tuple[Label, ...] = ()

    def __str__(self) -> str:
        return self.sheet.label

    @property
    def sheet(self) -> Sheet:
        return self.block.sheet

    @property
    def options(self) -> ReadOptions:
        return self.block.options

    @property
    def title(self) -> str:
        """The lines above the header, as one text."""
        return " ".join(self.block.title)

    @property
    def is_wide(self) -> bool:
        """Whether ages or years run across the header."""
        return any(label.across for label in self.roles.values())

    @property
    def cells(self) -> Cells:
        """The numbers as they are written, row by row."""
        return self.block.cells[np.ix_(self.rows, self.columns)].ravel()

    def note(self, text: str, start: str = "") -> None:
        """Record something that was assumed."""
        self.sheet.note(text, start)

    def at(self, index: int | np.integer) -> str:
        """The start of a message about one of the `cells`."""
        return self.block.at(self.rows[index // self.columns.size])

    def codes(self, label: Label) -> Indices:
        """The label's code for each of these rows, or for each of these columns."""
        return label.codes[self.columns if label.across else self.rows]

    def texts(self, label: Label) -> list[str]:
        """The label's distinct texts among these numbers."""
        return [label.texts[code] for code in pd.unique(self.codes(label))]

    def spread(self, label: Label, meanings: Any = None) -> NDArray[Any]:
        """For each of the `cells`, its label's code, or the one of some `meanings` that goes with it."""
        each = self.codes(label) if meanings is None else np.asarray(meanings)[self.codes(label)]
        return np.tile(each, self.rows.size) if label.across else each.repeat(self.columns.size)

    def take(self, label: Label, is_kept: Callable[[str], object]) -> Self:
        """The numbers with some of a label's texts."""
        return self._cut(label, np.array([bool(is_kept(text)) for text in label.texts])[self.codes(label)])

    def by(self, label: Label) -> Iterator[tuple[str, Self]]:
        """Each of a label's texts, with its numbers."""
        codes = self.codes(label)
        return ((label.texts[code], self._cut(label, codes == code)) for code in pd.unique(codes))

    def _cut(self, label: Label, kept: Mask) -> Self:
        if label.across:
            return replace(self, columns=self.columns[kept])
        return replace(self, rows=self.rows[kept])

    def constants(self) -> list[str]:
        """The texts of the labels that are the same for all these numbers."""
        return [label.texts[codes[0]] for label in self.labels if not np.ptp(codes := self.codes(label))]

    def glance(self, chosen: Indices | slice) -> Array:
        """The values of some of the `cells`, and NaN for any other text. They serve only to judge."""
        cells = self.cells[chosen]
        mark = self.options.decimal or possible_marks(cells[:200])[0]
        return each_label(cells, partial(value_under, mark), float)

    def profile(self) -> pd.Series:
        """The first number at each age, which is that of one year, sex and place."""
        age = self.roles["age"]
        codes, places = np.unique(self.spread(age), return_index=True)
        ages = (parse_age(age.texts[code]) for code in codes)
        values = {age.lower: value for age, value in zip(ages, self.glance(places), strict=True) if age}
        return pd.Series(values, dtype=float).dropna().sort_index()
