"""The fifth step: keeping what the user picked, and asking about any choice that is still open.

The advice looks at the other tables too, so that following it does not put some people's deaths over other
people's exposure.
"""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import NoReturn

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_SHEETS
from stackmort.data.places import is_country, is_whole, same_place
from stackmort.data.words import listing, quote, words
from stackmort.errors import InputError
from stackmort.reading.block import find_name, meant
from stackmort.reading.formats.offices import spelled_out
from stackmort.reading.labelling import is_place, is_sex, label, places
from stackmort.reading.options import CELLS, ReadOptions, column_option, option, where_option
from stackmort.reading.schema import Schema
from stackmort.reading.sheet import NotATableError, Sheet, each_label
from stackmort.reading.splitting import first_row, split
from stackmort.reading.table import Label, Table
from stackmort.reading.unpivoting import unpivot
from stackmort.reading.values.numbers import possible_marks, value_under

ALL = "total"
_MOST_COMPARED = 500


def tables_in(sheets: Sequence[Sheet], schema: Schema, options: ReadOptions) -> list[Table]:
    """Take one file's sheets through the steps. Covers and notes are passed over, but no damaged table."""
    tables, refusals = [], list[tuple[int, InputError]]()
    for sheet in (spelled_out(sheet, options.where) for sheet in sheets):
        blocks = split(sheet, partial(schema.is_header, options), options, tables=True)
        if not blocks:
            advice = f"Name the columns with {column_option(schema.axes[0])} and so on, or {CELLS}."
            refusal = (
                f"{sheet.label} has no numbers by {' and '.join(schema.axes)}. {first_row(sheet)}. {advice}"
            )
            refusals.append((0, NotATableError(refusal)))
        for block in blocks:
            try:
                tables.append(label(unpivot(block, schema), schema))
            except InputError as error:
                refusals.append((block.cells.size, error))
    damaged = [error for _, error in refusals if not isinstance(error, NotATableError)]
    if tables and not damaged:
        tables[0].sheet.notes += [f"Passed over: {str(error).partition('. ')[0]}." for _, error in refusals]
        return tables
    # The largest sheet is the one that was meant, if the others are covers and notes.
    worst = damaged[0] if damaged else max(refusals, key=lambda pair: pair[0])[1]
    if len(sheets) == 1:
        raise type(worst)(" ".join([str(worst), *(note for note in sheets[0].notes if "--encoding" in note)]))
    readable = listing(dict.fromkeys(table.sheet.name for table in tables), MAX_SHEETS)
    readable = readable and f", of which only {readable} can be read"
    raise type(worst)(
        f"{worst} The file's sheets are {sheet_list(sheets)}{readable}. Name each that you want with "
        f"{option('sheet', 'NAME')}."
    )


def sheet_list(sheets: Sequence[Sheet]) -> str:
    """Some sheets for a message, each with its title if it has one, since ``Table 3`` says little."""
    entries = {}
    for sheet in sheets:
        lone = [sheet.text(row) for row in sheet.cells[:3] if np.count_nonzero(row) == 1]
        title = max(lone, key=len, default="")
        entries[sheet.name] = quote(sheet.name) + f" ({quote(title)[1:-1]})" * (" " in title)
    return ", ".join(entries.values())


def choose(tables: list[Table], options: ReadOptions) -> list[Table]:
    """Apply `where` to each table that has such a label. A name that none has is refused.

    A misspelt name that was ignored would leave the user sure of a choice that was never made.
    """
    for role, name in options.columns.items():
        if not any(table.block.find(name) or _labels_called(table, name) for table in tables):
            _refuse_name(tables, name, f"for the {role}")
    for name, wanted in options.where.items():
        outcomes = [_picked(table, name, wanted) for table in tables]
        if all(outcome is table for outcome, table in zip(outcomes, tables, strict=True)):
            _refuse_name(tables, name, "to pick rows by")
        for refusal in (outcome for outcome in outcomes if isinstance(outcome, str)):
            # One sheet may have a table for each value.
            files = {
                table.sheet.file
                for table, one in zip(tables, outcomes, strict=True)
                if isinstance(one, Table) and one is not table
            }
            if tables[outcomes.index(refusal)].sheet.file not in files - {""}:
                raise InputError(refusal)
        tables = [outcome for outcome in outcomes if isinstance(outcome, Table)]
    return tables


