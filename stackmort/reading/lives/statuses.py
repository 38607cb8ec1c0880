"""Which lives ended in death. A reason for leaving that is not known is asked about, never assumed."""

import re
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stackmort.data.vocabulary import terms
from stackmort.data.words import fold, listing, quote
from stackmort.errors import InputError
from stackmort.reading.options import WARNING
from stackmort.reading.people.roll import Roll
from stackmort.reading.sheet import Cells, Mask, cell_text
from stackmort.reading.values.dates import Dates
from stackmort.reading.values.numbers import is_blank
from stackmort.reading.values.roles import squashed

OUTCOMES = ("death", "alive")
_INITIALS = {"d": "death", "a": "alive", "c": "alive", "w": "alive", "l": "alive", "o": "alive"}


def read_statuses(roll: Roll, chosen: Mapping[Any, str], exit: Dates, death: Dates) -> tuple[Mask, Mask]:
    """Which rows say that the life died, and which say that it left in another way."""
    if "status" not in roll:
        return np.zeros((2, roll.size), dtype=bool)  # type: ignore[return-value]
    codes, labels = pd.factorize(roll.cells("status"))
    labels[[*map(is_blank, labels)]] = ""
    is_last = exit == np.fmax.reduce(exit)
    stayed = np.isnat(exit) | (is_last & (is_last.sum() > 2))
    name = roll.name("status")
    known = _meanings(squashed(name), labels, at_the_end=set(labels[codes[stayed]]))
    given = {fold(cell_text(label)): outcome for label, outcome in chosen.items()}
    meanings = np.array([given.get(fold(text), known[text] or given.get("*", "")) for text in labels])
    is_error = np.array([re.fullmatch(r"#N/A|#.+[!?]", label) for label in labels], dtype=bool)
    roll.refuse(is_error[codes], "status", "a spreadsheet's error")
    is_filled = (labels != "")[codes]
    unknown = (meanings == "")[codes] & (is_filled | ~stayed)
    for fault in roll.block.faults or ():  # Such rows are reported, or left out, in any case.
        unknown &= ~fault.rows
    if "death" in roll:
        # The dates say who died. A label on the others is in doubt if the dead have it too, or if it is one
        # of several on those who are still there.
        there = (alive := np.isnat(death)) & np.isnat(exit)
        unknown &= (
            alive & is_filled & (np.isin(codes, codes[~alive]) | (there & (pd.unique(codes[there]).size > 1)))
        )
    if unknown.any():
        label, *others = labels[pd.unique(codes[unknown])]
        more = f" The same goes for {listing(others, 50)}; a * stands for all of them." if others else ""
        typed = label if label.isprintable() and len(label) <= 100 else "VALUE"
        offers = (
            f"--status {shlex.quote(f'{typed}={x}')} (in Python, status={ {typed: x}!r})" for x in OUTCOMES
        )
        doubt = (
            f"{quote(name)} is {quote(label) if label else 'blank'}, which may or may not be a death. Say "
            f"which with {' or '.join(offers)}.{more}"
        )
        if "death" not in roll:
            raise InputError(f"{roll.block.at(unknown.argmax())}: {doubt}")
        roll.note(f"in {unknown.sum():,} rows with no date of death, {doubt}", WARNING)
    if (is_death := meanings == "death").any():
        roll.note(f"the deaths are the rows marked {listing(sorted(labels[is_death]))}.")
    return is_death[codes], (meanings == "left")[codes]


def _meanings(heading: str, labels: Cells, at_the_end: set[str]) -> dict[str, str]:
    """What each label means: one of the `OUTCOMES`, ``left``, or an empty string."""

    def among(**entries: str) -> dict[str, str]:
        return {text: entries[name] for name in entries for text in labels if terms(name).match(text)}

    meanings = among(alive="alive", left="left", died="death")
    if {*labels} <= {"", *among(yes="", no="")}:
        if re.search("alive|censored", heading):
            meanings = among(yes="alive", no="death")
        elif re.search("dea[dt]|died|deceased|event", heading) or at_the_end == {"0"}:
            meanings = among(yes="death", no="alive") | {"": "alive"}
    # Alone, D might be "deferred". It is death only where nothing else in the column is.
    initials = {} if "death" in meanings.values() else _INITIALS
    return {text: meanings.get(text) or initials.get(fold(text), "") for text in labels}
