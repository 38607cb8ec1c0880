"""Choosing, among all the parts given, two quantities that are of the same people."""

from dataclasses import replace
from typing import NoReturn

import numpy as np

from stackmort.data.vocabulary import sex_of
from stackmort.data.words import listing
from stackmort.errors import InputError
from stackmort.reading.counts.part import Part
from stackmort.reading.labelling import is_sex
from stackmort.reading.options import NO_CHECK, WARNING, column_option, option, where_option

BOTH = {"male", "female"}
_PAIRS = (
    ("deaths", "exposure"),
    ("deaths", "population"),
    ("rates", "exposure"),
    ("rates", "population"),
    ("deaths", "rates"),
    ("rates",),
)

#: The parts that there are of each quantity.
Offers = dict[str, list[Part]]
#: The parts for one sex, or those for each of the two that are to be added up.
Groups = list[list[Part]]


def choose_quantities(parts: list[Part]) -> Offers:
    """The best pair of quantities on offer, or rates alone."""
    held = {part.quantity for part in parts}
    pair = next(filter(held.issuperset, _PAIRS), ())
    # Beside a pair, a workbook may have other sheets.
    if unnamed := {
        str(part): part for part in parts if not (part.quantity or (pair[1:] and part.sheet.name))
    }:
        _refuse_unnamed([*unnamed.values()], has_deaths=not held.isdisjoint(["deaths", "rates"]))
    if not parts:
        raise InputError("The files hold nothing that was asked for. Check the options that name them.")
    if not pair:
        _refuse_half(parts[0], "exposure" if "deaths" in held else "deaths")
    return {quantity: [part for part in parts if part.quantity == quantity] for quantity in pair}


def _refuse_unnamed(unnamed: list[Part], has_deaths: bool) -> NoReturn:
    """Ask what some tables hold. The numbers decide nothing, but they make the advice fit."""
    first = unnamed[0]
    adults = {part: part.profile().loc[10:] for part in unnamed[:2]}
    # In any unit, those who die are older than those who live.
    ordered = sorted(adults, key=lambda part: -adults[part] @ adults[part].index / (adults[part].sum() or 1))
    advice = "From the numbers, it may be " + " and ".join(
        option("rates" if 0 < adults[part].median() < 1 else quantity, part.sheet.source)
        for part, quantity in zip(ordered, ["deaths", "population"][has_deaths:], strict=False)
    )
    if (names := first.texts(first.heading))[1:]:
        advice = f"Or name each among {listing(names)}, as with {column_option('deaths')}"
    raise InputError(
        f"{first} does not say whether it holds deaths, exposure, population or rates. Say which with "
        f"--deaths, --exposure, --population or --rates. {advice}."
    )


def _refuse_half(part: Part, lacking: str) -> NoReturn:
    """Say where the other quantity may be. Fractions that rise with adult age are rates."""
    names, advice = part.block.names, ""
    for column, name in enumerate([] if part.is_wide else names[:30]):
        values = replace(part, columns=np.array([column])).profile().loc[30:]
        if values.median() < 1 and values.pct_change().median() > 0.03:
            advice += f" If {name!r} holds death rates, use {column_option('rates', name)}."
    columns = f" If it is one of the columns {listing(names)}, name it with {column_option(lacking)}."
    raise InputError(
        f"{part}: found {part.quantity}, but no {lacking}.{advice} Add a file of {lacking} or of rates "
        f"for the same people, as a further file or with {option(lacking, 'FILE')}. If it is in another "
        "sheet, name each with --sheet." + columns * (not part.is_wide)
    )


