"""Putting two grids on the ages and years that they share."""

from itertools import pairwise

import numpy as np

from stackmort.data.ages import age_label
from stackmort.data.grid import Grid
from stackmort.data.words import runs
from stackmort.errors import InputError


def extent(grid: Grid) -> str:
    """A grid's ages and years, for a message."""
    last = age_label(grid.ages[-1], grid.widths[-1]).rpartition("-")[2]
    return f"ages {grid.ages[0]}-{last}, years {runs(grid.years.tolist())}"


def align(grids: dict[str, Grid], notes: list[str]) -> dict[str, Grid]:
    """Cut two grids to their common years and age groups. Narrower groups are added up, unless of rates."""
    one, other = grids.values()
    years = np.intersect1d(one.years, other.years)
    bounds = np.intersect1d([*one.ages, *one.ages + one.widths], [*other.ages, *other.ages + other.widths])
    members = {
        (lower, upper): {name: (grid.ages >= lower) & (grid.ages < upper) for name, grid in grids.items()}
        for lower, upper in pairwise(bounds)
    }
    shared = {
        (lower, upper): rows
        for (lower, upper), rows in members.items()
        if all(grids[name].widths[inside].sum() == upper - lower for name, inside in rows.items())
        and ("rates" not in rows or rows["rates"].sum() == 1)
        and min(inside.sum() for inside in rows.values()) == 1
    }
    extents = "; ".join(f"the {name} for {extent(grid)}" for name, grid in grids.items())
    if not shared or not years.size:
        raise InputError(
            f"The tables do not match: they have no {'age group' if years.size else 'year'} in common. "
            f"Found {extents}. Give tables that cover the same ages and years, in the same groups."
        )
    lower, upper = np.array(list(shared)).T
    result = {}
    for name, grid in grids.items():
        values = grid.values[:, np.isin(grid.years, years)]
        sums = np.array([values[rows[name]].sum(axis=0) for rows in shared.values()])
        result[name] = Grid(sums, lower.astype(np.int64), upper - lower, years)
        if any(rows[name].sum() > 1 for rows in shared.values()):
            notes.append(f"Narrower age groups of the {name} were added up to match the other table.")
    if len({extent(grid) for grid in (one, other, result[name])}) > 1:
        notes.append(f"Found {extents}. What they share is used: {extent(result[name])}.")
    return result
