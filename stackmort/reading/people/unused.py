"""Judging the columns that have no role by what they hold, so that none changes the answer unseen."""

import re
from datetime import date
from difflib import get_close_matches

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.words import Synonyms, listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.people.columns import Kind, column_roles
from stackmort.reading.readers.options import WARNING, column_option, where_option
from stackmort.reading.readers.records import Records
from stackmort.reading.readers.sheet import labels_of
from stackmort.reading.readers.values.dates import is_plainly_date
from stackmort.reading.readers.values.money import CURRENCY, currencies, units_in
from stackmort.reading.readers.values.numbers import is_blank, is_number, possible_marks, value_under
from stackmort.reading.readers.values.roles import DEATH, may_hide_unit, roles_of

_SAMPLE = 1000
_FEW_CODES = 12
#: With few rows or few surnames, names look like codes. So a heading can also show that a column is harmless.
_HARMLESS = Synonyms(
    "name, names, surname, forename, forenames, firstname, lastname, initial, initials, title, salutation, "
    "address, street, town, city, county, country, state, postcode, post code, postal, zip, zipcode, phone, "
    "telephone, tel, mobile, email, e mail, iban, vorname, nachname, anrede, adresse, anschrift, straße, "
    "ort, wohnort, plz, nom, prénom, ville, apellido, apellidos, dirección, ciudad, nome, cognome, città, "
    "indirizzo, naam, voornaam, achternaam, adres, woonplaats, namn, navn, nimi, sukunimi, etunimi, osoite, "
    "nazwisko, imię, jméno, név, имя, фамилия, 氏名, 住所, salary, premium, sum assured, sum insured, face"
)
#: Under one of these, a column matters even if it is the same in every row.
_MATTERS = Synonyms(
    "pension, annuity, benefit, retirement, retire, increase, escalation, indexation, deferred, deferral, "
    "death, died, dead, deceased, dod, count, lives, weight, guarantee, guaranteed, spouse, partner, widow"
)
_WEIGHTS = Synonyms("count, lives, weight, weights, freq")
_TELLING = Synonyms("died, dead, deceased, deferred, transferred, suspended, lapsed, ceased")
_USES = {
    "dates": ("exit", "death", "entry", "retirement_date"),
    "numbers": ("count", "retirement_age", "increase", "period", "pension", "status"),
    "codes": ("status", "period", "sex"),
}


def account_for(records: Records, roles: dict[str, list[int]], kind: Kind) -> list[str]:
    """Notes on the columns that have no role. Those that could matter, and repeated people, are warned of."""
    settled = {column for role, columns in roles.items() if role != "id" for column in columns}
    settled |= {column for name in (*records.options.where, *kind.extra) for column in records.find(name)}
    # A DataFrame's own numbering of its rows stands to the left of column A.
    settled |= {0} if not records.names[0] and records.sheet.column_numbers[records.left] < 1 else set()
    person = [roles[role][0] for role in ("sex", "birth", "age", "entry_age") if role in roles]
    notes, groups = [], {"": list(map(records.name, roles.get("ignore", ())))}
    for column in sorted(set(range(len(records.names))) - settled):
        values = records.unread[column] if column in records.unread else pd.Series(records.cells[:, column])
        codes, labels = labels_of(values, _SAMPLE)
        codes[np.isin(codes, [code for code, label in enumerate(labels) if is_blank(label)])] = -1
        if not (labels := [label for label in labels if not is_blank(label)]):
            continue
        if column in roles.get("id", ()):
            notes += _repeats(records, column, codes, [])
            continue
        if kind.carries_money and len(labels) <= _FEW_CODES and not _HARMLESS.within(records.names[column]):
            _require_like_amounts(records, column, labels, roles["pension"][0])
        if (holds := _holds(records.names[column], codes, labels, kind)) == "identifiers":
            # What only looks like an identifier may be a postcode, which neighbours share.
            notes += _repeats(records, column, codes, person)
        groups.setdefault(holds if holds in _USES else "", []).append(records.name(column))
    if harmless := groups.pop(""):
        notes.append(f"{records.sheet.label}: columns not used: {listing(harmless, 50)}.")
    for holds, names in groups.items():
        uses = " or ".join(role for role in _USES[holds] if role in kind.roles)
        notes.append(
            f"{WARNING}{records.sheet.label}: no account is taken of the {holds} in {listing(names, 50)}. "
            f"If a column matters, give it a role such as {uses} with {column_option('ROLE', names[0])}, or "
            f"keep some rows with {where_option(names[0], 'VALUE')}. If it does not, say so with "
            f"{column_option('ignore', names[0])}."
        )
    return notes


