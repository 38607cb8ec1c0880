"""The rates that a book meets: a forecast for each sex, at single ages, by year from the valuation date."""

import calendar
import datetime
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Self, TypeAlias

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast, is_apart
from stackmort.data.vocabulary import sex_in, sex_of
from stackmort.data.words import listing, quote
from stackmort.errors import InputError
from stackmort.life_tables.lives import FOLLOW_TO, data_of, years_followed
from stackmort.life_tables.schedule import LAST_AGE, SOUND_AGE, Schedule
from stackmort.reading.members.book import Book
from stackmort.valuation.projection import projection_of, source_of

Forecasts: TypeAlias = (
    Forecast | Mapping[tuple[str, str], Forecast] | Mapping[str, Forecast] | Sequence[Forecast]
)


@dataclass(frozen=True)
class Futures:
    """Forecasts by sex, in which draw k is the same future. An empty key is a forecast of no stated sex."""

    forecasts: Mapping[str, Forecast]
    date: datetime.date
    #: False fixes the ratios of a rated scheme's groups at what is expected.
    has_basis: bool = True

    @classmethod
    def of(cls, forecasts: Forecasts, date: datetime.date | str | None = None) -> Self:
        """Sort forecasts by sex. The valuation date is by default their first day."""
        by_sex = _by_sex(forecasts)
        if len(counts := {forecast.rates.sizes["draw"] for forecast in by_sex.values()}) > 1:
            raise InputError(
                f"The forecasts have {' and '.join(map(str, sorted(counts)))} draws. Fit a Panel of both "
                "sexes and forecast it once, so that they meet the same futures."
            )
        return cls(by_sex, valuation_date(date, [_first_year(forecast) for forecast in by_sex.values()]))

    @property
    def draws(self) -> xr.DataArray:
        """The coordinate ``draw``, with each one's ``member`` if that is the same for every sex."""
        labels = [forecast.rates["draw"] for forecast in self.forecasts.values()]
        same = all(labels[0].identical(other) for other in labels)
        return labels[0] if same else labels[0].reset_coords(drop=True)

    @property
    def seed(self) -> int:
        return next(iter(self.forecasts.values())).seed

    @property
    def sources(self) -> dict[tuple[str, str], Forecast]:
        """The forecasts that bring the improvements, by (population, sex). A prescribed scale is none."""
        sources = {sex: source_of(forecast) for sex, forecast in self.forecasts.items()}
        return {(one.fit.data.name, sex): one for sex, one in sources.items() if not projection_of(one)}

    @cached_property
    def before_retirement(self) -> "Futures":
        """The futures of the years before retirement, for the sexes that have a second table for them."""
        fits = {sex: projection_of(forecast) for sex, forecast in self.forecasts.items()}
        return Futures({sex: fit.early for sex, fit in fits.items() if fit and fit.early}, self.date)

    def forecast(self, sex: str) -> Forecast:
        return self.forecasts[self._key(sex)]

    def schedule(self, sex: str) -> Schedule:
        return self._schedules[self._key(sex)]

    def horizon(self, sex: str) -> int:
        """The years from the valuation date after which the rates stay as they are."""
        forecast = self.forecast(sex)
        return forecast.rates.sizes["year"] - int(years_since(_first_year(forecast), self.date))

    def rates(self, sex: str, year: int, until: int) -> Array:
        """The force of mortality in a year from the valuation date, by (age, draw).

        The ages run from the schedule's first up to `until`, or to its open last one.
        """
        future = self.forecast(sex).all_rates.values.T
        whole, part = divmod(years_since(_first_year(self.forecast(sex)), self.date), 1)
        rates, following = (future[min(year + int(whole) + ahead, len(future) - 1)] for ahead in (0, 1))
        rates = (1 - part) * rates + part * following if part else rates
        return self.schedule(sex).complete(np.ascontiguousarray(rates), None, min(until, LAST_AGE + 1))

    def early_until(self, book: Book) -> NDArray[np.int64]:
        """For each life, the age up to which it meets `before_retirement`; 0 for one that never does."""
        ends = np.zeros(book.age.size, dtype=np.int64)
        ends[: book.size] = np.floor(book.age[: book.size] + book.deferral + 0.5) * (book.deferral > 0)
        for sex in book.sexes:
            lives, has_table = book.sex == sex, self._key(sex) in self.before_retirement.forecasts
            ends[lives] = np.maximum(ends[lives], self.schedule(sex).first) * has_table
        return np.where(ends > book.age, ends, 0)

    def check(self, book: Book) -> list[str]:
        """Refuse a book that these futures cannot value, and give the doubts about one that they can."""
        self.check_sexes(book)
        doubts = self.check_youngest(book)
        for sex in book.sexes:
            schedule, data = self.schedule(sex), self.forecast(sex).fit.data
            if not schedule.can_close:
                raise InputError(
                    f"The forecast stops at age {schedule.end - 1}, which is too young to value pensions for "
                    f"life. Forecast up to age {SOUND_AGE} or more."
                )
            if schedule.is_rough:
                doubts.append(
                    f"The rates have no detail from age {schedule.end} on, so this value is rough. "
                    f"{schedule.closure()} Use data up to age {SOUND_AGE} or more."
                )
            if not data.sex and {sex_in(data.name), sex} == {"male", "female"}:
                doubts.append(
                    f"{sex.capitalize()} lives are valued on {quote(data.name)}, which is of the other sex."
                )
        used = [self.forecast(sex) for sex in book.sexes]
        are_apart = any(map(is_apart, used)) or len({one.seed for one in used}) > 1
        if len(used) > 1 and self.draws.size > 1 and are_apart:
            doubts.append(
                "The sexes' forecasts were drawn apart, so the mean value holds, but its spread and its high "
                "quantiles do not. Fit a Panel of both sexes, and forecast it once."
            )
        return list(dict.fromkeys(doubts + self._check_horizon(book)))

    def check_youngest(self, book: Book) -> list[str]:
        """Refuse members who are too young for the rates, and tell of spouses who are."""
        notes, ends = [], self.early_until(book)
        for sex in book.sexes:
            lives = np.flatnonzero(book.sex == sex)
            schedule = (self.before_retirement if ends[lives].any() else self).schedule(sex)
            if schedule.end < ends[lives].max():
                life = int(lives[ends[lives].argmax()])
                raise InputError(
                    f"{book.describe(life)} meets the table before retirement up to age {ends[life]}, and "
                    f"that table stops at {schedule.end - 1}. Give one that reaches the age."
                )
            first = np.where(ends[lives] > 0, schedule.first, self.schedule(sex).first)
            young = lives[book.age[lives] < first]
            if (members := young[young < book.size]).size:
                life = int(members[book.age[members].argmin()])
                age, others = int(book.age[life]), members.size - 1
                raise InputError(
                    f"{book.describe(life)} is aged {age}, and the {sex} rates start at age {schedule.first}"
                    f"{f'; {others:,} more are also too young' if others else ''}. {self._younger(sex, age)}"
                )
            if young.size:
                notes.append(
                    f"The {sex} rates start at age {schedule.first}. They are extrapolated to younger ages "
                    f"for {young.size:,} spouse{'s' * (young.size > 1)}, along their slope over age."
                )
        return notes

    def _younger(self, sex: str, age: int) -> str:
        """How to get rates from an age."""
        fit, source = projection_of(forecast := self.forecast(sex)), source_of(forecast)
        if fit and (source is forecast or source.fit.data.ages[0] <= age):
            return (
                "Give a base table that starts that young, or a second one for the younger ages with "
                "--before-retirement (in Python, before_retirement= of project)."
            )
        return (
            f"Forecast from age {age}, with --ages {age}-{min(self.schedule(sex).end - 1, FOLLOW_TO)} "
            "(in Python, data or ages= that start there). A base table must start that young too."
        )

    def _check_horizon(self, book: Book) -> list[str]:
        doubts = []
        needed = horizon_needed(book, min(map(_first_year, self.forecasts.values())))
        remedy = f"Use fit.forecast(horizon={needed}), which needs no refit."
        for sex in book.sexes:
            age, years = int(book.age[book.sex == sex].min()), self.horizon(sex)
            if years >= years_followed(age, None):
                continue
            cause = f"The youngest {sex} life is {age} on {self.date}, and the forecast"
            if years < 1 or age + years < SOUND_AGE:
                raise InputError(f"{cause}'s horizon is {self.forecast(sex).rates.sizes['year']}. {remedy}")
            doubts.append(
                f"{cause} follows that life only to age {age + years}. Mortality then stops improving, which "
                f"lowers the value a little. {remedy}"
            )
        return doubts

    def check_sexes(self, book: Book) -> None:
        """Refuse a book that has lives of a sex with no forecast."""
        lacking = [sex for sex in book.sexes if sex not in self.forecasts]
        if not lacking or ("" in self.forecasts and len(book.sexes) == 1):
            return
        sex, life = lacking[0], int(np.argmax(book.sex == lacking[0]))
        covered = " and ".join(name or "no stated sex" for name in self.forecasts)
        unisex = " For a unisex value, write total as every sex." if "total" in self.forecasts else ""
        raise InputError(
            f"{book.describe(life)} is {sex}, and the forecast is for {covered}. Forecast men and women "
            f"together with --sex both (in Python, fit a Panel of the two).{unisex}"
        )

    def _key(self, sex: str) -> str:
        return sex if sex in self.forecasts else ""

    @cached_property
    def _schedules(self) -> dict[str, Schedule]:
        return {sex: Schedule.of(data_of(forecast)) for sex, forecast in self.forecasts.items()}


