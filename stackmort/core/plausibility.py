"""Checks that a forecast is believable, whatever made it.

Validation reaches ten years, and users take fifty. These checks ask only that the futures stay within what
national populations have done in peacetime. They read the draws of a few years, so they cost little.
"""

import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from stackmort.core.counts import counts, known_years, standardised
from stackmort.core.forecast import Forecast
from stackmort.core.screening import PANDEMIC
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import PlausibilityWarning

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
_UPHEAVAL, _UPHEAVAL_YEARS, _UPHEAVAL_AGES = 0.1, 7, range(30, 75)
_HISTORY = 40

_is_checked: ContextVar[bool] = ContextVar("is_checked", default=True)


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
        data = source.fit.with_shocks or source.fit.data
        return [*_life_expectancy(source), *_trends(source), *_age_profile(source), *_upheaval(data)]
    found = [(" ".join(key).strip(), doubt) for key, forecast in source.items() for doubt in doubts(forecast)]
    for (name, sex), men in source.items():
        if sex == "male" and (women := source.get((name, "female"))):
            found += [(name, doubt) for doubt in _sexes(men, women)]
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


def _log_rates(forecast: Forecast, year: int) -> pd.DataFrame:
    """A row for each draw, named after the model that made it, and a column for each interval of ages."""
    rates, starts = forecast.all_rates, forecast.all_rates["age"].values
    members = np.broadcast_to(rates.coords.get("member", forecast.fit.model.name), len(rates))
    ages = pd.IntervalIndex.from_arrays(starts, starts + rates["age_width"].values.clip(max=10))
    return pd.DataFrame(
        np.log(rates.values[..., year - rates["year"].values[0]].clip(1e-12, 1e3)), members, ages
    )


def _expectancy(log_rates: Any, age: int) -> Any:
    """Life expectancy for each row, roughly: above the last age the rates follow Gompertz's law."""
    ages, intervals = np.arange(age, 125) + 0.5, log_rates.columns
    rows = np.digitize(ages, intervals.left[1:])
    hazard = np.exp(log_rates.values[:, rows] + 0.1 * (ages - intervals.mid.values[rows]))
    return pd.Series(0.5 + np.exp(-hazard.cumsum(axis=1)).sum(axis=1), log_rates.index)


