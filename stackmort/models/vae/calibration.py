"""The error that the autoencoder's own intervals leave out, measured on its last years."""

from collections.abc import Callable

import numpy as np

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.core.spread import Errors, Spread, calibrate, first_held_out, typical_ages
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import UnsuitableDataError

#: The posterior's name for the step of the errors' walk. Its ``step_sd`` is the latent's.
ERROR_STEP = "step_error_sd"


def calibrated_errors(
    model: MortalityModel, train: Callable[[MortalityData], Fit], data: MortalityData
) -> Spread:
    """From a trial fit without the last years. If the data are too short for one, errors of a usual size."""
    ages, first = typical_ages(data.ages, data.age_widths), first_held_out(_known_years(data))
    earlier, later = data.sel(year=slice(None, first - 1)), data.sel(year=slice(first, None))
    try:
        model.check(earlier)
    except UnsuitableDataError:
        return calibrate([], ages)
    marginals = model.marginals(train(earlier), later.years.size)
    mean = np.average(marginals.mean, axis=0, weights=marginals.weights)
    variance = np.average(marginals.sd**2 + (marginals.mean - mean) ** 2, axis=0, weights=marginals.weights)
    if data.has_counts:
        deaths, exposure = (np.where(later.observed, table, 0) for table in (later.deaths, later.exposure))
        errors = Errors.of(deaths, exposure * np.exp(mean), variance)
    else:
        known = later.rates.values > 0
        errors = Errors(np.log(np.where(known, later.rates, 1)) - mean, np.where(known, variance, np.inf))
    return calibrate([errors], ages).for_population(errors)


def error_spread(fit: Fit, horizon: int) -> tuple[Spread, Array] | None:
    """A fit's errors, and how far each future year is from the last one observed; None if it has none."""
    if ERROR_STEP not in fit.posterior:
        return None
    values = {str(name): values.values[0, 0] for name, values in fit.posterior.data_vars.items()}
    unseen = fit.data.years[-1] - _known_years(fit.data)[-1]
    return Spread.from_values(values, ERROR_STEP), unseen + np.arange(1, horizon + 1)


def _known_years(data: MortalityData) -> np.ndarray:
    return data.years[np.isfinite(data.rates.values).any(axis=0)]
