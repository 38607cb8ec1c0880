"""CSV and Excel files in which text stays text, whatever it begins with."""

import io
from collections.abc import Mapping
from typing import Any

import pandas as pd

from stackmort.runtime.files import PathLike, atomic_path


def write_csv(table: pd.DataFrame, path: PathLike, *, digits: int | None = None) -> None:
    """Write the columns, with numbers in full or to `digits` significant figures.

    Text that a spreadsheet would run as a formula gets a leading apostrophe.
    """
    texts = [name for name in table if not pd.api.types.is_numeric_dtype(table[name])]
    table = table.copy()
    for name in texts:
        table[name] = table[name].map(_defused)
    with atomic_path(path) as temporary:
        table.rename(columns=_defused).to_csv(
            temporary, index=False, lineterminator="\n", float_format=f"%.{digits}g" if digits else None
        )


def write_excel(table: pd.DataFrame, path: PathLike, *, sheet: str, about: Mapping[str, str]) -> None:
    """Write columns of numbers to one sheet, and what they are to a second."""
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE
    from openpyxl.styles import Font

    book = Workbook()
    numbers, notes = book.active, book.create_sheet("About")
    numbers.title, numbers.freeze_panes = sheet, "B2"
    notes.column_dimensions["A"].width, notes.column_dimensions["B"].width = 16, 120
    bold = Font(bold=True)

    numbers.append(list(table.columns))
    for cell in numbers[1]:
        cell.font = bold
    for row in table.itertuples(index=False):
        numbers.append([None if pd.isna(value) else value for value in row])
    for line, pair in enumerate(about.items(), start=1):
        for column, text in enumerate(pair, start=1):
            cell = notes.cell(line, column, ILLEGAL_CHARACTERS_RE.sub("", text))
            cell.data_type, cell.quotePrefix = "s", text != _defused(text)
        notes.cell(line, 1).font = bold
    with atomic_path(path) as temporary:
        # In memory first: a zip file that meets a full disk prints a traceback when it is collected.
        book.save(content := io.BytesIO())
        temporary.write_bytes(content.getbuffer())


def _defused(value: Any) -> Any:
    is_formula = isinstance(value, str) and value.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{value}" if is_formula else value
