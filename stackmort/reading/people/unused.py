"""Judging the columns that have no role by what they hold, so that none changes the answer unseen."""

import re
from datetime import date
from difflib import get_close_matches

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.vocabulary import says
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.options import WARNING, column_option, option, where_option
from stackmort.reading.people.columns import SAMPLE, Schema, column_roles
from stackmort.reading.people.roll import Roll
from stackmort.reading.sheet import Mask
from stackmort.reading.values.dates import is_plainly_date
from stackmort.reading.values.money import CURRENCY, currencies, units_in
from stackmort.reading.values.numbers import is_blank, is_number, small_number
from stackmort.reading.values.roles import may_hide_unit, roles_of

_FEW_CODES = 12
_USES = {
    "dates": ("exit", "death", "entry", "retirement_date"),
    "numbers": ("count", "retirement_age", "increase", "married", "period", "pension", "status"),
    "codes": ("status", "period", "sex"),
}


def finish(roll: Roll) -> Mask:
    """The rows to use, once every role has been read. Columns that could matter are warned of."""
    sound = roll.block.sound_rows()
    block, roles, notes = roll.block.take(sound), roll.roles, {}  # type: ignore[var-annotated]
    role_of = {column: role for role in roles for column in roles[role]}
    role_of |= {block.column(name, ""): "where" for name in roll.options.where}
    for column, heading in enumerate(block.names):
        role, name, holds = role_of.get(column), block.name(column), ""
        # A DataFrame's own numbering of its rows has no heading and no letter.
        if (role in {*roll.used, "where"} - {"id"}) or not (
            heading or roll.sheet.letters(block.left + column)
        ):
            continue
        if role in (None, "id"):
            codes, labels = pd.factorize(block.cells[:, column])
            filled = np.ones(labels.size, dtype=bool)
            filled[:SAMPLE] = [not is_blank(label) for label in labels[:SAMPLE]]
            if not (labels := list(labels[filled][:SAMPLE])):
                continue
            counts = np.bincount(codes) * filled
            holds = role or _holds(heading, labels, counts.sum() / codes.size, counts[filled], roll.schema)
            if (
                not role
                and "pension" in roll.used
                and len(labels) <= _FEW_CODES
                and not says(heading, "harmless")
            ):
                _require_like_amounts(roll, column, labels)
        if holds == "id":
            # What only looks like an identifier may be a postcode, which neighbours share.
            same = [roles[one][0] for one in {"sex", "birth", "age", "entry_age"} & roles.keys() if not role]
            if count := pd.DataFrame(block.cells[counts[codes] > 1][:, [column, *same]]).duplicated().sum():
                roll.note(
                    f"in {count:,} of the rows, {quote(name)} repeats an earlier one. Each row counts as "
                    f"another life. If that is meant, say so with {column_option('ignore', name)}.",
                    WARNING,
                )
        if role != "id":
            notes.setdefault(holds * (holds in _USES), []).append(name)
    if harmless := notes.pop("", None):
        roll.note(f"columns not used: {listing(harmless, 50)}.")
    for holds, names in notes.items():
        uses = " or ".join(filter(roll.schema.roles.get, _USES[holds]))
        roll.note(
            f"no account is taken of the {holds} in {listing(names, 50)}. If a column matters, give it a "
            f"role such as {uses} with {column_option('ROLE', names[0])}, or keep some rows with "
            f"{where_option(names[0], 'VALUE')}. If it does not, say so with "
            f"{column_option('ignore', names[0])}.",
            WARNING,
        )
    roll.tally("Rows used", sound.sum())
    return sound


