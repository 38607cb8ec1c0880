"""Checking that a table is a grid of ages by years."""

import re
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import ArrayLike, NDArray

from stackmort.data.ages import implied_widths, intervals
from stackmort.data.limits import MAX_AGE, MAX_GRID_CELLS, require_within
from stackmort.data.words import quote, runs
from stackmort.errors import InputError

AgeByYear: TypeAlias = pd.DataFrame | xr.DataArray


class Grid(NamedTuple):
    """One quantity by (age, year), as plain arrays."""

    values: NDArray[np.float64]
    ages: NDArray[np.int64]
    widths: NDArray[np.float64]
    years: NDArray[np.int64]

    def take(self, ages: Any = slice(None), years: Any = slice(None)) -> "Grid":
        """Keep some rows and columns, by position or by mask."""
        return Grid(self.values[ages][:, years], self.ages[ages], self.widths[ages], self.years[years])


def as_grid(table: AgeByYear, quantity: str, age_width: ArrayLike | None) -> Grid:
    """Check a user's table, and copy it."""
    if isinstance(table, xr.DataArray):
        if set(table.dims) != {"age", "year"} or not {"age", "year"} <= set(table.coords):
            raise InputError(
                f"The {quantity} must have the dimensions age and year, each with its labels, but the "
                f"dimensions are {table.dims} and the labels {tuple(table.coords)}. Rename or select first."
            )
        if age_width is None and "age_width" in table.coords:
            age_width = table.coords.variables["age_width"].values
        rows, columns = (table.coords.variables[axis].values for axis in ("age", "year"))
        cells = table.values if table.dims[0] == "age" else table.values.T
    elif isinstance(table, pd.DataFrame):
        _require_ages_down(table, quantity)
        rows, columns, cells = table.index.to_numpy(), table.columns.to_numpy(), table.to_numpy()
    else:
        raise InputError(
            f"The {quantity} must be a DataFrame of ages by years or a DataArray, not "
            f"{type(table).__name__}. Wrap an array as pandas.DataFrame(values, index=ages, columns=years), "
            "or use stackmort.read."
        )
    if cells.size == 0:
        raise InputError(f"The table of {quantity} is empty. Give at least one age and one year.")
    require_within(MAX_GRID_CELLS, cells.size, f"The table of {quantity}", "ages x years")
    ages, widths = _ages(rows, quantity, age_width)
    years = _whole(columns, "year", quantity)
    _require_ascending(years, "year", quantity)
    grid = Grid(_numbers(cells, quantity, ages, years), ages, widths, years)
    return without_gaps(grid, f"The table of {quantity}")


def without_gaps(grid: Grid, subject: str) -> Grid:
    """The grid with missing cells for the years and ages that it skips."""
    steps, ends = np.diff(grid.years), grid.ages + grid.widths
    if steps.size > 1 and steps.min() == steps.max() > 1:
        raise InputError(
            f"{subject} has years that are {steps[0]} apart, so each may stand for a period that spans "
            f"{steps[0]} years. A forecast needs a figure for each calendar year. Give the annual table."
        )
    if (overlaps := np.flatnonzero(ends[:-1] > grid.ages[1:])).size:
        raise InputError(
            f"{subject} has ages that overlap: the interval from {grid.ages[overlaps[0]]} runs past "
            f"{grid.ages[overlaps[0] + 1]}. Make each end where the next starts; only the last can be open."
        )
    if (ends[:-1] == grid.ages[1:]).all() and (steps == 1).all():
        return grid
    # After 80, 85 and 90, an age is more likely the start of a group than one of a few that were kept.
    skips = np.diff(grid.ages) * (ends[:-1] < grid.ages[1:]) * (grid.widths[:-1] == 1)
    if (
        np.count_nonzero(skips[(grid.ages[1:] % 5 == 0) & (skips % 5 == 0)]) > 1
        or skips.sum() > 2 * grid.ages.size
    ):
        raise InputError(
            f"{subject} has the ages {runs(grid.ages.tolist())}, which may each start a group. Write groups "
            "like 60-64, or add the ages between with empty cells."
        )
    # A gap is filled with groups as wide as the one before it.
    fills = map(np.arange, grid.ages, np.append(grid.ages[1:], grid.ages[-1] + 0.5), grid.widths.clip(1, 999))
    ages = np.concatenate([*fills]).astype(np.int64)
    require_within(MAX_GRID_CELLS, ages.size * (int(steps.sum()) + 1), subject, "ages x years")
    years = np.arange(grid.years[0], grid.years[-1] + 1)
    values = np.full((ages.size, years.size), np.nan)
    values[np.ix_(np.searchsorted(ages, grid.ages), grid.years - years[0])] = grid.values
    return Grid(values, ages, np.append(np.diff(ages), grid.widths[-1]), years)


