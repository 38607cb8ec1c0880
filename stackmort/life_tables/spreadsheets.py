"""CSV and Excel files in which text stays text, whatever it begins with."""

import io
from pathlib import Path
from typing import Any

import pandas as pd

from stackmort.errors import InputError
from stackmort.runtime.files import PathLike, atomic_path


def write_csv(table: pd.DataFrame, path: PathLike, *, digits: int | None = None) -> None:
    """Write the columns, with numbers in full or to `digits` significant figures.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    texts = table.select_dtypes(exclude="number").map(_defused)
    with atomic_path(path) as temporary:
        table.assign(**texts).rename(columns=_defused).to_csv(
            temporary, index=False, lineterminator="\n", float_format=digits and f"%.{digits}g"
        )


def write_table(table: pd.DataFrame, about: dict[str, str], path: PathLike, sheet: str = "q") -> None:
    """Write a table in the format that the path's suffix names. In Excel, a second sheet says what it is."""
    from xlsxwriter import Workbook

    if (suffix := Path(path).suffix.lower()) == ".csv":
        return write_csv(table, path)
    if suffix != ".xlsx":
        raise InputError(f"Cannot tell the format of {path}. End its name with .csv or .xlsx.")
    options = {"in_memory": True, "strings_to_formulas": False, "nan_inf_to_errors": True}
    # In memory first: a zip file that meets a full disk prints a traceback when it is collected.
    with Workbook(content := io.BytesIO(), options) as book:
        numbers, notes = map(book.add_worksheet, [sheet, "About"])
        bold = book.add_format({"bold": True})
        numbers.freeze_panes(1, 1)
        numbers.write_row(0, 0, table.columns, bold)
        for line, row in enumerate(table.to_numpy(object, na_value=None), 1):
            numbers.write_row(line, 0, row)
        notes.write_column("A1", about, bold)
        stays_text = book.add_format({"quote_prefix": True})
        for line, text in enumerate(about.values()):
            notes.write_string(line, 1, text, stays_text)
        notes.autofit()
    with atomic_path(path) as temporary:
        temporary.write_bytes(content.getbuffer())


def _defused(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
