"""Pensions as a year's amount, whatever period and scale they are written in."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.words import fold, quote
from stackmort.errors import InputError
from stackmort.reading.people.roll import Roll
from stackmort.reading.readers.fields import amounts, small_number
from stackmort.reading.readers.options import WARNING, option, receipt
from stackmort.reading.readers.sheet import each_label
from stackmort.reading.readers.values.money import PERIODS, units_in
from stackmort.reading.readers.values.roles import may_hide_unit, unknown_in_pension

_INITIALS = {"a": 1, "y": 1, "h": 2, "q": 4, "m": 12, "w": 52}
_ASK = "Give the number that turns each into a year's amount (12 for a month's, 1 for a year's), as with"


def pensions(roll: Roll) -> Array:
    """A year's amount in each row, or NaN for a blank. The receipt gets each column's sum as written."""
    records, total = roll.records, np.full(roll.records.lines.size, np.nan)
    for column in roll.roles["pension"]:
        written = amounts(records, column)
        records.sheet.notes.append(receipt(f"Sum of {quote(records.name(column))}", np.nansum(written)))
        unit = records.options.pension_unit or _unit(roll, column)
        total = np.where(np.isnan(written), total, np.nan_to_num(total) + written * unit)
    if "period" not in roll:
        return total
    periods = each_label(roll.cells("period"), _payments_a_year, float)
    roll.refuse(np.isnan(periods), "period", "not a period such as monthly, or the payments in a year")
    return total * periods


def extra_columns(roll: Roll) -> dict[str, NDArray[Any]]:
    """The cells of the columns that the caller asked for by name. Pensions are a year's amounts."""
    records, found = roll.records, {}
    purpose = "to rate by" + ". Name the one with the groups by --column group=NAME" * roll.kind.carries_money
    for name in roll.kind.extra:
        is_pension = "pension" in roll and (name == "pension" or records.find(name) == roll.roles["pension"])
        found[name] = pensions(roll) if is_pension else records.cells[:, records.column(name, purpose)]
    return found


def _unit(roll: Roll, column: int) -> float:
    """What turns a column into a year's amounts. Its own heading is believed, and a title is asked about."""
    header, name = roll.records.header, quote(roll.records.name(column))
    own = " ".join(filter(None, header.rows[:, column]))
    periods, scales, _ = units_in(own)
    periods = {1} if "period" in roll else periods
    for text in [own, *header.parts[column], *roll.remarks]:
        said, scaled, _ = units_in(text, is_heading=text == own)
        said = set() if len(periods) == 1 else said - {1}
        if said or (scaled and len(scales) != 1):
            factor = max(said or periods or {1}) * max(scaled or scales or {1})
            raise InputError(
                f"{roll.records.sheet.label} says {quote(text)}, which may be the unit of {name}. {_ASK} "
                f"{option('pension_unit', int(factor) if factor >= 1 else factor)}."
            )
    titles = filter(may_hide_unit, [] if periods else header.title)
    if unknown := unknown_in_pension(own) or next(titles, ""):
        doubt = f"{quote(unknown)} may give the unit of {name}. {_ASK} {option('pension_unit', 1)}."
        roll.note(doubt, WARNING)
    if (factor := max(periods, default=1) * max(scales, default=1)) != 1:
        roll.note(f"going by its heading, a year's amount is {factor:,.10g} times {name}.")
    return factor


def _payments_a_year(label: str) -> float:
    periods = units_in(label)[0] or {_INITIALS.get(fold(label), small_number(label))}
    return periods.pop() if len(periods) == 1 and periods <= PERIODS.keys() else np.nan
