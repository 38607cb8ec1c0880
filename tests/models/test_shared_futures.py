"""In a joint forecast, the classical models and the baselines share each kind of chance, with its sign."""

from functools import cache

import numpy as np
import pytest

import stackmort as sm
from tests.synthetic import from_arrays, population

SHORT = {"family": "poisson", "chains": 2, "draws": 200, "min_ess": 20}
MODELS = [
    sm.RH(**SHORT),
    sm.M6(**SHORT),
    sm.RandomWalk(),
    sm.LeeCarterSVD(drift_uncertainty=True),
    sm.LeeCarterPoisson(drift_uncertainty=True),
]
every_model = pytest.mark.parametrize("model", MODELS, ids=lambda model: model.name)
pytestmark = [
    pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning"),
    pytest.mark.xdist_group("shared futures"),
]


@cache
def fitted(model):
    """Mortality falls in one population and rises in the other, which turns an index's natural sign."""
    men, other = (population(years=range(2000, 2010), exposure=1e6, seed=seed) for seed in (0, 1))
    women = from_arrays(other.deaths.values[:, ::-1], 1e6, other.ages, other.years)
    return model.fit(sm.Panel({("A", "male"): men, ("A", "female"): women}), seed=1)


def futures(model, *shared):
    """Both populations' log rates, with these kinds of chance wholly shared and the others not at all."""
    fit = sm.PanelFit(fitted(model), {})
    kinds = ("trend", "walk", "year", "cohort")
    fit.loadings = {kind: np.ones((2, 1)) if kind in shared else np.eye(2) for kind in kinds}
    return [np.log(forecast.rates.values) for forecast in fit.forecast(30, draws=2000, seed=1).values()]


def correlation(pair, summary):
    return np.corrcoef(*map(summary, pair))[0, 1]


def level(year):
    return lambda log_rates: log_rates[:, :, year].mean(axis=1)


@every_model
def test_the_drift_and_the_steps_make_their_shares_of_the_long_run(model):
    # From 9 steps, the drift makes 30 / (30 + 9) of the variance 30 years ahead, and the steps the rest.
    assert correlation(futures(model, "trend"), level(-1)) == pytest.approx(0.77, abs=0.1)
    assert correlation(futures(model, "walk"), level(-1)) == pytest.approx(0.23, abs=0.1)


@pytest.mark.parametrize("model", MODELS[:2], ids=lambda model: model.name)
def test_a_cohort_to_come_has_the_same_luck_in_both(model):
    def change_of_kink(log_rates):
        return np.diff(np.diff(log_rates[:, :3, 10:12], 2, axis=1))[:, 0, 0]

    assert correlation(futures(model, "cohort"), change_of_kink) > 0.5
    assert abs(correlation(futures(model), change_of_kink)) < 0.1


@every_model
def test_each_population_keeps_the_distribution_that_it_has_alone(model):
    joint = futures(model, "trend", "walk", "cohort")
    for fit, together in zip(fitted(model).values(), joint, strict=True):
        alone = np.log(fit.forecast(30, draws=2000, seed=2).rates.values)
        assert np.abs((together.mean(axis=0) - alone.mean(axis=0)) / alone.std(axis=0)).max() < 0.15
        assert together.std(axis=0) == pytest.approx(alone.std(axis=0), rel=0.15)
