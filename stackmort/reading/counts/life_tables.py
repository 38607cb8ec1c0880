"""Keeping the columns of a life table from passing for counts, or its probabilities for rates.

A life table describes an imaginary group of people, under headings that real counts also go by: ``dx`` and
``Deaths``, ``ex`` and ``Ex``. So the values decide. They are those of the first year, by age.
"""

import re
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.words import listing, words
from stackmort.reading.options import NO_CHECK, WARNING, column_option, option
from stackmort.reading.sheet import NotATableError
from stackmort.reading.table import Label, Table

_DX = re.compile(r"(?<![A-Za-z])n?d[_(]?x(?![a-z])")
_COMMUTATION = re.compile(r"[DNCMRS][_(]?x\)?")


@dataclass(eq=False)
class Measure:
    """One text that says what some of a table's numbers are."""

    table: Table
    source: Label
    text: str
    #: Where the text stands, and the quantity that the user gave these numbers as.
    basis: str
    chosen: str = ""

    def __post_init__(self) -> None:
        self.function = vocabulary.function_of(self.text)
        self.quantity = self.chosen or vocabulary.quantity_of(self.text)
        is_title, mentioned = self.basis == "its title", vocabulary.quantities_in(self.text)
        # A title may name a life table only as what the counts were collected for.
        is_purpose = self.function == "other" and not vocabulary.says(self.text, "imaginary")
        if is_title and len(mentioned) == 1 and (is_purpose or not self.table.block.options.check):
            self.function, self.quantity = "", mentioned[0]

    @cached_property
    def profile(self) -> pd.Series:
        return self.table.take(self.source, self.text.__eq__).profile()


def screen(measures: list[Measure], declared: str) -> list[Measure]:
    """Those of a file's measures that may be read. A life table gives only its rates, and only if asked."""
    first = measures[0].table
    sheet, options = first.sheet, first.block.options
    is_titled = vocabulary.says(" ".join([*first.block.title, sheet.name or sheet.file]), "life_table")
    barred = [measure for measure in measures if _is_barred(measure, measures, is_titled)]
    kept = [
        measure
        for measure in measures
        if measure not in barred and (measure.quantity or not measure.source.name)
    ]
    probabilities = [measure for measure in barred if measure.function == "probability"]
    if declared == "rates" and probabilities and not any(measure.quantity == "rates" for measure in kept):
        for measure in probabilities:
            measure.quantity = "rates"
        return probabilities
    rates = [measure for measure in kept if measure.quantity == "rates"]
    if is_titled and not barred and not rates:
        sheet.note("it speaks of a life table. Check that its numbers are of real people.", WARNING)
    is_imaginary = any(measure.quantity or measure.function == "survivors" for measure in barred)
    is_asked = (
        declared == "rates"
        or any(measure.chosen or measure.table is not first for measure in rates)
        or options.where
    )
    is_wrong = not kept or (kept == rates and is_imaginary and not (is_asked or sheet.siblings[1:]))
    if barred and (is_wrong or any(measure.chosen for measure in barred)):
        fault = "holds probabilities of death (qx), which are not death rates"
        if barred != probabilities:
            fault = (
                "is a life table. Its dx, Lx and ex describe an imaginary group of people, and are not counts"
            )
        other = "central rates (mx)"
        if rates and rates[0].source is first.heading and not first.is_wide:
            other = f"take its rates alone with {column_option('rates', rates[0].text)}"
        elif rates or probabilities:
            how = "take its rates alone" if rates else "have its probabilities converted to rates"
            other = f"{how} with {option('rates', sheet.source)}"
        override = f" {NO_CHECK}" * (barred[0].basis == "its title")
        raise NotATableError(f"{sheet.label} {fault}. Give deaths and exposures, or {other}.{override}")
    if barred:
        sheet.note(f"not used, as they belong to a life table: {listing((one.text for one in barred), 12)}.")
    return kept


def _is_barred(measure: Measure, measures: list[Measure], is_titled: bool) -> bool:
    options, functions = measure.table.block.options, {one.function for one in measures}
    if measure.chosen == "rates" or (measure.chosen and not options.check):
        return False
    if measure.function or (_COMMUTATION.fullmatch(measure.text) and _has_commutation(measures)):
        return True
    survivors = [one for one in measures if one.function == "survivors" and "Lx" not in one.text][:4]
    for values, alive in (_paired(measure, one) for one in survivors):
        fall = -np.diff(alive)
        is_tied = {
            "deaths": np.allclose(values[:-1], fall, rtol=0.01, atol=1.01 * (alive.max(initial=0) >= 1000)),
            "rates": 5 * np.abs(values[:-1] * alive[:-1] - fall).sum()
            < np.abs(values[:-1] * (alive[:-1] - fall / 2) - fall).sum(),
            "exposure": "lived" in words(measure.text)
            or ((alive[1:] <= values[:-1]) & (values[:-1] <= alive[:-1])).all(),
        }
        if fall.size > 1 and fall.any() and is_tied.get(measure.quantity):
            return True
    if measure.quantity == "deaths" and not measure.chosen and _DX.search(measure.text):
        return (is_titled and options.check) or "other" in functions or any(map(_is_expectancy, measures))
    return _is_expectancy(measure)


def _paired(one: Measure, other: Measure) -> tuple[np.ndarray, ...]:
    return tuple(side.to_numpy() for side in one.profile.align(other.profile, "inner"))


def _has_commutation(measures: list[Measure]) -> bool:
    """Whether D(x) is among them: it falls by q and by one rate of interest."""
    for discounted in (one for one in measures if re.fullmatch(r"D[_(]?x\)?", one.text)):
        for values, q in (_paired(discounted, one) for one in measures if one.function == "probability"):
            usable = (values[1:] > 100) & (values[:-1] > 0) & (q[:-1] < 1)
            factors = values[1:][usable] / (values * (1 - q))[:-1][usable]
            if factors.size > 1 and np.ptp(factors) < 0.02 and 0.85 < factors[0] < 1.001:
                return True
    return False


def _is_expectancy(measure: Measure) -> bool:
    """Whether an ``ex`` falls with age, but never by more than a year in a year."""
    if not {"e", "ex"} & {*words(measure.text)} or measure.table.block.options.exposure_unit:
        return False
    values = measure.profile
    falls = -np.diff(values)
    is_steady = (falls <= np.diff(values.index) + 0.11).all() and (
        2 * (falls > 0).sum() > falls.size or not falls.any()
    )
    return bool(is_steady and (values + values.index).between(15, 130).all() and values.size)
