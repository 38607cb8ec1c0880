"""Every run of numbers by age that a file holds, and the choice of one by its name."""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import takewhile

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.ages import Interval, intervals, is_age
from stackmort.data.words import Synonyms, listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.readers.fields import small_number, small_numbers
from stackmort.reading.readers.formats.ranges import column_letters, range_of
from stackmort.reading.readers.layout.header import find_name, is_value, make_header
from stackmort.reading.readers.layout.rows import is_aside
from stackmort.reading.readers.options import ReadOptions, option, receipt
from stackmort.reading.readers.records import Mask, Records, blocks_in, find_blocks, without_header
from stackmort.reading.readers.sheet import Cells, Sheet, each_label, sheet_list
from stackmort.reading.readers.values.numbers import possible_marks, value_under

_AGE_SYMBOL = re.compile(r"[xy]( [xy])?|row column|a[nlx]b|x \d\d?")
_OF_A_VALUE = Synonyms("q, qx, rate, rates, probability, expectancy, expectation, deaths, surviving, table")
_NOT_AN_AGE = Synonyms("duration, term, t, no, nr, number, row, id, index")
ULTIMATE = re.compile(
    r"(?i)(?<![a-z])ult(imate)?(?![a-z])|\bdur[a-z]*\.? ?\d+ ?(\+|and)|[ql] ?\(?x ?\+ ?\d+\)?$"
)
_SEX_LETTER = re.compile(r"(?<![A-Za-z])(q[xy]|[MFWHVK](?!\()|(?<=_)[mfw])(?![A-Za-z])")


@dataclass(eq=False)
class ByAge:
    """One column of a block, in the rows of one sex, year or other group."""

    block: Records
    rows: NDArray[np.intp]
    age_column: int
    column: int
    name: str
    """Its headings, and the labels that tell its rows and its block from the others."""
    remarks: list[str]
    """The title, the notes below, and what all its rows say in other columns."""
    read: int
    """How many rows its block had before any was picked."""

    @property
    def heading(self) -> str:
        """The column's own headings."""
        return self.block.names[self.column]

    @cached_property
    def records(self) -> Records:
        """Its rows."""
        return replace(self.block, cells=self.block.cells[self.rows], lines=self.block.lines[self.rows])

    def ages(self) -> list[Interval]:
        """The interval of each row."""
        spans = intervals(list(self.records.cells[:, self.age_column]))
        if (bad := np.array([span is None for span in spans])).any():
            sheet, first = self.block.sheet, np.searchsorted(self.block.sheet.lines, self.records.lines[0])
            remedy = "If the row is no part of the table, leave it out with --cells (in Python, cells=)."
            if first and not bad[0] and bad[bad.argmax() :].all():
                top = self.block.header.start - len(self.block.header.rows)
                last = np.searchsorted(sheet.lines, self.records.lines[bad.argmax() - 1])
                columns = self.block.left, self.block.left + len(self.block.names) - 1
                area = range_of(sheet, (top, int(last)), columns)
                remedy = f"If the table ends above it, use {option('cells', area)}."
            self.records.refuse(bad, self.age_column, "not a whole age", remedy)
        return [span for span in spans if span]

    def numbers(self) -> tuple[Array, Mask]:
        """The value in each row, and whether it was written with ``%``."""
        cells = self.records.cells[:, self.column]
        # Survivors and rates per 100,000 have marks between thousands. The right reading does not jump.
        readings = [np.array([value_under(mark, cell) for cell in cells]) for mark in possible_marks(cells)]
        readings = [values for values in readings if (np.isfinite(values) | (cells == "")).all()]
        if not readings:
            return small_numbers(self.records, self.column)
        return min(readings, key=_roughness), np.zeros(cells.size, dtype=bool)

    @cached_property
    def rough(self) -> pd.Series:
        """Its values by age, as far as they can be read at a glance."""
        cells = self.records.cells[:200, [self.age_column, self.column]]
        ages, values = np.array([[small_number(cell.replace(" ", "")) for cell in row] for row in cells]).T
        return pd.Series(values, ages)[np.isfinite(ages) & np.isfinite(values)].sort_index()

    def receipt(self, used: int) -> list[str]:
        """The totals to tick against the source."""
        lines = [
            ("Rows read", self.read),
            ("Rows of other tables, or notes", len(self.block.cells) - self.rows.size),
        ]
        lines += [("Rows without a value", self.rows.size - used), ("Rows used", used)]
        return [receipt(what, count) for what, count in lines if count]


def _roughness(values: Array) -> tuple[float, float]:
    logs = np.log(values[values > 0])
    return round(np.abs(np.diff(logs)).sum(), 6), logs.sum()