def _refuse_name(tables: list[Table], name: str, purpose: str) -> NoReturn:
    names = dict.fromkeys(one for table in tables for one in table.block.names if one)
    raise InputError(f"There is no column {quote(name)} {purpose}. The columns are {listing(names, 15)}.")


def _labels_called(table: Table, name: str) -> list[Label]:
    labels = [*table.labels, *table.roles.values()]
    found = find_name(name, [one.name.partition(":")[0] for one in labels]) or find_name(
        name, [one.name for one in labels]
    )
    return [labels[index] for index in found if labels[index].texts != [""]]


def _picked(table: Table, name: str, wanted: object) -> Table | str:
    """The table cut to one value of a label, or with its groups to be added up; or why that cannot be."""
    if not (found := _labels_called(table, name)):
        return table
    one, texts = found[0], table.texts(found[0])
    chosen = _meant(wanted, texts) or list(
        filter(None, [whole(table, one) if is_whole(str(wanted)) else None])
    )
    if (
        not chosen
        and is_sex(one)
        and not vocabulary.sex_of(str(wanted))
        and all(map(vocabulary.sex_of, texts))
    ):
        return table  # The code is for another table, which does not spell the sexes out as this one does.
    if not chosen and str(wanted).casefold() == ALL and texts[1:]:
        table.sheet.note(f"{listing(texts)} were added up.")
        return replace(table, summed=(*table.summed, one))
    if not chosen:
        return (
            f"{table.sheet.label} has no {quote(wanted)} under {quote(name)}. Choose among "
            f"{listing(texts, 20)}."
        )
    table.sheet.note(f"only {name} = {quote(chosen[0])} is used.")
    is_part = len(chosen) < len(texts) and _divides_people(table, one) and whole(table, one) not in chosen
    return replace(table.take(one, chosen.__contains__), narrowed=table.narrowed + (one,) * is_part)


def _meant(wanted: object, texts: list[str]) -> list[str]:
    exact = [text for text, is_so in zip(texts, meant(wanted, texts), strict=True) if is_so]
    alike = [
        text
        for text in texts[:_MOST_COMPARED]
        if same_place(text, str(wanted)) and not re.search(r"\d", str(wanted))
    ]
    # One name may be spelled in several ways, but it must not pick two different names.
    return alike if len({*map(words, alike)}) == 1 and {*exact} <= {*alike} else exact


def _divides_people(table: Table, one: Label) -> bool:
    """Whether a label's groups make up one population, unlike units, dates, variants or countries."""
    are_countries = (
        vocabulary.says(one.name, "country") or sum(map(is_country, table.texts(one)[:_MOST_COMPARED])) > 1
    )
    return vocabulary.says(one.name, "grouping") or is_sex(one) or (is_place(one) and not are_countries)


def whole(table: Table, one: Label) -> str:
    """The text that stands for everybody: by its words, or because the others add up to it."""
    texts = table.texts(one)
    named = sorted(
        filter(is_whole, texts[:_MOST_COMPARED]), key=lambda text: not vocabulary.TOTAL.match(text)
    )
    if named or len(texts) < 3:
        return "".join(named[:1])
    first = replace(table, rows=table.rows[:50]) if one.across else replace(table, columns=table.columns[:1])
    cells = first.cells
    numbers = each_label(cells, partial(value_under, possible_marks(cells[:200])[0]), float)
    sums = np.bincount(first.spread(one), np.nan_to_num(numbers))
    # Regions, counties and towns may each add up to the nation.
    levels = sums.sum() / max(sums.max(), 1e-9)
    is_so = (
        (sums > 0.99 * sums.max()).sum() == 1
        and 1 < round(levels) < 5
        and abs(levels - round(levels)) < 0.002
    )
    return one.texts[sums.argmax()] * bool(is_so)


