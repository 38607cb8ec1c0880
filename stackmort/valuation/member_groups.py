"""Which of a rated scheme's groups each member of a book is in, and what a reader should know of that."""

import zlib
from collections.abc import Iterator, Mapping

import numpy as np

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
from stackmort.valuation.rating import log_ratios

#: A book's typical amount is doubted, and refused, if it is further than these factors from the lives'.
_DOUBTED, _REFUSED = 2, 5


def rated(forecasts: Mapping[str, Forecast]) -> dict[str, Groups]:
    """By sex, the groups of those forecasts that have any."""
    return {
        sex: groups for sex, one in forecasts.items() if (groups := one.fit.data.groups) and groups.labels
    }


def ratios(futures: Futures) -> tuple[np.ndarray, Array]:
    """Each life's group, and each group's rate over its scheme's by (group, age from 0, draw).

    The first group has the lives that are not rated.
    """
    book = futures.book
    draws = futures.draws.size
    by_sex = rated(futures.forecasts)
    found = np.zeros(book.age.size, int)
    tables = [np.zeros((1, LAST_AGE + 1, draws))]
    labels = {label for groups in by_sex.values() for label in groups.labels}
    for sex, groups in by_sex.items():
        members = np.flatnonzero(book.sex[: book.size] == sex)
        positions = _positions(book, members, groups, sorted(labels))
        found[members] = (sum(map(len, tables)) + positions) * (positions >= 0)
        rng = np.random.default_rng([futures.forecasts[sex].seed, zlib.crc32(sex.encode())])
        tables.append(drawn := log_ratios(groups, draws, rng))  # type: ignore[arg-type]
        if not futures.has_basis:
            drawn[:] = drawn.mean(axis=-1, keepdims=True)
    return found, np.exp(np.concatenate(tables, dtype=np.float32), order="C")


def notes(futures: Futures) -> Iterator[str]:
    """Who gets which mortality."""
    for sex, source in futures.sources.items():
        groups = rated(futures.sources).get(sex)
        is_on_table = source is not futures.forecasts[sex]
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
    for sex, groups in rated(futures.forecasts).items():
        if not groups.log_sizes:
            continue
        sizes = _sizes(book, groups)[book.sex[: book.size] == sex]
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


def _positions(book: Book, members: np.ndarray, groups: Groups, labels: list[str]) -> np.ndarray:
    """The position of some members' groups; -1 for one of the `labels` that only the other sex had."""
    cells = _cells(book, groups)[members]
    if groups.log_sizes:
        sizes, wanted = _sizes(book, groups)[members], "an amount"
        positions = np.where(np.isfinite(sizes) & (sizes >= 0), np.digitize(sizes, groups.edges), -2)
    else:
        places = dict.fromkeys(map(label_of, labels), -1)
        places |= {label_of(label): position for position, label in enumerate(groups.labels)}
        positions = each_label(cells, lambda cell: places.get(label_of(cell), -2), int)
        wanted = f"among the lives' groups, {listing(labels, 30)}"
    if (unknown := positions == -2).any():
        raise InputError(
            f"{book.at(members[unknown][0])}: {quote(groups.column)} is not {wanted}. It is "
            f"{listing(dict.fromkeys(cells[unknown]), 30)} for {unknown.sum():,} members. If another "
            "column has the groups, name it with --column group=NAME. Otherwise choose the members of the "
            "known groups with --where, and value the others on a fit made with --rate-by none."
        )
    return positions


def _sizes(book: Book, groups: Groups) -> Array:
    """Each member's amount in the column that the groups are by."""
    return book.own_pension if groups.is_pension else each_label(_cells(book, groups), small_number, float)


def _cells(book: Book, groups: Groups) -> np.ndarray:
    """Each member's cell in that column. It is read only for the forecast that gives the best estimate."""
    if (cells := book.own_pension if groups.is_pension else book.group) is None:
        raise InputError(
            f"A forecast is rated by {quote(groups.column)}, and the members were read without it. Value the "
            "book on that forecast alone, or name the column with columns={'group': 'NAME'}."
        )
    return cells
