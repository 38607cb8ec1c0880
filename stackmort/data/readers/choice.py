"""Choosing, among all the tables given, the two quantities and the sex to read."""

from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from stackmort.data.readers.layout.table import Table, distinct
from stackmort.data.readers.options import NO_CHECK, PASSED_OVER, WARNING, ReadOptions, column_option, option
from stackmort.data.readers.sheet import sheet_list
from stackmort.data.readers.values import vocabulary
from stackmort.data.readers.values.numbers import possible_marks, value_under
from stackmort.data.readers.values.years import parse_year
from stackmort.data.words import listing
from stackmort.errors import InputError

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
    for numbers, table in sorted(
        ((_sample(table), table) for table in tables), key=lambda pair: pair[0].mean()
    ):
        if np.median(numbers) < 1 and (numbers % 1).any():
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


def _sample(table: Table) -> NDArray[np.float64]:
    cells = table.rows.cells[:: max(1, len(table.rows.cells) // 200), table.values[0].index]
    mark = possible_marks(cells)[0]
    numbers = np.array([value_under(mark, cell) for cell in cells])
    return numbers[np.isfinite(numbers)] if np.isfinite(numbers).any() else np.zeros(1)


def _refuse_half(tables: list[Table], held: set[str], notes: list[str]) -> NoReturn:
    names = " and ".join(dict.fromkeys(table.sheet.label for table in tables))
    lacking, kinds = (
        ("exposure", "exposure, population or rates") if "deaths" in held else ("deaths", "deaths or rates")
    )
    spare = [table.rows.names[column] for table in tables for column in table.others if not table.axes.across]
    columns = (
        f", or if it is one of the columns {listing(spare)}, name it with {column_option(lacking)}"
        if spare
        else ""
    )
    raise InputError(
        f"{names}: found {' and '.join(sorted(held)) or 'nothing that was asked for'}, but no {lacking}. Add "
        f"a file of {kinds} for the same people, as a further file or with "
        f"{option(lacking, 'FILE')}{columns}."
        + "".join([f" {note}" for note in notes if note.startswith(PASSED_OVER)][:5])
    )


def choose_sex(
    tables: list[Table], quantities: tuple[str, ...], sex: str | None, notes: list[str]
) -> str | None:
    """The sex asked for; or else the only one there is, or the total with a note."""
    if sex:
        return sex
    offers = [_sexes(tables, quantity) for quantity in quantities]
    stated = set().union(*offers) - {""}
    if len(stated) <= 1:
        return stated.pop() if stated else None
    common = _readable(tables, quantities)
    if "total" in common and "" in offers[0] and "total" not in offers[0] and len(common) == 1:
        raise InputError(
            f"{_holders(tables, quantities[0])} does not state a sex, but the {quantities[-1]} is by sex. If "
            f"it is for everybody, use {option('sex', 'total')}. If it is for one sex, say so in a column, "
            "its title or its name."
        )
    if "total" in common:
        notes.append(f"No sex was chosen, so the total is used.{_other_sexes(common - {'total'})}")
        return "total"
    if len(common) == 1:
        notes.append(f"No sex was chosen, and only {min(common)} is in all the data, so that is used.")
        return common.pop()
    offered = "; ".join(
        f"the {quantity} for {', '.join(sorted(offer - {''})) or 'a sex that is not stated'}"
        for quantity, offer in zip(quantities, offers, strict=True)
    )
    names = " and ".join(dict.fromkeys(table.sheet.label for table in tables))
    raise InputError(f"{names}: found {offered}.{_other_sexes(common) or ' Give data for the same sex.'}")


def _readable(tables: list[Table], quantities: tuple[str, ...]) -> set[str]:
    """The sexes for which every quantity is there. A table that states no sex is taken as of everybody."""
    common = {"male", "female", "total"}
    for quantity in quantities:
        offer = _sexes(tables, quantity)
        if "" in offer and any(_has_one_sex(table) for table in tables if table.holds(quantity)):
            offer |= {"male", "female"}
        elif "" in offer or (quantity != "rates" and offer >= {"male", "female"}):
            offer |= {"total"}
        common &= offer
    return common


def _has_one_sex(table: Table) -> bool:
    """Whether the user picked a sex in it by its code."""
    return any(vocabulary.SEX.within(table.rows.names[column]) for column in table.narrowed)


def _other_sexes(sexes: set[str]) -> str:
    return f" Choose a sex with {option('sex', 'male' if 'male' in sexes else min(sexes))}." if sexes else ""


def require_sexes_stated(tables: list[Table]) -> None:
    """Refuse to give the same numbers for men and for women."""
    quantities = choose_quantities(tables, [])
    for quantity in quantities:
        if not _sexes(tables, quantity) >= {"male", "female"}:
            other = _other_sexes(_readable(tables, quantities))
            raise InputError(
                f"{_holders(tables, quantity)} does not have the {quantity} of men and of women apart, so "
                f"they cannot be read side by side.{other or ' Add them.'}"
            )


def choose_parts(
    tables: list[Table],
    quantities: tuple[str, ...],
    quantity: str,
    sex: str | None,
    options: ReadOptions,
    notes: list[str],
) -> list[Part]:
    """The block that holds a quantity, or the male and the female block that add up to it."""
    offer, names = _sexes(tables, quantity), _holders(tables, quantity)
    if sex in offer:
        return [_only(tables, quantities, quantity, sex)]
    if sex == "total" and offer >= {"male", "female"} and quantity != "rates":
        notes.append(f"{names}: males and females were added up.")
        return [_only(tables, quantities, quantity, one) for one in ("male", "female")]
    if "" in offer:
        part = _only(tables, quantities, quantity, "")
        if sex:
            _note_unstated_sex(part[0], tables, quantities, quantity, sex, options, notes)
        return [part]
    guessed = len(offer) == 1 and all(table.sex_is_guessed for table in tables if table.holds(quantity))
    if guessed and not options.check:
        notes.append(f"{WARNING}{names} seems to be for {min(offer)}, but is taken as {sex}.")
        return [_only(tables, quantities, quantity, min(offer))]
    raise InputError(
        f"{names}: there are {quantity} for {' and '.join(sorted(offer))}, but not for {sex}."
        f"{_other_sexes(_readable(tables, quantities)) or ' Give data for the same sex.'}"
        + (f" That sex is a guess from a title or a name. {NO_CHECK}" if guessed else "")
    )


def _note_unstated_sex(
    table: Table,
    tables: list[Table],
    quantities: tuple[str, ...],
    quantity: str,
    sex: str,
    options: ReadOptions,
    notes: list[str],
) -> None:
    """Beside data by sex, a table that states none is most often of everybody."""
    stated = {one for name in quantities for one in _sexes(tables, name)} - {""}
    label, picked = table.sheet.label, _has_one_sex(table)
    # Offices publish deaths and populations. An exposure or a DataFrame given by name was made to match.
    made = table.declared == "exposure" or (table.declared in ("deaths", "rates") and not table.sheet.path)
    vouched = picked or made or not options.check
    if len(stated) > 1 and sex != "total" and not vouched:
        total = (
            f"For everybody, use {option('sex', 'total')}. "
            if "total" in _readable(tables, quantities)
            else ""
        )
        raise InputError(
            f"{label} does not state a sex, so it is probably for everybody, and does not go with data for "
            f"{sex}s alone. {total}For {sex}s, give a table by sex; if this is one, say so in a column, its "
            "title or its name."
        )
    doubtful = not picked and (len(stated) > 1 or (stated == {sex} != {"total"} and quantity == "population"))
    notes.append(f"{WARNING if doubtful else ''}{label} does not state a sex, and is taken as {sex}.")


def _sexes(tables: list[Table], quantity: str) -> set[str]:
    return {sex for table in tables for held, sex in table.blocks if held == quantity}


def _holders(tables: list[Table], quantity: str) -> str:
    return " and ".join(dict.fromkeys(table.sheet.label for table in tables if table.holds(quantity)))


def _only(tables: list[Table], quantities: tuple[str, ...], quantity: str, sex: str) -> Part:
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
