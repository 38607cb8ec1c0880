import numpy as np
import pytest
from scipy import special, stats

from stackmort import FitError
from stackmort.core.bridge import bridge_sample

DEATHS = np.array([0, 1, 3, 7, 20, 150, 2, 5])
EXPOSURE = np.array([1, 2, 2, 5, 9, 80, 1, 4.0])
SHAPE, RATE = 2.0, 1.5


def log_joint(log_rate):
    """Poisson deaths with a gamma prior on each rate, whose marginal is negative binomial."""
    likelihood = (
        DEATHS * (log_rate + np.log(EXPOSURE)) - EXPOSURE * np.exp(log_rate) - special.gammaln(DEATHS + 1)
    )
    prior = SHAPE * (log_rate + np.log(RATE)) - RATE * np.exp(log_rate) - special.gammaln(SHAPE)
    return (likelihood + prior).sum(axis=-1)


def test_the_estimate_and_its_error_match_the_closed_form():
    exact = stats.nbinom(SHAPE, RATE / (RATE + EXPOSURE)).logpmf(DEATHS).sum()
    errors = []
    for seed in range(30):
        rng = np.random.default_rng(seed)
        estimate = bridge_sample(
            log_joint, np.log(rng.gamma(SHAPE + DEATHS, 1 / (RATE + EXPOSURE), (4, 200, 8))), rng
        )
        assert estimate.error < 0.05
        errors.append((estimate.value - exact) / estimate.error)
    assert abs(np.mean(errors)) < 3 / np.sqrt(30)
    assert 0.6 < np.std(errors) < 1.5


def test_too_few_draws_are_refused():
    with pytest.raises(FitError, match="more draws"):
        bridge_sample(log_joint, np.zeros((1, 20, 8)), np.random.default_rng(0))
