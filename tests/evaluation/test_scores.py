import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

import stackmort as sm
from stackmort.evaluation.scores import crps
from tests.evaluation.studies import ONE, SEXES
from tests.synthetic import from_arrays, population
from tests.toys import Trend


@given(st.integers(0, 10**6), st.integers(1, 30))
def test_the_crps_is_the_sum_over_all_pairs(seed, count):
    draws = np.sort(np.random.default_rng(seed).normal(size=count))
    expected = np.abs(draws - 0.3).mean() - np.abs(draws[:, None] - draws).mean() / 2
    assert crps(draws[:, None], np.array([0.3]))[0] == pytest.approx(expected)


def test_scores_match_the_closed_forms_of_a_gaussian_forecast():
    ages, exposure = [60, 61], 1e12
    fit = Trend(drift=0, scale=0.1).fit(
        from_arrays(np.full((2, 5), 1e10), exposure, ages, range(2000, 2005)), seed=1
    )
    z = np.array([0.5, 1.5])
    deaths = 1e10 * np.exp(0.1 * z)
    scores = sm.score(
        fit.forecast(1, draws=100_000), from_arrays(deaths[:, None], exposure, ages, [2005]), by="age"
    )
    gaussian = 0.1 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
    assert scores["crps"].tolist() == pytest.approx(gaussian, rel=0.02)
    assert scores["log_score"].tolist() == pytest.approx(
        stats.lognorm(0.1, scale=1e10).logpdf(deaths), abs=1e-3
    )
    assert scores["mae_log_rate"].tolist() == pytest.approx(0.1 * z, abs=0.002)
    assert scores["mse_log_rate"].tolist() == pytest.approx((0.1 * z) ** 2, rel=0.03)
    assert scores["mae_deaths"].tolist() == pytest.approx(deaths - 1e10, rel=0.04)
    assert scores[["cover80", "cover95"]].to_numpy().tolist() == [[1, 1], [0, 1]]


def test_a_true_forecast_covers_at_its_stated_rate_even_with_tiny_counts():
    ages = range(100)
    fit = Trend(drift=0, scale=0).fit(
        from_arrays(np.full((100, 5), 0.7), 100.0, ages, range(2000, 2005)), seed=1
    )
    future = from_arrays(np.random.default_rng(0).poisson(0.7, (100, 30)), 100.0, ages, range(2005, 2035))
    scores = sm.score(fit.forecast(30, draws=1000), future)
    assert scores["cover80"] == pytest.approx(0.8, abs=0.025)
    assert scores["cover95"] == pytest.approx(0.95, abs=0.015)


def test_scores_by_horizon_leave_out_missing_cells_and_average_to_the_whole():
    data = population(years=range(1990, 2010)).exclude_years([2007])
    forecast = Trend().fit(data.sel(year=slice(1990, 2004)), seed=1).forecast()
    by_horizon = sm.score(forecast, data, by="horizon")
    assert by_horizon.index.tolist() == [1, 2, 4, 5]
    assert by_horizon.mean().tolist() == pytest.approx(sm.score(forecast, data).tolist())
    with pytest.raises(sm.InputError, match="age, year, horizon"):
        sm.score(forecast, data, by="cohort")


def test_a_joint_forecast_is_scored_population_by_population():
    forecasts = sm.RandomWalk().fit(SEXES.sel(year=slice(None, 2004)), seed=1).forecast(5, draws=100)
    scores, by_year = sm.score(forecasts, SEXES), sm.score(forecasts, SEXES, by="year")
    assert by_year.index.names == ["population", "sex", "year"]
    for key, data in SEXES.items():
        assert scores.loc[key].to_dict() == sm.score(forecasts[key], data).to_dict()
        assert (
            by_year.loc[*key, 2007].tolist() == sm.score(forecasts[key], data, by="year").loc[2007].tolist()
        )
    with pytest.warns(sm.StackmortWarning, match="Not scored.*A female"):
        assert sm.score(forecasts, SEXES.sel(sex="male")).index.tolist() == [("A", "male")]
    for forecast, data, advice in (
        (forecasts, ONE, "against a Panel"),
        (forecasts["A", "male"], SEXES, "Choose its population"),
        (forecasts, SEXES.sel(year=slice(None, 2004)), "share no cell"),
        (forecasts.fit, SEXES, "fit.forecast"),
    ):
        with pytest.raises(sm.InputError, match=advice):
            sm.score(forecast, data)


def test_few_deaths_are_scored_with_half_a_death_added():
    fit = Trend(drift=0, scale=0).fit(from_arrays(np.ones((1, 5)), 100.0, [60], range(2000, 2005)), seed=1)
    scores = sm.score(fit.forecast(1, draws=50_000), from_arrays([[0.0]], 100.0, [60], [2005]))
    values, chances = np.log(np.arange(20) + 0.5), stats.poisson(1).pmf(np.arange(20))
    expected = chances @ (values - values[0]) - chances @ np.abs(values[:, None] - values) @ chances / 2
    assert scores["crps"] == pytest.approx(expected, rel=0.02)
    assert scores["mae_log_rate"] == pytest.approx(np.log(3))
    assert scores["mse_log_rate"] == pytest.approx(np.log(2) ** 2)