def _holds(heading: str, codes: NDArray[np.intp], labels: list[str], kind: Kind) -> str:
    """``dates``, ``numbers``, ``codes`` or ``identifiers``; or an empty string for what is harmless.

    `codes` has a number for each row's label, or -1 for a blank. `labels` are the first that are not blank.
    """
    filled, distinct = int((codes >= 0).sum()), int(np.count_nonzero(np.bincount(codes + 1)[1:]))
    bare = [text for label in labels if is_number(text := CURRENCY.sub("", label).strip("% "))]
    holds = "numbers" if len(bare) > 0.9 * len(labels) else "codes"
    dates = sum(is_plainly_date(label) and (len(label) == 8 or not is_number(label)) for label in labels)
    holds = "dates" if dates > (0.9 if holds == "numbers" else 0.3) * len(labels) else holds
    is_small = holds == "numbers" and max(map(len, labels)) <= 3
    matters = (_MATTERS if kind.carries_money else _WEIGHTS).within(heading)
    if _HARMLESS.within(heading) and not (
        holds == "dates" or _TELLING.match(labels[0]) or (matters and is_small)
    ):
        return ""
    is_misspelt = get_close_matches("_".join(words(heading)), kind.roles - {"id", "sex", "age"}, cutoff=0.85)
    is_telling = any(_TELLING.within(text) or DEATH.match(text) or text.endswith("%") for text in labels)
    if is_telling or is_misspelt or matters:
        return holds
    if distinct == 1 and filled == codes.size and (filled > 1 or holds == "codes"):
        # The same in every row, it can still be a count, the pensions' period or the day when they start.
        is_period = labels[0] in ("M", "Q", "W") or may_hide_unit(f"{heading.upper()} {labels[0]}")
        is_ahead = any(int(year) > date.today().year for year in re.findall(r"\b20\d\d\b", labels[0]))
        is_count = is_small and labels[0] not in ("0", "1", "0.0", "1.0")
        return holds if is_count or (kind.carries_money and (is_period or is_ahead)) else ""
    if holds != "numbers":
        return holds if holds == "dates" or roles_of(heading) else _kind_of_text(labels, filled, distinct)
    mark = possible_marks(bare)[0]
    numbers = np.array([value_under(mark, text) for text in bare])
    if distinct > filled / 2 and _are_identifiers(numbers, distinct / codes.size, filled == codes.size):
        return "identifiers"
    # Large numbers with fractions are sums of money. Whole ones may be counts or a spreadsheet's dates.
    return holds if kind.carries_money or np.median(numbers) < 2100 or not (numbers % 1).any() else ""


def _are_identifiers(numbers: Array, share_distinct: float, in_every_row: bool) -> bool:
    """Whether numbers, in the order in which they first appear, serve to tell the rows apart."""
    if (numbers % 1 != 0).any() or (numbers.size > 1 and (numbers % 10 == 0).mean() > 0.6):
        return False
    if numbers.min() >= 100_000 or not in_every_row:
        return bool(numbers.min() >= 100_000)
    steps, low, high = np.diff(numbers), numbers.min(), numbers.max()
    is_run = (steps > 0).all() if steps.size >= 7 else (steps == 1).all() and (low <= 1 or steps.size > 2)
    is_dense = numbers.size == _SAMPLE or 30 <= numbers.size > (high - low) / 3
    may_be_dates = 1900 < low <= high < 2100 or 30_000 < low <= high < 65_000
    is_one_width = low >= 1000 and len(f"{low:.0f}") == len(f"{high:.0f}") and not may_be_dates
    return bool((is_run and share_distinct > 0.75) or (is_dense and share_distinct > 0.95) or is_one_width)


def _kind_of_text(labels: list[str], filled: int, distinct: int) -> str:
    if distinct > filled / 2 and all(re.fullmatch(r"(?=.*\d)[^\s@]{3,}", label) for label in labels):
        return "identifiers"
    if distinct > 3 and all("@" in label or (label.istitle() and " " in label) for label in labels):
        return ""
    are_signs = all(len(label) <= 3 or (label.isalpha() and label.islower()) for label in labels)
    are_few = distinct <= _FEW_CODES or all(len(label) <= 6 and not label.istitle() for label in labels)
    are_repeated = distinct <= 2 < filled or distinct == 1 or (are_few and distinct <= 0.75 * filled)
    return "codes" if are_signs or are_repeated else ""


def _require_like_amounts(records: Records, column: int, labels: list[str], pension: int) -> None:
    """Refuse to add up pensions that a column shows to be for different periods or in other currencies."""
    name = records.name(column)
    start = f"{records.sheet.label}: {quote(name)} is {listing(labels)}"
    ignore = column_option("ignore", name)
    if len(currencies(" ".join(labels))) > 1 and all(len(words(label)) <= 1 for label in labels):
        raise InputError(
            f"{start}, and currencies cannot be added. Value each by itself, as with "
            f"{where_option(name, labels[0])}. If the pensions are all in one currency, give {ignore}."
        )
    periods, scales, rests = zip(*(units_in(label, is_heading=False) for label in labels), strict=True)
    if all(scales) and not (records.options.pension_unit or units_in(records.names[pension])[1]):
        raise InputError(
            f"{start}. If that is the pensions' unit, give it with --pension-unit N, or else {ignore}."
        )
    is_named = "period" in column_roles(records, column) and not {"1", "A", "Y"} >= set(labels)
    is_stated = units_in(records.names[pension])[0] or records.options.pension_unit
    are_periods = all(periods) and max(map(len, rests)) not in (1, 2)
    if not is_stated and set().union(*periods) != {1} and (are_periods or is_named):
        raise InputError(
            f"{start}. If each pension is the amount for that period, give {column_option('period', name)}. "
            f"If all are a year's amount, give {ignore}."
        )


def _repeats(records: Records, column: int, codes: NDArray[np.intp], person: list[int]) -> list[str]:
    """A warning of rows with the identifier of an earlier one, and also its cells in the `person` columns."""
    rows, name = np.flatnonzero((np.bincount(codes + 1)[codes + 1] > 1) & (codes >= 0)), records.name(column)
    count = pd.DataFrame(records.cells[rows][:, person]).assign(id=codes[rows]).duplicated().sum()
    warning = (
        f"{WARNING}{records.sheet.label}: in {count:,} of the rows, {quote(name)} repeats an earlier one. "
        f"Each row counts as another life. If that is meant, say so with {column_option('ignore', name)}."
    )
    return [warning] if count else []