def runs_by_age(
    sheets: Sequence[Sheet], options: ReadOptions, needs: str, *, may_turn: bool = True
) -> list[ByAge]:
    """Each column of numbers beside a column of ages, in the rows that `options.where` keeps."""

    def is_age_heading(heading: str) -> bool:
        if "age" in options.columns:
            return bool(find_name(options.columns["age"], [heading]))
        parts = words(heading)
        is_called = vocabulary.AGE.within(heading) and len(parts) <= 8 and not _OF_A_VALUE.within(heading)
        return is_called or _AGE_SYMBOL.fullmatch(" ".join(parts)) is not None

    def is_header(names: list[str]) -> bool:
        return any(map(is_age_heading, names)) and sum(map(bool, names)) > 1

    found: list[ByAge] = []
    refusals: list[InputError] = []
    for sheet in sheets:
        blocks = [
            (block, _age_columns(block, is_age_heading))
            for block in blocks_in(sheet, is_header, options, stacked=True)
        ]
        blocks = _joined([pair for pair in blocks if pair[1]]) or list(_by_contents(sheet, options))
        titles = [_own_title(block) for block, _ in blocks]
        # A title over only the first of some blocks that stand side by side is of them all.
        differ = len(set(titles) - {""}) > 1 or len({block.header.start for block, _ in blocks}) > 1
        for (block, ages), title in zip(blocks, titles, strict=True):
            try:
                found += _runs(block.picked(), ages, title if differ else "", len(block.cells))
            except InputError as refusal:
                refusals.append(refusal)
    if not found and refusals:
        raise refusals[0]
    if not found and may_turn and (turned := list(filter(None, map(_turned, sheets)))):
        return runs_by_age(turned, options, needs, may_turn=False)
    if not found:
        block = find_blocks(sheets[:1], is_header, needs, options, stacked=True)[0]
        raise InputError(f"{block.sheet.label} has no numbers by age under {listing(block.names)}.")
    counts = Counter((run.block.sheet.label, run.name) for run in found)
    for run in found:
        if not run.name or counts[run.block.sheet.label, run.name] > 1:
            letters = column_letters(run.block.sheet, run.block.left + run.column)
            run.name = f"{run.name} column {letters} from row {run.block.lines[run.rows[0]]}".strip()
    return found


def _joined(blocks: list[tuple[Records, list[int]]]) -> list[tuple[Records, list[int]]]:
    """The blocks, with one that carries on the ages of the last under the same headings added to it."""
    joined = blocks[:1]
    for block, ages in blocks[1:]:
        last = joined[-1][0]
        is_alike = block.names == last.names and _own_title(block) in ("", _own_title(last))
        if is_alike and small_number(block.cells[0, ages[0]]) - 1 == small_number(last.cells[-1, ages[0]]):
            cells, lines = np.vstack([last.cells, block.cells]), np.append(last.lines, block.lines)
            joined[-1] = replace(last, cells=cells, lines=lines), ages
        else:
            joined.append((block, ages))
    return joined


def _turned(sheet: Sheet) -> Sheet | None:
    """A sheet whose ages run across a row, with that row as its first column."""
    top = next((row for row, cells in enumerate(sheet.cells[:20]) if _counts_up(cells[1:])), None)
    if top is None:
        return None
    end = top + max(np.flatnonzero(sheet.cells[top:, 1:].any(axis=1))) + 1
    cells = sheet.cells[top:end].T.copy()
    cells[0, 0] = "age"
    title = np.full((1, cells.shape[1]), "", dtype=object)
    title[0, 0] = " ".join(map(sheet.text, [*sheet.cells[:top], *sheet.cells[end:]]))
    cells, numbers = np.vstack([title, cells]), np.append(-1, sheet.column_numbers)
    turned = Sheet(sheet.label, cells, numbers, np.full(len(cells), end - top), name=sheet.name)
    return replace(turned, row_numbers=numbers, column_numbers=sheet.row_numbers[top:end], notes=sheet.notes)


def _age_columns(block: Records, is_age_heading: Callable[[str], bool]) -> list[int]:
    named = [
        c for c, parts in enumerate(block.header.parts) if any(map(is_age_heading, [*parts, block.names[c]]))
    ]
    ages = {c: sum(map(bool, intervals(list(pd.unique(block.cells[:, c]))))) for c in named}
    return [c for c in named if ages[c] and 2 * ages[c] >= len(set(filter(is_value, block.cells[:, c])))]


