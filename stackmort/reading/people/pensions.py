"""Pensions as a year's amount, whatever period and scale they are written in."""

import numpy as np

from stackmort.arrays import Array
from stackmort.data.words import fold, quote
from stackmort.errors import InputError
from stackmort.reading.block import Block
from stackmort.reading.options import WARNING, option
from stackmort.reading.people.roll import Roll
from stackmort.reading.sheet import each_label
from stackmort.reading.values.money import PERIODS, units_in
from stackmort.reading.values.numbers import small_number
from stackmort.reading.values.roles import may_hide_unit, unknown_in_pension

_INITIALS = {"a": 1, "y": 1, "h": 2, "q": 4, "m": 12, "w": 52}
_ASK = "Give the number that turns each into a year's amount (12 for a month's, 1 for a year's), as with"


def pensions(roll: Roll, block: Block) -> Array:
    """A year's amount in each row of the roll's block, or NaN. The receipt gets each column's written sum."""
    total = np.full(roll.size, np.nan)
    for column in roll.columns("pension"):
        written = block.amounts(column)
        roll.tally(f"Sum of {quote(block.name(column))}", np.nansum(written))
        amounts = written * (roll.options.pension_unit or _unit(roll, column))
        total = np.fmax(total, np.nan_to_num(total) + amounts)
    if "period" in roll:
        total *= (periods := each_label(roll.cells("period"), _payments_a_year, float))
        roll.refuse(np.isnan(periods), "period", "not a period such as monthly, or the payments in a year")
    return total


def _unit(roll: Roll, column: int) -> float:
    """What turns a column into a year's amounts. Its own heading is believed, and a title is asked about."""
    block, name = roll.block, quote(roll.block.name(column))
    periods, scales, _ = units_in(own := " ".join(block.headings[:, column]).strip())
    periods = {1} if "period" in roll else periods
    for text in [own, *block.parts[column], *roll.remarks]:
        said, scaled, _ = units_in(text, is_heading=text == own)
        said = set() if len(periods) == 1 else said - {1}
        if said or (scaled and len(scales) != 1):
            factor = max(said or periods or {1}) * max(scaled or scales or {1})
            raise InputError(
                f"{roll.label} says {quote(text)}, which may be the unit of {name}. {_ASK} "
                f"{option('pension_unit', factor)}."
            )
    if unknown := unknown_in_pension(own) or next(filter(may_hide_unit, block.title * (not periods)), ""):
        roll.note(
            f"{quote(unknown)} may give the unit of {name}. {_ASK} {option('pension_unit', 1)}.", WARNING
        )
    if (factor := max(periods or {1}) * max(scales or {1})) != 1:
        roll.note(f"going by its heading, a year's amount is {factor:,.10g} times {name}.")
    return factor


def _payments_a_year(label: str) -> float:
    period, *others = units_in(label)[0] or [_INITIALS.get(fold(label), small_number(label))]
    return period if period in PERIODS and not others else np.nan
