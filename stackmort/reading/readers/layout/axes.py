"""Where a table keeps its ages and its years: down a column, or across the header."""

import re
import statistics
import string
from collections.abc import Callable
from dataclasses import dataclass, field

from stackmort.data import vocabulary
from stackmort.data.ages import is_age, parse_age
from stackmort.data.words import Synonyms, fold, listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.readers.layout.header import Header
from stackmort.reading.readers.layout.periods import refuse_cohorts
from stackmort.reading.readers.options import CELLS, WARNING, ReadOptions, column_option
from stackmort.reading.readers.sheet import NotPeriodDataError, Sheet
from stackmort.reading.readers.values.numbers import is_number
from stackmort.reading.readers.values.years import is_recent_year, parse_year

_SYMBOLS = {"age": ("x",), "year": ("t",)}
_CODE = Synonyms("code, id, key, index, order, sort, nr")
_NOT_THE_AGE = Synonyms("end, to, upper, max, mid, middle, midpoint, mean, median, span, width, interval")
_AGE_REACHED = Synonyms("attained, death, current")


@dataclass
class Axes:
    """The column of ages and the column of years. One is None if it runs across the header."""

    age: int | None
    year: int | None
    across: dict[int, str] = field(default_factory=dict)
    """The age or year of each column of a wide table, as written."""
    cohort: int | None = None

    @property
    def keys(self) -> list[int]:
        """The columns that hold an age or a year."""
        return [column for column in (self.age, self.year) if column is not None]


def find_axes(sheet: Sheet, header: Header, options: ReadOptions) -> Axes:
    """Find the ages and years by the names of columns, and failing that by what they hold."""
    finder = _Finder(sheet, header, options)
    cohorts = finder.named(vocabulary.COHORT, is_recent_year, [])
    age = finder.column("age", vocabulary.AGE, parse_age, cohorts)
    year = finder.column("year", vocabulary.YEAR, parse_year, [*cohorts, age])
    axes = Axes(age, year, cohort=next((column for column in cohorts if column != year), None))
    if year is None and any(map(is_recent_year, (across := finder.across(parse_year, axes)).values())):
        axes.across = across
        axes.age = finder.unnamed("age", parse_age, min(across)) if age is None else age
    elif age is None and year is not None and (spelled := finder.spelled_ages(year)) is not None:
        axes.age = spelled
    elif age is None and len(across := finder.across(parse_age, axes)) > 1:
        axes.across = across
        finder.refuse_serial_numbers(list(across.values()))
        if year is None and axes.cohort is None:
            axes.year = finder.unnamed("year", is_recent_year, min(across))
    _refuse_cohorts(finder, axes)
    if len(axes.keys) + bool(axes.across) < 2:
        role = "age" if axes.age is None and (axes.year is not None or year is None) else "year"
        finder.refuse(role)
    return axes


def _refuse_cohorts(finder: "_Finder", axes: Axes) -> None:
    header = finder.header
    if axes.cohort is not None and (axes.year is not None or (axes.age is not None and axes.across)):
        return
    corner = [*map(header.name, axes.keys), *header.parts[min(axes.across)][:-1]] if axes.across else []
    headed = axes.cohort is not None or any(map(vocabulary.COHORT.within, corner))
    cells = [
        (across if axes.age is None else row[axes.age], across if axes.year is None else row[axes.year])
        for row in finder.sample
        for column, across in list((axes.across or {len(row) - 1: ""}).items())[:300]
        if is_number(row[column]) or not axes.across
    ]
    refuse_cohorts(finder.sheet, header, finder.options, headed=headed, cells=cells)


def _is_spelled_age(cell: str) -> bool:
    return is_age(cell) and any(len(word) > 2 and word.isalpha() for word in words(cell))