def _by_contents(sheet: Sheet, options: ReadOptions) -> Iterator[tuple[Records, list[int]]]:
    """A table whose ages have no heading that is known. They are the column named, or one that counts up."""
    bare = without_header(sheet, options)
    given = bare.find(options.columns["age"]) if "age" in options.columns else None
    for column in range(min(len(bare.names), 3)) if given is None else given:
        rows = np.flatnonzero(each_label(bare.cells[:, column], is_age))
        if not rows.size:
            continue
        top = rows[0] - bool(rows[0] and any(np.delete(bare.cells[rows[0] - 1], column)))
        header = make_header(
            [sheet.text(row) for row in bare.cells[:top]], bare.cells[top : rows[0]], rows[0]
        )
        block = replace(bare, header=header, cells=bare.cells[rows[0] :], lines=bare.lines[rows[0] :])
        first, heading = block.cells[0, column], block.names[column]
        # Row numbers count up too. They start at 0 or 1, and have no heading or one that says so.
        may_number = first == "1" or (first == "0" and not heading and len(header.rows) > 0)
        is_likely = _may_be_age(heading) and (not may_number or (options.cells and not heading))
        if given or (is_likely and _counts_up(block.cells[:, column])):
            sheet.notes.append(f"{sheet.label}: {quote(block.name(column))} is taken as the age.")
            yield block, [column]
            return


def _runs(block: Records, ages: list[int], title: str, read: int) -> Iterator[ByAge]:
    """The runs of one block. `title` tells it from the other blocks of its sheet."""
    cells, sheet = block.cells, block.sheet
    is_numeric = np.column_stack([each_label(column, is_value) for column in cells.T])
    # Ages start afresh at a column that counts up beyond the first values, whatever it is called.
    later = range(ages[0] + 2, cells.shape[1])
    ages = [*ages, *(c for c in later if _counts_up(cells[:, c]) and _may_be_age(block.names[c]))]
    numbering = [
        c for c, name in enumerate(block.names) if c < ages[0] and not name and _counts_up(cells[:, c])
    ]
    others = [column for column in range(cells.shape[1]) if column not in (*ages, *numbering)]
    is_data = _data_rows(cells[:, ages[0]], is_numeric[:, others].sum(axis=1) > 0)
    if not is_data.any():
        return
    end = np.searchsorted(sheet.lines, block.lines[is_data][-1]) + 1
    below = [
        sheet.text(row)
        for row in takewhile(lambda row: np.count_nonzero(row) < 3, sheet.cells[end : end + 20])
    ]
    fixed = [c for c in others if len(set(cells[is_data, c])) == 1]
    remarks = [*block.header.title, *(below if not title or end + len(below) == len(sheet.cells) else [])]
    remarks += [f"{block.names[c]} {cells[is_data, c][0]}" for c in fixed] + [block.names[c] for c in ages]
    labels = _group_labels(block, ages[0], others, is_data)
    frame = pd.DataFrame(labels or {-1: np.full(len(cells), "", dtype=object)}, range(len(cells)))[is_data]
    groups, heading = frame.groupby(list(frame.columns), sort=False).indices, ""
    for column in others:
        # A heading over several columns is written once, in the first of them.
        heading = block.names[column] or (heading if is_numeric[:, column - 1].any() else "")
        age_column = max([age for age in ages if age < column], default=ages[0])
        # The last column of a select table may give the age reached.
        if ULTIMATE.search(heading) and column + 1 in ages and column + 2 not in others:
            age_column = column + 1
        for key, positions in groups.items() if column not in labels else ():
            rows = frame.index.to_numpy()[positions]
            rows = rows[(cells[np.ix_(rows, [age_column, column])] != "").any(axis=1)]
            if is_numeric[rows, column].any():
                name = " ".join(filter(None, [title, *np.atleast_1d(key).tolist(), heading]))
                yield ByAge(block, rows, age_column, column, name, remarks, read)


def _data_rows(ages: Cells, has_number: Mask) -> Mask:
    """The rows with numbers, and those with an age among them. Totals and numbered footnotes are not."""
    numbers = np.array([*map(small_number, ages)])
    goes_on = np.append(False, numbers[1:] - 1 == numbers[:-1]) & np.isfinite(numbers)
    is_inside = np.logical_or.accumulate(has_number[::-1])[::-1]
    is_inside |= np.logical_and.accumulate(is_inside | goes_on) & has_number.any()
    return (has_number | (is_inside & each_label(ages, is_age))) & ~each_label(ages, is_aside)


def _counts_up(column: Cells) -> bool:
    """Whether a column starts with ages one after another. The first may be like ``<= 20``."""
    ends = [span[1] for span in intervals([cell for cell in column[:200] if is_age(cell)][:10]) if span]
    return len(ends) > 2 and bool((np.diff(ends[:-1]) == 1).all()) and ends[-1] > ends[-2]


def _may_be_age(heading: str) -> bool:
    is_other = _NOT_AN_AGE.within(heading) or _OF_A_VALUE.within(heading) or vocabulary.YEAR.within(heading)
    return not (is_other or vocabulary.sex_in(heading) or vocabulary.quantity_of(heading))


