"""Columns of small numbers and of money, as files of members and of tables write them."""

import re
from contextlib import suppress
from dataclasses import replace

import numpy as np

from stackmort.arrays import Array
from stackmort.data.words import listing, quote
from stackmort.reading.readers.records import Mask, Records
from stackmort.reading.readers.sheet import Exact, each_label
from stackmort.reading.readers.values.money import CURRENCY, currencies
from stackmort.reading.readers.values.numbers import NumberReader, is_blank, is_number

_SMALL = re.compile(r"([-+]?(?:\d{1,18}(?:\.\d*)?|\.\d+)(?:e[-+]?\d{1,3})?) ?(%|/[1-9]\d?)?", re.ASCII)


def small_numbers(records: Records, column: int) -> tuple[Array, Mask]:
    """Numbers that are too small to have a mark between thousands, and whether each was written with ``%``.

    ``2,5%`` is 0.025, ``2/3`` is two thirds, and a blank is NaN.
    """
    cells = records.cells[:, column]
    if not re.search(r"[^0-9.\n]", "\n".join(cells)):
        with suppress(ValueError):
            return np.where(cells == "", "nan", cells).astype(float), np.zeros(cells.size, dtype=bool)
    values = each_label(cells, small_number, float)
    records.refuse(np.isinf(values), column, "not a number")
    return np.where(np.isinf(values), np.nan, values), np.array(["%" in cell for cell in cells], dtype=bool)


def small_number(cell: str) -> float:
    """One cell of `small_numbers`; infinite if it is not a number."""
    text = " ".join(cell.lower().lstrip("'").replace(",", ".").replace("\u2212", "-").split())
    if is_blank(text):
        return np.nan
    if not (parts := _SMALL.fullmatch(text)):
        return np.inf
    return float(parts[1]) / (1 if not parts[2] else 100 if parts[2] == "%" else int(parts[2][1:]))


def shares(records: Records, column: int, most: float, example: float, other: str = "") -> Array:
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
    remedy = f"For {example:.0%}, write {example:.0%} or {example}.{other}"
    records.refuse(np.abs(values) > most, column, f"over {most:.0%}", remedy)
    return values


def amounts(records: Records, column: int) -> Array:
    """Sums of money in one currency, with or without its sign. A blank is NaN."""
    cells, options = records.cells[:, column].copy(), records.options
    written = [row for row, cell in enumerate(cells) if not isinstance(cell, Exact)]
    text = "\0".join(cell for cell in cells[written] if not cell.replace(".", "").isdigit())
    if len(signs := currencies(text)) > 1:
        first = currencies(CURRENCY.findall(text)[0])
        is_other = np.array([bool(currencies(cell) - first) for cell in cells])
        # Leaving such rows out would not be a remedy.
        fault = f"in another currency, so the column mixes the currencies {listing(sorted(signs))}"
        replace(records, faults=None).refuse(is_other, column, fault, "Value each by itself.")
    if signs:
        cells[written] = [re.sub(r"[.,]-$", "", CURRENCY.sub("", cell).strip()) for cell in cells[written]]
        marks = {mark for cell in cells[written] for mark in re.findall(r"[.,](?:\d{3}\b)?", cell)}
        if options.decimal is None and len({mark[0] for mark in marks}) == 1 and min(map(len, marks)) == 4:
            # Money is not written to three decimals, so this mark is between thousands.
            options = replace(options, decimal="." if marks.pop()[0] == "," else ",")
    if re.search(r"[^0-9.\n]", "\n".join(cells)):
        blank = each_label(cells, is_blank)
        bad = ~blank & ~each_label(cells, is_number)
        negative = ~blank & np.array([cell.startswith(("-", "\u2212")) for cell in cells])
        records.refuse(bad, column, "not a number")
        records.refuse(negative, column, "negative")
        cells[blank | bad | negative] = ""
    reader = NumberReader(
        records.sheet,
        records.name(column),
        options,
        lambda row: (records.at(row), ""),
        lambda: set(records.cells[:5000].ravel()),
        records.sheet.notes,
    )
    return reader.read(cells)
