"""Text files, with any usual separator."""

import csv
import io
import re
from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from stackmort.data import vocabulary
from stackmort.data.ages import is_age
from stackmort.data.limits import MAX_ROWS, MAX_TABLE_CELLS, require_within
from stackmort.errors import InputError
from stackmort.reading.sheet import Indices, NotATableError, Sheet, make_sheet, require_size
from stackmort.reading.values.numbers import is_number
from stackmort.reading.values.years import is_recent_year

# Commas and spaces also turn up within numbers and in prose, so they count for less.
_SEPARATORS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 0.6, " ": 0.2}
_SPELLED_DATE = re.compile(r"\d\.? [^\W\d]{3,10}\.?,? \d{4}|[^\W\d]{3}\.? \d\d?, \d{4}")
_DOCUMENT = re.compile(r"(?i)\s*(%PDF|<([!?]|html|head|body|table|meta|div)|\{\s*\"|\[\s*[\[{])")


def decode(label: str, content: bytes, encoding: str | None, *stated: str) -> tuple[str, list[str]]:
    """The text of a file, with a note if its code page was not known. `stated` is one that it names."""
    from bs4 import UnicodeDammit

    likely = [encoding or "utf-8", "utf-8", *stated, "windows-1252", "latin-1"]
    decoded = UnicodeDammit(content, user_encodings=likely)
    page = decoded.original_encoding or ""
    note = f"{label} is not UTF-8, and was read as {page}. To change that, use --encoding."
    return (decoded.unicode_markup or "").replace("\ufeff", ""), [note] * (page in likely[-2:])


