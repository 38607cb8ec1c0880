"""When a book's pensions are paid, how large they are then, and what they are worth today."""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import count
from typing import Any, NamedTuple

import numpy as np

from stackmort.arrays import Array
from stackmort.errors import InputError, require_choice, require_integer
from stackmort.reading.members.book import Book
from stackmort.runtime.parallel import checkpoint
from stackmort.valuation.interest import YieldCurve

_MOST_YEARS = 2000


class Year(NamedTuple):
    """A year from the valuation date."""

    number: int
    #: For each of its payments, the time within the year and the discount.
    times: Array
    discount: Array
    #: For each member, the pension over today's.
    growth: Array

    @property
    def worth(self) -> float:
        """The most that a pension of 1 today is worth in this year."""
        return float(self.growth.max() * self.discount.max())


@dataclass(frozen=True)
class Payments:
    """The terms of payment. Instalment j pays for the jth period from now."""

    curve: YieldCurve
    frequency: int
    timing: str

    def __post_init__(self) -> None:
        require_choice("timing", self.timing, ("due", "immediate"))
        require_integer("frequency", self.frequency)
        if self.frequency not in (1, 2, 4, 12):
            raise InputError(
                f"frequency is {self.frequency}. Give the number of payments in a year: 1, 2, 4 or 12."
            )

    @property
    def in_advance(self) -> bool:
        return self.timing == "due"

    def times(self, instalments: int) -> Array:
        """When the first so many are paid, in years."""
        return (np.arange(instalments) + (not self.in_advance)) / self.frequency

    def years(self, book: Book) -> Iterator[Year]:
        """One year after another, for as long as the caller has anybody alive."""
        times = self.times(self.frequency)
        for number in count():
            checkpoint()
            year = Year(number, times, self.curve.discount(number + times), growth(book, number))
            if number > _MOST_YEARS or year.worth > 1e100:
                raise InputError(
                    "In some draws, payments gain value faster than the oldest die, so the book has no "
                    "finite value. Raise the interest, or lower the increases."
                )
            yield year


def growth(book: Book, years: Any, members: Any = ...) -> Array:
    """Some members' pensions in some years, over today's. In the year of retirement both increases count."""
    before = np.minimum(book.deferral[members], years)
    return np.exp(
        before * np.log1p(book.revaluation[members]) + (years - before) * np.log1p(book.increase[members])
    )
