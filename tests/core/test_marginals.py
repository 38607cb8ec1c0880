import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import integrate, stats

from stackmort import Marginals
from stackmort.core.likelihood import count_log_density


def density(marginals, deaths, exposure):
    return marginals.log_density(np.array([[deaths]], dtype=float), np.array([[exposure]])).item()


@given(st.integers(0, 10**5), st.floats(-3, 12), st.floats(-1, 16))
def test_count_densities_are_scipys(deaths, log_mean, log_dispersion):
    mean, dispersion = np.exp(log_mean), np.exp(log_dispersion)
    assert count_log_density(deaths, log_mean) == pytest.approx(stats.poisson(mean).logpmf(deaths))
    expected = stats.nbinom(dispersion, dispersion / (dispersion + mean)).logpmf(deaths)
    assert count_log_density(deaths, log_mean, dispersion) == pytest.approx(expected, rel=1e-6, abs=1e-5)


@pytest.mark.parametrize("dispersion", [None, 8.0, 3000.0])
@pytest.mark.parametrize(
    ("deaths", "expected", "sd"),
    [
        (0, 2, 0.8),
        (0.4, 30, 0.3),
        (3, 2.5, 0.05),
        (40_000, 41_000, 0.05),
        (40_000, 20_000, 0.03),
        (0, 50_000, 0.2),
    ],
)
def test_the_gaussian_is_integrated_out_also_far_in_the_tails(deaths, expected, sd, dispersion):
    z = np.linspace(-80, 80, 400_001)
    log_terms = count_log_density(deaths, np.log(expected) + sd * z, dispersion) + stats.norm.logpdf(z)
    exact = log_terms.max() + np.log(integrate.trapezoid(np.exp(log_terms - log_terms.max()), z))
    marginals = Marginals(np.zeros((1, 1, 1)), np.array(sd), dispersion and np.array([dispersion]))
    assert density(marginals, deaths, expected) == pytest.approx(exact, abs=1e-3)


def test_components_are_mixed_by_their_weights_and_may_have_no_spread():
    marginals = Marginals(np.log([2.0, 9.0])[:, None, None], np.zeros(1), weights=np.array([0.3, 0.7]))
    assert np.exp(density(marginals, 4, 1.0)) == pytest.approx(stats.poisson([2, 9]).pmf(4) @ [0.3, 0.7])


def test_draws_alone_give_a_density_close_to_the_exact_one():
    draws = np.random.default_rng(0).normal(0, 0.05, (2000, 1, 1))
    exact = Marginals(np.zeros((1, 1, 1)), np.array(0.05))
    for deaths in (45_000, 50_000, 56_000):
        assert density(Marginals.from_draws(draws), deaths, 5e4) == pytest.approx(
            density(exact, deaths, 5e4), abs=0.15
        )
