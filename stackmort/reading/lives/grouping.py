"""Lives put into groups, by the size of their pension or by a column of labels."""

from collections.abc import Callable
from dataclasses import replace
from itertools import pairwise

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.groups import Groups
from stackmort.data.words import fold, quote
from stackmort.errors import InputError
from stackmort.reading.lives.spells import Spells
from stackmort.reading.readers.fields import small_number
from stackmort.reading.readers.options import WARNING
from stackmort.reading.readers.sheet import each_label

#: The shares of the lives below each edge between groups by size. Most of the money is near the top.
_EDGES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.89, 0.95, 0.985)
_MOST_GROUPS = 30
BLANK = "(blank)"


def group_lives(
    lives: Spells, column: str | None, count: Callable[[Array], xr.DataArray], notes: list[str]
) -> Groups | None:
    """The counts by group and by amounts; None if the lives have neither groups nor pensions.

    `count` gives (deaths or exposure, age, year) for a weight on each row.
    """
    pensions, groups, member = lives.pension, Groups(xr.DataArray()), np.zeros(0, dtype=np.int64)
    if column is not None:
        groups, member = _groups(lives, column, notes)
    weights: list[Array] = [(member == index).astype(float) for index in range(len(groups.labels))]
    if (pensions > 0).any():
        mean = np.average(pensions[pensions > 0], weights=lives.lives[pensions > 0])
        weights.append(np.where(pensions > 0, pensions / mean, 0))
    return replace(groups, counts=xr.concat(map(count, weights), "part")) if weights else None


def label_of(cell: str) -> str:
    """What a cell is matched by, so that case, spaces and a number's form do not part a group."""
    number = small_number(cell)
    return f"{number:g}" if np.isfinite(number) else " ".join(fold(cell).split()) or BLANK


def _groups(lives: Spells, column: str, notes: list[str]) -> tuple[Groups, NDArray[np.int64]]:
    """The groups without their counts, and each row's group, or -1 for none."""
    cells = lives.extra[:, 0]
    if isinstance(cells[0], float):
        groups, member = _by_size(lives, cells.astype(float), column, notes)
        return replace(groups, is_pension=True), member
    member, labels = pd.factorize(each_label(cells, label_of, object), sort=True)
    if labels.size <= _MOST_GROUPS:
        firsts = np.unique(member, return_index=True)[1]
        _require_recorded_alike(lives, labels[member] == BLANK, column)
        return Groups(xr.DataArray(), column, tuple(cell.strip() or BLANK for cell in cells[firsts])), member
    if np.isinf(sizes := each_label(cells, small_number, float)).any():
        raise InputError(
            f"{quote(column)} has {labels.size:,} different values, and a scheme can have at most "
            f"{_MOST_GROUPS} groups. Rate by a column with fewer, or by one of amounts, such as the pension."
        )
    return _by_size(lives, sizes, column, notes)


def _by_size(lives: Spells, sizes: Array, column: str, notes: list[str]) -> tuple[Groups, NDArray[np.int64]]:
    known = sizes > 0
    _require_recorded_alike(lives, ~known, column)
    if not known.any():
        raise InputError(f"{quote(column)} has no amount above zero. Rate by another column.")
    if unknown := lives.lives[~known].sum():
        notes.append(
            f"{WARNING}{unknown:,.0f} lives have no {quote(column)} above zero. They count for the scheme, "
            "and for none of its groups."
        )
    found, weights = sizes[known], lives.lives[known]
    # Rounding keeps any one member's amount out of the results.
    quantiles = np.quantile(found, _EDGES, weights=weights, method="inverted_cdf")
    edges = np.unique([float(f"{edge:.2g}") for edge in quantiles])
    edges = edges[np.unique(np.searchsorted(edges, found, side="right"))[1:] - 1]
    member = np.where(known, np.searchsorted(edges, sizes, side="right"), -1)
    log_sizes = np.bincount(member[known], weights * np.log(found)) / np.bincount(member[known], weights)
    shown = [f"{edge:,.10g}" for edge in edges]
    between = [f"{low} to {high}" for low, high in pairwise(shown)]
    labels = (f"under {shown[0]}", *between, f"{shown[-1]} and over") if shown else ("all",)
    return Groups(
        xr.DataArray(), column, labels, tuple(edges.tolist()), tuple(log_sizes.round(1).tolist())
    ), member


def _require_recorded_alike(lives: Spells, blank: NDArray[np.bool_], column: str) -> None:
    """Refuse a column that was cleared when members died, since the groups would seem to live for ever."""
    dead, others = lives.lives[lives.died].sum(), lives.lives[~lives.died].sum()
    among_dead, among_others = (lives.lives[blank & part].sum() for part in (lives.died, ~lives.died))
    if among_dead >= 5 and among_dead / dead > 0.02 + 3 * among_others / max(others, 1):
        raise InputError(
            f"{quote(column)} is blank or zero for {among_dead / dead:.0%} of those who died, and for "
            f"{among_others / max(others, 1):.0%} of the others, so it seems to be cleared at death. Rate by "
            "a column that keeps its last value, or leave --rate-by (in Python, rate_by=) out."
        )
