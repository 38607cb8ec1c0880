"""Numerics with an answer of their own. That of the filter is one dense Gaussian over all the cells."""

from copy import copy
from dataclasses import replace
from itertools import product
from types import SimpleNamespace

import numpy as np
import pytest
import xarray as xr
from scipy import optimize, stats
from scipy.linalg import block_diag
from scipy.special import softmax

import stackmort as sm
from stackmort.core.joint import quick_normals
from stackmort.models.smooth_apc import inference, kalman, sexes
from stackmort.models.smooth_apc.constants import LAST_YEARS, SCALES, known_in, of_fit
from stackmort.models.smooth_apc.model import as_population
from stackmort.models.smooth_apc.projection import ERA_STEP
from stackmort.models.smooth_apc.shocks import MEANS
from stackmort.models.smooth_apc.structure import build
from tests.synthetic import from_arrays, population

LEARNED = of_fit(1998)
LOG_SCALES = np.random.default_rng(0).normal(0, 0.4, len(SCALES))
KINDS = np.array([0, 0, 0, 2, 0, 0, 1, 0])


def holed(data):
    deaths = data.deaths.values.copy()
    deaths[1, 2] = np.nan
    deaths[:, 4] = np.nan
    return from_arrays(deaths, data.exposure.values, data.ages, data.years)


@pytest.fixture(params=[range(60, 66), range(0, 6), range(40, 70, 5)], ids=["old", "young", "groups"])
def data(request):
    return holed(population(ages=request.param, years=range(2000, 2008), exposure=2e5))


@pytest.fixture
def small(data):
    return as_population(data, LEARNED)


def dense_prior(small, horizon=0):
    """The mean and covariance of every cell's log rate, year by year, as a sum of independent steps."""
    structure = small.structure
    system = structure.system(LOG_SCALES, np.r_[small.remoteness, np.zeros(horizon)])
    years = len(system.volatility)
    reach = [structure.loading @ np.linalg.matrix_power(structure.transition, n) for n in range(years + 1)]
    effects = np.block(
        [[reach[t - s] if s <= t else 0 * reach[0] for s in range(years + 1)] for t in range(1, years + 1)]
    )
    mean = effects @ np.r_[system.start_mean, np.tile(system.intercept, years)]
    steps = block_diag(system.start, *(each * system.innovation for each in system.volatility))
    return mean, effects @ steps @ effects.T + np.kron(np.eye(years), system.noise)


def dense_values(small, plain, kinds, horizon=0):
    """The same with shocks and the observations' own noise, and the cells that are observed."""
    mean, covariance = dense_prior(small, horizon)
    kinds = np.r_[kinds, np.zeros(horizon, int)]
    seen = np.flatnonzero(plain.precision)
    mean = mean + np.repeat(MEANS[kinds], plain.values.shape[1])
    covariance = covariance + block_diag(*small.shocks.covariances[kinds])
    covariance[seen, seen] += 1 / plain.precision.ravel()[seen]
    return mean, covariance, seen


def dense_log_likelihood(small, plain, kinds):
    mean, covariance, seen = dense_values(small, plain, kinds)
    factor = stats.Covariance.from_cholesky(np.linalg.cholesky(covariance[np.ix_(seen, seen)]))
    constant = np.log(plain.precision.ravel()[seen] / (2 * np.pi)).sum() / 2
    return stats.multivariate_normal(mean[seen], factor).logpdf(plain.values.ravel()[seen]) - constant


def expansion(small):
    values, precision = small.expand(small.first_guess())
    return SimpleNamespace(values=values, precision=precision)


def filtered(small, log_scales=LOG_SCALES):
    return expansion(small), small.filter(log_scales, small.first_guess(), KINDS)


def test_the_likelihood_is_that_of_the_dense_gaussian(small):
    plain, result = filtered(small)
    assert result.log_likelihood == pytest.approx(dense_log_likelihood(small, plain, KINDS), abs=1e-6)


def test_the_gradient_in_the_scales_is_that_of_finite_differences(small):
    gradient = inference.scale_derivatives(small, filtered(small)[1], LOG_SCALES)[0]
    ends = [
        [filtered(small, LOG_SCALES + sign * step)[1].log_likelihood for step in 1e-3 * np.eye(len(SCALES))]
        for sign in (1, -1)
    ]
    assert gradient == pytest.approx(np.subtract(*ends) / 2e-3, rel=1e-3, abs=1e-4)


