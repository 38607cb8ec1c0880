"""The part of the nation's data that is fitted, and the rates that a scheme is measured against."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.counts import known_ages, known_years
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.plausibility import unchecked
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import UnsuitableDataError
from stackmort.models.relative.ages import AgeMap, map_ages, outside

#: The nation's model and the ratio each learn from this many years.
YEARS = 30
#: The nation is forecast from the first of these ages, or the scheme's if that is lower, to the second.
AGES = (50, 100)
#: The most years by which the scheme's data may run on after the nation's.
LONGEST_LAG = 20
# A cell's real rate is within about 3% of a good model's, so the model's counts for this many deaths.
_MODEL_DEATHS = 1000


def choose_window(
    model: MortalityModel, reference: MortalityData, schemes: Sequence[MortalityData]
) -> tuple[MortalityModel, MortalityData]:
    """The nation's model, and its data: the last `YEARS`, or back to the start of the schemes' last."""
    years = known_years(reference)
    first_year = min(known_years(scheme)[-YEARS:][0] for scheme in schemes)
    last_year = max(scheme.years[-1] for scheme in schemes)
    if not years.size or last_year < years[0] or last_year > years[-1] + LONGEST_LAG:
        has = f"{years[0]}-{years[-1]}" if years.size else "no year"
        raise UnsuitableDataError(
            f"The scheme has data for {first_year}-{last_year}, and the reference for {has}. "
            "Give a reference that covers the scheme's years, or ends shortly before them."
        )
    data = reference.sel(year=slice(np.clip(first_year, years[0], years[-YEARS:][0]), years[-1]))
    ages = np.intersect1d(known_ages(data), range(AGES[1] + 1))
    data = data.sel(age=slice(ages[0], ages[-1])) if ages.size else data
    if not ages.size or all(outside(scheme, data).all() for scheme in schemes):
        raise UnsuitableDataError(
            f"The scheme has ages {display.age_range(schemes[0])}, and the reference has data at none of "
            f"those up to {AGES[1]}. Give a reference that covers the scheme's ages."
        )
    first_age = int(data.ages[np.digitize(min(AGES[0], *(one.ages[0] for one in schemes)), data.ages[1:])])
    model = model.adapted_to(Purpose(ages=(first_age, AGES[1])))
    return model, model.data_to_learn(data, data.sel(age=slice(first_age, None)))


class Baseline(NamedTuple):
    """The nation's log rates at the scheme's ages, by (age, year).

    In years that the nation has not reported they are the mean of its forecast. The error of that forecast in
    a year is the mean over ages, with `age_weights`, of a draw's departure from it.
    """

    #: In the scheme's years, and NaN before the nation's. The second is without passing shocks.
    log_rates: Array
    underlying: Array
    #: In the nation's years after the scheme's.
    later: Array
    #: Which of the scheme's years can be compared with the nation's.
    compared: np.ndarray
    age_weights: Array
    #: The covariance of the errors, for the scheme's years after the nation's.
    unseen: Array


def find_baseline(nation: Fit, scheme: MortalityData) -> tuple[AgeMap, Baseline]:
    """Put the nation's rates on the scheme's ages and years."""
    data = nation.with_shocks or nation.all_data
    tables = _national_log_rates(data, nation.underlying_rates)
    ages = map_ages(data, tables[1, :, -1], scheme)
    tables, unseen = ages(tables), np.zeros((0, 0))
    expected = np.nansum(scheme.exposure.values, axis=1) * np.exp(tables[1, :, -1])
    weights = expected / expected.sum()
    if (lag := int(scheme.years[-1] - data.years[-1])) > 0:
        with unchecked():
            draws = ages(np.log(nation.forecast(lag, draws=2000).all_rates.values))
        tables = np.dstack([tables, [draws.mean(axis=0)] * 2])
        unseen = np.atleast_2d(np.cov((weights @ draws).T[-min(YEARS, scheme.years.size) :]))
    columns = scheme.years - data.years[0]
    real, underlying = np.where(columns >= 0, tables[..., columns.clip(0)], np.nan)
    reported = np.isin(scheme.years, known_years(data)) | (scheme.years > data.years[-1])
    compared = reported & (scheme.years >= known_years(scheme)[-YEARS:][0])
    return ages, Baseline(real, underlying, tables[0, :, columns[-1] + 1 :], compared, weights, unseen)


def _national_log_rates(data: MortalityData, fitted: xr.DataArray | None) -> Array:
    """The rates that the nation really had, and those without shocks, which its model `fitted`.

    The first follow the deaths wherever there are many, so that neither an epidemic nor the misfit of the
    nation's model is taken for a difference of the scheme's.
    """
    rates = data.rates.values
    # Rates that come without counts are taken to be a large nation's.
    exposure = np.isfinite(rates) * np.nan_to_num(data.exposure.values, nan=1e9)
    deaths = np.nan_to_num(rates) * exposure
    pooled = ((deaths.sum(axis=1) + 0.5) / exposure.sum(axis=1).clip(1))[:, None]
    centre = pooled if fitted is None else np.where(fitted > 0, fitted, pooled)
    in_year = centre * (deaths.sum(axis=0) + 1) / (np.sum(exposure * centre, axis=0) + 1)
    real = (deaths + _MODEL_DEATHS) / (exposure + _MODEL_DEATHS / in_year)
    return np.log([real, real if fitted is None else centre])
