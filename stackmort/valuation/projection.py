"""A base table, moved into the future by a forecast's improvements or by a prescribed scale."""

import warnings
from dataclasses import dataclass
from typing import Any, TypeAlias, cast

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, derived_forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.plausibility import warn_of_doubts
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.data.vocabulary import sex_in
from stackmort.data.words import quote
from stackmort.errors import InputError, StackmortWarning, require_integer, require_number
from stackmort.external import External
from stackmort.life_tables.functions import death_probability
from stackmort.reading.opening import Source
from stackmort.reading.tables.base_tables import as_base_table
from stackmort.reading.tables.scales import as_scale
from stackmort.survival.intervals import rates_of
from stackmort.survival.schedule import LAST_AGE, TableRates
from stackmort.valuation.improvements import fitted_by_member, forecast_data, mean_fitted, members_of

BaseTable: TypeAlias = xr.DataArray | pd.Series | Source
#: The most years between the base year and the first, and the least and the most percentage of a table.
_FARTHEST = 150
_PERCENTS = (10, 1000)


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
    forecast: Forecast | xr.DataArray | pd.Series | Source | float,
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
    if not _PERCENTS[0] <= percent <= _PERCENTS[1]:
        raise InputError(f"The table's percentage is {percent:g}. For 95% of a table, give 95.")
    improvements, first_year = _improvements(forecast, base_year, first_year)
    early = None
    if before_retirement is not None:
        early = project(
            before_retirement, improvements, base_year=base_year, first_year=first_year, percent=percent
        )
    table = as_base_table(table)
    q = table[: np.append(table.values == 1, True).argmax() + 1].to_series()
    q = q.where(q == 1, np.minimum(q * percent / 100, 1))
    title = table.attrs["title"] if percent == 100 else f"{percent:g}% of {table.attrs['title']}"
    if isinstance(improvements, Forecast):
        past, future = _by_forecast(q, title, improvements, base_year)
        source = improvements.fit
        sex, name, known = source.data.sex, source.model.name, (source.diagnostics, source.seed)
    else:
        require_suited(improvements, sex_in(title))
        past, future = _by_scale(q, improvements, base_year, first_year)
        sex, name, known = None, improvements.attrs.get("title") or "a scale", (Diagnostics(), 0)
    ages = past.index.to_numpy()
    past[:] = rates_of(past.to_numpy(), ages[0], sex)
    history = TableRates.from_rates(past, age_width=np.ones(ages.size), name=title, sex=sex)
    for draw in range(len(future)):
        future[draw] = rates_of(future[draw], ages[0], sex)
    coords = {"age": ages, "year": history.years[-1] + 1 + np.arange(future.shape[-1])}
    labelled = xr.DataArray(np.maximum(future, 1e-300, out=future), coords, ("draw", *coords))
    model = External({history.years[-1]: labelled}, label=f"{title} with the improvements of {name}")
    fit = Projection(
        model, history, xr.Dataset(), *known, table, int(base_year), percent, improvements, early
    )
    rates = fit.distribution().label(fit.rates).rename("rates")
    if not isinstance(improvements, Forecast):
        return Forecast(rates, fit, 0, "fitted")
    return derived_forecast(improvements, fit, rates.assign_coords(improvements.rates["draw"].coords))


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
    early, moved_by = fit.early and fit.early.fit.table, projected_again(fit.improvements, source)
    return project(fit.table, moved_by, base_year=fit.base_year, percent=fit.percent, before_retirement=early)


