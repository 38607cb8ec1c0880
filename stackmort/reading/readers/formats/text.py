"""Text files, in any usual encoding and with any usual separator."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_ROWS, MAX_TABLE_CELLS, require_within
from stackmort.errors import InputError
from stackmort.reading.readers.sheet import NotPeriodDataError, Sheet, make_sheet
from stackmort.reading.readers.values.numbers import is_number

# UTF-32 comes first because its mark starts with that of UTF-16.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ("cp1252", "cp1250", "cp1251", "cp932", "cp949", "mac_roman", "cp850", "latin-1")
# Commas and spaces also turn up within numbers and in prose, so they count for less.
_SEPARATORS = {"\t": 1.0, ";": 1.0, "|": 1.0, ",": 0.7, " ": 0.5}
_SPELLED_DATE = re.compile(r"\d\.? [^\W\d]{3,10}\.?,? \d{4}|[^\W\d]{3}\.? \d\d?, \d{4}")


def read_text(label: str, content: bytes, encoding: str | None) -> Sheet:
    """Decode and split a text file."""
    text, notes = decode(label, content, encoding)
    text = text.rstrip("\x1a\x00").replace("\r\n", "\n").replace("\r", "\n")
    if "\x00" in text or re.match(
        r"(?i)\s*(%PDF|<([!?]|html|head|body|table|meta|div)|\{\s*\"|\[\s*[\[{])", text[:1000]
    ):
        raise NotPeriodDataError(
            f"{label} is not a table: it looks like a web page, a document or a binary file. "
            "Give CSV, TSV, HMD text, Excel, OpenDocument, Parquet, PC-Axis, JSON-stat, zip or R data."
        )
    require_within(MAX_ROWS, text.count("\n"), label, "rows")
    separator = _separator(text)
    require_within(MAX_TABLE_CELLS, 0 if separator == " " else text.count(separator), label, "cells")
    rows, lines, cells = [], [], 0
    try:
        for line, row in _split(text, separator):
            cells += len(row) + 1
            if cells > MAX_TABLE_CELLS:
                require_within(MAX_TABLE_CELLS, cells, label, "cells")
            rows.append(row)
            lines.append(line)
    except csv.Error as error:
        raise InputError(
            f"{label}, line {lines[-1] + 1 if lines else 1}: a cell does not end ({error}). "
            "Look for a quotation mark with no partner."
        ) from error
    _rejoin_prose(rows, separator)
    if _has_row_names(text, rows):
        rows[0].insert(0, "")
        notes.append(f"{label} has one heading too few, so its first column is taken for the names of rows.")
    sheet = make_sheet(label, rows, lines, separator)
    sheet.notes += notes
    return sheet


def decode(label: str, content: bytes, encoding: str | None) -> tuple[str, list[str]]:
    """The text of a file, with a note if its code page had to be guessed."""
    text, guessed = _decode(label, content, encoding)
    note = f"{label} is not UTF-8, and was read as {guessed}. To change that, use --encoding."
    return text.replace("\ufeff", ""), [note] if guessed else []


def _decode(label: str, content: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the code page if one had to be guessed."""
    known = next((name for mark, name in _MARKS.items() if content.startswith(mark)), encoding)
    head = content[:2000]
    if known is None and head.count(0) > len(head) / 4:
        known = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(known or "utf-8"), ""
    except UnicodeError as error:
        if known:
            remedy = (
                "Name another, or leave --encoding out" if known == encoding else "Save it again as UTF-8"
            )
            raise InputError(f"{label} is not valid {known} text. {remedy}.") from error
    for page in sorted(_CODE_PAGES[:-1], key=lambda page: -_known_words(content[:20_000], page)):
        try:
            return content.decode(page), page
        except UnicodeError:
            continue
    return content.decode(_CODE_PAGES[-1]), _CODE_PAGES[-1]


