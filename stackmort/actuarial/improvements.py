"""A forecast's improvements: put on a base table, or written as a scale."""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.actuarial.exports import describe
from stackmort.actuarial.intervals import rates_of
from stackmort.actuarial.life_tables import death_probability
from stackmort.actuarial.lives import data_of
from stackmort.actuarial.schedule import TableRates
from stackmort.actuarial.spreadsheets import write_csv, write_excel
from stackmort.actuarial.xtbml import write_xtbml
from stackmort.arrays import Array
from stackmort.core.external import External
from stackmort.core.fit import Fit
from stackmort.core.forecast import Forecast, derived_forecast
from stackmort.core.mixture import Mixture
from stackmort.data.mortality_data import MortalityData
from stackmort.data.readers.formats.sources import Source
from stackmort.data.readers.values.vocabulary import sex_in
from stackmort.data.tables.base_tables import as_base_table
from stackmort.data.words import quote
from stackmort.errors import InputError, StackmortWarning, require_integer
from stackmort.files import PathLike


def project(table: xr.DataArray | pd.Series | Source, forecast: Forecast, *, base_year: int) -> Forecast:
    """A base table, moved by each draw's improvements.

        q(age, year) = table(age) q_forecast(age, year) / q_forecast(age, base_year)

    In a fitted year, q_forecast is the fitted rate without passing shocks, of the model that made the draw.
    Above the forecast's ages it is that of the closed life table. Where the table's q is 1, it stays 1.

    Parameters
    ----------
    table
        What `read_table` gives, a multiple of that, a Series of q by age, or a file.
    forecast
        One population's forecast. Tables projected with parts of one `PanelForecast` keep its joint futures.
    base_year
        The calendar year whose rates the table gives. It must be among the fitted or the forecast years.

    Returns
    -------
    A forecast for the table's ages, from the first that `forecast` has. Life tables use its rates at all of
    them, and are closed only above them.
    """
    data = _data_of(forecast)
    table = as_base_table(table)
    title, years = table.attrs["title"], forecast.rates["year"].values
    require_integer("base_year", base_year)
    if not data.years[0] <= base_year <= years[-1]:
        remedy = (
            f"Fit from that year, with --years {base_year}-{data.years[-1]}"
            if base_year < years[0]
            else "Lengthen the horizon"
        )
        raise InputError(
            f"The base year is {base_year}, and improvements are known for {data.years[0]}-{years[-1]}. "
            f"{remedy}, or check the year."
        )
    if data.sex in ("male", "female") and sex_in(title) not in ("", data.sex):
        message = (
            f"The table {quote(title)} is for {sex_in(title)} lives, and the forecast for {data.sex} ones."
        )
        warnings.warn(message, StackmortWarning, stacklevel=2)

    future, fitted = death_probability(forecast), _fitted_by_member(forecast)
    known, given = future["age"].values, table["age"].values
    ages = np.intersect1d(known, given[: np.append(table.values == 1, True).argmax() + 1])
    if not ages.size:
        raise InputError(
            f"The table has ages {given[0]}-{given[-1]}, and the forecast {known[0]}-{known[-1]}. "
            "Forecast the table's ages."
        )
    span, q = {"age": slice(ages[0], ages[-1])}, table.sel(age=ages).values
    future, fitted, members = future.sel(span), fitted.sel(span), _members(forecast)
    if base_year < years[0]:
        base = fitted.sel(year=base_year).sel(member=members).values
    else:
        base = future.sel(year=base_year).values.copy()

    def moved(probability: Array, base: Array) -> Array:
        """The table's rates by (age, year)."""
        moved_q = np.where(q[:, None] == 1, 1, probability * (q / base)[:, None])
        return rates_of(moved_q, int(ages[0]), data.sex)

    past = moved(_mean_fitted(fitted, members), base.mean(axis=0))
    history = TableRates.from_rates(
        pd.DataFrame(past, ages, data.years), age_width=np.ones(ages.size), name=title, sex=data.sex
    )
    rates = future.values
    for draw in range(len(rates)):
        rates[draw] = moved(rates[draw], base[draw])
    labelled = xr.DataArray(rates, {"age": ages, "year": years}, ("draw", "age", "year"))
    model = External(
        {data.years[-1]: labelled}, label=f"{title} with the improvements of {forecast.fit.model.name}"
    )
    fit = Fit(model, history, xr.Dataset(), forecast.fit.diagnostics, forecast.fit.seed)
    labelled = fit.distribution().label(rates).rename("rates").assign_coords(forecast.rates["draw"].coords)
    return derived_forecast(forecast, fit, labelled)


