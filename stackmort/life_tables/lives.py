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
from stackmort.data.limits import LAST_AGE
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.data.words import listing
from stackmort.errors import InputError, StackmortWarning, require_choice, require_integer
from stackmort.runtime.parallel import serial_blas
from stackmort.survival.intervals import dying
from stackmort.survival.schedule import SOUND_AGE, Schedule

Source = MortalityData | Forecast
Basis = Literal["period", "cohort"]

#: A cohort must be followed to this age, and for ten years. The few then left meet the last year's rates.
FOLLOW_TO = 100
_BLOCK = 1500  # draws x years worked on at once; small enough to stay in the processor's cache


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


def years_followed(age: int, until: int | None = None) -> int:
    """How many calendar years of rates a cohort needs, counting the one in which it is `age`."""
    return min(max(FOLLOW_TO, age + 10) + 1, until or LAST_AGE + 1) - age


class Lives:
    """Lives aged exactly `age` at the start of each year, followed up to `until` or to their death."""

    def __init__(
        self, source: Source, age: int, until: int | None, basis: Basis, include_observed: bool = False
    ) -> None:
        self.data = data = data_of(source)
        self.schedule = Schedule(data)
        self.forecast = source if isinstance(source, Forecast) else None
        require_choice("basis", basis, ("period", "cohort"))
        _check_ages(self.schedule, age, until)
        self.age, self.until, self.basis = age, until, basis
        self.attrs = {"basis": basis, "method": self.schedule.method(until)}
        self.ages = np.arange(age, until or LAST_AGE + 1)
        self._with_observed = include_observed or not self.forecast
        years = data.years.tolist() * self._with_observed
        years += self.forecast.rates["year"].values.tolist() if self.forecast else []
        needed = years_followed(age, until) if basis == "cohort" else 1
        if needed > len(years):
            lack = (
                f"the forecast's horizon is {self.forecast.rates.sizes['year']}. It needs a horizon of at "
                f"least {needed}: use fit.forecast(horizon={needed}), which needs no refit."
                if self.forecast
                else f"the data have {len(years)}. Forecast the years after them and pass the forecast with "
                "include_observed=True, or use basis='period'."
            )
            raise InputError(
                f"A cohort aged {age} has to be followed for {needed} years, to age {age + needed - 1}, and "
                f"{lack}"
            )
        self.years = years[: len(years) - needed + 1]

    def tables(self, function: Callable[[Array, Array], Mapping[str, Array]], ages: Any) -> xr.Dataset:
        """What a function makes of the rates and the death probabilities, which are by (age, draw, year).

        It gives named arrays by (age, draw, year) if `ages` are several, and by (draw, year) if they are one.
        """
        shape = len(self.forecast.rates) if self.forecast else 1, *np.shape(ages), len(self.years)
        results, done = defaultdict[str, Array](lambda: np.empty(shape)), 0
        with serial_blas:
            for rates in self._period_rates():
                rates = rates[self.age - self.schedule.first :]
                if self.basis == "cohort":
                    columns = np.add.outer(range(len(rates)), range(len(self.years)))
                    rates = np.take_along_axis(rates, columns.clip(max=rates.shape[-1] - 1)[:, None], -1)
                probability = dying(rates, self.age, self.data.sex, self.until is None)
                for name, values in function(rates, probability).items():
                    results[name][done : done + rates.shape[1]] = values.swapaxes(0, -2)
                done += rates.shape[1]
        dims = "draw", *["age"] * np.ndim(ages), "year"
        variables = {name: (dims, values, self.attrs) for name, values in results.items()}
        table = xr.Dataset(variables, {"age": ages, "year": self.years}, self.attrs)
        if not self.forecast:
            return table.isel(draw=0)
        return table.assign_coords(self.forecast.rates["draw"].coords)

    def value(self, name: str, function: Callable[[Array, Array], Array], ages: Any = None) -> xr.DataArray:
        """As `tables`, for a function that gives one array. By default it is that of `age` alone."""
        return self.tables(lambda *both: {name: function(*both)}, self.age if ages is None else ages)[name]

    def _period_rates(self) -> Iterator[Array]:
        """The rates at single ages by (age, draw, year), a few draws at a time."""
        if self._with_observed:
            exposure = self.data.exposure.values if self.data.has_counts else None
            past = self.schedule.complete(self.data.rates.values, self.until, exposure)[:, None]
        if not self.forecast:
            yield past
            return
        future = self.forecast.all_rates.values.swapaxes(0, 1)
        _, draws, horizon = future.shape
        # Closing the table is most of the work, and in the first years no cohort is old enough to meet that.
        own_end = min(self.schedule.own_end, self.until or LAST_AGE)
        skips = self.basis == "cohort" and not self._with_observed
        early = np.clip(own_end - self.age, 0, horizon - 1) * skips
        for block in np.array_split(future, 1 + draws * horizon // _BLOCK, axis=1):
            rates = self._completed(block[..., early:], self.until)
            if early:
                own = self._completed(block[..., :early], own_end)
                rates = np.dstack([np.pad(own, [(0, len(rates) - len(own)), (0, 0), (0, 0)]), rates])
            yield np.dstack([past.repeat(block.shape[1], 1), rates]) if self._with_observed else rates

    def _completed(self, rates: Array, until: int | None) -> Array:
        return self.schedule.complete(rates.reshape(len(rates), -1), until).reshape(-1, *rates.shape[1:])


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
