"""The first step: from paths and DataFrames to sheets. The content decides the format, never the name."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from stackmort.data.limits import MAX_FILE_BYTES, MAX_TABLE_CELLS, MAX_UNPACKED_BYTES, require_within
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.formats.frames import parquet_frame, read_frame, read_workbook
from stackmort.reading.formats.json_stat import is_json, read_json_stat
from stackmort.reading.formats.pc_axis import is_pc_axis, read_pc_axis
from stackmort.reading.formats.r_objects import read_r
from stackmort.reading.formats.text import read_text
from stackmort.reading.formats.wanted import Wanted
from stackmort.reading.options import ReadOptions
from stackmort.reading.sheet import NotATableError, Sheet, opening, rectangles
from stackmort.runtime.files import PathLike, expand

Source: TypeAlias = PathLike | pd.DataFrame

_COMPRESSIONS: dict[bytes, Any] = {
    b"\x1f\x8b": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_R_DATA = re.compile(rb"RD[XAB][23]\r?\n|[XB]\n\x00|A\r?\n[23]\r?\n\d{6}\r?\n")
_DEEPEST = 3


def matching(source: Source) -> list[Source]:
    """A source, or the files that its wildcards match. Python and Windows' shells leave those as they are."""
    if not isinstance(source, str | os.PathLike):
        return [source]
    name, member = _split(source)
    if not re.search(r"[*?[]", name) or os.path.exists(pattern := str(expand(name))):  # noqa: PTH110
        return [source]
    # Brackets are more often part of a folder's name than a set of letters.
    paths = glob.glob(pattern.replace("[", "[[]")) or glob.glob(pattern)  # noqa: PTH207
    if not (paths := sorted(path for path in paths if not Path(path).name.startswith("~$"))):
        raise InputError(f"{name} does not exist, and matches no file. Check the path.")
    return [f"{path}::{member}" if member else path for path in paths]


def only_match(source: PathLike) -> str:
    """The one file or folder that a path names."""
    first, *others = matching(source)
    if others:
        raise InputError(f"{source} matches {listing([first, *others])}, but only one is read here. Name it.")
    return os.fspath(first)


def _split(source: PathLike) -> tuple[str, str]:
    """The file, and the sheet or range if one follows ``::``."""
    name, _, member = (whole := os.fspath(source)).rpartition("::")
    # Path.exists raises on a name that is too long.
    return (name, member) if name and not os.path.exists(expand(whole)) else (whole, "")  # noqa: PTH110


def open_sheets(source: Source, options: ReadOptions) -> list[Sheet]:
    """The sheets of a file or DataFrame, or those that the options name."""
    return open_each([source], options)[0]


def open_each(sources: Sequence[Source], options: ReadOptions) -> list[list[Sheet]]:
    """`open_sheets` for several sources, among which each sheet that is named must be."""
    wanted = Wanted(np.ravel(options.sheet or []).astype(str).tolist())
    opened = [
        _open(source, f"DataFrame {number}" if sources[1:] else "DataFrame", wanted, options)
        for number, source in enumerate(sources, start=1)
    ]
    wanted.require_met()
    return opened


def _member_and_range(text: str) -> tuple[str, str]:
    """The two parts of ``Deaths!B7:F110``. Either may be left out."""
    name, _, area = text.rpartition("!")
    return (name.strip("'"), area) if rectangles(area) else (text, "")


def _open(source: Source, frame_label: str, wanted: Wanted, options: ReadOptions) -> list[Sheet]:
    """``book.xlsx::Deaths`` is one sheet. ``book.xlsx::Deaths!B7:F110`` and ``a.csv::B7:F110`` are ranges."""
    member, area = _member_and_range(str(options.cells or ""))
    if member and not area:
        raise InputError(
            f"cells must be a range as a spreadsheet writes it, such as B7:F110, not {member!r}."
        )
    if isinstance(source, pd.DataFrame):
        sheets = [replace(read_frame(frame_label, source), source=frame_label)]
    elif isinstance(source, str | os.PathLike):
        name, suffix = _split(written := only_match(source))
        own_member, own_area = _member_and_range(suffix)
        member, area = own_member or member, own_area or area
        wanted = Wanted([member]) if member else wanted
        path, earlier = expand(name), len(wanted.met)
        sheets = _Unpacker(wanted, options.encoding).sheets(path.name, file_content(path))
        if member:
            wanted.require_met()
        for sheet in sheets:
            sheet.file = path.name
            sheet.source = f"{name}::{sheet.name}" if wanted.met[earlier + 1 :] and not own_area else written
            sheet.label += own_area and f" ({own_area})"
    else:
        raise InputError(
            f"A source must be a path or a DataFrame, not {type(source).__name__}. "
            "Give several as separate arguments: read(deaths_file, exposure_file)."
        )
    if not (sheets := [sheet for sheet in sheets if sheet.cells.size]):
        raise InputError(
            f"{frame_label if isinstance(source, pd.DataFrame) else source} is empty. Check the file."
        )
    if not area:
        return sheets
    if not (parts := [part for sheet in sheets if (part := sheet.cut(area)).cells.size]):
        raise InputError(
            f"{sheets[0].label} has nothing in {area}. Its cells are {sheets[0].area(0, -1, 0, -1)}."
        )
    return parts


