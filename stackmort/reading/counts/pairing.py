"""Choosing, among all the parts given, two quantities that are of the same people."""

from typing import NoReturn

import numpy as np

from stackmort.data import vocabulary
from stackmort.data.limits import MAX_SHEETS
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.choosing import ALL, sheet_list, whole
from stackmort.reading.counts.measures import Part
from stackmort.reading.labelling import is_sex
from stackmort.reading.options import NO_CHECK, WARNING, column_option, option, where_option
from stackmort.reading.values.years import parse_year

_PAIRS = (
    ("deaths", "exposure"),
    ("deaths", "population"),
    ("rates", "exposure"),
    ("rates", "population"),
    ("deaths", "rates"),
    ("rates",),
)
_BOTH = {"male", "female"}

#: The parts that there are of each quantity.
Offers = dict[str, list[Part]]


def labels(parts: list[Part]) -> str:
    """The tables that some parts are in, for a message."""
    return " and ".join(dict.fromkeys(part.label for part in parts))


def choose_quantities(parts: list[Part], notes: list[str]) -> Offers:
    """The best pair of quantities on offer, or rates alone."""
    held = {part.quantity for part in parts}
    pair = next((pair for pair in _PAIRS if held >= set(pair)), ())
    unnamed = {
        part.label: part
        for part in parts
        if not part.quantity and (len(pair) < 2 or not part.table.sheet.name)
    }
    if unnamed:
        _refuse_unnamed(list(unnamed.values()), parts)
    if not pair:
        _refuse_half(parts, held)
    if spare := sorted(held - {*pair, ""}):
        notes.append(f"Not used, as {' and '.join(pair)} are given: the {' and '.join(spare)}.")
    return {quantity: [part for part in parts if part.quantity == quantity] for quantity in pair}


def _refuse_unnamed(unnamed: list[Part], parts: list[Part]) -> NoReturn:
    """Ask what some tables hold. The size of the numbers decides nothing, but makes the advice fit."""
    opening = f"{labels(unnamed[:1])} does not say whether it holds deaths, exposure, population or rates."
    profiles = {part: part.table.profile() for part in unnamed[:3]}
    # Deaths are fewer than people, unless those are in thousands. Then they show by being older.
    ordered = sorted(profiles, key=lambda part: profiles[part].mean())
    adults = [profiles[part].loc[10:] for part in ordered]
    if (
        len(adults) == 2
        and adults[0].size > 2
        and adults[0].index.equals(adults[1].index)
        and adults[0].any()
        and adults[1].median() >= 100
    ):
        ordered.sort(key=lambda part: -np.average(adults[0].index, weights=profiles[part].loc[10:]))
    advice, lacks_events = [], not any(part.quantity in ("deaths", "rates") for part in parts)
    for part in ordered:
        table, has_fractions = part.table, (profiles[part] % 1).any()
        days = {getattr(parse_year(text), "date", "") for text in table.roles["year"].texts} - {"", "start"}
        texts = [
            *table.block.title,
            *table.roles["year"].texts[:9],
            *(text for one in table.labels[:20] for text in one.texts[:20]),
        ]
        is_counted = (
            days or any(map(vocabulary.date_in, texts)) or (not part.sex and any(one.sex for one in parts))
        )
        quantity = (
            "deaths" if lacks_events else "population" if is_counted or not has_fractions else "exposure"
        )
        advice.append(
            option("rates" if profiles[part].median() < 1 and has_fractions else quantity, table.sheet.source)
        )
        lacks_events = False
    guess = (
        f"From the numbers, it may be {' and '.join(advice)}." if len(advice) < 3 else "Two files are enough."
    )
    raise InputError(f"{opening} Say which with --deaths, --exposure, --population or --rates. {guess}")


