"""Cells that a table gives more than once: Lexis triangles, a further dimension, or a mistake."""

from typing import NoReturn

import numpy as np
import pandas as pd

from stackmort.data.ages import Interval, span_label
from stackmort.data.readers.layout.table import HEADING, Block, Table, heading_of
from stackmort.data.readers.options import where_option
from stackmort.data.readers.values import vocabulary
from stackmort.data.words import listing, quote
from stackmort.errors import InputError


def settle_repeats(
    table: Table, block: Block, entries: pd.DataFrame, spans: list[Interval], quantity: str
) -> bool:
    """Whether cells come in Lexis triangles. Any other cell that is given twice is an error."""
    keys = ["age", "year", "before"]
    repeated = entries.duplicated(keys, keep=False)
    if not repeated.any():
        return False
    cells, names, rows = table.rows.cells, table.rows.names, entries["row"].to_numpy()
    if quantity in ("deaths", "exposure") and entries.groupby(keys).size().max() == 2:
        for column in table.others:
            halves = entries.assign(half=cells[rows, column])
            if column == table.axes.cohort:
                born = pd.to_numeric(halves["half"], errors="coerce")
                lag = halves["year"] - np.array([span[0] for span in spans])[halves["age"]] - born
                lexis = lag[repeated].isin([0, 1]).all()
            else:
                lexis = vocabulary.TRIANGLE.within(names[column]) and halves["half"].nunique() <= 3
            if lexis and not halves.duplicated([*keys, "half"]).any():
                return True
    _refuse_repeats(table, block, entries[repeated], spans, mostly=repeated.mean() > 0.5)


def _refuse_repeats(
    table: Table, block: Block, entries: pd.DataFrame, spans: list[Interval], *, mostly: bool
) -> NoReturn:
    sheet, first = table.sheet, entries.iloc[0]
    twins = entries[(entries["age"] == first["age"]) & (entries["year"] == first["year"])]
    cell = f"age {span_label(spans[first['age']])} in {first['year']}"
    rows = twins["row"].to_numpy()
    if len(set(rows)) == 1:
        headings = list(
            dict.fromkeys(heading_of(c) for c in block.columns if c.index in twins["column"].to_numpy())
        )
        remedy = f"Choose among {listing(headings)} with {where_option(HEADING, headings[0])}"
        raise InputError(
            f"{sheet.label} has several columns for {cell}. {remedy if len(headings) > 1 else 'Delete one'}."
        )
    choices = {c: list(pd.unique(table.rows.cells[block.rows, c])) for c in table.others[:50]}
    # A column that tells these rows apart with few values is a dimension; one with many is just more numbers.
    for column in sorted(choices, key=lambda column: len(choices[column])):
        if len(set(table.rows.cells[rows, column])) > 1 and (
            len(choices[column]) <= 2 * len(rows) or (not mostly and len(choices[column]) <= 10)
        ):
            name, values = table.rows.names[column], choices[column]
            raise InputError(
                f"{sheet.label} has {cell} more than once, with several values under {quote(name)}: "
                f"{listing(values)}. Choose one with {where_option(name, values[0])}."
            )
    earlier, later = table.rows.lines[np.unique(rows)[:2]]
    raise InputError(
        f"{sheet.at(later)}: {cell} is given twice, here and on {'line' if sheet.separator else 'row'} "
        f"{earlier}. Delete one, or add the two up."
    )