def valuation_date(date: datetime.date | str | None, first_years: Sequence[int]) -> datetime.date:
    """The given date, or else the first day of forecasts that start in these years."""
    first = datetime.date(max(first_years), 1, 1)
    if date is None:
        if min(first_years) < first.year:
            raise InputError(
                f"The forecasts start in {min(first_years)} and {first.year}. Fit both to the same years, or "
                "give the valuation date."
            )
        return first
    try:
        day = datetime.date.fromisoformat(str(date).strip()[:10])
    except ValueError:
        raise InputError(f"The valuation date is {date!r}. Write it as {first}.") from None
    # The end of 31 December is the start of the next year.
    if (first - day).days > 1:
        raise InputError(
            f"The valuation date is {day}, and the forecast starts on {first}. Value on that date or later, "
            f"or fit the years up to {day.year - 1}."
        )
    return day


def years_since(year: int, date: datetime.date) -> float:
    """The time from the start of a year to a date; never negative."""
    days = (date - datetime.date(date.year, 1, 1)).days
    return max(date.year - year + days / (365 + calendar.isleap(date.year)), 0)


def horizon_needed(book: Book, first_year: int) -> int:
    """The horizon that the youngest life needs, of a forecast that starts in `first_year`."""
    lead_in = math.ceil(years_since(first_year, book.date))
    return lead_in + years_followed(int(book.age.min()), None)


