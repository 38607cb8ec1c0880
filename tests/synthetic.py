"""Small simulated populations, made without any of the package's models."""

import numpy as np
import pandas as pd

from stackmort import MortalityData


def gompertz_log_rates(ages, years, seed=0):
    """Log rates by (age, year) that rise with age and fall by about 1.5% a year."""
    walk = np.cumsum(np.random.default_rng(seed).normal(-0.015, 0.012, len(years)))
    return -4.3 + 0.095 * (np.asarray(ages)[:, None] - 65) + walk


def from_arrays(deaths, exposure, ages, years, **labels):
    exposure = np.broadcast_to(exposure, np.shape(deaths))
    return MortalityData(pd.DataFrame(deaths, ages, years), pd.DataFrame(exposure, ages, years), **labels)


def population(ages=range(60, 72), years=range(1990, 2010), exposure=50_000.0, seed=0, **labels):
    """Slightly overdispersed deaths about `gompertz_log_rates`."""
    rng = np.random.default_rng(seed + 1)
    log_rates = gompertz_log_rates(ages, years, seed) + rng.normal(0, 0.015, (len(ages), len(years)))
    return from_arrays(rng.poisson(exposure * np.exp(log_rates)), exposure, list(ages), list(years), **labels)
