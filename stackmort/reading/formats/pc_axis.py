"""PC-Axis files (``.px``): statements such as ``VALUES("age")="0","1";``, and last of all ``DATA=``."""

import math
import re
from collections.abc import Iterator
from copy import copy
from itertools import islice

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_DIMENSIONS, require_within
from stackmort.data.words import quote
from stackmort.errors import InputError
from stackmort.reading.formats.cubes import Dimension, cube_sheet, cube_size, is_known
from stackmort.reading.formats.text import decode
from stackmort.reading.sheet import Cells, Exact, Sheet

_START = re.compile(r'\s*[A-Z][A-Z0-9-]+(\[[\w-]+\])?(\("[^"\n]*"\))?\s*=\s*("|\w+\s*;)')
_KEY = re.compile(r'\s*([\w.-]++)\s*(?:\[([\w-]*+)\])?\s*(?:\(((?:"[^"]*+"|[^")])*+)\))?\s*=')
_VALUE = re.compile(r'((?:"[^"]*+"|[^";]++)*+);')
_PIECE = re.compile(r'"([^"]*+)"|(,)|([^",\s]++)')
_DATUM = re.compile(r'"([^"\n]*+)"|([^\s,;]++)')
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?", re.ASCII)
_MOST_STATEMENTS = 200_000


