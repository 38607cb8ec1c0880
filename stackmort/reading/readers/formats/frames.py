"""DataFrames and Parquet files."""

import io

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_UNPACKED_BYTES, require_within
from stackmort.reading.readers.sheet import Sheet, cell_text, make_sheet, opening, require_size


def read_frame(label: str, frame: pd.DataFrame, title: str = "") -> Sheet:
    """A DataFrame as it would look in a spreadsheet, with its first row of data as row 1."""
    require_size(label, *frame.shape)
    index = frame.index
    is_numbered = isinstance(index, pd.RangeIndex) and index.name is None and index.start <= 1
    # Numbers of rows may be ages, unless a column has those.
    has_ages = any(vocabulary.AGE.match(str(name)) for name in frame.columns)
    levels = [] if is_numbered and has_ages else range(frame.index.nlevels)
    columns = [frame.index.get_level_values(level) for level in levels]
    columns += [frame.iloc[:, position] for position in range(frame.shape[1])]
    texts = [_texts(pd.Series(column)) for column in columns]
    header = [
        [""] * len(levels) + [_name(name) for name in frame.columns.get_level_values(depth)]
        for depth in range(frame.columns.nlevels)
    ]
    header[-1][: len(levels)] = [_name(frame.index.names[level]) for level in levels]
    rows = [[title], *header, *map(list, zip(*texts, strict=True))]
    sheet = make_sheet(label, rows, range(-len(header), len(frame) + 1))
    # A range does not count the labels that pandas makes up for rows and columns that have none.
    sheet.row_numbers = sheet.lines + (
        0 if frame.columns.equals(pd.RangeIndex(frame.shape[1])) else len(header)
    )
    if is_numbered:
        sheet.column_numbers -= len(levels)
    return sheet


def _texts(column: pd.Series) -> list[str]:
    # Among mixed objects, 1, 1.0 and True would count as one value.
    if column.dtype == object:
        return [cell_text(cell) for cell in column.where(column.notna(), None)]
    codes, values = pd.factorize(column)
    return np.array([*map(cell_text, values.tolist()), ""], dtype=object)[codes].tolist()


def read_parquet(label: str, content: bytes) -> Sheet:
    """The table in a Parquet file."""
    import pyarrow.parquet

    with opening(label, "a Parquet file"):
        meta = pyarrow.parquet.read_metadata(io.BytesIO(content))
        require_size(label, meta.num_rows, meta.num_columns)
        size = sum(meta.row_group(group).total_byte_size for group in range(meta.num_row_groups))
        require_within(MAX_UNPACKED_BYTES, size, label, "bytes once unpacked")
        frame = pyarrow.parquet.ParquetFile(io.BytesIO(content)).read(use_threads=False).to_pandas()
    return read_frame(label, frame)


def _name(name: object) -> str:
    text = cell_text(name)
    return "" if text.startswith("Unnamed: ") else text
