"""A base table, moved into the future by a forecast's improvements or by a prescribed scale."""

import warnings
from dataclasses import dataclass
from os import PathLike
from typing import Any, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, derived_forecast
from stackmort.core.plausibility import warn_of_doubts
from stackmort.data.limits import LAST_AGE
from stackmort.data.vocabulary import sex_in
from stackmort.data.words import quote
from stackmort.errors import InputError, StackmortWarning, require_integer, require_number
from stackmort.external import External
from stackmort.life_tables.functions import death_probability
from stackmort.reading.opening import Source
from stackmort.reading.tables.base_tables import as_base_table
from stackmort.reading.tables.scales import as_scale
from stackmort.survival.intervals import rates_of
from stackmort.survival.schedule import TableRates
from stackmort.valuation.improvements import fitted_by_member, forecast_data, members_of

BaseTable: TypeAlias = xr.DataArray | pd.Series | Source
#: What a table is in proportion to: by (age, past year), by (draw, age, year to come), and by (draw, age) in
#: the base year.
_Course = tuple[xr.DataArray, Array, Array]
#: The most years between the base year and the first, and the least and the most percentage of a table.
_FARTHEST = 150
_LEAST_PERCENT, _MOST_PERCENT = 10, 1000


@dataclass(frozen=True, eq=False, repr=False)
class Projection(Fit[Any]):
    """The fit of a projected table. Its data are the table's rates in the years before the forecast."""

    table: xr.DataArray
    base_year: int
    percent: float
    #: A forecast, or a scale by (age, year) or by age.
    improvements: Forecast | xr.DataArray
    #: The projection of the table for the years before retirement.
    early: Forecast | None

    @property
    def rates(self) -> Array:
        """The projected rates by (draw, age, year)."""
        return next(iter(self.model.forecasts.values())).values


def project(
    table: BaseTable,
    forecast: Forecast | BaseTable | float,
    *,
    base_year: int,
    first_year: int | None = None,
    percent: float = 100,
    before_retirement: BaseTable | None = None,
) -> Forecast:
    """A base table, moved by each draw's improvements or by an improvement scale.

        with a forecast:  q(age, year) = table(age) q_forecast(age, year) / q_forecast(age, base_year)
        with a scale:     q(age, year) = q(age, year - 1) (1 - scale(age, year))

    In a fitted year, q_forecast is the fitted rate without passing shocks, of the model that made the draw.
    Before a scheme's first year it moves as the scheme's nation did. A scale's first and last ages serve for
    the ages beyond them, and its last year for all later years. Where the table's q is 1, it stays 1.

    Parameters
    ----------
    table
        What `read_table` gives, a Series of q by age, or a file.
    forecast
        One population's forecast. Tables projected with parts of one `PanelForecast` keep its joint futures.
        Or a scale: what `read_improvements` gives, a file, or one yearly rate such as 0.015.
    base_year
        The calendar year whose rates the table gives. The forecast, or the scale, must reach back to it.
    first_year
        With a scale, the first year of the result, which is usually that of the valuation. By default it is
        the base year.
    percent
        The percentage of the table's q to use, such as 95.
    before_retirement
        A second table of the same base year, which `value` and `appraise` give to deferred members up to the
        birthday nearest their retirement, and to any life that is too young for the first table.

    Returns
    -------
    A forecast for the table's ages. With a scale it has one draw, and otherwise it starts at the first age
    that `forecast` has. Life tables use its rates at all of its ages, and are closed only above them.

    Examples
    --------
    >>> table = pd.Series([0.010, 0.011], index=[65, 66])
    >>> rates = project(table, 0.02, base_year=2020, first_year=2022).rates
    >>> round(1 - np.exp(-rates.sel(age=65, year=2022)).item(), 6)
    0.009604
    """
    require_integer("base_year", base_year)
    require_number("percent", percent)
    if not _LEAST_PERCENT <= percent <= _MOST_PERCENT:
        raise InputError(f"The table's percentage is {percent:g}. For 95% of a table, give 95.")
    table = as_base_table(table)
    table = table[: np.append(table.values == 1, True).argmax() + 1]  # Nobody outlives a q of 1.
    title = f"{percent:g}% of " * (percent != 100) + table.attrs["title"]
    moved_by = _as_improvements(forecast)
    if isinstance(moved_by, xr.DataArray):
        require_suited(moved_by, sex_in(title))
        past, future, base = _by_scale(table, moved_by, base_year, first_year)
        sex = None
        name = moved_by.attrs.get("title") or "a scale"
        verdict = (Diagnostics(), 0)
    else:
        past, future, base = _by_forecast(table, moved_by, base_year, first_year)
        source = moved_by.fit
        sex, name, verdict = source.data.sex, source.model.name, (source.diagnostics, source.seed)

    ages = past["age"].values
    q = table.loc[ages].values
    q = np.where(q == 1, 1, np.minimum(q * percent / 100, 1))[:, None]
    for moved, start in [(past.values, base.mean(axis=0)), *zip(future, base, strict=True)]:
        moved[:] = rates_of(np.where(q == 1, 1, q * moved / start[:, None]), ages[0], sex)
    history = TableRates.from_rates(past, age_width=np.ones(ages.size), name=title, sex=sex)
    coords = {"age": ages, "year": history.years[-1] + 1 + np.arange(future.shape[-1])}
    labelled = xr.DataArray(np.maximum(future, 1e-300, out=future), coords, ("draw", *coords))
    model = External({history.years[-1]: labelled}, label=f"{title} with the improvements of {name}")
    early = (
        None
        if before_retirement is None
        else project(before_retirement, moved_by, base_year=base_year, first_year=first_year, percent=percent)
    )
    fit = Projection(model, history, xr.Dataset(), *verdict, table, int(base_year), percent, moved_by, early)
    rates = fit.distribution().label(fit.rates).rename("rates")
    if isinstance(moved_by, xr.DataArray):
        return Forecast(rates, fit, 0, "fitted")
    return derived_forecast(moved_by, fit, rates.assign_coords(moved_by.rates["draw"].coords))


