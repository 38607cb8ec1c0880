"""Reading a file of members. Every row becomes a member, or is named in an error or a warning."""

import datetime
import re
from collections.abc import Mapping
from dataclasses import dataclass, replace
from difflib import get_close_matches

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.limits import LAST_AGE
from stackmort.data.lives.dates import read_dates
from stackmort.data.members.book import Book
from stackmort.data.readers.fields import CURRENCY, amounts, refuse_rows, shares, small_numbers
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.options import ReadOptions, column_option
from stackmort.data.readers.records import Records, find_records, open_sheets
from stackmort.data.readers.sheet import per_cell
from stackmort.data.readers.values import vocabulary
from stackmort.data.words import Synonyms, listing, quote, words
from stackmort.errors import InputError, require_choice

MAX_INCREASE = 0.2

_AGE = "age, exact age, current age, attained age, age now, age at valuation, valuation age"
_BIRTH = (
    "date of birth, dob, d o b, birth date, birthdate, dateofbirth, birthday, born, birth, geburtsdatum, "
    "date de naissance, geboortedatum, fecha de nacimiento, födelsedatum, fødselsdato"
)
_NAMES = {
    "sex": Synonyms("sex, gender, m f"),
    "age": Synonyms(_AGE),
    "date_of_birth": Synonyms(_BIRTH),
    "pension": Synonyms(
        "pension, pensions, annuity, benefit, amount, payment, income, rente, jahresrente, monatsrente, "
        "pensioen, pensione, pensjon, eläke"
    ),
    "retirement_age": Synonyms(
        "retirement age, normal retirement age, ret age, nra, npa, pension age, normal pension age, "
        "retirement, age at retirement, start age, vesting age, rentenalter, âge de retraite, "
        "pensioenleeftijd"
    ),
    "increase": Synonyms(
        "increase, increases, pension increase, escalation, indexation, cola, growth, dynamik, "
        "rentendynamik, revalorisation, indexatie"
    ),
}
_SPOUSE = Synonyms(
    "spouse s, spouses, spouse, sp, partner s, partners, partner, dependant s, dependants, dependant, "
    "dependent, survivor s, survivors, survivor, widow s, widows, widow, beneficiary, reversionary, "
    "reversion, conjoint, ehegatte"
)
_SHARE = Synonyms("share, fraction, proportion, pension, benefit, ratio")
_MEMBER = Synonyms("member s, members, member, pensioner, annuitant")
_PADDING = Synonyms(
    "annual, yearly, monthly, per annum, per year, per month, p a, pa, p m, pcm, amount, amt, gross, "
    "current, accrued, in payment, rate, percent, per cent, percentage, pct, in years, years, yrs, in, "
    "dd mm yyyy, mm dd yyyy, yyyy mm dd"
)
_MONTHLY = Synonyms("monthly, per month, p m, pcm, monatsrente")
#: A column with one of these words would change the value, so the user must know that it was not used.
_MATTERS = Synonyms(
    "pension, annuity, benefit, retirement, retire, increase, escalation, indexation, deferred, deferral, "
    "death, died, dead, deceased, dod, status, count, lives, weight, frequency, guarantee, guaranteed, "
    "currency"
)
_TOTAL = Synonyms("total, totals, grand total, sum, summe, gesamt, totaal")
ROLES = (*_NAMES, "spouse_share", "spouse_age", "spouse_date_of_birth", "spouse_sex")
_OPPOSITE = {"male": "female", "female": "male", "total": "total"}
_SEX_CODES = {"1": "male", "2": "female", "unisex": "total"}


