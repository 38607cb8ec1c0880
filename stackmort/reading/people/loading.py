"""From a source to the rows of a file of lives or members.

A million rows of separate strings would take most of a gigabyte. So DataFrames, Parquet and large text files
go a shorter way: only the columns that may be used become text, and equal cells share one string.
"""

import io
from contextlib import suppress
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd

from stackmort.data.limits import MAX_ROWS, MAX_UNPACKED_BYTES, require_within
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.people.columns import Kind, column_roles
from stackmort.reading.readers.formats.sources import Source, file_content
from stackmort.reading.readers.formats.text import read_text
from stackmort.reading.readers.layout.header import make_header
from stackmort.reading.readers.options import ReadOptions, option
from stackmort.reading.readers.records import Records, blocks_in, find_blocks, open_sheets
from stackmort.reading.readers.sheet import Sheet, cell_text, labels_of, opening
from stackmort.runtime.files import expand

_HEAD_BYTES = 65_536
_HEAD_ROWS = 200


def first_rows(source: Source, kind: Kind, options: ReadOptions) -> Records | None:
    """The start of a DataFrame or a text file, if it has the header of this kind of file."""
    if isinstance(source, pd.DataFrame):
        return _frame_records("", source.head(_HEAD_ROWS), kind, options)
    return _head(*_start(source), kind, options)


def load_records(source: Source, kind: Kind, options: ReadOptions) -> Records:
    """The rows below the header. Blocks side by side with the same headings are put one under another."""
    records, is_whole = None, not options.sheets and options.cells is None
    if is_whole and isinstance(source, pd.DataFrame):
        records = _frame_records("DataFrame", source, kind, options)
    elif is_whole:
        path, start = _start(source)
        if start.startswith(b"PAR1"):
            records = _parquet_records(path, kind, options)
        elif len(start) == _HEAD_BYTES and (head := _head(path, start, kind, options)):
            records = _text_records(path, head, kind)
    if records:
        return records
    first, *others = blocks = find_blocks(open_sheets(source, options), kind.is_header, kind.needs, options)
    if any(block.names != first.names for block in others):
        raise InputError(
            f"{first.sheet.label} has tables side by side, in {listing(block.area for block in blocks)}. "
            f"Choose one with {option('cells', first.area)}."
        )
    if not others:
        return first
    first.sheet.notes.append(f"{first.sheet.label}: {len(blocks)} blocks side by side are read as one list.")
    lines = np.concatenate([block.lines for block in blocks])
    return replace(first, cells=np.vstack([block.cells for block in blocks]), lines=lines)


def _start(source: Source) -> tuple[Path, bytes]:
    """A file's path and first bytes. What goes wrong is left for the general reader to explain."""
    with suppress(OSError, TypeError, ValueError):
        path = expand(source)
        if path.is_file():  # a pipe can be read only once
            with path.open("rb") as file:
                return path, file.read(_HEAD_BYTES)
    return Path(), b""


def _head(path: Path, start: bytes, kind: Kind, options: ReadOptions) -> Records | None:
    """The first rows of a text file that is one block."""
    with suppress(InputError):
        sheet = read_text(path.name, start[: start.rfind(b"\n") + 1], options.encoding)
        blocks = blocks_in(sheet, kind.is_header, options)
        return blocks[0] if len(blocks) == 1 else None
    return None


def _parquet_records(path: Path, kind: Kind, options: ReadOptions) -> Records | None:
    import pyarrow.parquet

    with opening(path.name, "a Parquet file"):
        file = pyarrow.parquet.ParquetFile(io.BytesIO(file_content(path)))
        size = sum(file.metadata.row_group(group).total_byte_size for group in range(file.num_row_groups))
        if file.metadata.num_rows > MAX_ROWS or size > MAX_UNPACKED_BYTES:
            return None
        frame = file.read(use_threads=False).to_pandas(date_as_object=False, ignore_metadata=True)
    return _frame_records(path.name, frame, kind, options)


def _text_records(path: Path, head: Records, kind: Kind) -> Records | None:
    """The records of a large and regular text file, with one on each line."""
    sheet = head.sheet
    if not head.lines.size or sheet.separator == " " or np.ptp(sheet.lengths[head.header.start - 1 :]):
        return None
    import pyarrow.csv

    content, first = file_content(path), int(head.lines[0])
    lines = np.arange(first, content.count(b"\n") + 1 + (not content.endswith(b"\n")))
    require_within(MAX_ROWS, lines.size, sheet.label, "rows")
    names = [str(column) for column in range(len(head.names))]
    try:
        table = pyarrow.csv.read_csv(
            io.BytesIO(content),
            pyarrow.csv.ReadOptions(
                use_threads=False,
                skip_rows=first - 1,
                column_names=names,
                encoding=head.options.encoding or "utf8",
            ),
            pyarrow.csv.ParseOptions(delimiter=sheet.separator, ignore_empty_lines=False),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pyarrow.string())),
        )
    except (pyarrow.ArrowException, UnicodeError):
        return None
    if table.num_rows != lines.size:
        return None
    records = _filled(replace(head, lines=lines), table.to_pandas(types_mapper=pd.ArrowDtype), kind)
    # The general reader has the last word on quotation marks and spaces.
    used = [column for column in range(records.cells.shape[1]) if column not in records.unread]
    if not np.array_equal(records.cells[head.lines - first][:, used], head.cells[:, used]):
        return None
    return records.take((records.cells != "").any(axis=1))


def _frame_records(label: str, frame: pd.DataFrame, kind: Kind, options: ReadOptions) -> Records | None:
    if frame.columns.nlevels > 1:
        return None
    if levels := [name for name in frame.index.names if name is not None and name not in frame.columns]:
        frame = frame.reset_index(levels)
    names = np.array([[cell_text(name) for name in frame.columns]], dtype=object)
    if not kind.is_header(list(names[0])):
        return None
    require_within(MAX_ROWS, len(frame), label, "rows")
    lines = np.arange(1, len(frame) + 1)
    sheet = Sheet(label, names, lines[:0], lines[:0], column_numbers=np.arange(names.size) + 1)
    records = _filled(Records(sheet, make_header([], names, 1), names[:0], lines, options), frame, kind)
    return records.take((records.cells != "").any(axis=1))


def _filled(records: Records, frame: pd.DataFrame, kind: Kind) -> Records:
    """The records with their cells filled in from the columns of a frame that may be used."""
    named = [name for role, names in kind.chosen.items() if role != "ignore" for name in names]
    roles = [column_roles(records, column) & kind.roles for column in range(frame.shape[1])]
    used = {column for name in (*named, *kind.extra, *records.options.where) for column in records.find(name)}
    # A book keeps its identifiers, and its first column may say "Total". Lives are only checked for repeats.
    used |= {c for c, some in enumerate(roles) if some - {"id"} or (kind.carries_money and (some or c == 0))}
    width = max(used.union(column for column, some in enumerate(roles) if some)) + 1
    cells = np.full((records.lines.size, width), "", dtype=object, order="F")
    for column in used:
        codes, labels = labels_of(frame.iloc[:, column])
        cells[:, column] = np.array([*labels, ""], dtype=object)[codes]
    unread = {column: frame.iloc[:, column] for column in range(frame.shape[1]) if column not in used}
    return replace(records, cells=cells, unread=unread)
