"""The runs of numbers in a file of published tables, each with a name, and the choice of one by its name."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.ages import is_aside, parse_age
from stackmort.data.words import quote, words
from stackmort.errors import InputError
from stackmort.reading.block import find_name
from stackmort.reading.choosing import choose, sheet_list, tables_in
from stackmort.reading.options import ReadOptions, option, receipt
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import Cells, Indices, Mask, Sheet
from stackmort.reading.table import Label, Table
from stackmort.reading.values.numbers import possible_marks, small_number, value_under

_SEX_LETTER = re.compile(r"(?<![A-Za-z])(q[xy]|[MFWHVK](?!\()|(?<=_)[mfw])(?![A-Za-z])")


@dataclass(eq=False)
class Run:
    """The numbers of one column, sex or other group, each at its place along the schema's axes."""

    table: Table
    #: Its own headings; and those with the labels that tell its rows and its block from the others.
    heading: str
    name: str
    #: Later blocks that carry it on.
    sequels: tuple[Table, ...] = ()

    @property
    def sheet(self) -> Sheet:
        return self.table.sheet

    @cached_property
    def cells(self) -> Cells:
        return np.concatenate([table.cells for table in (self.table, *self.sequels)])

    @cached_property
    def remarks(self) -> list[str]:
        """The title, the notes below, and what all its rows say in other columns."""
        table = self.table
        keys = [one.name for one in table.roles.values()]
        return [*table.block.title, *table.footnotes[:20], *self.sheet.around, *table.constants(), *keys]

    def texts(self, role: str) -> list[str]:
        """The label of a role for each number."""
        tables = (self.table, *self.sequels)
        return [
            text for one in tables for text in one.spread(one.roles[role], one.roles[role].texts).tolist()
        ]

    def refuse(self, bad: Mask, fault: str) -> None:
        """Name the first of some numbers that are wrong."""
        for index in np.flatnonzero(bad)[:1]:
            place = self.table.at(int(index)) if index < self.table.cells.size else self.sheet.label
            shown = f"{quote(self.cells[index])}, which is {fault}" if self.cells[index] else "empty"
            raise InputError(f"{place}: {quote(self.name)} is {shown}.")

    def numbers(self) -> tuple[Array, Mask]:
        """The values, and whether each was written with ``%``."""
        cells = self.cells
        # Survivors and rates per 100,000 have marks between thousands. The right reading does not jump.
        readings = [np.array([value_under(mark, cell) for cell in cells]) for mark in possible_marks(cells)]
        readings = [values for values in readings if (np.isfinite(values) | (cells == "")).all()]
        values = min(readings, key=_roughness) if readings else np.array([*map(small_number, cells)])
        self.refuse(np.isinf(values), "not a number")
        return values, np.array(["%" in cell for cell in cells])

    @cached_property
    def rough(self) -> pd.Series:
        """Its values by age, as far as they can be read at a glance."""
        ages = [getattr(parse_age(text), "lower", -1) for text in self.texts("age")[:200]]
        values = pd.Series([small_number(cell.replace(" ", "")) for cell in self.cells[:200]], ages)
        return values[np.isfinite(values) & ~values.index.duplicated()].sort_index()

    def rises(self) -> bool | None:
        """Whether it grows with adult age as mortality does, or None if it is too short to tell."""
        adult = self.rough.loc[40:95]
        growth = np.diff(np.log(adult[adult > 0]))
        return (
            None if adult.size < 4 else bool(growth.size > adult.size / 2 and 0.02 < np.median(growth) < 0.7)
        )

    def notes(self) -> list[str]:
        """What was assumed, and the totals to tick against the source."""
        rows = [(len(table.block.cells), table.rows.size) for table in (self.table, *self.sequels)]
        read, used = np.sum(rows, axis=0)
        lines = {"Rows read": read, "Rows of other tables, or notes": read - used, "Rows used": used}
        said = [*self.sheet.notes, f"{self.sheet.label}: {self.name[-150:]!r} is read."]
        return said + [receipt(what, count) for what, count in lines.items() if count]


def _roughness(values: Array) -> tuple[float, float]:
    logs = np.log(values[values > 0])
    return round(float(np.abs(np.diff(logs)).sum()), 6), float(logs.sum())


def runs_in(sheets: Sequence[Sheet], schema: Schema, options: ReadOptions) -> list[Run]:
    """Every run of a file, in the rows that `options.where` keeps."""
    keys = {role: name for role, name in options.columns.items() if role in schema.roles}
    tables = choose(tables_in(sheets, schema, options), replace(options, columns=keys))
    titles = [(table.sheet, "".join(table.block.title[-1:])) for table in tables]
    runs: list[Run] = []
    for table, (sheet, title) in zip(tables, titles, strict=True):
        differs = any(other != title for place, other in titles if place is sheet)
        for run in _runs(
            table.take(table.roles[schema.axes[0]], lambda text: not is_aside(text)), title * differs
        ):
            if earlier := next((one for one in runs[-50:] if _is_carried_on(one, run)), None):
                earlier.sequels += (run.table,)
            else:
                runs.append(run)
    if not runs:
        raise InputError(f"{sheets[0].label}: no cell has a number. Check the file.")
    counts = Counter((run.sheet, run.name) for run in runs)
    for run in runs:
        if not run.name or counts[run.sheet, run.name] > 1:
            block, row = run.table.block, run.table.rows[0]
            run.name = f"{run.name} {block.letter(run.table.columns[0])} from row {block.lines[row]}".strip()
    return runs


