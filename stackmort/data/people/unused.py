"""Judging the columns that have no role by what they hold, so that none changes the answer unseen."""

import re
from difflib import get_close_matches

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.people.columns import Kind, column_roles
from stackmort.data.readers.options import WARNING, column_option, where_option
from stackmort.data.readers.records import Records
from stackmort.data.readers.sheet import labels_of
from stackmort.data.readers.values.dates import is_plainly_date
from stackmort.data.readers.values.money import CURRENCY, currencies, units_in
from stackmort.data.readers.values.numbers import is_blank, is_number, possible_marks, value_under
from stackmort.data.readers.values.roles import is_of_spouse
from stackmort.data.words import Synonyms, listing, quote, words
from stackmort.errors import InputError

_SAMPLE = 1000
_FEW_CODES = 12
#: With few rows or few surnames, names look like codes. So a heading can also show that a column is harmless.
_HARMLESS = Synonyms(
    "name, names, surname, forename, forenames, firstname, lastname, initial, initials, title, salutation, "
    "address, street, town, city, county, country, state, postcode, post code, postal, zip, zipcode, phone, "
    "telephone, tel, mobile, email, e mail, iban, vorname, nachname, anrede, adresse, anschrift, straße, ort, "
    "wohnort, plz, nom, prénom, ville, nombre y apellidos, apellido, apellidos, dirección, ciudad, nome, "
    "cognome, indirizzo, città, naam, voornaam, achternaam, adres, woonplaats, namn, navn, nimi, sukunimi, "
    "etunimi, osoite, nazwisko, imię, jméno, név, имя, фамилия, 氏名, 住所, salary, premium"
)
#: Under one of these, a column matters even if it is the same in every row.
_MATTERS = Synonyms(
    "pension, annuity, benefit, retirement, retire, increase, escalation, indexation, deferred, deferral, "
    "death, died, dead, deceased, dod, count, lives, weight, guarantee, guaranteed"
)
_TELLING = Synonyms("died, dead, deceased, deferred, transferred, suspended, lapsed, ceased")
_USES = {
    "dates": ("exit", "death", "entry", "retirement_date"),
    "numbers": ("count", "retirement_age", "increase", "period", "pension", "status"),
    "codes": ("status", "period", "sex"),
}


def account_for(records: Records, roles: dict[str, list[int]], kind: Kind) -> list[str]:
    """Notes on every column that has no role, and warnings of those that could matter and of repeated people."""
    label = records.sheet.label
    settled = {
        column
        for role, columns in roles.items()
        if role != "period" or role in kind.chosen
        for column in columns
    }
    settled |= {column for name in (*records.options.where, *kind.extra) for column in records.find(name)}
    person = [roles[role][0] for role in ("sex", "birth", "age", "entry_age") if role in roles]
    notes, groups = [], {"": list(map(records.name, roles.get("ignore", ())))}
    for column in range(len(records.names)):
        is_id = column in roles.get("id", ())
        if column in settled and not is_id:
            continue
        codes, labels = _filled(records, column)
        holds = "identifiers" if is_id else _holds(records.names[column], codes, labels, kind)
        if "*" in kind.chosen.get("ignore", ()) and not is_id:
            holds = ""
        elif kind.carries_money and not is_id:
            _require_like_amounts(records, column, labels, roles["pension"][0])
        if holds == "identifiers":
            # A number that only looks like an identifier may be a postcode, which neighbours share.
            notes += _repeats(records, column, codes, [] if is_id else person)
        if labels:
            groups.setdefault(holds if holds in _USES else "", []).append(records.name(column))
    if harmless := groups.pop(""):
        notes.append(f"{label}: columns not used: {listing(harmless, 50)}.")
    for holds, names in groups.items():
        uses = [role for role in _USES[holds] if role in kind.roles]
        notes.append(
            f"{WARNING}{label}: no account is taken of the {holds} in {listing(names, 50)}. If they matter, give "
            f"a column its role, such as {' or '.join(uses)}, with {column_option('ROLE', names[0])}, or keep some "
            f"rows with {where_option(names[0], 'VALUE')}. If not, say so with {column_option('ignore', names[0])}."
        )
    return notes


def _filled(records: Records, column: int) -> tuple[NDArray[np.intp], list[str]]:
    """A number for each row's label, or -1 for a blank; and the first labels that are not blank."""
    values = records.unread.get(column)
    codes, labels = labels_of(
        pd.Series(records.cells[:, column], dtype=object) if values is None else values, _SAMPLE
    )
    blanks = [code for code, label in enumerate(labels) if is_blank(label)]
    return np.where(np.isin(codes, blanks), -1, codes), [label for label in labels if not is_blank(label)]


