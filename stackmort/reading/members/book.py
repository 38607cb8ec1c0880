"""A book of pensions."""

import datetime
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array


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
    #: For each member: one life's pension. It differs from `pension` where a member stands for several.
    own_pension: Array
    #: For each member: the yearly increase before retirement, and the row's number in the file.
    revaluation: Array
    lines: NDArray[np.int64]
    #: For each spouse: the position of the member, and a year's amount after the member's death.
    partner: NDArray[np.int64]
    spouse_pension: Array
    #: For each spouse: the chance that there is one. It is above 0, and `spouse_pension` is not scaled by it.
    married: Array
    date: datetime.date
    #: The start of a message about a member's row.
    at: Callable[[int], str]
    #: Each member's identifier, if the file has any. A row that stands for several lives is several members.
    ids: NDArray[np.object_] | None = None
    #: Each member's cell in the column of groups, if a rated forecast asked for one.
    group: NDArray[np.object_] | None = None
    #: What the reader assumed, with the receipt, and what it doubts. Neither quotes a member's row.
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
