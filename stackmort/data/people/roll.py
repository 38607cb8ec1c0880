"""A list of people whose columns have their roles, and the reading of the columns that lives and members share."""

import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.people.columns import Kind, find_roles
from stackmort.data.people.loading import load_records
from stackmort.data.readers.fields import amounts, small_number, small_numbers
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.layout.header import is_value
from stackmort.data.readers.options import WARNING, ReadOptions, column_option, option, receipt
from stackmort.data.readers.records import Mask, Records
from stackmort.data.readers.sheet import Cells, cell_text, per_cell
from stackmort.data.readers.values import vocabulary
from stackmort.data.readers.values.dates import UNREADABLE, Dates, read_dates
from stackmort.data.readers.values.money import units_in
from stackmort.data.readers.values.numbers import is_blank
from stackmort.data.readers.values.roles import unknown_in_pension
from stackmort.data.words import Synonyms, fold, listing, quote, runs, words
from stackmort.errors import InputError

_TOTAL = Synonyms("total, totals, subtotal, grand total, sum, average, summe, gesamt, totaal, totale, totalt")
_AGES = ("birth", "birth_year", "entry_age", "age")
_PERIOD_CODES = {"a": 1, "y": 1, "h": 2, "q": 4, "m": 12, "w": 52}


@dataclass
class Roll:
    """The rows that are people. A column that has no role reads as blank."""

    records: Records
    roles: dict[str, list[int]]
    kind: Kind
    #: The cells of sex in all the rows, which may show what a code means even if `where` leaves them out.
    sex_codes: list[str]
    #: The title, and the notes among and below the rows.
    remarks: list[str]

    @classmethod
    def read(cls, source: Source, kind: Kind, options: ReadOptions) -> Self:
        """Find the columns, take off totals and notes, and pick the rows that `where` asks for."""
        records = load_records(source, kind, options)
        roles, notes, label = find_roles(records, kind), records.sheet.notes, records.sheet.label
        notes.append(receipt(f"Rows in {label}", records.lines.size))
        aside, remarks = _asides(records, roles), [*records.header.title, records.sheet.name]
        if aside.any():
            notes.append(receipt("Rows left out as headings, totals or notes", aside.sum()))
            is_new = (
                aside & ~(records.cells == records.header.rows[-1:, : records.cells.shape[1]]).all(axis=1)
                if len(records.header.rows)
                else aside
            )
            remarks += [records.sheet.text(row) for row in records.cells[is_new][:50]]
            if is_new.any() and (kind.carries_money or not aside[is_new.argmax() :].all()):
                lines = runs(records.lines[is_new].tolist())
                notes.append(
                    f"{WARNING}{records.sheet.at(lines)}: this seemed to be a total, a heading or a note, so it "
                    "was left out. Check that it does not bear on the other rows."
                )
        if aside.all():
            raise InputError(
                f"{label} has a header, but no {'members' if kind.carries_money else 'lives'} below it."
            )
        records = records.take(~aside)
        codes = [
            code
            for role in ("sex", "spouse_sex")
            for c in roles.get(role, ())
            for code in pd.unique(records.cells[:, c])
        ]
        return cls(replace(records.picked(), faults=[]), roles, kind, list(dict.fromkeys(codes)), remarks)

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def name(self, role: str) -> str:
        return self.records.name(self.roles[role][0])

    def cells(self, role: str) -> Cells:
        return self.records.cells[:, self.roles[role][0]]

    def extra(self) -> dict[str, NDArray[Any]]:
        """The cells of the columns that the caller asked for by name. Pensions are a year's amounts."""
        found = {}
        for name in self.kind.extra:
            is_pension = "pension" in self and (
                name == "pension" or self.records.find(name) == self.roles["pension"]
            )
            found[name] = (
                self.pensions()
                if is_pension
                else self.records.cells[:, self.records.column(name, "to group by")]
            )
        return found

    def note(self, text: str, start: str = "") -> None:
        self.records.sheet.notes.append(f"{start}{self.records.sheet.label}: {text}")

    def refuse(self, bad: Mask, role: str | Iterable[str], fault: str, remedy: str = "") -> None:
        """`Records.refuse` for the column of a role, or for those of several."""
        if bad.any():
            columns = (
                self.roles[role][0]
                if isinstance(role, str)
                else [c for one in role for c in self.roles.get(one, ())]
            )
            self.records.refuse(bad, columns, fault, remedy)

    def require(self, roles: Iterable[str], otherwise: str = "") -> None:
        """Refuse a file that has none of some roles."""
        if not any(role in self for role in roles):
            first, *others = roles
            instead = [f"{self.kind.descriptions[role]} with --column {role}=NAME" for role in others]
            raise InputError(
                f"{self.records.sheet.label} has no column for the {self.kind.descriptions[first]}, among "
                f"{listing(map(self.records.name, range(len(self.records.names))), 30)}. Name it with "
                f"{column_option(first)}{''.join(f', or the {text}' for text in instead)}.{otherwise}"
            )

    def numbers(self, role: str, most: float, what: str) -> Array:
        """Plain numbers from 0 to `most`. A whole age last birthday is half a year short of the exact one."""
        if role not in self:
            return np.full(self.records.lines.size, np.nan)
        values, is_percent = small_numbers(self.records, self.roles[role][0])
        self.refuse(
            bad := (values < 0) | (values > most) | is_percent, role, f"not {what} from 0 to {most:,}"
        )
        basis = re.search(r"\b(?:(last|next) birthday|alb)\b", " ".join(words(self.name(role))))
        if basis and not np.nansum(values % 1):
            self.note(f"{quote(self.name(role))} is taken to be half a year from the exact age.")
            values = values + (-0.5 if basis[1] == "next" else 0.5)
        return np.where(bad, np.nan, values)

    def dates(self, roles: Iterable[str], until: np.datetime64 | None = None) -> dict[str, Dates]:
        """The dates of some roles, the earliest where one has several columns. No birth is after `until`."""
        records, blank = self.records, np.full(self.records.lines.size, np.datetime64("NaT", "D"))
        columns = {role: self.roles.get(role, []) for role in roles}
        cells = {records.name(c): records.cells[:, c] for some in columns.values() for c in some}
        births = [self.name(role) for role in columns if role.endswith("birth") and role in self]
        assumed: list[str] = []
        if until is not None and births:
            cells[""] = np.full(blank.size, str(until), dtype=object)
        read = read_dates(
            cells,
            records.options.date_order,
            records.at,
            births=births,
            notes=assumed,
            day_zero=records.sheet.day_zero,
        )
        for note in assumed:
            self.note(note[0].lower() + note[1:])
        for role, some in columns.items():
            for column in some:
                bad = (days := read[name := records.name(column)]) == UNREADABLE
                filled = records.cells[~np.isnat(days), column][:200]
                if filled.size and all(
                    re.fullmatch(r"(19|20)\d\d|\d{1,3}([.,]\d+)?", cell) for cell in filled
                ):
                    other = f"{role}_year" if len(filled[0]) == 4 and filled[0].isdigit() else f"{role}_age"
                    raise InputError(
                        f"{records.at(int((~np.isnat(days)).argmax()))}: {quote(name)} is {quote(filled[0])}, which is "
                        f"{'a year' if other.endswith('year') else 'a number'} and not a date. Give the column another role, as with "
                        f"{column_option(other if other in self.kind.roles else 'ignore', name)}."
                    )
                records.refuse(
                    bad,
                    column,
                    "not a date"
                    + (f" in the order {records.options.date_order}" if records.options.date_order else ""),
                )
                days[bad] = np.datetime64("NaT")
        dates = {
            role: np.fmin.reduce([blank, *(read[records.name(c)] for c in some)])
            for role, some in columns.items()
        }
        for role in dates:
            if role not in self and f"{role}_year" in self:
                years = self.numbers(f"{role}_year", 2200, "a year")
                self.refuse(years < 1800, f"{role}_year", "not a year of four digits")
                months = np.nan_to_num((years - 1970) * 12 + 6).astype("datetime64[M]")
                dates[role] = np.where(years >= 1800, months.astype("datetime64[D]"), blank)
                self.note(f"{quote(self.name(f'{role}_year'))} is taken to mean 1 July of each year.")
        return dates

    def sexes(self, role: str = "sex") -> NDArray[np.str_]:
        """``male``, ``female``, ``total``, or an empty string. Codes that could go either way are asked about."""
        if role not in self:
            return np.full(self.records.lines.size, "", dtype="U6")
        labels = [label for label in self.sex_codes if not is_blank(label)]
        known = vocabulary.sexes_of(labels, " ".join(self.records.names))
        meanings = {
            label: sex if len(words(label)) <= 2 else "" for label, sex in zip(labels, known, strict=True)
        }
        meanings |= {label: "total" for label in labels if fold(label) == "unisex"}
        if (male := self.records.options.male) is not None:
            others = {fold(label) for label in labels} - {male := fold(cell_text(male))}
            if len(others) > 1 and male not in map(fold, labels):
                raise InputError(
                    f"No sex in {self.records.sheet.label} is {quote(male)}. It has {listing(labels)}."
                )
            counts = pd.Series(self.cells(role)).map(fold).value_counts()
            female = max(sorted(others), key=lambda label: counts.get(label, 0), default="")
            meanings |= {
                label: "male" if fold(label) == male else "female"
                for label in labels
                if fold(label) in (male, female)
            }
        elif {"1", "2"} & set(labels) and "0" not in labels:  # With 0 among the codes, 1 could be either sex.
            meanings |= {"1": "male", "2": "female"}
            self.note(
                f"sex 1 is taken as male and 2 as female, as in ISO 5218. To settle it, give {option('male', 1)} or 2.",
                "" if self.kind.carries_money else WARNING,
            )
        elif 0 < len(set(map(fold, labels))) <= 2 + 2 * any(map(str.isdigit, labels)) and (
            not any(meanings.values())
            or any(vocabulary.sex_of(label) and not meanings[label] for label in labels if len(label) == 1)
        ):
            raise UnknownSexError(
                f"{self.records.sheet.label}: {quote(self.name(role))} is {listing(labels)}, and the file does not show "
                "which sex that is. Name the code for men with --male CODE (in Python, male=)."
            )
        return per_cell(self.cells(role), lambda cells: [meanings.get(cell, "") for cell in cells], "U6")

    def counts(self) -> Array:
        """How many lives each row stands for."""
        if "count" not in self:
            return np.ones(self.records.lines.size)
        self.refuse(np.isnan(counts := amounts(self.records, self.roles["count"][0])), "count", "blank")
        self.note(f"each row stands for as many lives as its {quote(self.name('count'))} says.")
        return np.nan_to_num(counts)

    def pensions(self) -> Array:
        """A year's amount in whole units of money, NaN where it is blank. The receipt has the sum as written."""
        total = np.full(self.records.lines.size, np.nan)
        for column in self.roles["pension"]:
            written = amounts(self.records, column)
            self.records.sheet.notes.append(
                receipt(f"Sum of {quote(self.records.name(column))} as written", np.nansum(written))
            )
            total = np.where(np.isnan(written), total, np.nan_to_num(total) + written * self._unit(column))
        if "period" not in self.kind.chosen:
            return total
        periods = per_cell(self.cells("period"), lambda labels: list(map(_payments_a_year, labels)), float)
        self.refuse(np.isnan(periods), "period", "not a period such as monthly, or the payments in a year")
        return total * periods

    def _unit(self, column: int) -> float:
        """What turns a column into a year's amounts. Its own heading is believed, but a title is asked about."""
        if (given := self.records.options.pension_unit) is not None:
            return given
        header, name = self.records.header, self.records.name(column)
        own = " ".join(filter(None, header.rows[:, column]))
        periods, scales, _ = units_in(own)
        ask = "Give the number that turns each into a year's amount, such as 12 for a month's or 1 for a year's,"
        for text in [own] * (len(periods) > 1 or len(scales) > 1) or [*header.parts[column], *self.remarks]:
            said, scaled, _ = units_in(text, is_heading=text == own)
            said = set() if "period" in self.kind.chosen or len(periods) == 1 else said - {1}
            if said or (scaled and len(scales) != 1):
                factor = max(said or periods or {1}) * max(scaled or scales or {1})
                raise InputError(
                    f"{self.records.sheet.label} says {quote(text)}, which may be the unit of {quote(name)}. {ask} "
                    f"as with {option('pension_unit', int(factor) if factor >= 1 else factor)}."
                )
        factor = (1 if "period" in self.kind.chosen else max(periods, default=1)) * max(scales, default=1)
        if unknown := unknown_in_pension(own):
            self.note(
                f"{quote(unknown)} in {quote(name)} is not understood, and may be a unit. {ask} as with {option('pension_unit', 1)}.",
                WARNING,
            )
        if factor != 1:
            self.note(f"going by its heading, a year's amount is {factor:,g} times {quote(name)}.")
        return factor


