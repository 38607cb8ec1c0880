"""Keeping the columns of a life table from passing for counts, or its probabilities for rates.

A life table describes an imaginary group of people, under headings that real counts also go by: ``dx`` and
``Deaths``, ``ex`` and ``Ex``. So the values decide. They are those of the first year, by age.
"""

import re
from dataclasses import dataclass
from typing import NoReturn

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data import vocabulary
from stackmort.data.words import listing, words
from stackmort.reading.readers.layout.axes import Axes
from stackmort.reading.readers.layout.header import Header
from stackmort.reading.readers.layout.profiles import Label, Profiler, labels_of
from stackmort.reading.readers.layout.rows import Rows
from stackmort.reading.readers.options import (
    NO_CHECK,
    QUANTITIES,
    WARNING,
    ReadOptions,
    column_option,
    option,
)
from stackmort.reading.readers.sheet import NotPeriodDataError, Sheet

_COUNTS = ("deaths", "exposure", "population")
_COMMUTATION = re.compile(r"([DNCMRS])[_(]?x\)?")
_NOT_COUNTS = "is a life table. Its dx, Lx and ex describe an imaginary group of people, and are not counts"
_NOT_RATES = "holds probabilities of death (qx), which are not death rates"


def screen(
    sheet: Sheet, header: Header, axes: Axes, rows: Rows, options: ReadOptions, declared: str
) -> tuple[Rows, set[int], bool]:
    """The rows that may be read, the columns that may not, and whether the rates given are probabilities.

    A life table with no counts is refused.
    """
    profiler = Profiler(axes, rows, options)
    labels = labels_of(axes, rows, profiler)
    title = " ".join([*header.title, sheet.name or sheet.file])
    named = {role: header.find(options.columns[role]) for role in QUANTITIES if role in options.columns}
    chosen = {column: role for role, columns in named.items() for column in columns}
    for label in labels:
        label.role = chosen.get(label.columns[0], "") if label.rows is None else ""
    if not any(label.quantity or label.function or label.role for label in labels):
        return rows, set(), _screen_whole_sheet(sheet, title, profiler, options, declared)
    judge = _Judge(labels, profiler, options, options.check and vocabulary.LIFE_TABLE.within(title))
    probabilities = [label for label in labels if label.function == "probability"]
    has_rates = any(
        label.role == "rates" or (label.quantity == "rates" and not judge.bars(label)) for label in labels
    )
    barred = [label for label in labels if judge.bars(label)]
    convertible = bool(probabilities) and all(label.rows is None for label in probabilities)
    if declared == "rates" and convertible and not has_rates:
        for label in probabilities:
            label.role = "rates"
        barred = [label for label in labels if label.rows is None and not label.role]
    kept = [label for label in labels if label not in barred and (label.quantity or label.role)]
    for label in labels:
        if label.role and label in barred:
            _refuse(sheet, _NOT_COUNTS, kept, NO_CHECK)
    are_q = options.check and any(
        label.role == "rates" and (label in probabilities or judge.is_probability(label)) for label in labels
    )
    if not barred:
        return rows, set(), are_q
    if not any((label.role or label.quantity) in _COUNTS for label in kept):
        imaginary = any(label.quantity in _COUNTS or label.function == "survivors" for label in barred)
        picked = {str(value).casefold() for value in options.where.values()}
        asked = declared == "rates" or any(label.role or label.name.casefold() in picked for label in kept)
        if not kept or (imaginary and not asked):
            only_q = all(label.function == "probability" for label in barred)
            _refuse(sheet, _NOT_RATES if only_q else _NOT_COUNTS, kept, convertible=convertible)
    names = listing(dict.fromkeys(label.name for label in barred), 12)
    sheet.notes.append(f"{sheet.label}: not used, as they belong to a life table: {names}.")
    dropped = np.zeros(len(rows.cells), dtype=bool)
    for label in barred:
        dropped |= False if label.rows is None else label.rows
    if dropped.all():
        _refuse(sheet, _NOT_COUNTS, [])
    columns = {column for label in barred if label.rows is None for column in label.columns}
    return rows.take(~dropped), columns, are_q


