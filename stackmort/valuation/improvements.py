"""A forecast's improvements, from the fitted years on, and the scale that they are written as."""

import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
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
from stackmort.life_tables.spreadsheets import write_csv, write_excel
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
    future, past = death_probability(forecast), mean_fitted(fitted_by_member(forecast), members_of(forecast))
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


def forecast_data(forecast: object) -> MortalityData:
    """The data behind one population's forecast. Anything else is refused."""
    data = data_of(forecast)
    if data is forecast:
        raise InputError("Improvements need a forecast. Make one with model.fit(data).forecast(horizon=50).")
    return data


def members_of(forecast: Forecast) -> list[str]:
    """The member of the ensemble that made each draw, or empty strings if there is no ensemble."""
    has_members = "member" in forecast.rates.coords and any(forecast.fit.distribution().each(Mixture))
    return forecast.rates["member"].values.tolist() if has_members else [""] * forecast.rates.sizes["draw"]


def mean_fitted(fitted: xr.DataArray, members: list[str]) -> Array:
    """The mean of `fitted_by_member` over the draws, by (age, year)."""
    share = pd.Series(members).value_counts(normalize=True)
    return np.tensordot(share.to_numpy(), fitted.sel(member=list(share.index)).values, axes=1)


def fitted_by_member(forecast: Forecast, since: int | None = None) -> xr.DataArray:
    """q by (member, age, fitted year), without passing shocks. A scheme's can start earlier, at `since`.

    A draw is compared with its own model's past, or the gaps between the models would pass for improvements.
    """
    data, fit, tables = data_of(forecast), forecast.fit, {}
    # A forecast that starts from the observed rates moves its past with it, as that step is no improvement.
    if isinstance(whole := forecast.distribution, Given):
        whole = fit.distribution(forecast.jump_off)
    for member in dict.fromkeys(members_of(forecast)):
        past = (whole.only(member) if member else whole).past(shocks=False)
        rates = data.rates if past is None else whole.data.rates.copy(data=np.exp(past))
        if past is None and not isinstance(data, TableRates):
            message = f"{member or fit.model.name} has no fitted rates, so the observed ones stand for them."
            warnings.warn(f"{message} Their noise and shocks pass for improvements.", StackmortWarning, 3)
        log_rates = rates.where(rates > 0).sel(age=data.ages).to_pandas().apply(np.log)
        filled = np.exp(log_rates.interpolate(axis=1, limit_direction="both"))
        if since is not None and since < data.years[0]:
            filled = pd.concat([_before(fit, filled, since), filled], axis=1)
        smooth = type(data).from_rates(filled, age_width=data.age_widths, sex=data.sex)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", StackmortWarning)  # The forecast's own table has given them.
            tables[member] = death_probability(smooth)
        if (unknown := tables[member].isnull().any("year")).any():
            raise InputError(
                f"{member or fit.model.name} has no past rates at age "
                f"{unknown.to_series().idxmax()}, so its improvements there are not known. Leave the age "
                "out, or use SmoothAPC."
            )
    return xr.concat(tables.values(), pd.Index(tables, name="member"))


def _before(fit: Any, rates: pd.DataFrame, since: int) -> pd.DataFrame:
    """A scheme's rates by (age, year) from `since` up to the first year of `rates`, moved as its nation's."""
    first, last = rates.columns[[0, -1]]
    if not hasattr(fit, "nation"):
        raise InputError(
            f"The base year is {since}, and improvements are known from {first}. Fit from that year, with "
            f"--years {since}-{last}, or check the year."
        )
    nation, reference = fit.nation.all_data, fit.model.reference
    if isinstance(reference, Panel):
        reference = next(
            one for one in reference.values() if (one.name, one.sex) == (nation.name, nation.sex)
        )
    fitted = fit.nation.underlying_rates
    national = pd.DataFrame() if fitted is None else fitted.to_pandas()
    # Where the nation's fit does not reach, its observed rates stand in, smoothed over age.
    observed = reference.rates.to_pandas().reindex(nation.ages)
    shape = observed.mean(axis=1) if fitted is None else national.iloc[:, 0]
    exposure = reference.exposure.to_pandas().reindex(nation.ages) if reference.has_counts else 1.0
    kernel = np.exp(-0.5 * (np.subtract.outer(nation.ages, nation.ages) / _SMOOTHING) ** 2)
    actual, expected = (
        kernel @ (table * exposure).where(observed.notna()).fillna(0)
        for table in (observed, (0 * observed).add(shape, axis=0))
    )
    smoothed = (actual / expected).set_axis(nation.ages).mul(shape, axis=0)
    national = (
        national.combine_first(smoothed).where(lambda table: table > 0).dropna(axis=1).sort_index(axis=1)
    )
    if since < national.columns[0]:
        raise InputError(
            f"The base year is {since}, and the nation's data start in {national.columns[0]}. Forecast the "
            f"scheme with --relative-to data from {since} on, or check the year."
        )
    national = np.log(national).reindex(columns=range(national.columns[0], first + 1)).interpolate(axis=1)
    national = national.reindex(rates.index, method="nearest").loc[:, since:]
    return np.exp(national.sub(national[first], axis=0)).mul(rates[first], axis=0).drop(columns=first)
