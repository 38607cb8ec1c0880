"""A sheet, understood: which cells hold which quantity for which sex."""

import re
from dataclasses import dataclass, field

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data._readers import vocabulary
from stackmort.data._readers.axes import Axes, find_axes
from stackmort.data._readers.columns import ValueColumn, find_values
from stackmort.data._readers.header import Header, find_header
from stackmort.data._readers.options import WARNING, Options, where_option
from stackmort.data._readers.rows import Rows, find_rows, per_cell
from stackmort.data._readers.sheet import Cells, Sheet
from stackmort.data._words import listing, quote, words
from stackmort.errors import InputError

_HMD_TITLE = re.compile(
    r"(.+?),\s*(?:Total Population,?\s*)?(?:Deaths|Exposure to risk|Death rates|Population size)\s*\("
    r"(?:period|Lexis|abridged|1-year|5-year)",
    re.IGNORECASE,
)
HEADING = "heading"
"""The name under which `where` picks among the columns of a wide table."""


@dataclass
class Block:
    """The cells of one quantity for one sex."""

    rows: NDArray[np.int64]
    columns: list[ValueColumn]
    basis: str
    """What shows that they are that quantity."""
    context: str
    """The labels that apply to them alone, which may give a unit or a date."""


@dataclass
class Table:
    """A sheet with its parts found."""

    sheet: Sheet
    header: Header
    axes: Axes
    rows: Rows
    values: list[ValueColumn]
    others: list[int]
    """The columns that are not the age, the year, the sex or a quantity."""
    blocks: dict[tuple[str, str], Block] = field(default_factory=dict)
    """By (quantity, sex), with an empty string for what the sheet does not say."""
    places: dict[str, str] = field(default_factory=dict)
    """Whose data these are, by the kind of evidence."""
    options_used: set[str] = field(default_factory=set)

    @property
    def is_hmd(self) -> bool:
        """Whether this has the title or the very layout of the Human Mortality Database."""
        layout = self.rows.names[:2] == ["Year", "Age"] and self.rows.names[-3:] == [
            "Female",
            "Male",
            "Total",
        ]
        return "title" in self.places or (layout and self.sheet.separator == " ")


def understand(sheet: Sheet, options: Options, declared: str = "") -> Table:
    """Find the parts of a sheet. `declared` is the quantity that the user says it holds."""
    header = find_header(sheet, options)
    axes = find_axes(sheet, header, options)
    rows = find_rows(sheet, header, axes)
    values = find_values(sheet, header, axes, rows, options)
    taken = {*axes.keys, *(value.index for value in values)}
    table = Table(sheet, header, axes, rows, values, [c for c in range(len(rows.names)) if c not in taken])
    table.options_used = {f"columns {role}" for role, name in options.columns.items() if header.find(name)}
    _apply_where(table, options)
    measures = _measure_column(table)
    sexes = _sex_column(table, options)
    _find_places(table)
    _make_blocks(table, measures, sexes, declared)
    spare = [rows.names[c] for c in table.others if c != axes.cohort and table.rows.cells[:, c].any()]
    if unused := [name for name in spare if not vocabulary.PLACE.within(name) and name not in options.where]:
        sheet.notes.append(f"{sheet.label}: columns not used: {listing(unused)}.")
    return table


def distinct(table: Table, column: int) -> list[str]:
    """The values in a column, each once."""
    return list(pd.unique(table.rows.cells[:, column]))


def heading_of(value: ValueColumn) -> str:
    """What a column of a wide table is called apart from its year or age."""
    return " ".join(re.sub(r"\d+", " ", value.name).split())