def _own_title(block: Records) -> str:
    """The last line of the title in a block's own columns."""
    end = block.header.start - len(block.header.rows)
    above = block.sheet.cells[end - len(block.header.title) : end, block.left : block.left + len(block.names)]
    return next(filter(None, map(block.sheet.text, above[::-1])), "")


def _group_labels(block: Records, age: int, others: list[int], is_data: Mask) -> dict[int, Cells]:
    """Where ages come again, the columns that tell the rows apart. Headings between rows are column -1."""
    cells = block.cells
    most = max(Counter(filter(None, cells[is_data, age])).values(), default=0)
    if most < 2:
        return {}
    labels = {}
    for column in others:
        filled = pd.Series(cells[:, column]).where(is_data & (cells[:, column] != "")).ffill().fillna("")
        # A label keeps its first spelling.
        spellings = {words(label): label for label in pd.unique(filled[is_data])[::-1]}
        is_fraction = any(re.search(r"\d[.,]\d", label) for label in spellings.values() if is_value(label))
        if 1 < len(spellings) <= min(most, is_data.sum() / 2) and not is_fraction:
            shown = {
                x: f"{block.names[column]} {x}".strip() if x.isdigit() else spellings.get(words(x))
                for x in set(filled)
            }
            labels[column] = filled.map(shown).to_numpy()
    headings = pd.Series(
        [None if data else block.sheet.text(row) for data, row in zip(is_data, cells, strict=True)]
    )
    sections = (
        headings.where(cells.astype(bool).sum(axis=1) == 1).ffill().fillna(" ".join(block.header.title[-1:]))
    )
    return labels | ({-1: sections.to_numpy()} if sections[is_data].nunique() > 1 else {})


def named(runs: Sequence[ByAge], name: str) -> list[ByAge]:
    """The runs whose names hold all the words of a name; failing that, with their sheet's name or title."""
    sexes = sexes_of(runs)
    in_names = {word for run in runs for word in words(run.name)}
    plain = " ".join(vocabulary.sex_in(word) or word for word in words(name))

    def describe(run: ByAge, context: str) -> str:
        # A word that is in the names of some runs is not given to the others by a title that they share.
        rest = " ".join(word for word in words(context) if word not in in_names)
        return f"{run.name} {sexes[run] or vocabulary.sex_in(context)} {rest}".strip()

    for texts in (
        [run.name for run in runs],
        [describe(run, "") for run in runs],
        [describe(run, run.block.sheet.name) for run in runs],
        [describe(run, " ".join([run.block.sheet.name, *run.block.header.title])) for run in runs],
    ):
        matches = [runs[index] for index in find_name(name, texts) or find_name(plain, texts)]
        # A title that speaks of both sexes does not make the women's column the men's.
        if matches := [
            run for run in matches if not sexes[run] or vocabulary.sex_in(name) in ("", sexes[run])
        ]:
            return matches
    raise InputError(
        f"{runs[0].block.sheet.file or runs[0].block.sheet.label} has no table {quote(name)}. Choose among "
        f"{_in_full([run.name for run in runs])} with {option('table_name', 'NAME')}."
    )


def sexes_of(runs: Sequence[ByAge]) -> dict[ByAge, str]:
    """The sex that each run's name states. Letters such as M and F, or qx and qy, count if both are there."""
    letters = {letter for run in runs for letter in _SEX_LETTER.findall(run.name)}
    codes = sorted(letters - {"qx", "qy"})
    meanings = dict(zip(codes, vocabulary.sexes_of(codes, " ".join(runs[0].block.names)), strict=True))
    meanings = meanings if {"male", "female"} <= set(meanings.values()) else {}
    meanings |= {"qx": "male", "qy": "female"} if "qy" in letters else {}
    coded = {run: next(filter(None, map(meanings.get, _SEX_LETTER.findall(run.name))), "") for run in runs}
    return {run: vocabulary.sex_in(run.name) or coded[run] for run in runs}


def require_one(runs: Sequence[ByAge], names: Sequence[str]) -> None:
    """Ask for a sheet or a name, unless the runs are of one table. `names` has that of each run's table."""
    sheets = list({id(run.block.sheet): run.block.sheet for run in runs}.values())
    if len(sheets) > 1:
        raise InputError(
            f"{sheets[0].file} has tables in several sheets: {sheet_list(sheets)}. "
            f"Choose one with {option('sheet', sheets[0].name)}."
        )
    if len(set(names)) > 1:
        raise InputError(
            f"{sheets[0].label} has several tables: {_in_full(names)}. Choose one by words from its name, as "
            f"with {option('table_name', names[0])}."
        )


def _in_full(names: Sequence[str]) -> str:
    """Names are not cut short, since they often differ only at the end."""
    distinct = list(dict.fromkeys(names))
    return ", ".join(repr(name[-150:]) for name in distinct[:30]) + " and more" * (len(distinct) > 30)
