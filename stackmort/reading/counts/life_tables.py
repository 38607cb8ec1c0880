"""Keeping the columns of a life table from passing for counts, or its probabilities for rates.

A life table describes an imaginary group of people, under headings that real counts also go by: ``dx`` and
``Deaths``, ``ex`` and ``Ex``. So the columns beside them decide.
"""

import re
from dataclasses import replace
from itertools import filterfalse

import numpy as np

from stackmort.data.vocabulary import function_of, says
from stackmort.data.words import listing, words
from stackmort.reading.counts.part import Part
from stackmort.reading.options import NO_CHECK, QUANTITIES, WARNING, option
from stackmort.reading.sheet import NotATableError


def screen(parts: list[Part]) -> list[Part]:
    """Those of a file's parts that may be read. A life table gives only its rates."""
    first, kinds = parts[0], {part.quantity for part in parts}
    is_titled = says(f"{first.title} {first}", "life_table")
    expectancies = {*filter(_is_expectancy, parts)}
    sums = [part for part in parts if re.match(r"[NM][_(]?x", part.text) and "probability" in kinds]
    # Beside q, an Mx or an Nx in the thousands is likely to be a commutation column.
    commuted = [part for part in sums if part.profile().max() > 999]
    is_sure = "survivors" in kinds or commuted
    is_likely = is_sure or expectancies or "other" in kinds or (is_titled and first.options.check)

    def is_barred(part: Part) -> object:
        if part.is_named and (part.quantity == "rates" or not part.options.check):
            return False
        if function_of(part.text) or part in expectancies:
            return True
        if part.quantity == "rates":
            # Actuaries call q a rate too.
            may_be_q = "probability" not in kinds and not says(part.text, "table_rates")
            return part in commuted or (is_sure and may_be_q)
        is_dx = re.search(r"(?<![A-Za-z])n?d[_(]?x(?![a-z])", part.text)
        return (is_dx and is_likely) or (is_sure and not part.is_named)

    barred, kept = [*filter(is_barred, parts)], [*filterfalse(is_barred, parts)]
    has_rates = any(part.quantity == "rates" for part in kept)
    probabilities = [replace(part, quantity="rates") for part in barred if part.quantity == "probability"]
    if first.declared == "rates" and probabilities and not has_rates:
        return probabilities
    if not kept or any(part.is_named for part in barred):
        fault = "is a life table. Its dx, Lx and ex describe an imaginary group of people, and are not counts"
        if kinds == {"probability"}:
            fault = "holds probabilities of death (qx), which are not death rates"
        raise NotATableError(
            f"{first} {fault}. Give deaths and exposures, or have its probabilities converted to rates with "
            f"{option('rates', first.sheet.source)}. If it has real counts or central rates, name them with "
            "--column." + f" {NO_CHECK}" * (first.basis == "its title")
        )
    if barred:
        first.note(
            "not used, as they seem to belong to a life table: "
            f"{listing({part.text: 0 for part in barred}, 12)}. If some are real counts, name them with "
            "--column.",
            WARNING
            * (
                not (first.declared or first.options.columns)
                and any(part.quantity in QUANTITIES for part in barred)
            ),
        )
    elif is_titled and not has_rates:
        first.note("it speaks of a life table. Check that its numbers are of real people.", WARNING)
    return kept


def _is_expectancy(part: Part) -> bool:
    """Whether an ``ex`` falls with age, but never by more than a year in a year."""
    if not {"e", "ex"} & {*words(part.text)} or part.options.exposure_unit:
        return False
    values = part.profile()
    ends = values + values.index
    is_steady = (np.diff(ends) >= -0.11).all() and not values.diff().median() > 0
    return is_steady and ends.min() >= 15 and ends.max() <= 130