@dataclass
class _Judge:
    """Says which of a table's labels belong to a life table."""

    labels: list[Label]
    profiler: Profiler
    options: ReadOptions
    titled: bool

    def __post_init__(self) -> None:
        self.functions = {label.function for label in self.labels} - {""}
        self.survivors = [label for label in self.labels if label.function == "survivors"]
        self.deaths = [label for label in self.labels if "deaths" in (label.quantity, label.role)]
        self.commutation = {
            label: symbol[1] for label in self.labels if (symbol := _COMMUTATION.fullmatch(label.name))
        }
        if not any(map(self._is_discounted, self.commutation)):
            self.commutation = {}

    def _is_discounted(self, label: Label) -> bool:
        """Whether it is D(x): the survivors discounted at one rate, and the steps of N(x)."""
        sums = [other for other, letter in self.commutation.items() if letter == "N"]
        return self.commutation[label] == "D" and (
            any(_are_decrements(*pair) for pair in self._beside(label, sums))
            or any(_are_discounted(*pair) for pair in self._beside(label, self.survivors))
        )

    def bars(self, label: Label) -> bool:
        if label in self.commutation:
            return self.options.check or not label.role
        if label.role:
            return label.role in _COUNTS and self.options.check and self._is_proven(label)
        if label.function:
            return True
        if label.quantity == "rates":
            return self.is_probability(label)
        context = (
            self.titled or len(self.functions) > 1 or bool(self.functions - {"probability", "survivors"})
        )
        if label.quantity == "deaths":
            context = context or any(map(self._is_expectancy, self.labels))
            return self._is_proven(label) or (context and _has_dx(label.name))
        lived = "lived" in words(label.name) and (self.titled or bool(self.survivors))
        return bool(label.quantity) and (lived or self._is_expectancy(label) or self._is_proven(label))

    def _is_proven(self, label: Label) -> bool:
        """Whether the values are tied to those of the survivors, as no real counts are."""
        if label in self.deaths:
            return any(_are_decrements(*pair) for pair in self._beside(label, self.survivors))
        if label.function and any(map(self._is_proven, self.deaths)):
            return True
        if self.functions and self._is_expectancy(label):
            return True
        others = [other for other in self.survivors if other is not label]
        return any(_are_years_lived(*pair) for pair in self._beside(label, others))

    def _is_expectancy(self, label: Label) -> bool:
        has_symbol = {"e", "ex"} & set(words(label.name))
        if not has_symbol or self.options.exposure_unit or label.quantity != "exposure":
            return False
        profiles = self.profiler.by_age(label)
        small = label.name == "ex" and not self.deaths and any(values.max() < 100 for values in profiles)
        return small or any(map(_is_expectation_of_life, profiles))

    def is_probability(self, label: Label) -> bool:
        exact = [other for other in self.survivors if "Lx" not in other.name]
        return any(_are_probabilities(*pair) for pair in self._beside(label, exact))

    def _beside(self, label: Label, survivors: list[Label]) -> list[tuple[NDArray[np.float64], ...]]:
        """A label's values, the survivors at the start and end of each age, and the widths of the ages."""
        pairs = []
        for other in survivors[:4]:
            for values, alive in zip(self.profiler.by_age(label), self.profiler.by_age(other), strict=True):
                sides = [values, alive, alive.shift(-1), -alive.index.to_series().diff(-1)]
                if len(frame := pd.concat(sides, axis=1).dropna()) >= 2:
                    pairs.append(tuple(frame.to_numpy(float).T))
        return pairs


def _has_dx(name: str) -> bool:
    return re.search(r"(?<![A-Za-z])n?d[_(]?x(?![a-z])", name) is not None


def _are_decrements(values: NDArray[np.float64], *survivors: NDArray[np.float64]) -> bool:
    start, end, _ = survivors
    rounding = 1.01 if start.max() >= 1000 else 0
    return bool(values.any() and np.allclose(values, start - end, rtol=0.01, atol=rounding))


