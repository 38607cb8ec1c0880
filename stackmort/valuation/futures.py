"""The futures that a book meets: a forecast for each sex, given outright or drawn from a fit."""

import datetime
from collections.abc import Callable, Iterable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property
from os import PathLike
from typing import Any, Self, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.fit import Fit, check_forecast_size
from stackmort.core.forecast import Forecast, is_apart, redraw
from stackmort.core.panel_fit import PanelFit
from stackmort.core.plausibility import unchecked
from stackmort.core.predictive import Given, Predictive
from stackmort.core.saved import load_fit
from stackmort.data.vocabulary import sex_in, sex_of
from stackmort.data.words import listing, quote
from stackmort.errors import InputError, require_choice
from stackmort.life_tables.lives import data_of, years_followed
from stackmort.reading.members.book import Book
from stackmort.runtime.files import expand
from stackmort.survival.schedule import SOUND_AGE, Schedule
from stackmort.valuation.projection import projected_again, source_of

Forecasts: TypeAlias = Forecast | Mapping[Any, Forecast]
Fitted: TypeAlias = Fit | PanelFit | str | PathLike[str]


def outline(given: Any, population: str | None = None, **chosen: Any) -> tuple[dict[str, Forecast], int, Any]:
    """One draw of one year for each sex of a fit, which `drawn` makes whole; the draws to make; and the file.

    `given` is a fit, its file or its folder. An option of the forecast that is None is the saved one, if any.
    """
    fit, options = given, dict[str, Any]()
    if not isinstance(given, Fit | PanelFit):
        fit, options = load_fit(given := path / "fit.nc" if (path := expand(given)).is_dir() else path)
    options |= {name: value for name, value in chosen.items() if value is not None}
    with unchecked():
        parts = fit.forecast(**options | {"horizon": 1, "draws": 1})
    if population:
        if not isinstance(parts, Mapping):
            raise InputError(
                "This fit is of one population. Leave --population out (in Python, population=)."
            )
        require_choice("population", population, dict(parts.keys()))
        parts = {key: parts[key] for key in parts if key[0] == population}
    return by_sex(parts), options.get("draws", 4000), given


def drawn(first: Forecast, horizon: int, draws: int) -> Forecast:
    """A part of an `outline`, as its fit would forecast it."""
    check_forecast_size(horizon, draws, first.all_rates.sizes["age"])
    return redraw(first, first.distribution, horizon=horizon, draws=draws)


@dataclass(frozen=True)
class Futures:
    """A forecast for each sex of a book, in which draw k is the same future."""

    book: Book
    forecasts: dict[str, Forecast]
    #: False fixes the ratios of a rated scheme's groups at what is expected.
    has_basis: bool = True
    #: If known, for each sex of a scheme: the sex, and its nation's data and next rates by (draw, age).
    nations: Sequence[tuple[str, Any, Any]] = ()

    @classmethod
    def of(cls, book: Book, given: Mapping[str, Forecast]) -> Self:
        """From what `by_sex` gives. Men come first, however they were given."""
        forecasts = {}
        for sex in book.sexes[::-1]:
            if (key := sex if sex in given or len(book.sexes) > 1 else "") not in given:
                unisex = " For a unisex value, write total as every sex." * ("total" in given)
                raise InputError(
                    f"{book.describe(int(np.argmax(book.sex == sex)))} is {sex}, and the forecast is for "
                    f"{' and '.join(given) or 'no stated sex'}. Forecast men and women together with --sex "
                    f"both (in Python, fit a Panel of the two).{unisex}"
                )
            forecasts[sex] = given[key]
        if len(counts := {len(forecast.rates) for forecast in forecasts.values()}) > 1:
            raise InputError(
                f"The forecasts have {min(counts)} and {max(counts)} draws. Fit a Panel of both "
                "sexes and forecast it once, so that they meet the same futures."
            )
        valuation_date(book.date, forecasts)
        return cls(book, forecasts)

    @cached_property
    def draws(self) -> xr.DataArray:
        """The coordinate ``draw``, with each one's ``member`` if that is the same for every sex."""
        first, *others = (forecast.rates["draw"] for forecast in self.forecasts.values())
        return first if all(map(first.identical, others)) else first.reset_coords(drop=True)

    @cached_property
    def sources(self) -> dict[str, Forecast]:
        """By sex, the forecast that moves a base table, or else the forecast itself."""
        return {sex: source_of(forecast) for sex, forecast in self.forecasts.items()}

    @cached_property
    def distributions(self) -> dict[str, Predictive]:
        """Those of the `sources`."""
        return {sex: source.distribution for sex, source in self.sources.items()}

    def with_sources(self, make: Callable[[str, Forecast], Forecast]) -> Self:
        """On the same base tables, with what `make` gives for each sex and its source."""
        made = {sex: projected_again(one, make(sex, source_of(one))) for sex, one in self.forecasts.items()}
        return replace(self, forecasts=made)

    def central(self, members: Iterable[str] = ()) -> Self:
        """The centre of the distribution as one draw; or as a draw for each of some members of a mixture.

        It lasts for the book, and for those who are 45, whose life expectancy is stated.
        """
        horizon = horizon_needed(self.book, self.sources, 45)

        def centre(sex: str, source: Forecast) -> Forecast:
            whole = self.distributions[sex]
            if not isinstance(whole, Given):
                # Draws that came from another program end where they end.
                with suppress(InputError):
                    parts = [whole.only(name) for name in members] or [whole]
                    rates = whole.label(np.exp([part.centre(horizon) for part in parts]))
                    return Forecast(rates, source.fit, source.seed, source.jump_off)
            return replace(source, rates=source.rates.mean("draw").expand_dims(draw=[0]))

        # Members are compared, so no chance in the ratios of a rated scheme's groups may set them apart.
        return replace(self.with_sources(centre), has_basis=False)

    def doubts(self) -> list[str]:
        """Refuse futures that stop too young or too soon, and give the doubts about those that do not."""
        book, doubts = self.book, []
        remedy = (
            f"Use fit.forecast(horizon={horizon_needed(book, self.forecasts)}), which needs no refit, or "
            "give the fit itself."
        )
        for sex, forecast in self.forecasts.items():
            schedule, data = Schedule(data_of(forecast)), forecast.fit.data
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
            age = int(book.age[book.sex == sex].min())
            horizon = forecast.rates.sizes["year"]
            if (years := horizon - int(lead_in(forecast, book.date))) < years_followed(age):
                cause = f"The youngest {sex} life is {age} on {book.date}, and the forecast"
                if years < 1 or age + years < SOUND_AGE:
                    raise InputError(f"{cause}'s horizon is {horizon}. {remedy}")
                doubts.append(
                    f"{cause} follows that life only to age {age + years}. Mortality then stops improving, "
                    f"which lowers the value a little. {remedy}"
                )
        # Only parts of one joint forecast share their chance.
        seeds = {sex if is_apart(one) else one.seed for sex, one in self.forecasts.items()}
        if self.draws.size > 1 and len(seeds) > 1:
            doubts.append(
                "The sexes' forecasts were drawn apart, so the mean value holds, but its spread and its high "
                "quantiles do not. Fit a Panel of both sexes, and forecast it once."
            )
        return doubts


