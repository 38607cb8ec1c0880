"""Checks that a forecast is believable, whatever made it.

Validation reaches ten years, and users take fifty. These checks ask only that the futures stay within what
national populations have done in peacetime. They read the draws of a few years, so they cost little.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.core.counts import counts, known_years, standardised
from stackmort.core.forecast import Forecast
from stackmort.core.screening import PANDEMIC
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import PlausibilityWarning
from stackmort.survival.schedule import Schedule

#: The share of the futures that may be implausible: what lies beyond one end of a 95% interval.
_TOLERATED = 0.025
#: Life expectancy is judged at this age.
_AGE = 65
#: It may lose so many years. It may gain as many, and a little more each year than any country has for long.
_MOST_LOST, _MOST_GAINED_A_YEAR = 2.0, 0.22
#: A change in death rates is lasting if it holds over a forecast's last 30 years, or over all of 20 or more.
_LONG, _LASTING = 20, 30
#: The yearly rise and fall that may last, in these bands of age. Single ages are noisy.
_MOST_RISE, _MOST_FALL, _TREND_AGES = 0.005, 0.06, range(20, 90, 5)
#: Between these ages a band's rate may be this much under that of a younger band.
_MOST_DIP, _ADULT_AGES = 0.1, range(35, 95, 5)
#: An upheaval is a rise of this share within so many years, at these ages.
_UPHEAVAL, _UPHEAVAL_YEARS, _UPHEAVAL_AGES = 0.1, range(1, 8), range(30, 75)
_HISTORY = 40

_is_checked = ContextVar("is_checked", default=True)
#: A forecast is asked for its doubts when it is made, and again by each table and report.
_known: Any = WeakKeyDictionary()


class Doubt(NamedTuple):
    """One reason not to rely on a forecast."""

    #: "collapse", "runaway", "deterioration", "age profile", "sexes" or "upheaval".
    kind: str
    #: The models that are responsible. There are none if the data are.
    members: tuple[str, ...]
    #: Whole sentences: what is wrong, who is responsible, and what to do.
    text: str


def doubts(source: Forecast | Mapping[Key, Forecast]) -> list[Doubt]:
    """What is implausible in a forecast, or in the parts of a joint one. It is empty for most."""
    if isinstance(source, Forecast):
        if source not in _known:
            futures = _Futures(source)
            data = source.fit.with_shocks or source.fit.data
            _known[source] = [
                *_life_expectancy(futures),
                *_trends(futures),
                *_age_profile(futures),
                *_upheaval(data),
            ]
        return _known[source].copy()
    found = [(" ".join(key).strip(), doubt) for key, forecast in source.items() for doubt in doubts(forecast)]
    for (name, sex), men in source.items():
        if sex == "male" and (women := source.get((name, "female"))):
            found += [(name, doubt) for doubt in _sexes(_Futures(men), _Futures(women))]
    return [doubt._replace(text=f"{name}: {doubt.text}".removeprefix(": ")) for name, doubt in found]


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
    """The draws of a forecast, and the model that made each."""

    def __init__(self, forecast: Forecast) -> None:
        rates = forecast.all_rates
        self.data = forecast.fit.all_data.sel(age=rates["age"].values.tolist())
        self.years = rates["year"].values
        #: For each year, by (age, draw).
        self.rates = dict(zip(self.years, rates.values.T, strict=True))
        self.members = pd.Index(
            np.broadcast_to(rates.coords.get("member", forecast.fit.model.name), len(rates))
        )

    def expectancy(self, rates: Array, age: int) -> Array:
        """For each column of rates. It is NaN, and so raises no doubt, if the ages give no life table."""
        if (
            any(np.modf(self.data.age_widths)[0])
            or not (table := Schedule(self.data)).can_close
            or table.end < age
        ):
            return np.nan * rates[0]
        return table.expectancy(rates.clip(1e-12, 1e3), age)

    def bands(self, year: int, ages: range) -> tuple[Array, list[str]]:
        """The mean log rates by (band of ages, draw), and the bands' labels, such as 60-64."""
        starts = self.data.ages
        ends = starts + self.data.age_widths.clip(max=10)
        inside = (starts - starts % ages.step == np.c_[ages]) & (ends <= ages.stop)
        inside = inside[inside.any(axis=1)]
        means = inside @ np.log(self.rates[year].clip(1e-12, 1e3)) / inside.sum(axis=1, keepdims=True)
        return means, [f"{starts[rows][0]}-{ends[rows][-1] - 1:.0f}" for rows in inside]

    def in_the_mean(self, values: Array, limit: float) -> Iterator[Any]:
        """The draws of any members whose mean of a row is surely over the limit; the worst row; its mean."""
        members = pd.DataFrame(values.T).groupby(self.members)
        # One draw among many says nothing of its member. A forecast of one draw has no Monte Carlo error.
        mean = members.mean()
        error = members.sem().values if self.members.size > 1 else 0
        if not (sure := mean[mean - 3 * error > limit].dropna(how="all")).empty:
            yield self.members.isin(sure.index), sure.max().idxmax(), sure.max(axis=None)

    def blame(self, kind: str, beyond: np.ndarray, fault: str) -> Iterator[Doubt]:
        """The doubt, if more futures are `beyond` a limit than chance explains."""
        if beyond.sum() > (tolerated := _TOLERATED * beyond.size) + 2 * np.sqrt(tolerated):
            shares = self.members[beyond].value_counts(normalize=True)
            names = tuple(shares.index[shares >= min(0.2, shares.max())])
            where = (
                "This forecast is implausible:"
                if beyond.all()
                else f"In about {beyond.mean():.0%} of the futures,"
            )
            remedy = (
                "the gap between them that far ahead."
                if kind == "sexes"
                else "it that far ahead. Shorten the horizon, or try other models, ages or years."
            )
            text = f"{where} {fault}. That comes from {' and '.join(names)}. Do not rely on {remedy}"
            yield Doubt(kind, names, text)


