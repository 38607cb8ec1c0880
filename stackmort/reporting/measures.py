"""The life expectancies that a report, the terminal and the CSV give for some data, and their values."""

import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace

import pandas as pd
import xarray as xr

from stackmort.actuarial import life_expectancy, summarise
from stackmort.actuarial.lives import Source
from stackmort.actuarial.schedule import OLD_AGE, SOUND_AGE, Schedule
from stackmort.core.forecast import Forecast
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortWarning

PENSION_AGE = 65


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
        with caveat_stated():
            return life_expectancy(source, self.age, until=self.until)


@contextmanager
def caveat_stated() -> Iterator[None]:
    """Silence the warning about a roughly closed table, for output that prints `caveat` itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data give no detail", StackmortWarning)
        yield


def measures(data: MortalityData) -> list[Measure]:
    """What these ages support, the headline first."""
    schedule = Schedule.of(data)
    first, end = schedule.first, schedule.end
    until = None if schedule.reaches_old_age or end == first else end
    wanted = [PENSION_AGE, first] + ([OLD_AGE] if until is None else [])
    return [Measure(age, until) for age in dict.fromkeys(wanted) if age == first or first < age < end]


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


def last_observed(values: xr.DataArray) -> tuple[int, float] | None:
    """The last year that has a value, and the value."""
    known = values.dropna("year")
    return (int(known["year"][-1]), float(known[-1])) if known.size else None


def life_expectancy_table(forecast: Forecast) -> pd.DataFrame:
    """A row for each measure and forecast year, with the mean and quantiles."""
    data = forecast.fit.data
    tables = []
    for measure in sorted(measures(data), key=lambda each: each.age):
        table = summarise(measure.of(forecast))
        table.insert(1, "age", measure.age)
        tables.append(table.assign(measure=measure.label, population=population_label(data)))
    return pd.concat(tables, ignore_index=True)


def population_label(data: MortalityData) -> str:
    """The name and sex, such as ``Denmark, female``."""
    sex = "both sexes" if data.sex == "total" else data.sex
    return ", ".join(filter(None, [data.name or "Unnamed population", sex]))
