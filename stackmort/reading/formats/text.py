"""Text files, with any usual separator."""

import re

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stackmort.data.ages import is_age
from stackmort.data.limits import MAX_ROWS, MAX_TABLE_CELLS, require_within
from stackmort.data.vocabulary import says
from stackmort.errors import InputError
from stackmort.reading.sheet import NotATableError, Sheet, make_sheet, require_size
from stackmort.reading.values.numbers import is_number
from stackmort.reading.values.years import is_recent_year

# Commas and spaces also turn up within numbers and in prose, so they count for less.
_SEPARATORS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 0.6, " ": 0.2}
_DOCUMENT = re.compile(r"(?i)\s*(%PDF|<([!?]|html|head|body|table|meta|div)|\{\s*\"|\[\s*[\[{])")
# A quoted cell that holds a separator, a line break or a doubled quotation mark. {0} is the first two.
_QUOTED = r'([{0}] {{0,40}}+)"([^"{0}]*+(?:[{0}]|"")[^"]*+(?:""[^"]*+)*+)(?:"(?= *[{0}])|\Z)'


def opening_words(content: bytes) -> str:
    """The start of a file in any encoding, well enough to tell its format."""
    return content[:20_000].replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xff\xfe \t\r\n").decode("latin-1")


def decode(label: str, content: bytes, encoding: str | None, *stated: str) -> tuple[str, list[str]]:
    """The text of a file, with a note if its code page was not known. `stated` is one that it names."""
    from bs4 import UnicodeDammit

    likely = [encoding or "utf-8", "utf-8", *stated, "windows-1252", "latin-1"]
    decoded = UnicodeDammit(content, user_encodings=likely)
    page = decoded.original_encoding
    note = f"{label} is not UTF-8, and was read as {page}. To change that, use --encoding."
    return (decoded.unicode_markup or "").replace("\ufeff", ""), [note] * (page in likely[-2:])


