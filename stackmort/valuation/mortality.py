"""The force of mortality that each life of a book meets, year by year from the valuation date."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import count
from typing import Self

import numpy as np

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.core.predictive import OfModel
from stackmort.data.limits import LAST_AGE
from stackmort.errors import InputError
from stackmort.life_tables.lives import FOLLOW_TO, data_of
from stackmort.reading.members.book import Book
from stackmort.survival.intervals import rates_of
from stackmort.survival.schedule import Schedule
from stackmort.valuation import member_groups
from stackmort.valuation.futures import Futures, lead_in
from stackmort.valuation.projection import projection_of

#: One year's rates by (..., life, draw), from some lives and their whole ages by (..., life) today.
Rates = Callable[[np.ndarray, np.ndarray], Array]

#: The ages below a forecast move with the rates of its first so many.
_FIRST_AGES = 5
#: Below all that is known, the log rate keeps the slope of this many ages, within these bounds.
_SLOPE_AGES, _SLOPES = 10, (0.05, 0.12)
#: So few die under this age that rates extrapolated from it serve for members too.
_SAFE_AGE = 35


class Table:
    """How one forecast's rates are taken to the valuation date, and to every age of life."""

    def __init__(self, forecast: Forecast, book: Book) -> None:
        self.schedule = Schedule(data_of(forecast))
        #: The valuation date lies so many whole years, and a part of one, into the forecast.
        self._skipped, self._part = divmod(lead_in(forecast, book.date), 1)
        #: The least and the greatest age that the book meets in its first year.
        self._ages = int(book.age.min()), int(book.age.max()) + 1
        #: The first age whose rates are not extrapolated.
        self.youngest = first = self.schedule.first
        if self._ages[0] < first:
            self.youngest, known = _youngest_known(forecast, self.schedule)
            known = known.clip(1e-12)
            slope = np.clip(np.log(known[_SLOPE_AGES] / known[0]) / _SLOPE_AGES, *_SLOPES)
            known = np.vstack([known[0] * np.exp(np.outer(np.arange(-self.youngest, 0), slope)), known])
            #: By (age from 0, year): the ages below the forecast's, as multiples of the mean of its first.
            self._younger = known[:first] / known[first:][:_FIRST_AGES].mean(axis=0)

    def fill(self, cells: Array, rates: Array, year: int) -> None:
        """From rates by (year, age, draw), write those that the book meets in a year, by (age, draw)."""
        first = self.schedule.first
        last = len(rates) - 1
        row = int(self._skipped) + year
        if row > last:
            return  # The last year's rates go on for ever.
        met = rates[row]
        if self._part:
            met = met + self._part * (rates[min(row + 1, last)] - met)
        # Copying rates and closing the table are most of the work, so only the ages that are met are made.
        youngest, oldest = np.add(self._ages, year).clip([first, first + _FIRST_AGES], LAST_AGE)
        until = oldest + 1 if row < last else None
        cells[youngest:until] = self.schedule.complete(met, until)[youngest - first :]
        if self._ages[0] + year < first:
            younger = self._younger.take(row, axis=1, mode="clip")
            cells[:first] = np.outer(younger, cells[first:][:_FIRST_AGES].mean(axis=0))


def _youngest_known(forecast: Forecast, schedule: Schedule) -> tuple[int, Array]:
    """The first age that a forecast's base table or fit knows, and the central rates from it on.

    They are by (single age, year of the forecast), or have one column that serves for every year.
    """
    if projection := projection_of(forecast):
        table = np.pad(projection.table.values, (0, _SLOPE_AGES), "edge")
        return int(projection.table["age"][0]), rates_of(table[:, None], 1, None)
    rates = forecast.all_rates.values[..., :1].mean(axis=0)
    years = forecast.rates["year"].values
    for model in forecast.fit.distribution().each(OfModel):
        if model.data.ages[0] < schedule.first:
            centre = model.centre(max(int(years[-1] - model.data.years[-1]), 1))
            schedule = Schedule(model.data)
            rates = np.exp(centre.sel(year=years, method="nearest").values)
    return schedule.first, schedule.complete(rates)


