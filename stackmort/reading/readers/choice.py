"""Choosing, among all the tables given, the two quantities to read and the table for each."""

from typing import NoReturn

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_SHEETS
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.readers.layout.profiles import Label, Profiler
from stackmort.reading.readers.layout.table import Table, distinct
from stackmort.reading.readers.options import PASSED_OVER, ReadOptions, column_option, option
from stackmort.reading.readers.sheet import sheet_list
from stackmort.reading.readers.values.years import parse_year

Part = tuple[Table, str]
"""A table, and the sex under which it keeps the block that is wanted."""

_PAIRS = (
    ("deaths", "exposure"),
    ("deaths", "population"),
    ("rates", "exposure"),
    ("rates", "population"),
    ("deaths", "rates"),
    ("rates",),
)


def choose_quantities(tables: list[Table], notes: list[str]) -> tuple[str, ...]:
    """The best pair of quantities on offer, or rates alone."""
    held = {quantity for table in tables for quantity, _ in table.blocks}
    pair = next((pair for pair in _PAIRS if held >= set(pair)), ())
    unnamed = [table for table in tables if {quantity for quantity, _ in table.blocks} == {""}]
    if unnamed := [table for table in unnamed if len(pair) < 2 or not table.sheet.name]:
        _refuse_unnamed(unnamed, held, by_sex=any(sex for table in tables for _, sex in table.blocks))
    if not pair:
        _refuse_half(tables, held, notes)
    if spare := sorted(held - set(pair) - {""}):
        notes.append(f"Not used, as {' and '.join(pair)} are given: the {' and '.join(spare)}.")
    return pair


def _refuse_unnamed(tables: list[Table], held: set[str], *, by_sex: bool) -> NoReturn:
    """Ask what some tables hold. The size of the numbers decides nothing, but makes the advice fit."""
    sheets = [table.sheet for table in tables]
    opening = f"{sheets[0].label} does not say whether it holds deaths, exposure, population or rates."
    if len(tables) > 2:
        raise InputError(
            f"{opening} Nor do {listing(sheet.source for sheet in sheets[1:])}. Give the two that you want "
            "as --deaths FILE, --exposure FILE, --population FILE or --rates FILE (in Python, deaths= and "
            "so on)."
        )
    lacks_events = not held & {"deaths", "rates"}
    advice = []
    for table in _events_first(tables):
        numbers = _by_age(table)
        if numbers.median() < 1 and (numbers % 1).any():
            quantity = "rates"
        elif lacks_events:
            quantity = "deaths"
        else:
            of_everybody = by_sex and not any(sex for _, sex in table.blocks)
            counted = of_everybody or _is_dated(table) or not (numbers % 1).any()
            quantity = "population" if counted else "exposure"
        lacks_events = False
        advice.append(option(quantity, table.sheet.source))
    raise InputError(
        f"{opening} Say which with --deaths, --exposure, --population or --rates. From the numbers, it may "
        f"be {' and '.join(advice)}."
    )


def _is_dated(table: Table) -> bool:
    """Whether its title or labels name a day, as those of a count of people do."""
    years = table.axes.across.values() if table.axes.year is None else distinct(table, table.axes.year)
    labels = [label for column in table.others[:20] for label in distinct(table, column)[:20]]
    days = {year.date for year in map(parse_year, years) if year}
    # 2020-01-01 may be no more than a way to write the year.
    return bool(days - {"", "start"}) or any(map(vocabulary.date_in, [*table.header.title, *labels, *years]))


def _by_age(table: Table) -> pd.Series:
    return Profiler(table.axes, table.rows, ReadOptions()).by_age(None)[0]


def _events_first(tables: list[Table]) -> list[Table]:
    """Deaths are fewer than people, unless those are in thousands. Then they show by being older."""
    tables = sorted(tables, key=lambda table: _by_age(table).mean())
    both = pd.concat([_by_age(table) for table in tables], axis=1).dropna().sort_index().loc[10:]
    if len(tables) < 2 or len(both) < 3 or both.iloc[:, 1].median() < 100 or not both.sum().all():
        return tables
    smaller, larger = both.mul(both.index, axis=0).sum() / both.sum()
    return tables[::-1] if larger > smaller else tables


