"""A forecast's improvements, from the fitted years on, and the scale that they are written as."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.forecast import Forecast
from stackmort.core.mixture import Mixture
from stackmort.core.plausibility import warn_of_doubts
from stackmort.core.predictive import Given
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError, StackmortWarning
from stackmort.life_tables.exports import describe
from stackmort.life_tables.functions import death_probability
from stackmort.life_tables.lives import data_of
from stackmort.life_tables.spreadsheets import write_table
from stackmort.runtime.files import PathLike
from stackmort.survival.schedule import TableRates
from stackmort.valuation.xtbml import write_xtbml

#: The years before a nation's fit are smoothed over age with a normal kernel of this standard deviation.
_SMOOTHING = 3


def write_improvements(forecast: Forecast, path: PathLike) -> None:
    """Write the improvement scale 1 - q(age, year) / q(age, year - 1), by age and year.

    q is the mean over the draws. The scale starts in the second fitted year, so that it can move an older
    base table: in those years q is the fitted rate without passing shocks.

    Parameters
    ----------
    path
        An ``.xml`` (XTbML), ``.csv`` or ``.xlsx`` file.
    """
    data, suffix = forecast_data(forecast), Path(path).suffix.lower()
    if suffix not in (".xml", ".csv", ".xlsx"):
        raise InputError(f"Cannot tell the format of {path}. End its name with .xml, .csv or .xlsx.")
    warn_of_doubts(forecast)
    future = death_probability(forecast)
    fitted = fitted_by_member(forecast)
    q = fitted.dot(fitted["share"]).to_pandas().join(future.mean("draw", skipna=False).to_pandas())
    scale = (1 - q / q.shift(axis=1)).iloc[:, 1:].round(10)
    about = describe(
        forecast,
        "Improvement, 1 - q(age, year) / q(age, year - 1), by age (rows) and calendar year (columns)",
        f"Fitted without passing shocks up to {data.years[-1]}, and then q is the mean",
        future.attrs["method"],
    )
    if suffix == ".xml":
        write_xtbml(scale, f"Improvement scale {data.name} {data.sex or ''}".strip(), about, path)
    else:
        write_table(scale.reset_index(), about, path, "Improvement")


def forecast_data(forecast: object) -> MortalityData:
    """The data behind one population's forecast. Anything else is refused."""
    if (data := data_of(forecast)) is forecast:
        raise InputError("Improvements need a forecast. Make one with model.fit(data).forecast(horizon=50).")
    return data


def members_of(forecast: Forecast) -> np.ndarray:
    """The member of the ensemble that made each draw, or empty strings if there is no ensemble."""
    members = (
        forecast.rates.coords.get("member", "") if any(forecast.fit.distribution().each(Mixture)) else ""
    )
    return np.broadcast_to(members, len(forecast.rates))


def fitted_by_member(forecast: Forecast, since: float = np.inf) -> xr.DataArray:
    """q by (member, age, fitted year) without passing shocks, and each member's ``share`` of the draws.

    A draw is compared with its own model's past, or the gaps between the models would pass for improvements.
    A scheme's years can start before its data, at `since`.
    """
    data, fit, tables = data_of(forecast), forecast.fit, []
    # A forecast that starts from the observed rates moves its past with it, as that step is no improvement.
    if isinstance(whole := forecast.distribution, Given):
        whole = fit.distribution(forecast.jump_off)
    for member, share in pd.Series(members_of(forecast)).value_counts(normalize=True).items():
        past = (whole.only(member) if member else whole).past(shocks=False)
        name = member or fit.model.name
        rates = data.rates if past is None else whole.data.rates.copy(data=np.exp(past))
        if past is None and not isinstance(data, TableRates):
            warnings.warn(
                f"{name} has no fitted rates, so the observed ones stand for them. Their noise and shocks "
                "pass for improvements.",
                StackmortWarning,
                3,
            )
        log_rates: Any = np.log(rates.where(rates > 0).sel(age=data.ages).to_pandas())
        if since < data.years[0]:
            log_rates = _with_earlier_years(fit, log_rates.bfill(axis=1), since).combine_first(log_rates)
        filled = np.exp(log_rates.interpolate(axis=1, limit_direction="both"))
        # The forecast's own table has given any warnings.
        with warnings.catch_warnings(action="ignore", category=StackmortWarning):
            q = death_probability(data.from_rates(filled, age_width=data.age_widths, sex=data.sex))
        for age in q["age"].values[q.isnull().any("year")]:
            raise InputError(
                f"{name} has no past rates at age {age}, so its improvements there are not known. Leave the "
                "age out, or use SmoothAPC."
            )
        tables.append(q.assign_coords(member=member, share=share))
    return xr.concat(tables, "member", coords=["share"], compat="equals")


def _with_earlier_years(fit: Any, log_rates: pd.DataFrame, since: float) -> pd.DataFrame:
    """A scheme's log rates by (age, year) from `since` to their first year, moved as its nation's."""
    first, last = log_rates.columns[[0, -1]]
    if not hasattr(fit, "nation"):
        raise InputError(
            f"The base year is {since}, and improvements are known from {first}. Fit from that year, with "
            f"--years {since}-{last}, or check the year."
        )
    nation, reference, fitted = fit.nation.all_data, fit.model.reference, fit.nation.underlying_rates
    if isinstance(reference, Panel):
        reference = {(one.name, one.sex): one for one in reference.values()}[nation.name, nation.sex]
    # Where the nation's fit does not reach, its observed rates stand in, smoothed over age.
    observed = reference.rates.reindex(age=nation.ages)
    shape = observed.mean("year") if fitted is None else fitted.isel(year=0, drop=True)
    kernel = np.exp(-0.5 * ((observed["age"].rename(age="near") - observed["age"]) / _SMOOTHING) ** 2)
    weights = (kernel * (reference.exposure if reference.has_counts else 1)).where(observed.notnull())
    smoothed = ((weights * observed).sum("age") / (weights * shape).sum("age")).rename(near="age") * shape
    national = (smoothed if fitted is None else fitted.combine_first(smoothed)).transpose("age", "year")
    known = np.log(national.where(national > 0).dropna("year").to_pandas())
    if since < (start := known.columns[0]):
        raise InputError(
            f"The base year is {since}, and the nation's data start in {start}. Forecast the scheme with "
            f"--relative-to data from {since} on, or check the year."
        )
    known = known.reindex(columns=range(start, first + 1)).interpolate(axis=1).loc[:, since:]
    known = known.reindex(log_rates.index, method="nearest")
    return known.add(log_rates[first] - known[first], axis=0)
