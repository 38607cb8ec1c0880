"""When a book's pensions are paid, how large they are then, and what they are worth today."""

from collections.abc import Iterator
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
    #: For each of its payments, the discount; and for each life, the instalment if it is paid.
    discount: Array
    instalment: Array
    #: The most that a pension of 1 today is worth in this year.
    worth: float


class Payments:
    """A book's terms of payment. Its lives are every member, and then every spouse."""

    def __init__(self, book: Book, curve: YieldCurve, frequency: int, timing: str) -> None:
        require_choice("timing", timing, ("due", "immediate"))
        require_integer("frequency", frequency)
        if frequency not in (1, 2, 4, 12):
            raise InputError(
                f"frequency is {frequency}. Give the number of payments in a year: 1, 2, 4 or 12."
            )
        self.book = book
        self.curve = curve
        self.frequency = frequency
        self.in_advance = timing == "due"
        #: For each life: its member, its pension times the chance that the life exists, and the years that it
        #: waits for that.
        self.member = np.append(np.arange(book.size), book.partner)
        self.pension = np.append(book.pension, book.spouse_pension * book.married)
        self.deferral = np.pad(book.deferral, (0, book.partner.size))
        #: By (younger or older, life): the whole ages about its own, and the share of a year spent at each.
        self.ages = np.add.outer([0, 1], book.age // 1).astype(np.int16)
        self.shares = 1 - np.abs(self.ages - book.age)
        self._growth = np.array([book.deferral, *np.log1p([book.revaluation, book.increase])])[:, self.member]

    def times(self, years: int) -> Array:
        """When each instalment of the first so many years is paid."""
        return (np.arange(years * self.frequency) + (not self.in_advance)) / self.frequency

    def growth(self, years: Any, lives: Any = ...) -> Array:
        """Some lives' pensions in some years, over today's. Both increases count in a year of retiring."""
        deferral, before, after = self._growth[:, lives]
        return np.exp(years * after + np.minimum(deferral, years) * (before - after))

    def years(self) -> Iterator[Year]:
        """One year after another, for as long as the caller has anybody alive."""
        for number in range(_MOST_YEARS):
            checkpoint()
            growth = self.growth(number)
            discount = self.curve.discount(number + self.times(1))
            if (worth := growth.max() * discount.max()) > 1e100:
                break
            yield Year(number, discount, self.pension * growth / self.frequency, float(worth))
        raise InputError(
            "In some draws, payments gain value faster than the oldest die, so the book has no finite value. "
            "Raise the interest, or lower the increases."
        )