def by_sex(given: Any) -> dict[str, Forecast]:
    """Forecasts by their sex, which is an empty string if it is not stated."""
    found = {}
    for key, part in given.items() if isinstance(given, Mapping) and given else [("", given)]:
        if not isinstance(part, Forecast):
            raise InputError(
                f"Expected a fit, a forecast, or a forecast for each sex, but got {type(part).__name__}. "
                "A fit gives a forecast with fit.forecast(horizon=50)."
            )
        stated = known_sex(part.fit.data.sex)
        sex = known_sex(key[-1] if isinstance(key, tuple) else key) or stated
        if stated not in ("", "total", sex):
            raise InputError(f"The forecast given for {sex} lives is of {stated} ones. Check the keys.")
        if sex in found:
            raise InputError(
                f"There are several {sex or 'unsexed'} forecasts in {listing(given)}. "
                "Choose among a fit's with --population NAME (in Python, population=). Or give one forecast "
                "for each sex, as in {'male': futures[country, 'male'], 'female': ...}."
            )
        found[sex] = part
    return found


def known_sex(label: object) -> str:
    """``male``, ``female``, ``total`` or an empty string."""
    return sex_of(label) if isinstance(label, str) else ""


def valuation_date(date: datetime.date | str | None, parts: Mapping[str, Forecast]) -> datetime.date:
    """The given date, or else the first day of these forecasts."""
    years = set(map(first_year, parts.values()))
    first = datetime.date(max(years, default=1), 1, 1)
    if date is None and len(years) > 1:
        raise InputError(
            f"The forecasts start in {min(years)} and {first.year}. Fit both to the same years, or give the "
            "valuation date."
        )
    try:
        day = datetime.date.fromisoformat(str(date or first).strip()[:10])
    except ValueError:
        raise InputError(f"The valuation date is {date!r}. Write it in the form 2024-12-31.") from None
    # The end of 31 December is the start of the next year.
    if (first - day).days > 1:
        raise InputError(
            f"The valuation date is {day}, and the forecast starts on {first}. Value on that date or later, "
            f"or fit the years up to {day.year - 1}."
        )
    return day


def first_year(forecast: Forecast) -> int:
    return int(forecast.rates["year"][0])


def lead_in(part: Forecast, date: datetime.date) -> float:
    """The years from the start of a forecast to a date; never negative."""
    day = pd.Timestamp(date)
    return max(day.year - first_year(part) + (day.day_of_year - 1) / (365 + day.is_leap_year), 0)


def horizon_needed(book: Book, parts: Mapping[str, Forecast], age: float = np.inf) -> int:
    """The horizon that takes a book's youngest life to old age, and one of `age` too."""
    lead = max(lead_in(part, book.date) for part in parts.values())
    return int(np.ceil(lead)) + years_followed(int(book.age.min(initial=age)))
