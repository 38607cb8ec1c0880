"""One population's deaths and exposures on a grid of ages and calendar years."""

import json
from collections.abc import Iterable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from itertools import chain
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stackmort.data import display
from stackmort.data.grid import AgeByYear, Grid, as_grid, require_no_gaps
from stackmort.data.groups import Groups
from stackmort.data.words import listing, runs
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
    ages, age_widths
        The lower bound and the width of each age interval.
    years
        The calendar years, which follow each other with no gap.
    has_counts
        Whether there are deaths and exposures, rather than rates alone.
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
        counts = as_grid(deaths, "deaths", age_width)
        lived = as_grid(exposure, "exposure", age_width)
        for axis, ours, theirs in zip(("ages", "age widths", "years"), counts[1:], lived[1:], strict=True):
            if not np.array_equal(ours, theirs):
                raise InputError(
                    f"Deaths and exposure do not match: their {axis} differ, as in "
                    f"{listing(np.setxor1d(ours, theirs))}. Label both tables alike."
                )
        self._hold({"deaths": counts, "exposure": lived}, name, sex, notes)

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
        return self._labelled("deaths", self._deaths)

    @property
    def exposure(self) -> xr.DataArray:
        """Person-years lived by (age, year). NaN is a missing cell."""
        return self._labelled("exposure", self._exposure)

    @property
    def observed(self) -> xr.DataArray:
        """True by (age, year) where a cell enters a likelihood: it has counts, and somebody is in it."""
        return self._labelled("observed", self._observed.copy())

    @property
    def rates(self) -> xr.DataArray:
        """Crude death rates by (age, year), NaN where a cell is missing or nobody is in it."""
        crude = self._deaths / np.where(self._observed, self._exposure, np.nan)
        return self._labelled("rates", self._grids["rates"].values if "rates" in self._grids else crude)

    def sel(self, *, age: Selection = None, year: Selection = None) -> Self:
        """Keep a run of ages and a run of years. A slice includes both its ends."""
        rows = selected("age", self.ages, age)
        columns = selected("year", self.years, year)
        grids = {quantity: grid.take(rows, columns) for quantity, grid in self._grids.items()}
        remedy = "Select a run with no gap; exclude_years leaves years out."
        require_no_gaps(next(iter(grids.values())), "The selection", remedy)
        return self.from_grids(grids, self.name, self.sex, self.notes, self.groups)

    def exclude_years(self, years: Iterable[int]) -> Self:
        """Mark whole years as missing, so that no fit, validation or score uses them."""
        if not (listed := list(years) if isinstance(years, Iterable) else [years]):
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
        added = partial(np.add.reduceat, indices=first)
        grids = {
            quantity: Grid(added(values), ages[first], added(widths), years)
            for quantity, (values, ages, widths, years) in self._grids.items()
        }
        if parts := self.groups:
            parts = replace(
                parts, counts=parts.counts[:, :, first].copy(data=added(parts.counts.values, axis=2))
            )
        return self.from_grids(grids, self.name, self.sex, self.notes, parts)

    def to_dataframe(self) -> pd.DataFrame:
        """A row for each year and age, with ``age_width``, ``deaths``, ``exposure`` and ``rate``."""
        columns = {"deaths": self.deaths, "exposure": self.exposure, "rate": self.rates}
        table = xr.Dataset(columns).to_dataframe(["year", "age"])
        return table[["age_width", *columns]].reset_index()

    def __repr__(self) -> str:
        extent = f"ages {display.age_range(self)}, years {display.year_range(self)}"
        parts = self.name, self.sex, extent, "rates only" * ("rates" in self._grids)
        return f"<MortalityData: {', '.join(filter(None, parts))}>"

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
        data._hold(grids, name, sex, notes)
        data.groups = groups and groups.within(data.observed)
        return data

    def _hold(self, grids: dict[str, Grid], name: str, sex: str | None, notes: Iterable[str]) -> None:
        for array in chain(*grids.values()):
            array.flags.writeable = False
        self._grids, self.name, self.sex = grids, name, sex
        self.notes = (notes,) if isinstance(notes, str) else tuple(notes)
        self.groups: Groups | None = None
        values, self.ages, self.age_widths, self.years = next(iter(grids.values()))
        self._deaths, self._exposure = (
            grids[quantity].values if quantity in grids else np.broadcast_to(np.nan, values.shape)
            for quantity in ("deaths", "exposure")
        )
        self._observed = ~np.isnan(self._deaths) & (self._exposure > 0)
        self.has_counts = bool(self._observed.any())

    @cached_property
    def _blank(self) -> xr.DataArray:
        """A table with the labels of the cells. Copying it is several times as quick as labelling anew."""
        coords = {"age": self.ages, "year": self.years, "age_width": ("age", self.age_widths)}
        return xr.DataArray(np.nan, coords, ("age", "year"))

    def _labelled(self, name: str, values: ArrayLike) -> xr.DataArray:
        table = self._blank.copy(deep=False, data=values)
        table.name = name
        return table


def to_dataset(data: MortalityData) -> xr.Dataset:
    """Everything in the data, in a form that netCDF can hold."""
    labels = json.dumps({"name": data.name, "sex": data.sex, "notes": data.notes})
    tables = {quantity: getattr(data, quantity) for quantity in ("deaths", "exposure", *data._grids)}
    dataset = xr.Dataset(tables, attrs={"labels": labels})
    if data.groups:
        about = vars(data.groups).copy()
        dataset["groups"] = about.pop("counts").variable
        dataset.attrs["groups"] = json.dumps(about)
    return dataset


def from_dataset(dataset: xr.Dataset) -> MortalityData:
    """The data that `to_dataset` was given."""
    labels = json.loads(dataset.attrs["labels"])
    if "rates" in dataset:
        return MortalityData.from_rates(dataset["rates"], **labels)
    data = MortalityData(dataset["deaths"], dataset["exposure"], **labels)
    if "groups" in dataset:
        about = json.loads(dataset.attrs["groups"])
        about |= {name: tuple(about[name]) for name in ("labels", "edges", "log_sizes")}
        data.groups = Groups(dataset["groups"].reset_coords(drop=True), **about)
    return data


def selected(axis: str, present: NDArray[np.int64], wanted: Any) -> NDArray[np.bool_]:
    """Which of the ages or years present a selection keeps."""
    match wanted:
        case None:
            return np.ones(present.size, dtype=bool)
        case slice(start=Real() | None, stop=Real() | None, step=1 | None):
            given = pd.Series(present, present).loc[wanted].tolist()
        case _:
            given = np.ravel(np.array(wanted, dtype=object)).tolist()
    if not (given and all(one in present.tolist() for one in given)):
        raise InputError(
            f"The data have {axis}s {runs(present.tolist(), 30)}. Choose among those. In Python, {axis} must "
            "be a number, a list of numbers or a slice with no step."
        )
    return np.isin(present, given)
