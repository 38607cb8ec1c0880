"""A first look at the numbers under a label, for labels that could mean two things."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data import vocabulary
from stackmort.data.ages import parse_age
from stackmort.reading.readers.layout.axes import Axes
from stackmort.reading.readers.layout.header import without_digits
from stackmort.reading.readers.layout.rows import Rows
from stackmort.reading.readers.options import ReadOptions
from stackmort.reading.readers.values.numbers import is_number, is_placeholder, possible_marks, value_under

_MOST_MEASURES = 40


@dataclass(eq=False)
class Label:
    """A heading, or a label that some rows share, and the cells that it describes."""

    name: str
    columns: list[int]
    rows: NDArray[np.bool_] | None = None
    """None for a heading."""
    role: str = ""
    """The quantity that the user gave it as."""

    def __post_init__(self) -> None:
        self.quantity = vocabulary.quantity_of(self.name)
        self.function = vocabulary.function_of(self.name)


@dataclass
class Profiler:
    """Gives the first value at each age, which is that of one year, sex and place."""

    axes: Axes
    rows: Rows
    options: ReadOptions

    @cached_property
    def numeric(self) -> list[int]:
        """The columns of numbers, the likeliest to hold a long table's values first."""
        if self.axes.across:
            return list(self.axes.across)
        beside = [c for c in range(self.rows.cells.shape[1]) if c not in (*self.axes.keys, self.axes.cohort)]
        columns = [column for column in reversed(beside) if is_numeric(self.rows, column)]
        return sorted(columns, key=lambda column: not vocabulary.VALUE.match(self.rows.names[column]))

    @cached_property
    def _marks(self) -> str:
        sample = self.rows.cells[:: max(1, len(self.rows.cells) // 30), self.numeric[:30]]
        return self.options.decimal or possible_marks(sample.ravel())

    def by_age(self, label: Label | None) -> list[pd.Series]:
        """A label's values, or the whole table's, under each decimal mark that the table may be using."""
        columns = label.columns if label else self.numeric
        cells = self.rows.cells if label is None or label.rows is None else self.rows.cells[label.rows]
        if not columns:
            return []
        if self.axes.age is None:
            ages, values = [self.axes.across.get(column, "") for column in columns], cells[0, columns]
        else:
            first = ~pd.Series(cells[:, self.axes.age]).duplicated().to_numpy()
            ages, values = list(cells[first, self.axes.age][:300]), cells[first, columns[0]]
        known: dict[int, str] = {}
        for age, cell in zip(map(parse_age, ages), values, strict=False):
            if age and age.form != "remainder":
                known.setdefault(age.lower, cell)
        return [
            pd.Series({age: value_under(mark, cell) for age, cell in known.items()}, dtype=float)
            .dropna()
            .sort_index()
            for mark in self._marks
        ]


def is_numeric(rows: Rows, column: int) -> bool:
    """Whether a column mostly holds numbers, or what stands for them."""
    cells = rows.cells[:: max(1, len(rows.cells) // 50), column]
    return any(cells) and 2 * sum(is_number(cell) or is_placeholder(cell) for cell in cells) >= len(cells)


def labels_of(axes: Axes, rows: Rows, profiler: Profiler) -> list[Label]:
    """Whatever may say which quantity some numbers are: labels in the rows, and headings."""
    labels = []
    for column in range(min(rows.cells.shape[1], 200)):
        if column in axes.keys or column in profiler.numeric:
            continue
        codes, names = pd.factorize(rows.cells[:, column])
        if len(names) <= _MOST_MEASURES and any(map(_is_measure, names)):
            labels += [Label(name, profiler.numeric, codes == code) for code, name in enumerate(names)]
    headings: dict[object, Label] = {}
    for column in sorted(profiler.numeric):
        name = without_digits(rows.names[column]) if axes.across else rows.names[column]
        if (key := name if axes.across else column) not in headings:
            headings[key] = Label(name, [])
        headings[key].columns.append(column)
    # Where the rows say what they hold, the heading of the one column of numbers is the table's subject.
    is_plain = not any(label.quantity or label.function == "probability" for label in headings.values())
    if len(headings) == 1 and len(labels) > 1 and is_plain:
        return labels
    return labels + list(headings.values())


def _is_measure(name: str) -> bool:
    # In a pension scheme, survivors are widows and widowers.
    plain_survivors = vocabulary.SURVIVORS.within(name) and not vocabulary.LIFE_TABLE_SYMBOL.search(name)
    return bool(vocabulary.quantity_of(name) or (vocabulary.function_of(name) and not plain_survivors))
