"""The life expectancies that a report, the terminal and the CSV give for some data, and their values."""

import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any, NamedTuple, Self

import numpy as np
import xarray as xr

from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import StackmortWarning
from stackmort.life_tables.functions import life_expectancy, period_summary
from stackmort.life_tables.lives import Source, data_of
from stackmort.survival.schedule import OLD_AGE, SOUND_AGE, Schedule

PENSION_AGE = 65
INTEREST = 0.02


class Interval(NamedTuple):
    """The median of some draws, and their central 95% interval."""

    median: float
    low: float
    high: float

    @classmethod
    def of(cls, draws: Any) -> Self:
        return cls(*np.quantile(np.asarray(draws), [0.5, 0.025, 0.975]))


class Course(NamedTuple):
    """One value: by year as observed, by (draw, year) as forecast, and by year as it turned out."""

    observed: xr.DataArray
    draws: xr.DataArray
    later: xr.DataArray | None = None

    @property
    def year(self) -> int:
        """The last year of the forecast."""
        return self.draws.indexes["year"][-1]

    @property
    def last_observed(self) -> tuple[int, float] | None:
        """The last year that has a value, and the value."""
        return max(self.observed.to_series().dropna().items(), default=None)

    def at(self, year: int | None = None) -> Interval:
        """The forecast of a year, by default the last."""
        return Interval.of(self.draws.sel(year=year or self.year))


class Measure(NamedTuple):
    """Period life expectancy at an age, perhaps counted only up to a later one."""

    age: int
    until: int | None = None

    @property
    def label(self) -> str:
        if self.until is not None:
            return f"Years lived from {self.age} to {self.until}"
        return f"Life expectancy at {self.age or 'birth'}"

    @property
    def has_annuity(self) -> bool:
        """Whether a pension for life makes sense at this age and with these data."""
        return self.until is None and self.age >= 50

    def of(self, source: Source) -> xr.DataArray:
        return life_expectancy(source, self.age, until=self.until)

    def course(self, forecast: Forecast) -> Course:
        return Course(self.of(past_of(forecast)), self.of(forecast))


class Population:
    """One population's forecast with the course of each of its `measures`, which every output shares."""

    def __init__(self, forecast: Forecast) -> None:
        self.forecast = forecast
        self.fit = forecast.fit
        self.data = past_of(forecast)
        self.years = forecast.rates["year"].values.tolist()
        self.headline, *_ = wanted = measures(self.data)
        ages = [measure.age for measure in wanted]
        past = period_summary(self.data, ages)[0]
        draws, self.mean_probability = period_summary(forecast, ages)
        self.courses = {one: Course(past.sel(age=one.age), draws.sel(age=one.age)) for one in wanted}
        sex = "both sexes" if self.data.sex == "total" else self.data.sex
        self.label = ", ".join(filter(None, [self.data.name or "Unnamed population", sex]))


def past_of(forecast: Forecast) -> MortalityData:
    """The data behind a forecast's life tables, with any years of a shock that its model was not shown."""
    data, whole = data_of(forecast), forecast.fit.with_shocks
    return whole.sel(age=data.ages.tolist()) if whole else data


def by_population(source: Forecast | PanelForecast) -> Mapping[Key, Forecast]:
    """A panel's forecasts, or the only one."""
    return source if isinstance(source, PanelForecast) else {("", ""): source}


@contextmanager
def caveat_stated() -> Iterator[None]:
    """Silence the warning about a roughly closed table, for output that prints `caveat` itself."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The data give no detail", StackmortWarning)
        yield


def measures(data: MortalityData) -> list[Measure]:
    """What these ages support. The headline comes first: at birth if they start there, or else at 65."""
    schedule = Schedule(data)
    first, end = schedule.first, schedule.end
    until = None if schedule.reaches_old_age or end == first else end
    wanted = ([0, PENSION_AGE] if first == 0 else [PENSION_AGE, first]) + ([OLD_AGE] if until is None else [])
    return [Measure(age, until) for age in dict.fromkeys(wanted) if age == first or first < age < end]


def pension_measure(data: MortalityData) -> Measure | None:
    """The measure at whose age annuities and cohort values are given, if these ages support any."""
    return next((measure for measure in measures(data) if measure.has_annuity), None)


def shared_headline(populations: Mapping[Key, Population]) -> tuple[Measure, dict[Key, Course]] | None:
    """The first measure that the ages of every population support, and its courses. They may share none."""
    schedules = [Schedule(one.data) for one in populations.values()]
    overlap = Measure(first := max(one.first for one in schedules), end := min(one.end for one in schedules))
    first_courses, *others = (one.courses for one in populations.values())
    for measure in first_courses:
        if all(measure in courses for courses in others):
            return measure, {key: one.courses[measure] for key, one in populations.items()}
    if first >= end:
        return None
    return overlap, {key: overlap.course(one.forecast) for key, one in populations.items()}


def sex_gaps(courses: Mapping[Key, Course]) -> dict[str, Course]:
    """Women's value less men's, for each country whose sexes are both forecast in some same year."""
    gaps = {
        country: Course(women.observed - men.observed, women.draws - men.draws)
        for (country, sex), women in courses.items()
        if sex == "female" and (men := courses.get((country, "male")))
    }
    return {country: gap for country, gap in gaps.items() if gap.draws.size}


def closure(data: MortalityData) -> str:
    """How the life tables of the headline treat the oldest ages."""
    return Schedule(data).closure(measures(data)[0].until)


def caveat(data: MortalityData) -> str:
    """What these ages do not support, or support only roughly; empty if there is nothing to say."""
    schedule = Schedule(data)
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


def only_years(forecast: Forecast, years: Sequence[int] | None = None) -> Forecast:
    """The forecast cut to some years, by default the last, to save work on period values."""
    return replace(forecast, rates=forecast.rates.sel(year=years) if years else forecast.rates[..., -1:])


def as_table(rates: xr.DataArray, like: MortalityData) -> MortalityData:
    """Rates by (age, year) at the ages of some data, in the form that life tables take."""
    return MortalityData.from_rates(rates, age_width=like.age_widths, sex=like.sex)