def _refuse_half(parts: list[Part], held: set[str]) -> NoReturn:
    lacking, kinds = (
        ("exposure", "exposure, population or rates") if "deaths" in held else ("deaths", "deaths or rates")
    )
    message = (
        f"{labels(parts) or 'The files'}: found "
        f"{' and '.join(sorted(held)) or 'nothing that was asked for'}, but no {lacking}."
    )
    tables = [part.measure.table for part in parts if not part.table.is_wide]
    read = {text for part in parts for text in part.table.texts(part.table.heading)}
    spare = {
        text: some.profile() for table in tables for text, some in table.by(table.heading) if text not in read
    }
    # Fractions that rise with adult age are rates, unlike weights or shares.
    adults = {
        name: np.log(values[values > 0].loc[30:]) for name, values in spare.items() if values.median() < 1
    }
    if rates := [
        name
        for name, logs in adults.items()
        if logs.size > 1 and 0.03 < np.polyfit(logs.index, logs, 1)[0] < 0.3
    ]:
        advice = column_option("rates", *rates[: len(rates) == 1])
        message += f" The numbers under {listing(rates)} look like death rates. If they are, use {advice}."
    message += (
        f" Add a file of {kinds} for the same people, as a further file or with {option(lacking, 'FILE')}."
    )
    if counts := [name for name in spare if name not in rates]:
        message += f" If it is one of the columns {listing(counts)}, name it with {column_option(lacking)}."
    sheets = [part.table.sheet for part in parts]
    if unread := {name for sheet in sheets for name in sheet.siblings} - {sheet.name for sheet in sheets}:
        message += (
            f" If it is in one of the sheets {listing(sorted(unread), MAX_SHEETS)}, name each sheet to read "
        )
        message += f"with {option('sheet', 'NAME')}."
    raise InputError(message)


def choose_sex(offers: Offers, sex: str | None, notes: list[str]) -> str | None:
    """The sex asked for; or else the only one there is, or the total with a note."""
    parts = [part for some in offers.values() for part in some]
    for part in parts:
        _require_sexes_named(part, sex)
    stated, common = _sexes(parts) - {""}, _readable(offers)
    if sex or len(stated) <= 1:
        return sex or next(iter(stated), None)
    events = next(iter(offers.values()))
    if common == {"total"} and _sexes(events) == {""}:
        raise InputError(
            f"{labels(events)} does not state a sex, but the {[*offers][-1]} is by sex. If it is for "
            f"everybody, use {option('sex', 'total')}. Only if it is for one sex, give that, and add "
            "--no-check."
        )
    if "total" in common or len(common) == 1:
        sex = "total" if "total" in common else min(common)
        notes.append(f"No sex was chosen, so the {sex} is used.{_other_sexes(common - {sex})}")
        return sex
    offered = "; ".join(
        f"the {name} for {', '.join(sorted(_sexes(some))) or 'no stated sex'}"
        for name, some in offers.items()
    )
    raise InputError(
        f"{labels(parts)}: found {offered}.{_other_sexes(common) or ' Give data for the same sex.'}"
    )


def _sexes(parts: list[Part]) -> set[str]:
    return {part.sex for part in parts}


def _is_picked(part: Part) -> bool:
    """Whether the user picked a sex in it by its code."""
    return any(map(is_sex, part.table.narrowed))


def _readable(offers: Offers) -> set[str]:
    """The sexes for which every quantity is there. A table that states no sex is taken as of everybody."""
    common = {*_BOTH, "total"}
    for quantity, parts in offers.items():
        offer = _sexes(parts)
        is_whole = "" in offer or (quantity != "rates" and offer >= _BOTH)
        common &= offer | (_BOTH if "" in offer and any(map(_is_picked, parts)) else {"total" * is_whole})
    return common


def _other_sexes(sexes: set[str]) -> str:
    return f" Choose a sex with {option('sex', 'male' if 'male' in sexes else min(sexes))}." if sexes else ""


def _require_sexes_named(part: Part, sex: str | None) -> None:
    """Refuse sexes that are given by codes, which would pass for a table that states no sex."""
    table = part.table
    for one in filter(is_sex, table.labels):
        if (
            (part.sex and not part.is_sex_guessed)
            or len(texts := table.texts(one)) == 1
            or one in table.summed
        ):
            continue
        opening = f"{part.label} gives the sex as {listing(texts)}, and does not say which is which."
        if sex in _BOTH:
            usual = [text for text in texts if vocabulary.sex_in(text) == sex]
            usual += [{"male": "1", "female": "2"}[str(sex)]] * ({"1", "2"} <= {*texts})
            raise InputError(
                f"{opening} Pick the code for {sex}, as with {where_option(one.name, [*usual, 'VALUE'][0])}. "
                "Most offices write 1 for men and 2 for women."
            )
        raise InputError(
            f"{opening} For one sex, pick its code with {where_option(one.name, 'VALUE')}, and say what "
            f"it is with --sex. For everybody, use {where_option(one.name, whole(table, one) or ALL)}."
        )


