"""One population's deaths and exposures on a grid of ages and calendar years."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stackmort.data import display
from stackmort.data.grid import AgeByYear, Grid, as_grid, require_no_gaps
from stackmort.data.groups import Groups
from stackmort.data.words import runs
from stackmort.errors import InputError, require_integer

Selection = slice | int | Sequence[int] | None


class MortalityData:
    """Deaths and exposures of one population, by age and calendar year.

    Parameters
    ----------
    deaths, exposure
        DataFrames with ages as the index and years as the columns, or DataArrays with the dimensions
        ``age`` and ``year``. Both axes ascend. Exposure is in person-years. NaN is a missing cell, and so is
        any year or age that is skipped. An age is the lower bound of its interval, or a label such as
        ``"1-4"`` or ``"110+"``.
    age_width
        The width of each age interval, ``inf`` for an open one. By default an interval reaches to the
        next, and the last is as wide as the one before it.
    name, sex
        Labels for tables and reports.
    notes
        What a reader assumed, one sentence each.

    Attributes
    ----------
    groups
        For lives that `tabulate` counted: their deaths and exposure by group and by amounts. Otherwise None.

    Examples
    --------
    >>> import pandas as pd
    >>> deaths = pd.DataFrame([[10, 9], [30, 28]], index=["60", "61+"], columns=[2000, 2001])
    >>> MortalityData(deaths, deaths * 0 + 1000, name="Scheme")
    <MortalityData: Scheme, ages 60-61+, years 2000-2001>
    """

    def __init__(
        self,
        deaths: AgeByYear,
        exposure: AgeByYear,
        *,
        age_width: ArrayLike | None = None,
        name: str = "",
        sex: str | None = None,
        notes: Iterable[str] = (),
    ) -> None:
        counts, lived = as_grid(deaths, "deaths", age_width), as_grid(exposure, "exposure", age_width)
        _require_match(counts, lived)
        self._assign({"deaths": counts, "exposure": lived}, name, sex, notes)

    @classmethod
    def from_rates(
        cls,
        rates: AgeByYear,
        *,
        age_width: ArrayLike | None = None,
        name: str = "",
        sex: str | None = None,
        notes: Iterable[str] = (),
    ) -> Self:
        """Hold death rates per person-year that come with no counts. `deaths` and `exposure` are all NaN."""
        return cls.from_grids({"rates": as_grid(rates, "rates", age_width)}, name, sex, notes)

    @property
    def deaths(self) -> xr.DataArray:
        """Deaths by (age, year). NaN is a missing cell."""
        return self._labelled("deaths", self._values("deaths"))

    @property
    def exposure(self) -> xr.DataArray:
        """Person-years lived by (age, year). NaN is a missing cell."""
        return self._labelled("exposure", self._values("exposure"))

    @property
    def observed(self) -> xr.DataArray:
        """True by (age, year) where a cell enters a likelihood: it has counts, and somebody is in it."""
        return self._labelled("observed", self._observed())

    @property
    def rates(self) -> xr.DataArray:
        """Crude death rates by (age, year), NaN where a cell is missing or nobody is in it."""
        if "rates" in self._grids:
            return self._labelled("rates", self._values("rates"))
        lived = np.where(self._observed(), self._values("exposure"), np.nan)
        return self._labelled("rates", self._values("deaths") / lived)

    @property
    def has_counts(self) -> bool:
        """Whether there are deaths and exposures, rather than rates alone."""
        return bool(self._observed().any())

    @property
    def ages(self) -> NDArray[np.int64]:
        """The lower bound of each age interval."""
        return self._axes.ages

    @property
    def age_widths(self) -> NDArray[np.float64]:
        """The width of each age interval; ``inf`` for an open one."""
        return self._axes.widths

    @property
    def years(self) -> NDArray[np.int64]:
        """The calendar years, which follow each other with no gap."""
        return self._axes.years

    def sel(self, *, age: Selection = None, year: Selection = None) -> Self:
        """Keep a run of ages and a run of years. A slice includes both its ends."""
        rows, columns = selected("age", self.ages, age), selected("year", self.years, year)
        grids = {quantity: grid.take(rows, columns) for quantity, grid in self._grids.items()}
        remedy = "Select a run with no gap; exclude_years leaves years out."
        require_no_gaps(next(iter(grids.values())), "The selection", remedy)
        return self.from_grids(grids, self.name, self.sex, self.notes, self.groups)

    def exclude_years(self, years: Iterable[int]) -> Self:
        """Mark whole years as missing, so that no fit, validation or score uses them."""
        listed = list(years) if isinstance(years, Iterable) else [years]
        if not listed:
            return self.sel()
        excluded = selected("year", self.years, listed)
        grids = {
            quantity: grid._replace(values=np.where(excluded, np.nan, grid.values))
            for quantity, grid in self._grids.items()
        }
        note = f"Years left out: {', '.join(map(str, self.years[excluded]))}."
        return self.from_grids(grids, self.name, self.sex, (*self.notes, note), self.groups)

    def group_ages(self, groups: int | Sequence[int]) -> Self:
        """Add up ages into groups, given their width or the age at which each starts.

        Groups of one width start at the first age. The last group takes all the ages that are left. A group
        is missing in any year in which one of its ages is.

        Examples
        --------
        >>> import stackmort as sm
        >>> sm.load_example("denmark", sex="male").group_ages([0, 1, 15, 65]).age_widths.tolist()
        [1.0, 14.0, 50.0, inf]
        """
        if "rates" in self._grids:
            raise InputError("Rates alone cannot be added up into age groups. Give deaths and exposures.")
        if not isinstance(groups, Iterable):
            require_integer("The width of the age groups", groups)
            groups = range(self.ages[0], self.ages[-1] + 1, groups)
        first = np.flatnonzero(selected("age", self.ages, list(groups)))
        grids = {
            quantity: Grid(
                np.add.reduceat(grid.values, first),
                self.ages[first],
                np.add.reduceat(self.age_widths, first),
                self.years,
            )
            for quantity, grid in self._grids.items()
        }
        parts = self.groups
        if parts:
            counts = parts.counts.isel(age=first)
            parts = replace(parts, counts=counts.copy(data=np.add.reduceat(parts.counts.values, first, 2)))
        return self.from_grids(grids, self.name, self.sex, self.notes, parts)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each year and age, with ``age_width``, ``deaths``, ``exposure`` and ``rate``."""
        columns = {"deaths": self.deaths, "exposure": self.exposure, "rate": self.rates}
        table = xr.Dataset(columns).to_dataframe(["year", "age"])
        return table[["age_width", *columns]].reset_index()

    def __repr__(self) -> str:
        extent = [f"ages {display.age_range(self)}", f"years {display.year_range(self)}"]
        parts = [self.name, self.sex, *extent, "rates only" if "rates" in self._grids else ""]
        return f"<MortalityData: {', '.join(part for part in parts if part)}>"

    def _repr_html_(self) -> str:
        notes = [("Note", note) for note in self.notes]
        return display.html_table("MortalityData", display.facts(self) + notes)

    def __reduce__(self) -> tuple[Any, ...]:
        # Going through from_grids makes the copies read-only again.
        return self.from_grids, (self._grids, self.name, self.sex, self.notes, self.groups)

    @classmethod
    def from_grids(
        cls,
        grids: dict[str, Grid],
        name: str,
        sex: str | None,
        notes: Iterable[str],
        groups: Groups | None = None,
    ) -> Self:
        """Wrap grids that are known to be sound: deaths and exposure, or rates alone."""
        data = cls.__new__(cls)
        data._assign(grids, name, sex, notes)
        data.groups = groups and groups.within(data.observed)
        return data

    def _assign(self, grids: dict[str, Grid], name: str, sex: str | None, notes: Iterable[str]) -> None:
        for grid in grids.values():
            for array in grid:
                array.flags.writeable = False
        self._grids, self._axes = grids, next(iter(grids.values()))
        self.name: str = name
        self.sex: str | None = sex
        self.notes = (notes,) if isinstance(notes, str) else tuple(notes)
        self.groups: Groups | None = None

    def _values(self, quantity: str) -> NDArray[np.float64]:
        if quantity in self._grids:
            return self._grids[quantity].values
        return np.broadcast_to(np.nan, self._axes.values.shape)

    def _observed(self) -> NDArray[np.bool_]:
        return ~np.isnan(self._values("deaths")) & (self._values("exposure") > 0)

    @cached_property
    def _coords(self) -> xr.Coordinates:
        return xr.Coordinates({"age": self.ages, "year": self.years, "age_width": ("age", self.age_widths)})

    def _labelled(self, name: str, values: NDArray[Any]) -> xr.DataArray:
        return xr.DataArray(values, self._coords, ("age", "year"), name=name)


