"""Dataclasses of plain arrays, as groups of a saved fit."""

from dataclasses import dataclass, fields
from typing import Self

import numpy as np
import xarray as xr


@dataclass(frozen=True)
class Arrays:
    """Base of a dataclass whose fields are all arrays."""

    def to_dataset(self) -> xr.Dataset:
        arrays = {field.name: np.asarray(getattr(self, field.name)) for field in fields(self)}
        return xr.Dataset(
            {
                name: ([f"{name}_{axis}" for axis in range(array.ndim)], array)
                for name, array in arrays.items()
            }
        )

    @classmethod
    def from_dataset(cls, dataset: xr.Dataset) -> Self:
        return cls(**{field.name: dataset[field.name].values for field in fields(cls)})