def choose_people(offers: Offers, asked: str | None) -> tuple[str, dict[str, Groups]]:
    """The sex asked for, or else the only one there is, or the total; and each quantity's parts for it."""
    stated = {part.sex for parts in offers.values() for part in parts} - {""}
    held = {quantity: _by_sex(parts, asked, stated) for quantity, parts in offers.items()}
    common = set.intersection(*map(set, held.values()))
    sex = asked or (min(common) if len(common) == 1 else "total")
    other = max(common - {sex, "total"} or common - {sex}, default="")
    advice = other and f" Choose a sex with {option('sex', other)}."
    for quantity, by_sex in held.items():
        first = offers[quantity][0]
        if sex in by_sex:
            continue
        # Offices publish deaths and populations. An exposure or a DataFrame given by name was made to match.
        is_made = first.declared == "exposure" or (
            first.declared in ("deaths", "rates") and not first.sheet.file
        )
        is_guess = len(by_sex) == 1 and first.is_sex_guessed
        if not is_guess or (first.options.check and (first.sex or not is_made)):
            guess = "That sex is a guess from a title or a name."
            guess = guess if first.sex else "It does not state a sex, so it is probably for everybody."
            raise InputError(
                f"{first} has the {quantity} for {' and '.join(sorted(by_sex))}, but not for {sex}."
                f"{advice or ' Give data for the same sex.'}" + f" {guess} {NO_CHECK}" * is_guess
            )
        first.note(
            f"it does not state a sex among its labels, and is taken as {sex}. Check that it is.", WARNING
        )
        by_sex[sex] = by_sex.popitem()[1]
    if len(stated) > 1 and not asked:
        first.sheet.notes.append(f"No sex was chosen, so the {sex} is used.{advice}")
    return sex, {quantity: by_sex[sex] for quantity, by_sex in held.items()}


def _by_sex(parts: list[Part], asked: str | None, stated: set[str]) -> dict[str, Groups]:
    """The parts of one quantity that serve for each sex. Any table may have `stated` some sexes."""
    held: dict[str, Groups] = {}
    for part in parts:
        _require_sexes_named(part, asked)
        held.setdefault(part.sex, [[]])[0].append(part)
    if held.keys() >= BOTH and part.quantity != "rates":
        held.setdefault("total", held["male"] + held["female"])
    if "" in held:
        part, is_beside = held[""][0][0], len(stated) > 1
        is_picked = any(map(is_sex, part.narrowed))
        if is_beside and not asked and len(held) == 1 and (is_picked or part.quantity in ("deaths", "rates")):
            raise InputError(
                f"{part} does not state a sex, but the other table is by sex. If it is for everybody, use "
                f"{option('sex', 'total')}. Only if it is for one sex, give that, and add --no-check."
            )
        # Beside data by sex, a table that states none is most often of everybody.
        sex = "total" if is_beside and not is_picked else asked or min(stated, default="")
        held.setdefault(sex, held.pop(""))
        if sex in BOTH:
            is_doubtful = bool(stated) and part.quantity == "population" and not is_picked
            part.note(f"it does not state a sex, and is taken as {sex}.", WARNING * is_doubtful)
    return held


def require_both_sexes(parts: list[Part]) -> None:
    """Refuse to give the same numbers for men and for women."""
    _require_sexes_named(parts[0], "male")
    if BOTH - {part.sex for part in parts}:
        raise InputError(
            f"{parts[0]} does not have the {parts[0].quantity} of men and of women apart, so they cannot be "
            "read side by side. Choose the sex that it has, as with "
            f"{option('sex', parts[0].sex or 'total')}."
        )


def _require_sexes_named(part: Part, sex: str | None) -> None:
    """Refuse sexes that are given by codes, which would pass for a table that states no sex."""
    for one in filter(is_sex, part.labels * part.is_sex_guessed):
        texts = part.texts(one)
        if texts[1:] and one not in part.summed:
            usual = {"male": "1", "female": "2"}.get(str(sex), "") * ({"1", "2"} <= {*texts})
            raise InputError(
                f"{part} gives the sex as {listing(texts)}, and does not say which is which. For one sex, "
                f"pick its code with {where_option(one.name, usual or 'VALUE')}, and say what it is with "
                "--sex. Most offices write 1 for men and 2 for women. The code total stands for everybody."
            )
        if texts[0] and not (sex_of(texts[0]) or part.options.where):
            part.note(f"it gives the sex as {listing(texts)}, which is not understood. Check it.", WARNING)
