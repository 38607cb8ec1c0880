"""Columns of small numbers and of money, as files of members and of tables write them."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.readers.records import Records
from stackmort.data.readers.sheet import Exact, per_cell
from stackmort.data.words import listing, quote
from stackmort.errors import InputError

_BLANK = frozenset(["", ".", "-", "\u2013", "\u2014", "na", "n/a", "#n/a", "nan", "null", "none", "<na>"])
_SMALL = re.compile(r"([-+]?(?:\d{1,18}(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,3})?) ?(%|/[1-9]\d?)?", re.ASCII)
_CODES = "gbp|eur|usd|chf|sek|nok|dkk|isk|cad|aud|nzd|jpy|pln|czk|huf|zar|inr|brl|hkd|sgd"
CURRENCY = re.compile(
    rf"(?:\b(?:us|ca?|au?|nz|r|hk))?\$|[£€¥₹₩₪]|(?<![a-z])(?:{_CODES}|kr|zł|kč)(?![a-z])\.?", re.IGNORECASE
)
_SAME_CURRENCY = {"£": "gbp", "€": "eur", "¥": "jpy", "₹": "inr", "us$": "$", "usd": "$"}


def refuse_rows(records: Records, bad: NDArray[np.bool_], column: int, fault: str) -> None:
    """If any row is bad, name the first with its cell and its fault, and count the others."""
    if not (rows := np.flatnonzero(bad)).size:
        return
    cell = records.cells[rows[0], column]
    others = f" The same goes for {_lines(records, rows[1:])}." if rows.size > 1 else ""
    raise InputError(
        f"{records.at(rows[0])}: {quote(records.names[column])} is {quote(cell) if cell else 'empty'}"
        f"{fault}{others}"
    )


def small_numbers(records: Records, column: int) -> tuple[Array, NDArray[np.bool_]]:
    """Numbers that are too small to have a mark between thousands, and whether each was written with ``%``.

    ``2,5%`` is 0.025, ``2/3`` is two thirds, and an empty cell is NaN.
    """
    cells = records.cells[:, column]
    if not re.search(r"[^0-9.\n]", "\n".join(cells)):
        with suppress(ValueError):
            return np.where(cells == "", "nan", cells).astype(float), np.zeros(cells.size, dtype=bool)
    values = per_cell(cells, lambda labels: list(map(small_number, labels)), float)
    refuse_rows(records, np.isinf(values), column, ", which is not a number. Correct it.")
    return values, np.array(["%" in cell for cell in cells], dtype=bool)


def small_number(cell: str) -> float:
    """One cell of `small_numbers`; infinite if it is not a number."""
    text = " ".join(cell.lower().lstrip("'").replace(",", ".").replace("\u2212", "-").split())
    if text in _BLANK:
        return np.nan
    if not (parts := _SMALL.fullmatch(text)):
        return np.inf
    return float(parts[1]) / (1 if not parts[2] else 100 if parts[2] == "%" else int(parts[2][1:]))


def shares(records: Records, column: int, most: float, example: float) -> Array:
    """Fractions up to `most`, written as 0.03, as 3%, or as 3 below a heading that says per cent."""
    values, is_percent = small_numbers(records, column)
    plain, heading = ~is_percent, records.names[column]
    if re.search(r"%|per ?cent|pct", heading, re.IGNORECASE) and (values[plain] > 0).any():
        # A spreadsheet shows 3% and stores 0.03, so the heading alone does not settle it.
        if (values[plain] > most).any():
            values = np.where(plain, values / 100, values)
        else:
            records.sheet.notes.append(
                f"{quote(heading)} is read as fractions, so {example} is {example:.0%}."
            )
    remedy = f", which is over {most:.0%}. For {example:.0%}, write {example:.0%} or {example}."
    refuse_rows(records, np.abs(values) > most, column, remedy)
    return values


def amounts(records: Records, column: int) -> Array:
    """Sums of money in one currency, with or without its sign."""
    cells = records.cells[:, column]
    written = [row for row, cell in enumerate(cells) if not isinstance(cell, Exact)]
    text = "\0".join(cells[written])
    signs = {sign.lower().rstrip(".") for sign in CURRENCY.findall(text)}
    if len({_SAME_CURRENCY.get(sign, sign) for sign in signs}) > 1:
        first = CURRENCY.findall(text)[0]
        is_other = np.array([bool(CURRENCY.search(cell)) and first not in cell for cell in cells])
        fault = f", and the column mixes the currencies {listing(sorted(signs))}. Convert it to one."
        refuse_rows(records, is_other, column, fault)
    if not signs:
        return records.numbers(column)
    bare = records.cells.copy()
    for row in written:
        bare[row, column] = re.sub(r"[.,]-$", "", CURRENCY.sub("", cells[row]).strip())
    marks = {mark for row in written for mark in re.findall(r"[.,](?:\d{3}\b)?", bare[row, column])}
    options = records.options
    if options.decimal is None and len({mark[0] for mark in marks}) == 1 and min(map(len, marks)) == 4:
        # Money is not written to three decimals, so this mark is between thousands.
        options = replace(options, decimal="." if marks.pop()[0] == "," else ",")
    return replace(records, cells=bare, options=options).numbers(column)


def _lines(records: Records, rows: NDArray[np.int64]) -> str:
    shown = ", ".join(map(str, records.lines[rows[:5]]))
    noun = ("line" if records.sheet.separator else "row") + "s" * (rows.size > 1)
    return f"{noun} {shown}" + (f" and {rows.size - 5:,} more" if rows.size > 5 else "")
