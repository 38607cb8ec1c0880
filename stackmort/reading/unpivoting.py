"""The third step: from a block in any layout to a long table."""

import re

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import is_age, is_aside, parse_age
from stackmort.data.vocabulary import quantity_of, says
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.block import Block
from stackmort.reading.options import CELLS, column_option
from stackmort.reading.schema import ROLES, Schema, holds, may_head
from stackmort.reading.sheet import Cells, Indices, Mask, NotATableError, each_label
from stackmort.reading.splitting import first_row, is_remark
from stackmort.reading.table import Label, Table
from stackmort.reading.values.numbers import is_number, is_placeholder
from stackmort.reading.values.years import is_recent_year, parse_year

Hints = list[frozenset[str]]


def unpivot(block: Block, schema: Schema) -> Table:
    """Tell the columns of numbers from those of labels, and give each number the labels that apply to it.

    `where` picks among the columns as ``heading``, and among the headings between the rows as ``section``.
    """
    cells, filled = block.cells, block.cells.astype(bool)
    full = np.flatnonzero(filled.sum(axis=1) > 1)
    spaced = cells[np.append(full[:5], full[5 :: full.size // 23 + 1])]
    sample = spaced[[any(map(_is_figure, row)) and not is_remark(row) for row in spaced]]
    hints = [_hints(block, column, schema, texts) for column, texts in enumerate(sample.T)]
    across, rests = _across(block, schema, hints, sample)
    columns = _across_columns(block, across) if across else _value_columns(block, hints, sample)
    others = np.setdiff1d(range(columns.max(initial=0) if across else len(hints)), columns)
    is_data = np.zeros(0, dtype=bool)
    if sample.size and columns.size:
        is_data = _data_rows(block, filled, columns, others, sample[0])
    if not is_data.any():
        raise NotATableError(
            f"{block.sheet.label} has no numbers by {' and '.join(schema.axes)}: no cell has a number. "
            f"{first_row(block.sheet)}. Name the columns with {column_option(schema.axes[0])} and so on, or "
            f"{CELLS}."
        )
    heading = Label.of("heading", rests, across=True)
    labels = [*_row_labels(block, filled, is_data, others, columns[0], hints), heading, *across]
    table = Table(block, np.flatnonzero(is_data), columns, heading, labels)
    _name_from_title(block, [one for one in labels if one.name.startswith("column ")])
    for label in labels:
        # Rows of totals may be marked in a column of notes, and then leave some of their labels empty.
        if "Total" in label.texts and table.texts(label)[:2] == ["", "Total"] and not label.across:
            table = table.take(label, "Total".__ne__)
    return table


def is_spelled_age(cell: str) -> bool:
    """Whether a cell can only be an age, as ``60 years`` and ``85+`` can."""
    return not is_number(cell) and is_age(cell)


def _is_figure(cell: str) -> bool:
    """Whether a cell is a number, or a sign in place of one."""
    return is_number(cell.rstrip("% ")) or bool(cell and is_placeholder(cell))


def _hints(block: Block, column: int, schema: Schema, sample: Cells) -> frozenset[str]:
    """The roles that the user gives a column, or that both its heading and its cells allow."""
    roles = [role for role, name in block.options.columns.items() if column in block.find(name)]
    if not roles and not any(is_age(part) or is_recent_year(part) for part in block.parts[column]):
        roles = [
            role
            for role in schema.roles
            if may_head(block.names[column], role) and holds(sample, ROLES[role][0])
        ]
    return frozenset(["cohort"] if "cohort" in roles else roles)


def _across(block: Block, schema: Schema, hints: Hints, sample: Cells) -> tuple[list[Label], list[str]]:
    """The years and ages that run across the header, and what is left of each heading without them."""
    labels, rests = [], [parts[::-1] for parts in block.parts]
    down = set().union(*hints, ["age"] * any(holds(cells, is_spelled_age) for cells in sample.T[:30]))
    for role, parse in (("year", is_recent_year), ("age", parse_age)):
        found = [
            next(filter(parse, parts), "") * hint.isdisjoint(ROLES)
            for parts, hint in zip(rests, hints, strict=True)
        ]
        is_enough = len({*found, ""}) > 2 or (role == "year" and found[-1].isdigit())
        if role in down or role not in schema.roles or not is_enough:
            continue
        for column, parts in enumerate(rests):
            unknown = (part for part in parts if says(part, "unknown") and any(found[:column]))
            if text := found[column] or next(unknown, ""):
                found[column] = text
                rest = re.sub(r"\d+\+?", " ", text) if role == "year" else getattr(parse(text), "strange", "")
                parts[parts.index(text)] = rest
        labels.append(Label.of(role, found, across=True, hints=frozenset([role])))
    return labels, [" ".join(" ".join(parts[::-1]).split()) for parts in rests]


def _across_columns(block: Block, across: list[Label]) -> Indices:
    """The columns that have a year or an age. A damaged heading must not lose its column without a word."""
    has = np.all([np.array([*map(bool, label.texts)])[label.codes] for label in across], axis=0)
    for column in np.flatnonzero(~has):
        name = block.names[column]
        if (
            column >= max(has.argmax() - 1, 1)
            and re.fullmatch(r"(?i)\d.*|#.*|nan?|n/a|inf", name)
            and not is_aside(name)
        ):
            raise InputError(
                f"{block.sheet.label}: the heading {quote(name)} is not a single {across[0].name}. If that "
                f"column is no part of the table, {CELLS}. A range may have several parts, as in A:D,F:K."
            )
    for row in block.headings[:-1, has]:
        # A heading is taken to start at its own column. One in the middle of its span would shift the span.
        if np.count_nonzero(row) > 1 and not row[0]:
            raise InputError(
                f"{block.sheet.label}: it is not clear which columns the headings "
                f"{listing(filter(None, row))} cover. For one of them, {CELLS}. A range may have several "
                "parts, as in A:A,E:G."
            )
    return np.flatnonzero(has)


def _value_columns(block: Block, hints: Hints, sample: Cells) -> Indices:
    """The columns of numbers, apart from those that are codes for something."""
    keys = [column for column, hint in enumerate(hints) if hint & {*ROLES, "sex"}] or [0]
    picked = [column for name in block.options.where for column in block.find(name)[:1]]
    numeric = []
    for column, name in enumerate(block.names):
        # A column that is named outright is read even if it is full of text, so that the text is reported.
        is_outright = quantity_of(name) not in ("", "population") and not vocabulary.without_quantity(name)
        is_numeric = hints[column] or is_outright or holds(sample[:, column], _is_figure)
        if is_numeric and column not in keys + picked and (name or column > keys[-1]):
            numeric.append(column)
    values = [c for c in numeric if hints[c] or not _is_code(block.names[c], block.cells[:, c], sample[:, c])]
    return np.array(values or numeric[-1:], dtype=int)


def _is_code(name: str, cells: Cells, sample: Cells) -> bool:
    """Whether a column has a few whole numbers again and again, under a heading that names no count."""
    if not ("0" + "".join(sample)).isdigit():
        return False
    if vocabulary.COUNT_OR_CODE.match(name):
        return len(set(sample)) <= min(3, sample.size / 4) and max(map(len, sample)) < 4
    if not name or quantity_of(name) or vocabulary.function_of(name) or vocabulary.sex_of(name):
        return False
    is_repeated = 3 * len(set(cells)) <= cells.size and not vocabulary.VALUE.match(name)
    return is_repeated or says(name, "sex", "place", "year", "duration")


def _data_rows(block: Block, filled: Mask, columns: Indices, others: Indices, first: Cells) -> Mask:
    """The rows that are not headings, comments or footnotes. One may have lost its numbers."""
    cells, is_data = block.cells, filled[:, columns].sum(axis=1) > 0
    keys = [(column, kind) for column in others for kind in (parse_year, is_age) if kind(first[column])]
    for column, kind in keys[-1:]:
        # A row with no numbers is a heading, unless its last label is like those of the other rows.
        is_data[~is_data] = [*map(bool, map(kind, cells[~is_data, column]))]
    is_data &= ~each_label(cells[:, 0], lambda cell: is_remark([cell]))
    for row in block.headings:
        again = np.flatnonzero(cells[:, columns[-1]] == row[columns[-1]])
        again = again[(cells[again] == row).all(axis=1)]
        is_data[again] = filled[again] = False
    ends = (row + 1 for row in np.flatnonzero(is_data)[::-1] if any(map(_is_figure, cells[row, columns])))
    end = next(ends, 0)
    # Straight below the numbers, only a first footnote cannot be the table's next row.
    is_next = np.diff(block.lines, prepend=block.lines[0] - 1)[end:] == 1
    is_next &= each_label(cells[end:, 0], re.compile(r"(?!1$)\D?\d").match)
    is_data[end:] = np.logical_and.accumulate(is_data[end:] & is_next)
    return is_data


def _row_labels(
    block: Block, filled: Mask, is_data: Mask, others: Indices, start: int, hints: Hints
) -> list[Label]:
    """A label for each column, and one for the headings between the rows. The numbers `start` at a column."""
    labels, places = [], np.arange(len(filled))
    first, last = places[is_data][[0, -1]]
    between = ~is_data & filled.any(axis=1) & (places < last)
    for column in others:
        cells, written = block.cells[:, column], filled[:, column]
        # A label may be written once for a run of rows, as merged cells and many offices do.
        if column < start and written[is_data].mean() <= 0.6 and written[: first + 1].any():
            cells = cells[np.maximum.accumulate(places * written)]
            between &= ~written
        labels.append(Label.of(block.name(column), cells, hints=hints[column]))
    if starts := [row for row in places[between] if not is_remark(block.cells[row])]:
        # Lines that follow each other are one heading. The first may stand above the header.
        runs = np.split(starts, np.flatnonzero(np.diff(is_data.cumsum()[starts])) + 1)
        texts = [" ".join(map(block.sheet.text, block.cells[run])) for run in runs]
        titles = np.array([" ".join(block.title[-len(runs[0]) :]), *texts], dtype=object)
        labels.append(Label.of("section", titles[np.searchsorted([run[0] for run in runs], places, "right")]))
    return labels


def _name_from_title(block: Block, unnamed: list[Label]) -> None:
    """PxWeb leaves the labels without headings, and lists them in the title. Each may follow its code."""
    listed = "".join(re.findall(r" (?:by|efter|etter|eftir|nach|selon|por) (.+)", "".join(block.title[:1])))
    names = re.split(r", | (?:and|och|og|und|et|y) ", listed)[: -len(block.headings)]
    if len(unnamed) == 2 * len(names):
        names = [name + suffix for name in names for suffix in (" code", "")]
    if len(unnamed) == len(names) > 1:
        for label, name in zip(unnamed, names, strict=True):
            label.name = name
