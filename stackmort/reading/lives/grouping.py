"""Lives put into groups, by the size of their pension or by a column of labels."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.data.words import fold, quote
from stackmort.errors import InputError
from stackmort.reading.lives.counting import Spells
from stackmort.reading.lives.revaluing import revalued
from stackmort.reading.sheet import each_label
from stackmort.reading.values.numbers import small_number

#: The shares of the lives below each edge between groups by size. Most of the money is near the top.
_EDGES = (0.1, 0.25, 0.4, 0.55, 0.7, 0.8, 0.89, 0.95, 0.985)
_MOST_GROUPS = 30
BLANK = "(blank)"
UNRATED = "To give all the lives one mortality, give --rate-by none (in Python, rate_by='none')."


def label_of(cell: str) -> str:
    """What a cell is matched by, so that case, spaces and a number's form do not part a group."""
    number = small_number(cell)
    return f"{number:g}" if np.isfinite(number) else " ".join(fold(cell).split()) or BLANK


def ready_to_rate(spells: Spells, column: str, increase: float | None, notes: list[str]) -> Spells:
    """The lives with a checked `group`: one of a few labels, or an amount in one year's money."""
    group, is_pension = spells.group, spells.group.dtype == float
    if not is_pension:
        codes, labels = pd.factorize(each_label(group, label_of, object))
        if labels.size <= _MOST_GROUPS:
            _require_recorded_alike(spells, labels[codes] == BLANK, column)
            firsts = group[np.unique(codes, return_index=True)[1]]
            return spells._replace(group=np.where(labels == BLANK, BLANK, firsts)[codes])
        if np.isinf(group := each_label(group, small_number, float)).any():
            raise InputError(
                f"{quote(column)} has {labels.size:,} different values, and a scheme can have at most "
                f"{_MOST_GROUPS} groups. Rate by a column with fewer, or by one of amounts."
            )
    _require_recorded_alike(spells, ~(group > 0), column)
    group = revalued(spells._replace(group=group), column, increase, notes)
    return spells._replace(group=group, pension=group if is_pension else spells.pension)


def group_lives(spells: Spells, column: str, notes: list[str]) -> tuple[dict[str, Any], NDArray[np.int64]]:
    """What `Groups` says of the groups, and each row's group, or -1 for none."""
    sizes = spells.group
    if not (column and (sizes.dtype != float or (sizes > 0).any())):
        return {}, np.full(sizes.size, -1)
    notes.append(f"The lives are rated by {quote(column)}, so each group has its own mortality. {UNRATED}")
    if sizes.dtype != float:
        member, labels = pd.factorize(sizes, sort=True)
        return {"column": column, "labels": tuple(labels)}, member
    if unknown := spells.lives @ ~(known := sizes > 0):
        notes.append(
            f"{unknown:,.0f} lives have no {quote(column)} above zero. They count for the scheme, "
            "and for none of its groups."
        )
    found, weights = sizes[known], spells.lives[known]
    # Rounding keeps any one member's amount out of the results.
    quantiles = np.quantile(found, _EDGES, weights=weights, method="inverted_cdf")
    edges = np.array([float(f"{edge:.2g}") for edge in quantiles])
    # Each edge that is kept has lives on both sides.
    filled, band = np.unique(edges.searchsorted(found, "right"), return_inverse=True)
    edges, member = edges[filled[1:] - 1], np.full(sizes.size, -1)
    member[known] = band
    log_sizes = np.bincount(band, weights * np.log(found)) / np.bincount(band, weights)
    shown = [f"{edge:,.10g}" for edge in edges]
    between = map(" to ".join, pairwise(shown))
    return {
        "column": column,
        "labels": (f"under {shown[0]}", *between, f"{shown[-1]} and over") if shown else ("all",),
        "edges": tuple(edges.tolist()),
        "log_sizes": tuple(log_sizes.round(1).tolist()),
        "is_pension": np.array_equal(sizes, spells.pension, equal_nan=True),
    }, member


def _require_recorded_alike(spells: Spells, blank: NDArray[np.bool_], column: str) -> None:
    """Refuse a column whose blanks go by who died, since its groups' rates would mean nothing."""
    others, dead = np.bincount(spells.died, spells.lives, 2)
    among_others, among_dead = np.bincount(spells.died, spells.lives * blank, 2) / np.maximum(
        [others, dead], 1
    )
    is_cleared = among_dead * dead >= 5 and among_dead > 0.02 + min(
        3 * among_others, 0.6 + 0.4 * among_others
    )
    if is_cleared or (dead and among_others > 0.98 > 2 * among_dead):
        raise InputError(
            f"{quote(column)} is blank or zero for {among_dead:.0%} of those who died, and for "
            f"{among_others:.0%} of the others, so it seems to be {'cleared' if is_cleared else 'filled in'} "
            f"at death. Rate by a column that every life has. {UNRATED}"
        )
