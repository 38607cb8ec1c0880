"""A scheme's deaths and exposure by group and by amounts, which travel with its `MortalityData`."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array


@dataclass(frozen=True, eq=False)
class Groups:
    """The counts of each group of lives, and of all the lives weighted by their pensions."""

    #: By (part, deaths or exposure, age, year). The parts are the groups, and then the amounts if there are
    #: any.
    counts: xr.DataArray
    #: The column that the lives are rated by, and a label for each group. Both are empty if there is none.
    column: str = ""
    labels: tuple[str, ...] = ()
    #: For groups by size: the least size of each group but the first, and the mean log size in each.
    edges: tuple[float, ...] = ()
    log_sizes: tuple[float, ...] = ()
    #: Whether the column is the pension, which every file of members has under some heading.
    is_pension: bool = False

    @property
    def by_group(self) -> Array:
        """The counts by (group, deaths or exposure, age, year)."""
        return self.counts.values[: len(self.labels)]

    @property
    def by_amounts(self) -> Array | None:
        """By (deaths or exposure, age, year), with a life of the mean pension counting as one."""
        return self.counts.values[-1] if len(self.counts) > len(self.labels) else None

    def within(self, observed: xr.DataArray) -> Self:
        """The same on these ages and years, and zero in the cells that are not observed."""
        counts = self.counts.sel(age=observed["age"].values, year=observed["year"].values)
        return replace(self, counts=counts.copy(data=np.where(observed, counts, 0)))
