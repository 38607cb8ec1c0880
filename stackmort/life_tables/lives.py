"""The rates that a life of some age meets as it grows older, for every draw and every starting year."""

import warnings
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from typing import Any, Literal

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.data.words import listing
from stackmort.errors import InputError, StackmortWarning, require_choice, require_integer
from stackmort.life_tables.intervals import dying
from stackmort.life_tables.schedule import LAST_AGE, SOUND_AGE, Schedule
from stackmort.runtime.parallel import serial_blas

Source = MortalityData | Forecast
Basis = Literal["period", "cohort"]

#: A cohort must be followed to this age, and for ten years. The few then left meet the last year's rates.
FOLLOW_TO = 100
_BLOCK = 3000  # draws x years worked on at once; small enough to stay in the processor's cache


def data_of(source: object) -> MortalityData:
    """The data themselves, or those behind a forecast, with any older ages that it has for life tables."""
    if isinstance(source, Forecast):
        data, ages = source.fit.all_data, source.all_rates["age"].values
        return data if np.array_equal(data.ages, ages) else data.sel(age=ages.tolist())
    if isinstance(source, MortalityData):
        return source
    if isinstance(source, PanelForecast | Panel):
        name = "futures" if isinstance(source, PanelForecast) else "panel"
        raise InputError(
            f"This takes one population, and was given {listing(map(' '.join, source))}. "
            f"Choose one, as in {name}[{', '.join(map(repr, next(iter(source))))}]."
        )
    raise InputError(
        f"Expected MortalityData or a Forecast, but got {type(source).__name__}. "
        "A fit gives a forecast with fit.forecast(horizon=10)."
    )


def years_followed(age: int, until: int | None) -> int:
    """How many calendar years of rates a cohort needs, counting the one in which it is `age`."""
    whole_life = min(max(FOLLOW_TO, age + 10), LAST_AGE) + 1
    return min(whole_life, whole_life if until is None else until) - age


class Lives:
    """Lives aged exactly `age` at the start of each year, followed up to `until` or to their death."""

    def __init__(
        self, source: Source, age: int, until: int | None, basis: Basis, include_observed: bool = False
    ) -> None:
        self.data = data_of(source)
        self.schedule = Schedule.of(self.data)
        self.forecast = source if isinstance(source, Forecast) else None
        require_choice("basis", basis, ("period", "cohort"))
        _check_ages(self.schedule, age, until)
        self.age, self.until, self.basis = int(age), until, basis
        self.attrs = {"basis": basis, "method": self.schedule.method(until)}
        self.ages = np.arange(age, LAST_AGE + 1 if until is None else until)
        self._with_observed = include_observed or self.forecast is None
        self.years = self.data.years if self._with_observed else self.data.years[:0]
        if self.forecast is not None:
            self.years = np.concatenate([self.years, self.forecast.rates["year"].values])
        if basis == "cohort":
            needed = years_followed(age, until)
            if needed > self.years.size:
                raise InputError(self._too_short(needed))
            self.years = self.years[: self.years.size - needed + 1]

    def value(self, name: str, function: Callable[[Array, Array], Array]) -> xr.DataArray:
        """Reduce rates and death probabilities (age, draw, year) to one value for each draw and year."""
        values = np.concatenate([function(*block) for block in self.blocks()])
        return self.label(values, self.age).rename(name)

    def tables(self, function: Callable[[Array, Array], Mapping[str, Array]]) -> xr.Dataset:
        """As `value`, for a function that gives named arrays and keeps their ages."""
        shape = len(self.forecast.rates) if self.forecast else 1, self.ages.size, self.years.size
        results, done = defaultdict[str, Array](lambda: np.empty(shape)), 0
        for rates, probability in self.blocks():
            for name, values in function(rates, probability).items():
                results[name][done : done + rates.shape[1]] = values.swapaxes(0, 1)
            done += rates.shape[1]
        labelled = {name: self.label(values, self.ages) for name, values in results.items()}
        return xr.Dataset(labelled, attrs=self.attrs)

    def blocks(self) -> Iterator[tuple[Array, Array]]:
        """The rates and the death probabilities by (age, draw, year), a few draws at a time."""
        with serial_blas:
            for rates in self._period_rates():
                rates = rates[self.age - self.schedule.first :]
                if self.basis == "cohort":
                    steps = np.arange(len(rates))[:, None]
                    columns = np.minimum(steps + np.arange(self.years.size), rates.shape[-1] - 1)
                    rates = np.take_along_axis(rates, columns[:, None, :], axis=-1)
                probability = dying(rates, self.age, self.data.sex)
                if self.until is None:
                    probability[-1] = np.where(np.isnan(rates[-1]), np.nan, 1)
                yield rates, probability

    def label(self, values: Array, age: Any) -> xr.DataArray:
        """Label values by (draw, year) at one age, or by (draw, age, year) at several. Data have no draws."""
        dims = ("draw", "age", "year") if np.ndim(age) else ("draw", "year")
        array = xr.DataArray(values, {"age": age, "year": self.years}, dims, attrs=self.attrs)
        return array.assign_coords(self.forecast.rates["draw"].coords) if self.forecast else array[0]

    def _period_rates(self) -> Iterator[Array]:
        if self._with_observed:
            exposure = self.data.exposure.values if self.data.has_counts else None
            past = self.schedule.complete(self.data.rates.values, exposure, self.until)[:, None, :]
        if self.forecast is None:
            yield past
            return
        future = self.forecast.all_rates.values.swapaxes(0, 1)
        ages, draws, horizon = future.shape
        for block in np.array_split(future, min(draws, 1 + draws * horizon // _BLOCK), axis=1):
            rates = self.schedule.complete(block.reshape(ages, -1), None, self.until)
            rates = rates.reshape(len(rates), -1, horizon)
            yield np.dstack([past.repeat(block.shape[1], 1), rates]) if self._with_observed else rates

    def _too_short(self, needed: int) -> str:
        start = (
            f"A cohort aged {self.age} has to be followed for {needed} years, to age {self.age + needed - 1}"
        )
        if self.forecast is None:
            return (
                f"{start}, and the data have {self.years.size}. Forecast the years after them and pass the "
                "forecast with include_observed=True, or use basis='period'."
            )
        return (
            f"{start}, and the forecast's horizon is {self.forecast.rates.sizes['year']}. It needs a horizon "
            f"of at least {needed}: use fit.forecast(horizon={needed}), which needs no refit."
        )


def _check_ages(schedule: Schedule, age: int, until: int | None) -> None:
    require_integer("age", age, minimum=0)
    last = LAST_AGE if schedule.can_close else schedule.end - 1
    if not schedule.first <= age <= last:
        raise InputError(
            f"The age is {age}, and these data give a life table for ages {schedule.first}-{last}. "
            "Choose an age among those, or use data with more ages."
        )
    if until is not None:
        require_integer("until", until, minimum=age + 1)
        if until > LAST_AGE:
            raise InputError(
                f"The table ends at age {LAST_AGE}, and age {until} was asked for. Ask for less, or for the "
                "whole of life."
            )
        if until <= schedule.end:
            return
    if not schedule.can_close:
        raise InputError(
            f"The data cover ages {schedule.first}-{schedule.end - 1}, which is too little to tell mortality "
            f"in old age. Use data up to age {SOUND_AGE} or more, or stop at until={schedule.end}."
        )
    if schedule.is_rough:
        warnings.warn(
            f"The data give no detail from age {schedule.end} on, so this value is rough. "
            f"{schedule.closure()} Use data up to age {SOUND_AGE} or more, or stop at until={schedule.end}.",
            StackmortWarning,
            stacklevel=4,
        )
