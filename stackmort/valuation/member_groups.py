"""Which of a rated scheme's groups each member of a book is in, and what a reader should know of that."""

import zlib
from collections.abc import Iterable, Iterator
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.data.groups import Groups
from stackmort.data.limits import LAST_AGE
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.lives.grouping import label_of
from stackmort.reading.members.book import Book
from stackmort.reading.sheet import each_label
from stackmort.reading.values.numbers import small_number
from stackmort.valuation.futures import Futures
from stackmort.valuation.rating import Rating

#: A book's typical amount is doubted, and refused, if it is further than these factors from the lives'.
_DOUBTED, _REFUSED = 2, 5
_rating = lru_cache(maxsize=4)(Rating.of)


def group_column(forecasts: Iterable[Forecast]) -> str | None:
    """The column that a file of members needs to be rated as these forecasts are, if it needs one."""
    rated = (groups for one in forecasts if (groups := _groups(one)))
    return next((groups.column for groups in rated if not groups.is_pension), None)


def ratios(futures: Futures) -> tuple[NDArray[np.int64], Array]:
    """Each life's group, and each group's rate over its scheme's by (group, age from 0, draw).

    The first group has the lives that are not rated.
    """
    found = np.zeros(futures.book.age.size, dtype=np.int64)
    tables = [np.ones((1, LAST_AGE + 1, 1), np.float32).repeat(futures.draws.size, -1)]
    for sex, groups in _rated(futures).items():
        members, positions = _positions(futures, sex, groups)
        found[members] = (sum(map(len, tables)) + positions) * (positions >= 0)
        rng = np.random.default_rng([futures.forecasts[sex].seed, zlib.crc32(sex.encode())])
        drawn = _rating(groups).log_ratios(futures.draws.size, rng)
        if not futures.has_basis:
            drawn[:] = drawn.mean(axis=-1, keepdims=True)
        tables.append(np.exp(drawn, dtype=np.float32))
    return found, np.concatenate(tables)


def notes(futures: Futures) -> Iterator[str]:
    """Who gets which mortality."""
    for sex, source in futures.sources.items():
        groups, is_on_table = _groups(source), source is not futures.forecasts[sex]
        if groups and is_on_table:
            yield f"A base table sets the level, so the rating by {quote(groups.column)} is not used."
        elif groups:
            yield (
                f"Each member gets the mortality of their group by {quote(groups.column)}. Spouses get that "
                "of all the scheme's lives of their sex, as do members whose group had no lives of that sex."
            )
        elif hasattr(source.fit, "nation") and not is_on_table:
            yield (
                "The scheme's mortality was measured by lives. Where richer members live longer, the value "
                "is too low. A file of lives that has their pensions allows for that."
            )


def doubts(futures: Futures, *, is_unit_given: bool) -> Iterator[str]:
    """Doubt or refuse amounts that are so unlike those of the lives that the groups may not apply."""
    book = futures.book
    for sex, groups in _rated(futures).items():
        sizes = _sizes(book, groups)[book.sex[: book.size] == sex] if groups.log_sizes else np.zeros(0)
        if (sizes := sizes[sizes > 0]).size < 30:  # a few members may be anywhere in the scheme
            continue
        lived = groups.by_group[:, 1].sum(axis=(1, 2))
        gap = np.log(sizes).mean() - np.average(groups.log_sizes, weights=lived)
        doubt = (
            f"The {sex} members' {quote(groups.column)} is typically {np.exp(gap):.2g} times that of the "
            "lives, so they fall in other groups than most lives did. Check that both files have the same "
            "period and the same year's money. --pension-unit N multiplies the pensions of either."
        )
        if abs(gap) > np.log(_REFUSED) and groups.is_pension and not is_unit_given:
            raise InputError(
                f"{doubt} If both are right, give --pension-unit 1 (in Python, pension_unit=1), or use a fit "
                "made with --rate-by none."
            )
        if abs(gap) > np.log(_DOUBTED):
            yield doubt


def _groups(forecast: Forecast) -> Groups | None:
    groups = forecast.fit.data.groups
    return groups if groups and groups.labels else None


def _rated(futures: Futures) -> dict[str, Groups]:
    return {sex: groups for sex, one in futures.forecasts.items() if (groups := _groups(one))}


def _positions(futures: Futures, sex: str, groups: Groups) -> tuple[NDArray[np.int64], NDArray[np.int64]]:
    """The members of one sex, and the position of each one's group; -1 if only the other sex had it."""
    book = futures.book
    members = np.flatnonzero(book.sex[: book.size] == sex)
    if groups.log_sizes:
        sizes, wanted = _sizes(book, groups)[members], "an amount"
        positions, is_known = (
            np.searchsorted(groups.edges, sizes, side="right"),
            np.isfinite(sizes) & (sizes >= 0),
        )
    else:
        everywhere = list(dict.fromkeys(label for one in _rated(futures).values() for label in one.labels))
        places = dict.fromkeys(map(label_of, everywhere), -1)
        places |= {label_of(label): position for position, label in enumerate(groups.labels)}
        positions = each_label(_cells(book)[members], lambda cell: places.get(label_of(cell), -2), int)
        is_known, wanted = positions > -2, f"among the lives' groups, {listing(everywhere, 30)}"
    if (unknown := members[~is_known]).size:
        raise InputError(
            f"{book.at(int(unknown[0]))}: {quote(groups.column)} is not {wanted}. It is "
            f"{listing(dict.fromkeys(_cells(book)[unknown]), 30)} for {unknown.size:,} members. If another "
            "column has the groups, name it with --column group=NAME. Otherwise choose the members of the "
            "known groups with --where, and value the others on a fit made with --rate-by none."
        )
    return members, positions


def _cells(book: Book) -> NDArray:
    return book.own_pension if book.group is None else book.group


def _sizes(book: Book, groups: Groups) -> Array:
    """Each member's amount in the column that the groups are by."""
    return book.own_pension if groups.is_pension else each_label(_cells(book), small_number, float)
