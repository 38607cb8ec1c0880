"""The ratio's algebra, against brute force."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import nbinom

from stackmort.models.relative.ages import map_ages
from stackmort.models.relative.inference import Experience, find_mode, infer
from stackmort.models.relative.prior import LEARNED, spline
from stackmort.models.relative.projection import project
from tests.synthetic import from_arrays

KNOTS, BASIS = spline(np.array([60.0, 63, 66]))
#: The multiples of the level, trend, drift, walk and fluctuation, and each cell's noise.
SIZES, NOISE = np.array([1, 10, 3, 3, 1.5]), 0.1
LEVEL, TREND, DRIFT, WALK, FLUCTUATION = range(5)
NONE_UNSEEN = np.zeros((0, 0))


def simulate(years, draws, rng):
    """Curves (draw, year, knot), and the last level and drift, by stepping through the equations."""

    def normal(curve):
        return SIZES[curve] * rng.multivariate_normal(0 * KNOTS, LEARNED.over_age(KNOTS)[curve], draws)

    parts = TREND, DRIFT
    drifts, levels = [normal(part) for part in parts], [np.zeros((draws, KNOTS.size))]
    for _ in range(years - 1):
        drifts = [
            share * drift + np.sqrt(1 - share**2) * normal(part)
            for drift, share, part in zip(drifts, LEARNED.persistences, parts, strict=True)
        ]
        levels.append(levels[-1] + sum(drifts) + normal(WALK))
    last = normal(LEVEL)
    curves = [level - levels[-1] + last + normal(FLUCTUATION) for level in levels]
    return np.stack(curves, axis=1), np.hstack([last, *drifts])


def test_the_mode_has_the_evidence_and_moments_of_importance_sampling():
    expected = np.full((4, 3), 60.0)
    deaths = np.round(expected * np.exp(np.linspace(0.25, -0.15, 4))[:, None])
    curves, state = simulate(4, 300_000, np.random.default_rng(0))
    size = 1 / np.expm1(NOISE**2)
    likelihood = nbinom.logpmf(deaths, size, size / (size + expected * np.exp(curves @ BASIS.T))).sum((1, 2))
    weights = softmax(likelihood)
    experience = Experience(deaths, expected, KNOTS, BASIS, NONE_UNSEEN, np.zeros(4))
    prior = np.tensordot(SIZES**2, LEARNED.over_age_and_time(KNOTS, 4), 1)
    log_evidence, *_, mean, covariance = find_mode(experience, prior, NOISE, np.zeros((4, KNOTS.size)))
    assert log_evidence == pytest.approx(logsumexp(likelihood) - np.log(weights.size), abs=0.05)
    sd = np.sqrt(weights @ (state - weights @ state) ** 2)
    assert np.sqrt(covariance.diagonal()) == pytest.approx(sd, rel=0.04)
    assert (mean - weights @ state) / sd == pytest.approx(0, abs=0.08)
    assert (np.abs(mean[2:]) > 0.4 * sd[2:]).any()  # the drift did learn


def test_the_futures_have_the_stated_moments():
    expected = np.full((3, 3), 200.0)
    experience = Experience(0.7 * expected, expected, KNOTS, BASIS, NONE_UNSEEN, np.zeros(3))
    projection, futures = project(infer(experience, LEARNED), experience), np.zeros((40_000, 3, 30))
    projection.add_futures(futures, np.zeros((40_000, 0)), np.random.default_rng(0))
    weights = projection.weights
    means, variances = projection.moments(30)
    mean = np.tensordot(weights, means, 1)
    assert futures.mean(axis=0) == pytest.approx(mean, abs=0.006)
    assert futures.var(axis=0) == pytest.approx(
        np.tensordot(weights, variances + means**2, 1) - mean**2, rel=0.1
    )
    assert projection.expected(30, np.zeros((1, 0)))[0] == pytest.approx(mean)


def grid(ages, widths, exposure=1.0):
    return from_arrays(np.zeros((len(ages), 1)), np.c_[exposure], ages, [2000], age_width=widths)


def test_a_group_has_the_rate_of_the_nations_deaths_over_its_exposure():
    ages = np.arange(60, 75)
    log_rates, exposure = -5 + 0.1 * (ages - 60), np.random.default_rng(0).uniform(500, 2000, 15)
    mapped = map_ages(grid(ages, 1, exposure), log_rates, grid([60, 65, 70], 5))(log_rates[:, None])
    by_hand = (np.exp(log_rates) * exposure).reshape(3, 5).sum(axis=1) / exposure.reshape(3, 5).sum(axis=1)
    assert np.exp(mapped[:, 0]) == pytest.approx(by_hand)


def test_ages_inside_and_beyond_the_nations_groups_follow_the_curve_that_made_them():
    ages = np.arange(55, 105)
    rates = 1 / (1 + np.exp(-0.11 * (ages + 0.5 - 102)))
    lived = np.exp(rates / 2 - rates.cumsum())
    deaths, exposure = ((rates * lived)[5:35].reshape(6, 5).sum(1), lived[5:35].reshape(6, 5).sum(1))
    log_rates = np.log(deaths / exposure)
    mapping = map_ages(grid(np.arange(60, 90, 5), 5, 1e5 * exposure), log_rates, grid(ages, 1))
    assert np.exp(mapping(log_rates[:, None])[:, 0]) == pytest.approx(rates, rel=0.12)
    assert np.exp(mapping(log_rates[:, None])[5:, 0]) == pytest.approx(rates[5:], rel=0.05)