def write_improvements(forecast: Forecast, path: PathLike) -> None:
    """Write the improvement scale 1 - q(age, year) / q(age, year - 1), by age and year.

    q is the mean over the draws. The scale starts in the second fitted year, so that it can move an older
    base table: in those years q is the fitted rate without passing shocks.

    Parameters
    ----------
    path
        An ``.xml`` (XTbML), ``.csv`` or ``.xlsx`` file.
    """
    data, suffix = _data_of(forecast), Path(path).suffix.lower()
    if suffix not in (".xml", ".csv", ".xlsx"):
        raise InputError(f"Cannot tell the format of {path}. End its name with .xml, .csv or .xlsx.")
    future, past = death_probability(forecast), _mean_fitted(_fitted_by_member(forecast), _members(forecast))
    q = np.concatenate([past, future.values.mean(axis=0)], axis=1)
    years = [*data.years[1:].tolist(), *future["year"].values.tolist()]
    improvements = (1 - q[:, 1:] / q[:, :-1]).round(10)
    scale = pd.DataFrame(improvements, pd.Index(future["age"].values, name="age"), years)
    about = describe(
        forecast,
        "Improvement, 1 - q(age, year) / q(age, year - 1), by age (rows) and calendar year (columns)",
        f"Fitted without passing shocks up to {data.years[-1]}, and then q is the mean",
        future.attrs["method"],
    )
    if suffix == ".xml":
        write_xtbml(scale, " ".join(filter(None, ["Improvement scale", data.name, data.sex])), about, path)
    elif suffix == ".csv":
        write_csv(scale.reset_index(), path)
    else:
        write_excel(scale.reset_index(), path, sheet="Improvement", about=about)


def _data_of(forecast: Forecast) -> MortalityData:
    data = data_of(forecast)
    if data is forecast:
        raise InputError("Improvements need a forecast. Make one with model.fit(data).forecast(horizon=50).")
    return data


def _members(forecast: Forecast) -> list[str]:
    """The member of the ensemble that made each draw, or empty strings if there is no ensemble."""
    has_members = "member" in forecast.rates.coords and any(forecast.fit.distribution().each(Mixture))
    return forecast.rates["member"].values.tolist() if has_members else [""] * forecast.rates.sizes["draw"]


def _mean_fitted(fitted: xr.DataArray, members: list[str]) -> Array:
    share = pd.Series(members).value_counts(normalize=True)
    return np.tensordot(share.to_numpy(), fitted.sel(member=list(share.index)).values, axes=1)


def _fitted_by_member(forecast: Forecast) -> xr.DataArray:
    """q by (member, age, fitted year), without passing shocks.

    A draw is compared with its own model's past, or the gaps between the models would pass for improvements.
    """
    data, fit, tables = data_of(forecast), forecast.fit, {}
    # A forecast that starts from the observed rates moves its past with it, as that step is no improvement.
    whole = fit.distribution(forecast.jump_off)
    for member in dict.fromkeys(_members(forecast)):
        past = (whole.only(member) if member else whole).past(shocks=False)
        rates = data.rates if past is None else whole.data.rates.copy(data=np.exp(past))
        if past is None and not isinstance(data, TableRates):
            message = f"{member or fit.model.name} has no fitted rates, so the observed ones stand for them."
            warnings.warn(f"{message} Their noise and shocks pass for improvements.", StackmortWarning, 3)
        log_rates = rates.where(rates > 0).sel(age=data.ages).to_pandas().apply(np.log)
        filled = np.exp(log_rates.interpolate(axis=1, limit_direction="both"))
        smooth = type(data).from_rates(filled, age_width=data.age_widths, sex=data.sex)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StackmortWarning)  # The forecast's own table has given them.
            tables[member] = death_probability(smooth)
        if (unknown := tables[member].isnull().any("year")).any():
            raise InputError(
                f"{member or fit.model.name} has no past rates at age {int(unknown.idxmax())}, so its "
                "improvements there are not known. Leave the age out, or use SmoothAPC."
            )
    return xr.concat(tables.values(), pd.Index(tables, name="member"))
