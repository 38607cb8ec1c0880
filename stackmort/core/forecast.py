"""Draws of future death rates, and the density they give to observed deaths."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Generic, Literal, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.data import display
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError

JumpOff = Literal["fitted", "observed"]
#: The class of the fit that made a forecast.
Source = TypeVar("Source", bound=Any)
QUANTILES = (0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975)


@dataclass(frozen=True, eq=False, repr=False)
class Forecast(Generic[Source]):
    """A predictive distribution of death rates, made by `Fit.forecast`.

    Attributes
    ----------
    rates
        (draw, age, year). These are the rates that cells really experience, so deaths given a rate are
        Poisson. An ensemble's also has the coordinate ``member``, which names each draw's model.
    fit
        The fit that made the forecast; ``fit.data`` holds the years before it.
    """

    rates: xr.DataArray
    fit: Source
    seed: int
    jump_off: JumpOff
    # Not an argument, so that `dataclasses.replace` with other rates does not keep these.
    _with_older: xr.DataArray | None = field(default=None, init=False)
    # Whether it is known to be no part of a joint forecast.
    _is_apart: bool = field(default=False, init=False)

    @classmethod
    def _of(
        cls, rates: xr.DataArray, ages: int, fit: Source, seed: int, jump_off: JumpOff, is_apart: bool = False
    ) -> "Forecast[Source]":
        """The forecast of the first so many `ages` of the rates, which keeps the others for life tables."""
        forecast = cls(rates.isel(age=slice(ages)), fit, seed, jump_off)
        object.__setattr__(forecast, "_with_older", rates)
        object.__setattr__(forecast, "_is_apart", is_apart)
        return forecast

    @property
    def all_rates(self) -> xr.DataArray:
        """The rates, followed by those of any older ages that the fit learned from."""
        return self.rates if self._with_older is None else self._with_older

    def log_density(self, data: MortalityData) -> xr.DataArray:
        """Log predictive density of the death counts, by (age, year), on the cells that both have.

        It is NaN where a cell of `data` is missing or empty. It is integrated from the fit's posterior, and
        so does not depend on the forecast's seed or number of draws.
        """
        shared = self._shared_cells(data)
        grid = {
            "age": self.rates["age"].values,
            "year": np.arange(self.rates["year"].values[0], shared.years[-1] + 1),
        }
        deaths, exposure = shared.deaths.reindex(grid), shared.exposure.reindex(grid)
        density = deaths.copy(data=self.fit._log_density(deaths.values, exposure.values, self.jump_off))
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
        extent = [data.name, data.sex, f"ages {display.age_range(data)}", f"{years[0]}-{years[-1]}"]
        rows = [
            ("Covers", ", ".join(filter(None, extent))),
            ("Draws", f"{self.rates.sizes['draw']:,}, with seed {self.seed}, from the {self.jump_off} rates"),
        ]
        if "member" in self.rates.coords:
            counts = pd.Series(self.rates["member"].values).value_counts()
            rows.append(("Members", ", ".join(f"{name} {count:,}" for name, count in counts.items())))
        return rows + [("NOT converged", problem) for problem in self.fit.diagnostics.problems]

    def _shared_cells(self, data: MortalityData) -> MortalityData:
        """The part of `data` that the forecast covers."""
        if not isinstance(data, MortalityData) or not data.has_counts:
            raise InputError("Scores need death counts. Give MortalityData with deaths and exposures.")
        ages, years = (self.rates[axis].values for axis in ("age", "year"))
        common_ages, common_years = np.intersect1d(ages, data.ages), np.intersect1d(years, data.years)
        if not (common_ages.size and common_years.size):
            raise InputError(
                f"The forecast covers ages {ages[0]}-{ages[-1]} in {years[0]}-{years[-1]}, and the data ages "
                f"{data.ages[0]}-{data.ages[-1]} in {data.years[0]}-{data.years[-1]}. They share no cell; "
                "give data from the forecast years."
            )
        ours = self.rates["age_width"].sel(age=common_ages).values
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
    for level, values in zip(quantiles, draws.quantile(quantiles, "draw", skipna=False).values, strict=True):
        table["q" + f"{level:.10f}"[2:].rstrip("0").ljust(3, "0")] = values.ravel()
    return table