class _Finder:
    """Looks for columns by name, and tests each guess on a sample of the rows."""

    def __init__(self, sheet: Sheet, header: Header, options: ReadOptions) -> None:
        self.sheet, self.header, self.options = sheet, header, options
        self.columns = range(len(header.parts))
        body = sheet.cells[header.start :]
        rows = [*body[:30], *body[30 :: max(1, len(body) // 60)]]
        self.sample = [row for row in rows if (row != "").sum() > 1 and any(map(is_number, row[:300]))]
        if not self.sample:
            raise NotPeriodDataError(
                f"{sheet.label} has no rows of numbers below its header. Check the file."
            )

    def holds(self, column: int, parse: Callable[[str], object]) -> bool:
        cells = [
            row[column] for row in self.sample if row[column] and not vocabulary.TOTAL.match(row[column])
        ]
        return bool(cells) and 2 * sum(bool(parse(cell)) for cell in cells) >= len(cells)

    def named(self, terms: Synonyms, parse: Callable[[str], object], taken: list[int | None]) -> list[int]:
        return [
            c for c in self.columns if c not in taken and self.is_called(c, terms) and self.holds(c, parse)
        ]

    def is_called(self, column: int, terms: Synonyms) -> bool:
        name = self.header.name(column)
        if not terms.within(name) or vocabulary.TOTAL.within(name) or vocabulary.UNKNOWN.within(name):
            return False
        if any(parse_year(part) or is_age(part) for part in self.header.parts[column]):
            return False
        # "Deaths per year" and "Person-years" are not columns of years, though "Year of death" is.
        quantity = vocabulary.quantity_of(name)
        return not quantity or (quantity == "deaths" and not re.match(r"deaths|number", fold(name)))

    def column(self, role: str, terms: Synonyms, parse: Callable[[str], object], taken: list) -> int | None:
        """The column that the user or the header names for a role."""
        if role in self.options.columns and (given := self.header.find(self.options.columns[role])):
            return self.only(role, given, parse)
        candidates = self.named(terms, parse, taken)
        for unlikely in (_CODE, _NOT_THE_AGE) if role == "age" else (_CODE,):
            candidates = [c for c in candidates if not unlikely.within(self.heading(c))] or candidates
        candidates = [c for c in candidates if terms.match(self.header.name(c))] or candidates
        if not candidates:
            symbols = [c for c in self.columns if words(self.header.name(c)) == _SYMBOLS[role]]
            candidates = [c for c in symbols if self.holds(c, parse_age if role == "age" else is_recent_year)]
        column = self.only(role, candidates, parse)
        is_coded = role == "age" and column is not None and _CODE.within(self.heading(column))
        if is_coded and all(row[candidates[0]].isdigit() for row in self.sample):
            self.sheet.notes.append(
                f"{WARNING}{self.sheet.label}: {quote(self.header.name(candidates[0]))} is taken as the age "
                "in years. Check that it does not just number the age groups."
            )
        return column

    def heading(self, column: int) -> str:
        """A column's name, with ``AgeID`` as two words."""
        return re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.header.name(column))

    def only(self, role: str, candidates: list[int], parse: Callable[[str], object]) -> int | None:
        """One of some columns that say the same. Of ages, labels such as 85+ say more than their starts."""
        readings = {c: tuple(parse(row[c]) for row in self.sample) for c in candidates}
        if role == "age":
            candidates = sorted(candidates, key=lambda c: -sum(not row[c].isdigit() for row in self.sample))
            readings = {c: tuple(getattr(age, "lower", None) for age in ages) for c, ages in readings.items()}
        if len(set(readings.values())) > 1:
            self.ask(role, candidates)
        return candidates[0] if candidates else None

    def refuse_serial_numbers(self, headings: list[str]) -> None:
        """Headings such as Pop1, Pop2, ... or R's X1, X2, ... count the columns. Ages would start at 0."""
        stem = statistics.mode(heading.rstrip(string.digits) for heading in headings)
        headings = [heading for heading in headings if heading.rstrip(string.digits) == stem]
        numbered = all(x.removeprefix(stem).lstrip("0") == str(n) for n, x in enumerate(headings, start=1))
        if self.options.check and numbered and words(stem) and not vocabulary.AGE.within(stem):
            raise InputError(
                f"{self.sheet.label}: the headings {quote(headings[0])} to {quote(headings[-1])} number the "
                "columns, and do not say which ages are in each. Give a table that names its ages. Only if "
                f"they are the ages 1 to {len(headings)}, use --no-check."
            )

    def across(self, parse: Callable[[str], object], axes: Axes) -> dict[int, str]:
        labels = {
            c: [part for part in self.header.parts[c] if parse(part)]
            for c in self.columns
            if c not in axes.keys
        }
        return {column: parts[-1] for column, parts in labels.items() if parts}

    def unnamed(self, role: str, parse: Callable[[str], object], end: int) -> int | None:
        """The one column left of the numbers that holds ages, or years, whatever it is called."""
        others = (vocabulary.SEX, vocabulary.PLACE)
        candidates = [
            c
            for c in range(end)
            if not any(t.within(self.header.name(c)) for t in others) and self.holds(c, parse)
        ]
        candidates = [c for c in candidates if not (c + 1 < end and self.is_code(c))] or candidates
        if (column := self.only(role, candidates, parse)) is not None:
            self.sheet.notes.append(
                f"{self.sheet.label}: {quote(self.header.name(column))} is taken as the {role}."
            )
        return column

    def is_code(self, column: int) -> bool:
        """Whether a column has a code for each label in the next, as PxWeb writes them."""
        pairs = {(row[column], row[column + 1]) for row in self.sample}
        codes, labels = map(set, zip(*pairs, strict=True))
        return len(pairs) == len(codes) == len(labels) and not any(map(is_number, labels - codes))

    def spelled_ages(self, year: int) -> int | None:
        """The one column whose cells can only be ages, such as "60 years", whatever it is called."""
        candidates = [c for c in self.columns if c != year and self.holds(c, _is_spelled_age)]
        if len(candidates) != 1:
            return None
        self.sheet.notes.append(
            f"{self.sheet.label}: {quote(self.header.name(candidates[0]))} is taken as the age."
        )
        return candidates[0]

    def ask(self, role: str, candidates: list[int]) -> None:
        names = [self.header.name(column) for column in candidates]
        if role == "age":
            sure = [name for name in names if _AGE_REACHED.within(name)]
        else:
            # Beside the year, a column of dates also tells the counts of one year apart.
            days = [{year.date for row in self.sample if (year := parse_year(row[c]))} for c in candidates]
            sure = [name for name, dates in zip(names, days, strict=True) if {"start", "mid"} <= dates]
        remedy = f"Choose one with {column_option(role, *sure[:1])}"
        raise InputError(
            f"{self.sheet.label} has several columns that may be the {role}: {listing(names)}. "
            f"{remedy if len(set(names)) == len(names) else f'If tables stand side by side, {CELLS}'}."
        )

    def refuse(self, role: str) -> None:
        terms = vocabulary.AGE if role == "age" else vocabulary.YEAR
        names = [self.header.name(column) for column in self.columns]
        for column, name in enumerate(names):
            if terms.match(name):
                expected = (
                    "an age such as 60, 60-64 or 85+" if role == "age" else "one calendar year, such as 1990"
                )
                raise NotPeriodDataError(
                    f"{self.sheet.label}: the column {quote(name)} holds {quote(self.sample[0][column])}, "
                    f"but each row needs {expected}. Choose another column with {column_option(role)}, or "
                    f"{CELLS}."
                )
        raise NotPeriodDataError(
            f"{self.sheet.label} has no column for the {role}, and no single {role}s across its header. Its "
            f"columns are {listing(names, 12)}. Name it with {column_option(role)}, or {CELLS}."
        )
