"""Choosing, among all the tables given, the two quantities and the sex to read."""

from stackmort.data.readers.layout.table import Table
from stackmort.data.readers.options import WARNING, column_option, option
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
    for table in tables:
        unnamed = {quantity for quantity, _ in table.blocks} == {""}
        if unnamed and (len(pair) < 2 or not table.sheet.name):
            raise InputError(
                f"{table.sheet.label} does not say whether it holds deaths, exposure, population or rates. "
                f"Give it as {option('deaths', table.sheet.label)}, or as --exposure, --population or "
                "--rates."
            )
    if not pair:
        _refuse_half(tables, held)
    if spare := sorted(held - set(pair) - {""}):
        notes.append(f"Not used, as {' and '.join(pair)} are given: the {' and '.join(spare)}.")
    return pair


def _refuse_half(tables: list[Table], held: set[str]) -> None:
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
    totals = [
        "total" in offer or (quantity != "rates" and offer >= {"male", "female"})
        for quantity, offer in zip(quantities, offers, strict=True)
    ]
    if all(totals):
        notes.append(f"No sex was chosen, so the total is used. Choose one with {option('sex', 'male')}.")
        return "total"
    common = set.intersection(*offers) - {""}
    if len(common) == 1:
        notes.append(f"No sex was chosen, and only {min(common)} is in all the data, so that is used.")
        return common.pop()
    offered = "; ".join(
        f"the {quantity} for {', '.join(sorted(offer - {''})) or 'a sex that is not stated'}"
        for quantity, offer in zip(quantities, offers, strict=True)
    )
    names = " and ".join(dict.fromkeys(table.sheet.label for table in tables))
    raise InputError(
        f"{names}: found {offered}. Choose a sex that all have with {option('sex', min(stated))}."
    )


def require_sexes_stated(tables: list[Table]) -> None:
    """Refuse to give the same numbers for men and for women."""
    for quantity in choose_quantities(tables, []):
        if not (offer := _sexes(tables, quantity)) >= {"male", "female"}:
            names = " and ".join(t.sheet.label for t in tables if any(q == quantity for q, _ in t.blocks))
            raise InputError(
                f"{names} does not have the {quantity} of men and of women apart. Add them, or "
                + (
                    f"read the one sex with {option('sex', min(offer))}."
                    if min(offer)
                    else "leave --sex out."
                )
            )


def choose_parts(tables: list[Table], quantity: str, sex: str | None, notes: list[str]) -> list[Part]:
    """The block that holds a quantity, or the male and the female block that add up to it."""
    offer = _sexes(tables, quantity)
    names = " and ".join(
        dict.fromkeys(t.sheet.label for t in tables if any(q == quantity for q, _ in t.blocks))
    )
    if sex in offer:
        return [_only(tables, quantity, sex)]
    if sex == "total" and offer >= {"male", "female"} and quantity != "rates":
        notes.append(f"{names}: males and females were added up.")
        return [_only(tables, quantity, "male"), _only(tables, quantity, "female")]
    if "" in offer:
        if sex:
            several = len({stated for table in tables for _, stated in table.blocks} - {""}) > 1
            notes.append(f"{WARNING if several else ''}{names} does not state a sex, and is taken as {sex}.")
        return [_only(tables, quantity, "")]
    raise InputError(
        f"{names}: there are {quantity} for {' and '.join(sorted(offer))}, but not for {sex}. "
        f"Choose with {option('sex', min(offer))}."
    )


def _sexes(tables: list[Table], quantity: str) -> set[str]:
    return {sex for table in tables for held, sex in table.blocks if held == quantity}


def _only(tables: list[Table], quantity: str, sex: str) -> Part:
    holders = [table for table in tables if (quantity, sex) in table.blocks]
    if len(holders) == 1:
        return holders[0], sex
    sheets = [table.sheet for table in holders]
    if len({sheet.file for sheet in sheets}) == 1 and len({sheet.name for sheet in sheets}) > 1:
        raise InputError(
            f"{sheets[0].file} has {quantity} in several sheets: {listing(sheet.name for sheet in sheets)}. "
            f"Name each sheet to read with {option('sheet', sheets[0].name)}."
        )
    raise InputError(
        f"{' and '.join(sheet.label for sheet in sheets[:4])} each hold {quantity}. Give only one of them, "
        f"or say which file to take them from with {option(quantity, sheets[0].label)}."
    )
