"""Which cells of a table hold which quantity for which sex."""

import re

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data import vocabulary
from stackmort.data.words import quote
from stackmort.reading.readers.layout.columns import ValueColumn
from stackmort.reading.readers.layout.table import Block, Table
from stackmort.reading.readers.options import WARNING
from stackmort.reading.readers.sheet import Cells, per_cell


def _constants(table: Table, rows: slice | NDArray[np.int64]) -> str:
    """The labels that all of some rows share."""
    columns = (table.rows.cells[rows, column] for column in table.others)
    return " | ".join(cells[0] for cells in columns if (cells == cells[0]).all())


def _names(table: Table) -> list[str]:
    """A sheet's own name, and then those of the R lists that it is in."""
    path = table.sheet.name.rpartition("/")[2]
    return [re.sub(r"(?<=[A-Z])(?=Male|Female)", " ", name) for name in reversed(path.split("$"))]


def _sheet_quantity(table: Table) -> tuple[str, str]:
    """The quantity of numbers that no header names, and the evidence for it."""
    title = table.header.title
    corner = [table.rows.names[column] for column in table.axes.keys] if table.axes.across else []
    evidence = [
        (" ".join(title), "its title"),
        *((name, "the sheet's name") for name in _names(table)),
        (_constants(table, slice(None)), "its labels"),
    ]
    evidence += [(" ".join(corner), "its header"), (table.sheet.file, "the file's name")]
    for text, basis in evidence:
        mentioned = vocabulary.quantities_in(text)
        if len(mentioned) == 1:
            return mentioned[0], basis
        if not mentioned and basis.endswith("name") and (quantity := vocabulary.quantity_of(text)):
            return quantity, basis
    return "", ""


def _sheet_sex(table: Table) -> str:
    sheet, title = table.sheet, " ".join(table.header.title)
    for text, basis in (
        *((name, "the sheet's name") for name in [*_names(table), sheet.name]),
        (title, "its title"),
        (sheet.file, "the file's name"),
    ):
        whole = vocabulary.TOTAL.match(vocabulary.without_quantity(text)) and basis == "the sheet's name"
        if sex := vocabulary.sex_in(text) or ("total" if whole or "both sexes" in text.lower() else ""):
            sheet.notes.append(f"{sheet.label}: the sex is taken as {sex}, going by {basis}.")
            table.sex_is_guessed = True
            return sex
    return ""


def make_blocks(table: Table, measures: Cells | None, sexes: Cells | None, declared: str) -> None:
    """Group the cells by quantity and sex, from the rows, the header or the sheet as a whole."""
    count = len(table.rows.cells)
    unnamed = measures is None and not any(value.quantity for value in table.values)
    quantity, basis = _sheet_quantity(table) if unnamed else ("", "")
    sex = _sheet_sex(table) if sexes is None and not table.values[0].sex else ""
    by_column: dict[tuple[str, str], list[ValueColumn]] = {}
    for value in table.values:
        by_column.setdefault((value.quantity, value.sex), []).append(value)
    row_quantities = (
        np.full(count, "")
        if measures is None
        else per_cell(measures, lambda x: [*map(vocabulary.quantity_of, x)])
    )
    row_sexes = np.full(count, "") if sexes is None else sexes
    groups = pd.DataFrame({"quantity": row_quantities, "sex": row_sexes}).groupby(
        ["quantity", "sex"], sort=False
    )
    for (row_quantity, row_sex), rows in groups.indices.items():
        if (measures is not None and not row_quantity) or (sexes is not None and not row_sex):
            continue
        constants = _constants(table, rows)
        for (column_quantity, column_sex), columns in by_column.items():
            label = columns[0].name if measures is None else measures[rows[0]]
            key = column_quantity or row_quantity or quantity, row_sex or column_sex or sex
            block = Block(rows, [], basis or f"the label {quote(label)}", f"{label} | {constants}")
            table.blocks.setdefault(key, block).columns.extend(columns)
    if declared:
        table.declared = declared
        _declare(table, declared)


def _declare(table: Table, declared: str) -> None:
    """Keep the quantity that the user asked this sheet for, or give its only quantity that name."""
    held = {quantity for quantity, _ in table.blocks}
    if declared not in held and len(held) == 1:
        if (seen := held.pop()) and {seen, declared} != {"exposure", "population"}:
            table.sheet.notes.append(
                f"{WARNING}{table.sheet.label} was given as {declared}, but seems to hold {seen}."
            )
        table.blocks = {(declared, sex): block for (_, sex), block in table.blocks.items()}
        for block in table.blocks.values():
            block.basis = "your choice"
    table.blocks = {key: block for key, block in table.blocks.items() if key[0] == declared}
