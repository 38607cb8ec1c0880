"""Which lives ended in death. A reason for leaving that is not known is asked about, never assumed."""

import re
import shlex
from collections.abc import Mapping

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.lives.headings import squashed
from stackmort.data.readers.records import Records
from stackmort.data.words import Synonyms, fold, listing, quote
from stackmort.errors import InputError

OUTCOMES = ("death", "alive")

_DEATH = Synonyms(
    "death, deaths, dead, died, deceased, dec, decd, dth, death claim, death in service, died in service, "
    "death in retirement, death in deferment, tod, tot, verstorben, gestorben, décès, décédé, décédée, mort, "
    "fallecido, fallecida, fallecimiento, defunción, muerte, deceduto, decesso, morte, óbito, overleden, "
    "overlijden, död, avliden, død"
)
_ALIVE = Synonyms(
    "alive, living, live, survived, survivor, active, in force, inforce, current, in payment, ongoing, "
    "censored, censor, end of study, study end, end of observation, other, others, left, leaver, "
    "left service, opted out, early retirement, ill health retirement, suspended, expiry, "
    "withdrawn, withdrew, withdrawal, transfer, transferred, transfer out, transferred out, lapse, lapsed, "
    "surrender, surrendered, retired, retirement, pensioner, deferred, commuted, commutation, trivial "
    "commutation, refund, resigned, matured, maturity, cancelled, canceled, emigrated, emigration, lost to "
    "follow up, buyout, buy out, bought out, lebend, aktiv, storno, kündigung, austritt, sonstige, vivant, "
    "vivante, actif, autre, rachat, vivo, viva, activo, otro, levend, actief"
)
_YES, _NO = {"1", "y", "yes", "true", "t"}, {"0", "n", "no", "false", "f"}
# Alone, D might be "deferred". It is death only where nothing else in the column is.
_INITIALS = {"d": "death", "a": "alive", "c": "alive", "w": "alive", "l": "alive", "o": "alive"}


def find_deaths(
    records: Records, column: int, chosen: Mapping[object, str], stayed: NDArray[np.bool_], *, strict: bool
) -> tuple[NDArray[np.bool_], list[str]]:
    """Which rows say death, and the labels that do.

    `stayed` marks the rows that were there to the end. Unless `strict`, an unknown label is not a death.
    """
    codes, labels = pd.factorize(records.cells[:, column])
    meanings = _meanings(squashed(records.names[column]), list(labels), set(labels[codes[stayed]]))
    given = {fold(str(label)): outcome for label, outcome in chosen.items()}
    meanings = [given.get(fold(label), meaning) for label, meaning in zip(labels, meanings, strict=True)]
    unknown = np.array([not meaning for meaning in meanings], dtype=bool)[codes]
    unknown &= ~(stayed & (labels == "")[codes])
    if strict and unknown.any():
        row = int(unknown.argmax())
        label, others = labels[codes[row]], labels[np.unique(codes[unknown & (codes != codes[row])])]
        more = f" The same goes for {listing(others)}." if others.size else ""
        typed = label if label.isprintable() and len(label) <= 100 else "VALUE"
        flags = " or ".join(f"--status {shlex.quote(f'{typed}={outcome}')}" for outcome in OUTCOMES)
        raise InputError(
            f"{records.at(row)}: {quote(records.names[column])} is {quote(label) if label else 'blank'}, "
            f"which may or may not be a death. Say which with {flags} (in Python, "
            f"status={ {typed: 'death'}!r}).{more}"
        )
    is_death = np.array([meaning == "death" for meaning in meanings], dtype=bool)
    return is_death[codes], sorted(labels[is_death])


def _meanings(heading: str, labels: list[str], at_the_end: set[str]) -> list[str]:
    """What each label means: one of the `OUTCOMES`, or an empty string."""
    folded = [fold(label) for label in labels]
    meanings = ["death" if _DEATH.match(text) else "alive" if _ALIVE.match(text) else "" for text in labels]
    codes = {} if "death" in meanings else dict(_INITIALS)
    if set(folded) <= {*_YES, *_NO, ""}:
        if re.search("alive|censored", heading):
            codes = dict.fromkeys(_YES, "alive") | dict.fromkeys(_NO, "death")
        elif re.search("dea[dt]|died|deceased|event", heading) or at_the_end == {"0"}:
            codes = dict.fromkeys(_YES, "death") | dict.fromkeys([*_NO, ""], "alive")
    return [meaning or codes.get(text, "") for text, meaning in zip(folded, meanings, strict=True)]