def parts_of(table: Table, one: Label) -> list[str]:
    """A label's texts, each in its first spelling, without the one that stands for all of them."""
    texts, everybody = table.texts(one), whole(table, one)
    if everybody:
        table.sheet.note(f"{quote(everybody)} is the total of the others, and was left out.")
    spellings = {words(text): text for text in texts[::-1]}
    return [text for text in texts if spellings[words(text)] == text != everybody]


def knows(table: Table, text: str) -> bool:
    """Whether a table has a text among its labels, or in its title or its name."""
    phrase, about = " ".join(words(text)), " ".join([*table.block.title, table.sheet.name, table.sheet.file])
    return (
        (not phrase.isdigit() and f" {phrase} " in f" {' '.join(words(about))} ")
        or any(same_place(text, place) for place in places(table).values())
        or any(_meant(text, table.texts(one)[:_MOST_COMPARED]) for one in table.labels[:20])
    )


def refuse_several(table: Table, one: Label, partners: Sequence[Table], *, can_add: bool) -> NoReturn:
    """Ask for one of a label's texts. `partners` are the other tables that must be of the same people."""
    name, texts = one.name.partition(":")[0], table.texts(one)
    opening = f"{table.sheet.label} has several values under {quote(name)}: {listing(texts)}."
    partners = [partner for partner in partners if partner.block is not table.block]
    likely = list(
        filter(
            None, [whole(table, one), *(text for text in texts[:100] if vocabulary.date_in(text) == "mid")]
        )
    )
    shared = [text for text in [*likely, *texts[:100]] if all(knows(other, text) for other in partners)]
    people = _divides_people(table, one)
    # Another table may have a label such as 1 or A for quite another reason.
    shared = [text for text in shared if people or is_place(one) or not partners or len(text) > 2]
    if sure := shared or likely or texts * all(map(vocabulary.date_in, texts[:100])):
        raise InputError(f"{opening} Choose one with {where_option(name, sure[0])}.")
    other = partners[0].sheet.label
    if people and can_add:
        raise InputError(
            f"{opening} If {other} is for all of them together, add them up with {where_option(name, ALL)}. "
            f"Otherwise choose the one that it is for with {where_option(name, 'VALUE')}."
        )
    adding = f" If they are groups that together make up its people, the VALUE {ALL} adds them up."
    raise InputError(
        f"{opening} Choose the one that {other} is for with {where_option(name, 'VALUE')}."
        + adding * (can_add and not is_place(one))
    )


def refuse_repeats(
    table: Table, twins: np.ndarray, cell: str, partners: Sequence[Table], *, can_add: bool
) -> NoReturn:
    """Ask about the label that tells apart some numbers that are for one `cell`, or else name their rows."""
    differing = [
        one for one in table.labels[:50] if one not in table.summed and np.ptp(table.spread(one)[twins])
    ]
    # A label with few texts is a dimension. One with many is more numbers, or names each row.
    for one in filter(is_sex, table.labels):
        # This looks at the block, since a label may have been carried down into the empty cells below it.
        written = table.block.cells[table.rows[twins // table.columns.size], table.block.find(one.name)[0]]
        for index in twins[written == ""]:
            raise InputError(
                f"{table.at(index)}: the column {quote(one.name)} is empty, so the rows for {cell} cannot be "
                f"told apart. For one sex, {CELLS}."
            )
    for one in sorted(differing, key=lambda one: (len(table.texts(one)), vocabulary.says(one.name, "code"))):
        if len(table.texts(one)) <= max(2 * twins.size, min(10, table.rows.size // 3)):
            refuse_several(table, one, partners, can_add=can_add)
    raise InputError(
        f"{table.at(twins[1])}: {cell} is given twice, here and on {table.at(twins[0]).rpartition(', ')[2]}. "
        f"If one table follows another or stands beside it, {CELLS}."
    )
