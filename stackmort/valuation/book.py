"""A valuation's terms of payment."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.errors import InputError, require_choice, require_integer
from stackmort.valuation.interest import YieldCurve

FREQUENCIES = (1, 2, 4, 12)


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
