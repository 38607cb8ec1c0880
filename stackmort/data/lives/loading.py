"""From a source to the rows of lives.

A million rows of separate strings would take most of a gigabyte. So DataFrames, Parquet and large text files
go a shorter way: only the columns that are used are read, and equal cells share one string.
"""

import io
from collections.abc import Callable, Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd

from stackmort.data.limits import MAX_ROWS, MAX_UNPACKED_BYTES, require_within
from stackmort.data.lives.headings import has_dates, is_header, roles_of
from stackmort.data.readers.formats.sources import Source, file_content
from stackmort.data.readers.formats.text import read_text
from stackmort.data.readers.options import ReadOptions
from stackmort.data.readers.records import Records, find_records, open_sheets, records_in
from stackmort.data.readers.sheet import Sheet, cell_text, opening
from stackmort.data.words import words
from stackmort.errors import InputError
from stackmort.files import expand

_HEAD_BYTES = 65_536
_HEAD_ROWS = 200


def holds_lives(sheet: Sheet) -> bool:
    """Whether a sheet has one row a life."""
    return _are_lives(records_in(sheet, partial(is_header, chosen={}), ReadOptions()))


def starts_like_lives(source: Source, encoding: str | None = None) -> bool:
    """Whether a DataFrame or a text file has one row a life, going by its start alone."""
    options = ReadOptions(encoding=encoding)
    if isinstance(source, pd.DataFrame):
        return _are_lives(_frame_records("", source.head(_HEAD_ROWS), {}, options))
    return _are_lives(_head(*_start(source), {}, options))


def load_records(source: Source, chosen: Mapping[str, str], options: ReadOptions) -> Records:
    """The rows below the header. A column that has no role and picks no rows may come back empty."""
    records = None
    if isinstance(source, pd.DataFrame) and not options.sheets:
        records = _frame_records("DataFrame", source, chosen, options)
    elif not options.sheets:
        path, start = _start(source)
        if start.startswith(b"PAR1"):
            records = _parquet_records(path, chosen, options)
        elif len(start) == _HEAD_BYTES and (head := _head(path, start, chosen, options)):
            records = _text_records(path, head, chosen)
    needs = "the dates of birth, entry and exit (--column birth=NAME and the like name them)"
    return records or find_records(
        open_sheets(source, options), partial(is_header, chosen=chosen), needs, options
    )


def _are_lives(records: Records | None) -> bool:
    return records is not None and any(
        "birth" in roles_of(name) and has_dates(records, column) for column, name in enumerate(records.names)
    )


def _start(source: Source) -> tuple[Path, bytes]:
    """A file's path and first bytes. What goes wrong is left for the general reader to explain."""
    with suppress(OSError, TypeError, ValueError):
        path = expand(source)
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                return path, file.read(_HEAD_BYTES)
    return Path(), b""


def _head(path: Path, start: bytes, chosen: Mapping[str, str], options: ReadOptions) -> Records | None:
    """The first rows of a text file of lives."""
    with suppress(InputError):
        sheet = read_text(path.name, start[: start.rfind(b"\n") + 1], options.encoding)
        return records_in(sheet, partial(is_header, chosen=chosen), options)
    return None


def _parquet_records(path: Path, chosen: Mapping[str, str], options: ReadOptions) -> Records | None:
    import pyarrow.parquet

    with opening(path.name, "a Parquet file"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(file_content(path)))
        groups = map(file.metadata.row_group, range(file.num_row_groups))
        if (
            file.metadata.num_rows > MAX_ROWS
            or sum(one.total_byte_size for one in groups) > MAX_UNPACKED_BYTES
        ):
            return None
        frame = file.read(use_threads=False).to_pandas(date_as_object=False, ignore_metadata=True)
    return _frame_records(path.name, frame, chosen, options)


def _text_records(path: Path, head: Records, chosen: Mapping[str, str]) -> Records | None:
    """The records of a large and regular text file, with one on each line."""
    if not head.lines.size or head.sheet.separator == " ":
        return None
    import pyarrow.csv

    content, first, options = file_content(path), int(head.lines[0]), head.options
    lines = np.arange(first, content.count(b"\n") + 1 + (not content.endswith(b"\n")))
    require_within(MAX_ROWS, lines.size, head.sheet.label, "rows")
    used = [str(column) for column in _used(head.names, chosen, options)]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(content),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                skip_rows=first - 1,
                column_names=[str(column) for column in range(len(head.names))],
                encoding=options.encoding or "utf8",
            ),
            pyarrow.csv.ParseOptions(delimiter=head.sheet.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(
                column_types=dict.fromkeys(used, pyarrow.string()), include_columns=used
            ),
        )
    except (pyarrow.ArrowException, UnicodeError):
        return None
    if table.num_rows != lines.size:
        return None
    records = _shared(replace(head, lines=lines), lambda column: table[str(column)].to_pandas(), chosen)
    # The general reader has the last word on quotation marks and spaces.
    columns = [int(column) for column in used]
    agrees = np.array_equal(records.cells[head.lines - first][:, columns], head.cells[:, columns])
    return records if agrees else None


def _frame_records(
    label: str, frame: pd.DataFrame, chosen: Mapping[str, str], options: ReadOptions
) -> Records | None:
    names = [" ".join(cell_text(name).split()) for name in frame.columns]
    if not is_header(names, chosen) or any(
        roles_of(str(name)) - {"id"} for name in frame.index.names if name
    ):
        return None
    require_within(MAX_ROWS, len(frame), label, "rows")
    lines, nothing = np.arange(1, len(frame) + 1), np.empty((0, len(names)), dtype=object)
    sheet = Sheet(label, nothing, lines[:0], lines[:0])
    return _shared(
        Records(sheet, names, nothing, lines, options), lambda column: frame.iloc[:, column], chosen
    )


def _used(names: list[str], chosen: Mapping[str, str], options: ReadOptions) -> list[int]:
    named = {words(str(name)) for name in (*chosen.values(), *options.where)}
    return [column for column, name in enumerate(names) if roles_of(name) or words(name) in named]


def _shared(records: Records, values: Callable[[int], pd.Series], chosen: Mapping[str, str]) -> Records:
    """The records with their cells filled in from the `values` of each column that is used."""
    used = _used(records.names, chosen, records.options)
    cells = np.full((records.lines.size, used[-1] + 1), "", dtype=object, order="F")
    for column in used:
        series = values(column)
        if series.dtype.kind == "M":
            series = series.dt.tz_localize(None).dt.normalize()
        try:
            codes, labels = pd.factorize(series)
        except TypeError:  # cells that are lists or the like
            codes, labels = pd.factorize(series.map(str))
        cells[:, column] = np.array([*map(cell_text, labels.tolist()), ""], dtype=object)[codes]
    return replace(records, cells=cells)
