"""A table that holds several groups of people, of which one must be chosen or all added up.

The advice looks at the other tables too, so that following it does not put some people's deaths over
other people's exposure.
"""

from collections.abc import Sequence
from typing import NoReturn

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.places import is_country, is_whole, same_place
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.readers.layout.table import HEADING, Table, distinct, heading_of
from stackmort.reading.readers.options import WARNING, ReadOptions, where_option
from stackmort.reading.readers.sheet import Cells
from stackmort.reading.readers.values.numbers import possible_marks, value_under

_ALL = "total"
_MOST_COMPARED = 500


def apply_where(table: Table, options: ReadOptions) -> None:
    """Keep the rows, or the columns of a wide table, that the user picked."""
    for name, wanted in options.where.items():
        column = next((c for c in table.others if words(table.rows.names[c]) == words(str(name))), None)
        if column is not None:
            labels = table.rows.cells[:, column]
        elif name == HEADING and table.axes.across and any(map(heading_of, table.values)):
            labels = np.array([heading_of(value) for value in table.values], dtype=object)
        else:
            continue
        present, whole = list(pd.unique(labels)), None if column is None else _whole(table, column)
        is_code = not vocabulary.sex_of(str(wanted)) and not _meant(str(wanted), present)
        if is_code and vocabulary.SEX.within(name) and all(map(vocabulary.sex_of, present)):
            continue  # The code is for another table, which does not spell the sexes out as this one does.
        table.options_used.add(f"where {name}")
        chosen = _meant(str(wanted), present) or ([whole] if whole and is_whole(str(wanted)) else [])
        if not chosen and column is not None and str(wanted).casefold() == _ALL and len(present) > 1:
            table.summed.append(column)
            table.sheet.notes.append(f"{table.sheet.label}: {listing(present)} were added up.")
            continue
        if not chosen:
            raise InputError(
                f"{table.sheet.label} has no {quote(wanted)} under {quote(name)}. "
                f"Choose among {listing(present, 20)}."
            )
        kept = np.isin(labels, chosen)
        if column is None:
            table.values = [value for value, keep in zip(table.values, kept, strict=True) if keep]
        else:
            table.rows = table.rows.take(kept)
            if not kept.all() and whole not in chosen and _divides_people(table, column):
                table.narrowed[column] = chosen[0]
        table.sheet.notes.append(f"{table.sheet.label}: only {name} = {quote(chosen[0])} is used.")


def _meant(wanted: str, present: list[str]) -> list[str]:
    alike = [label for label in present if label.casefold() == wanted.strip().casefold()]
    if exact := [label for label in present if label == wanted] or alike:
        return exact
    places = [label for label in present[:_MOST_COMPARED] if same_place(label, wanted)]
    return places if len(places) == 1 else []


def _divides_people(table: Table, column: int) -> bool:
    """Whether a column's groups make up one population, unlike units, dates, variants or countries."""
    name, labels = table.rows.names[column], distinct(table, column)[:_MOST_COMPARED]
    if vocabulary.GROUPING.within(name) or vocabulary.SEX.within(name):
        return True
    countries = vocabulary.COUNTRY.within(name) or sum(map(is_country, labels)) > 1
    return vocabulary.PLACE.within(name) and not countries


def _whole(table: Table, column: int) -> str | None:
    """The label that stands for everybody: by its words, or because the others add up to it."""
    labels = distinct(table, column)
    named = [label for label in labels[:_MOST_COMPARED] if is_whole(label)]
    if named := [label for label in named if vocabulary.TOTAL.match(label)] or named:
        return named[0]
    if len(labels) < 3:
        return None
    codes, cells = pd.factorize(table.rows.cells[:, table.values[0].index])
    mark = possible_marks(cells[:200])[0]
    numbers = pd.Series(np.array([value_under(mark, cell) for cell in cells])[codes])
    sums = numbers.groupby(table.rows.cells[:, column]).sum()
    # Regions, counties and towns may each add up to the nation.
    levels = sums.sum() / sums.max() if sums.max() > 0 else 0
    alone = (sums > 0.99 * sums.max()).sum() == 1
    return str(sums.idxmax()) if alone and any(abs(levels - n) < 0.002 for n in (2, 3, 4)) else None