def _life_expectancy(futures: _Futures) -> Iterator[Doubt]:
    """Collapse and runaway, each in the worst of three years."""
    data = futures.data
    years = futures.years[[-1, futures.years.size // 2, 0]]
    first = futures.rates[years[-1]]
    age = max(_AGE, data.ages[0])
    # Today's rates are the first year's median, scaled to the deaths of the last three years. A small
    # population's deaths are mostly chance, so they move it little.
    deaths, exposure = counts(data) @ np.isin(data.years, known_years(data)[-3:]) * (data.ages >= age)
    today = np.median(first, axis=1, keepdims=True)
    today *= (deaths.sum() + 100) / (exposure @ today + 100)
    # Not knowing a small population's level is no fault. So each future counts from its own first year, and
    # only the step from today to its model's median in that year is added.
    later = np.array([futures.expectancy(futures.rates[year], age) for year in years])
    median = pd.Series(later[-1]).groupby(futures.members).transform("median").to_numpy()
    gains = later - later[-1] + median - futures.expectancy(today, age)
    most = np.ceil(_MOST_LOST + _MOST_GAINED_A_YEAR * (years - years[-1] + 1))
    for kind, side, sign, limits in (
        ("collapse", "below", -1, [_MOST_LOST] * 3),
        ("runaway", "above", 1, most),
    ):
        beyond = sign * gains.T > limits
        worst = beyond.sum(axis=0).argmax()
        fault = (
            f"life expectancy at {age} is more than {limits[worst]:.0f} years {side} today's "
            f"in {years[worst]}"
        )
        yield from futures.blame(kind, beyond[:, worst], fault)


def _trends(futures: _Futures) -> Iterator[Doubt]:
    """Rates that keep rising, or keep falling faster than any have, in a member's average future."""
    if futures.years.size < _LONG:
        return
    first, last = futures.years[-_LASTING - 1 :][[0, -1]]
    before, bands = futures.bands(first, _TREND_AGES)
    rises = (futures.bands(last, _TREND_AGES)[0] - before) / (last - first)
    for kind, verb, sign, limit in (
        ("deterioration", "rise", 1, _MOST_RISE),
        ("runaway", "fall", -1, _MOST_FALL),
    ):
        for beyond, band, size in futures.in_the_mean(sign * rises, limit):
            fault = (
                f"death rates are expected to {verb} from {first} to {last}, by as much as "
                f"{abs(np.expm1(sign * size)):.1%} a year at ages {bands[band]}"
            )
            yield from futures.blame(kind, beyond, fault)


def _age_profile(futures: _Futures) -> Iterator[Doubt]:
    """Rates that fall with adult age in the last year, in a member's average future."""
    levels, bands = futures.bands(year := futures.years[-1], _ADULT_AGES)
    younger, older = np.triu_indices(len(bands), 1)
    for beyond, pair, size in futures.in_the_mean(levels[younger] - levels[older], _MOST_DIP):
        fault = (
            f"death rates fall with age: in {year} those at {bands[older[pair]]} are expected to be "
            f"{-np.expm1(-size):.0%} lower than those at {bands[younger[pair]]}"
        )
        yield from futures.blame("age profile", beyond, fault)


def _sexes(men: _Futures, women: _Futures) -> Iterator[Doubt]:
    """Futures in which men start behind women and end ahead."""
    years = np.intersect1d(men.years, women.years)
    age = max(_AGE, men.data.ages[0], women.data.ages[0])

    def her_lead(year: int) -> Array:
        return women.expectancy(women.rates[year], age) - men.expectancy(men.rates[year], age)

    # With too few deaths, nobody knows who is ahead today.
    if years.size and np.quantile(her_lead(years[0]), _TOLERATED) > 0:
        yield from men.blame("sexes", her_lead(years[-1]) < 0, f"men outlive women at {age} by {years[-1]}")


def _upheaval(data: MortalityData) -> Iterator[Doubt]:
    """A steep rise in adults' death rates that lasted for years, as in the former Soviet republics."""
    years = (data.years > data.years[-1] - _HISTORY) & ~np.isin(data.years, PANDEMIC)
    level, noise = standardised(data, np.outer(np.isin(data.ages, _UPHEAVAL_AGES), years))
    # The median of three years passes over a single bad one.
    level = level.rolling(3, center=True).median()
    least = np.log1p(_UPHEAVAL) + np.sqrt(8 * noise)
    rises = pd.concat({span: level.diff(span) for span in _UPHEAVAL_YEARS})
    for (span, year), rise in rises[rises.gt(least, level=1)].nlargest(1).items():
        yield Doubt(
            "upheaval",
            (),
            f"These data hold an upheaval: adults' death rates rose by {np.expm1(rise):.0%} from "
            f"{year - span} to {year}. No model foresees such swings, and their trends may mislead. "
            "Expect outcomes outside the intervals more often than stated.",
        )
