"""From a path or a DataFrame to sheets. The format is found from the content, never from the name."""

import bz2
import glob
import gzip
import io
import lzma
import os
import re
import zipfile
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, Any, TypeAlias

import pandas as pd

from stackmort.data.limits import MAX_FILE_BYTES, MAX_UNPACKED_BYTES, require_within
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.readers.formats.excel import read_xls, read_xlsx, zip_member
from stackmort.reading.readers.formats.frames import read_frame, read_parquet
from stackmort.reading.readers.formats.json_stat import is_json, read_json_stat
from stackmort.reading.readers.formats.open_document import read_ods
from stackmort.reading.readers.formats.pc_axis import is_pc_axis, read_pc_axis
from stackmort.reading.readers.formats.r_objects import read_r
from stackmort.reading.readers.formats.ranges import cut, split_range, with_own_range
from stackmort.reading.readers.formats.text import read_text
from stackmort.reading.readers.formats.wanted import Wanted
from stackmort.reading.readers.sheet import NotPeriodDataError, Sheet, opening
from stackmort.runtime.files import PathLike, expand

Source: TypeAlias = PathLike | pd.DataFrame

_COMPRESSIONS: dict[bytes, Callable[[IO[bytes]], Any]] = {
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
    if not re.search(r"[*?[]", name) or _exists(name):
        return [source]
    pattern = os.fspath(expand(name))
    # Brackets are more often part of a folder's name than a set of letters.
    for attempt in (pattern.replace("[", "[[]"), pattern):
        with suppress(ValueError):
            paths = sorted(glob.glob(attempt))  # noqa: PTH207  (Path.glob takes no absolute pattern)
            if paths := [path for path in paths if not Path(path).name.startswith("~$")]:
                return [f"{path}::{member}" if member else path for path in paths]
    raise InputError(f"{name} does not exist, and matches no file. Check the path.")


def only_match(source: PathLike) -> str:
    """The one file or folder that a path names."""
    paths = [str(path) for path in matching(os.fspath(source))]
    if len(paths) > 1:
        raise InputError(f"{source} matches {listing(paths)}, but only one is read here. Name it.")
    return paths[0]


def _exists(path: PathLike) -> bool:
    return os.path.exists(expand(path))  # noqa: PTH110  (Path.exists raises on a name that is too long)


def _split(source: PathLike) -> tuple[str, str]:
    """The file, and the sheet or range if one follows ``::``."""
    name, mark, member = os.fspath(source).rpartition("::")
    return (name, member) if mark and not _exists(source) else (os.fspath(source), "")


def open_source(
    source: Source, frame_label: str, wanted: Wanted, encoding: str | None, cells: str | None = None
) -> list[Sheet]:
    """The sheets of one source, cut to `cells`.

    ``book.xlsx::Deaths`` is one sheet of a file. ``book.xlsx::Deaths!B7:F110`` and ``table.csv::B7:F110``
    have a range of their own.
    """
    member, area = ("", "") if cells is None else split_range(str(cells))
    if cells is not None and not area:
        raise InputError(f"cells must be a range as a spreadsheet writes it, such as B7:F110, not {cells!r}.")
    if isinstance(source, pd.DataFrame):
        sheets = [read_frame(frame_label, source)]
        return cut(sheets, area) if area else sheets
    if not isinstance(source, str | os.PathLike):
        raise InputError(
            f"A source must be a path or a DataFrame, not {type(source).__name__}. "
            "Give several as separate arguments: read(deaths_file, exposure_file)."
        )
    name, suffix = _split(written := only_match(source))
    own_member, own_area = split_range(suffix)
    member, area = own_member or member, own_area or area
    wanted = Wanted([member]) if member else wanted
    path, earlier = expand(name), len(wanted.met)
    sheets = _Unpacker(wanted, encoding).sheets(path.name, file_content(path))
    if member:
        wanted.require_met()
    for sheet in sheets:
        sheet.file, sheet.path, sheet.siblings = path.name, name, wanted.met[earlier:]
    sheets = cut(sheets, area) if area else sheets
    if own_area and len(sheets) == 1:
        return [replace(with_own_range(sheets[0], area), path=written)]
    return sheets


def file_content(path: Path) -> bytes:
    """The bytes of a file that is within the limit and not empty."""
    try:
        if path.is_dir():
            raise InputError(
                f"{path} is a folder. Name the files in it; read_panel takes a folder of HMD files."
            )
        require_within(MAX_FILE_BYTES, size := path.stat().st_size, path.name, "bytes")
        with path.open("rb") as file:
            # A pipe has no size until it is read.
            content = file.read(size or MAX_FILE_BYTES + 1)
    except FileNotFoundError:
        raise InputError(f"{path} does not exist. Check the path.") from None
    except InputError:
        raise
    except (OSError, ValueError) as error:
        raise InputError(
            f"Cannot read {path}: {getattr(error, 'strerror', error)}. Check the path."
        ) from error
    require_within(MAX_FILE_BYTES, len(content), path.name, "bytes")
    if not content.strip():
        raise InputError(f"{path.name} is empty. Save or download it again.")
    return content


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
            return read_xls(label, content, self.wanted)
        if content.startswith(b"PAR1"):
            return [read_parquet(label, content)]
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
        sizes = {
            entry.filename: entry.file_size for entry in archive.infolist() if _is_visible(entry.filename)
        }
        if "xl/workbook.xml" in sizes:
            self._count(label, sum(entry.file_size for entry in archive.infolist()))
            return read_xlsx(label, content, self.wanted)
        if "content.xml" in sizes:
            self._count(label, sizes["content.xml"])
            with opening(label, "an OpenDocument spreadsheet"):
                content = zip_member(archive, "content.xml")
            return read_ods(label, io.BytesIO(content), self.wanted)
        if not sizes or "[Content_Types].xml" in sizes:
            raise NotPeriodDataError(
                f"{label} holds no table in a format that is read. Save it as .xlsx or CSV."
            )
        names = self.wanted.among(label, list(sizes))
        self._count(label, sum(sizes[name] for name in names))
        sheets, refusals = [], []
        for name in names:
            with opening(label, "a zip file"):
                inner = zip_member(archive, name)
            try:
                unpacked = self.sheets(f"{label}::{name}" if len(sizes) > 1 else label, inner, depth + 1)
            except NotPeriodDataError as refusal:
                refusals.append(refusal)
                continue
            for sheet in unpacked:
                sheet.name = sheet.name or name
            sheets += unpacked
        if not sheets and refusals:
            raise refusals[0]
        return sheets


def _is_visible(name: str) -> bool:
    path = PurePosixPath(name)
    return not (name.endswith("/") or "__MACOSX" in path.parts or path.name.startswith("."))
