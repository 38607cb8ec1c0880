"""Reading a yield curve: spot rates by term."""

import re

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data.vocabulary import says
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.opening import Source, open_sheets
from stackmort.reading.options import WARNING, ReadOptions, receipt, warn_of
from stackmort.reading.schema import Schema
from stackmort.reading.tables.functions import units_stated
from stackmort.reading.tables.runs import Run, runs_in
from stackmort.reading.values.money import units_in
from stackmort.reading.values.numbers import small_number

CURVE = Schema(("term",))
#: The units of a term, and how many make a year. They stand in its heading, or in a cell such as ``6M``.
_IN_A_YEAR = {"term_years": 1, "term_quarters": 4, "term_months": 12, "term_weeks": 52, "term_days": 365}


def read_curve(
    source: Source, *, sheet: str | None = None, cells: str | None = None, encoding: str | None = None
) -> pd.Series:
    """Effective annual spot rates by the term in years. ``attrs["notes"]`` says what was assumed."""
    options = ReadOptions(sheet=sheet, cells=cells, encoding=encoding)
    run = _spot_rates(runs_in(open_sheets(source, options), CURVE, options))
    label, heading, notes = run.sheet.label, run.table.roles["term"].name, run.sheet.notes
    terms = np.array([_years(text, heading) for text in run.texts("term")])
    if (bad := ~(terms <= 200)).any():
        text = run.texts("term")[bad.argmax()]
        raise InputError(
            f"{run.table.at(int(bad.argmax()))}: {quote(text)} is not a term of up to 200 years."
        )
    if "(" in heading and not says(heading, *_IN_A_YEAR):
        run.sheet.note(f"bare numbers under {quote(heading)} are taken as years.", WARNING)
    rates, is_percent = run.numbers()
    run.refuse(np.isnan(rates), "blank")
    if not is_percent.all():
        rates[~is_percent] /= _unit(run, rates[~is_percent])
    run.refuse(np.abs(rates) > 0.5, "not a rate of interest")
    if (times := _compounding(" ".join(run.remarks))) > 1:
        rates = np.expm1(rates if np.isinf(times) else times * np.log1p(rates / times))
        # A footnote may be about something else, such as how often the curve is published.
        doubt = WARNING * (times != _compounding(" ".join([run.name, *run.table.block.title])))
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


def _spot_rates(runs: list[Run]) -> Run:
    spot = [run for run in runs if says(run.name, "spot")]
    title, sheet = "".join(runs[0].table.block.title[:1]), runs[0].sheet
    spot = spot or [
        run
        for run in runs
        if not says(run.name, "not_spot") and (says(title, "spot") or not says(title, "not_spot"))
    ]
    if not spot:
        found = listing(filter(None, [title, *(run.name for run in runs)]))
        raise InputError(f"{sheet.label} has no spot rates, only {found}. Give zero-coupon rates by term.")
    if spot[1:]:
        table, sheet = spot[0].table, spot[0].sheet
        block, term = table.block, table.roles["term"]
        # The range keeps the headings and the terms, and one column or one row of rates.
        top, bottom = re.findall(r"\d+", block.area)
        columns = [
            block.sheet.letters(block.left + column)
            for column in (*block.find(term.name)[:1], table.columns[0])
        ]
        row = sheet.row_numbers[np.searchsorted(sheet.lines, block.lines[table.rows[0]])]
        parts = (
            [f"{top}:{top}", f"{row}:{row}"]
            if term.across
            else [f"{one}{top}:{one}{bottom}" for one in columns]
        )
        raise InputError(
            f"{sheet.label} has several curves: {listing(run.name for run in spot)}. Point at the terms "
            "and at one curve. The first is "
            f"{sheet.source}{'!' if '::' in sheet.source else '::'}{','.join(parts)}"
        )
    return spot[0]


def _years(cell: str, heading: str) -> float:
    number = re.sub(r" ?[^\W\d]+$", "", cell)
    counts = [count for unit, count in _IN_A_YEAR.items() if says(cell.removeprefix(number) or heading, unit)]
    return small_number(number) / counts[0] if counts else small_number(cell)


def _unit(run: Run, values: Array) -> float:
    """The base of rates that are written as bare numbers: what the file says, if the values agree."""
    most = np.abs(values).max()
    if re.search(r"(?i)\bbps?\b|basis points?", " ".join(run.remarks)) and most > 1:
        return 10_000
    is_percent = 100 in units_stated(run.remarks)
    if values.size > 2 and 0.85 < values[0] < 1.05 and values[-1] < values[0] and not is_percent:
        raise InputError(f"{run.sheet.label} seems to hold discount factors. Give zero-coupon rates by term.")
    # A spreadsheet shows 3% and stores 0.03, and no curve lies wholly within 0.1% of zero.
    unit = 100 if most >= (0.1 if is_percent else 0.25) else 1
    if (unit == 100) != is_percent or (unit == 1 and most > 0.12):
        run.sheet.note(
            f"{values[-1]:g} under {quote(run.name)} is taken as {values[-1] / unit:.3%} a year, going by "
            "the size of the rates. Check that it is.",
            WARNING,
        )
    return unit
