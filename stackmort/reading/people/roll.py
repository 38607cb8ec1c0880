"""The one reading of a list of people: its rows, and each role's column as dates, numbers or sexes."""

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import SupportsFloat

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.words import fold, listing, quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.block import Block
from stackmort.reading.opening import Source, open_sheets
from stackmort.reading.options import (
    CELLS,
    WARNING,
    ReadOptions,
    column_option,
    option,
    receipt,
    where_option,
)
from stackmort.reading.people.columns import Schema, never_together
from stackmort.reading.sheet import Cells, Mask, cell_text, each_label
from stackmort.reading.splitting import is_value
from stackmort.reading.values.dates import NO_DATE, UNREADABLE, Dates, new_year, read_dates
from stackmort.reading.values.numbers import is_blank

OTHER_CODES = f"If it is a code for a sex, name the code for men with {option('male', 'CODE')}."
#: What is made of the roles that several columns can have.
_SEVERAL = {"exit": "the earliest", "pension": "their sum"}


class Roll:
    """The rows that are people, and that `where` asks for. A role that has no column reads as blank."""

    def __init__(self, source: Source, schema: Schema, options: ReadOptions) -> None:
        block = schema.block(open_sheets(source, options), options)
        self.schema, self.options, self.sheet = schema, options, block.sheet
        self.roles, self.note, self.label = schema.find_roles(block), block.sheet.note, block.sheet.label
        #: The roles that have been read.
        self.used: set[str] = set()
        self.tally(f"Rows in {self.label}", block.lines.size)
        if (aside := _asides(block, self.roles)).all():
            raise InputError(f"{self.label} has a header, but no {schema.name} below it. Check the file.")
        #: The title, and the notes among and below the rows.
        self.remarks = [*self.sheet.around, *block.title, self.sheet.name]
        if aside.any():
            self._set_aside(block, aside)
        people = block.take(~aside)
        # Rows that `where` leaves out can show what a code means.
        sexes = people.cells[:, self.roles.get("sex", []) + self.roles.get("spouse_sex", [])].ravel()
        self._sexes = [label for label in pd.Series(sexes).value_counts().index if not is_blank(label)]
        self.block = replace(people.picked(), faults=[])
        self.size = self.block.lines.size
        if "pension" in self and block.headings.size:
            self._require_aligned(np.searchsorted(self.sheet.lines, block.lines.min()))

    def _set_aside(self, block: Block, aside: Mask) -> None:
        """Account for the rows that are not people."""
        self.tally("Rows left out as headings, totals or notes", aside.sum())
        headings = set(map(self.sheet.text, block.headings))
        rows = [row for row in np.flatnonzero(aside) if self.sheet.text(block.cells[row]) not in headings]
        for row in rows[:200]:
            if self.schema.is_header(list(block.cells[row]), self.options.columns):
                raise InputError(f"{block.at(int(row))} starts another table. Read one at a time: {CELLS}.")
        self.remarks += (notes := list(map(self.sheet.text, block.cells[rows[:50]])))
        are_routine = all(vocabulary.says(note, "total_row", "imprint") for note in notes)
        if rows and (self.schema.is_money or not (are_routine and aside[rows[0] :].all())):
            self.sheet.notes.append(
                f"{WARNING}{self.sheet.at(runs(block.lines[rows].tolist()))}: this seemed to be a total, a "
                "heading or a note, so it was left out. Check that it does not bear on the other rows."
            )

    def _require_aligned(self, first_row: np.integer) -> None:
        """An unquoted 12,000 in a file separated by commas would otherwise be a pension of 12."""
        block, sheet = self.block, self.sheet
        lengths = sheet.lengths[np.searchsorted(sheet.lines, block.lines)]
        width = sheet.lengths[first_row - len(block.headings) : first_row].max()
        # Some programs end every row but the header with a separator.
        if np.ptp(lengths) or block.cells[:, width:].any():
            remedy = (
                f"A cell with a {sheet.separator!r} needs quotation marks. To leave out remarks, {CELLS}."
            )
            shown = list(range(len(block.names)))[:width]
            block.refuse(lengths > width, shown, "it has more cells than the header", remedy)

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def columns(self, role: str) -> list[int]:
        """The columns of a role. Where several headings claim it, the user must choose."""
        self.used.add(role)
        columns = self.roles.get(role, [])
        is_meant = role in _SEVERAL and role in self.options.columns
        if columns[1:] and not (is_meant or (role == "exit" and never_together(self.block, columns))):
            names, more = list(map(self.block.name, columns)), _SEVERAL.get(role)
            raise InputError(
                f"{self.label} has several columns that may be the {self.schema.roles[role]}: "
                f"{listing(names)}. Choose with {column_option(role, names[0])}."
                + f" For {more}, give that option for each (in Python, a list)."
                * bool(more)
            )
        return columns

    def name(self, role: str) -> str:
        """What messages call the column of a role."""
        return self.block.name(self.roles[role][0])

    def cells(self, role: str) -> Cells:
        """The text in the column of a role."""
        return self.block.cells[:, self.columns(role)[0]] if role in self else np.full(self.size, "", object)

    def tally(self, what: str, total: SupportsFloat) -> None:
        """Add a line to the receipt."""
        self.sheet.notes.append(receipt(what, total))

    def refuse(self, bad: Mask, role: str | list[str], fault: str, remedy: str = "") -> None:
        """`Block.refuse` for the column of a role, or for those of several."""
        if columns := [column for one in np.ravel(role) for column in self.roles.get(one, ())]:
            self.block.refuse(bad, columns if isinstance(role, list) else columns[0], fault, remedy)

    def require(self, *roles: str, otherwise: str = "") -> str:
        """The first of some roles that the file has. A file with none is refused."""
        for role in filter(self.__contains__, roles):
            return role
        what = self.schema.roles
        instead = "".join(f", or the {what[role]} with --column {role}=NAME" for role in roles[1:])
        raise InputError(
            f"{self.label} has no column for the {what[roles[0]]}, among "
            f"{listing(map(self.block.name, range(len(self.block.names))), 30)}. Name it with "
            f"{column_option(roles[0])}{instead}.{otherwise}"
        )

    def numbers(self, role: str, most: float, what: str = "an age") -> Array:
        """Plain numbers from 0 to `most`. An age last birthday is half a year short of the exact one."""
        if role not in self:
            return np.full(self.size, np.nan)
        values, is_percent = self.block.small_numbers(*self.columns(role))
        self.refuse(
            bad := (values < 0) | (values > most) | is_percent, role, f"not {what} from 0 to {most:g}"
        )
        name = self.name(role)
        shift = vocabulary.says(name, "basis_last") - vocabulary.says(name, "basis_next")
        if shift and not np.nansum(values % 1):
            self.note(f"{quote(name)} is taken to be half a year from the exact age.")
            values += shift / 2
        return np.where(bad, np.nan, values)

    def dates(self, roles: Sequence[str], until: str = "today") -> list[Dates]:
        """The dates of some roles, and the earliest where one has several columns. A year can stand for one.

        A year of birth with two digits lies before the row's other dates, and before `until`.
        """
        block, order = self.block, self.options.date_order
        columns = {block.name(column): (role, column) for role in roles for column in self.columns(role)}
        cells = {name: block.cells[:, column] for name, (_, column) in columns.items()}
        births = [name for name, (role, _) in columns.items() if role.endswith("birth")]
        read, notes = read_dates(cells, order, block.at, births, until, self.sheet.day_zero)
        for note in notes:
            self.note(note)
        dates = {role: self._mid_years(role) for role in roles}
        for name, (role, column) in columns.items():
            self._require_dates(role, name, cells[name][~np.isnat(read[name])][:200])
            block.refuse(
                bad := read[name] == UNREADABLE, column, "not a date" + f" in the order {order}" * bool(order)
            )
            dates[role] = np.fmin(dates[role], np.where(bad, NO_DATE, read[name]))
        return list(dates.values())

    def _mid_years(self, dated: str) -> Dates:
        if dated in self or (role := f"{dated.removesuffix('_date')}_year") not in self:
            return np.full(self.size, NO_DATE)
        years = self.numbers(role, 2200, "a year")
        self.refuse(years < 1700, role, "not a year of four digits")
        self.note(f"{quote(self.name(role))} is taken to mean the middle of each year.")
        return new_year(np.where(years >= 1700, years // 1, np.nan)) + np.timedelta64(182, "D")

    def _require_dates(self, role: str, name: str, cells: Cells) -> None:
        for unit, form in {"year": r"(1[7-9]|20)\d\d", "age": r"\d{1,3}([.,]\d+)?"}.items():
            if cells.size and all(re.fullmatch(form, cell) for cell in cells):
                other = f"{role.removesuffix('_date')}_{unit}"
                raise InputError(
                    f"{self.label}: {quote(name)} starts with {quote(cells[0])}, which is a "
                    f"{unit.replace('age', 'number')} and not a date. Give the column the role that it has, "
                    f"as with {column_option(other if other in self.schema.roles else 'ROLE', name)}."
                )

    def sexes(self, role: str = "sex", *, ask: bool = True) -> NDArray[np.str_]:
        """``male``, ``female``, ``total`` or an empty string. Codes with two readings are asked about."""
        labels = list(dict.fromkeys(map(fold, self._sexes))) * (role in self)
        known = zip(labels, vocabulary.sexes_of(labels, " ".join(self.block.names)), strict=True)
        meanings = {label: sex for label, sex in known if sex and len(words(label)) <= 2}
        if self.options.male is not None:
            if (male := fold(cell_text(self.options.male))) not in labels and labels[1:]:
                raise InputError(f"No sex is {quote(male)}. Choose the code for men among {listing(labels)}.")
            others = [label for label in labels if label != male and not vocabulary.sex_in(label)]
            if "female" not in map(meanings.get, others):
                meanings |= dict.fromkeys(others[:1], "female")
            meanings[male] = "male"
        elif self.schema.is_money and {"1", "2"} & {*labels} and "0" not in labels:
            meanings |= {"1": "male", "2": "female"}
            self.note(f"sex 1 is taken as male and 2 as female, as in ISO 5218. Or give {option('male', 2)}.")
        # A letter that has a meaning alone, and none among these labels, could go either way.
        elif ask and any(
            not meanings or (len(x) == 1 and vocabulary.sex_of(x)) for x in labels - meanings.keys()
        ):
            picking = f" Or pick the rows of the sex you chose, with {where_option(self.name(role), 'CODE')}."
            raise InputError(
                f"{self.label}: {quote(self.name(role))} is {listing(self._sexes)}, and the file does not "
                f"show which sex that is. Name the code for men with {option('male', 'CODE')}."
                + picking
                * (not self.schema.is_money)
            )
        return each_label(self.cells(role), lambda cell: meanings.get(fold(cell), ""), "U6")

    def counts(self) -> Array:
        """How many lives each row stands for."""
        if "count" not in self:
            return np.ones(self.size)
        self.refuse(np.isnan(counts := self.block.amounts(*self.columns("count"))), "count", "blank")
        self.note(f"each row stands for as many lives as its {quote(self.name('count'))} says.")
        return np.nan_to_num(counts)


def _asides(block: Block, roles: dict[str, list[int]]) -> Mask:
    """The rows that are not people: repeats of the header, sentences, headings of sections and totals."""
    cells, aside, is_total = block.cells, np.zeros(block.lines.size, dtype=bool), vocabulary.TOTAL_ROW.match
    if not (
        ages := [roles[role][0] for role in ("birth", "birth_year", "entry_age", "age") if role in roles]
    ):
        return aside
    facts = [c for role in roles.keys() - {"ignore", "id", "status", "group"} for c in roles[role]]
    sexes, has_age = roles.get("sex", []), each_label(cells[:, ages[0]], is_value)
    for row in np.flatnonzero(~has_age):
        has_facts = any(is_value(cell) or cell.startswith("#") for cell in cells[row, facts])
        has_sex = any(len(words(cell)) == 1 and vocabulary.sex_of(cell) for cell in cells[row, sexes])
        is_sum = any(map(is_total, cells[row])) and not any(map(is_value, cells[row, ages]))
        aside[row] = is_sum or not (has_facts or has_sex)
    # A last row of totals may have an average age, and "total" can also be the sex of every row.
    for row in np.flatnonzero(has_age)[2:][-2:]:
        labelled = (cells[:, c] for c in (0, *sexes, *roles.get("id", ())) if is_total(cells[row, c]))
        aside[row] = any((column == column[row]).sum() == 1 for column in labelled)
    return aside