def require_both_sexes(offers: Offers) -> None:
    """Refuse to give the same numbers for men and for women."""
    for quantity, parts in offers.items():
        _require_sexes_named(parts[0], "male")
        if not _sexes(parts) >= _BOTH:
            raise InputError(
                f"{labels(parts)} does not have the {quantity} of men and of women apart, so they cannot be "
                f"read side by side.{_other_sexes(_readable(offers)) or ' Add them.'}"
            )


def choose_parts(offers: Offers, quantity: str, sex: str | None, notes: list[str]) -> list[list[Part]]:
    """The parts that hold a quantity for a sex, or the male and the female parts that add up to it."""
    parts = offers[quantity]
    offer, names, check = _sexes(parts), labels(parts), parts[0].table.block.options.check
    is_guessed = len(offer) == 1 and all(part.is_sex_guessed for part in parts)
    if sex in offer or sex is None:
        chosen = [sex if sex in offer else ""]
    elif sex == "total" and offer >= _BOTH and quantity != "rates":
        notes.append(f"{names}: males and females were added up.")
        chosen = ["male", "female"]
    elif "" in offer:
        _require_one_people(offers, next(part for part in parts if not part.sex), sex, notes)
        chosen = [""]
    elif is_guessed and not check:
        notes.append(f"{WARNING}{names} seems to be for {min(offer)}, but is taken as {sex}.")
        chosen = [*offer]
    else:
        raise InputError(
            f"{names}: there are {quantity} for {' and '.join(sorted(offer))}, but not for {sex}."
            f"{_other_sexes(_readable(offers)) or ' Give data for the same sex.'}"
            + f" That sex is a guess from a title or a name. {NO_CHECK}"
            * is_guessed
        )
    return [[part for part in parts if part.sex == one] for one in chosen]


def _require_one_people(offers: Offers, part: Part, sex: str, notes: list[str]) -> None:
    """Beside data by sex, a table that states none is most often of everybody."""
    stated = {one.sex for parts in offers.values() for one in parts} - {""}
    # Offices publish deaths and populations. An exposure or a DataFrame given by name was made to match.
    is_made = part.declared == "exposure" or (
        part.declared in ("deaths", "rates") and not part.table.sheet.file
    )
    if (
        len(stated) > 1
        and sex != "total"
        and not (_is_picked(part) or is_made)
        and part.table.block.options.check
    ):
        total = f"For everybody, use {option('sex', 'total')}. " * ("total" in _readable(offers))
        raise InputError(
            f"{part.label} does not state a sex, so it is probably for everybody, and does not go with data "
            f"for {sex}s alone. {total}For {sex}s, give a table by sex. Only if this is one, add --no-check."
        )
    is_doubtful = sex != "total" and (len(stated) > 1 or (bool(stated) and part.quantity == "population"))
    notes.append(
        f"{WARNING * (is_doubtful and not _is_picked(part))}{part.label} does not state a sex, and is "
        f"taken as {sex}."
    )


def refuse_rivals(rivals: list[Part], offers: Offers) -> NoReturn:
    """Ask which of some tables that hold the same thing is meant."""
    sheets, quantity = [part.table.sheet for part in rivals], rivals[0].quantity
    if len({sheet.file for sheet in sheets}) > 1 or not sheets[0].file:
        raise InputError(
            f"{labels(rivals[:4])} each hold {quantity}. Give only one of them, or say which to take them "
            f"from with {option(quantity, 'FILE')}."
        )
    if len({sheet.name for sheet in sheets}) == 1:
        areas = [part.table.block.area for part in rivals]
        raise InputError(
            f"{rivals[0].label} has {quantity} in {listing(areas)}. Choose with {option('cells', 'RANGE')}."
        )
    # A name that leaves out the other quantity, or another sex that is to be added, would be no remedy.
    book = [part for parts in offers.values() for part in parts if part.table.sheet.file == sheets[0].file]
    advice = (
        f"Name each that you want, for both the {' and the '.join(offers)}, with {option('sheet', 'NAME')}."
    )
    for name in sheets[0].name.split("$")[::-1]:
        named = [part for part in book if name in part.table.sheet.name.split("$")]
        has_all = {(part.quantity, part.sex) for part in named} == {
            (part.quantity, part.sex) for part in book
        }
        if has_all and sum(part in named for part in rivals) == 1:
            advice = f"Choose one with {option('sheet', name)}."
    raise InputError(
        f"{sheets[0].file} has {quantity} in several sheets. Its tables are "
        f"{sheet_list([part.table.sheet for part in book])}. {advice}"
    )
