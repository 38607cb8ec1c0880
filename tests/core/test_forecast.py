"""A forecast is a value: whatever its rates are, it is scored by them."""

import pickle
from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from tests.synthetic import from_arrays, population
from tests.toys import Trend

DATA = population()
FIT = Trend().fit(DATA.sel(year=slice(None, 2004)), seed=1)


@pytest.fixture
def forecast():
    return FIT.forecast(5, draws=1000)


def test_higher_rates_are_scored_as_a_model_with_that_level_is(forecast):
    past = FIT.data
    higher = Trend().fit(
        from_arrays(1.1 * past.deaths.values, past.exposure.values, past.ages, past.years), seed=1
    )
    expected = sm.score(higher.forecast(5, draws=1000), DATA)
    assert expected["log_score"] < sm.score(forecast, DATA)["log_score"] - 1
    for other in (
        replace(forecast, rates=1.1 * forecast.rates),
        sm.Forecast(1.1 * forecast.rates, FIT, 1, "fitted"),
    ):
        assert sm.score(other, DATA).values == pytest.approx(expected.values, rel=0.02)


def test_rates_that_are_changed_in_place_or_narrowed_about_their_mean_are_noticed(forecast):
    before, mean = forecast.log_density(DATA).mean(), forecast.rates.mean("draw")
    narrowed = replace(forecast, rates=(forecast.rates - mean) / 10 + mean)
    assert abs(narrowed.log_density(DATA).mean() - before) > 0.05
    forecast.rates.values *= 1.5
    assert forecast.log_density(DATA).mean() < before - 10


def test_the_same_rates_or_some_of_their_cells_keep_the_exact_density(forecast):
    exact = forecast.log_density(DATA)
    for same in (replace(forecast, rates=forecast.rates.copy()), pickle.loads(pickle.dumps(forecast))):
        xr.testing.assert_identical(same.log_density(DATA), exact)
    cells = {"age": slice(63, 66), "year": slice(2007, 2008)}
    xr.testing.assert_allclose(
        replace(forecast, rates=forecast.rates.sel(cells)).log_density(DATA), exact.sel(cells)
    )


def test_some_of_the_draws_and_years_are_a_distribution_of_their_own(forecast):
    late = forecast.rates.sel(year=[2009])
    worst = replace(forecast, rates=late[np.argsort(late.values[:, 0, 0])[-50:]])
    expected = DATA.exposure.sel(year=[2009]) * worst.rates.mean("draw")
    high = from_arrays(expected.values, DATA.exposure.values[:, :1], DATA.ages, [2009])
    assert (worst.log_density(high) > forecast.log_density(high) + 0.3).all()