def read_book(
    source: Source,
    date: datetime.date,
    *,
    columns: Mapping[str, str] | None = None,
    date_order: str | None = None,
    options: ReadOptions | None = None,
) -> Book:
    """The members in a file or DataFrame, with their ages on `date`."""
    if not isinstance(columns := {} if columns is None else columns, Mapping):
        raise InputError("columns must be a dict, such as {'pension': 'Total benefit'}.")
    for role in columns:
        require_choice("The role of a column", role, ROLES)
    options = options or ReadOptions()

    def is_header(names: list[str]) -> bool:
        return len({_role(name, columns) for name in names} - {""}) >= 2

    records = find_records(open_sheets(source, options), is_header, "sex, age and pension", options)
    roles = _find_roles(records, columns)
    records, doubts = _without_footer(records, roles)
    if not len(records.cells):
        raise InputError(f"{records.sheet.label} has a header and no members. Add a row for each member.")
    _require_aligned(records)
    unused = [name for column, name in enumerate(records.names) if name and column not in roles.values()]
    if relevant := [name for name in unused if _may_matter(name)]:
        doubts.append(
            f"{records.sheet.label}: the value takes no account of {listing(relevant)}. Every row is one "
            f"living member. To use a column, give it a role with {column_option('ROLE', relevant[0])}; the "
            f"roles are {', '.join(ROLES)}."
        )
    if others := [name for name in unused if name not in relevant]:
        records.sheet.notes.append(f"{records.sheet.label}: columns not used: {listing(others)}.")
    return _MemberRows(records, roles, doubts).book(date, date_order)


def _role(heading: str, chosen: Mapping[str, str]) -> str:
    """What a column holds, or an empty string."""
    for role, name in chosen.items():
        if heading and words(heading) == words(str(name)):
            return role
    text = _MEMBER.remove(CURRENCY.sub(" ", heading.replace("_", " ")))
    core = _SPOUSE.remove(text)
    forms = (core, _PADDING.remove(core))
    role = next((role for role, names in _NAMES.items() if any(map(names.match, forms))), "")
    if not role:
        role = "sex" if vocabulary.SEX.match(core) else "age" if vocabulary.AGE.match(forms[1]) else ""
    if _SPOUSE.within(text):
        is_share = _SHARE.match(forms[1]) or not forms[1]
        role = "spouse_share" if is_share else f"spouse_{role}"
    return role if role in ROLES and role not in chosen else ""


def _find_roles(records: Records, chosen: Mapping[str, str]) -> dict[str, int]:
    label, present = records.sheet.label, listing(filter(None, records.names), 15)
    roles: dict[str, int] = {}
    for column, heading in enumerate(records.names):
        if (role := _role(heading, chosen)) in roles:
            raise InputError(
                f"{label}: both {quote(records.names[roles[role]])} and {quote(heading)} could be the "
                f"{role}. Remove one, or choose with {column_option(role, heading)}."
            )
        if role:
            roles[role] = column
    for role, name in chosen.items():
        if role not in roles:
            raise InputError(f"{label} has no column {quote(name)} for the {role}. Choose among {present}.")
    for role in ("sex", "age" if "date_of_birth" not in roles else "date_of_birth", "pension"):
        if role not in roles:
            raise InputError(
                f"{label} has no column for the {role}, among {present}. Add one, or name it with "
                f"{column_option(role)}."
            )
    return roles


def _require_aligned(records: Records) -> None:
    """An unquoted 12,000 in a file separated by commas would otherwise be a pension of 12."""
    if not records.sheet.separator:
        return
    sheet = records.sheet
    first = int(np.searchsorted(sheet.lines, records.lines[0]))
    lengths, header = sheet.lengths[first : first + len(records.cells)], sheet.lengths[first - 1]
    # Some programs end every row but the header with a separator.
    is_padded = np.ptp(lengths) == 0 and not records.cells[:, header:].any()
    if (long := np.flatnonzero(lengths > header)).size and not is_padded:
        raise InputError(
            f"{records.at(long[0])} has more cells than the header. Put quotation marks round any cell that "
            f"holds a {sheet.separator!r}, or give every column a heading."
        )


def _may_matter(heading: str) -> bool:
    misspelt = get_close_matches("_".join(words(heading)), (*ROLES, "escalation"), cutoff=0.8)
    return bool(misspelt) or _MATTERS.within(heading) or _SPOUSE.within(heading)


