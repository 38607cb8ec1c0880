"""Judging the columns that have no role by what they hold, so that none changes the answer unseen."""

import re
from datetime import date

import numpy as np
import pandas as pd

from stackmort.data.vocabulary import says, terms
from stackmort.data.words import listing, quote
from stackmort.reading.options import WARNING, column_option, option, where_option
from stackmort.reading.people.columns import SAMPLE
from stackmort.reading.people.roll import Roll
from stackmort.reading.sheet import Mask
from stackmort.reading.splitting import is_value
from stackmort.reading.values.dates import is_date
from stackmort.reading.values.money import currencies, units_in
from stackmort.reading.values.numbers import is_blank, small_number
from stackmort.reading.values.roles import may_hide_unit, roles_of

_FEW_CODES = 12
_DIGITS = re.compile("[0-9]{1,40}")
#: A few signs that are not written like a name.
_CODE = re.compile(".{1,3}|(?![A-Z][a-z]).{4,6}")
#: A word with a letter and a digit in it, that is no sum of money; or a telephone number.
_IDENTIFIER = re.compile(r"(?=.*\d)(?=.*[^\W\deE])[\w/-]{3,}|\d+([-/]\d+)+|[+(0][\d ()/-]{8,}")


def finish(roll: Roll) -> Mask:
    """The rows to use, once every role has been read. Columns that could matter are warned of."""
    sound = roll.block.sound_rows()
    block = roll.block.take(sound)
    harmless = list[str]()
    doubtful = list[str]()
    used = roll.among(*roll.used) + [block.column(name, "") for name in roll.options.where]
    settled = roll.among(*roll.roles)
    for column in sorted({*range(len(block.names))} - {*used}):
        name = block.name(column)
        codes, labels = pd.factorize(block.cells[:, column])
        counts = np.bincount(codes)
        counts[np.flatnonzero([*map(is_blank, labels[:SAMPLE])])] = 0
        if not (sample := labels[counts > 0][:SAMPLE].tolist()):
            continue
        is_free = column not in settled
        if column in roll.among("id") or (is_free and _are_identifiers(name, sample, counts)):
            # What only looks like an identifier may be a postcode, which neighbours share.
            same = [column, *roll.among("sex", "birth", "age", "entry_age") * is_free]
            if repeats := pd.DataFrame(block.cells[counts[codes] > 1][:, same]).duplicated().sum():
                roll.note(
                    f"in {repeats:,} of the rows, {quote(name)} repeats an earlier one. Each row counts as "
                    f"another life. If that is meant, say so with {column_option('ignore', name)}.",
                    WARNING,
                )
        elif is_free:
            _require_like_amounts(roll, name, sample)
            if _could_matter(name, sample, counts.max() == codes.size > 1, roll):
                doubtful.append(name)
                continue
        harmless.append(name)
    if harmless:
        roll.note(f"columns not used: {listing(harmless, 50)}.")
    if doubtful:
        name = doubtful[0]
        roll.note(
            f"no account is taken of {listing(doubtful, 50)}. If a column matters, give it a role such as "
            f"{roll.schema.overlooked} with {column_option('ROLE', name)}, or keep some rows with "
            f"{where_option(name, 'VALUE')}. If it does not, say so with {column_option('ignore', name)}.",
            WARNING,
        )
    roll.tally("Rows used", sound.sum())
    return sound


def _are_identifiers(name: str, labels: list[str], counts: np.ndarray) -> bool:
    """Identifiers are mostly distinct. As numbers, they are long or count up, and are seldom round."""
    if counts.sum() > 1.7 * np.count_nonzero(counts) or says(name, "harmless", "bears_on_value", "weight"):
        return False
    if not all(map(_DIGITS.fullmatch, labels)):
        return all(map(_IDENTIFIER.fullmatch, labels)) and not (
            any(map(is_date, labels[:5])) or currencies(labels[0])
        )
    numbers = np.array(labels, dtype=float)
    counts_up = (np.diff(numbers) > 0).all() and (numbers[0] <= 1 or numbers.size > 7) and counts.all()
    return (
        (counts_up or numbers.min() >= 1e5) and np.median(numbers % 10) > 0 and not all(map(is_date, labels))
    )


def _could_matter(name: str, labels: list[str], is_constant: bool, roll: Roll) -> bool:
    """Whether a column could change the answer, going by its name and its first distinct labels."""
    text, is_money = " ".join(labels[:50]), roll.schema.is_money
    is_harmless = says(name, "harmless")
    matters = says(name, "bears_on_value" if is_money else "weight")
    if says(text, "fate") or (matters and not is_harmless):
        return True
    if is_harmless and not (matters or is_date(labels[0])):
        return False
    if any(map(terms("died").match, labels[:50])):
        return True
    if is_constant:
        # It can still be a count, a rate, the pensions' period or the day when they start.
        is_period = text in ("M", "Q", "W") or may_hide_unit(f"{name.upper()} {text}")
        is_ahead = any(int(year) > date.today().year for year in re.findall(r"\b20\d\d\b", text))
        return (text != "1" and 0 < abs(small_number(text)) < 1000) or (is_money and (is_period or is_ahead))
    # Codes are short, or else few and either repeated or single words, as names and addresses are not.
    are_few = len(labels) <= _FEW_CODES and (
        len(labels) < 0.75 * roll.size or not re.search("[ @]", "".join(labels))
    )
    return are_few or all(map(_CODE.fullmatch, labels)) or sum(map(is_value, labels)) > 0.3 * len(labels)


def _require_like_amounts(roll: Roll, name: str, labels: list[str]) -> None:
    """Refuse to add up pensions that a column shows to be for different periods or in other currencies."""
    if "pension" not in roll.used & roll.roles.keys() or len(labels) > _FEW_CODES or says(name, "harmless"):
        return
    periods, scales, _ = zip(*(units_in(label, is_heading=False) for label in labels), strict=True)
    period, scale, _ = units_in(roll.name("pension"))
    is_named = "period" in roles_of(name) and {*labels} - {"1", "A", "Y"}
    if len(currencies(" ".join(labels))) > 1:
        advice = (
            f"Currencies cannot be added, so take each by itself, as with {where_option(name, labels[0])}"
        )
    elif roll.options.pension_unit:
        return
    elif all(scales) and not scale:
        advice = f"If that is the pensions' unit, give {option('pension_unit', max(scales[0]))}"
    elif (all(periods) or is_named) and not period and set().union(*periods) != {1}:
        advice = f"If each pension is the amount for that period, give {column_option('period', name)}"
    else:
        return
    raise roll.error(
        name,
        f"is {listing(labels)}. {advice}. If every pension is a year's amount in one currency, give "
        f"{column_option('ignore', name)}.",
    )
