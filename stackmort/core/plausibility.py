"""Checks that a forecast is believable, whatever made it.

Validation reaches ten years, and users take fifty. These checks ask only that the futures stay within what
national populations have done in peacetime. They read the draws of a few years, so they cost milliseconds.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import PlausibilityWarning

Kind = Literal["collapse", "runaway", "deterioration", "age profile", "sexes", "upheaval"]

#: The share of the futures that may be implausible: what lies beyond one end of a 95% interval.
_TOLERATED = 0.025
#: Life expectancy is judged at this age, if the ages reach the second.
_AGE, _OLD_ENOUGH = 65, 70
#: It may lose so many years. It may gain as many, and a little more each year than any country has for long.
_MOST_LOST, _MOST_GAINED_A_YEAR = 2.0, 0.22
#: A change in death rates is lasting if it holds over a forecast's last 30 years, or over all of 20 or more.
_LONG, _LASTING = 20, 30
#: The yearly rise and fall that may last, at these ages.
_MOST_RISE, _MOST_FALL, _TREND_AGES = 0.005, 0.06, (20, 90)
#: Between these ages a band's rate may be this much under that of a younger band.
_MOST_DIP, _ADULT_AGES = 0.1, (35, 95)
_BAND = 5  # years of age; single ages are noisy
#: An upheaval is a rise of this share within so many years, at these ages.
_UPHEAVAL, _UPHEAVAL_YEARS, _UPHEAVAL_AGES = 0.1, 7, (30, 75)
_PANDEMIC, _HISTORY = (2020, 2021, 2022), 40

_is_checked: ContextVar[bool] = ContextVar("is_checked", default=True)


@dataclass(frozen=True)
class Doubt:
    """One reason not to rely on a forecast."""

    kind: Kind
    #: The models that are responsible. There are none if the data are.
    members: tuple[str, ...]
    #: Whole sentences: what is wrong, who is responsible, and what to do.
    text: str


def doubts(source: Forecast | Mapping[Key, Forecast]) -> list[Doubt]:
    """What is implausible in a forecast, or in the parts of a joint one. It is empty for most."""
    if isinstance(source, Forecast):
        futures = _Futures(source)
        found = [*futures.life_expectancy(), *futures.trends(), futures.age_profile()]
        return [doubt for doubt in (*found, _upheaval(source.fit.with_shocks or source.fit.data)) if doubt]
    found = [
        Doubt(doubt.kind, doubt.members, f"{' '.join(key).strip()}: {doubt.text}")
        for key, forecast in source.items()
        for doubt in doubts(forecast)
    ]
    for country, sex in source:
        if sex == "male" and (country, "female") in source:
            found.append(_sexes(country, _Futures(source[country, sex]), _Futures(source[country, "female"])))
    return [doubt for doubt in found if doubt]


def warn_of_doubts(source: Forecast | Mapping[Key, Forecast]) -> None:
    """Give a `PlausibilityWarning` for each doubt, on behalf of the public function that calls this."""
    for doubt in doubts(source) if _is_checked.get() else ():
        warnings.warn(doubt.text, PlausibilityWarning, stacklevel=3)


@contextmanager
def unchecked() -> Iterator[None]:
    """No forecast warns within this block, in this thread. It is for forecasts that no user asked for."""
    token = _is_checked.set(False)
    try:
        yield
    finally:
        _is_checked.reset(token)


class _Futures:
    """A forecast's draws, and the model that made each."""

    def __init__(self, forecast: Forecast) -> None:
        self.rates, self.data = forecast.all_rates.transpose("draw", "age", "year"), forecast.fit.data
        self.ages, self.years = self.rates["age"].values, self.rates["year"].values
        self.widths = self.rates["age_width"].values
        self.middles = self.ages + np.minimum(self.widths, 10) / 2
        names = self.rates["member"].values if "member" in self.rates.coords else forecast.fit.model.name
        self.members: NDArray[Any] = np.broadcast_to(names, len(self.rates))
        self.age = max(_AGE, int(self.ages[0]))

    def log_rates(self, year: int) -> Array:
        """By (draw, age)."""
        return np.log(np.clip(self.rates.values[..., year - self.years[0]], 1e-12, 1e3))

    def expectancy(self, log_rates: Array, age: int) -> Array:
        """Life expectancy by draw, roughly: above the last age the rates follow Gompertz's law."""
        ages = np.arange(age, 125) + 0.5
        rows = np.maximum(np.searchsorted(self.ages, ages) - 1, 0)
        hazard = np.exp(log_rates[:, rows] + 0.1 * (ages - self.middles[rows]))
        return 0.5 + np.exp(-hazard.cumsum(axis=1)).sum(axis=1)

    def today(self) -> Array:
        """Log rates (1, age): the first year's median, scaled to the deaths of the last three years."""
        start, data = np.median(self.log_rates(self.years[0]), axis=0, keepdims=True), self.data
        if not data.has_counts:
            return start
        cells = data.observed.values & np.isin(data.ages, self.ages[self.middles >= self.age])[:, None]
        cells[:, np.flatnonzero(cells.any(axis=0))[:-3]] = False
        rates = np.exp(np.interp(data.ages, self.ages, start[0]))[:, None]
        actual, expected = (
            table[cells].sum() for table in (data.deaths.values, rates * data.exposure.values)
        )
        # A small population's deaths are mostly chance, so they move the start little.
        return start + np.log((actual + 100) / (expected + 100))

    def life_expectancy(self) -> Iterator[Doubt | None]:
        """Collapse and runaway, each in the worst of three years."""
        if self.middles[-1] < _OLD_ENOUGH:
            return
        years = np.unique(self.years[[0, self.years.size // 2, -1]])[::-1]
        values = np.array([self.expectancy(self.log_rates(year), self.age) for year in years])
        # Not knowing a small population's level is no fault. So each future counts from its own first year,
        # and only the step from today to its model's median in that year is added.
        medians = pd.Series(values[-1]).groupby(self.members).transform("median").to_numpy()
        gains = values - values[-1] + medians - self.expectancy(self.today(), self.age)
        most = np.ceil(_MOST_LOST + _MOST_GAINED_A_YEAR * (years - self.years[0] + 1))
        for kind, side, limits, beyond in (
            ("collapse", "below", np.full(years.size, _MOST_LOST), gains < -_MOST_LOST),
            ("runaway", "above", most, gains > most[:, None]),
        ):
            worst = beyond.sum(axis=1).argmax()
            yield _blame(
                kind,  # type: ignore[arg-type]
                beyond[worst],
                self.members,
                f"life expectancy at {self.age} is more than {limits[worst]:.0f} years {side} today's in "
                f"{years[worst]}",
            )

    def trends(self) -> Iterator[Doubt | None]:
        """Rates that keep rising, or keep falling faster than any have, in a member's average future."""
        labels, bands = self._bands(*_TREND_AGES)
        if self.years.size < _LONG or not labels:
            return
        first, last = self.years[-_LASTING - 1 :][[0, -1]]
        rises = (self.log_rates(last) - self.log_rates(first)) @ bands / (last - first)
        for kind, verb, sign, limit in (
            ("deterioration", "rise", 1, _MOST_RISE),
            ("runaway", "fall", -1, _MOST_FALL),
        ):
            beyond, band, size = self._in_the_mean(sign * rises, limit)
            yield _blame(
                kind,  # type: ignore[arg-type]
                beyond,
                self.members,
                f"death rates are expected to {verb} from {first} to {last}, by as much as "
                f"{abs(np.expm1(sign * size)):.1%} a year at ages {labels[band]}",
            )

    def age_profile(self) -> Doubt | None:
        """Rates that fall with adult age in the last year, in a member's average future."""
        labels, bands = self._bands(*_ADULT_AGES)
        if len(labels) < 2:
            return None
        levels = self.log_rates(self.years[-1]) @ bands
        younger, older = np.triu_indices(len(labels), 1)
        beyond, pair, size = self._in_the_mean(levels[:, younger] - levels[:, older], _MOST_DIP)
        return _blame(
            "age profile",
            beyond,
            self.members,
            f"death rates fall with age: in {self.years[-1]} those at {labels[older[pair]]} are expected "
            f"to be {-np.expm1(-size):.0%} lower than those at {labels[younger[pair]]}",
        )

    def _bands(self, first: int, last: int) -> tuple[list[str], Array]:
        """The labels of bands of ages, and the (age, band) matrix that averages over them."""
        band = np.where((self.ages >= first) & (self.ages + self.widths <= last), self.ages // _BAND, -1)
        inside = band[:, None] == np.unique(band[band >= 0])
        labels = [f"{self.ages[rows][0]}-{(self.ages + self.widths)[rows][-1] - 1:.0f}" for rows in inside.T]
        return labels, inside / inside.sum(axis=0)

    def _in_the_mean(self, values: Array, limit: float) -> tuple[NDArray[np.bool_], int, float]:
        """Of values (draw, column): the draws of members whose mean is surely over the limit in some column.

        The column and the size of the largest such mean follow.
        """
        beyond, worst = np.zeros(len(values), dtype=bool), (limit, 0)
        for name in np.unique(self.members):
            own = values[rows := self.members == name]
            if len(own) == 1 < len(values):
                continue
            mean, error = own.mean(axis=0), own.std(axis=0) / np.sqrt(max(len(own) - 1, 1))
            if (sure := np.flatnonzero(mean - 3 * error > limit)).size:
                beyond |= rows
                worst = max(worst, (mean[sure].max(), sure[mean[sure].argmax()]))
        return beyond, worst[1], worst[0]


def _blame(kind: Kind, beyond: NDArray[np.bool_], members: NDArray[Any], fault: str) -> Doubt | None:
    """The doubt, if more futures have this fault than chance explains. `members` has each one's model."""
    tolerated = _TOLERATED * beyond.size
    if beyond.sum() <= tolerated + 2 * np.sqrt(tolerated):
        return None
    shares = pd.Series(members[beyond]).value_counts(normalize=True)
    names = tuple(str(name) for name in shares.index[shares >= min(0.2, shares.iloc[0])])
    where = (
        "This forecast is implausible:" if beyond.all() else f"In about {beyond.mean():.0%} of the futures,"
    )
    remedy = (
        "Do not rely on the gap between them that far ahead."
        if kind == "sexes"
        else "Do not rely on it that far ahead. Shorten the horizon, or try other models, ages or years."
    )
    return Doubt(kind, names, f"{where} {fault}. That comes from {' and '.join(names)}. {remedy}")


def _sexes(country: str, men: _Futures, women: _Futures) -> Doubt | None:
    """Futures in which men start behind women and end ahead."""
    years, age = np.intersect1d(men.years, women.years), max(men.age, women.age)
    if not years.size or min(men.middles[-1], women.middles[-1]) < max(_OLD_ENOUGH, age):
        return None
    start, end = (
        women.expectancy(women.log_rates(year), age) - men.expectancy(men.log_rates(year), age)
        for year in years[[0, -1]]
    )
    if np.quantile(start, _TOLERATED) <= 0:  # too few deaths to know who is ahead today
        return None
    members = np.where(men.members == women.members, men.members, men.members + " with " + women.members)
    doubt = _blame("sexes", end < 0, members, f"men outlive women at {age} by {years[-1]}")
    return doubt and Doubt(doubt.kind, doubt.members, f"{country}: {doubt.text}".removeprefix(": "))


def _upheaval(data: MortalityData) -> Doubt | None:
    """A steep rise in adults' death rates that lasted for years, as in the former Soviet republics."""
    if not data.has_counts:
        return None
    ages = (data.ages >= _UPHEAVAL_AGES[0]) & (data.ages < _UPHEAVAL_AGES[1])
    years = (data.years > data.years[-1] - _HISTORY) & ~np.isin(data.years, _PANDEMIC)
    cells = data.observed.values & ages[:, None] & years
    deaths, exposure = (np.where(cells, table, 0) for table in (data.deaths, data.exposure))
    expected = deaths.sum(axis=1) / np.maximum(exposure.sum(axis=1), 1e-9) @ exposure
    actual = pd.Series(deaths.sum(axis=0), data.years).where(lambda total: total > 0)
    # The median of three years passes over a single bad one.
    level = np.log(actual / expected).rolling(3, center=True).median()
    rises = pd.concat({span: level.diff(span) for span in range(1, _UPHEAVAL_YEARS + 1)})
    noise = np.sqrt(2 / actual).reindex(rises.index, level=1)
    if (rises := rises[rises > np.log1p(_UPHEAVAL) + 2 * noise]).empty:
        return None
    span, year = rises.idxmax()
    return Doubt(
        "upheaval",
        (),
        f"These data hold an upheaval: adults' death rates rose by {np.expm1(rises.max()):.0%} from "
        f"{year - span} to {year}. No model foresees such swings, and their trends may mislead. "
        "Expect outcomes outside the intervals more often than stated.",
    )
