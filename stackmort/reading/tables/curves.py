"""Reading a yield curve: spot rates by term."""

import re

import numpy as np
import pandas as pd

from stackmort.data.vocabulary import says
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.opening import Source, open_sheets
from stackmort.reading.options import WARNING, ReadOptions, receipt, warn_of
from stackmort.reading.schema import Schema
from stackmort.reading.tables.finding import units_stated
from stackmort.reading.tables.runs import Run, only, runs_in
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
    heading, notes = run.table.roles["term"].name, run.sheet.notes
    terms = np.array([_years(text, heading) for text in run.texts("term")])
    run.refuse(~(terms <= 200), "for something that is not a term of up to 200 years")
    if "(" in heading and not says(heading, *_IN_A_YEAR):
        run.sheet.note(f"bare numbers under {quote(heading)} are taken as years.", WARNING)
    rates = run.fractions(_unit)
    run.refuse(~(np.abs(rates) <= 0.5), "empty, or not a rate of interest")
    if (times := _compounding(run.remarks)) > 1:
        rates = np.expm1(rates if np.isinf(times) else times * np.log1p(rates / times))
        # A footnote may be about something else, such as how often the curve is published.
        doubt = WARNING * (times != _compounding(f"{run.name} {run.table.title}"))
        how = "continuously" if np.isinf(times) else f"{times:g} times a year"
        run.sheet.note(f"the rates are taken as compounded {how}, and were made annual.", doubt)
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
    """The one run that says that it holds spot rates, or else that does not say otherwise."""
    title = "".join(runs[0].block.title[:1])
    spot = [run for run in runs if says(run.name, "spot")]
    if not spot and (says(title, "spot") or not says(title, "not_spot")):
        spot = [run for run in runs if not says(run.name, "not_spot")]
    if not spot:
        found = listing(filter(None, [title, *(run.name for run in runs)]))
        raise InputError(
            f"{runs[0].sheet.label} has no spot rates, only {found}. Give zero-coupon rates by term."
        )
    run = spot[0]
    if spot[1:]:
        block, source = run.block, run.sheet.source
        columns = *block.find(run.table.roles["term"].name)[:1], run.column
        area = ",".join(re.sub("[A-Z]+", run.sheet.letters(block.left + one), block.area) for one in columns)
        raise InputError(
            f"{run.sheet.label} has several curves: {listing(one.name for one in spot)}. Point at the terms "
            f"and at one curve. The first is {source}{'!' if '::' in source else '::'}{area}"
        )
    return only(spot)


def _years(cell: str, heading: str) -> float:
    number = re.sub(r" ?[^\W\d]+$", "", cell)
    counts = [count for unit, count in _IN_A_YEAR.items() if says(cell.removeprefix(number) or heading, unit)]
    return small_number(number) / counts[0] if counts else small_number(cell)


def _unit(run: Run) -> float:
    """The base of rates that are written as bare numbers: what the file says, if the values agree."""
    values, most = run.values, np.abs(run.values).max()
    if re.search(r"(?i)\bbps?\b|basis points?", run.remarks) and most > 1:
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
