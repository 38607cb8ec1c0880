"""Cells that a table gives more than once: Lexis triangles, a further dimension, or a mistake."""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data import vocabulary
from stackmort.data.ages import Interval, span_label
from stackmort.data.places import is_whole
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.readers.layout.parts import refuse_several
from stackmort.reading.readers.layout.table import HEADING, Block, Table, heading_of
from stackmort.reading.readers.options import CELLS, option, where_option


def settle_repeats(
    table: Table,
    block: Block,
    entries: pd.DataFrame,
    spans: list[Interval],
    quantity: str,
    partners: Sequence[Table],
) -> bool:
    """Whether cells come in Lexis triangles. Any other cell that is given twice is an error.

    The groups that the user asked to add up do not count as repeats.
    """
    cells, names, rows = table.rows.cells, table.rows.names, entries["row"].to_numpy()
    groups = {f"group {column}": cells[rows, column] for column in table.summed}
    if groups:
        _require_addable(table, entries, quantity)
    keys, entries = ["age", "year", "before", *groups], entries.assign(**groups)
    repeated = entries.duplicated(keys, keep=False)
    if not repeated.any():
        return False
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
    first = entries[repeated].iloc[0]
    twins = entries[(entries[keys] == first[keys]).all(axis=1)]
    cell = f"age {span_label(spans[first['age']])} in {first['year']}"
    if twins["row"].nunique() == 1:
        _refuse_columns(table, block, twins, cell)
    _ask_for_dimension(table, block, twins["row"].to_numpy(), cell, partners, mostly=repeated.mean() > 0.5)
    _refuse_rows(table, twins, cell, quantity)


def _require_addable(table: Table, entries: pd.DataFrame, quantity: str) -> None:
    name = quote(table.rows.names[table.summed[0]])
    if quantity == "rates":
        raise InputError(f"{table.sheet.label} holds rates, which cannot be added up. Choose one {name}.")
    written = entries.assign(cell=table.rows.cells[entries["row"], entries["column"]])
    by_cell = written.groupby(["age", "year"])["cell"]
    if quantity != "deaths" and by_cell.size().max() > 1 and by_cell.nunique().max() == 1:
        raise InputError(
            f"{table.sheet.label} repeats the same {quantity} for each {name}, so adding them up would count "
            f"people twice. Choose one {name}, or give the {quantity} in a table of its own."
        )


def _refuse_columns(table: Table, block: Block, twins: pd.DataFrame, cell: str) -> NoReturn:
    alike = set(twins["column"])
    headings = list(dict.fromkeys(heading_of(column) for column in block.columns if column.index in alike))
    best = min(headings, key=lambda heading: (not is_whole(heading), vocabulary.date_in(heading) != "mid"))
    is_sure = is_whole(best) or vocabulary.date_in(best)
    remedy = f"Choose among {listing(headings)} with {where_option(HEADING, best if is_sure else 'VALUE')}"
    raise InputError(
        f"{table.sheet.label} has several columns for {cell}. "
        f"{remedy if len(headings) > 1 else f'If tables stand side by side, {CELLS}'}."
    )


def _ask_for_dimension(
    table: Table, block: Block, rows: NDArray[np.int64], cell: str, partners: Sequence[Table], *, mostly: bool
) -> None:
    """A column that tells some rows apart with few values is a dimension; one with many is more numbers."""
    counts = {column: len(set(table.rows.cells[block.rows, column])) for column in table.others[:50]}
    for column in sorted(counts, key=counts.__getitem__):
        few = counts[column] <= 2 * len(rows) or (not mostly and counts[column] <= 10)
        if few and len(set(table.rows.cells[rows, column])) > 1:
            labels = table.rows.cells[block.rows, column]
            refuse_several(table, column, labels, partners, f"{cell} more than once, with several values")


def _refuse_rows(table: Table, twins: pd.DataFrame, cell: str, quantity: str) -> NoReturn:
    sheet, rows = table.sheet, np.unique(twins["row"])
    lines, unit = table.rows.lines[rows], "line" if sheet.separator else "row"
    for column in range(sheet.cells.shape[1]):
        # This looks at the sheet, since in the table a label has been repeated into the empty cells below it.
        empty = lines[sheet.cells[np.searchsorted(sheet.lines, lines), column] == ""]
        name = table.rows.names[column]
        if empty.size and vocabulary.SEX.within(name) and column not in table.axes.keys:
            raise InputError(
                f"{sheet.at(empty[0])}: the column {quote(name)} is empty, so the {len(rows)} rows for "
                f"{cell} cannot be told apart. For one sex, {CELLS}."
            )
    if table.axes.year is not None and len(set(dates := table.rows.cells[rows, table.axes.year])) > 1:
        remedy = "Parts of a year are not added up, so give the table by calendar year"
        if quantity == "exposure":
            remedy += f". If these are counts of people, give the file with {option('population', 'FILE')}"
        raise InputError(f"{sheet.at(lines[1])}: {cell} has several dates, {listing(dates, 3)}. {remedy}.")
    same = len(set(table.rows.cells[twins["row"], twins["column"]])) == 1
    raise InputError(
        f"{sheet.at(lines[1])}: {cell} is given twice, here and on {unit} {lines[0]}, with "
        f"{'the same number' if same else 'different numbers'}. If one table follows another, {CELLS}."
    )