def _refuse_half(tables: list[Table], held: set[str], notes: list[str]) -> NoReturn:
    names = " and ".join(dict.fromkeys(table.sheet.label for table in tables))
    lacking, kinds = (
        ("exposure", "exposure, population or rates") if "deaths" in held else ("deaths", "deaths or rates")
    )
    message = (
        f"{names}: found {' and '.join(sorted(held)) or 'nothing that was asked for'}, but no {lacking}."
    )
    spare = {name: numbers for table in tables for name, numbers in _unread_numbers(table).items()}
    rates = [name for name, numbers in spare.items() if _are_like_rates(numbers)]
    if rates:
        advice = column_option("rates", rates[0] if len(rates) == 1 else "NAME")
        message += f" The numbers under {listing(rates)} look like death rates. If they are, use {advice}."
    message += (
        f" Add a file of {kinds} for the same people, as a further file or with {option(lacking, 'FILE')}."
    )
    if counts := [
        name for name, numbers in spare.items() if not numbers.median() < 1 or not (numbers % 1).any()
    ]:
        message += f" If it is one of the columns {listing(counts)}, name it with {column_option(lacking)}."
    read = {table.sheet.name for table in tables}
    if unread := dict.fromkeys(name for table in tables for name in table.sheet.siblings if name not in read):
        message += f" If it is in one of the sheets {listing(unread, MAX_SHEETS)}, "
        message += f"name each sheet to read with {option('sheet', 'NAME')}."
    raise InputError(" ".join([message, *[note for note in notes if note.startswith(PASSED_OVER)][:5]]))


def _unread_numbers(table: Table) -> dict[str, pd.Series]:
    """The columns of numbers that have no role, each with its first values by age."""
    profiler, names = Profiler(table.axes, table.rows, ReadOptions()), table.rows.names
    spare = [c for c in table.others if c in profiler.numeric and not table.axes.across]
    return {names[c]: profiler.by_age(Label(names[c], [c]))[0] for c in spare}


def _are_like_rates(numbers: pd.Series) -> bool:
    """Fractions that rise with adult age, unlike weights or shares."""
    adult = numbers.loc[30:]
    growth = np.log(adult[adult > 0]).diff() / adult[adult > 0].index.to_series().diff()
    return bool(numbers.median() < 1 and 0.03 < growth.mean() < 0.3)


def only_holder(tables: list[Table], quantities: tuple[str, ...], quantity: str, sex: str) -> Part:
    """The one table that has a quantity for a sex."""
    holders = [table for table in tables if (quantity, sex) in table.blocks]
    if len(holders) == 1:
        return holders[0], sex
    sheets = [table.sheet for table in holders]
    if len({sheet.file for sheet in sheets}) > 1 or len({sheet.name for sheet in sheets}) == 1:
        raise InputError(
            f"{' and '.join(sheet.label for sheet in sheets[:4])} each hold {quantity}. Give only one of "
            f"them, or say which to take them from with {option(quantity, 'FILE')}."
        )
    # A name that leaves out the other quantity, or another sex that is to be added, would be no remedy.
    book = [table for table in tables if table.sheet.file == sheets[0].file]
    needed = {key for table in book for key in table.blocks if key[0] in quantities}
    for name in sheets[0].name.split("$"):
        named = [table for table in book if name in table.sheet.name.split("$")]
        if (
            sum(table in named for table in holders) == 1
            and {key for t in named for key in t.blocks} >= needed
        ):
            raise InputError(
                f"{sheets[0].file} has {quantity} in several sheets: {sheet_list(sheets)}. "
                f"Choose one with {option('sheet', name)}."
            )
    raise InputError(
        f"{sheets[0].file} has {quantity} in several sheets. Its tables are "
        f"{sheet_list([table.sheet for table in book])}. Name each that you want, for both the "
        f"{' and the '.join(quantities)}, with {option('sheet', 'NAME')}."
    )
