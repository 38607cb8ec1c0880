"""The runs of numbers in a file of published tables, each with a name, and the choice of one by its name."""

import re
from collections import Counter, defaultdict
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cached_property
from itertools import product

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.ages import intervals, is_aside
from stackmort.data.vocabulary import sex_in
from stackmort.data.words import quote
from stackmort.errors import InputError
from stackmort.reading.block import find_name
from stackmort.reading.choosing import choose, sheet_list, tables_in
from stackmort.reading.options import ReadOptions, option, receipt
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import Cells, Mask, Sheet
from stackmort.reading.table import Table
from stackmort.reading.values.numbers import is_blank, possible_marks, value_under

_SEX_LETTER = re.compile(r"(?<![A-Za-z])([MFWHVK](?!\()|(?<=_)[mfw])(?![A-Za-z])|$")


class Run:
    """The numbers of one column, sex or other group. In a message, it is its sheet and its name.

    Its `name` is its headings, with the labels that tell it from the others. It has several `parts` if later
    blocks carry it on.
    """

    def __init__(self, name: str, parts: list[Table], sex: str) -> None:
        self.name, self.parts, self.table = name, parts, parts[0]
        self.sheet, self.block, self.column = self.table.sheet, self.table.block, self.table.columns[0]
        self.sex = sex_in(name) or sex or sex_in(self.sheet.name) or sex_in(self.table.title)
        self.cells = np.concatenate([part.cells for part in parts])

    def __str__(self) -> str:
        return f"{self.sheet.label}: {quote(self.name)}"

    @cached_property
    def remarks(self) -> str:
        """A line each for its name, its title, its notes, what all its rows say, and its sheet's name."""
        table = self.table
        keys = [one.name for one in self.table.roles.values()]
        around = [*self.block.title, *table.footnotes[:20], *self.sheet.around]
        return "\n".join([self.name, *around, *table.constants(), *keys, self.sheet.name])

    @cached_property
    def values(self) -> Array:
        """The numbers as they are written, without any ``%``, and NaN for any other cell."""
        cells = [cell.rstrip("% ") if "%" in cell else cell for cell in self.cells]
        # Survivors and rates per 100,000 have marks between thousands. The right reading does not jump.
        readings = (np.array([value_under(mark, cell) for cell in cells]) for mark in possible_marks(cells))
        return min(readings, key=_roughness)

    @cached_property
    def by_age(self) -> pd.Series:
        """The first number at each age."""
        return pd.Series(self.values).groupby(self.ages()[:, 0]).first().dropna()

    def rises(self) -> bool:
        """Whether it is seen to grow with age as mortality does."""
        return 0.02 < growth(self.by_age) < 0.7

    def texts(self, role: str) -> Cells:
        """The label of a role for each number."""
        return np.concatenate([one.spread(one.roles[role], one.roles[role].texts) for one in self.parts])

    def ages(self) -> Array:
        """For each number, the first age that it is for and the first age after that."""
        codes, texts = pd.factorize(self.texts("age"))
        return np.array([span or (-1, 0) for span in intervals(list(texts))], float)[codes]

    def fractions(self, unit_of: Callable[["Run"], float]) -> Array:
        """The numbers, checked and over their base. Unless a ``%`` or the user gives it, `unit_of` does."""
        self.refuse(np.isnan(self.values) & [not is_blank(cell) for cell in self.cells], "not a number")
        if (has_sign := np.array(["%" in cell for cell in self.cells])).any():
            self.refuse(~has_sign & (self.values % 1 > 0), "without the % that the others have")
            return self.values / np.where(has_sign, 100, 1)
        if (unit := self.table.options.rates_per or unit_of(self)) != 1:
            self.sheet.note(f"the values are per {unit:,.0f}, and were divided by that.")
        return self.values / unit

    def refuse(self, bad: Mask, fault: str) -> None:
        """Name the first of some cells that are wrong."""
        for index in np.flatnonzero(bad).tolist():
            place = self.table.at(index) if index < self.table.cells.size else self.sheet.label
            raise InputError(f"{place}: {quote(self.name)} is {quote(self.cells[index])}, which is {fault}.")


def growth(by_age: pd.Series, least: int = 4) -> float:
    """The usual rise from one adult age to the next, which for mortality is 0.1. NaN for too few ages."""
    adult = by_age.loc[40:95].to_numpy().clip(1e-9)
    return np.median(np.diff(np.log(adult))) if adult.size >= least else np.nan


def _roughness(values: Array) -> tuple[float, float]:
    logs = np.log(values[values > 0])
    return float(np.abs(np.diff(logs)).sum().round(6)), float(logs.sum())


