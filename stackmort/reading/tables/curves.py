"""Reading a yield curve: spot rates by term."""

import re

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data.words import Synonyms, listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.readers.fields import small_number, small_numbers
from stackmort.reading.readers.formats.ranges import range_of
from stackmort.reading.readers.formats.sources import Source
from stackmort.reading.readers.layout.header import is_value
from stackmort.reading.readers.options import WARNING, ReadOptions, receipt, warn_of
from stackmort.reading.readers.records import Records, blocks_in, open_sheets, without_header
from stackmort.reading.readers.values.money import units_in
from stackmort.reading.tables.functions import units_stated

_TERM = Synonyms(
    "term, terms, maturity, maturities, tenor, year, years, month, months, duration, laufzeit, restlaufzeit, "
    "maturité, échéance, plazo, scadenza, looptijd"
)
_SPOT = Synonyms("spot, zero")
_NOT_SPOT = Synonyms(
    "forward, forwards, fwd, par, swap, discount factor, discount factors, df, price, terminzins, à terme"
)
#: The units of a term, by how many make a year. They stand in its heading, or in a cell such as ``6M``.
_IN_A_YEAR = {
    1: Synonyms("y, yr, yrs, year, years, jahre, jahren, ans, années, años, anni, jaar, jaren, år"),
    4: Synonyms("q, quarter, quarters, quartale, trimestres"),
    12: Synonyms("m, mo, month, months, monate, monaten, mois, meses, mesi, maanden"),
    52: Synonyms("w, week, weeks, wochen, semaines"),
    365: Synonyms("d, day, days, tage, tagen, jours, días, giorni"),
}


def read_curve(
    source: Source, *, sheet: str | None = None, cells: str | None = None, encoding: str | None = None
) -> pd.Series:
    """Effective annual spot rates by the term in years. ``attrs["notes"]`` says what was assumed."""
    block = _only_block(source, ReadOptions(sheet=sheet, cells=cells, encoding=encoding))
    label, term = block.sheet.label, next((c for c, name in enumerate(block.names) if _is_term(name)), 0)
    numbered = np.flatnonzero([any(map(is_value, np.delete(row, term))) for row in block.cells])
    end = numbered.max(initial=-1) + 1
    below = block.sheet.cells[block.sheet.lines > block.lines[end - 1]]
    remarks = [*block.header.title, *map(block.sheet.text, below[:20]), *block.sheet.around]
    block = block.take((np.arange(len(block.cells)) < end) | np.array([*map(is_value, block.cells[:, term])]))
    column = _spot_column(block, term)
    notes, texts = [*block.sheet.notes], [block.names[column], *remarks]
    terms = np.array([_years(cell, block.names[term]) for cell in block.cells[:, term]])
    block.refuse(~(terms <= 200), term, "not a term such as 10, 10Y or 6M, of up to 200 years")
    if "(" in (heading := block.names[term]) and not any(u.within(heading) for u in _IN_A_YEAR.values()):
        notes.append(f"{WARNING}{label}: bare numbers under {quote(heading)} are taken as years.")
    rates, is_percent = small_numbers(block, column)
    block.refuse(np.isnan(rates), column, "blank")
    if not is_percent.all():
        rates[~is_percent] /= _unit(block, column, rates[~is_percent], texts, notes)
    block.refuse(np.abs(rates) > 0.5, column, "not a rate of interest")
    if (times := _compounding(" ".join(texts))) > 1:
        rates = np.expm1(rates if np.isinf(times) else times * np.log1p(rates / times))
        # A footnote may be about something else, such as how often the curve is published.
        doubt = WARNING * (times != _compounding(" ".join([texts[0], *block.header.title])))
        how = "continuously" if np.isinf(times) else f"{times:g} times a year"
        notes.append(f"{doubt}{label}: the rates are taken as compounded {how}, and were made annual.")
    curve = pd.Series(rates, terms)[terms != 0]
    notes.append(receipt(f"Spot rates used, from {curve.min():.2%} to {curve.max():.2%}", curve.size))
    warn_of(notes)
    curve.attrs["notes"] = "\n".join(notes)
    return curve


