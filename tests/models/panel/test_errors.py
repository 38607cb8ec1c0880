"""The jump-off correction, against independent answers."""

import numpy as np
import pytest
from scipy.optimize import minimize

from stackmort.core import spread
from stackmort.models.panel import jump_off
from stackmort.models.panel.deep import continued
from stackmort.models.panel.populations import Populations
from tests.models.panel.panels import AGES, YEARS, counted, true_log_rates
from tests.synthetic import from_arrays


def test_the_laplace_step_finds_the_mode_that_scipy_does():
    rng = np.random.default_rng(0)
    covariance = 0.3**2 * spread.age_correlation(np.arange(8.0), 0.2, 2)
    expected = np.array([0, 0.5, 2, 5, 20, 100, 1000, 1e4])
    deaths = rng.poisson(expected * 1.5).astype(float)

    def loss(point):
        return (expected * np.exp(point) - deaths * point).sum() + point @ np.linalg.solve(
            covariance, point
        ) / 2

    pull = jump_off._laplace(covariance, deaths, expected)[0]
    np.testing.assert_allclose(covariance @ pull, minimize(loss, np.zeros(8)).x, atol=0.01)


def test_a_cohort_that_the_network_missed_takes_its_excess_into_the_forecast():
    truth = true_log_rates() + 0.1 * (YEARS - AGES[:, None] == 1945)
    population = Populations.alone(counted(truth, 1e7))
    _, level, _, drift, cohort_effect = jump_off.correct(population, true_log_rates(), stranger=False)
    future = jump_off.carried(level, drift, cohort_effect, np.ones(AGES.size), 5)
    born = np.arange(2010, 2015) - AGES[:, None] == 1945
    assert future[born] == pytest.approx(0.09, abs=0.025)
    assert np.abs(future[~born]).max() < 0.025


def test_a_small_population_is_corrected_less_and_is_less_sure_of_it():
    tables = (from_arrays(size * np.exp(true_log_rates(0.1)), size, AGES, YEARS) for size in (1e6, 10.0))
    (_, large, large_sd, _, cohorts), (_, small, small_sd, _, _) = (
        jump_off.correct(Populations.alone(each), true_log_rates(), stranger=False) for each in tables
    )
    assert (large + cohorts).mean() == pytest.approx(0.1, abs=0.02)
    assert 0 < small.mean() < 0.04
    assert (small_sd > 3 * large_sd).all()


def test_beyond_the_table_every_slope_gives_way_to_the_common_drift():
    tables = np.array([[-0.05], [0.02]])[..., None] * np.arange(20)
    slopes = np.diff(continued(tables, np.array([-0.01]), np.arange(-2, 120)))[:, 0]
    assert slopes[:, 0] == pytest.approx(-0.01)
    assert slopes[:, 21] == pytest.approx([-0.05, 0.02], abs=0.005)
    assert slopes[:, -1] == pytest.approx(-0.01, abs=1e-5)