def _life_expectancy(forecast: Forecast) -> Iterator[Doubt]:
    """Collapse and runaway, each in the worst of three years."""
    years, data = forecast.rates["year"].values, forecast.fit.data
    first: Any = _log_rates(forecast, years[0])
    if first.columns.mid[-1] < _OLD_ENOUGH:
        return
    # Today's rates are the first year's median, scaled to the deaths of the last three years. A small
    # population's deaths are mostly chance, so they move it little.
    age, today = max(_AGE, int(first.columns.left[0])), first.median()
    deaths, exposure = counts(data) @ np.isin(data.years, known_years(data)[-3:])
    scale = np.exp(today[first.columns.mid >= age].rename(lambda ages: ages.left)).reindex(data.ages)
    today += np.log((deaths @ scale.notna() + 100) / ((exposure * scale).sum() + 100))
    # Not knowing a small population's level is no fault. So each future counts from its own first year, and
    # only the step from today to its model's median in that year is added.
    start = _expectancy(first, age)
    start += _expectancy(today.to_frame().T, age).item() - start.groupby(level=0).transform("median")
    years = years[[-1, years.size // 2, 0]]
    gains = np.array([_expectancy(_log_rates(forecast, year), age) - start for year in years]).T
    most = np.ceil(_MOST_LOST + _MOST_GAINED_A_YEAR * (years - years[-1] + 1))
    for kind, side, sign, limits in (
        ("collapse", "below", -1, [_MOST_LOST] * 3),
        ("runaway", "above", 1, most),
    ):
        beyond = sign * gains > limits
        worst = beyond.sum(axis=0).argmax()
        fault = f"is more than {limits[worst]:.0f} years {side} today's in {years[worst]}"
        yield from _blame(kind, beyond[:, worst], first.index, f"life expectancy at {age} {fault}")


def _trends(forecast: Forecast) -> Iterator[Doubt]:
    """Rates that keep rising, or keep falling faster than any have, in a member's average future."""
    years = forecast.rates["year"].values[-_LASTING - 1 :]
    if years.size < _LONG:
        return
    first, last = years[[0, -1]]
    rises = _bands(_log_rates(forecast, last) - _log_rates(forecast, first), *_TREND_AGES) / (last - first)
    for kind, verb, sign, limit in (
        ("deterioration", "rise", 1, _MOST_RISE),
        ("runaway", "fall", -1, _MOST_FALL),
    ):
        for beyond, band, size in _in_the_mean(sign * rises, limit):
            pace = f"by as much as {abs(np.expm1(sign * size)):.1%} a year at ages {band}"
            yield from _blame(
                kind,
                beyond,
                rises.index,
                f"death rates are expected to {verb} from {first} to {last}, {pace}",
            )


def _age_profile(forecast: Forecast) -> Iterator[Doubt]:
    """Rates that fall with adult age in the last year, in a member's average future."""
    levels = _bands(_log_rates(forecast, year := forecast.rates["year"].values[-1]), *_ADULT_AGES)
    younger, older = np.triu_indices(levels.shape[1], 1)
    dips = pd.DataFrame(levels.values[:, younger] - levels.values[:, older], levels.index)
    for beyond, pair, size in _in_the_mean(dips, _MOST_DIP):
        fault = (
            f"death rates fall with age: in {year} those at {levels.columns[older[pair]]} are expected "
            f"to be {-np.expm1(-size):.0%} lower than those at {levels.columns[younger[pair]]}"
        )
        yield from _blame("age profile", beyond, dips.index, fault)


def _bands(values: Any, first: int, last: int) -> pd.DataFrame:
    """The means of the columns over bands of ages, under labels such as 60-64."""
    starts, ends = values.columns.left.values, values.columns.right.values
    band = np.where((starts >= first) & (ends <= last), starts // _BAND, np.nan)
    inside = band == np.unique(band[band >= 0])[:, None]
    labels = [f"{starts[rows][0]:.0f}-{ends[rows][-1] - 1:.0f}" for rows in inside]
    return pd.DataFrame(values.values @ inside.T / inside.sum(axis=1), values.index, labels)


def _in_the_mean(values: pd.DataFrame, limit: float) -> Iterator[Any]:
    """The draws of any members whose mean is surely over the limit; the worst column, and its mean."""
    members = values.groupby(level=0)
    # One draw among many says nothing of its member. A forecast of one draw has no Monte Carlo error.
    mean, error = members.mean(), members.sem().values if len(values) > 1 else 0
    if not (sure := mean[mean - 3 * error > limit].dropna(how="all")).empty:
        yield values.index.isin(sure.index), sure.max().idxmax(), sure.max(axis=None)


def _blame(kind: str, beyond: Any, members: pd.Index, fault: str) -> Iterator[Doubt]:
    """The doubt, if more futures have this fault than chance explains. `members` has each one's model."""
    if beyond.sum() > (tolerated := _TOLERATED * beyond.size) + 2 * np.sqrt(tolerated):
        shares = members[beyond].value_counts(normalize=True)
        names = tuple(shares.index[shares >= min(0.2, shares.max())])
        where = (
            "This forecast is implausible:"
            if beyond.all()
            else f"In about {beyond.mean():.0%} of the futures,"
        )
        remedy = (
            "Do not rely on the gap between them that far ahead."
            if kind == "sexes"
            else "Do not rely on it that far ahead. Shorten the horizon, or try other models, ages or years."
        )
        yield Doubt(kind, names, f"{where} {fault}. That comes from {' and '.join(names)}. {remedy}")


def _sexes(men: Forecast, women: Forecast) -> Iterator[Doubt]:
    """Futures in which men start behind women and end ahead."""
    years, age = (
        np.intersect1d(men.rates["year"], women.rates["year"]),
        max(_AGE, men.fit.data.ages[0], women.fit.data.ages[0]),
    )
    if not years.size or min(men.all_rates["age"][-1], women.all_rates["age"][-1]) < max(_OLD_ENOUGH, age):
        return
    his_start, her_start, his, hers = (
        _expectancy(_log_rates(one, year), age) for year in years[[0, -1]] for one in (men, women)
    )
    # With too few deaths, nobody knows who is ahead today.
    if np.quantile(her_start.values - his_start.values, _TOLERATED) > 0:
        members = his.index.where(his.index == hers.index, his.index + " with " + hers.index)
        yield from _blame(
            "sexes", his.values > hers.values, members, f"men outlive women at {age} by {years[-1]}"
        )


def _upheaval(data: MortalityData) -> Iterator[Doubt]:
    """A steep rise in adults' death rates that lasted for years, as in the former Soviet republics."""
    years = (data.years > data.years[-1] - _HISTORY) & ~np.isin(data.years, PANDEMIC)
    level, noise = standardised(data, np.outer(np.isin(data.ages, _UPHEAVAL_AGES), years))
    # The median of three years passes over a single bad one.
    level = level.rolling(3, center=True).median()
    rises = pd.DataFrame({span: level.diff(span) for span in range(1, _UPHEAVAL_YEARS + 1)})
    rises = rises.unstack()[rises.gt(np.log1p(_UPHEAVAL) + np.sqrt(8 * noise), axis=0).unstack()]
    for (span, year), rise in rises.nlargest(1).items():
        yield Doubt(
            "upheaval",
            (),
            f"These data hold an upheaval: adults' death rates rose by {np.expm1(rise):.0%} from "
            f"{year - span} to {year}. No model foresees such swings, and their trends may mislead. "
            "Expect outcomes outside the intervals more often than stated.",
        )