def _improvements(given: Any, base_year: int, first_year: int | None) -> tuple[Forecast | xr.DataArray, int]:
    """The forecast or the scale, checked, and the first year of the projection."""
    if isinstance(given, Forecast | PanelForecast | Fit | PanelFit | MortalityData | Panel):
        start = int(forecast_data(given).years[-1]) + 1
        if first_year not in (None, start):
            raise InputError(
                f"first_year is {first_year}, and the forecast starts in {start}. Leave first_year out; to "
                "value on a later day, give the valuation date."
            )
        warn_of_doubts(forecast := cast(Forecast, given))
        return forecast, start
    first_year = base_year if first_year is None else first_year
    require_integer("first_year", first_year)
    if not isinstance(given, int | float):
        return as_scale(given), first_year
    if not abs(given) <= 0.1:
        raise InputError(f"An improvement of {given:g} means {given:.0%} a year. For 1.5%, give 0.015.")
    return xr.DataArray([given], {"age": [0]}, "age", attrs={"title": f"{100 * given:g}% a year"}), first_year


def _by_forecast(q: pd.Series, title: str, forecast: Forecast, base_year: int) -> tuple[pd.DataFrame, Array]:
    """The table's q by (age, fitted year), and by (draw, age, forecast year)."""
    data, years = forecast_data(forecast), forecast.rates["year"].values
    if base_year > years[-1]:
        raise InputError(
            f"The base year is {base_year}, and improvements are known up to {years[-1]}. Lengthen the "
            "horizon, or check the year."
        )
    if data.sex in ("male", "female") and sex_in(title) not in ("", data.sex):
        message = (
            f"The table {quote(title)} is for {sex_in(title)} lives, and the forecast for {data.sex} ones."
        )
        warnings.warn(message, StackmortWarning, stacklevel=3)
    fitted, future = fitted_by_member(forecast, since=base_year), death_probability(forecast)
    known, members = future["age"].values, members_of(forecast)
    if not (ages := np.intersect1d(known, q.index)).size:
        raise InputError(
            f"The table has ages {q.index[0]}-{q.index[-1]}, and the forecast {known[0]}-{known[-1]}. "
            "Forecast the table's ages."
        )
    span, table = {"age": slice(ages[0], ages[-1])}, q[ages].to_numpy()
    future, fitted = future.sel(span), fitted.sel(span)
    base = (
        fitted.sel(year=base_year).sel(member=members) if base_year < years[0] else future.sel(year=base_year)
    ).values
    past = mean_fitted(fitted.sel(year=data.years), members) * (table / base.mean(axis=0))[:, None]
    moved = future.values
    moved *= (table / base)[:, :, None]
    past[table == 1] = moved[:, table == 1] = 1
    return pd.DataFrame(past, ages, data.years), moved


def _by_scale(
    q: pd.Series, scale: xr.DataArray, base_year: int, first_year: int
) -> tuple[pd.DataFrame, Array]:
    """The table's q in the year before the first, and by (one draw, age, year) for the longest of lives."""
    if abs(first_year - base_year) > _FARTHEST:
        raise InputError(f"The base year is {base_year}, and the first year {first_year}. Check them both.")
    start = min(base_year, first_year)
    years = np.arange(start, max(base_year, first_year + LAST_AGE) + 1)
    if "year" not in scale.dims:
        scale = scale.expand_dims(year=[start], axis=1)
    if (reach := int(scale["year"][0])) > start + 1:
        title, which = quote(scale.attrs.get("title") or "given"), "base" if start == base_year else "first"
        raise InputError(
            f"The scale {title} starts in {reach}, so it moves rates on from {reach - 1}, and the {which} "
            f"year is {start}. Give a scale that has the years from {start + 1}, or a {which} year of "
            f"{reach - 1} or later."
        )
    falls = scale.sel(age=q.index.to_numpy(), year=years, method="nearest").transpose("age", "year").values
    factors = np.cumprod(1 - falls, axis=1)
    table = q.to_numpy()[:, None]
    moved = np.where(table == 1, 1, np.minimum(table * factors / factors[:, [base_year - start]], 1))
    future = moved[:, first_year - start :]
    past = moved[:, [max(first_year - start - 1, 0)]]
    return pd.DataFrame(past, q.index, [first_year - 1]), future[None].copy()
