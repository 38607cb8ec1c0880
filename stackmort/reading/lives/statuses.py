"""Which lives ended in death. A reason for leaving that is not known is asked about, never assumed."""

import re
import shlex
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from stackmort.data import vocabulary
from stackmort.data.words import fold, listing, quote
from stackmort.errors import InputError
from stackmort.reading.options import WARNING
from stackmort.reading.people.roll import Roll
from stackmort.reading.sheet import Cells, Mask, cell_text, each_label
from stackmort.reading.values.dates import Dates
from stackmort.reading.values.numbers import is_blank
from stackmort.reading.values.roles import squashed

OUTCOMES = ("death", "alive")
#: The entry of the vocabulary for each meaning.
_ENTRIES = {"died": "death", "left": "left", "alive": "alive"}
# Alone, D might be "deferred". It is death only where nothing else in the column is.
_INITIALS = {"d": "death", "a": "alive", "c": "alive", "w": "alive", "l": "alive", "o": "alive"}


def read_statuses(roll: Roll, chosen: Mapping[Any, str], exit: Dates, death: Dates) -> tuple[Mask, Mask]:
    """Which rows say that the life died, and which say that it left in another way."""
    if "status" not in roll:
        return (np.zeros(roll.size, dtype=bool),) * 2
    last, name = exit == np.fmax.reduce(exit), roll.name("status")
    stayed = np.isnat(exit) | (last & (last.sum() > 2))
    codes, labels = pd.factorize(each_label(roll.cells("status"), lambda x: x * (not is_blank(x)), object))
    given = {fold(cell_text(label)): outcome for label, outcome in chosen.items()}
    known = _meanings(squashed(name), labels, at_the_end=set(labels[codes[stayed]]))
    meanings = np.array([given.get(text, known[text] or given.get("*", "")) for text in map(fold, labels)])
    is_error = np.array([label[:1] == "#" and fold(label) not in given for label in labels])
    roll.refuse(is_error[codes], "status", "a spreadsheet's error")
    is_blank_row = (labels == "")[codes]
    unknown = (meanings == "")[codes] & ~(stayed & is_blank_row)
    for fault in roll.block.faults or ():  # Such rows are reported, or left out, in any case.
        unknown &= ~fault.rows
    if "death" in roll:
        # The dates say who died. A label is in doubt if its rows' dates tell different stories, or if it is
        # one of several on the rows that are still there.
        fates = np.where(np.isnat(death), np.isnat(exit), 2)
        is_mixed = pd.Series(fates).groupby(codes).nunique().to_numpy()[codes] > 1
        is_one_of_several = (fates == 1) & (np.unique(codes[fates == 1]).size > 1)
        unknown &= (fates < 2) & ~is_blank_row & (is_mixed | is_one_of_several)
    if unknown.any():
        label, *others = labels[pd.unique(codes[unknown])]
        more = f" The same goes for {listing(others, 50)}; a * stands for all of them." * bool(others)
        typed = label if label.isprintable() and len(label) <= 100 else "VALUE"
        offers = (
            f"--status {shlex.quote(f'{typed}={x}')} (in Python, status={ {typed: x}!r})" for x in OUTCOMES
        )
        doubt = (
            f"{quote(name)} is {quote(label) if label else 'blank'}, which may or may not be a death. Say "
            f"which with {' or '.join(offers)}.{more}"
        )
        if "death" not in roll:
            raise InputError(f"{roll.block.at(int(unknown.argmax()))}: {doubt}")
        roll.note(f"in {unknown.sum():,} rows with no date of death, {doubt}", WARNING)
    if (is_death := meanings == "death").any():
        roll.note(f"the deaths are the rows marked {listing(sorted(labels[is_death]))}.")
    return is_death[codes], (meanings == "left")[codes]


def _meanings(heading: str, labels: Cells, at_the_end: set[str]) -> dict[str, str]:
    """What each label means, once folded: one of the `OUTCOMES`, ``left``, or an empty string."""

    def among(entries: Mapping[str, str]) -> dict[str, str]:
        return {
            fold(text): next((entries[name] for name in entries if vocabulary.terms(name).match(text)), "")
            for text in labels
        }

    meanings = among(_ENTRIES)
    codes = {} if "death" in meanings.values() else _INITIALS
    if all(flag or not text for text, flag in among({"yes": "yes", "no": "no"}).items()):
        if re.search("alive|censored", heading):
            codes = among({"yes": "alive", "no": "death"})
        elif re.search("dea[dt]|died|deceased|event", heading) or at_the_end == {"0"}:
            codes = among({"yes": "death", "no": "alive"}) | {"": "alive"}
    return {text: meaning or codes.get(text, "") for text, meaning in meanings.items()}