def read_text(label: str, content: bytes, encoding: str | None) -> Sheet:
    """Decode a text file, and cut its lines into cells."""
    text, notes = decode(label, content, encoding)
    text = text.rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n")
    if "\0" in text or _DOCUMENT.match(text):
        raise NotATableError(
            f"{label} is not a table: it looks like a web page, a document or a binary file. Give CSV, TSV, "
            "HMD text, Excel, OpenDocument, Parquet, PC-Axis, JSON-stat, zip or R data. If it is text, name "
            "its --encoding."
        )
    require_within(MAX_ROWS, text.count("\n"), label, "rows")
    if hint := re.match(r'"?sep=([\t -!#-~])[^\w\n]*', text):
        text = text[hint.end() :]
    separator = hint[1] if hint else _separator(text)
    gaps = text.count(separator) if separator != " " else re.subn(r"\s+", "", text[MAX_TABLE_CELLS:])[1]
    require_within(MAX_TABLE_CELLS, gaps, label, "cells")
    lines = pc.split_pattern(pa.array([_masked(label, text, separator)]), "\n").flatten()
    rows = _rows(lines, separator)
    flat = rows.flatten()
    starts = np.asarray(rows.offsets)[:-1]
    lengths = np.diff(rows.offsets)
    require_size(label, max((lengths > 1).sum(), len(rows) // 2), width := lengths.max())
    cells = np.full((len(rows), width), "", dtype=object, order="F")
    has_quotes = '"' in text
    for column in range(width):
        # Equal cells share one string, so that a million rows fit in memory.
        coded = flat.take(starts[lengths > column] + column).dictionary_encode()
        texts = pc.utf8_trim_whitespace(coded.dictionary)
        if has_quotes:
            texts = pc.utf8_trim_whitespace(pc.utf8_trim(texts, '"'))
            texts = pc.replace_substring(pc.replace_substring(texts, "\0", separator), "\r", " ")
        cells[:, column][lengths > column] = np.asarray(texts).take(coded.indices)
    breaks = np.asarray(pc.count_substring(lines, "\r")) if has_quotes else np.zeros(len(lines), dtype=int)
    sheet = make_sheet(label, cells, np.cumsum(breaks + 1) - breaks, lengths)
    sheet.separator, sheet.notes = separator, notes
    _make_room_for_row_names(sheet, is_quoted=text.startswith('"'))
    return sheet


def _separator(text: str) -> str:
    """The separator of a header of plain words, or else the one that sets the most numbers apart."""
    lines = [line[:2000] for line in text[:200_000].split("\n")]
    sample = lines[:: len(lines) // 17 + 1]
    # The numbers within dates, telephone numbers and postcodes would mislead.
    worded = [line for line in lines[:30] if not re.search(r"\d[\s,]+[\d.]|, ", line)]
    for mark in "\t;|,":
        usual = np.median([re.sub('"[^"]*"', "", line).count(mark) for line in sample])
        if usual > 1 and usual in [line.count(mark) for line in worded]:
            return mark

    def numbers(line: str, mark: str) -> int:
        cells = [cell.strip(' "') for cell in line.split(mark.strip(" ") or None)[:40]]
        count = sum(is_number(cell) or cell in (".", "NA") for cell in cells)
        if mark == " ":
            return count * (count >= max(2, len(cells) / 2) and not re.search(";|, ", line))
        return count * all(is_number(x) or not re.fullmatch(r"[^a-z]*\d\s+[\d.][^a-z]*", x) for x in cells)

    def merit(mark: str) -> tuple[float, int]:
        marked = [line for line in sample if mark in line]
        return _SEPARATORS[mark] * sum(numbers(line, mark) for line in marked), len(marked) * (mark != " ")

    return max(_SEPARATORS, key=merit)


def _masked(label: str, text: str, separator: str) -> str:
    """The text with a null for each separator within a quoted cell, and a return for each line break."""

    def mask(cell: re.Match[str]) -> str:
        # After a stray quotation mark, a cell swallows the rows below it.
        for line in cell[2].split("\n")[1:4]:
            if not cell[0].endswith('"') or sum(map(is_number, line.split(separator)[:50])) >= 3:
                raise InputError(
                    f"{label}, line {len(text[: cell.start() + 1].splitlines())}: a cell does not end in its "
                    "own row. Look for a stray quotation mark."
                )
        return cell[1] + cell[2].replace('""', '"').replace(separator, "\0").replace("\n", "\r")

    ends = "\n \t" if separator == " " else f"\n\\x{ord(separator):02x}"
    # Most quoted files have no such cell, which Arrow sees several times faster.
    if '"' in text and pc.match_substring_regex(text, f'(^|[{ends}]) *"[^"{ends}]*([{ends}]|"")').as_py():
        return re.sub(_QUOTED.format(ends), mask, f"\n{text}\n")[1:]
    return text


def _rows(lines: pa.Array, separator: str) -> pa.ListArray:
    """The cells of each line. A sentence longer than the rows is one cell, so that it does not widen them."""
    if separator == " ":
        # Looking for the spaces of other scripts takes three times as long.
        kind = "ascii" if pc.all(pc.string_is_ascii(lines)).as_py() else "utf8"
        rows = pc.call_function(f"{kind}_split_whitespace", [pc.utf8_trim_whitespace(lines)])
    else:
        rows = pc.split_pattern(lines, separator)
    lengths = np.diff(rows.offsets)
    usual = np.bincount(lengths[lengths > 1], minlength=1).argmax()
    is_prose = np.zeros(len(rows), dtype=bool)
    allowed = usual if separator == " " else usual + 4 if len(rows) > 1000 else np.inf
    for index in np.flatnonzero(lengths > allowed)[:10_000]:
        row = rows[index].as_py()[: usual + 500]
        is_prose[index] = any(row[usual:]) and sum(map(is_number, row)) < len(row) / 3
    return pc.if_else(is_prose, pc.split_pattern(lines, "\n"), rows) if is_prose.any() else rows


def _make_room_for_row_names(sheet: Sheet, *, is_quoted: bool) -> None:
    """R's ``write.table`` writes no heading over the names of the rows, so its header is one cell short."""
    cells, width = sheet.cells, sheet.cells.shape[1]
    for top in np.flatnonzero(sheet.lengths[:-1][:5] == width - 1)[-1:]:
        below, first = cells[top + 1 : top + 50], cells[top, 0]
        names = list(below[:, 0])
        # Without quotation marks, 1, 2, 3 could also be identifiers, with another column lacking its heading.
        is_numbered = names == [str(n + 1) for n in range(len(names))] and says(first, "sex", "age", "year")
        is_likely = (is_quoted and len({*names}) == len(names)) or is_recent_year(first) or is_age(first)
        is_regular = min(sheet.lengths[top + 1 : top + 50]) == width > 2 and any(below[:, -1])
        if (is_numbered or is_likely) and is_regular and any(map(is_number, below[0])):
            cells[top], sheet.lengths[top] = np.roll(cells[top], 1), width
            sheet.note("there is one heading too few, so the first column is taken for the names of rows.")