def _holds(heading: str, labels: list[str], share_filled: float, counts: np.ndarray, schema: Schema) -> str:
    """``dates``, ``numbers``, ``codes`` or ``id``; or an empty string for what is harmless.

    `labels` are the first that are not blank, and `counts` says how many rows have each of them all.
    """
    bare = [text for label in labels if is_number(text := CURRENCY.sub("", label).strip("% "))]
    are_numbers, first, share_distinct = len(bare) > 0.9 * len(labels), labels[0], 1 / counts.mean()
    dates = np.mean(
        [is_plainly_date(label) and (len(label) == 8 or not is_number(label)) for label in labels]
    )
    holds = "dates" if dates > 0.3 + 0.6 * are_numbers else "numbers" if are_numbers else "codes"
    is_small = are_numbers and max(map(len, labels)) <= 3
    matters = says(heading, "bears_on_value" if schema.is_money else "weight")
    if says(heading, "harmless") and not (
        holds == "dates" or vocabulary.FATE.match(first) or (matters and is_small)
    ):
        return ""
    is_telling = any(says(text, "fate") or vocabulary.DIED.match(text) or "%" in text for text in labels)
    if matters or is_telling or get_close_matches("_".join(words(heading)), schema.roles, cutoff=0.87):
        return holds
    if counts.size == share_filled == 1 and (share_distinct < 1 or holds == "codes"):
        # The same in every row, it can still be a count, the pensions' period or the day when they start.
        is_period = first in ("M", "Q", "W") or may_hide_unit(f"{heading.upper()} {first}")
        is_ahead = max(re.findall(r"\b20\d\d\b", first), default="") > str(date.today().year)
        return holds * (
            (is_small and small_number(first) not in (0, 1)) or (schema.is_money and (is_period or is_ahead))
        )
    if holds == "dates" or (roles_of(heading) and not are_numbers):
        return holds
    if are_numbers:
        numbers, are_whole = np.array([*map(small_number, bare)]), all(map(str.isdigit, bare))
        # Identifiers are long or count up, and unlike sums of money they are seldom round.
        counts_up = (
            share_filled == 1 and (np.diff(numbers) > 0).all() and (numbers[0] <= 1 or counts.size > 7)
        )
        are_round = np.mean([text.endswith("0") for text in bare]) > 0.6 and counts.size > 1
        if are_whole and share_distinct > 0.6 and (counts_up or numbers.min() >= 100_000) and not are_round:
            return "id"
        # Large numbers with fractions are sums of money. Whole ones may be counts or a spreadsheet's dates.
        return holds * bool(schema.is_money or are_whole or np.median(numbers) < 2100)
    if share_distinct > 0.5 and all(re.fullmatch(r"(?=.*\d)[^\s@]{3,}", label) for label in labels):
        return "id"
    are_names = counts.size > 3 and all("@" in text or (text.istitle() and " " in text) for text in labels)
    are_signs = all(len(label) <= 3 or (label.isalpha() and label.islower()) for label in labels)
    are_few = counts.size <= _FEW_CODES or all(len(label) <= 6 and not label.istitle() for label in labels)
    return holds * bool(
        not are_names and (are_signs or counts.size == 1 or (are_few and share_distinct <= 0.75))
    )


def _require_like_amounts(roll: Roll, column: int, labels: list[str]) -> None:
    """Refuse to add up pensions that a column shows to be for different periods or in other currencies."""
    name, unit = roll.block.name(column), roll.options.pension_unit
    period, scale, _ = units_in(roll.name("pension"))
    periods, scales, rests = zip(*(units_in(label, is_heading=False) for label in labels), strict=True)
    is_named = "period" in column_roles(roll.block, column) and not {"1", "A", "Y"} >= {*labels}
    are_periods = all(periods) and max(map(len, rests)) not in (1, 2)
    if len(currencies(" ".join(labels))) > 1 and all(len(words(label)) <= 1 for label in labels):
        advice = (
            f"Currencies cannot be added, so take each by itself, as with {where_option(name, labels[0])}"
        )
    elif all(scales) and not (unit or scale):
        advice = f"If that is the pensions' unit, give {option('pension_unit', max(scales[0]))}"
    elif not (unit or period) and set().union(*periods) != {1} and (are_periods or is_named):
        advice = f"If each pension is the amount for that period, give {column_option('period', name)}"
    else:
        return
    raise InputError(
        f"{roll.label}: {quote(name)} is {listing(labels)}. {advice}. If every pension is a year's amount in "
        f"one currency, give {column_option('ignore', name)}."
    )