def _apply_where(table: Table, options: Options) -> None:
    for name, wanted in options.where.items():
        column = next((c for c in table.others if words(table.rows.names[c]) == words(str(name))), None)
        if column is not None:
            labels = table.rows.cells[:, column]
        elif name == HEADING and table.axes.across:
            labels = np.array([heading_of(value) for value in table.values], dtype=object)
        else:
            continue
        kept = labels == str(wanted)
        if not kept.any():
            kept = np.array([label.casefold() == str(wanted).strip().casefold() for label in labels])
        if not kept.any():
            raise InputError(
                f"{table.sheet.label} has no {quote(wanted)} under {quote(name)}. "
                f"Choose among {listing(pd.unique(labels), 20)}."
            )
        if column is None:
            table.values = [value for value, keep in zip(table.values, kept, strict=True) if keep]
        else:
            table.rows = table.rows.take(kept)
        table.options_used.add(f"where {name}")
        table.sheet.notes.append(f"{table.sheet.label}: only {name} = {quote(wanted)} is used.")


def _measure_column(table: Table) -> Cells | None:
    """Each row's label, if a column says row by row which quantity the numbers are."""
    if any(value.quantity for value in table.values):
        return None
    for column in table.others:
        labels = distinct(table, column)
        if 1 < len(labels) <= 30 and not vocabulary.DERIVED.within(
            table.rows.names[column].replace("type", "")
        ):
            quantities = [vocabulary.quantity_of(label) for label in labels]
            if len(set(quantities) - {""}) > 1 or (
                any(quantities) and table.rows.names[column] != "section" and all(quantities)
            ):
                if skipped := [
                    label for label, quantity in zip(labels, quantities, strict=True) if not quantity
                ]:
                    table.sheet.notes.append(
                        f"{table.sheet.label}: rows of {listing(skipped)} were left out."
                    )
                return table.rows.cells[:, column]
    return None


def _sex_column(table: Table, options: Options) -> Cells | None:
    """Each row's sex, if a column gives it. An empty string marks a row to leave out."""
    given = table.header.find(options.columns["sex"]) if "sex" in options.columns else []
    named = given or [c for c in table.others if vocabulary.SEX.within(table.rows.names[c])]
    for column in [c for c in named if c in table.others] + table.others:
        labels = distinct(table, column)
        sexes = vocabulary.sexes_of(labels) if len(labels) <= 12 else [""] * len(labels)
        spelled = all(sexes) and (any(map(vocabulary.sex_in, labels)) or {"male", "female"} <= set(sexes))
        if not (spelled or (column in named and any(sexes))):
            continue
        for label, sex in zip(labels, sexes, strict=True):
            if sex:
                continue
            if not (vocabulary.UNKNOWN.within(label) or label.lower() in ("u", "x", "other", "divers")):
                line = table.rows.lines[(table.rows.cells[:, column] == label).argmax()]
                raise InputError(
                    f"{table.sheet.at(line)}: {quote(label)} is not a sex. Write male, female or total, or "
                    f"pick rows with {where_option(table.rows.names[column], labels[0])}."
                )
            table.sheet.notes.append(f"{table.sheet.label}: rows whose sex is {quote(label)} were left out.")
        if len(set(sexes)) == len(labels):
            table.others.remove(column)
        return per_cell(table.rows.cells[:, column], vocabulary.sexes_of)
    for column in named:
        if len(labels := distinct(table, column)) > 1:
            raise InputError(
                f"{table.sheet.label} gives the sex as {listing(labels)}, and does not say which is which. Pick "
                f"one with {where_option(table.rows.names[column], labels[0])}, and say what it is with --sex."
            )
    return None


def _find_places(table: Table) -> None:
    sheet = table.sheet
    if title := _HMD_TITLE.match(" ".join(" ".join(table.header.title).split())[:300]):
        table.places["title"] = re.sub(r"^(The |\d+\.)", "", title[1]).replace(" ,", ",").strip(" ,")
    for column in table.others:
        name = table.rows.names[column]
        if vocabulary.PLACE.within(name):
            labels = distinct(table, column)
            if len(labels) > 1:
                raise InputError(
                    f"{sheet.label} has several values under {quote(name)}: {listing(labels)}. "
                    f"Choose one with {where_option(name, labels[0])}."
                )
            if labels[0] and not vocabulary.TOTAL.match(labels[0]):
                table.places[f"column {' '.join(words(name))}"] = labels[0]
    if code := re.match(r"([A-Z]{3}[A-Z_]{0,5})\.[A-Z]", sheet.name.rpartition("/")[2] or sheet.file):
        table.places["file name"] = code[1]