def is_pc_axis(content: bytes) -> bool:
    """Whether a file starts as PC-Axis does."""
    start = content[:2000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe").decode("latin-1")
    return _START.match(start) is not None and ";" in start


def read_pc_axis(label: str, content: bytes, encoding: str | None) -> Sheet:
    """The table in a PC-Axis file, in its main language unless only the English is understood."""
    # Files saved again as UTF-8 often keep the name of their old code page.
    stated = re.findall(r'CODEPAGE\s*=\s*"([\w-]{1,30})"', content[:20_000].decode("latin-1"))
    text, notes = decode(label, content, encoding, *stated)
    keywords = _Keywords(label, text)
    if not _names_age_and_year(keywords) and _names_age_and_year(english := keywords.translated("en")):
        keywords = english if english.subjects("KEYS") or not keywords.subjects("KEYS") else keywords
    dimensions = [_dimension(keywords, name) for name in keywords.variables]
    size = cube_size(label, dimensions)
    keyed = [
        dimension for name in keywords.subjects("KEYS") for dimension in dimensions if dimension.name == name
    ]
    data = _data(label, text, keywords.data_start, is_keyed=bool(keyed))
    if keyed:
        free = [dimension for dimension in dimensions if dimension not in keyed]
        dimensions, values = keyed + free, _keyed_values(keywords, keyed, size, data)
    else:
        values = np.array([_cell(datum) for datum in islice(data, size + 1)], dtype=object)
    for dimension in dimensions:
        if keywords.get("TIMEVAL", dimension.name) and not vocabulary.YEAR.within(dimension.name):
            dimension.name += " (year)"
    if not any(any(dimension.extras["unit"]) for dimension in dimensions):
        dimensions.append(Dimension("unit", [keywords.text("UNITS")]))
    dimensions.append(Dimension("reference", [keywords.text("REFPERIOD")]))
    title = keywords.text("TITLE") or keywords.text("DESCRIPTION") or keywords.text("CONTENTS")
    sheet = cube_sheet(label, title, dimensions, values)
    sheet.notes += notes
    sheet.dash_is_nil = True
    return sheet


class _Keywords:
    """The statements before the data, by keyword, language and what is in brackets."""

    def __init__(self, label: str, text: str) -> None:
        self.label, self.language = label, ""
        self.statements: dict[tuple[str, str, str], str] = {}
        position = 0
        while (key := _KEY.match(text, position)) and key[1].upper() != "DATA":
            if not (value := _VALUE.match(text, key.end())):
                break
            subject = ",".join(_items(key[3] or ""))
            self.statements[key[1].upper(), key[2] or "", subject] = value[1]
            require_within(_MOST_STATEMENTS, len(self.statements), label, "keywords")
            position = value.end()
        if not key or key[1].upper() != "DATA":
            line = text.count("\n", 0, len(text) - len(text[position:].lstrip())) + 1
            raise InputError(
                f"{label}, line {line}: the PC-Axis keywords break off before DATA=. The file is damaged or "
                "cut short. Save or download it again."
            )
        self.data_start = key.end()

    def translated(self, language: str) -> "_Keywords":
        other = copy(self)
        other.language = language
        return other

    def get(self, keyword: str, subject: str = "") -> list[str]:
        return _items(self.statements.get((keyword, self.language, subject), ""))

    def subjects(self, keyword: str) -> list[str]:
        return [key[2] for key in self.statements if key[:2] == (keyword, self.language)]

    def text(self, keyword: str, subject: str = "") -> str:
        return " ".join(self.get(keyword, subject))

    @property
    def variables(self) -> list[str]:
        names = self.get("STUB") + self.get("HEADING")
        require_within(MAX_DIMENSIONS, len(names), self.label, "variables")
        return names


def _items(value: str) -> list[str]:
    """The items between commas. Quoted pieces with no comma between them are one long item."""
    items = [""]
    for quoted, comma, bare in _PIECE.findall(value):
        if comma:
            items.append("")
        else:
            items[-1] += quoted or bare
    return [item.strip() for item in items] if value.strip() else []


def _names_age_and_year(keywords: _Keywords) -> bool:
    names = keywords.variables
    return any(map(vocabulary.AGE.within, names)) and sum(map(is_known, names)) >= min(3, len(names))


def _dimension(keywords: _Keywords, name: str) -> Dimension:
    labels = keywords.get("VALUES", name) or _years(keywords.text("TIMEVAL", name))
    if not labels:
        raise InputError(f"{keywords.label} lists no VALUES for {quote(name)}. Save or download it again.")
    contents = labels if name == keywords.text("CONTVARIABLE") else []
    extras = {
        heading: [keywords.text(keyword, content) for content in contents]
        for heading, keyword in (("unit", "UNITS"), ("reference", "REFPERIOD"))
    }
    return Dimension(name, labels, extras)


def _years(timeval: str) -> list[str]:
    """The years of ``TLIST(A1),"2001","2002"`` or ``TLIST(A1,"2001"-"2005")``."""
    years = re.findall(r"(?<!\d)\d{4}(?!\d)", timeval) if "A1" in timeval else []
    if len(years) == 2 and "-" in timeval:
        return [str(year) for year in range(int(years[0]), int(years[1]) + 1)]
    return years


def _data(label: str, text: str, start: int, *, is_keyed: bool) -> Iterator[str]:
    """Some offices leave out the last semicolon. With KEYS, only that tells lost rows from rows of zeros."""
    if not text.rstrip("\x1a\0 \t\r\n").endswith(";") and (is_keyed or not text.endswith("\n")):
        raise InputError(f"{label} is cut short: its DATA do not end. Save or download it again.")
    return ((datum[2] or datum[1]).strip() for datum in _DATUM.finditer(text.rstrip("\x1a\0"), start))


def _cell(datum: str) -> str:
    return Exact(datum) if _NUMBER.fullmatch(datum) else datum


def _keyed_values(keywords: _Keywords, keyed: list[Dimension], size: int, data: Iterator[str]) -> Cells:
    """With KEYS, each row starts with its labels, and rows of nothing but zeros are left out."""
    positions = []
    for dimension in keyed:
        coded = keywords.text("KEYS", dimension.name).upper() == "CODES"
        keys = keywords.get("CODES", dimension.name) if coded else dimension.labels
        positions.append(dict(zip(keys, range(len(dimension.labels)), strict=False)))
    shape = [len(dimension.labels) for dimension in keyed]
    values = np.full((math.prod(shape), size // math.prod(shape)), "-", dtype=object)
    seen = set()
    while row := list(islice(data, len(keyed) + values.shape[1])):
        keys, cells = row[: len(keyed)], row[len(keyed) :]
        place = tuple(known.get(key, -1) for known, key in zip(positions, keys, strict=False))
        if len(cells) < values.shape[1] or -1 in place or place in seen:
            raise InputError(
                f"{keywords.label}: the row of DATA for {quote(', '.join(keys))} is short, repeated or not "
                "among the KEYS. The file is damaged. Save or download it again."
            )
        seen.add(place)
        values[np.ravel_multi_index(place, shape)] = np.array([*map(_cell, cells)], dtype=object)
    return values.ravel()