def require_suited(scale: object, sex: str) -> None:
    """Refuse a scale whose title says that it is for the other sex."""
    title = getattr(scale, "attrs", {}).get("title") or ""
    if {sex_in(title), sex} == {"male", "female"}:
        raise InputError(
            f"The scale {quote(title)} is for {sex_in(title)} lives, and it was given for {sex} ones. Give "
            f"the scale for {sex} lives, or a copy of this one that names no sex."
        )


def projection_of(forecast: Forecast) -> Projection | None:
    """How a forecast was projected from a table. None if it was not, or if it has been changed since."""
    fit, rates = forecast.fit, forecast.all_rates
    is_whole = isinstance(fit, Projection) and rates.shape == fit.rates.shape
    return fit if is_whole and np.may_share_memory(rates.values, fit.rates) else None


def source_of(forecast: Forecast) -> Forecast:
    """The forecast whose improvements moved a table, or else the forecast itself."""
    fit = projection_of(forecast)
    return source_of(fit.improvements) if fit and isinstance(fit.improvements, Forecast) else forecast


def projected_again(forecast: Forecast, source: Forecast) -> Forecast:
    """What a forecast would be with another `source_of`."""
    fit = projection_of(forecast)
    if not (fit and isinstance(fit.improvements, Forecast)):
        return source
    early = fit.early and fit.early.fit.table
    moved_by = projected_again(fit.improvements, source)
    return project(fit.table, moved_by, base_year=fit.base_year, percent=fit.percent, before_retirement=early)


def _as_improvements(given: Any) -> Any:
    """A scale as an array. Anything that is no scale is kept, and should be a forecast."""
    if isinstance(given, xr.DataArray | pd.Series | pd.DataFrame | str | PathLike):
        return as_scale(given)
    if not isinstance(given, int | float):
        return given
    if not abs(given) <= 0.1:
        raise InputError(f"An improvement of {given:g} means {given:.0%} a year. For 1.5%, give 0.015.")
    return xr.DataArray([given], {"age": [0]}, "age", attrs={"title": f"{100 * given:g}% a year"})


def _by_forecast(table: xr.DataArray, forecast: Forecast, base_year: int, first_year: int | None) -> _Course:
    """The forecast's own q, at the ages that it shares with the table."""
    data = forecast_data(forecast)
    years = forecast.rates["year"].values
    title = table.attrs["title"]
    if first_year not in (None, years[0]):
        raise InputError(
            f"first_year is {first_year}, and the forecast starts in {years[0]}. Leave first_year out; to "
            "value on a later day, give the valuation date."
        )
    if base_year > years[-1]:
        raise InputError(
            f"The base year is {base_year}, and improvements are known up to {years[-1]}. Lengthen the "
            "horizon, or check the year."
        )
    warn_of_doubts(forecast)
    if {data.sex, sex_in(title)} == {"male", "female"}:
        message = (
            f"The table {quote(title)} is for {sex_in(title)} lives, and the forecast for {data.sex} ones."
        )
        warnings.warn(message, StackmortWarning, stacklevel=3)
    first, last = table["age"].values[[0, -1]]
    fitted, future = (
        q.sel(age=slice(first, last))
        for q in (fitted_by_member(forecast, base_year), death_probability(forecast))
    )
    if not future.size:
        raise InputError(
            f"The table has ages {first}-{last}, and the forecast {data.ages[0]}-{data.ages[-1]}. Forecast "
            "the table's ages."
        )
    base = (
        fitted.sel(year=base_year, member=members_of(forecast))
        if base_year < years[0]
        else future.sel(year=base_year)
    )
    return fitted.dot(fitted["share"]).sel(year=data.years), future.values, base.values.copy()


def _by_scale(table: xr.DataArray, scale: xr.DataArray, base_year: int, first_year: int | None) -> _Course:
    """The product of a scale's yearly factors, as one draw that lasts for the longest of lives."""
    require_integer("first_year", first_year := base_year if first_year is None else first_year)
    if abs(first_year - base_year) > _FARTHEST:
        raise InputError(f"The base year is {base_year}, and the first year {first_year}. Check them both.")
    start = min(base_year, first_year)
    if "year" not in scale.dims:
        scale = scale.expand_dims(year=[start])
    if (reach := int(scale["year"][0])) > start + 1:
        title = quote(scale.attrs.get("title") or "given")
        which = "base" if start == base_year else "first"
        raise InputError(
            f"The scale {title} starts in {reach}, so it moves rates on from {reach - 1}, and the {which} "
            f"year is {start}. Give a scale that has the years from {start + 1}, or a {which} year of "
            f"{reach - 1} or later."
        )
    years = np.arange(start - 1, max(base_year, first_year + LAST_AGE) + 1)
    falls = scale.reindex(age=table["age"], year=years, method="nearest").transpose("age", "year")
    # Nothing is known of the step into the first of the years that matter.
    level = (1 - falls * (years > start)).cumprod("year")
    future, base = (level.sel(year=year).values[None].copy() for year in (slice(first_year, None), base_year))
    return level.sel(year=[first_year - 1]), future, base