def require_no_gaps(grid: Grid, subject: str, remedy: str) -> None:
    """Refuse a grid that skips years or ages."""
    if without_gaps(grid, subject).values.size > grid.values.size:
        raise InputError(f"{subject} has a gap. {remedy}")


def _require_ages_down(table: pd.DataFrame, quantity: str) -> None:
    named = str(table.index.name).lower() == "year" or str(table.columns.name).lower() == "age"
    dated = [bool(len(labels) and re.match(r"\d{4}", str(labels[0]))) for labels in table.axes]
    if named or dated == [True, False]:
        raise InputError(
            f"The table of {quantity} has years as its rows, but ages must be the index and years the "
            "columns. Transpose it with .T."
        )


def _whole(labels: NDArray[Any], axis: str, quantity: str) -> NDArray[np.int64]:
    if labels.dtype.kind in "iu":
        return labels.astype(np.int64)
    numbers = pd.to_numeric(pd.Series([str(label) for label in labels]), errors="coerce").to_numpy(float)
    if (bad := ~(np.abs(numbers) < 1e9) | (numbers != np.round(numbers))).any():
        raise InputError(
            f"The table of {quantity} has {quote(labels[bad.argmax()])} among its {axis}s, which is not a "
            "whole number. Give ages as the index and years as the columns, or use stackmort.read."
        )
    return numbers.astype(np.int64)


def _require_ascending(labels: NDArray[np.int64], axis: str, quantity: str) -> None:
    if (np.diff(labels) > 0).all():
        return
    distinct, counts = np.unique(labels, return_counts=True)
    if counts.max() > 1:
        raise InputError(f"The table of {quantity} has {axis} {distinct[counts.argmax()]} twice. Keep one.")
    at = (np.diff(labels) < 0).argmax()
    raise InputError(
        f"The {axis}s in the table of {quantity} are not sorted: {labels[at + 1]} follows {labels[at]}. "
        "Sort them in ascending order."
    )


def _ages(
    labels: NDArray[Any], quantity: str, age_width: ArrayLike | None
) -> tuple[NDArray[np.int64], NDArray[np.float64]]:
    if labels.dtype.kind in "iuf":
        ages = _whole(labels, "age", quantity)
        widths = implied_widths(ages)
    else:
        spans = intervals([str(label) for label in labels])
        if None in spans:
            raise InputError(
                f"The table of {quantity} has {quote(labels[spans.index(None)])} among its ages. "
                "Write an age as 60, '60-64' or '110+', and leave totals out."
            )
        bounds = np.array(spans, dtype=float)
        ages, widths = bounds[:, 0].astype(np.int64), bounds[:, 1] - bounds[:, 0]
    if (outside := (ages < 0) | (ages > MAX_AGE)).any():
        raise InputError(
            f"The table of {quantity} has age {ages[outside][0]}, but ages run from 0 to {MAX_AGE}. "
            "Give ages as the index and years as the columns; if it is the other way round, transpose it."
        )
    _require_ascending(ages, "age", quantity)
    if age_width is None:
        # Uneven steps are taken as single ages, with the others missing.
        return ages, np.ones(ages.size) if widths is None else widths
    try:
        widths = np.broadcast_to(np.asarray(age_width, dtype=float), ages.shape).copy()
    except (TypeError, ValueError):
        widths = np.zeros(1)
    if not (widths > 0).all():
        raise InputError(f"age_width must be one positive number, or one for each of the {ages.size} ages.")
    return ages, widths


def _numbers(
    cells: NDArray[Any], quantity: str, ages: NDArray[np.int64], years: NDArray[np.int64]
) -> NDArray[np.float64]:
    if cells.dtype.kind in "iuf":
        values = np.array(cells, dtype=float, order="C")
        unreadable = np.zeros(cells.shape, dtype=bool)
    else:
        flat = pd.to_numeric(pd.Series([str(cell) for cell in cells.ravel()]), errors="coerce")
        values = flat.to_numpy(float, copy=True).reshape(cells.shape)
        unreadable = np.isnan(values) & ~pd.isna(cells)
    for bad, fault in (
        (unreadable, "not a number"),
        (np.isinf(values), "infinite"),
        (values < 0, "negative"),
    ):
        if bad.any():
            row, column = np.argwhere(bad)[0]
            raise InputError(
                f"The table of {quantity} has {quote(cells[row, column])} at age {ages[row]} in "
                f"{years[column]}, which is {fault}. Correct it, or put NaN for a missing cell."
            )
    return values
