"""The one reading of a list of people: its rows, and each role's column as dates, numbers or sexes."""

import re
from dataclasses import replace
from functools import cached_property
from typing import Any, SupportsFloat

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.data.vocabulary import says, sex_in, sex_of, sexes_of, terms
from stackmort.data.words import fold, listing, quote, runs
from stackmort.errors import InputError
from stackmort.reading.block import Block
from stackmort.reading.opening import Source, open_sheets
from stackmort.reading.options import CELLS, WARNING, ReadOptions, column_option, receipt
from stackmort.reading.people.columns import DATES, Schema, meaning, never_together
from stackmort.reading.people.dates import read_dates
from stackmort.reading.sheet import Cells, Mask, cell_text, each_label
from stackmort.reading.splitting import is_value
from stackmort.reading.values.dates import FIRST_DAY, NO_DATE, Dates, new_year, years_after
from stackmort.reading.values.numbers import is_blank

NAME_THE_MEN = "Name the code for men with --male CODE (in Python, male='CODE')."
#: A spreadsheet's error or a sex shows that a row with no figures is still a person's.
_SIGN_OF_LIFE = re.compile(r"(?i)#.+|\w|(fe)?male")
#: Years of two digits lie in the century up to this day, unless the rest of the row shows another.
_LATEST = np.datetime64("2049-12-31")
_CENTURIES = (
    "has years of two digits. They are put in the century that fits the rest of the row, with nobody 100 or "
    "more at the start, or else in 1950-2049."
)


