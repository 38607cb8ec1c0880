"""The long table that every layout becomes: some numbers, each with all the labels that apply to it."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.ages import parse_age
from stackmort.reading.block import Block
from stackmort.reading.sheet import Cells, Indices, Sheet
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
    """The numbers in some rows and columns of a block.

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
    footnotes: list[str] = field(default_factory=list)
    #: The labels whose groups are to be added up, and those of which the user picked only some people.
    summed: tuple[Label, ...] = ()
    narrowed: tuple[Label, ...] = ()

    @property
    def sheet(self) -> Sheet:
        return self.block.sheet

    @property
    def is_wide(self) -> bool:
        """Whether ages or years run across the header."""
        return any(label.across for label in self.roles.values())

    @property
    def cells(self) -> Cells:
        """The numbers as they are written, row by row."""
        return self.block.cells[np.ix_(self.rows, self.columns)].ravel()

    def at(self, index: int) -> str:
        """The start of a message about one of the `cells`."""
        return self.block.at(self.rows[index // self.columns.size])

    def codes(self, label: Label) -> Indices:
        """The label's code for each of these rows, or for each of these columns."""
        return label.codes[self.columns if label.across else self.rows]

    def texts(self, label: Label) -> list[str]:
        """The label's distinct texts among these numbers."""
        return [label.texts[code] for code in pd.unique(self.codes(label))]

    def spread(self, label: Label, meanings: Sequence[Any] | None = None) -> NDArray[Any]:
        """For each of the `cells`, its label's code, or the one of some `meanings` that goes with it."""
        each = self.codes(label) if meanings is None else np.asarray(meanings)[self.codes(label)]
        return np.tile(each, self.rows.size) if label.across else each.repeat(self.columns.size)

    def take(self, label: Label, is_kept: Callable[[str], object]) -> Self:
        """The numbers with some of a label's texts."""
        kept = np.array([bool(is_kept(text)) for text in label.texts])[self.codes(label)]
        return (
            replace(self, columns=self.columns[kept]) if label.across else replace(self, rows=self.rows[kept])
        )

    def by(self, label: Label) -> Iterator[tuple[str, Self]]:
        """Each of a label's texts, with its numbers."""
        return ((text, self.take(label, text.__eq__)) for text in self.texts(label))

    def constants(self) -> list[str]:
        """The texts of the labels that are the same for all these numbers."""
        return [label.texts[codes[0]] for label in self.labels if not np.ptp(codes := self.codes(label))]

    def profile(self) -> pd.Series:
        """The first number at each age, which is that of one year, sex and place."""
        age = self.roles["age"]
        first = replace(self, rows=self.rows[:1]) if age.across else replace(self, columns=self.columns[:1])
        codes, places = np.unique(first.codes(age), return_index=True)
        cells = first.cells[places]
        mark = self.block.options.decimal or possible_marks(cells)[0]
        ages = (parse_age(age.texts[code]) for code in codes)
        values = {age.lower: value_under(mark, cell) for age, cell in zip(ages, cells, strict=True) if age}
        return pd.Series(values, dtype=float).dropna().sort_index()