def runs_in(sheets: list[Sheet], schema: Schema, options: ReadOptions) -> list[Run]:
    """Every run of a file, in the rows that `options.where` keeps."""
    keys = {role: name for role, name in options.columns.items() if role in schema.roles}
    tables = choose(tables_in(sheets, schema, options), replace(options, columns=keys))
    axis = schema.axes[0]
    alike = defaultdict(list)
    for table in tables:
        title = table.block.title[-1:]
        is_shared = all(one.block.title[-1:] == title for one in tables if one.sheet is table.sheet)
        for said, part in _parts(table.take(table.roles[axis], lambda text: not is_aside(text))):
            alike[" ".join(filter(None, said if is_shared else [*title, *said])), table.sheet].append(part)
    runs, names = [], [name for name, _ in alike]
    sexes = _sexes_by_letter(names, " ".join(tables[0].block.names))
    for name, parts, sex in zip(names, alike.values(), sexes, strict=True):
        # Parts with one name are one run, unless they have the same ages. Then their places tell them apart.
        places = [text for part in parts for text in part.texts(part.roles[axis])]
        if name and len({*places}) == len(places):
            runs.append(Run(name, parts, sex))
            continue
        for part in parts:
            place = f"{part.block.letter(part.columns[0])} from row {part.block.lines[part.rows[0]]}"
            runs.append(Run(f"{name} {place}".strip(), [part], sex))
    if not runs:
        raise InputError(f"{sheets[0].label}: no cell has a number. Check the file.")
    return runs


def _parts(table: Table) -> Iterator[tuple[list[str], Table]]:
    """Each group of a table's numbers, with the labels of its rows and its heading."""
    # A label can tell groups apart only if it has no more texts than the ages come again.
    axes = [table.codes(one).tolist() for one in table.roles.values() if not one.across]
    repeats = max(Counter(zip(*axes, strict=True)).values(), default=table.rows.size)
    varied = [one for one in table.labels if not one.across and 1 < len(table.texts(one)) <= repeats]
    rows, columns, heading = defaultdict(list), defaultdict(list), ""
    for row in table.rows:
        rows[tuple(one.texts[one.codes[row]] for one in varied)].append(row)
    for column in table.columns:
        # A heading over several columns is written once, in the first of them.
        heading = table.heading.texts[table.heading.codes[column]] or heading
        columns[heading, table.is_wide or str(column)].append(column)
    for texts, key in product(rows, columns):
        part = replace(table, rows=np.array(rows[texts]), columns=np.array(columns[key]))
        if re.search(r"\d", "".join(part.cells)):
            said = [f"{one.name} {x}" if x.isdigit() else x for one, x in zip(varied, texts, strict=True)]
            yield [*said, key[0]], part


def _sexes_by_letter(names: list[str], headings: str) -> list[str]:
    """Letters such as M and F, or qx and qy, stand for the sexes if both are there."""
    if "qy" in "".join(names):
        names = [name.replace("qx", " M ").replace("qy", " F ") for name in names]
    sexes = vocabulary.sexes_of([_SEX_LETTER.findall(name)[0] for name in names], headings)
    return sexes if {"male", "female"} <= {*sexes} else [""] * len(names)


def prefer(runs: list[Run], test: Callable[[Run], object]) -> list[Run]:
    """The runs that pass a test, or all of them if none does."""
    return [*filter(test, runs)] or runs


def named(runs: list[Run], name: str) -> list[Run]:
    """The runs that have a name's sex and its other words: in their own name, or else in their title."""
    sex = sex_in(name)
    matches = [run for run in runs if sex in ("", run.sex)]
    if rest := vocabulary.without(name, sex) if sex else name:
        names = [run.name for run in matches]
        in_full = [" ".join([run.name, run.sheet.name, run.table.title]) for run in matches]
        found = find_name(name, names) or find_name(rest, names) or find_name(rest, in_full)
        matches = [matches[index] for index in found]
    if not matches:
        raise InputError(
            f"{runs[0].sheet.label} has no table {quote(name)}. Choose among {_names(runs)} with "
            f"{option('table_name', 'NAME')}."
        )
    return matches


def only(runs: list[Run]) -> Run:
    """The one run that is left, which goes on the receipt. If there are more, ask for a sheet or a name."""
    run, sheets = runs[0], list(dict.fromkeys(run.sheet for run in runs))
    if sheets[1:]:
        raise InputError(
            f"{run.sheet.file} has tables in several sheets: {sheet_list(sheets)}. "
            f"Choose one with {option('sheet', run.sheet.name)}."
        )
    if runs[1:]:
        raise InputError(
            f"{run.sheet.label} has several tables: {_names(runs)}. Choose one by words from its name, as "
            f"with {option('table_name', run.name)}."
        )
    read, used = np.sum([(len(part.block.cells), part.rows.size) for part in run.parts], axis=0)
    lines = {"Rows read": read, "Rows of other tables, or notes": read - used, "Rows used": used}
    run.sheet.notes += [f"{run} is read.", *(receipt(*line) for line in lines.items() if line[1])]
    return run


def _names(runs: list[Run]) -> str:
    """Names keep their ends, since they often differ only there."""
    return ", ".join(repr(run.name[-150:]) for run in runs[:30]) + " and more" * (len(runs) > 30)