def _holds(heading: str, codes: NDArray[np.intp], labels: list[str], kind: Kind) -> str:
    """``dates``, ``numbers``, ``codes`` or ``identifiers``; or an empty string for what is harmless."""
    if not labels:
        return ""
    filled, distinct = int((codes >= 0).sum()), np.count_nonzero(np.bincount(codes + 1)[1:])
    bare = [CURRENCY.sub("", label).rstrip("% ").strip() for label in labels]
    are_numbers = sum(map(is_number, bare)) > 0.9 * len(labels)
    are_dates = sum(is_plainly_date(label) and (len(label) == 8 or not is_number(label)) for label in labels)
    holds = (
        "dates"
        if are_dates > (0.9 if are_numbers else 0.3) * len(labels)
        else "numbers"
        if are_numbers
        else "codes"
    )
    misspelt = get_close_matches("_".join(words(heading)), kind.roles - {"id", "sex", "age"}, cutoff=0.85)
    is_telling = any(_TELLING.within(label) or label.endswith("%") for label in labels)
    if is_telling or misspelt or (_MATTERS.within(heading) and not _HARMLESS.within(heading)):
        return holds
    if distinct == 1 and filled == codes.size and (filled > 1 or holds == "codes"):
        return holds if is_of_spouse(heading) and not _HARMLESS.within(heading) else ""
    if (
        holds != "dates"
        and _HARMLESS.within(heading)
        and not (heading and is_of_spouse(heading) and holds == "numbers")
    ):
        return ""
    if holds == "numbers":
        numbers = _values(bare)
        if distinct > filled / 2 and _identify(numbers, filled == codes.size, distinct / filled):
            return "identifiers"
        # Large numbers in every row are sums of money. In some rows only, they may be a spreadsheet's dates.
        return holds if kind.carries_money or np.median(numbers) < 2100 or filled < codes.size else ""
    return holds if holds == "dates" else _kind_of_text(labels, filled, distinct)


def _values(labels: list[str]) -> NDArray[np.float64]:
    mark = possible_marks(labels)[0]
    return np.array([value_under(mark, label) for label in labels if is_number(label)])


def _identify(numbers: NDArray[np.float64], in_every_row: bool, share_distinct: float) -> bool:
    """Whether numbers, in the order in which they first appear, serve to tell the rows apart."""
    if (numbers % 1 != 0).any() or (numbers.size > 1 and (numbers % 10 == 0).mean() > 0.6):
        return False
    if numbers.min() >= 100_000 or not in_every_row:
        return bool(numbers.min() >= 100_000)
    steps = np.diff(numbers)
    is_run = (
        numbers[0] <= 1 if not steps.size else (steps == 1).all() or (steps.size >= 7 and (steps > 0).all())
    )
    is_dense = (
        numbers.size >= 30
        and share_distinct > 0.95
        and (numbers.size == _SAMPLE or np.ptp(numbers) < 3 * numbers.size)
    )
    may_be_dates = ((numbers > 1900) & (numbers < 2100)).all() or (
        (numbers > 30_000) & (numbers < 65_000)
    ).all()
    is_one_width = numbers.min() >= 1000 and np.ptp(np.log10(numbers) // 1) == 0 and not may_be_dates
    return bool((is_run and (share_distinct > 0.75 or numbers.size > 3)) or is_dense or is_one_width)


def _kind_of_text(labels: list[str], filled: int, distinct: int) -> str:
    if distinct > filled / 2 and all(re.fullmatch(r"(?=.*\d)[^\s@]{3,}", label) for label in labels):
        return "identifiers"
    if (
        all(
            re.search(r"@|\d.* .*\w{3}|\w{3}.* .*\d\d", label) or (label.istitle() and " " in label)
            for label in labels
        )
        and distinct > 3
    ):
        return ""
    are_signs = all(
        len(label) <= 3 or (label.isalpha() and label.islower()) or label in ("True", "False")
        for label in labels
    )
    are_few = distinct <= _FEW_CODES or all(len(label) <= 6 and not label.istitle() for label in labels)
    return "codes" if are_signs or distinct == 1 or (are_few and distinct <= 0.75 * filled) else ""


def _require_like_amounts(records: Records, column: int, labels: list[str], pension: int) -> None:
    """Refuse to add up pensions that a column shows to be for different periods or in different currencies."""
    if not labels or len(labels) > _FEW_CODES or _HARMLESS.within(records.names[column]):
        return
    name, ignore = records.name(column), column_option("ignore", records.name(column))
    if len(currencies(" ".join(labels))) > 1 and not any(re.search(r"\d", label) for label in labels):
        raise InputError(
            f"{records.sheet.label}: {quote(name)} has the currencies {listing(labels)}, which cannot be added. "
            f"Value each by itself, as with {where_option(name, labels[0])}. If the pensions are all in one "
            f"currency, give {ignore}."
        )
    periods = [units_in(label, is_heading=False)[0] for label in labels]
    is_named = "period" in column_roles(records, column) and not all(
        label in ("1", "A", "Y") for label in labels
    )
    is_stated = units_in(records.names[pension])[0] or records.options.pension_unit
    if not is_stated and set().union(*periods) != {1} and (all(periods) or is_named):
        raise InputError(
            f"{records.sheet.label}: {quote(name)} is {listing(labels)}. If each pension is the amount for that "
            f"period, give {column_option('period', name)}. If all are a year's amount, give {ignore}."
        )


def _repeats(records: Records, column: int, codes: NDArray[np.intp], person: list[int]) -> list[str]:
    """A warning of rows with the identifier of an earlier one, and also its cells in the `person` columns."""
    rows = np.flatnonzero((np.bincount(codes + 1)[codes + 1] > 1) & (codes >= 0))
    if not (
        count := int(pd.DataFrame(records.cells[rows][:, person]).assign(id=codes[rows]).duplicated().sum())
    ):
        return []
    name = records.name(column)
    return [
        f"{WARNING}{records.sheet.label}: {count:,} of the rows repeat{'s' * (count == 1)} an earlier row's "
        f"{quote(name)}, and each row counts as a life of its own. If that is meant, say so with "
        f"{column_option('ignore', name)}."
    ]
