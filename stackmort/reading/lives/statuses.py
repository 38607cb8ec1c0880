"""Which lives ended in death. A reason for leaving that is not known is asked about, never assumed."""

import re
import shlex
from collections.abc import Mapping

import numpy as np
import pandas as pd

from stackmort.data.words import Synonyms, fold, listing, quote
from stackmort.errors import InputError
from stackmort.reading.people.roll import Roll
from stackmort.reading.readers.options import WARNING
from stackmort.reading.readers.records import Mask
from stackmort.reading.readers.values.dates import Dates
from stackmort.reading.readers.values.numbers import is_blank
from stackmort.reading.readers.values.roles import DEATH, squashed

OUTCOMES = ("death", "alive")

_LEFT = Synonyms(
    "left, leaver, opted out, expiry, withdrawn, withdrew, withdrawal, transfer, transferred, transfer out, "
    "transferred out, lapse, lapsed, surrender, surrendered, commuted, commutation, trivial commutation, "
    "refund, resigned, matured, maturity, cancelled, canceled, emigrated, emigration, lost to follow up, "
    "buyout, buy out, bought out, storno, kündigung, austritt, rachat"
)
_ALIVE = Synonyms(
    "alive, living, live, survived, survivor, active, in force, inforce, current, in payment, ongoing, "
    "censored, censor, end of study, study end, end of observation, other, others, left service, early "
    "retirement, ill health retirement, suspended, retired, retirement, pensioner, deferred, lebend, aktiv, "
    "sonstige, vivant, vivante, actif, autre, vivo, viva, activo, otro, levend, actief"
)
_YES, _NO = {"1", "y", "yes", "true", "t"}, {"0", "n", "no", "false", "f"}
# Alone, D might be "deferred". It is death only where nothing else in the column is.
_INITIALS = {"d": "death", "a": "alive", "c": "alive", "w": "alive", "l": "alive", "o": "alive"}


def read_statuses(roll: Roll, chosen: Mapping[object, str], exit: Dates, death: Dates) -> tuple[Mask, Mask]:
    """Which rows say that the life died, and which say that it left in another way."""
    if "status" not in roll:
        return (np.zeros(exit.size, dtype=bool),) * 2
    last = exit == np.fmax.reduce(exit)
    stayed = np.isnat(exit) | (last & (last.sum() > 2))
    codes, labels = pd.factorize(roll.cells("status"))
    labels = np.array(["" if is_blank(label) else label for label in labels], dtype=object)
    meanings = _meanings(squashed(roll.name("status")), list(labels), set(labels[codes[stayed]]))
    given = {fold(str(label)): outcome for label, outcome in chosen.items()}
    meanings = [
        given.get(fold(label), meaning or given.get("*", ""))
        for label, meaning in zip(labels, meanings, strict=True)
    ]
    is_error = np.array([label.startswith("#") and fold(label) not in given for label in labels])
    roll.refuse(is_error[codes], "status", "a spreadsheet's error")
    unknown = (np.array(meanings) == "")[codes] & ~(stayed & (labels == "")[codes]) & ~is_error[codes]
    for fault in roll.records.faults or ():  # Such rows are reported, or left out, in any case.
        unknown &= ~fault.rows
    if "death" in roll:
        # The dates say who died. A label is in doubt if its rows' dates tell different stories, or if it is
        # one of several on the rows that are still there.
        fates = pd.Series(np.where(np.isnat(death), np.isnat(exit), 2)).groupby(codes).transform("nunique")
        unknown &= np.isnat(death) & (labels != "")[codes]
        there = np.isnat(exit) & np.isnat(death)
        unknown &= (fates.to_numpy() > 1) | (there & (np.unique(codes[there]).size > 1))
    if unknown.any():
        row = int(unknown.argmax())
        label, others = labels[codes[row]], labels[np.unique(codes[unknown & (codes != codes[row])])]
        more = f" The same goes for {listing(others, 50)}; a * stands for all of them." if others.size else ""
        typed = label if label.isprintable() and len(label) <= 100 else "VALUE"
        flags = " or ".join(f"--status {shlex.quote(f'{typed}={outcome}')}" for outcome in OUTCOMES)
        doubt = (
            f"{quote(roll.name('status'))} is {quote(label) if label else 'blank'}, which may or may not be "
            f"a death. Say which with {flags} (in Python, status={ {typed: 'death'}!r}).{more}"
        )
        if "death" not in roll:
            raise InputError(f"{roll.records.at(row)}: {doubt}")
        roll.note(f"in {unknown.sum():,} rows with no date of death, {doubt}", WARNING)
    if (is_death := np.array(meanings) == "death").any():
        roll.note(f"the deaths are the rows marked {listing(sorted(labels[is_death]))}.")
    return is_death[codes], (np.array(meanings) == "left")[codes]


def _meanings(heading: str, labels: list[str], at_the_end: set[str]) -> list[str]:
    """What each label means: one of the `OUTCOMES`, ``left``, or an empty string."""
    folded = [fold(label) for label in labels]
    known = {"death": DEATH, "left": _LEFT, "alive": _ALIVE}
    meanings = [
        next((meaning for meaning, terms in known.items() if terms.match(text)), "") for text in labels
    ]
    codes = {} if "death" in meanings else dict(_INITIALS)
    if set(folded) <= {*_YES, *_NO, ""}:
        if re.search("alive|censored", heading):
            codes = dict.fromkeys(_YES, "alive") | dict.fromkeys(_NO, "death")
        elif re.search("dea[dt]|died|deceased|event", heading) or at_the_end == {"0"}:
            codes = dict.fromkeys(_YES, "death") | dict.fromkeys([*_NO, ""], "alive")
    return [meaning or codes.get(text, "") for text, meaning in zip(folded, meanings, strict=True)]
