"""Taking sheets through the steps, and the fifth step: keeping what the user picked."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_SHEETS
from stackmort.data.places import is_country, is_whole, same_place
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.block import find_name, meant
from stackmort.reading.formats.offices import spelled_out
from stackmort.reading.labelling import is_place, is_sex, label
from stackmort.reading.options import ReadOptions, option
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import NotATableError, Sheet
from stackmort.reading.splitting import split
from stackmort.reading.table import Label, Table
from stackmort.reading.unpivoting import unpivot

_MOST_COMPARED = 500


def tables_in(sheets: Sequence[Sheet], schema: Schema, options: ReadOptions) -> list[Table]:
    """Take one file's sheets through the steps. Covers and notes are passed over, but no damaged table."""
    tables, refusals = [], {}
    for sheet in sheets:
        is_header = partial(schema.is_header, options)
        for block in split(spelled_out(sheet, options.where), is_header, options, tables=True):
            try:
                schema.check(table := label(unpivot(block, schema), schema))
                tables.append(table)
            except InputError as error:
                # The largest is the one that was meant, if the others are covers and notes.
                refusals[error] = block.cells.size if isinstance(error, NotATableError) else np.inf
    if tables and np.inf not in refusals.values():
        tables[0].sheet.notes += [f"Passed over: {str(error).partition('. ')[0]}." for error in refusals]
        return tables
    worst = max(refusals, key=refusals.__getitem__)
    advice = "".join(note for note in sheets[0].notes if "--encoding" in note)
    if sheets[1:]:
        readable = listing({table.sheet.name: 0 for table in tables}, MAX_SHEETS)
        advice = (
            "The file's sheets are "
            f"{sheet_list(sheets)}{readable and f', of which only {readable} can be read'}. Name each "
            f"that you want with {option('sheet', 'NAME')}."
        )
    raise type(worst)(f"{worst} {advice}".strip())


def sheet_list(sheets: Sequence[Sheet]) -> str:
    """Some sheets for a message, each with its title if it has one, since ``Table 3`` says little."""
    titles = {sheet.name: sheet.cells[0, 0] for sheet in sheets}
    return ", ".join(quote(name) + f" ({title[:60]})" * (" " in title) for name, title in titles.items())


def choose(tables: list[Table], options: ReadOptions) -> list[Table]:
    """Apply `where` to each table that has such a label. A name that none has is refused.

    A misspelt name that was ignored would leave the user sure of a choice that was never made.
    """
    names = listing({name: 0 for table in tables for name in table.block.names[:50] if name}, 15)
    for role, name in options.columns.items():
        if not any(table.block.find(name) for table in tables):
            raise InputError(f"There is no column {quote(name)} for the {role}. The columns are {names}.")
    for name, wanted in options.where.items():
        labels = {table: one for table in tables if (one := _label_called(table, name, wanted))}
        if not labels:
            raise InputError(f"There is no column {quote(name)} to pick rows by. The columns are {names}.")
        picked = {table: _picked(table, one, wanted) for table, one in labels.items()}
        # One file may have a table for each value.
        files = {table.sheet.file or table for table in picked if picked[table]}
        for table, one in labels.items():
            if (table.sheet.file or table) not in files:
                raise InputError(
                    f"{table} has no {quote(wanted)} under {quote(name)}. Choose among "
                    f"{listing(table.texts(one), 20)}."
                )
        tables = [*filter(None, map(picked.get, tables, tables))]
    return tables


def _label_called(table: Table, name: str, wanted: object) -> Label | None:
    labels = [one for one in [*table.labels, *table.roles.values()] if any(one.texts)]
    codes = [one.name.partition(":")[0] for one in labels]
    names = [one.name for one in labels]
    for index in find_name(name, codes) or find_name(name, names):
        # A code for a sex is for another table, if this one spells the sexes out.
        texts = table.texts(one := labels[index])
        is_code = is_sex(one) and not (vocabulary.sex_of(str(wanted)) or matches(wanted, texts))
        return None if is_code and all(map(vocabulary.sex_of, texts)) else one
    return None


def _picked(table: Table, one: Label, wanted: object) -> Table | None:
    """The table cut to one value of a label, or with its groups to be added up; or None."""
    texts, is_divided = table.texts(one), divides_people(table, one)
    everybody = whole(table, one) if is_divided or is_whole(str(wanted)) else ""
    if chosen := matches(wanted, texts) or [everybody] * bool(everybody and is_whole(str(wanted))):
        table.note(f"only {one.name} = {quote(chosen[0])} is used.")
        is_part = is_divided and chosen != texts and everybody not in chosen
        return replace(table.take(one, chosen.__contains__), narrowed=table.narrowed + (one,) * is_part)
    if str(wanted).lower() == "total" and texts[1:]:
        table.note(f"{listing(texts)} were added up.")
        return replace(table, summed=(*table.summed, one))
    return None


def matches(wanted: object, texts: list[str]) -> list[str]:
    """The texts that a value of `where` picks. A name picks all its spellings, but never two names."""
    exact = meant(wanted, texts)
    alike = [*filter(partial(same_place, str(wanted)), texts[:_MOST_COMPARED])]
    is_name = len({*map(words, alike)}) == 1 and not re.search(r"\d", str(wanted))
    return alike if is_name and {*exact} <= {*alike} else exact


def divides_people(table: Table, one: Label) -> bool:
    """Whether a label's groups make up one population, unlike units, dates, variants or countries."""
    countries = sum(map(is_country, table.texts(one)[:_MOST_COMPARED]))
    are_regions = is_place(one) and countries < 2 and not vocabulary.says(one.name, "country")
    return are_regions or is_sex(one) or vocabulary.says(one.name, "grouping")


def whole(table: Table, one: Label) -> str:
    """The text that stands for everybody: by its words, or because the others add up to it."""
    texts = table.texts(one)[:_MOST_COMPARED]
    if (named := [*filter(is_whole, texts)]) or len(texts) < 3:
        return max(named, key=vocabulary.TOTAL.match, default="")
    first = replace(table, rows=table.rows[:50]) if one.across else replace(table, columns=table.columns[:1])
    sums = np.bincount(first.spread(one), np.nan_to_num(first.glance(slice(None))))
    # Regions, counties and towns may each add up to the nation.
    shares = sums / max(sums.max(), 1e-9)
    is_so = (shares > 0.99).sum() == 1 and np.isclose(shares.sum(), [2, 3, 4], 0, 0.002).any()
    return one.texts[sums.argmax()] if is_so else ""
