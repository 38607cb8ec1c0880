"""A list of people whose columns have their roles, and the columns that lives and members both have."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data import vocabulary
from stackmort.data.words import Synonyms, fold, listing, quote, runs, words
from stackmort.errors import InputError
from stackmort.reading.people.columns import Kind, find_roles
from stackmort.reading.people.loading import load_records
from stackmort.reading.readers.fields import amounts, small_numbers
from stackmort.reading.readers.formats.sources import Source
from stackmort.reading.readers.layout.header import is_value
from stackmort.reading.readers.options import (
    CELLS,
    WARNING,
    ReadOptions,
    column_option,
    option,
    receipt,
    where_option,
)
from stackmort.reading.readers.records import Mask, Records
from stackmort.reading.readers.sheet import Cells, cell_text, each_label, per_cell
from stackmort.reading.readers.values.dates import UNREADABLE, Dates, new_year, read_dates
from stackmort.reading.readers.values.numbers import is_blank

OTHER_CODES = f"If it is a code for a sex, name the code for men with {option('male', 'CODE')}."
_TOTAL = Synonyms("total, totals, subtotal, grand total, sum, average, summe, gesamt, totaal, totale, totalt")
_IMPRINT = Synonyms("source, quelle, extracted, exported, generated, printed, confidential, end of, page")


@dataclass
class Roll:
    """The rows that are people. A role that has no column reads as blank."""

    records: Records
    roles: dict[str, list[int]]
    kind: Kind
    #: The labels for the sexes, commonest first. Rows that `where` leaves out can show what a code means.
    sex_labels: list[str]
    #: The title, and the notes among and below the rows.
    remarks: list[str]

    @classmethod
    def read(cls, source: Source, kind: Kind, options: ReadOptions) -> Self:
        """Find the columns, take off totals and notes, and pick the rows that `where` asks for."""
        records = load_records(source, kind, options)
        roles, sheet = find_roles(records, kind), records.sheet
        sheet.notes.append(receipt(f"Rows in {sheet.label}", records.lines.size))
        if (aside := _asides(records, roles)).all():
            raise InputError(f"{sheet.label} has a header, but no {kind.name} below it. Check the file.")
        if aside.any():
            sheet.notes.append(receipt("Rows left out as headings, totals or notes", aside.sum()))
        headings = set(map(sheet.text, records.header.rows))
        others = [row for row in np.flatnonzero(aside) if sheet.text(records.cells[row]) not in headings]
        if second := [row for row in others[:200] if kind.is_header(list(records.cells[row]))]:
            raise InputError(
                f"{records.at(int(second[0]))} starts another table. Read one at a time: {CELLS}."
            )
        notes = [sheet.text(records.cells[row]) for row in others[:50]]
        are_routine = all(_TOTAL.within(note) or _IMPRINT.within(note) for note in notes)
        if others and (kind.carries_money or not (are_routine and aside[others[0] :].all())):
            sheet.notes.append(
                f"{WARNING}{sheet.at(runs(records.lines[others].tolist()))}: this seemed to be a total, a "
                "heading or a note, so it was left out. Check that it does not bear on the other rows."
            )
        remarks = [*sheet.around, *records.header.title, sheet.name, *notes]
        records = records.take(~aside)
        sexes = records.cells[:, [*roles.get("sex", ()), *roles.get("spouse_sex", ())]].ravel()
        labels = [label for label in pd.Series(sexes).value_counts().index if not is_blank(label)]
        return cls(replace(records.picked(), faults=[]), roles, kind, labels, remarks)

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def name(self, role: str) -> str:
        return self.records.name(self.roles[role][0])

    def cells(self, role: str) -> Cells:
        return self.records.cells[:, self.roles[role][0]]

    def note(self, text: str, start: str = "") -> None:
        self.records.sheet.notes.append(f"{start}{self.records.sheet.label}: {text}")

    def refuse(self, bad: Mask, role: str | list[str], fault: str, remedy: str = "") -> None:
        """`Records.refuse` for the column of a role, or for those of several."""
        if isinstance(role, list):
            self.records.refuse(bad, [c for one in role for c in self.roles.get(one, ())], fault, remedy)
        elif role in self:
            self.records.refuse(bad, self.roles[role][0], fault, remedy)

    def choose(self, *roles: str, otherwise: str = "") -> str:
        """The first of some roles that the file has. The others would say the same, and are not used."""
        present = [role for role in roles if role in self]
        for role in present[1:]:
            self.roles.setdefault("ignore", []).extend(self.roles.pop(role))
        return present[0] if present else self.require(*roles, otherwise=otherwise)

    def require(self, *roles: str, otherwise: str = "") -> str:
        """The first of some roles that the file has. A file with none is refused."""
        if present := [role for role in roles if role in self]:
            return present[0]
        what = self.kind.descriptions
        instead = "".join(f", or the {what[role]} with --column {role}=NAME" for role in roles[1:])
        raise InputError(
            f"{self.records.sheet.label} has no column for the {what[roles[0]]}, among "
            f"{listing(map(self.records.name, range(len(self.records.names))), 30)}. Name it with "
            f"{column_option(roles[0])}{instead}.{otherwise}"
        )

    def numbers(self, role: str, most: float, what: str) -> Array:
        """Plain numbers from 0 to `most`. An age last birthday is half a year short of the exact one."""
        if role not in self:
            return np.full(self.records.lines.size, np.nan)
        values, is_percent = small_numbers(self.records, self.roles[role][0])
        bad = (values < 0) | (values > most) | is_percent
        self.refuse(bad, role, f"not {what} from 0 to {most:g}")
        basis = re.search(r"\b(?:(last|next) birthday|alb)\b", " ".join(words(self.name(role))))
        if basis and not np.nansum(values % 1):
            self.note(f"{quote(self.name(role))} is taken to be half a year from the exact age.")
            values = values + (-0.5 if basis[1] == "next" else 0.5)
        return np.where(bad, np.nan, values)

    def dates(self, roles: Sequence[str], until: str = "") -> list[Dates]:
        """The dates of some roles, and the earliest where one has several columns.

        A year of birth with two digits lies before the row's other dates, and before `until`.
        """
        records, order = self.records, self.records.options.date_order
        columns = {records.name(c): (role, c) for role in roles for c in self.roles.get(role, ())}
        cells = {name: records.cells[:, column] for name, (_, column) in columns.items()}
        births = [name for name, (role, _) in columns.items() if role.endswith("birth")]
        if until and births:
            cells[""] = np.full(records.lines.size, until, dtype=object)
        read, notes = read_dates(cells, order, records.at, births=births, day_zero=records.sheet.day_zero)
        for note in notes:
            self.note(note)
        dates = {role: self._mid_years(f"{role.removesuffix('_date')}_year") for role in roles}
        for name, (role, column) in columns.items():
            self._require_dates(role, name, cells[name][~np.isnat(read[name])][:200])
            bad = read[name] == UNREADABLE
            records.refuse(bad, column, f"not a date in the order {order}" if order else "not a date")
            dates[role] = np.fmin(dates[role], np.where(bad, np.datetime64("NaT", "D"), read[name]))
        return list(dates.values())

    def _mid_years(self, role: str) -> Dates:
        if role not in self:
            return np.full(self.records.lines.size, np.datetime64("NaT", "D"))
        years = self.numbers(role, 2200, "a year")
        self.refuse(years < 1700, role, "not a year of four digits")
        self.note(f"{quote(self.name(role))} is taken to mean the middle of each year.")
        return np.where(
            years >= 1700,
            new_year(np.nan_to_num(years).astype(int)) + np.timedelta64(182, "D"),
            np.datetime64("NaT", "D"),
        )

    def _require_dates(self, role: str, name: str, cells: Cells) -> None:
        for form, what, unit in (
            (r"(1[7-9]|20)\d\d", "a year", "year"),
            (r"\d{1,3}([.,]\d+)?", "a number", "age"),
        ):
            if cells.size and all(re.fullmatch(form, cell) for cell in cells):
                other = f"{role.removesuffix('_date')}_{unit}"
                raise InputError(
                    f"{self.records.sheet.label}: {quote(name)} starts with {quote(cells[0])}, which is "
                    f"{what} and not a date. Give the column the role that it has, as with "
                    f"{column_option(other if other in self.kind.roles else 'ROLE', name)}."
                )

    def sexes(self, role: str = "sex", *, ask: bool = True) -> NDArray[np.str_]:
        """``male``, ``female``, ``total`` or an empty string. Codes with two readings are asked about."""
        if role not in self:
            return np.full(self.records.lines.size, "", dtype="U6")
        labels = list(dict.fromkeys(map(fold, self.sex_labels)))
        known = zip(labels, vocabulary.sexes_of(labels, " ".join(self.records.names)), strict=True)
        meanings = {label: sex for label, sex in known if sex and len(words(label)) <= 2}
        # A letter that has a meaning alone, and none among these labels, could go either way.
        unsettled = [x for x in labels if x not in meanings and len(x) == 1 and vocabulary.sex_of(x)]
        if self.records.options.male is not None:
            male = fold(cell_text(self.records.options.male))
            if male not in labels and len(labels) > 1:
                raise InputError(f"No sex is {quote(male)}. Choose the code for men among {listing(labels)}.")
            others = [label for label in labels if label != male and not vocabulary.sex_in(label)]
            if "female" not in map(meanings.get, others):
                meanings |= dict.fromkeys(others[:1], "female")
            meanings[male] = "male"
        elif self.kind.carries_money and {"1", "2"} & set(labels) and "0" not in labels:
            meanings |= {"1": "male", "2": "female"}
            self.note(f"sex 1 is taken as male and 2 as female, as in ISO 5218. Or give {option('male', 2)}.")
        elif ask and labels and (unsettled or not meanings):
            picking = f" Or pick the rows of the sex you chose, with {where_option(self.name(role), 'CODE')}."
            raise InputError(
                f"{self.records.sheet.label}: {quote(self.name(role))} is {listing(self.sex_labels)}, and "
                "the file does not show which sex that is. Name the code for men with "
                f"{option('male', 'CODE')}.{'' if self.kind.carries_money else picking}"
            )
        return per_cell(self.cells(role), lambda cells: [meanings.get(fold(x), "") for x in cells], "U6")

    def counts(self) -> Array:
        """How many lives each row stands for."""
        if "count" not in self:
            return np.ones(self.records.lines.size)
        self.refuse(np.isnan(counts := amounts(self.records, self.roles["count"][0])), "count", "blank")
        self.note(f"each row stands for as many lives as its {quote(self.name('count'))} says.")
        return np.nan_to_num(counts)


def _asides(records: Records, roles: dict[str, list[int]]) -> Mask:
    """The rows that are not people: repeats of the header, sentences, headings of sections and totals."""
    cells, aside = records.cells, np.zeros(records.lines.size, dtype=bool)
    ages = [roles[role][0] for role in ("birth", "birth_year", "entry_age", "age") if role in roles]
    if not ages:
        return aside
    facts = [c for role, columns in roles.items() if role not in ("ignore", "id", "status") for c in columns]
    sexes, has_age = roles.get("sex", []), each_label(cells[:, ages[0]], is_value)
    for row in np.flatnonzero(~has_age):
        has_facts = any(is_value(cell) or cell.startswith("#") for cell in cells[row, facts])
        has_sex = any(len(words(cell)) == 1 and vocabulary.sex_of(cell) for cell in cells[row, sexes])
        is_total = any(map(_TOTAL.match, cells[row])) and not any(map(is_value, cells[row, ages]))
        aside[row] = is_total or not (has_facts or has_sex)
    # A last row of totals may have an average age, and "total" can also be the sex of every row.
    for row in np.flatnonzero(has_age)[2:][-2:]:
        labelled = [c for c in (0, *sexes, *roles.get("id", ())) if _TOTAL.match(cells[row, c])]
        aside[row] = any((cells[:, c] == cells[row, c]).sum() == 1 for c in labelled)
    return aside
