"""A book of pensions, and the valuation's terms of payment."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stackmort.actuarial.interest import YieldCurve
from stackmort.arrays import Array
from stackmort.errors import InputError, require_choice, require_integer

FREQUENCIES = (1, 2, 4, 12)


@dataclass(frozen=True, eq=False)
class Book:
    """Members' pensions, and the lives that they depend on: every member, and then every spouse."""

    #: For each life. The age is exact on the valuation date.
    sex: NDArray[np.str_]
    age: Array
    #: For each member: a year's amount, the years until it starts, and its yearly increase.
    pension: Array
    deferral: Array
    increase: Array
    #: For each spouse: the position of the member, and a year's amount after the member's death.
    partner: NDArray[np.int64]
    spouse_pension: Array
    date: datetime.date
    #: The start of a message about a member's row.
    at: Callable[[int], str]
    #: What the reader assumed, and what it doubts. Neither quotes a member's row.
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()

    @property
    def size(self) -> int:
        """The number of members."""
        return self.pension.size

    @cached_property
    def sexes(self) -> list[str]:
        return np.unique(self.sex).tolist()

    def describe(self, life: int) -> str:
        """The start of a message about one life."""
        if life < self.size:
            return f"{self.at(life)}: the member"
        return f"{self.at(int(self.partner[life - self.size]))}: the spouse"


@dataclass(frozen=True)
class Payments:
    """When pensions are paid, and how they are discounted. Instalment j pays for the jth period from now."""

    curve: YieldCurve
    frequency: int = 1
    timing: str = "due"

    def __post_init__(self) -> None:
        require_choice("timing", self.timing, ("due", "immediate"))
        require_integer("frequency", self.frequency)
        if self.frequency not in FREQUENCIES:
            raise InputError(
                f"frequency is {self.frequency}. Give the number of payments in a year: 1, 2, 4 or 12."
            )

    @property
    def in_advance(self) -> bool:
        return self.timing == "due"

    def times(self, instalments: NDArray[np.int64]) -> Array:
        """When each is paid, in years."""
        return (instalments + (not self.in_advance)) / self.frequency