def _known_words(content: bytes, page: str) -> int:
    """Digits are the same in every code page, so the best one is that which makes sense of the labels."""
    accented = {word for word in re.findall(r"\w+", content.decode(page, "ignore")) if not word.isascii()}
    lists = (vocabulary.AGE, vocabulary.YEAR, vocabulary.SEX, vocabulary.MALE, vocabulary.FEMALE)
    return sum(
        any(terms.match(word) for terms in lists) or bool(vocabulary.quantity_of(word))
        for word in sorted(accented)[:200]
    )


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    if separator == " " and '"' not in text:
        yield from enumerate((line.split() for line in io.StringIO(text)), start=1)
        return
    source: Iterable[str] = io.StringIO(text)
    if separator == " ":
        source = (line.replace("\t", " ").strip() + "\n" for line in source)
    reader = csv.reader(source, delimiter=separator, skipinitialspace=True)
    start = 1
    for row in reader:
        cells = [cell.strip() for cell in row]
        if reader.line_num > start and any(_holds_rows(cell, separator) for cell in cells):
            raise csv.Error("it runs over rows of numbers")
        yield start, cells
        start = reader.line_num + 1


def _holds_rows(cell: str, separator: str) -> bool:
    """Whether a cell of several lines has swallowed data, as happens after a stray quotation mark."""
    return any(sum(map(is_number, line.split(separator)[:50])) >= 3 for line in cell.split("\n")[1:4])


def _separator(text: str) -> str:
    """The separator that turns the most lines into rows of numbers."""
    lines = text[:200_000].split("\n")
    lines = [line[:2000] for line in lines[:: max(1, len(lines) // 40)]]

    def sound(line: str, separator: str) -> bool:
        cells = line.split() if separator == " " else line.split(separator)
        cells = [cell.strip(' "') for cell in cells[:40]]
        numbers = sum(map(is_number, cells))
        if separator == " ":
            return numbers >= max(2, len(cells) / 2) and ";" not in line and ", " not in line
        merged = any(
            re.search(r"\d[ \t]+[\d.]", c) and not is_number(c) and not re.search("[a-z]", c) for c in cells
        )
        return len(cells) > 1 and numbers > 0 and not merged

    scores = {mark: weight * sum(sound(line, mark) for line in lines) for mark, weight in _SEPARATORS.items()}
    # A file of lives may have nothing but words and dates, and 27 March 1950 is not three cells.
    counts = {mark: sum(mark in line for line in lines) for mark in _SEPARATORS if mark != " "}
    usual = max(counts, key=counts.__getitem__)
    wordy = sum(_SPELLED_DATE.search(line) is not None for line in lines) > len(lines) / 2
    # Nor is a telephone number or a postcode, where the rows have as many cells as the headings.
    first = next((line for line in text[:10_000].split("\n") if line.count(usual) > 1), "")
    alike = sum(line.count(usual) == first.count(usual) > 1 for line in lines)
    is_regular = alike > len(lines) / 2 and not re.search(r"\d\s+[\d.]|, ", first)
    if (wordy or is_regular) and counts[usual] > len(lines) / 2:
        scores[" "] = 0
        scores[","] *= usual == ","
    if any(scores.values()):
        return max(scores, key=scores.__getitem__)
    return usual if counts[usual] > len(lines) / 2 else next((m for m in _SEPARATORS if m in lines[0]), ",")


def _has_row_names(text: str, rows: list[list[str]]) -> bool:
    """Whether this is from R's write.table, which starts each row with a name or number with no heading."""
    body = [row for row in rows[1:] if row]
    if not all(len(row) == len(rows[0]) + 1 for row in body) or not any(row[-1] for row in body):
        return False  # In the second case, the rows only end with a separator.
    names = [row[0] for row in body]
    if text.startswith('"') and text.count('\n"') >= len(names) == len(set(names)):
        return True
    # Without quotation marks, 1, 2, 3 could also be identifiers, with some other column lacking its heading.
    is_known = any(rows[0] and terms.match(rows[0][0]) for terms in (vocabulary.SEX, vocabulary.AGE))
    return is_known and len(names) > 1 and all(name == str(n) for n, name in enumerate(names, 1))


def _rejoin_prose(rows: list[list[str]], separator: str) -> None:
    """Make one cell of a long sentence, so that it does not widen every row of a large table."""
    if len(rows) < 1000:
        return
    usual = Counter(len(row) for row in rows if len(row) > 1).most_common(1)
    width = usual[0][0] if usual else 1
    for index, row in enumerate(rows):
        if len(row) > width + 4 and any(row[width:]) and sum(map(is_number, row)) < len(row) / 3:
            rows[index] = [separator.join(row)]
