"""The part of the nation's data that is fitted, and the rates that a scheme is measured against."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.plausibility import unchecked
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import UnsuitableDataError
from stackmort.models.relative.ages import AgeMap, map_ages, outside
from stackmort.models.relative.arrays import Arrays

#: The nation's model and the ratio each learn from this many years.
YEARS = 30
#: The nation is forecast from the first of these ages, or the scheme's if that is lower, to the second.
AGES = (50, 100)
#: The most years by which the scheme's data may run on after the nation's.
LONGEST_LAG = 20
# A cell's real rate is within about 3% of a good model's, so the model's counts for this many deaths.
_MODEL_DEATHS = 1000


def known_years(data: MortalityData) -> NDArray[np.int64]:
    """The years that have a rate."""
    return data.years[np.isfinite(data.rates.values).any(axis=0)]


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
    data = reference.sel(year=slice(max(years[0], min(years[-YEARS:][0], first_year)), years[-1]))
    ages = data.ages[np.isfinite(data.rates.values).any(axis=1) & (data.ages <= AGES[1])]
    data = data.sel(age=slice(ages[0], ages[-1])) if ages.size else data
    if not ages.size or all(outside(scheme, data).all() for scheme in schemes):
        raise UnsuitableDataError(
            f"The scheme has ages {display.age_range(schemes[0])}, and the reference has data at none of "
            f"those up to {AGES[1]}. Give a reference that covers the scheme's ages."
        )
    youngest = min(AGES[0], *(scheme.ages[0] for scheme in schemes))
    first_age = int(data.ages[max(0, np.searchsorted(data.ages, youngest, side="right") - 1)])
    model = model.adapted_to(Purpose(ages=(first_age, AGES[1])))
    return model, model.data_to_learn(data, data.sel(age=slice(first_age, None)))


@dataclass(frozen=True)
class Baseline(Arrays):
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
    compared: NDArray[np.bool_]
    age_weights: Array
    #: The covariance of the errors, for the scheme's years after the nation's.
    unseen: Array

    def errors(self, log_rates: Array) -> Array:
        """By (draw, year), for draws of the nation's log rates that end in the scheme's last year."""
        first = self.log_rates.shape[1] - len(self.unseen)
        departures = log_rates[:, :, log_rates.shape[-1] - len(self.unseen) :] - self.log_rates[:, first:]
        return np.tensordot(departures, self.age_weights, (1, 0))


def find_baseline(nation: Fit, scheme: MortalityData) -> tuple[AgeMap, Baseline]:
    """Put the nation's rates on the scheme's ages and years."""
    data = nation.all_data
    underlying, real = _national_log_rates(nation)
    exposure = np.nan_to_num(data.exposure.values[:, -5:]).mean(axis=1) if data.has_counts else None
    ages = map_ages(data, underlying[:, -1], exposure, scheme)
    underlying, real, reported = ages(underlying), ages(real), np.isin(data.years, known_years(data))
    expected = np.nansum(scheme.exposure.values, axis=1) * np.exp(underlying[:, -1])
    weights, unseen = expected / expected.sum(), np.zeros((0, 0))
    if (lag := int(scheme.years[-1] - data.years[-1])) > 0:
        with unchecked():
            draws = ages(np.log(nation.forecast(lag, draws=2000).all_rates.values))
        underlying, real = (np.hstack([past, draws.mean(axis=0)]) for past in (underlying, real))
        reported = np.append(reported, np.ones(lag, dtype=bool))
        errors = np.tensordot(draws, weights, (1, 0))[:, -min(YEARS, scheme.years.size) :]
        unseen = np.atleast_2d(np.cov(errors.T))
    columns = scheme.years - data.years[0]
    covered, columns = columns >= 0, np.maximum(columns, 0)
    real_then, underlying_then = (
        np.where(covered, table[:, columns], np.nan) for table in (real, underlying)
    )
    compared = covered & reported[columns] & (scheme.years >= known_years(scheme)[-YEARS:][0])
    return ages, Baseline(real_then, underlying_then, real[:, columns[-1] + 1 :], compared, weights, unseen)


def _national_log_rates(nation: Fit) -> tuple[Array, Array]:
    """The nation's rates without shocks, and those that it really had.

    The second follow the deaths wherever there are many, so that neither an epidemic nor the misfit of the
    nation's model is taken for a difference of the scheme's.
    """
    data, fitted = nation.all_data, nation.underlying_rates
    rates = data.rates.values
    # Rates that come without counts are taken to be a large nation's.
    exposure = np.where(np.isfinite(rates), data.exposure.values if data.has_counts else 1e9, 0)
    deaths = np.nan_to_num(rates) * exposure
    pooled = ((deaths.sum(axis=1) + 0.5) / exposure.sum(axis=1))[:, None]
    centre = np.broadcast_to(pooled, rates.shape) if fitted is None else fitted.values
    centre = np.where(np.isfinite(centre) & (centre > 0), centre, pooled)
    in_year = centre * (deaths.sum(axis=0) + 1) / (np.sum(exposure * centre, axis=0) + 1)
    real = np.log((deaths + _MODEL_DEATHS) / (exposure + _MODEL_DEATHS / in_year))
    return real if fitted is None else np.log(centre), real