def test_the_forecast_is_the_dense_conditional_distribution(data, small):
    plain, result = filtered(small)
    mean, covariance, seen = dense_values(small, plain, KINDS, horizon=4)
    future = np.arange(plain.values.size, mean.size)
    gain = np.linalg.solve(covariance[np.ix_(seen, seen)], covariance[np.ix_(seen, future)]).T
    centre = mean[future] + gain @ (plain.values.ravel() - mean[: plain.values.size])[seen]
    variance = np.diag(covariance[np.ix_(future, future)] - gain @ covariance[np.ix_(seen, future)])
    era = np.outer([1, 5, 14, 30], (ERA_STEP * small.structure.intercept[:6]) ** 2)

    factor = kalman.root(result.covariance)
    parts = {
        "scale": np.exp(LOG_SCALES),
        "state_mean": result.mean,
        "state_factor": factor[np.tril_indices(len(factor))],
        "last_shock": np.zeros(6),
    }
    posterior = xr.Dataset(
        {name: (("chain", "draw", f"{name} axis"), [[value, value]]) for name, value in parts.items()}
        | {"shock": (("chain", "draw", "age", "year"), np.zeros((1, 2, 6, 8)))},
        attrs={"constants": LEARNED.to_json()},
    )
    calm = sm.SmoothAPC().marginals(SimpleNamespace(data=data, posterior=posterior), 4)
    assert calm.mean[0].T.ravel() == pytest.approx(centre, abs=1e-6)
    spread = calm.sd[0].T.ravel() / LEARNED.volatilities[0]
    assert spread**2 == pytest.approx(variance + era.ravel(), rel=1e-5)


def test_the_rates_at_the_mode_maximise_the_dense_poisson_posterior():
    small = as_population(
        holed(population(ages=range(60, 65), years=range(2000, 2008), exposure=300.0)), LEARNED
    )
    # A prior this tight holds the scales where the dense prior has them.
    fixed = copy(small.structure)
    fixed.prior_mean, fixed.prior_precision = LOG_SCALES, 1e10 * np.eye(len(SCALES))
    mode = inference.find_mode(replace(small, structure=fixed), 0 * KINDS, LOG_SCALES, small.first_guess())
    mean, covariance = dense_prior(small)
    root, deaths, exposure = np.linalg.cholesky(covariance), small.deaths.ravel(), small.exposure.ravel()

    def loss(z):
        expected = exposure * np.exp(mean + root @ z)
        return z @ z / 2 + expected.sum() - deaths @ (root @ z), z + (expected - deaths) @ root

    best = mean + root @ optimize.minimize(loss, np.zeros(mean.size), jac=True).x
    assert mode.log_rates.ravel()[exposure > 0] == pytest.approx(best[exposure > 0], abs=1e-3)


def test_the_search_gives_the_shock_probabilities_of_summing_over_every_history():
    data = population(ages=range(60, 63), years=range(2000, 2005), exposure=2e5)
    small = as_population(
        sm.MortalityData(data.deaths * np.array([1, 1, 1, 1.08, 1]), data.exposure), LEARNED
    )
    plain = expansion(small)
    histories = np.array(list(product(range(3), repeat=5)))
    weights = softmax([dense_log_likelihood(small, plain, k) + small.shocks.log_prior(k) for k in histories])
    found = small.search(LOG_SCALES, small.first_guess())
    assert 0.1 < found.probability[3] < 0.99
    assert found.probability == pytest.approx(weights @ (histories > 0), abs=0.02)


@pytest.mark.parametrize("ages", [np.arange(111), np.r_[0, 1, 5:101:5], np.arange(80, 100), np.array([65])])
def test_every_covariance_is_positive(ages):
    structure = build(ages, np.r_[np.diff(ages), np.inf], LEARNED)
    for stack in (structure.start, structure.innovation, structure.noise):
        assert np.linalg.eigvalsh(stack).min() > -1e-10


def test_the_bins_of_the_multiple_have_the_moments_of_a_fine_grid():
    fine = sexes.multiples((np.arange(400_000) + 0.5) / 400_000).reshape(8, -1)
    lower, upper = np.squeeze(list(sexes.Tie.bins(SimpleNamespace(spread=1), 4)))
    np.testing.assert_allclose(lower, [fine[::2].mean(axis=1), fine[::2].var(axis=1)], atol=1e-3)
    np.testing.assert_allclose(upper, [fine[1::2].mean(axis=1), fine[1::2].var(axis=1)], atol=1e-3)


@pytest.mark.parametrize("year", LAST_YEARS)
def test_fifty_years_of_expected_improvement_have_no_corner_over_age(year):
    structure = build(np.arange(101), np.ones(101), known_in(year))
    state, level = np.zeros(len(structure.transition)), structure.blocks["level"]
    state[structure.blocks["wave"]] = 0.005
    for _ in range(50):
        state = structure.transition @ state + structure.intercept
    # A corner is a spike in the second differences, and so shows in the third.
    assert np.abs(np.diff(state[level][15:], 3)).max() < 0.002


def test_quick_normals_are_normal_and_independent():
    normals = quick_normals(np.random.default_rng(0), (5, 100_000))
    assert normals.shape == (5, 100_000)
    assert stats.kstest(normals.ravel(), "norm").statistic < 0.003
    # Any dependence between the numbers would show in them or in their squares.
    fours = normals.reshape(-1, 4).T  # each from one random integer
    assert np.abs(np.corrcoef([*fours, *fours**2]) - np.eye(8)).max() < 0.015
