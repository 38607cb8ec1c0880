"""Forecasts that were made elsewhere, as a model."""

from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.options import ComparedByContent
from stackmort.core.predictive import Given
from stackmort.data.ages import age_label
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import fold, listing, runs
from stackmort.errors import InputError, UnsuitableDataError
from stackmort.reading.forecasts import ForecastKey, read_forecasts
from stackmort.reading.options import ReadOptions

#: A forecast whose first year is further than this factor from the last observed one gets a warning.
_FARTHEST_START = 1.3


@dataclass(frozen=True, eq=False, repr=False)
class External(ComparedByContent, MortalityModel):
    """Forecasts made elsewhere, such as draws from R's StMoMo or an official projection.

    ``fit`` picks the forecast whose origin is the last year of the data. It can then be scored, turned into
    life tables and values, backtested and stacked, like that of any model. Its draws are used in their order.
    A forecast without draws has no spread, so its scores allow only for the Poisson chance of deaths.

    Parameters
    ----------
    forecasts
        A dict from each origin, the last year that a forecast knew, to its central death rates. Those are a
        DataArray by (draw, age, year) or (age, year), or a netCDF file, or a table in any form
        that `read` takes. One array or file will do alone: it may have ``origin``, ``population``
        and ``sex`` too. A key may also be (population, sex, origin).
    label
        Its name in weights, tables and reports.
    encoding
        As for `read`.

    Examples
    --------
    >>> import stackmort as sm
    >>> data = sm.load_example("denmark", sex="male").sel(age=slice(60, 89), year=slice(None, 2002))
    >>> no_change = data.rates.sel(year=2002, drop=True).expand_dims(year=range(2003, 2013))
    >>> sm.External({2002: no_change}).fit(data).forecast(10).rates.shape
    (4000, 30, 10)
    """

    forecasts: Any
    _: KW_ONLY
    label: str = "External"
    encoding: str | None = None
    exclude_shocks: bool = False

    min_years: ClassVar[int] = 1
    needs_counts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        given = self.forecasts if isinstance(self.forecasts, Mapping) else {(): self.forecasts}
        found: dict[ForecastKey, xr.DataArray] = {}
        for key, source in given.items():
            parts = key if isinstance(key, tuple) else (key,)
            labels = dict(zip(("origin", "sex", "population"), parts[::-1], strict=False))
            found |= read_forecasts(
                source.rates if isinstance(source, Forecast) else source,
                labels,
                ReadOptions(encoding=self.encoding),
            )
        if not found:
            raise InputError("External was given no forecast. Give a dict such as {2009: rates}.")
        object.__setattr__(self, "forecasts", dict(sorted(found.items())))

    @property
    def name(self) -> str:
        return self.label

    def __repr__(self) -> str:
        origins = runs(sorted({origin for *_, origin in self.forecasts}))
        return f"External(<origins {origins}>, label={self.label!r})"

    def check(self, data: MortalityData) -> None:
        self._rates_for(data)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        return Fit(self, data, xr.Dataset(), Diagnostics(notes=self._doubts(data)), seed)

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        return Given(fit.data, self._rates_for(fit.data)).sample(horizon, draws, rng).values

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        return Given(fit.data, self._rates_for(fit.data)).marginals(horizon)[0][1]

    def adapted_to(self, purpose: Purpose) -> Self:
        if purpose.population is None or not any(key[0] or key[1] for key in self.forecasts):
            return self
        try:
            return replace(self, forecasts=self._of_population(*purpose.population))
        except UnsuitableDataError:
            return self  # `check` gives the reason, so that an ensemble can go on without this member

    def _of_population(self, name: str, sex: str) -> dict[int, xr.DataArray]:
        """One population's forecasts, by origin. Data with no name or no sex take the only one there is."""
        keys = [key for key in self.forecasts if not (key[1] and sex) or key[1] == sex]
        keys = [key for key in keys if not (key[0] and name) or fold(key[0]) == fold(name)]
        if len({key[:2] for key in keys}) != 1:
            has = listing(dict.fromkeys(" ".join(key[:2]).strip() for key in self.forecasts))
            raise UnsuitableDataError(
                f"{self.name} has forecasts for {has}, and the data are of {name or 'no named place'} {sex}. "
                "Give the data and the forecast the same name and sex."
            )
        return {key[2]: self.forecasts[key] for key in keys}

    def _rates_for(self, data: MortalityData) -> xr.DataArray:
        """The rates by (draw, age, year) that follow these data, at their ages."""
        by_origin = self._of_population(data.name, data.sex or "")
        origin = int(data.years[-1])
        if origin not in by_origin:
            raise UnsuitableDataError(
                f"{self.name} has forecasts from the origins {runs(list(by_origin))}, and these data end in "
                f"{origin}. Use data that end in one of those years, or add a forecast from {origin}."
            )
        rates = by_origin[origin]
        widths = rates["age_width"].to_series().reindex(data.ages, fill_value=0).to_numpy()
        if (lacking := np.flatnonzero((widths != data.age_widths) & ~np.isnan(widths))).size:
            raise UnsuitableDataError(
                f"{self.name} has the ages {runs(rates['age'].values.tolist(), 30)} from {origin}, and "
                f"the data have {age_label(data.ages[lacking[0]], data.age_widths[lacking[0]])}. Keep the "
                "data to those ages, with --ages."
            )
        return rates.sel(age=data.ages)

    def _doubts(self, data: MortalityData) -> tuple[str, ...]:
        """A start that another population, sex or unit would explain."""
        first = self._rates_for(data)[:, :, 0].median("draw").values[:, None]
        observed = data.rates.values[:, -3:]
        lived = np.where(
            np.isfinite(observed), data.exposure.values[:, -3:] if data.has_counts else 1 / first, 0
        )
        deaths, expected = np.nansum(lived * observed), np.sum(lived * first)
        chance = 3 / np.sqrt(max(expected, 1)) if data.has_counts else 0
        if not deaths or abs(np.log(expected / deaths)) < np.log(_FARTHEST_START) + chance:
            return ()
        return (
            f"{self.name}'s rates for {data.years[-1] + 1} are {expected / deaths:.3g} times those last "
            "observed. Check that they are deaths per person-year, of this population and sex.",
        )
