"""Keeping the columns of a life table from passing for counts, or its probabilities for rates.

A life table describes an imaginary group of people, under headings that real counts also go by: ``dx`` and
``Deaths``, ``ex`` and ``Ex``. So the columns beside them decide, and above all the survivors, from which
every other column of a life table follows.
"""

import re
from collections import defaultdict
from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from stackmort.data.vocabulary import function_of, says
from stackmort.data.words import listing, words
from stackmort.reading.counts.part import Part
from stackmort.reading.options import NO_CHECK, QUANTITIES, WARNING, option
from stackmort.reading.sheet import NotATableError


def screen(parts: list[Part]) -> list[Part]:
    """Those of a file's parts that may be read. A life table gives only its rates."""
    tables, proofs = defaultdict(list), dict[Part, bool]()
    for part in parts:
        tables[part.block, part.sex].append(part)
    for columns in tables.values():
        proofs |= _by_survivors(columns)
    first, kinds = parts[0], {part.quantity for part in parts}
    is_titled = says(f"{first.title} {first}", "life_table")
    expectancies = {*filter(_is_expectancy, parts)}
    sums = [part for part in parts if re.match(r"[NM][_(]?x", part.text) and "probability" in kinds]
    # Beside q, an Mx or an Nx in the thousands is likely to be a commutation column.
    commuted = [part for part in sums if part.profile().max() > 999]
    is_sure = "survivors" in kinds or commuted
    is_likely = is_sure or expectancies or "other" in kinds or (is_titled and first.options.check)
    dx = {part for part in parts if re.search(r"(?<![A-Za-z])n?d[_(]?x(?![a-z])", part.text)}
    has_counts = any(part.quantity in ("deaths", "population") for part in {*parts} - dx)

    def is_barred(part: Part) -> object:
        if part.is_named and (part.quantity == "rates" or not part.options.check):
            return False
        if function_of(part.text) or part in expectancies:
            return True
        if part in proofs:
            return not proofs[part]
        if part.quantity == "rates":
            # Actuaries call q a rate too.
            may_be_q = "probability" not in kinds and not says(part.text, "table_rates")
            return part in commuted or (
                may_be_q and (is_sure or (is_likely and not (part.declared or has_counts)))
            )
        return (part in dx and is_likely) or (is_sure and not part.is_named)

    barred = [*filter(is_barred, parts)]
    kept = [part for part in parts if part not in barred]
    has_rates = any(part.quantity == "rates" for part in kept)
    probabilities = [replace(part, quantity="rates") for part in barred if part.quantity == "probability"]
    if first.declared == "rates" and probabilities and not has_rates:
        return probabilities
    if not kept or any(part.is_named for part in barred):
        fault = "is a life table. Its dx, Lx and ex describe an imaginary group of people, and are not counts"
        if kinds == {"probability"}:
            fault = "holds probabilities of death (qx), which are not death rates"
        convert = f", or have its probabilities converted to rates with {option('rates', first.sheet.source)}"
        way_out = f" {NO_CHECK}" if first.basis == "its title" else ""
        raise NotATableError(
            f"{first} {fault}. Give deaths and exposures{convert * bool(probabilities)}. If it has real "
            f"counts, or central rates that are not probabilities, name them with --column.{way_out}"
        )
    if barred:
        is_settled = first.declared or first.options.columns or any(p.quantity == "deaths" for p in kept)
        may_be_real = any(part.quantity in QUANTITIES for part in barred)
        first.note(
            "not used, as they seem to belong to a life table: "
            f"{listing({part.text: 0 for part in barred}, 12)}. If some are real counts, name them with "
            "--column.",
            WARNING if may_be_real and not is_settled else "",
        )
    elif is_titled and not has_rates:
        first.note("it speaks of a life table. Check that its numbers are of real people.", WARNING)
    return kept


@np.errstate(all="ignore")
def _by_survivors(parts: list[Part]) -> dict[Part, bool]:
    """Whether a column may be read, where the survivors show it. `parts` are of one table and sex.

    Rates learn their unit here, and those that turn out to be probabilities are marked so.
    """
    survivors = [part for part in parts if part.quantity == "survivors" and "L" not in part.text]
    if not survivors or (alive := survivors[0].profile()).size < 3:
        return {}
    # The last few survivors are rounded too much to show anything.
    alive = alive[alive > alive.max() / 100]
    died = alive.diff(-1)
    lived = (alive - died / 2) * -alive.index.to_series().diff(-1)
    central, proofs, counts = died / lived, {}, {}
    for part in parts:
        values = part.profile().reindex(alive.index)
        if part.quantity != "rates":
            is_own = any(np.isclose(values, own, 0.01, 1).mean() > 0.6 for own in (died, lived, alive))
            counts[part] = values * (np.nan if is_own else 1)
            continue
        off, unit = _misfit(values, central)
        off_q, unit_q = _misfit(values, died / alive)
        if off_q < min(off / 5, 0.1):
            part.text, part.rates_per = f"{part.text} (qx)", unit_q
        elif off < 0.1:
            part.rates_per = unit
        if not says(part.text, "table_rates"):
            proofs[part] = off < min(off_q, 0.1)
    # Real counts are not the table's own, but give about the same death rates.
    for deaths, people in product(counts, repeat=2):
        is_pair = deaths.quantity == "deaths" and people.quantity in ("exposure", "population")
        if is_pair and 0.7 < counts[deaths][:-1].sum() / (counts[people] * central).sum() < 1.4:
            proofs[deaths] = proofs[people] = True
    return proofs


def _misfit(values: pd.Series, expected: pd.Series) -> tuple[float, float]:
    """By what share some values are off those expected, and the power of ten that they are per."""
    unit = 10 ** np.round(np.log10((values / expected).median()))
    return (values / unit - expected).abs().mean() / expected.mean(), unit


def _is_expectancy(part: Part) -> bool:
    """Whether an ``ex`` falls with age, but never by more than a year in a year."""
    if not {"e", "ex"} & {*words(part.text)} or part.options.exposure_unit:
        return False
    values = part.profile()
    ends = values + values.index
    is_steady = (np.diff(ends) >= -0.11).all() and not values.diff().median() > 0
    return is_steady and ends.min() >= 15 and ends.max() <= 130