@dataclass(frozen=True)
class Mortality:
    """A few tables, and how each life of a book meets them."""

    #: Each table's rates by (year, age, draw).
    tables: dict[Table, Array]
    #: By (what, life): its table, its table before retirement, the age when it leaves that, and its group.
    kinds: np.ndarray
    #: By (group, age, draw), the rate over the table's. Lives that are not rated are in the first group.
    ratios: Array
    #: What was assumed of the lives that are younger than their forecast.
    notes: list[str]
    #: Takes rates by (..., life, draw), their year and their ages, and gives the rates to use.
    change: Callable[[Array, int, np.ndarray], Array] | None = None

    @classmethod
    def of(cls, futures: Futures) -> Self:
        """Refuse members who are too young for the rates."""
        book, tables, notes = futures.book, dict[Table, Array](), list[str]()
        own, early, ends, group = kinds = np.zeros((4, book.age.size), np.int16)
        group[:], ratios = member_groups.ratios(futures)
        deferral = np.pad(book.deferral, (0, book.partner.size))
        for sex, forecast in futures.forecasts.items():
            lives, projection = book.sex == sex, projection_of(forecast)
            own[lives] = len(tables)
            tables[table := Table(forecast, book)] = forecast.all_rates.values.T
            if projection and projection.early:
                until = np.maximum(np.floor(book.age + deferral + 0.5) * (deferral > 0), table.youngest)
                lives &= until > book.age
                ends[lives], early[lives] = until[lives], len(tables)
                tables[table := Table(projection.early, book)] = projection.early.all_rates.values.T
                for life in np.flatnonzero(lives & (ends > table.schedule.end)).tolist():
                    raise InputError(
                        f"{book.describe(life)} meets the table before retirement up to age {ends[life]}, "
                        f"and that table stops at {table.schedule.end - 1}. Give one that reaches the age."
                    )
            notes += _too_young(book, sex, lives, table, bool(projection))
        return cls(tables, kinds, ratios, notes)

    @property
    def draws(self) -> int:
        return self.ratios.shape[-1]

    def of_draws(self, choose: Callable[[Array], Array]) -> Self:
        """With other draws, which `choose` makes from the last axis of an array."""
        tables = {table: choose(rates) for table, rates in self.tables.items()}
        return replace(self, tables=tables, ratios=choose(self.ratios))

    @cached_property
    def mean(self) -> Self:
        """With one draw, of the mean rates."""
        return self.of_draws(lambda drawn: drawn.mean(axis=-1, keepdims=True))

    def years(self, precision: type) -> Iterator[Rates]:
        """The rates of one year after another. Each can be asked until the next is taken."""
        cells: Array = np.zeros((len(self.tables), LAST_AGE + 1, self.draws), precision)
        for year in count():
            for own, (table, rates) in zip(cells, self.tables.items(), strict=True):
                table.fill(own, rates, year)
            yield partial(self._rates, cells, year)

    def _rates(self, cells: Array, year: int, lives: np.ndarray, ages: np.ndarray) -> Array:
        ages = np.minimum(ages + year, LAST_AGE)
        own, early, ends, group = self.kinds[:, lives]
        rates = cells[np.where(ages < ends, early, own), ages]
        if group.any():
            rates *= self.ratios[group, ages]
        return self.change(rates, year, ages) if self.change else rates


def _too_young(book: Book, sex: str, lives: np.ndarray, table: Table, is_base_table: bool) -> Iterator[str]:
    """What is assumed of those among some lives who are younger than their forecast. It may refuse them."""
    first, youngest = table.schedule.first, table.youngest
    below = lives & (book.age < first)
    unknown = lives & (book.age < youngest)
    if youngest > _SAFE_AGE and (members := np.flatnonzero(unknown[: book.size])).size:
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
    if youngest < first and below.any():
        source = "of the base table" if is_base_table else "that the fit learned"
        yield (
            f"The {sex} forecast starts at age {first}, and {below.sum():,} of the lives are younger. From "
            f"{youngest} they meet the rates {source}, which each draw moves as it does those of its first "
            "ages."
        )
    if unknown.any():
        yield (
            f"The {sex} rates start at age {youngest}. They are extrapolated to younger ages for "
            f"{unknown.sum():,} of the lives, along their slope over age."
        )
