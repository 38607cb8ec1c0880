"""Choosing the sex to read, so that both quantities are of the same people."""

from stackmort.data import vocabulary
from stackmort.errors import InputError
from stackmort.reading.readers.choice import Part, choose_quantities, only_holder
from stackmort.reading.readers.layout.table import Table
from stackmort.reading.readers.options import NO_CHECK, WARNING, ReadOptions, option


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
            f"it is for everybody, use {option('sex', 'total')}. Only if it is for one sex, give that "
            "sex, and add --no-check."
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
        return [only_holder(tables, quantities, quantity, sex)]
    if sex == "total" and offer >= {"male", "female"} and quantity != "rates":
        notes.append(f"{names}: males and females were added up.")
        return [only_holder(tables, quantities, quantity, one) for one in ("male", "female")]
    if "" in offer:
        part = only_holder(tables, quantities, quantity, "")
        if sex:
            _note_unstated_sex(part[0], tables, quantities, quantity, sex, options, notes)
        return [part]
    guessed = len(offer) == 1 and all(table.sex_is_guessed for table in tables if table.holds(quantity))
    if guessed and not options.check:
        notes.append(f"{WARNING}{names} seems to be for {min(offer)}, but is taken as {sex}.")
        return [only_holder(tables, quantities, quantity, min(offer))]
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
            f"{sex}s alone. {total}For {sex}s, give a table by sex. Only if this is one, add --no-check."
        )
    doubtful = not picked and (len(stated) > 1 or (stated == {sex} != {"total"} and quantity == "population"))
    notes.append(f"{WARNING if doubtful else ''}{label} does not state a sex, and is taken as {sex}.")


def _sexes(tables: list[Table], quantity: str) -> set[str]:
    return {sex for table in tables for held, sex in table.blocks if held == quantity}


def _holders(tables: list[Table], quantity: str) -> str:
    return " and ".join(dict.fromkeys(table.sheet.label for table in tables if table.holds(quantity)))