class UnknownSexError(InputError):
    """The codes for the sexes could go either way."""


def _payments_a_year(label: str) -> float:
    periods = units_in(label)[0] or {_PERIOD_CODES.get(fold(label), small_number(label))}
    return periods.pop() if len(periods) == 1 and periods <= {1, 2, 4, 12, 13, 24, 26, 52, 365} else np.nan


def _asides(records: Records, roles: dict[str, list[int]]) -> Mask:
    """The rows that are not people: repeats of the header, sentences, headings of sections and totals."""
    cells, aside = records.cells, np.zeros(records.lines.size, dtype=bool)
    if not (ages := [roles[role][0] for role in _AGES if role in roles]):
        return aside
    facts = [c for role, columns in roles.items() if role not in ("ignore", "id", "status") for c in columns]
    labelled = [0, *roles.get("sex", ()), *roles.get("id", ())]
    has_age = per_cell(cells[:, ages[0]], lambda labels: list(map(is_value, labels)), bool)
    for row in np.flatnonzero(~has_age):
        is_person = any(is_value(cell) or cell.startswith("#") for cell in cells[row, facts]) or any(
            len(words(cell)) == 1 and vocabulary.sex_of(cell) for cell in cells[row, roles.get("sex", [])]
        )
        aside[row] = not is_person or (
            any(map(_TOTAL.match, cells[row])) and not any(map(is_value, cells[row, ages]))
        )
    # A last row of totals may have an average age. "total" can also be the sex of every row.
    for row in np.flatnonzero(has_age)[2:][-2:]:
        aside[row] = any(
            _TOTAL.match(cells[row, c]) and (cells[:, c] == cells[row, c]).sum() == 1 for c in labelled
        )
    return aside
