"""One population's deaths and exposures on a grid of ages and calendar years."""

import json
from collections.abc import Iterable, Sequence
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stackmort.errors import InputError

Table = pd.DataFrame | xr.DataArray


class MortalityData:
    """Deaths and exposures of one population, by age and calendar year.

    Parameters
    ----------
    deaths, exposure
        DataFrames with ages as the index and years as the columns, or DataArrays with the dimensions
        ``age`` and ``year``. Exposure is in person-years. NaN is a missing cell. An age is the lower bound
        of its interval; a last label such as ``"110+"`` marks an open interval.
    age_width
        The width of each age interval, ``inf`` for an open one. By default an interval reaches to the
        next, and the last is as wide as the one before it.
    name, sex
        Labels for tables and reports.
    notes
        What a reader assumed, one sentence each.
    """

    def __init__(
        self,
        deaths: Table,
        exposure: Table,
        *,
        age_width: ArrayLike | None = None,
        name: str = "",
        sex: str | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        counts, lived = _as_grid(deaths, "deaths", age_width), _as_grid(exposure, "exposure", age_width)
        for axis in ("age", "year"):
            if odd := sorted(set(counts[axis].values) ^ set(lived[axis].values)):
                raise InputError(
                    f"Deaths and exposure do not match: {axis} {odd[0]} is in only one of them. "
                    "Give both tables the same ages and years."
                )
        self._deaths, self._exposure = counts, lived.assign_coords(age_width=counts.age_width)
        self.name, self.sex, self.notes = name, sex, tuple(notes)

    @property
    def deaths(self) -> xr.DataArray:
        """Deaths by (age, year). NaN is a missing cell."""
        return self._deaths

    @property
    def exposure(self) -> xr.DataArray:
        """Person-years lived by (age, year). NaN is a missing cell."""
        return self._exposure

    @property
    def observed(self) -> xr.DataArray:
        """True by (age, year) where a cell enters a likelihood: it is not missing, and somebody is in it."""
        return (self._deaths.notnull() & (self._exposure > 0)).rename("observed")

    @property
    def rates(self) -> xr.DataArray:
        """Crude death rates by (age, year), NaN where a cell is not observed."""
        return (self._deaths / self._exposure.where(self.observed)).rename("rates")

    @property
    def has_counts(self) -> bool:
        """Whether there are deaths and exposures, rather than rates alone."""
        return bool(self.observed.any())

    @property
    def ages(self) -> NDArray[np.int64]:
        """The lower bound of each age interval."""
        return self._deaths["age"].values

    @property
    def age_widths(self) -> NDArray[np.float64]:
        """The width of each age interval; ``inf`` for an open one."""
        return self._deaths["age_width"].values

    @property
    def years(self) -> NDArray[np.int64]:
        """The calendar years, which follow each other with no gap."""
        return self._deaths["year"].values

    def sel(
        self,
        *,
        age: slice | int | Sequence[int] | None = None,
        year: slice | int | Sequence[int] | None = None,
    ) -> Self:
        """Keep some ages and years. A slice includes both its ends."""
        dataset = self._to_dataset()
        for axis, wanted in (("age", age), ("year", year)):
            if wanted is not None:
                dataset = dataset.sel({axis: _labels(axis, dataset[axis].values, wanted)})
        return self._from_dataset(dataset)

    def exclude_years(self, years: Iterable[int]) -> Self:
        """Mark whole years as missing, so that no fit, validation or score uses them."""
        excluded = _labels("year", self.years, sorted(years))
        dataset = self._to_dataset()
        result = self._from_dataset(dataset.where(~dataset["year"].isin(excluded)))
        result.notes += (f"Years left out: {', '.join(map(str, excluded))}.",)
        return result

    def _to_dataset(self) -> xr.Dataset:
        """Everything in this object, in a form that netCDF can hold."""
        labels = json.dumps({"name": self.name, "sex": self.sex, "notes": self.notes})
        return xr.Dataset({"deaths": self._deaths, "exposure": self._exposure}, attrs={"labels": labels})

    @classmethod
    def _from_dataset(cls, dataset: xr.Dataset) -> Self:
        return cls(dataset["deaths"], dataset["exposure"], **json.loads(dataset.attrs["labels"]))


def _labels(axis: str, present: NDArray[np.int64], wanted: Any) -> NDArray[np.int64]:
    if isinstance(wanted, slice):
        chosen = present[pd.Index(present).slice_indexer(wanted.start, wanted.stop, wanted.step)]
    else:
        chosen = np.atleast_1d(wanted)
    if chosen.size == 0 or not np.isin(chosen, present).all():
        raise InputError(f"The data have {axis}s {present[0]}-{present[-1]}. Choose {axis}s among those.")
    return chosen


def _as_grid(table: Table, quantity: str, age_width: ArrayLike | None) -> xr.DataArray:
    if isinstance(table, xr.DataArray):
        table = table.transpose("age", "year").sortby(["age", "year"])
        if age_width is None and "age_width" in table.coords:
            age_width = table["age_width"].values
        table = table.to_pandas()
    ages = np.array([int(str(label).rstrip("+")) for label in table.index])
    if age_width is None:
        steps = np.diff(ages).astype(float)
        last = np.inf if str(table.index[-1]).endswith("+") else (steps[-1] if steps.size else 1.0)
        age_width = np.append(steps, last)
    values = table.to_numpy(dtype=float, copy=True)
    values.flags.writeable = False
    coords = {
        "age": ages,
        "year": table.columns.to_numpy(dtype=np.int64),
        "age_width": ("age", np.asarray(age_width, dtype=float)),
    }
    return xr.DataArray(values, coords, ("age", "year"), name=quantity)