def _first_year(forecast: Forecast) -> int:
    return int(forecast.rates["year"].values[0])


def _by_sex(forecasts: Forecasts) -> dict[str, Forecast]:
    given = [forecasts] if isinstance(forecasts, Forecast) else forecasts
    pairs = list(
        given.items()
        if isinstance(given, Mapping)
        else enumerate(given)
        if isinstance(given, list | tuple)
        else []
    )
    if not pairs or not all(isinstance(forecast, Forecast) for _, forecast in pairs):
        raise InputError(
            f"Expected a Forecast, or one for each sex, but got {type(forecasts).__name__}. "
            "A fit gives a forecast with fit.forecast(horizon=50)."
        )
    by_sex: dict[str, Forecast] = {}
    for key, forecast in pairs:
        label, stated = key[-1] if isinstance(key, tuple) else key, forecast.fit.data.sex
        sex = known_sex(label) or known_sex(stated)
        if known_sex(stated) not in ("", "total", sex):
            raise InputError(f"The forecast given for {sex} lives is of {stated} ones. Check the keys.")
        if sex in by_sex:
            raise InputError(
                f"There are several {sex or 'unsexed'} forecasts in {listing(key for key, _ in pairs)}. "
                "Give one for each sex, as in {'male': futures[country, 'male'], 'female': ...}."
            )
        by_sex[sex] = forecast
    return by_sex


def known_sex(label: object) -> str:
    """``male``, ``female``, ``total`` or an empty string."""
    return sex_of(label) if isinstance(label, str) else ""
