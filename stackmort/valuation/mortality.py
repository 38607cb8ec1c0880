"""The force of mortality that each life of a book meets, year by year from the valuation date."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import count
from typing import Any, Self, TypeAlias

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.core.predictive import OfModel
from stackmort.errors import InputError
from stackmort.life_tables.lives import FOLLOW_TO, data_of
from stackmort.reading.members.book import Book
from stackmort.survival.intervals import rates_of
from stackmort.survival.schedule import LAST_AGE, Schedule
from stackmort.valuation import member_groups
from stackmort.valuation.futures import Futures, lead_in
from stackmort.valuation.projection import projection_of

Integers: TypeAlias = NDArray[np.int64]
#: One year's rates by (..., life, draw), from some lives and their whole ages by (..., life) today.
Rates: TypeAlias = Callable[[Integers, Integers], Array]

#: The ages below a forecast move with the rates of its first so many.
_FIRST_AGES = 5
#: Below all that is known, the log rate keeps the slope of this many ages, within these bounds.
_SLOPE_AGES, _SLOPES = 10, (0.05, 0.12)
#: So few die under this age that rates extrapolated from it serve for members too.
_SAFE_AGE = 35


@dataclass(frozen=True)
class Table:
    """One forecast's rates, from birth to the end of life."""

    #: By (year, age, draw). The valuation date lies `part` of the way through the first year.
    rates: Array
    part: float
    schedule: Schedule
    #: By (year, age from 0): the ages below the forecast's, as multiples of the mean of its first.
    younger: Array
    #: The first age whose rates are not extrapolated.
    youngest: int

    @classmethod
    def of(cls, forecast: Forecast, book: Book) -> Self:
        schedule, rates = Schedule(data_of(forecast)), forecast.all_rates.values.T
        youngest, first, known = schedule.first, schedule.first, np.ones((_SLOPE_AGES + 1, 1))
        if book.age.min() < first:
            youngest, known = _youngest_known(forecast, schedule)  # type: ignore[assignment]
        slope = np.clip(np.log(known[_SLOPE_AGES] / known[0]) / _SLOPE_AGES, *_SLOPES)
        known = np.vstack([known[0] * np.exp(np.outer(np.arange(-youngest, 0), slope)), known])
        younger = np.broadcast_to(
            known[:first] / known[first:][:_FIRST_AGES].mean(axis=0), (first, len(rates))
        )
        whole, part = divmod(lead_in(forecast, book.date), 1)
        return cls(rates[int(whole) :], part, schedule, younger.T[int(whole) :], youngest)

    def fill(self, cells: Array, year: int, ages: tuple[int, int]) -> None:
        """Write a year's rates into cells by (age from 0, draw), for lives between two ages today."""
        first, last = self.schedule.first, len(self.rates) - 1
        if year > last:
            return  # The last year's rates go on for ever.
        rates = self.rates[year]
        if self.part:
            rates = (1 - self.part) * rates + self.part * self.rates[min(year + 1, last)]
        # Closing the table is most of the work, so it is done only in the years that need it.
        until = (
            min(max(ages[1] + year + 2, first + _FIRST_AGES), LAST_AGE + 1) if year < last else LAST_AGE + 1
        )
        cells[first:until] = self.schedule.complete(np.ascontiguousarray(rates), until)
        if ages[0] + year < first:
            cells[:first] = np.outer(self.younger[year], cells[first:][:_FIRST_AGES].mean(axis=0))


def _youngest_known(forecast: Forecast, schedule: Schedule) -> tuple[int, Array]:
    """The first age that a forecast's base table or fit knows, and the central rates from it on.

    They are by (single age, year of the forecast), or have one column that serves for every year.
    """
    if projection := projection_of(forecast):
        table = projection.table
        first, rates = int(table["age"][0]), rates_of(table.values[:, None], 1, None)
        rates = np.pad(rates, [(0, _SLOPE_AGES), (0, 0)], "edge")
    else:
        model = min(forecast.fit.distribution().each(OfModel), key=lambda one: one.data.ages[0], default=None)
        rates, years = forecast.all_rates.values[..., :1].mean(axis=0), forecast.rates["year"].values
        if model and model.data.ages[0] < schedule.first:
            centre = model.centre(max(int(years[-1] - model.data.years[-1]), 1))
            schedule, rates = Schedule(model.data), np.exp(centre.sel(year=years, method="nearest").values)
        first, rates = schedule.first, schedule.complete(rates)
    return first, np.maximum(rates, 1e-12)


