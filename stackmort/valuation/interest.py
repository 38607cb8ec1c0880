"""Discounting, at one rate or on a curve."""

import os
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from os import PathLike
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stackmort.arrays import Array
from stackmort.errors import InputError
from stackmort.reading.tables.curves import read_curve

Interest: TypeAlias = (
    float | Sequence[float] | Mapping[float, float] | pd.Series | Array | str | PathLike[str]
)
_LONGEST_TERM = 200


def _is_path(text: str) -> bool:
    return bool(re.search(r"\.[a-zA-Z]|[/\\]", text)) or os.path.isfile(text)  # noqa: PTH113


@dataclass(frozen=True)
class YieldCurve:
    """Effective annual spot rates at ascending terms: linear between them, and flat beyond the ends."""

    terms: Array
    rates: Array
    #: The file that it was read from, if any.
    file: str | PathLike[str] | None

    @classmethod
    def of(cls, interest: Interest, encoding: str | None = None) -> Self:
        forms = (
            "Give a rate such as 0.02, a list of spot rates for the terms 1, 2, ..., "
            "a dict of them by term, or a file."
        )
        # Text such as "2%" is a rate in the wrong form, and no name of a file.
        if file := interest if isinstance(interest, str | PathLike) and _is_path(str(interest)) else None:
            interest = read_curve(file, encoding=encoding)
        try:
            if isinstance(interest, Mapping | pd.Series):
                terms, rates = np.array(sorted(interest.items()), dtype=np.float64).T
            else:
                rates = np.atleast_1d(np.asarray(interest, dtype=float))
                terms = np.arange(1.0, len(rates) + 1)
        except (TypeError, ValueError) as error:
            raise InputError(f"interest is {interest!r}. {forms}") from error
        if rates.ndim != 1 or not rates.size or not np.isfinite(rates).all():
            raise InputError(f"interest is {interest!r}. {forms}")
        if not (terms[0] > 0 and terms[-1] <= _LONGEST_TERM and (np.diff(terms) > 0).all()):
            raise InputError(
                f"A yield curve's terms must be different numbers of years, above 0 and up to "
                f"{_LONGEST_TERM}, but they run from {terms[0]:g} to {terms[-1]:g}. Index the curve by term."
            )
        if (wrong := rates[(rates >= 1) | (rates <= -0.5)]).size:
            raise InputError(
                f"An interest of {wrong[0]:g} means {wrong[0]:.0%} a year. "
                f"For {wrong[0]:g}%, give {wrong[0] / 100:g}."
            )
        return cls(terms, rates, file)

    def discount(self, times: ArrayLike) -> Array:
        """The present value of 1 paid at each time."""
        times = np.asarray(times, dtype=float)
        return (1 + np.interp(times, self.terms, self.rates)) ** -times
