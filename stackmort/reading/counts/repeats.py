"""Asking which is meant, where several numbers or tables are for one age and year.

The advice looks at the other quantity too, so that following it does not put some people's deaths over other
people's exposure.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from stackmort.data.vocabulary import date_in, says, without, without_quantity
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.choosing import divides_people, matches, sheet_list, whole
from stackmort.reading.counts.part import Part, names_of
from stackmort.reading.labelling import is_place, places
from stackmort.reading.options import CELLS, column_option, option, where_option
from stackmort.reading.sheet import Indices, Mask
from stackmort.reading.table import Label


def require_one_place(part: Part, partners: list[Part]) -> None:
    """Ask for one of several places, even if they are for different years."""
    for one in sorted(filter(is_place, part.labels), key=lambda one: says(one.name, "code")):
        if len({*map(words, part.texts(one))}) > 1 and not part.summed:
            _refuse_several(part, one, partners)


def numbers_in_a_cell(part: Part, cells: Indices, partners: list[Part]) -> int:
    """How many numbers make up each of the `cells`: two Lexis triangles, or one. Any other repeat stops."""
    if part.summed and part.quantity != "deaths":
        groups = pd.Series(part.cells).groupby(cells)
        if part.quantity == "rates" or (groups.ngroups < cells.size and groups.nunique().max() == 1):
            raise InputError(
                f"{part}: the {part.quantity} cannot be added up, so choose one "
                f"{quote(part.summed[0].name)}. Rates never can, and numbers that are the same for every "
                "group would count people twice."
            )
    if not (repeated := _repeated(part, cells)).any():
        return 1
    triangles = [one for one in part.labels if says(one.name, "triangle")]
    for one in filter(None, [part.roles.get("cohort"), *triangles]):
        is_halved = repeated.mean() <= 0.5 and not _repeated(part, cells, one).any()
        if is_halved and part.quantity in ("deaths", "exposure"):
            part.note("the Lexis triangles of each age and year were added up.")
            return 2
    _refuse_repeat(part, np.flatnonzero(cells == cells[repeated.argmax()]), partners)


def _refuse_repeat(part: Part, twins: Indices, partners: list[Part]) -> NoReturn:
    """Ask about the heading or the label that tells some numbers for one cell apart, or name their rows."""
    if not part.is_wide and (names := part.texts(part.heading))[1:]:
        plain = [name for name in names if not without(without_quantity(name), "total", "male", "female")]
        raise InputError(
            f"{part} has several columns that may be the {part.quantity}: {listing(names)}. Choose one with "
            f"{column_option(part.quantity, *plain[:1])}."
        )
    # A label with few texts is a dimension. One with many is more numbers, or names each row.
    most = max(2 * twins.size, min(10, part.rows.size // 3))
    for one in sorted(part.labels[:50], key=lambda one: (len(part.texts(one)), says(one.name, "code"))):
        if np.ptp(part.spread(one)[twins]) and one not in part.summed and len(part.texts(one)) <= most:
            _refuse_several(part, one, partners)
    raise InputError(
        f"{part.at(twins[1])}: {cell_name(part, twins[1])} is given twice, here and on "
        f"{part.at(twins[0]).rpartition(', ')[2]}. Check whether a label such as the sex is empty. Parts "
        f"of a year are not added up. If one table follows another or stands beside it, {CELLS}."
    )


def _repeated(part: Part, cells: Indices, *labels: Label) -> Mask:
    """The numbers with the cell and the labels of an earlier one. Groups to be added up are labels too."""
    for one in part.summed + labels:
        cells = pd.factorize(cells * len(one.texts) + part.spread(one))[0]
    return pd.Index(cells).duplicated()


def cell_name(part: Part, index: int | np.integer) -> str:
    """The age and the year of one number, as they are written."""
    age, year, *_ = (one.texts[part.spread(one)[index]] for one in part.roles.values())
    return f"age {age} in {year}"


def _refuse_several(part: Part, one: Label, partners: list[Part]) -> NoReturn:
    """Ask for one of a label's texts, and name the likeliest if there is one."""
    texts = part.texts(one)[:100]
    others = [other for other in partners if other.block is not part.block]
    days = sorted(filter(date_in, texts), key=lambda text: date_in(text) != "mid")
    likely = [*filter(None, [whole(part, one), *days])]
    # Another table may have a label such as 1 or A for quite another reason.
    shared = [
        x for x in likely + texts if all(knows(other, x) and (x[2:] or is_place(one)) for other in others)
    ]
    value, advice = [*shared, *likely, "VALUE"][0], "Choose one"
    if value == "VALUE" and divides_people(part, one) and part.quantity != "rates":
        value = "total"
        advice = "Choose the one that the other table is for. If that is for them all, add them up"
    name = one.name.partition(":")[0]
    hint = " For counts, the VALUE total adds up groups that have no total." if value == "VALUE" else ""
    raise InputError(
        f"{part} has several values under {quote(name)}: {listing(part.texts(one))}. {advice} with "
        f"{where_option(name, value)}.{hint}"
    )


def knows(part: Part, text: str) -> bool:
    """Whether a part has a text among its labels, or in its title or its name."""
    phrase = f" {' '.join(words(text))} "
    is_named = not text.isdigit() and phrase in f" {' '.join(words(f'{part.title} {part}'))} "
    labels = [[*places(part).values()], *map(part.texts, part.labels[:20])]
    return is_named or any(matches(text, texts[:500]) for texts in labels)


def refuse_rivals(rivals: Sequence[Part], partners: list[Part]) -> NoReturn:
    """Ask which of some tables that hold the same thing is meant."""
    first, second, *_ = rivals
    remedy = f"Give only one of them, or say which to take with {option(first.quantity, 'FILE')}"
    if first.sheet is second.sheet:
        remedy = f"Choose among {listing(part.block.area for part in rivals)} with {option('cells', 'RANGE')}"
    elif first.sheet.file == second.sheet.file != "":
        # A name that leaves out the other quantity would be no remedy.
        book = [part.sheet for part in [*rivals, *partners] if part.sheet.file == first.sheet.file]
        paths = [{*sheet.name.split("$")} for sheet in book]
        name = min((paths[0] - paths[1]) & set().union(*paths[len(rivals) :] or paths), default="NAME")
        remedy = (
            f"The file's tables are {sheet_list(book)}. Name each that you want with {option('sheet', name)}"
        )
    raise InputError(f"{names_of(rivals[:4])} each hold {first.quantity}. {remedy}.")
