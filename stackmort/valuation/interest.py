"""Discounting, at one rate or on a curve."""

import re
from collections.abc import Mapping, Sequence
from os import PathLike
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.errors import InputError
from stackmort.reading.tables.curves import read_curve

Interest: TypeAlias = (
    float | Sequence[float] | Mapping[float, float] | pd.Series | Array | str | PathLike[str]
)
_LONGEST_TERM = 200


class YieldCurve:
    """Effective annual spot `rates` at ascending `terms`: linear between them, and flat beyond the ends."""

    def __init__(self, interest: Interest, encoding: str | None = None) -> None:
        # Text such as "2%" is a rate in the wrong form, and no name of a file.
        if isinstance(interest, str | PathLike) and (
            re.search(r"\.[a-zA-Z]|[/\\]", str(interest)) or Path(interest).is_file()
        ):
            interest = read_curve(interest, encoding=encoding)
        try:
            spot = pd.Series(interest, dtype=float).rename(float).sort_index()
        except (TypeError, ValueError):
            spot = pd.Series()
        if spot.empty or not np.isfinite(spot).all():
            raise InputError(
                f"interest is {interest!r}. Give a rate such as 0.02, a list of spot rates for the terms 1, "
                "2, ..., a dict of them by term, or a file."
            )
        self.terms = terms = spot.index.to_numpy() + (not isinstance(interest, Mapping | pd.Series))
        self.rates = spot.to_numpy()
        if not (terms[0] > 0 and terms[-1] <= _LONGEST_TERM and spot.index.is_unique):
            raise InputError(
                f"A yield curve's terms must be different numbers of years, above 0 and up to "
                f"{_LONGEST_TERM}, but they run from {terms[0]:g} to {terms[-1]:g}. Index the curve by term."
            )
        for rate in spot[~spot.between(-0.5, 1, "neither")]:
            raise InputError(
                f"An interest of {rate:g} means {rate:.0%} a year. For {rate:g}%, give {rate / 100:g}."
            )

    def discount(self, times: np.ndarray, shift: float = 0) -> Array:
        """The present value of 1 paid at each time, with `shift` added to every rate."""
        return (1 + shift + np.interp(times, self.terms, self.rates)) ** -times
