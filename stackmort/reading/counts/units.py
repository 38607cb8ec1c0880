"""The unit that a part's numbers are in."""

import re

import numpy as np

from stackmort.arrays import Array
from stackmort.data.vocabulary import in_thousands, rates_per, says
from stackmort.data.words import quote, words
from stackmort.errors import InputError
from stackmort.reading.counts.part import Part
from stackmort.reading.options import NO_CHECK, column_option, option


def in_standard_units(part: Part, values: Array) -> Array:
    """Apply the unit that the user gives, or else the one that the numbers, the labels or the title show."""
    about, options = part.about, part.options
    power = re.search(r"\(times 10\^(-?[1-9]\d?)\)", about)
    times = power and 10.0 ** int(power[1])
    if part.quantity == "rates":
        stated = rates_per(about) or (times and 1 / times) or rates_per(part.title)
        if (base := options.rates_per or part.rates_per or stated or 1) != 1:
            part.note(f"the rates are per {base:,.0f}, and were divided by that.")
        elif words(part.text) == ("mortality",) and not (part.is_named or np.nansum(values % 1)):
            raise InputError(
                f"{part}: {quote(part.text)} holds whole numbers, which may be deaths or rates. For deaths, "
                f"use {column_option('deaths', part.text)}. For rates, give --rates-per."
            )
        return values / base
    name = "deaths_unit" if part.quantity == "deaths" else "exposure_unit"
    is_stated = in_thousands(about) or (part.is_alone and in_thousands(part.title))
    if unit := getattr(options, name) or times or 1000 * is_stated:
        part.note(
            f"the {part.quantity} is in units of {unit:,.10g}. To change that, use {option(name, 'N')}."
        )
    elif options.check:
        _require_people(part, values[values > 0], name)
    return values * (unit or 1)


def _require_people(part: Part, values: Array, name: str) -> None:
    """Nobody counts people to three decimals, so such numbers are thousands. Exposures are worked out."""
    if says(part.about, "amounts"):
        raise InputError(
            f"{part} holds amounts of money, and intervals need the numbers of people. Give deaths and "
            f"exposure by lives. {NO_CHECK}"
        )
    is_deaths = part.quantity == "deaths"
    is_counted = part.options.exposure_unit if is_deaths else part.quantity == "population"
    two, three = (np.abs(values - values.round(places)) < 1e-8 for places in (2, 3))
    has_three = is_counted and values.size > 5 and three.all() and two.mean() < 0.3
    if has_three or (in_thousands(part.title) and not is_deaths):
        sign = "have three decimals" if has_three else "stand under a title that speaks of thousands"
        raise InputError(
            f"{part}: the numbers of {part.quantity} {sign}. If they are in thousands, use "
            f"{option(name, 1000)}. If they are in people, use {option(name, 1)}."
        )
