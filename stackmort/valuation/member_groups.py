"""Which of a rated scheme's groups each member of a book is in, and what a reader should know of that."""

import zlib
from collections.abc import Iterable
from functools import lru_cache

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.groups import Groups
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.reading.lives.grouping import label_of
from stackmort.reading.members.book import Book
from stackmort.reading.readers.fields import small_number
from stackmort.reading.readers.sheet import each_label
from stackmort.valuation.futures import Futures
from stackmort.valuation.projection import source_of
from stackmort.valuation.rating import Rating

#: A book's typical amount is doubted if it is further than this factor from that of the lives.
_FARTHEST_SIZE = 2
_rating = lru_cache(maxsize=4)(Rating.of)


def group_column(populations: Iterable[MortalityData]) -> str | None:
    """The column that a file of members needs in order to be rated as these data are, if it needs one."""
    rated = [data.groups for data in populations if data.groups and data.groups.labels]
    return next((groups.column for groups in rated if not groups.is_pension), None)


def positions(book: Book, futures: Futures) -> NDArray[np.int64]:
    """For each life, the position of its group among those of its sex; -1 for one that is not rated."""
    found, rated = np.full(book.sex.size, -1), _rated(book, futures)
    for sex, groups in rated.items():
        members = np.flatnonzero(book.sex[: book.size] == sex)
        if groups.log_sizes:
            sizes = _sizes(book, groups)[members]
            _require_known(book, members[~(sizes >= 0)], groups, "an amount")
            found[members] = np.searchsorted(groups.edges, sizes, side="right")
            continue
        labels = each_label(_cells(book, groups)[members], label_of, object)
        everywhere = list(dict.fromkeys(label for one in rated.values() for label in one.labels))
        unknown = ~np.isin(labels, [label_of(label) for label in everywhere])
        _require_known(book, members[unknown], groups, f"among the lives' groups, {listing(everywhere, 30)}")
        for position, label in enumerate(groups.labels):
            found[members[labels == label_of(label)]] = position
    return found


def ratios(futures: Futures, sex: str) -> Array:
    """The rate of each group of one sex over the scheme's, by (group, age from 0, draw)."""
    forecast = futures.forecast(sex)
    rng = np.random.default_rng([forecast.seed, zlib.crc32(sex.encode())])
    drawn = _rating(forecast.fit.data.groups).log_ratios(futures.draws.size, rng)
    return np.exp(drawn if futures.has_basis else np.broadcast_to(drawn.mean(-1, keepdims=True), drawn.shape))


def notes(book: Book, futures: Futures) -> list[str]:
    """Who gets which mortality."""
    if rated := _rated(book, futures):
        spouses = " Spouses get that of all the scheme's lives of their sex." if book.partner.size else ""
        return [
            f"Each member gets the mortality of their group by {quote(rated.popitem()[1].column)}.{spouses}"
        ]
    is_scheme = any("nation" in one.fit.distribution().parts for one in futures.forecasts.values())
    if not (is_scheme and np.ptp(book.pension)):
        return []
    return [
        "The scheme's mortality was measured by lives. Where richer members live longer, the value is too "
        "low. Forecast a file of lives with --rate-by pension to allow for that."
    ]


def doubts(book: Book, futures: Futures) -> list[str]:
    """Refuse members who fit no group, and give the doubts about pensions and groups."""
    found, doubted = positions(book, futures), []
    for sex in book.sexes:
        forecast, members = futures.forecast(sex), np.flatnonzero(book.sex[: book.size] == sex)
        data = source_of(forecast).fit.data
        if not (groups := data.groups) or not members.size:
            continue
        if forecast.fit.data is not data:
            if groups.labels:
                doubted.append(
                    f"A base table sets the level, so the rating by {quote(groups.column)} is not used."
                )
        elif not groups.labels and groups.by_amounts is not None:
            deaths, exposure = groups.by_amounts
            if expected := np.nansum(exposure * data.rates.values):
                doubted.append(
                    f"The {sex} lives had pensions, which the forecast does not use. Weighted by amounts, "
                    f"their deaths were {deaths.sum() / expected:.0%} of those by lives. Forecast again with "
                    "--rate-by pension (in Python, tabulate(..., rate_by='pension'))."
                )
        elif groups.log_sizes:
            doubted += _other_units(_sizes(book, groups)[members], groups)
        elif unrated := int((found[members] < 0).sum()):
            doubted.append(
                f"{unrated:,} {sex} members are in a group that had no {sex} lives, so they get the "
                f"mortality of all the scheme's {sex} lives."
            )
    return doubted


def _rated(book: Book, futures: Futures) -> dict[str, Groups]:
    by_sex = {sex: futures.forecast(sex).fit.data.groups for sex in book.sexes}
    return {sex: groups for sex, groups in by_sex.items() if groups and groups.labels}


def _cells(book: Book, groups: Groups) -> NDArray:
    if book.group is None:
        raise InputError(
            f"The forecast is rated by {quote(groups.column)}, and the members were read without it."
        )
    return book.group


def _sizes(book: Book, groups: Groups) -> Array:
    """Each member's amount in the column that the groups are by; NaN where it is not one."""
    if groups.is_pension:
        return book.own_pension
    sizes = each_label(_cells(book, groups), small_number, float)
    return np.where(np.isfinite(sizes), sizes, np.nan)


def _require_known(book: Book, unknown: NDArray[np.int64], groups: Groups, wanted: str) -> None:
    if unknown.size:
        raise InputError(
            f"{book.at(int(unknown[0]))}: {quote(groups.column)} is not {wanted}. It is "
            f"{listing(dict.fromkeys(_cells(book, groups)[unknown]), 30)} for {unknown.size:,} members. If "
            "another column has the groups, name it with --column group=NAME. Otherwise choose the members "
            "of the known groups with --where, and value the others on a fit made without --rate-by."
        )


def _other_units(sizes: Array, groups: Groups) -> list[str]:
    """A doubt about amounts that another period, currency or date would explain."""
    lived = groups.by_group[:, 1].sum(axis=(1, 2))
    if (sizes := sizes[sizes > 0]).size < 30:  # a few members may be anywhere in the scheme
        return []
    ratio = np.exp(np.log(sizes).mean() - np.average(groups.log_sizes, weights=lived))
    if 1 / _FARTHEST_SIZE < ratio < _FARTHEST_SIZE:
        return []
    return [
        f"The members' {quote(groups.column)} is typically {ratio:.2g} times that of the lives, so they fall "
        "in other groups than most lives did. Check that both files have the same period and the same year's "
        "money. --pension-unit N multiplies the pensions of either."
    ]
