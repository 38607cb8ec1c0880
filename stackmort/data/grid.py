"""Checking that a table is a grid of ages by years."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stackmort.arrays import Array
from stackmort.data.ages import implied_widths, intervals
from stackmort.data.limits import MAX_AGE, MAX_GRID_CELLS, require_within
from stackmort.data.words import quote, runs
from stackmort.errors import InputError

AgeByYear: TypeAlias = pd.DataFrame | xr.DataArray


class Grid(NamedTuple):
    """One quantity by (age, year), as plain arrays."""

    values: Array
    ages: NDArray[np.int64]
    widths: Array
    years: NDArray[np.int64]

    def take(self, ages: Any = slice(None), years: Any = slice(None)) -> "Grid":
        """Keep some rows and columns, by position or by mask."""
        return Grid(self.values[ages][:, years], self.ages[ages], self.widths[ages], self.years[years])


def as_grid(table: AgeByYear, quantity: str, age_width: ArrayLike | None) -> Grid:
    """Check a user's table, and copy it."""
    subject = f"The table of {quantity}"
    if isinstance(table, xr.DataArray) and {*table.dims} == {"age", "year"} <= {*table.coords}:
        age_width = table.coords.get("age_width") if age_width is None else age_width
        table = table.transpose("age", "year").to_pandas()
    if not isinstance(table, pd.DataFrame) or table.empty:
        raise InputError(
            f"{subject} must be a DataFrame of ages by years, or a DataArray with the dimensions age and "
            "year and their labels, and must not be empty. Wrap an array as pandas.DataFrame(values, "
            "index=ages, columns=years), or use stackmort.read."
        )
    require_within(MAX_GRID_CELLS, table.size, subject, "ages x years")
    ages, widths = _ages(table.index, subject, age_width)
    years, cells = _numbers(table.columns.to_numpy()), table.to_numpy()
    if not (is_year := (abs(years) < 1e9) & (years == years.round())).all():
        raise InputError(
            f"{subject} has {quote(table.columns[is_year.argmin()])} among its years, which is not a whole "
            "number. Give ages as the index and years as the columns, or use stackmort.read."
        )
    values = _numbers(cells)
    for row, column in np.argwhere(pd.notna(cells) & ~(np.isfinite(values) & (values >= 0))):
        raise InputError(
            f"{subject} has {quote(cells[row, column])} at age {ages[row]} in {years[column]:.0f}, which is "
            "not a number of zero or more. Correct it, or put NaN for a missing cell."
        )
    return without_gaps(Grid(values, ages, widths, years.astype(np.int64)), subject)


def without_gaps(grid: Grid, subject: str) -> Grid:
    """The grid with missing cells for the years and ages that it skips."""
    values, ages, widths, years = grid
    steps, jumps = np.diff(years), np.diff(ages)
    if (steps < 1).any():
        raise InputError(f"{subject} has {years[steps.argmin() + 1]} twice or out of order. Sort the years.")
    if steps.size > 1 and steps.min() == steps.max() > 1:
        raise InputError(
            f"{subject} has years that are {steps[0]} apart, so each may stand for a period that spans "
            f"{steps[0]} years. A forecast needs a figure for each calendar year. Give the annual table."
        )
    for age in ages[1:][jumps < widths[:-1]]:
        raise InputError(
            f"{subject} has ages that overlap or are out of order, at {age}. Make each interval end where "
            "the next starts; only the last can be open."
        )
    # After 80, 85 and 90, an age is more likely the start of a group than one of a few that were kept.
    skips = jumps * (jumps > 1) * (widths[:-1] == 1)
    if np.count_nonzero(skips[(ages[1:] % 5 == 0) & (skips % 5 == 0)]) > 1 or skips.sum() > 2 * ages.size:
        raise InputError(
            f"{subject} has the ages {runs(ages.tolist())}, which may each start a group. Write groups "
            "like 60-64, or add the ages between with empty cells."
        )
    # A gap is filled with groups as wide as the one before it.
    all_ages = np.concatenate([*map(np.arange, ages, ages[1:], widths.clip(1)), ages[-1:]]).astype(np.int64)
    require_within(MAX_GRID_CELLS, all_ages.size * int(steps.sum() + 1), subject, "ages x years")
    all_years = np.arange(years[0], years[-1] + 1)
    filled = np.full((all_ages.size, all_years.size), np.nan)
    filled[np.ix_(all_ages.searchsorted(ages), years - years[0])] = values
    return Grid(filled, all_ages, np.append(np.diff(all_ages), widths[-1]), all_years)


def require_no_gaps(grid: Grid, subject: str, remedy: str) -> None:
    """Refuse a grid that skips years or ages."""
    if without_gaps(grid, subject).values.size > grid.values.size:
        raise InputError(f"{subject} has a gap. {remedy}")


def _ages(labels: pd.Index, subject: str, age_width: ArrayLike | None) -> tuple[NDArray[np.int64], Array]:
    """The start and the width of each age interval."""
    spans = intervals([*map(str, labels)])
    if None in spans or labels.name == "year":
        raise InputError(
            f"{subject} has {quote(labels[pd.Series(spans).isna().argmax()])} among its ages. Write an age "
            f"up to {MAX_AGE} as 60, '60-64' or '110+', and leave totals out. Transpose a table whose rows "
            "are years with .T."
        )
    starts, ends = np.array(spans, dtype=float).T
    ages = starts.astype(np.int64)
    if age_width is None:
        implied = implied_widths(ages) if labels.dtype.kind in "iuf" else None
        return ages, (ends - starts if implied is None else implied).clip(1)
    widths = _numbers(np.ravel(age_width))
    if widths.size not in (1, ages.size) or not (widths > 0).all():
        raise InputError(f"age_width must be one positive number, or one for each of the {ages.size} ages.")
    return ages, np.resize(widths, ages.size)


def _numbers(cells: NDArray[Any]) -> Array:
    """Cells as numbers, with NaN for anything else."""
    flat = cells.ravel() if cells.dtype.kind in "iuf" else cells.ravel().astype(str)
    return pd.to_numeric(flat, errors="coerce").astype(float).reshape(cells.shape)