def to_dataset(data: MortalityData) -> xr.Dataset:
    """Everything in the data, in a form that netCDF can hold."""
    labels = json.dumps({"name": data.name, "sex": data.sex, "notes": data.notes})
    quantities = dict.fromkeys(["deaths", "exposure", *data._grids])
    variables = {quantity: (("age", "year"), data._values(quantity)) for quantity in quantities}
    dataset = xr.Dataset(variables, data._coords, attrs={"labels": labels})
    return dataset.merge(data.groups.to_dataset(), combine_attrs="no_conflicts") if data.groups else dataset


def from_dataset(dataset: xr.Dataset) -> MortalityData:
    """The data that `to_dataset` was given."""
    labels = json.loads(dataset.attrs["labels"])
    if "rates" in dataset:
        return MortalityData.from_rates(dataset["rates"], **labels)
    data = MortalityData(dataset["deaths"], dataset["exposure"], **labels)
    data.groups = Groups.from_dataset(dataset) if "groups" in dataset else None
    return data


def selected(axis: str, present: NDArray[np.int64], wanted: Any) -> NDArray[np.bool_]:
    """Which of the ages or years present a selection keeps."""
    if wanted is None:
        return np.ones(present.size, dtype=bool)
    if isinstance(wanted, slice):
        given = [end for end in (wanted.start, wanted.stop) if end is not None]
    else:
        given = np.ravel(np.array(wanted, dtype=object)).tolist()
    if not all(isinstance(one, Real) for one in given) or getattr(wanted, "step", 1) not in (None, 1):
        raise InputError(
            f"{axis} must be a number, a list of numbers or a slice with no step, such as "
            f"slice({present[0]}, {present[-1]}), but it is {wanted!r}."
        )
    if isinstance(wanted, slice):
        first = present[0] if wanted.start is None else wanted.start
        last = present[-1] if wanted.stop is None else wanted.stop
        kept, all_present = (present >= first) & (present <= last), True
    else:
        kept, all_present = np.isin(present, given), bool(np.isin(given, present).all())
    if not (all_present and kept.any()):
        raise InputError(f"The data have {axis}s {runs(present.tolist(), 30)}. Choose among those.")
    return kept


def _require_match(deaths: Grid, exposure: Grid) -> None:
    for axis, ours, theirs in (("age", deaths.ages, exposure.ages), ("year", deaths.years, exposure.years)):
        if not np.array_equal(ours, theirs):
            odd = np.setxor1d(ours, theirs)[0]
            raise InputError(
                f"Deaths and exposure do not match: {axis} {odd} is only in the "
                f"{'deaths' if odd in ours else 'exposure'}. Give both tables the same ages and years."
            )
    if deaths.widths[-1] != exposure.widths[-1]:
        raise InputError(
            f"Deaths and exposure do not match: the last age, {deaths.ages[-1]}, has the width "
            f"{deaths.widths[-1]:g} in one and {exposure.widths[-1]:g} in the other. Label it alike in both."
        )