def _are_discounted(values: NDArray[np.float64], *survivors: NDArray[np.float64]) -> bool:
    start, _, widths = survivors
    with np.errstate(divide="ignore", invalid="ignore"):
        factors = (np.diff(np.log(values / start)) / widths[:-1])[values[1:] > 100]
    return bool(
        factors.size > 1 and factors.max() < 0.001 and np.ptp(factors) < 0.02 and factors.min() > -0.15
    )


def _are_years_lived(values: NDArray[np.float64], *survivors: NDArray[np.float64]) -> bool:
    start, end, widths = survivors
    return bool((start > end).any() and ((end <= values / widths + 1e-9) & (values / widths <= start)).all())


def _are_probabilities(values: NDArray[np.float64], *survivors: NDArray[np.float64]) -> bool:
    values, start, end, widths = (side[survivors[0] > 0] for side in (values, *survivors))
    probabilities, rates = 1 - end / start, 2 * (start - end) / (start + end) / widths
    return bool(5 * np.abs(values - probabilities).sum() < np.abs(values - rates).sum())


def _is_expectation_of_life(values: pd.Series) -> bool:
    """It falls with age, but never by more than a year in a year."""
    falls, ends = -np.diff(values), values + values.index
    steady = (falls <= np.diff(values.index) + 0.11).all() and 2 * (falls > 0).sum() > falls.size
    return bool(steady and ends.between(15, 130).all())


def _screen_whole_sheet(
    sheet: Sheet, title: str, profiler: Profiler, options: ReadOptions, declared: str
) -> bool:
    """Whether numbers that only a title or a name describes are probabilities. --no-check overrides it."""
    if not options.check:
        return False
    name = (sheet.name or sheet.file).rpartition("/")[2].rpartition("$")[2]
    mentioned, titled = vocabulary.quantities_in(title), vocabulary.LIFE_TABLE.within(title)
    among = any(vocabulary.function_of(other.rpartition("$")[2]) == "survivors" for other in sheet.siblings)
    expectancy = {"e", "ex"} & set(words(name)) or vocabulary.EXPECTANCY.within(title)
    if vocabulary.PROBABILITY.within(title) or vocabulary.function_of(name) == "probability":
        if declared == "rates":
            return True
        raise NotPeriodDataError(
            f"{sheet.label} by its title or name {_NOT_RATES}. Give deaths and exposures, or have them "
            f"converted with {option('rates', sheet.source)}. Only if the title misleads, use --no-check."
        )
    if (
        (
            expectancy
            and not options.exposure_unit
            and any(map(_is_expectation_of_life, profiler.by_age(None)))
        )
        or ((titled or among) and _has_dx(title))
        or (vocabulary.LIFE_TABLE_SYMBOL.search(title) and mentioned != ["rates"] and not declared)
        or (titled and not (mentioned or declared or vocabulary.quantity_of(name)))
    ):
        _refuse(sheet, f"by its title or name {_NOT_COUNTS}", [], NO_CHECK)
    if (titled or vocabulary.LIFE_TABLE_SYMBOL.search(title)) and "rates" not in (
        *mentioned,
        declared,
        vocabulary.quantity_of(name),
    ):
        sheet.notes.append(
            f"{WARNING}{sheet.label} speaks of a life table. Check that its numbers are of real people, and "
            "not those of the table's imaginary group."
        )
    return False


def _refuse(
    sheet: Sheet, fault: str, kept: list[Label], override: str = "", *, convertible: bool = False
) -> NoReturn:
    rates = [label for label in kept if label.quantity == "rates"]
    if len(rates) == 1 and rates[0].rows is None and len(rates[0].columns) == 1 and not override:
        other = f"take its rates alone with {column_option('rates', rates[0].name)}"
    elif rates and not override:
        other = f"take its rates alone with {option('rates', sheet.source)}"
    elif convertible:
        other = f"have its probabilities converted to rates with {option('rates', sheet.source)}"
    else:
        other = "central rates (mx)"
    raise NotPeriodDataError(
        f"{sheet.label} {fault}. Give deaths and exposures, or {other}. {override}".strip()
    )