def _is_carried_on(run: Run, later: Run) -> bool:
    if (run.sheet, run.name) != (later.sheet, later.name) or "age" not in run.table.roles:
        return False
    return small_number(later.texts("age")[0]) - 1 == small_number(run.texts("age")[-1])


def _runs(table: Table, title: str) -> Iterator[Run]:
    heading = table.heading
    for rows, said in _groups(table, across=False):
        for columns, headed in _groups(table, across=True):
            some = replace(table, rows=rows, columns=columns)
            # A heading over several columns is written once, in the first of them.
            so_far = table.columns[table.columns <= columns[0]]
            texts = [heading.texts[code] for code in heading.codes[so_far].tolist()]
            own = next(filter(None, reversed(texts)), "")
            if any(re.search(r"\d", cell) for cell in some.cells):
                yield Run(some, own, " ".join(dict.fromkeys(filter(None, [title, *said, *headed, own]))))


def _groups(table: Table, *, across: bool) -> list[tuple[Indices, list[str]]]:
    """The rows, or the columns, of each run, with the texts that tell them from the others."""
    places = table.columns if across else table.rows
    axes = [table.codes(one) for one in table.roles.values() if one.across == across]
    # A label can tell runs apart only if it has no more texts than the axes come again.
    most = np.unique(axes, axis=1, return_counts=True)[1].max() if axes else places.size
    varied = [one for one in table.labels if one.across == across and 1 < len(table.texts(one)) <= most]
    keys = [table.codes(one) for one in varied] + [places * (not axes)]
    groups = pd.Series(places).groupby(keys, sort=False).indices.values()
    return [(places[group], [_shown(one, places[group[0]]) for one in varied]) for group in groups]


def _shown(label: Label, place: int) -> str:
    text = label.texts[label.codes[place]]
    return f"{label.name} {text}" if text.isdigit() and not label.across else text


def named(runs: Sequence[Run], name: str) -> list[Run]:
    """The runs whose names hold all the words of a name; failing that, with their sheet's name or title."""
    sexes = sexes_of(runs)
    in_names = {word for run in runs for word in words(run.name)}
    plain = " ".join(vocabulary.sex_in(word) or word for word in words(name))

    def describe(run: Run, context: str) -> str:
        # A word that is in the names of some runs is not given to the others by a title that they share.
        rest = " ".join(word for word in words(context) if word not in in_names)
        return f"{run.name} {sexes[run] or vocabulary.sex_in(context)} {rest}".strip()

    for texts in (
        [run.name for run in runs],
        [describe(run, "") for run in runs],
        [describe(run, run.sheet.name) for run in runs],
        [describe(run, " ".join([run.sheet.name, *run.table.block.title])) for run in runs],
    ):
        matches = [runs[index] for index in find_name(name, texts) or find_name(plain, texts)]
        # A title that speaks of both sexes does not make the women's column the men's.
        if matches := [
            run for run in matches if not sexes[run] or vocabulary.sex_in(name) in ("", sexes[run])
        ]:
            return [run for run in matches if sexes[run] == vocabulary.sex_in(name) != ""] or matches
    raise InputError(
        f"{runs[0].sheet.file or runs[0].sheet.label} has no table {quote(name)}. Choose among "
        f"{_in_full([run.name for run in runs])} with {option('table_name', 'NAME')}."
    )


def sexes_of(runs: Sequence[Run]) -> dict[Run, str]:
    """The sex that each run's name states. Letters such as M and F, or qx and qy, count if both are there."""
    letters = {letter for run in runs for letter in _SEX_LETTER.findall(run.name)}
    codes = sorted(letters - {"qx", "qy"})
    meanings = dict(zip(codes, vocabulary.sexes_of(codes, " ".join(runs[0].table.block.names)), strict=True))
    meanings = meanings if {"male", "female"} <= set(meanings.values()) else {}
    meanings |= {"qx": "male", "qy": "female"} if "qy" in letters else {}
    coded = {run: next(filter(None, map(meanings.get, _SEX_LETTER.findall(run.name))), "") for run in runs}
    return {run: vocabulary.sex_in(run.name) or coded[run] for run in runs}


def only(runs: Sequence[Run]) -> Run:
    """The one run that is left. If there are more, ask for a sheet or a name."""
    first, sheets = runs[0], list(dict.fromkeys(run.sheet for run in runs))
    if sheets[1:]:
        raise InputError(
            f"{first.sheet.file} has tables in several sheets: {sheet_list(sheets)}. "
            f"Choose one with {option('sheet', first.sheet.name)}."
        )
    if runs[1:]:
        raise InputError(
            f"{first.sheet.label} has several tables: {_in_full([run.name for run in runs])}. Choose one by "
            f"words from its name, as with {option('table_name', first.name)}."
        )
    return first


def _in_full(names: Sequence[str]) -> str:
    """Names are not cut short, since they often differ only at the end."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(repr(name[-150:]) for name in distinct[:30]) + " and more" * (len(distinct) > 30)
