"""Discounting, at one rate or on a curve."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from stackmort.actuarial.columns import refuse_rows, shares, small_numbers
from stackmort.arrays import Array
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.options import ReadOptions
from stackmort.data.readers.records import find_records, open_sheets
from stackmort.data.words import Synonyms
from stackmort.errors import InputError

Interest: TypeAlias = float | Sequence[float] | Mapping[float, float] | pd.Series | Array
_LONGEST_TERM = 200
_TERM = Synonyms("term, terms, maturity, tenor, year, years, term years, maturity years, t")


@dataclass(frozen=True)
class YieldCurve:
    """Effective annual spot rates at ascending terms: linear between them, and flat beyond the ends."""

    terms: Array
    rates: Array

    @classmethod
    def of(cls, interest: Interest) -> Self:
        forms = (
            "Give a rate such as 0.02, a list of spot rates for the terms 1, 2, ..., "
            "or a dict of them by term."
        )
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
        return cls(terms, rates)

    def discount(self, times: ArrayLike) -> Array:
        """The present value of 1 paid at each time."""
        times = np.asarray(times, dtype=float)
        return (1 + np.interp(times, self.terms, self.rates)) ** -times


def read_curve(source: Source) -> YieldCurve:
    """A table of two columns: the term in years, and the spot rate."""

    def is_header(names: list[str]) -> bool:
        return len(names) == 2 and _TERM.match(names[0]) and "forward" not in names[1].lower()

    options = ReadOptions()
    records = find_records(open_sheets(source, options), is_header, "just term and spot rate", options)
    terms, rates = small_numbers(records, 0)[0], shares(records, 1, most=0.2, example=0.025)
    for column, values in enumerate((terms, rates)):
        refuse_rows(records, np.isnan(values), column, ". Fill it in, or remove the row.")
    return YieldCurve.of(pd.Series(rates, terms))