def _sheet_quantity(table: Table) -> tuple[str, str]:
    """The quantity of numbers that no header names, and the evidence for it."""
    title, name = table.header.title, table.sheet.name.rpartition("/")[2]
    constants = [labels[0] for column in table.others if len(labels := distinct(table, column)) == 1]
    corner = [table.rows.names[column] for column in table.axes.keys] if table.axes.across else []
    evidence = [
        (" ".join(title), "its title"),
        (name, "the sheet's name"),
        (" ".join(constants), "its labels"),
    ]
    evidence += [(" ".join(corner), "its header"), (table.sheet.file, "the file's name")]
    for text, basis in evidence:
        found = vocabulary.quantities_in(text)
        if len(found) == 1:
            return found[0], basis
        if not found and basis.endswith("name") and (quantity := vocabulary.quantity_of(text)):
            return quantity, basis
    return "", ""


def _sheet_sex(table: Table) -> str:
    sheet, title = table.sheet, " ".join(table.header.title)
    for text, basis in (
        (sheet.name, "the sheet's name"),
        (title, "its title"),
        (sheet.file, "the file's name"),
    ):
        whole = vocabulary.TOTAL.match(vocabulary.without_quantity(sheet.name)) and text == sheet.name
        if sex := vocabulary.sex_in(text) or ("total" if whole or "both sexes" in text.lower() else ""):
            sheet.notes.append(f"{sheet.label}: the sex is taken as {sex}, going by {basis}.")
            return sex
    return ""


def _make_blocks(table: Table, measures: Cells | None, sexes: Cells | None, declared: str) -> None:
    count = len(table.rows.cells)
    unnamed = measures is None and not any(value.quantity for value in table.values)
    quantity, basis = _sheet_quantity(table) if unnamed else ("", "")
    sex = _sheet_sex(table) if sexes is None and not table.values[0].sex else ""
    constants = " | ".join(
        labels[0] for column in table.others if len(labels := distinct(table, column)) == 1
    )
    by_column: dict[tuple[str, str], list[ValueColumn]] = {}
    for value in table.values:
        by_column.setdefault((value.quantity, value.sex), []).append(value)
    row_quantities = (
        np.full(count, "")
        if measures is None
        else per_cell(measures, lambda x: [*map(vocabulary.quantity_of, x)])
    )
    row_sexes = np.full(count, "") if sexes is None else sexes
    groups = pd.DataFrame({"quantity": row_quantities, "sex": row_sexes}).groupby(
        ["quantity", "sex"], sort=False
    )
    for (row_quantity, row_sex), rows in groups.indices.items():
        if (measures is not None and not row_quantity) or (sexes is not None and not row_sex):
            continue
        for (own_quantity, own_sex), columns in by_column.items():
            label = columns[0].name if measures is None else measures[rows[0]]
            key = own_quantity or row_quantity or quantity, row_sex or own_sex or sex
            block = Block(rows, [], basis or f"the label {quote(label)}", f"{label} | {constants}")
            table.blocks.setdefault(key, block).columns.extend(columns)
    if declared:
        _declare(table, declared)


def _declare(table: Table, declared: str) -> None:
    """Keep the quantity that the user asked this sheet for, or give its only quantity that name."""
    held = {quantity for quantity, _ in table.blocks}
    if declared not in held and len(held) == 1:
        if (seen := held.pop()) and {seen, declared} != {"exposure", "population"}:
            table.sheet.notes.append(
                f"{WARNING}{table.sheet.label} was given as {declared}, but seems to hold {seen}."
            )
        table.blocks = {(declared, sex): block for (_, sex), block in table.blocks.items()}
        for block in table.blocks.values():
            block.basis = "your choice"
    table.blocks = {key: block for key, block in table.blocks.items() if key[0] == declared}