def _knows(table: Table, label: str) -> bool:
    """Whether a table has a label, in a column, its title or its name."""
    texts = [*table.header.title, table.sheet.name, table.sheet.file]
    phrase = " ".join(words(label))
    if not phrase.isdigit() and any(f" {phrase} " in f" {' '.join(words(text))} " for text in texts):
        return True
    return any(same_place(label, place) for place in table.places.values()) or any(
        _meant(label, distinct(table, column)[:_MOST_COMPARED]) for column in table.others[:20]
    )


def refuse_several(
    table: Table, column: int, labels: Cells, partners: Sequence[Table], fault: str
) -> NoReturn:
    """Ask for one of a column's labels. `partners` are the tables of the other quantity."""
    name, present = table.rows.names[column], list(pd.unique(labels))
    opening = f"{table.sheet.label} has {fault} under {quote(name)}: {listing(present)}."
    partners = [partner for partner in partners if partner is not table]
    whole = _whole(table, column)
    middles = [label for label in present[:_MOST_COMPARED] if vocabulary.date_in(label) == "mid"]
    ordered = [*([whole] if whole else []), *middles, *present[:100]]
    shared = next((label for label in ordered if all(_knows(other, label) for other in partners)), None)
    people = _divides_people(table, column)
    # Another table may have a label such as 1 or A for quite another reason.
    if shared is not None and (people or vocabulary.PLACE.within(name) or not partners or len(shared) > 2):
        raise InputError(f"{opening} Choose one with {where_option(name, shared)}.")
    are_days = all(map(vocabulary.date_in, present[:_MOST_COMPARED]))
    if whole or middles or are_days:
        raise InputError(f"{opening} Choose one with {where_option(name, ordered[0])}.")
    other = partners[0].sheet.label
    remedy = f"the one that {other} is for with {where_option(name, 'VALUE')}."
    if people and not table.holds("rates"):
        raise InputError(
            f"{opening} If {other} is for all of them together, add them up with {where_option(name, _ALL)}. "
            f"Otherwise choose {remedy}"
        )
    if not (people or vocabulary.PLACE.within(name) or table.holds("rates")):
        remedy += f" If they are groups that together make up its people, the VALUE {_ALL} adds them up."
    raise InputError(f"{opening} Choose {remedy}")


def require_one_place(table: Table, partners: Sequence[Table]) -> None:
    """Refuse a table that mixes places."""
    for column in table.others:
        mixed = vocabulary.PLACE.within(table.rows.names[column]) and len(distinct(table, column)) > 1
        if mixed and column not in table.summed:
            refuse_several(table, column, table.rows.cells[:, column], partners, "several values")


def require_sexes_named(table: Table, sex: str | None) -> None:
    """Refuse sexes that are given by codes, which would pass for a table that states no sex."""
    for column in set(table.coded_sexes) - set(table.summed):
        name, labels = table.rows.names[column], distinct(table, column)
        opening = f"{table.sheet.label} gives the sex as {listing(labels)}, and does not say which is which."
        if 0 < len(strange := [label for label in labels if not vocabulary.sex_of(label)]) < len(labels):
            opening += f" {quote(strange[0])} is not a sex that is known by that name."
        if sex in ("male", "female"):
            usual = {"male": "1", "female": "2"}[sex] if {"1", "2"} <= set(labels) else "VALUE"
            usual = next((label for label in labels if vocabulary.sex_in(label) == sex), usual)
            habit = "; most offices write 1 for men and 2 for women" if usual.isdigit() else ""
            raise InputError(
                f"{opening} Pick the code for {sex}, such as {where_option(name, usual)}{habit}."
            )
        raise InputError(
            f"{opening} For one sex, pick its code with {where_option(name, 'VALUE')}, and say what it is "
            f"with --sex. For everybody, use {where_option(name, _whole(table, column) or _ALL)}."
        )


def doubt_narrowed(tables: Sequence[Table], notes: list[str]) -> None:
    """Warn where the user picked some of the people in one table, and the other may be of them all."""
    for table in tables:
        for column, label in table.narrowed.items():
            for other in tables:
                told = vocabulary.SEX.within(table.rows.names[column]) and any(sex for _, sex in other.blocks)
                if other is not table and not told and not _knows(other, label):
                    notes.append(
                        f"{WARNING}{table.sheet.label} was cut to {quote(label)}, but {other.sheet.label} "
                        "does not say that it is for those people alone. Check that it is."
                    )