class Roll:
    """The rows that are people, and that `where` asks for. A role that has no column reads as blank."""

    def __init__(self, source: Source, schema: Schema, options: ReadOptions) -> None:
        block = schema.block(open_sheets(source, options), options)
        self.schema = schema
        self.options = options
        self.roles = schema.find_roles(block)
        self.sheet = sheet = block.sheet
        self.note, self.label = sheet.note, sheet.label
        #: The roles that have been read.
        self.used: set[str] = set()
        #: The title, and the notes among and below the rows.
        self.remarks = [*sheet.around, *block.title, sheet.name]
        #: Rows that `where` leaves out can show what a code means.
        self._everybody = self._people(block)
        self.block = replace(self._everybody.picked(), faults=[])
        self.size = self.block.lines.size
        if "pension" in self and block.headings.size:
            # An unquoted 12,000 in a file separated by commas would otherwise be a pension of 12.
            width = sheet.lengths[sheet.lines < block.lines[0]][-len(block.headings) :].max()
            lengths = sheet.lengths[sheet.lines.searchsorted(self.block.lines)]
            # Some programs end every row but the header with a separator.
            self.refuse(
                (lengths > width) & (np.ptp(lengths) > 0 or any(block.cells[:, width:].flat)),
                list(self.roles),
                "it has more cells than the header",
                f"A cell with the separator in it needs quotation marks. To leave out remarks, {CELLS}.",
            )

    def _people(self, block: Block) -> Block:
        """The rows that are not repeats of the header, sentences, headings of sections or totals."""
        cells, is_total = block.cells, terms("total_row").match
        ages = self.among("birth", "birth_year", "entry_age", "age") or [0]
        facts = self.among(*self.roles.keys() - {"ignore", "id", "status", "group"})
        aside = ~np.any([each_label(cells[:, column], is_value) for column in ages], axis=0)
        last_with_age = np.flatnonzero(~aside)[2:][-2:]
        for row in np.flatnonzero(aside):
            has_facts = any(is_value(cell) or _SIGN_OF_LIFE.fullmatch(cell) for cell in cells[row, facts])
            aside[row] = not has_facts or any(map(is_total, cells[row]))
        # A last row of totals may have an average age, and "total" can also be the sex of every row.
        for row in last_with_age:
            labels = (cells[:, column] for column in (0, *self.among("sex", "id")))
            aside[row] = any(is_total(some[row]) and (some == some[row]).sum() == 1 for some in labels)
        if aside.all():
            raise InputError(
                f"{self.label} has a header, but no {self.schema.name} below it. Check the file."
            )
        self.tally(f"Rows in {self.label}", aside.size)
        if aside.any():
            self.tally("Rows left out as headings, totals or notes", aside.sum())
            self._point_out(block.take(aside))
        return block.take(~aside)

    def _point_out(self, others: Block) -> None:
        """Warn of the rows that are not people, if they may bear on those that are."""
        text = self.sheet.text
        headings = [*map(self.sheet.text, others.headings)]
        others = others.take(np.array([text(row) not in headings for row in others.cells]))
        for row, cells in enumerate(others.cells[:200].tolist()):
            if self.schema.is_header(self.options.columns, cells):
                raise InputError(f"{others.at(row)} starts another table. Read one at a time: {CELLS}.")
        self.remarks += (notes := [*map(text, others.cells[:200])])
        if any(self.schema.is_money or not says(note, "total_row", "imprint") for note in notes):
            self.sheet.notes.append(
                f"{WARNING}{self.sheet.at(runs(others.lines.tolist()))}: this seemed to be a total, a "
                "heading or a note, so it was left out. Check that it does not bear on the other rows."
            )

    def __contains__(self, role: str) -> bool:
        return role in self.roles

    def among(self, *roles: str) -> list[int]:
        """The columns that have, or may have, any of some roles."""
        return sorted(column for role in roles for column in self.roles.get(role, ()))

    def columns(self, role: str) -> list[int]:
        """The columns of a role. Where several headings claim it, the user must choose."""
        self.used.add(role)
        columns = self.among(role)
        is_meant = role in ("exit", "pension") and role in self.options.columns
        if columns[1:] and not (is_meant or (role == "exit" and never_together(self.block, columns))):
            raise InputError(
                f"{self.label} has several columns that may be the {meaning(role)}: "
                f"{listing(map(self.block.name, columns))}. Choose with "
                f"{column_option(role, self.name(role))}. Give that option for each (in Python, a list) to "
                "get the earliest of several exits, or of several pensions their sum."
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

    def assume(self, role: str, text: str, start: str = "") -> None:
        """Note what the column of a role is taken to mean."""
        self.note(f"{quote(self.name(role))} {text}", start)

    def error(self, name: str, text: str) -> InputError:
        """An error about the column with a name."""
        return InputError(f"{self.label}: {quote(name)} {text}")

    def refuse(self, bad: Mask, role: str | list[str], fault: str, remedy: str = "") -> None:
        """`Block.refuse` for the column of a role, or for those of several."""
        if columns := self.among(*np.ravel(role)):
            self.block.refuse(bad, columns if isinstance(role, list) else columns[0], fault, remedy)

    def require(self, *roles: str, otherwise: str = "") -> str:
        """The first of some roles that the file has. A file with none is refused."""
        for role in filter(self.__contains__, roles):
            return role
        raise InputError(
            f"{self.label} has no column for the {meaning(roles[0])}, among {listing(self.block.names, 30)}. "
            f"Name it with {' or '.join(map(column_option, roles))}.{otherwise}"
        )

    def numbers(self, role: str, most: float, what: str = "an age", least: float = 0) -> Array:
        """Plain numbers within bounds. An age last birthday is half a year short of the exact one."""
        for column in self.columns(role):
            values, is_percent = self.block.small_numbers(column)
            name = self.name(role)
            bad = (values < least) | (values > most) | is_percent
            self.refuse(bad, role, f"not {what} from {least} to {most:g}")
            if (shift := says(name, "basis_last") - says(name, "basis_next")) and not np.nansum(values % 1):
                self.assume(role, "is taken to be half a year from the exact age.")
                values += shift / 2
            return np.where(bad, np.nan, values)
        return np.full(self.size, np.nan)

    @cached_property
    def _dates(self) -> dict[int, Dates]:
        return read_dates(self.block, [column for role in DATES for column in self.columns(role)])

    def dates(self, role: str, latest: Any = _LATEST) -> Dates:
        """The dates of a role, and the earliest where it has several columns. A year can stand for one.

        A year of two digits lies in the century up to `latest`.
        """
        if role not in self and (yearly := role.removesuffix("_date") + "_year") in self:
            self.assume(yearly, "is taken to mean the middle of each year.")
            return new_year(self.numbers(yearly, 2200, "a year", 1700) // 1) + np.timedelta64(182, "D")
        earliest = np.full(self.size, NO_DATE)
        for column in self.columns(role):
            dates = self._dates[column]
            if (short := dates < FIRST_DAY).any():
                self.assume(role, _CENTURIES)
                dates = years_after(dates, short * np.where(years_after(dates, 2000) > latest, 1900, 2000))
            earliest = np.fmin(earliest, dates)
        return earliest

    def sexes(self, role: str = "sex", *, ask: bool = True) -> np.ndarray:
        """``male``, ``female``, ``total`` or an empty string. Codes with two readings are asked about."""
        written = self._everybody.cells[:, self.among("sex", "spouse_sex")].ravel()
        commonest = dict.fromkeys(map(fold, pd.Series(written, dtype=object).value_counts().index))
        labels = [label for label in commonest if not is_blank(label) and label.count(" ") < 2]
        sexes = dict(zip(labels, sexes_of(labels, " ".join(self.block.names)), strict=True))
        # A letter that has a meaning alone, and none among these labels, could go either way.
        is_unclear = any(len(x) == 1 and sex_of(x) and not sexes[x] for x in labels) or not any(
            sexes.values()
        )
        male = fold(cell_text(self.options.male))
        if male in labels or (male and len(labels) < 2):
            others = [label for label in labels if label != male and not sex_in(label)]
            if others and "female" not in map(sexes.get, others):
                sexes[others[0]] = "female"
            sexes[male] = "male"
        elif not male and self.schema.is_money and {"1", "2"} & {*labels} and "0" not in labels:
            sexes |= {"1": "male", "2": "female"}
            self.note("sex 1 is taken as male and 2 as female, as in ISO 5218. To swap them, give --male 2.")
        elif role in self and labels and (male or (ask and is_unclear)):
            raise self.error(
                self.name(role),
                f"is {listing(labels)}, and it is not clear which sex that is. {NAME_THE_MEN}",
            )
        return each_label(self.cells(role), lambda cell: sexes.get(fold(cell), ""), "U6")

    def counts(self) -> Array:
        """How many lives each row stands for."""
        for column in self.columns("count"):
            self.refuse(np.isnan(counts := self.block.amounts(column)), "count", "blank")
            self.assume("count", "says how many lives each row stands for.")
            return np.nan_to_num(counts)
        return np.ones(self.size)
