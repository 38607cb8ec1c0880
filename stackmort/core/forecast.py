"""A forecast: draws of future death rates, and the distribution that they came from."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.joint import Place, forecast_generator
from stackmort.core.predictive import Given, Predictive
from stackmort.data import display
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.runtime import progress

JumpOff = Literal["fitted", "observed"]
#: The class of the fit that made a forecast.
Source = TypeVar("Source", bound=Any)
QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)
_BLOCK = 100_000  # values that are sorted at once


@dataclass(frozen=True, eq=False, repr=False)
class Drawing:
    """Rates as they were drawn, and how. A forecast that was given other rates can tell so from it."""

    distribution: Predictive
    #: By (draw, age, year). The ages after `last_age` are there for life tables.
    rates: xr.DataArray
    last_age: int
    checksums: xr.DataArray
    #: The population's place in a joint forecast, and whether it is known to be no part of one.
    place: Place | None
    is_apart: bool

    def is_source_of(self, rates: xr.DataArray) -> bool:
        """Whether these rates are all the draws, unchanged, in some of the cells."""
        found = _checksums(rates)
        return np.allclose(found, self.checksums.reindex_like(found), rtol=1e-12, atol=0)

    def with_older_ages(self, rates: xr.DataArray) -> xr.DataArray:
        """The rates, followed by the older ages. Those change in the proportion that the last age has."""
        if rates["age"].values[-1] != self.last_age or self.rates["age"].values[-1] == self.last_age:
            return rates
        try:
            drawn = self.rates.sel(age=slice(self.last_age, None)).sel(rates.drop_vars("age").indexes)
        except KeyError:
            return rates
        older = drawn[:, 1:].reset_coords(drop=True) * (rates.values[:, -1:] / drawn.values[:, :1])
        older = older.assign_coords(age_width=drawn["age_width"][1:])
        return xr.concat([rates, older], "age", coords="minimal", compat="override")


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Generic[Source]):
    """Draws of future death rates, and the distribution that they came from. `Fit.forecast` makes one.

    ``dataclasses.replace(forecast, rates=...)`` gives a forecast of other rates, such as stressed ones. Its
    life tables, values and scores are all those of the new rates.

    Attributes
    ----------
    rates
        (draw, age, year). These are the rates that cells really experience, so deaths given a rate are
        Poisson. An ensemble's also has the coordinate ``member``, which names each draw's model.
    all_rates
        The same, followed by any older ages that the fit learned from. Life tables use these.
    fit
        The fit that made the forecast; ``fit.data`` holds the years before it.
    """

    rates: xr.DataArray
    fit: Source
    seed: int
    jump_off: JumpOff
    _drawing: Drawing | None = field(default=None, kw_only=True)
    all_rates: xr.DataArray = field(init=False)

    def __post_init__(self) -> None:
        rates = self.rates.transpose("draw", "age", "year")
        drawing = self._drawing
        ages = rates.sizes["age"]
        if drawing and self.rates is drawing.rates:
            ages = int((rates["age"] <= drawing.last_age).sum())
        elif drawing:
            rates = drawing.with_older_ages(rates)
        object.__setattr__(self, "all_rates", rates)
        object.__setattr__(self, "rates", rates[:, :ages])

    @property
    def distribution(self) -> Predictive:
        """What the rates were drawn from. If they have been changed since, it is the rates themselves."""
        if self._drawing and self._drawing.is_source_of(self.rates):
            return self._drawing.distribution
        return Given(self.fit.all_data.sel(age=self.all_rates["age"].values.tolist()), self.all_rates)

    def log_density(self, data: MortalityData) -> xr.DataArray:
        """Log predictive density of the death counts, by (age, year), on the cells that both have.

        It is NaN where a cell of `data` is missing or empty. It is integrated from the `distribution`, and
        so does not depend on the forecast's seed or number of draws.
        """
        shared, distribution = shared_cells(self, data), self.distribution
        past = distribution.data
        grid = {
            "age": past.ages[past.ages <= self.rates["age"].values[-1]],
            "year": np.arange(past.years[-1] + 1, shared.years[-1] + 1),
        }
        deaths = shared.deaths.reindex(grid)
        exposure = shared.exposure.reindex(grid)
        density = deaths.copy(data=distribution.log_density(deaths.values, exposure.values))
        return density.sel(age=shared.ages, year=shared.years).rename("log_density")

    def to_dataframe(self, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
        """One row for each year and age, with the mean rate and its quantiles (``q025`` is 2.5%)."""
        return summarise_draws(self.rates.transpose("draw", "year", "age"), quantiles)

    def __repr__(self) -> str:
        rows = (f"{name}: {value}" for name, value in self._facts())
        return "\n  ".join([f"Forecast by {self.fit.model.name}", *rows])

    def _repr_html_(self) -> str:
        last = self.rates.isel(year=-1)
        shown = last.isel(age=np.unique(np.linspace(0, last.sizes["age"] - 1, 5).round().astype(int)))
        quantiles = np.quantile(1000 * shown.values, [0.5, 0.025, 0.975], axis=0).T
        rows = [
            (age_label(age, width), f"{median:.4g}", f"{low:.4g} to {high:.4g}")
            for age, width, (median, low, high) in zip(
                shown["age"].values, shown["age_width"].values, quantiles, strict=True
            )
        ]
        rates = display.html_table(
            f"Deaths per 1,000 in {int(last['year'])}", rows, ("Age", "Median", "95% interval")
        )
        return display.html_table(f"Forecast by {self.fit.model.name}", self._facts()) + rates

    def _facts(self) -> list[tuple[str, str]]:
        """The rows of both reprs."""
        data, years = self.fit.data, self.rates["year"].values
        rows = [
            ("Covers", extent(data, f"{years[0]}-{years[-1]}")),
            ("Draws", f"{self.rates.sizes['draw']:,}, with seed {self.seed}, from the {self.jump_off} rates"),
        ]
        if "member" in self.rates.coords:
            counts = pd.Series(self.rates["member"].values).value_counts()
            rows.append(("Members", ", ".join(f"{name} {count:,}" for name, count in counts.items())))
        return rows + [("NOT converged", problem) for problem in self.fit.diagnostics.problems]


@progress.task("Forecasting")
def draw_forecast(
    fit: Source,
    distribution: Predictive,
    horizon: int,
    draws: int,
    seed: int,
    jump_off: JumpOff,
    place: Place | None = None,
) -> Forecast[Source]:
    """Draw futures from a distribution, alone or at a `place` in a joint forecast."""
    rates = distribution.sample(horizon, draws, forecast_generator(seed, draws, place)).rename("rates")
    np.exp(rates.values, out=rates.values)
    drawing = Drawing(distribution, rates, fit.data.ages[-1], _checksums(rates), place, place is None)
    return Forecast(rates, fit, seed, jump_off, _drawing=drawing)


def redraw(
    forecast: Forecast[Source],
    distribution: Predictive,
    *,
    horizon: int | None = None,
    draws: int | None = None,
    seed: int | None = None,
) -> Forecast[Source]:
    """Draw from another distribution of the same fit, with this forecast's random numbers or a `seed`'s."""
    sizes = forecast.rates.sizes
    place = forecast._drawing.place if forecast._drawing else None
    size = horizon or sizes["year"], draws or sizes["draw"]
    seed = forecast.seed if seed is None else seed
    return draw_forecast(
        forecast.fit, distribution, *size, seed, forecast.jump_off, place and replace(place, seed=seed)
    )


def derived_forecast(source: Forecast, fit: Source, rates: xr.DataArray) -> Forecast[Source]:
    """A forecast of rates that were computed draw by draw from those of `source`."""
    drawing = Drawing(
        Given(fit.data, rates), rates, fit.data.ages[-1], _checksums(rates), None, is_apart(source)
    )
    return Forecast(rates, fit, source.seed, source.jump_off, _drawing=drawing)


def is_apart(forecast: Forecast) -> bool:
    """Whether a forecast is known to be no part of a joint one."""
    return forecast._drawing is not None and forecast._drawing.is_apart


def extent(data: MortalityData, years: str) -> str:
    """A population with its ages and some years, in a few words."""
    return ", ".join(filter(None, [data.name, data.sex, f"ages {display.age_range(data)}", years]))


def _checksums(rates: xr.DataArray) -> xr.DataArray:
    """For each cell, a sum over the draws with uneven weights, which any change of a draw would move."""
    return (
        rates[0]
        .reset_coords(drop=True)
        .copy(data=np.einsum("d,day->ay", 2 + np.cos(np.arange(len(rates))), rates.values))
    )


def shared_cells(forecast: Forecast, data: MortalityData) -> MortalityData:
    """The part of `data` that the forecast covers."""
    if not isinstance(data, MortalityData) or not data.has_counts:
        raise InputError("Scores need death counts. Give MortalityData with deaths and exposures.")
    ages, years = (forecast.rates[axis].values for axis in ("age", "year"))
    common_ages = np.intersect1d(ages, data.ages)
    common_years = np.intersect1d(years, data.years)
    if not (common_ages.size and common_years.size):
        raise InputError(
            f"The forecast covers ages {ages[0]}-{ages[-1]} in {years[0]}-{years[-1]}, and the data ages "
            f"{data.ages[0]}-{data.ages[-1]} in {data.years[0]}-{data.years[-1]}. They share no cell; "
            "give data from the forecast years."
        )
    ours = forecast.rates["age_width"].sel(age=common_ages).values
    theirs = data.age_widths[np.isin(data.ages, common_ages)]
    if (differ := np.flatnonzero(ours != theirs)).size:
        first = differ[0]
        raise InputError(
            f"The age group that starts at {common_ages[first]} is {ours[first]:g} years wide in the "
            f"forecast and {theirs[first]:g} in the data. Give data with the same age groups."
        )
    return data.sel(age=common_ages.tolist(), year=common_years.tolist())


def summarise_draws(draws: xr.DataArray, quantiles: Sequence[float] = QUANTILES) -> pd.DataFrame:
    """A tidy table of the mean and quantiles over ``draw``, with a column for each other dimension."""
    if not all(0 < level < 1 for level in quantiles):
        raise InputError(
            f"Quantiles must lie between 0 and 1, such as 0.975, but they are {list(quantiles)}."
        )
    draws = draws.reset_coords(drop=True)
    table = draws.mean("draw", skipna=False).to_dataframe("mean").reset_index()
    # Sorting first is several times as fast as letting NumPy select each quantile. A few cells at a time stay
    # in the processor's cache.
    cells = np.atleast_2d(draws.transpose(..., "draw").values)
    blocks = np.array_split(cells, min(len(cells), 1 + cells.size // _BLOCK))
    levels = np.hstack([np.quantile(np.sort(block.copy()), quantiles, axis=-1) for block in blocks])
    for level, values in zip(quantiles, levels, strict=True):
        table["q" + f"{level:.10f}"[2:].rstrip("0").ljust(3, "0")] = values.ravel()
    return table
