"""Small simulated panels whose true rates are known."""

import numpy as np

import stackmort as sm
from tests.synthetic import from_arrays

AGES, YEARS = np.arange(60, 72), np.arange(1980, 2010)
QUICK = {"epochs": 2, "networks": 1}


def true_log_rates(level=0.0, drift=-0.02, ages=AGES, years=YEARS):
    return level - 4.3 + 0.095 * (ages[:, None] - 65) + drift * (years - 1995)


def counted(log_rates, exposure=1e5, seed=0, ages=AGES, years=YEARS, **labels):
    deaths = np.random.default_rng(seed).poisson(exposure * np.exp(log_rates))
    return from_arrays(deaths, exposure, list(ages), list(years), **labels)


def exact(log_rates, years=YEARS):
    """Data with no Poisson noise to speak of."""
    return from_arrays(1e12 * np.exp(log_rates), 1e12, list(AGES), list(years))


def panel():
    """Men improve by 1% a year and women by 3%. Country C starts ten years late."""
    found = {}
    for place, country in enumerate("ABC"):
        for sex, level, drift in (("male", 0.3, -0.01), ("female", -0.2, -0.03)):
            data = counted(true_log_rates(level + 0.1 * place, drift), seed=len(found), sex=sex)
            found[country, sex] = data.sel(year=slice(1990 if country == "C" else None, None))
    return sm.Panel(found, regions={"A": "North", "B": "North", "C": "South"})


def median(fit, horizon=10):
    return fit.model.marginals(fit, horizon).mean[0]
