"""A panel model written as a user would write one."""

from dataclasses import dataclass, replace

import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from tests.models.panel.panels import AGES, counted, median, true_log_rates


@dataclass(frozen=True, kw_only=True, repr=False)
class SharedPace(sm.PanelModel):
    """Each population keeps its own level at each age, and all improve at one pace."""

    def learn(self, populations, seed):
        rates = populations.deaths.sum(axis=(0, 1)) / populations.exposure.sum(axis=(0, 1))
        return np.polyfit(populations.years, np.log(rates), 1)[0]

    def describe(self, common, population, key):
        path = common * (population.years - population.years[-1])
        level = np.log(population.deaths[0].sum(axis=1) / (population.exposure[0] @ np.exp(path)))
        return xr.Dataset(
            {"log_rate": (("age", "year"), level[:, None] + path), "pace": common}
        ), sm.Diagnostics()

    def project(self, estimates, population, horizon):
        return estimates["log_rate"][:, -1:] + estimates["pace"] * np.arange(1, horizon + 1)


PANEL = sm.Panel(
    {("A", "male"): counted(true_log_rates(0.3)), ("A", "female"): counted(true_log_rates(), seed=1)}
)
FUTURE = np.arange(2010, 2020)


def test_three_methods_give_joint_forecasts_with_intervals_that_are_saved(tmp_path):
    fits = SharedPace().fit(PANEL, seed=1)
    assert median(fits["A", "male"]) == pytest.approx(true_log_rates(0.3, years=FUTURE), abs=0.02)
    fits.save(tmp_path / "fits.nc")
    futures, loaded = (each.forecast(10, draws=1000) for each in (fits, sm.load(tmp_path / "fits.nc")))
    men, women = (np.log(futures["A", sex].rates.values[:, 5, -1]) for sex in ("male", "female"))
    assert 0.005 < men.std() < 0.05
    assert np.corrcoef(men, women)[0, 1] > 0.3
    xr.testing.assert_identical(loaded["A", "male"].rates, futures["A", "male"].rates)


def test_a_stranger_borrows_the_pace_of_a_reference():
    years = np.arange(2004, 2010)
    scheme = counted(true_log_rates(-0.4, 0.0, years=years), years=years, seed=2)
    fit = SharedPace(reference=PANEL).fit(scheme, seed=1)
    assert np.diff(median(fit)) == pytest.approx(np.full((AGES.size, 9), -0.02), abs=0.001)
    assert abs(replace(fit.model, reference=None).fit(scheme, seed=1).posterior["pace"]) < 0.01


@pytest.mark.parametrize(
    ("method", "change", "message"),
    [
        ("describe", lambda result: result[0], "Dataset and Diagnostics"),
        ("describe", lambda result: (result[0].transpose(), result[1]), "log_rate with the dimensions"),
        ("describe", lambda result: (result[0].assign(scale_spread=1), result[1]), "the name scale_spread"),
        ("project", lambda result: result[0], r"shape \(age, year\)"),
        ("project", lambda result: result * np.nan, "finite"),
    ],
)
def test_a_method_that_returns_the_wrong_thing_is_named(method, change, message):
    wrong = type("Wrong", (SharedPace,), {method: lambda *given: change(getattr(SharedPace, method)(*given))})
    with pytest.raises(sm.FitError, match=message):
        wrong().fit(PANEL, seed=1)