def file_content(path: Path, most: int = MAX_FILE_BYTES) -> bytes:
    """The first bytes of a file, or all of them. It must be within the limit, and not empty."""
    if os.path.isdir(path):  # noqa: PTH112  (Path.is_dir raises on a name that is too long)
        raise InputError(f"{path} is a folder. Name the files in it; read_panel takes a folder of HMD files.")
    try:
        size = path.stat().st_size
        with path.open("rb") as file:
            # A pipe has no size until it is read.
            content = b"" if size > MAX_FILE_BYTES else file.read(min(size, most) or most + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from None
    require_within(MAX_FILE_BYTES, max(size, len(content)), path.name, "bytes")
    if content.isspace() or not content:
        raise InputError(f"{path.name} is empty. Save or download it again.")
    return content


def first_rows(source: Source, options: ReadOptions) -> Sheet | None:
    """The start of a DataFrame or of a text file, at little cost. None for any other source."""
    if isinstance(source, pd.DataFrame):
        return read_frame("DataFrame", source.head(200))
    with suppress(InputError, OSError, TypeError, ValueError):
        if (path := expand(source)).is_file():  # a pipe can be read only once
            start = file_content(path, 16_384)
            if start.startswith((b"PK", b"PAR1", b"\xd0\xcf", *_COMPRESSIONS)):
                return None
            return read_text(path.name, start[: start.rfind(b"\n") + 1] or start, options.encoding)
    return None


@dataclass
class _Unpacker:
    """Opens one file, and keeps count of how much has come out of it."""

    wanted: Wanted
    encoding: str | None
    unpacked: int = 0

    def sheets(self, label: str, content: bytes, depth: int = 0) -> list[Sheet]:
        if depth > _DEEPEST:
            raise InputError(f"{label} is an archive within archives. Unpack it first.")
        for magic, decompress in _COMPRESSIONS.items():
            if content.startswith(magic):
                with opening(label, "a compressed file"):
                    content = decompress(io.BytesIO(content)).read(MAX_UNPACKED_BYTES + 1)
                self._count(label, len(content))
                return self.sheets(label, content, depth + 1)
        if content.startswith((b"PK\x03\x04", b"PK\x05\x06")):
            return self._zip(label, content, depth)
        if content.startswith(b"\xd0\xcf\x11\xe0"):
            return read_workbook(label, content, {}, self.wanted)
        if content.startswith(b"PAR1"):
            return [read_frame(label, parquet_frame(label, content))]
        if _R_DATA.match(content):
            return read_r(label, content, self.wanted)
        if is_pc_axis(content):
            return [read_pc_axis(label, content, self.encoding)]
        if is_json(content):
            return read_json_stat(label, content, self.wanted, self.encoding)
        return [read_text(label, content, self.encoding)]

    def _count(self, label: str, size: int) -> None:
        self.unpacked += size
        require_within(MAX_UNPACKED_BYTES, self.unpacked, label, "bytes once unpacked")

    def _zip(self, label: str, content: bytes, depth: int) -> list[Sheet]:
        with opening(label, "a zip file or a workbook"):
            archive = zipfile.ZipFile(io.BytesIO(content))
        names = [name for name in archive.namelist() if not re.search(r"/$|(^|/)(\.[^/]*$|__MACOSX/)", name)]
        if {"xl/workbook.xml", "xl/workbook.bin", "content.xml"} & {*names}:
            return read_workbook(
                label, content, self._members(label, archive, archive.namelist()), self.wanted
            )
        sheets = []
        chosen = [] if "[Content_Types].xml" in names else self.wanted.among(label, names)
        for name, member in self._members(label, archive, chosen).items():
            with suppress(NotATableError):
                for sheet in self.sheets(f"{label}::{name}" if names[1:] else label, member, depth + 1):
                    sheets.append(replace(sheet, name=sheet.name or name))
            require_within(MAX_TABLE_CELLS, sum(sheet.cells.size for sheet in sheets), label, "cells")
        if not sheets:
            raise NotATableError(f"{label} holds no table that is read. Save it as .xlsx or CSV.")
        return sheets

    def _members(self, label: str, archive: zipfile.ZipFile, names: list[str]) -> dict[str, bytes]:
        """Asking for the stated size also stops a member that understates it."""
        sizes = {name: archive.getinfo(name).file_size for name in names}
        self._count(label, sum(sizes.values()))
        with opening(label, "a zip file or a workbook"):
            return {name: archive.open(name).read(size) for name, size in sizes.items()}