@dataclass(frozen=True)
class Mortality:
    """A few tables, and how each life of a book meets them."""

    book: Book
    tables: Sequence[Table]
    #: By (what, life): its table, its table before retirement, the age when it leaves that, and its group.
    kinds: Integers
    #: By (group, age, draw), the rate over the table's. Lives that are not rated are in the first group.
    ratios: Array
    #: What was assumed of the lives that are younger than their forecast.
    notes: Sequence[str]
    #: Takes rates by (..., life, draw), their year and their ages, and gives the rates to use.
    change: Callable[[Array, int, Integers], Array] | None = None

    @classmethod
    def of(cls, futures: Futures) -> Self:
        """Refuse members who are too young for the rates."""
        book, tables, notes = futures.book, list[Table](), []
        group, ratios = member_groups.ratios(futures)
        own, early, ends = np.zeros((3, book.age.size), dtype=np.int64)
        retires = np.zeros(book.age.size, dtype=np.int64)
        retires[: book.size] = np.floor(book.age[: book.size] + book.deferral + 0.5) * (book.deferral > 0)
        for sex, forecast in futures.forecasts.items():
            lives, projection = np.flatnonzero(book.sex == sex), projection_of(forecast)
            own[lives] = len(tables)
            tables.append(table := Table.of(forecast, book))
            if projection and projection.early:
                until = np.maximum(retires[lives], table.youngest)
                ends[lives], early[lives] = until * (until > book.age[lives]), len(tables)
                tables.append(table := Table.of(projection.early, book))
                if table.schedule.end < ends[life := int(lives[ends[lives].argmax()])]:
                    raise InputError(
                        f"{book.describe(life)} meets the table before retirement up to age {ends[life]}, "
                        f"and that table stops at {table.schedule.end - 1}. Give one that reaches the age."
                    )
                lives = lives[ends[lives] > 0]
            notes += _too_young(book, lives[book.age[lives] < table.schedule.first], table, bool(projection))
        return cls(book, tables, np.array([own, early, ends, group]), ratios, notes)

    @property
    def draws(self) -> int:
        return int(self.tables[0].rates.shape[-1])

    def of_draws(self, choose: Callable[[Array], Array]) -> Self:
        """With other draws, which `choose` makes from the last axis of an array."""
        tables = [replace(table, rates=choose(table.rates)) for table in self.tables]
        return replace(self, tables=tables, ratios=choose(self.ratios))

    def mean(self) -> Self:
        """With one draw, of the mean rates."""
        return self.of_draws(partial(np.mean, axis=-1, keepdims=True))  # type: ignore[arg-type]

    def years(self, precision: Any = float) -> Iterator[Rates]:
        """The rates of one year after another. Each can be asked until the next is taken."""
        cells = np.zeros((len(self.tables), LAST_AGE + 1, self.draws), precision)
        ages = int(self.book.age.min()), int(self.book.age.max())
        for year in count():
            for table, own in zip(self.tables, cells, strict=True):
                table.fill(own, year, ages)
            yield partial(self._rates, cells, year)

    def _rates(self, cells: Array, year: int, lives: Integers, ages: Integers) -> Array:
        ages, (own, early, ends, group) = np.minimum(ages + year, LAST_AGE), self.kinds[:, lives]
        rates = cells[np.where(ages < ends, early, own), ages]
        if group.any():
            rates *= self.ratios[group, ages]
        return self.change(rates, year, ages) if self.change else rates


def _too_young(book: Book, lives: Integers, table: Table, is_base_table: bool) -> list[str]:
    """What is assumed of some lives of one sex, who are younger than their forecast. It may refuse them."""
    if not lives.size:
        return []
    sex, first, youngest = book.sex[lives[0]], table.schedule.first, table.youngest
    unknown = lives[book.age[lives] < youngest]
    if youngest > _SAFE_AGE and (members := unknown[unknown < book.size]).size:
        age = int(book.age[life := int(members[book.age[members].argmin()])])
        remedy = (
            "Give a base table that starts that young, or a second one for the younger ages with "
            "--before-retirement (in Python, before_retirement=)."
            if is_base_table
            else f"Forecast from age {age}, with --ages {age}-{min(table.schedule.end - 1, FOLLOW_TO)} "
            "(in Python, data or ages= that start there)."
        )
        others = f"; {members.size - 1:,} more are also too young" * (members.size > 1)
        raise InputError(
            f"{book.describe(life)} is aged {age}, and the {sex} rates start at age {youngest}{others}. "
            f"{remedy}"
        )
    source = "of the base table" if is_base_table else "that the fit learned"
    known = (
        f"The {sex} forecast starts at age {first}, and {lives.size:,} of the lives are younger. From "
        f"{youngest} they meet the rates {source}, which each draw moves as it does those of its first ages."
    )
    extrapolated = (
        f"The {sex} rates start at age {youngest}. They are extrapolated to younger ages for "
        f"{unknown.size:,} of the lives, along their slope over age."
    )
    return [known] * (youngest < first) + [extrapolated] * (unknown.size > 0)
