"""The life expectancies that a report, the terminal and the CSV give for some data, and their values."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortWarning
from stackmort.life_tables import life_expectancy, summarise
from stackmort.life_tables.lives import Source, data_of
from stackmort.life_tables.schedule import OLD_AGE, SOUND_AGE, Schedule

PENSION_AGE = 65
INTEREST = 0.02
PEOPLE = {"male": "Men", "female": "Women"}

_memory: ContextVar[dict[Any, xr.DataArray] | None] = ContextVar("memory", default=None)


class Interval(NamedTuple):
    """The median of some draws, and their central 95% interval."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: xr.DataArray) -> Self:
        return cls(*np.quantile(draws.values, [0.5, 0.025, 0.975]))


@dataclass(frozen=True)
class Measure:
    """Period life expectancy at an age, perhaps counted only up to a later one."""

    age: int
    until: int | None = None

    @property
    def label(self) -> str:
        if self.until is not None:
            return f"Years lived from {self.age} to {self.until}"
        return f"Life expectancy at {self.age or 'birth'}"

    def of(self, source: Source) -> xr.DataArray:
        memory = {} if (kept := _memory.get()) is None else kept
        if (self, source) not in memory:
            with caveat_stated():
                memory[self, source] = life_expectancy(source, self.age, until=self.until)
        return memory[self, source]

    @property
    def has_annuity(self) -> bool:
        """Whether a pension for life makes sense at this age and with these data."""
        return self.until is None and self.age >= 50


class SexGap(NamedTuple):
    """Women's value of a measure less men's: by year as observed, and by (draw, year)."""

    measure: Measure
    observed: xr.DataArray
    draws: xr.DataArray


@contextmanager
def remembering() -> Iterator[None]:
    """Within the block, each measure of a forecast is computed once for all the outputs that show it."""
    token = _memory.set({} if (kept := _memory.get()) is None else kept)
    try:
        yield
    finally:
        _memory.reset(token)


@contextmanager
def caveat_stated() -> Iterator[None]:
    """Silence the warning about a roughly closed table, for output that prints `caveat` itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data give no detail", StackmortWarning)
        yield


def measures(data: MortalityData) -> list[Measure]:
    """What these ages support. The headline comes first: at birth if they start there, or else at 65."""
    schedule = Schedule.of(data)
    first, end = schedule.first, schedule.end
    until = None if schedule.reaches_old_age or end == first else end
    wanted = ([0, PENSION_AGE] if first == 0 else [PENSION_AGE, first]) + ([OLD_AGE] if until is None else [])
    return [Measure(age, until) for age in dict.fromkeys(wanted) if age == first or first < age < end]


def pension_measure(data: MortalityData) -> Measure | None:
    """The measure at whose age annuities and cohort values are given, if these ages support any."""
    return next((measure for measure in measures(data) if measure.has_annuity), None)


def shared_measures(futures: PanelForecast) -> list[Measure]:
    """What the ages of every population support, the headline first. It is empty if they hardly overlap."""
    tables = [data_of(forecast) for forecast in futures.values()]
    lists = [measures(data) for data in tables]
    if shared := [measure for measure in lists[0] if all(measure in others for others in lists)]:
        return shared
    schedules = [Schedule.of(data) for data in tables]
    first, end = max(one.first for one in schedules), min(one.end for one in schedules)
    return [Measure(first, end)] if first < end else []


def sex_gap(
    futures: PanelForecast, country: str | None = None, measure: Measure | None = None
) -> SexGap | None:
    """The gap in a country, by default the first, if both its sexes are forecast in some same year."""
    country = next(iter(futures))[0] if country is None else country
    measure = measure or next(iter(shared_measures(futures)), None)
    if not (measure and (country, "male") in futures and (country, "female") in futures):
        return None
    men, women = futures[country, "male"], futures[country, "female"]
    draws = measure.of(women).reset_coords(drop=True) - measure.of(men).reset_coords(drop=True)
    observed = measure.of(data_of(women)) - measure.of(data_of(men))
    return SexGap(measure, observed, draws) if draws.size else None


def closure(data: MortalityData) -> str:
    """How the life tables of the headline treat the oldest ages."""
    return Schedule.of(data).closure(measures(data)[0].until)


def caveat(data: MortalityData) -> str:
    """What these ages do not support, or support only roughly; empty if there is nothing to say."""
    schedule = Schedule.of(data)
    if measures(data)[0].until is not None:
        return (
            "Life expectancy and annuities over the whole of life are not given: they need data by age up "
            f"to at least {OLD_AGE}, and these give none from {schedule.end} on. The years lived up to that "
            "age are given instead."
        )
    if schedule.is_rough:
        return (
            "Values over the whole of life are rough, and may be wrong by months: the data give no detail "
            f"from age {schedule.end} on, and the intervals do not allow for that. Use data up to age "
            f"{SOUND_AGE} or more."
        )
    return ""


def only_years(forecast: Forecast, years: Sequence[int]) -> Forecast:
    """The forecast cut to some years, to save work. Only period values may be taken from it."""
    return replace(forecast, rates=forecast.rates.sel(year=list(years)))


def tabled_years(years: Sequence[int]) -> list[int]:
    """The years of a forecast that a table has room for."""
    step = next(step for step in (1, 5, 10, 25) if len(years) <= 12 * step)
    return sorted({years[0], years[-1], *(year for year in years if year % step == 0)})


def last_observed(values: xr.DataArray) -> tuple[int, float] | None:
    """The last year that has a value, and the value."""
    known = values.dropna("year")
    return (int(known["year"][-1]), float(known[-1])) if known.size else None


def life_expectancy_table(forecast: Forecast) -> pd.DataFrame:
    """A row for each measure and forecast year, with the mean and quantiles."""
    data = data_of(forecast)
    tables = []
    for measure in sorted(measures(data), key=lambda measure: measure.age):
        table = summarise(measure.of(forecast))
        table.insert(1, "age", measure.age)
        tables.append(table.assign(measure=measure.label, population=population_label(data)))
    return pd.concat(tables, ignore_index=True)


def population_label(data: MortalityData) -> str:
    """The name and sex, such as ``Denmark, female``."""
    sex = "both sexes" if data.sex == "total" else data.sex
    return ", ".join(filter(None, [data.name or "Unnamed population", sex]))