def _compounding(text: str) -> float:
    if re.search(r"(?i)continuous|stetig", text):
        return np.inf
    if re.search(r"(?i)semi.?annual|half.?yearly|bond.equivalent", text):
        return 2
    phrases = re.findall(r"(?i)\w+(?= compounding)|(?:(?<=compounded )|(?<=convertible ))\w+", text)
    return max(units_in(" ".join(phrases), is_heading=False)[0], default=1)


def _is_term(heading: str) -> bool:
    is_rate = re.search(r"(?i)rate|yield|%|spot", heading)
    return words(heading) == ("t",) or (_TERM.within(heading) and len(words(heading)) <= 5 and not is_rate)


def _only_block(source: Source, options: ReadOptions) -> Records:
    sheets = open_sheets(source, options)

    def is_header(names: list[str]) -> bool:
        return any(map(_is_term, names)) and sum(map(bool, names)) > 1

    blocks = [block for sheet in sheets for block in blocks_in(sheet, is_header, options, stacked=True)]
    blocks = [block for block in blocks if block.cells.size]
    if not blocks and len(sheets) == 1 and sheets[0].cells.shape[1] == 2 and is_value(sheets[0].cells[0, 1]):
        return without_header(sheets[0], options)
    if len(blocks) == 1:
        return blocks[0]
    found = listing(f"{block.sheet.name}!{block.area}".lstrip("!") for block in blocks)
    raise InputError(
        f"{source if isinstance(source, str) else 'The table'} has "
        + (f"several curves, in {found}" if blocks else "no header that names a term and a spot rate")
        + ". Point at the numbers alone, terms first, as in FILE::B7:C60 or FILE::SHEET!B7:B60,F7:F60."
    )


def _spot_column(block: Records, term: int) -> int:
    sheet = block.sheet
    numeric = [c for c in range(len(block.names)) if c != term and any(map(is_value, block.cells[:, c]))]
    columns = [c for c in numeric if _SPOT.within(block.names[c]) or not _NOT_SPOT.within(block.names[c])]
    columns = [c for c in columns if _SPOT.within(block.names[c])] or columns
    title = " ".join(titles := block.header.title[:1])
    if not columns or (_NOT_SPOT.within(title) and not _SPOT.within(f"{title} {block.names[columns[0]]}")):
        found = listing([*titles, *map(block.name, numeric)])
        raise InputError(f"{sheet.label} has no spot rates, only {found}. Give zero-coupon rates by term.")
    if len(columns) > 1:
        rows = block.header.start - len(block.header.rows), int(np.searchsorted(sheet.lines, block.lines[-1]))
        area = ",".join(range_of(sheet, rows, (block.left + c, block.left + c)) for c in (term, columns[0]))
        raise InputError(
            f"{sheet.label} has several curves: {listing(map(block.name, columns))}. Point at the terms and "
            f"at one curve. The first is {sheet.path}::{f'{sheet.name}!' if sheet.name else ''}{area}"
        )
    return columns[0]


def _years(cell: str, heading: str) -> float:
    number = re.sub(r" ?[^\W\d]+$", "", cell)
    unit = cell.removeprefix(number) or heading
    counts = [count for count, terms in _IN_A_YEAR.items() if terms.within(unit)]
    return small_number(number) / counts[0] if counts else small_number(cell)


def _unit(block: Records, column: int, values: Array, texts: list[str], notes: list[str]) -> float:
    """The base of rates that are written as bare numbers: what the file says, if the values agree."""
    label, most = block.sheet.label, np.abs(values).max()
    if re.search(r"(?i)\bbps?\b|basis points?", " ".join(texts)) and most > 1:
        return 10_000
    is_percent = 100 in units_stated(texts)
    if values.size > 2 and 0.85 < values[0] < 1.05 and values[-1] < values[0] and not is_percent:
        raise InputError(f"{label} seems to hold discount factors. Give zero-coupon rates by term.")
    # A spreadsheet shows 3% and stores 0.03, and no curve lies wholly within 0.1% of zero.
    unit = 100 if most >= (0.1 if is_percent else 0.25) else 1
    if (unit == 100) != is_percent or (unit == 1 and most > 0.12):
        reading = (
            f"{values[-1]:g} under {quote(block.name(column))} is taken as {values[-1] / unit:.3%} a year"
        )
        notes.append(f"{WARNING}{label}: {reading}, going by the size of the rates. Check that it is.")
    return unit