def _without_footer(records: Records, roles: dict[str, int]) -> tuple[Records, list[str]]:
    """Take off the totals and the sentences below the last member, and say so."""
    ages = [roles[role] for role in ("age", "date_of_birth") if role in roles]
    end = len(records.cells)
    while end:
        row = records.cells[end - 1]
        is_total = any(map(_TOTAL.match, row)) and not re.search(r"\d", "".join(row[ages]))
        is_prose = len(words(row[0])) > 2 and not any(row[2:]) and not re.match(r"[MF]?$|\d", row[0])
        if not (is_total or (is_prose and (not row[1] or len(words(row[1])) > 1))):
            break
        end -= 1
    doubts = []
    if (count := len(records.cells) - end) > 0:
        rows = "this row" if count == 1 else f"the {count:,} rows from here on"
        doubts.append(
            f"{records.at(end)}: {rows} seemed to be totals or notes, so no member was made of them."
        )
    return replace(records, cells=records.cells[:end], lines=records.lines[:end]), doubts


@dataclass
class _MemberRows:
    """The rows of members, and the column that has each role."""

    records: Records
    roles: dict[str, int]
    doubts: list[str]

    def book(self, date: datetime.date, date_order: str | None) -> Book:
        births = self._births(date, date_order)
        sex, age = self._sex("sex"), self._age("", births, date)
        self._refuse(sex == "", "sex", ", and every member needs a sex. Write M or F.")
        self._refuse(np.isnan(age), self._age_role(""), ", and every member needs an age. Fill it in.")
        pension = self._pension()
        retirement = self._years("retirement_age")
        increase = np.nan_to_num(self._share("increase", MAX_INCREASE, 0.03))

        share, spouse_age = self._share("spouse_share", 1, 0.5), self._age("spouse_", births, date)
        self._refuse(share < 0, "spouse_share", ", which is negative. Correct it.")
        self._refuse(
            (share > 0) & np.isnan(spouse_age),
            "spouse_share",
            ", but the spouse has no age. Give a spouse_age or a spouse_date_of_birth, or a share of 0.",
        )
        self._refuse(
            np.isnan(share) & ~np.isnan(spouse_age),
            self._age_role("spouse_"),
            ", but the spouse has no share of the pension. Give a spouse_share, such as 50% or 0.",
        )
        partner = np.flatnonzero(share > 0)
        spouse_sex = self._sex("spouse_sex")[partner]
        if (unstated := spouse_sex == "").any():
            spouse_sex[unstated] = [_OPPOSITE[member] for member in sex[partner][unstated]]
            self._note("A spouse with no stated sex is of the other sex than the member.")
        sheet, lines = self.records.sheet, self.records.lines
        # Without its cells, so that the book does not keep the whole file in memory.
        place = replace(sheet, cells=sheet.cells[:0].copy())
        return Book(
            sex=np.concatenate([sex, spouse_sex]),
            age=np.concatenate([age, spouse_age[partner]]),
            pension=pension,
            deferral=np.fmax(retirement - age, 0),
            increase=increase,
            partner=partner,
            spouse_pension=(pension * share)[partner],
            date=date,
            at=lambda row: place.at(lines[row]),
            notes=tuple(dict.fromkeys(map(_without_cells, sheet.notes))),
            doubts=tuple(self.doubts),
        )

    def _pension(self) -> Array:
        pension = amounts(self.records, self.roles["pension"])
        self._refuse(np.isnan(pension), "pension", ", and every member needs a pension. Write a sum, or 0.")
        if _MONTHLY.within(heading := self.records.names[self.roles["pension"]]):
            self._note(f"{quote(heading)} is a month's amount, so a year's is 12 times that.")
            return 12 * pension
        return pension

    def _sex(self, role: str) -> NDArray[np.str_]:
        if role not in self.roles:
            return np.full(len(self.records.cells), "", dtype="U6")
        cells = self.records.cells[:, self.roles[role]]
        sex = self.records.sexes(self.roles[role]).astype("U6")
        coded = per_cell(cells, lambda labels: [_SEX_CODES.get(label.lower(), "") for label in labels], "U6")
        # With 0 among the codes, 1 could be either sex.
        if {"1", "2"} & set(cells) and "0" not in set(cells):
            self._note("Sex 1 is male and sex 2 is female, as in ISO 5218.")
        is_blank = per_cell(
            cells, lambda labels: [label.lower() in ("", "-", "na", "n/a") for label in labels], bool
        )
        sex = np.where(sex == "", coded, sex)
        self._refuse((sex == "") & ~is_blank, role, ", which is not a sex. Write M or F.")
        return sex

    def _births(self, date: datetime.date, order: str | None) -> dict[str, NDArray[np.datetime64]]:
        cells = {
            role: self.records.cells[:, column]
            for role, column in self.roles.items()
            if role.endswith("date_of_birth")
        }
        if not cells:
            return {}
        # A year of two digits lies in the century before the row's other dates.
        dates = cells | {"valuation": np.full(len(self.records.cells), str(date), dtype=object)}
        return read_dates(dates, order, self.records.at, births=list(cells), notes=self.records.sheet.notes)

    def _age(self, whose: str, births: dict[str, NDArray[np.datetime64]], date: datetime.date) -> Array:
        """The exact age from the date of birth where there is one, and otherwise the age as given."""
        stated = self._years(f"{whose}age")
        if (role := f"{whose}date_of_birth") not in births:
            return stated
        exact = _exact_ages(births[role], date)
        fault = f", which gives no age from 0 to {LAST_AGE} on the valuation date, {date}. Correct it."
        self._refuse((exact < 0) | (exact > LAST_AGE), role, fault)
        self._refuse(
            np.abs(exact - stated) > 1,
            f"{whose}age",
            f", and the date of birth gives another age on the valuation date, {date}. Give the date that "
            "the ages are for with --valuation-date (in Python, valuation_date=), or remove a column.",
        )
        return np.where(np.isnan(exact), stated, exact)

    def _age_role(self, whose: str) -> str:
        return f"{whose}date_of_birth" if f"{whose}date_of_birth" in self.roles else f"{whose}age"

    def _years(self, role: str) -> Array:
        if role not in self.roles:
            return np.full(len(self.records.cells), np.nan)
        years, is_percent = small_numbers(self.records, self.roles[role])
        fault = f", which is not an age from 0 to {LAST_AGE}. Correct it."
        self._refuse((years < 0) | (years > LAST_AGE) | is_percent, role, fault)
        return years

    def _share(self, role: str, most: float, example: float) -> Array:
        if role not in self.roles:
            return np.full(len(self.records.cells), np.nan)
        return shares(self.records, self.roles[role], most, example)

    def _refuse(self, bad: NDArray[np.bool_], role: str, fault: str) -> None:
        if bad.any():
            refuse_rows(self.records, bad, self.roles[role], fault)

    def _note(self, text: str) -> None:
        self.records.sheet.notes.append(text)


def _exact_ages(births: NDArray[np.datetime64], date: datetime.date) -> Array:
    """Whole years, and the share of the days from the last birthday to the next. NaN for no date."""
    today, month = np.datetime64(date, "D"), births.astype("datetime64[M]")

    def birthday(age: NDArray[np.int64]) -> NDArray[np.datetime64]:
        return (month + 12 * age).astype("datetime64[D]") + (births - month)

    whole = np.where(np.isnat(births), 0, date.year - 1970 - births.astype("datetime64[Y]").astype(np.int64))
    whole -= birthday(whole) > today
    return whole + (today - birthday(whole)) / (birthday(whole + 1) - birthday(whole))


def _without_cells(note: str) -> str:
    """A reader's note without the cell that it gives as an example, which is some member's pension."""
    return re.sub(r",? (?:as )?in '[^']*\d[^']*',?", "", note)
