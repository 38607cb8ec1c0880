"""The third step: from a block in any layout to a long table."""

import re
from itertools import chain

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.ages import is_age, is_aside, parse_age
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.block import Block
from stackmort.reading.options import CELLS
from stackmort.reading.schema import ROLES, Schema, holds, may_head
from stackmort.reading.sheet import Cells, Indices, Mask, NotATableError, each_label
from stackmort.reading.splitting import is_remark
from stackmort.reading.table import Label, Table
from stackmort.reading.values.numbers import is_number, is_placeholder
from stackmort.reading.values.years import is_recent_year, parse_year

#: The names under which `where` picks among the columns, and among the headings between the rows.
HEADING, SECTION = "heading", "section"


def unpivot(block: Block, schema: Schema) -> Table:
    """Tell the columns of numbers from those of labels, and give each number the labels that apply to it."""
    cells, filled = block.cells, block.cells.astype(bool)
    full = np.flatnonzero(filled.sum(axis=1) > 1)
    spaced = cells[np.append(full[:5], full[5 :: full.size // 23 + 1])]
    sample = spaced[[any(map(is_figure, row)) and not is_remark(row) for row in spaced]]
    if not sample.size:
        raise NotATableError(f"{block.sheet.label} has no rows of numbers below its header. Check the file.")
    hints = [_hints(block, column, schema, sample) for column in range(cells.shape[1])]
    across, rests = _across(block, schema, hints, sample)
    columns = _across_columns(block, across) if across else _value_columns(block, hints, sample)
    others = np.setdiff1d(np.arange(cells.shape[1]), columns)
    others = others[others < columns[-1]] if across else others
    is_data = _data_rows(block, filled, columns, others, sample[0])
    heading = Label.of(HEADING, rests, across=True)
    labels = [*_row_labels(block, filled, is_data, others, columns[0], hints), heading, *across]
    table = Table(block, np.flatnonzero(is_data), columns, heading, labels)
    _name_from_title(table, len(block.headings))
    for label in labels:
        # Rows of totals may be marked in a column of notes, and then leave some of their labels empty.
        if len(label.texts) < 2000 and table.texts(label)[:2] == ["", "Total"] and not label.across:
            table = table.take(label, "Total".__ne__)
    return table


def is_spelled_age(cell: str) -> bool:
    """Whether a cell can only be an age, as ``60 years`` and ``85+`` can."""
    return not is_number(cell) and is_age(cell)


def is_figure(cell: str) -> bool:
    """Whether a cell is a number, or a sign in place of one."""
    return is_number(cell.rstrip("% ")) or bool(cell and is_placeholder(cell))


def _hints(block: Block, column: int, schema: Schema, sample: Cells) -> frozenset[str]:
    """The roles that the user gives a column, or that both its heading and its cells allow."""
    if given := [role for role, name in block.options.columns.items() if column in block.find(name)]:
        return frozenset(given)
    if any(is_age(part) or is_recent_year(part) for part in block.parts[column]):
        return frozenset()
    roles = [role for role in schema.roles if may_head(block.names[column], role)]
    roles = [role for role in roles if holds(sample[:, column], ROLES[role][0])]
    return frozenset(["cohort"] if "cohort" in roles else roles)


def _across(
    block: Block, schema: Schema, hints: list[frozenset[str]], sample: Cells
) -> tuple[list[Label], list[str]]:
    """The years and ages that run across the header, and what is left of each heading without them."""
    labels, rests = [], [list(parts) for parts in block.parts]
    for role, parse in (("year", is_recent_year), ("age", parse_age)):
        found = [
            next(filter(parse, parts[::-1]), "") if not hint & ROLES.keys() else ""
            for parts, hint in zip(rests, hints, strict=True)
        ]
        is_enough = len(set(found) - {""}) > 1 or (role == "year" and found[-1].isdigit())
        is_down = role in chain(*hints) or (
            role == "age" and any(holds(cells, is_spelled_age) for cells in sample.T[:30])
        )
        if role not in schema.roles or is_down or not is_enough:
            continue
        first = next(column for column, text in enumerate(found) if text)
        for column, parts in enumerate(rests[first:], first):
            if text := found[column]:
                age = parse_age(text)
                parts[parts.index(text)] = (
                    age.strange if age and role == "age" else re.sub(r"\d+\+?", " ", text)
                )
            elif text := next((part for part in parts if vocabulary.says(part, "unknown")), ""):
                found[column] = text
                parts.remove(text)
        labels.append(Label.of(role, found, across=True, hints=frozenset([role])))
    return labels, [" ".join(" ".join(parts).split()) for parts in rests]


def _across_columns(block: Block, across: list[Label]) -> Indices:
    """The columns that have a year or an age. A damaged heading must not lose its column without a word."""
    has = np.logical_and.reduce([np.array(label.texts, dtype=object)[label.codes] != "" for label in across])
    for column in range(has.argmax() and has.argmax() - 1, has.size):
        name = block.names[column]
        is_damaged = re.fullmatch(r"(?i)\d.*|#.*|nan?|n/a|inf", name) and not is_aside(name) and column
        if is_damaged and not has[column]:
            raise InputError(
                f"{block.sheet.label}: the heading {quote(name)} is not a single {across[0].name}. If that "
                f"column is no part of the table, {CELLS}. A range may have several parts, as in A:D,F:K."
            )
    for row in block.headings[:-1, has]:
        # A heading is taken to start at its own column. One in the middle of its span would shift the span.
        if not row[0] and len(headings := list(filter(None, row))) > 1:
            raise InputError(
                f"{block.sheet.label}: it is not clear which columns the headings {listing(headings)} cover. "
                f"For one of them, {CELLS}. A range may have several parts, as in A:A,E:G."
            )
    return np.flatnonzero(has)


def _value_columns(block: Block, hints: list[frozenset[str]], sample: Cells) -> Indices:
    """The columns of numbers, apart from those that are codes for something."""
    keys = [column for column, hint in enumerate(hints) if hint & {*ROLES, "sex"}] or [0]
    picked = [column for name in block.options.where for column in block.find(name)[:1]]
    numeric, codes = [], []
    for column, name in enumerate(block.names):
        # A column that is named outright is read even if it is full of text, so that the text is reported.
        is_outright = vocabulary.quantity_of(name) not in (
            "",
            "population",
        ) and not vocabulary.without_quantity(name)
        is_numeric = hints[column] or is_outright or holds(sample[:, column], is_figure)
        if is_numeric and column not in keys + picked and (name or column > keys[-1]):
            numeric.append(column)
            codes += [column] * (not hints[column] and _is_code(block, column, sample))
    if not numeric:
        raise NotATableError(f"{block.sheet.label} has no column of numbers among {listing(block.names)}.")
    return np.array([column for column in numeric if column not in codes] or numeric[-1:])


def _is_code(block: Block, column: int, sample: Cells) -> bool:
    """Whether a column has a few whole numbers again and again, under a heading that names no count."""
    name = block.names[column]
    if not all(cell.isdigit() or not cell for cell in sample[:, column]):
        return False
    if words(name) in (("n",), ("nx",), ("pop",)):  # the width of an age group, or a population's code
        return (
            len(set(sample[:, column])) <= min(3, len(sample) / 4)
            and len(max(sample[:, column], key=len)) < 4
        )
    is_known = vocabulary.quantity_of(name) or vocabulary.function_of(name) or vocabulary.sex_of(name)
    is_label = vocabulary.says(name, "sex", "place", "year", "duration") and not vocabulary.says(
        name, "total"
    )
    is_repeated = 3 * len(set(block.cells[:, column])) <= len(block.cells)
    return not is_known and (is_label or (is_repeated and bool(name) and not vocabulary.VALUE.match(name)))


def _data_rows(block: Block, filled: Mask, columns: Indices, others: Indices, first: Cells) -> Mask:
    """The rows that are not headings, comments or footnotes. One may have lost its numbers."""
    cells, is_data = block.cells, filled[:, columns].any(axis=1)
    keys = [column for column in others if is_age(first[column]) or parse_year(first[column])]
    for column in keys[-1:]:
        # A row with no numbers is a heading, unless its last label is like those of the other rows.
        kind = is_age if is_age(first[column]) else parse_year
        is_data[~is_data] = each_label(cells[~is_data, column], lambda cell: bool(kind(cell)))  # noqa: B023
    is_data &= ~each_label(cells[:, 0], lambda cell: is_remark([cell]))
    for row in block.headings:
        again = np.flatnonzero(cells[:, columns[-1]] == row[columns[-1]])
        again = again[(cells[again] == row).all(axis=1)]
        is_data[again], filled[again] = False, False
    last = next(
        (row for row in np.flatnonzero(is_data)[::-1] if any(map(is_figure, cells[row, columns]))), -1
    )
    # Straight below the numbers, only a first footnote cannot be the table's next row.
    while last + 1 < len(cells) and (last < 0 or block.lines[last + 1] == block.lines[last] + 1):
        if not (is_data[last + 1] and re.match(r"(?!1$)\D?\d", cells[last + 1, 0])):
            break
        last += 1
    is_data[last + 1 :] = False
    if not is_data.any():
        raise NotATableError(f"{block.sheet.label}: no cell has a number. Check the file.")
    return is_data


def _row_labels(
    block: Block, filled: Mask, is_data: Mask, others: Indices, values: int, hints: list[frozenset[str]]
) -> list[Label]:
    """A label for each column, and one for the headings between the rows. `values` is the first number's."""
    labels, places = [], np.arange(len(filled))
    first, last = np.flatnonzero(is_data)[[0, -1]]
    between = ~is_data & filled.any(axis=1) & (places < last)
    for column in others:
        cells = block.cells[:, column]
        # A label may be written once for a run of rows, as merged cells and many offices do.
        if column < values and filled[is_data, column].mean() <= 0.6 and filled[: first + 1, column].any():
            cells = cells[np.maximum.accumulate(np.where(filled[:, column], places, 0))]
            between &= ~filled[:, column]
        name = block.name(column) if block.names[column] else ""
        labels.append(Label.of(name, cells, hints=hints[column]))
    starts = [row for row in np.flatnonzero(between) if not is_remark(block.cells[row])]
    if starts:
        # Lines that follow each other are one heading. The first may stand above the header.
        runs = np.split(starts, np.flatnonzero(np.diff(is_data.cumsum()[starts])) + 1)
        texts = [" ".join(map(block.sheet.text, block.cells[run])) for run in runs]
        titles = np.array([" ".join(block.title[-len(runs[0]) :]), *texts], dtype=object)
        labels.append(Label.of(SECTION, titles[np.searchsorted([run[0] for run in runs], places, "right")]))
    return labels


def _name_from_title(table: Table, across: int) -> None:
    """PxWeb leaves the labels without headings, and lists them in the title. Each may follow its code."""
    unnamed = [label for label in table.labels if not label.name]
    listed = re.search(r" (?:by|efter|etter|eftir|nach|selon|por) (.+)", "".join(table.block.title[:1]))
    names = re.split(r", | (?:and|och|og|und|et|y) ", listed[1])[:-across] if listed and unnamed[1:] else []
    if len(unnamed) == 2 * len(names):
        names = [name + suffix for name in names for suffix in (" code", "")]
    for label, name in zip(
        unnamed, names if len(names) == len(unnamed) else [""] * len(unnamed), strict=True
    ):
        label.name = name
    for column, label in enumerate(table.labels):
        label.name = label.name or table.block.letter(min(column, len(table.block.names) - 1))