def read_text(label: str, content: bytes, encoding: str | None) -> Sheet:
    """Decode a text file, and cut its lines into cells."""
    text, notes = decode(label, content, encoding)
    text = text.rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text or _DOCUMENT.match(text[:1000]):
        raise NotATableError(
            f"{label} is not a table: it looks like a web page, a document or a binary file. Give CSV, TSV, "
            "HMD text, Excel, OpenDocument, Parquet, PC-Axis, JSON-stat, zip or R data. If it is text, name "
            "its --encoding."
        )
    require_within(MAX_ROWS, text.count("\n"), label, "rows")
    if hint := re.match(r'"?sep=([^"\n])[^\w\n]*', text):
        text = text[hint.end() :]
    separator = hint[1] if hint else _separator(text)
    gaps = text.count(separator) if separator != " " else re.subn(r"\s+", "", text[MAX_TABLE_CELLS:])[1]
    require_within(MAX_TABLE_CELLS, gaps, label, "cells")
    rows, lines, marks = _rows(label, text, separator)
    flat, starts = rows.flatten(), rows.offsets.to_numpy()
    lengths = np.diff(starts)
    prose = _prose(rows, lengths, separator)
    lengths[list(prose)] = 1
    require_size(
        label, max(int(np.count_nonzero(lengths > 1)), len(lengths) // 2), width := int(lengths.max())
    )
    cells = np.full((len(lengths), width), "", dtype=object, order="F")
    for column in range(width):
        # Equal cells share one string, so that a million rows fit in memory.
        coded = flat.take(starts[:-1][lengths > column] + column).dictionary_encode()
        texts = pc.utf8_trim_whitespace(pc.utf8_trim(pc.utf8_trim_whitespace(coded.dictionary), marks))
        cells[lengths > column, column] = texts.to_numpy(zero_copy_only=False)[coded.indices.to_numpy()]
    cells[list(prose), 0] = list(prose.values())
    sheet = make_sheet(label, cells, lines, lengths)
    sheet.separator, sheet.notes = separator, notes
    _make_room_for_row_names(sheet, is_quoted=text.startswith('"'))
    return sheet


def _rows(label: str, text: str, separator: str) -> tuple[pa.ListArray, Indices, str]:
    """The cells of each row, the line on which it starts, and the quotation marks that are still on them."""
    whole = pc.split_pattern(pa.array([text]), "\n").flatten()
    rows = (
        pc.utf8_split_whitespace(pc.utf8_trim_whitespace(whole))
        if separator == " "
        else pc.split_pattern(whole, separator)
    )
    # Quotation marks need a parser only if they hold a separator, a line break or another of their kind.
    if '"' not in text or pc.all(pc.match_substring_regex(rows.flatten(), '^ *("[^"]*"|[^"]*) *$')).as_py():
        return rows, np.arange(len(rows)) + 1, '"'
    starts: list[int] = []
    parsed = _parsed(label, text, separator, starts)
    chunks = [pa.array(chunk, rows.type) for chunk in iter(lambda: list(islice(parsed, 500)), [])]
    return pa.concat_arrays(chunks), np.array(starts), ""


def _parsed(label: str, text: str, separator: str, starts: list[int]) -> Iterator[list[str]]:
    """The rows of a text with quotation marks. The line on which each starts is added to `starts`."""
    source: Any = io.StringIO(text)
    if separator == " ":
        source = (line.replace("\t", " ").strip() + "\n" for line in source)
    reader, start = csv.reader(source, delimiter=separator, skipinitialspace=True), 1
    try:
        for row in reader:
            # After a stray quotation mark, a cell swallows the rows below it.
            swallowed = (
                [line for cell in row for line in cell.split("\n")[1:4]] if reader.line_num > start else ()
            )
            if any(sum(map(is_number, line.split(separator)[:50])) >= 3 for line in swallowed):
                raise csv.Error("it runs over rows of numbers")
            starts.append(start)
            yield row
            start = reader.line_num + 1
    except csv.Error as error:
        raise InputError(
            f"{label}, line {start}: a cell does not end ({error}). Look for a stray quotation mark."
        ) from error


def _separator(text: str) -> str:
    """The separator that sets the most numbers apart."""
    lines = text[:200_000].split("\n")
    lines = [line[:2000] for line in lines[:: max(1, len(lines) // 17)]]

    def sound(line: str, separator: str) -> int:
        if separator not in line:
            return 0
        cells = [cell.strip(' "') for cell in line.split(separator.strip(" ") or None)[:40]]
        figures = sum(is_number(cell) or cell in (".", "NA") for cell in cells)
        if separator == " ":
            return figures * (figures >= max(2, len(cells) / 2) and not re.search(";|, ", line))
        merged = (
            re.fullmatch(r"[^a-z]*\d[ \t]+[\d.][^a-z]*", cell) and not is_number(cell) for cell in cells
        )
        return figures * (not any(merged))

    scores = {mark: weight * sum(sound(line, mark) for line in lines) for mark, weight in _SEPARATORS.items()}
    # A file of lives may have nothing but words and dates, and 27 March 1950 is not three cells.
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS if mark != " "}
    usual, half = max(counts, key=counts.__getitem__), len(lines) / 2
    wordy = sum(bool(_SPELLED_DATE.search(line)) for line in lines) > half
    # Nor is a telephone number or a postcode, where the rows have as many cells as the headings.
    first = next((line for line in text[:10_000].split("\n") if line.count(usual) > 1), "")
    alike = sum(line.count(usual) == first.count(usual) > 1 for line in lines)
    if counts[usual] > half and (wordy or (alike > half and not re.search(r"\d\s+[\d.]|, ", first))):
        scores[" "] = 0
        scores[","] *= usual == ","
    return max(scores, key=scores.__getitem__) if any(scores.values()) else usual


def _prose(rows: pa.ListArray, lengths: Indices, separator: str) -> dict[int, str]:
    """The sentences that are longer than the rows. Each is one cell, so that it does not widen them all."""
    usual = np.bincount(lengths[lengths > 1], minlength=1).argmax()
    allowed = usual if separator == " " else usual + 4 if len(lengths) > 1000 else np.inf
    longer = {index: rows[index].as_py() for index in np.flatnonzero(lengths > allowed)[:10_000].tolist()}
    return {
        index: separator.join(row).strip(' "')
        for index, row in longer.items()
        if any(row[usual:]) and sum(map(is_number, row[:500])) < len(row[:500]) / 3
    }


def _make_room_for_row_names(sheet: Sheet, *, is_quoted: bool) -> None:
    """R's ``write.table`` writes no heading over the names of the rows, so its header is one cell short."""
    cells, width = sheet.cells, sheet.cells.shape[1]
    for top in np.flatnonzero(sheet.lengths[:-1][:5] == width - 1)[-1:]:
        below, first = cells[top + 1 : top + 50], cells[top, 0]
        names = below[:, 0].tolist()
        # Without quotation marks, 1, 2, 3 could also be identifiers, with another column lacking its heading.
        is_numbered = names == [str(n + 1) for n in range(len(names))] and vocabulary.says(
            first, "sex", "age", "year"
        )
        is_likely = (is_quoted and len(set(names)) == len(names)) or is_recent_year(first) or is_age(first)
        is_regular = (sheet.lengths[top + 1 : top + 50] == width).all() and any(below[:, -1])
        if (is_numbered or is_likely) and is_regular and width > 2 and any(map(is_number, below[0])):
            cells[top], sheet.lengths[top] = np.roll(cells[top], 1), width
            sheet.note("there is one heading too few, so the first column is taken for the names of rows.")
