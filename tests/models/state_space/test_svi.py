"""Pyro's inference against the paper's equations and against the exact inference; and a user's own parts."""

from dataclasses import dataclass
from functools import cache

import numpy as np
import pyro
import pyro.distributions as dist
import pytest
import torch
import xarray as xr
from scipy import stats

import stackmort as sm
from stackmort import LatentProcess, Likelihood, StateSpace
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.svi import OURS, Program, isolated_pyro
from stackmort.runtime.torch_runtime import tensor
from tests.synthetic import from_arrays, population

AGES, YEARS = np.arange(60, 70), np.arange(1960, 2010)


@dataclass(frozen=True)
class Walk(LatentProcess):
    def step(self, state):
        pace = pyro.param("pace", torch.zeros(state.shape[-2:]))
        return dist.Normal(state + pace, pyro.param("spread", torch.ones(()), dist.constraints.positive))


@dataclass(frozen=True)
class NoisyByAge(Likelihood):
    def deaths(self, expected):
        shape = pyro.param("shape", torch.full(expected.shape[-1:], 300.0), dist.constraints.positive)
        return dist.GammaPoisson(shape, shape / expected)

    def rate_factor(self):
        return dist.Gamma(pyro.param("shape"), pyro.param("shape"))


@cache
def two_factors():
    """A steady fall, and an independent tilt that wanders; with a missing cell and a missing year."""
    rng = np.random.default_rng(0)
    levels = np.array([rng.normal(-0.02, 0.01, 50).cumsum(), rng.normal(0, 0.03, 50).cumsum()])
    loadings = np.column_stack([np.ones(10), np.linspace(-0.5, 1.5, 10)])
    deaths = rng.poisson(3e5 * np.exp(-4 + loadings @ levels)) + 0.25
    deaths[3, 7] = deaths[:, 20] = np.nan
    return from_arrays(deaths, 3e5, AGES, YEARS)


def test_the_models_density_is_that_of_the_papers_equations():
    data = population(ages=range(60, 63), years=range(2000, 2006), exposure=500.0).exclude_years([2002])
    structure, rng = StateSpace.paper(factors=2), np.random.default_rng(0)
    drift, kept, sds, before = (
        [-0.5, 0.2],
        [0.9, 0.3],
        np.array([[1.0, 0.2], [0.5, 0.4]]),
        rng.normal(size=(2, 2)),
    )
    loading, states = rng.normal(0, 0.1, (2, 3)), rng.normal(size=(6, 2, 2))
    with isolated_pyro(0):
        objective = Objective(structure, data)
        objective.module.weights.data, objective.unmixing = tensor(loading), tensor(np.eye(2))
        objective.offset = tensor([0, 0])
        for name, values in {"drift": drift, "persistence": kept, "step_sd": sds, "before": [before]}.items():
            pyro.param(OURS + name, tensor(values))
        model = pyro.condition(Program(objective).model, {"states": tensor([[[states]]])})
        ours = pyro.poutine.trace(model).get_trace().log_prob_sum().item()

    expected, (level, trend) = 0.0, before.T
    for year, (new_level, new_trend) in enumerate(states.transpose(0, 2, 1)):
        expected += stats.norm.logpdf(new_level, level + trend, sds[:, 0]).sum()
        expected += stats.norm.logpdf(new_trend, drift + kept * (trend - drift), sds[:, 1]).sum()
        level, trend = new_level, new_trend
        if year != 2:
            mean = 500 * np.exp(objective.age_level.detach().numpy() + level @ loading)
            expected += stats.poisson.logpmf(data.deaths.values[:, year], mean).sum()
    assert ours == pytest.approx(expected)


def test_the_guide_is_the_papers_recursion():
    rng, size = np.random.default_rng(0), 3
    mean, sd = rng.normal(size=(4, 2, 2)), rng.uniform(0.3, 1, (4, 2, 2))
    alpha, beta, rho = rng.uniform(-1, 1, (3, 3, 2))
    carry = np.stack([np.stack([alpha, 0 * alpha], -1), np.stack([rho, beta], -1)], -2)
    new = sd * rng.standard_normal((size, 4, 2, 2))
    path = new.copy()
    for year in range(1, 4):
        level, trend = path[:, year - 1, :, 0], path[:, year - 1, :, 1]
        path[:, year, :, 0] += alpha[year - 1] * level
        path[:, year, :, 1] += beta[year - 1] * trend + rho[year - 1] * level

    with isolated_pyro(0):
        objective = Objective(StateSpace.paper(factors=2), population(years=range(2000, 2004)))
        objective.inputs, objective.unmixing = tensor(mean[..., 0]), tensor(np.eye(2))
        objective.offset = tensor([0, 0])
        for name, values in {"others": mean, "carry": carry, "sd": sd}.items():
            pyro.param(OURS + name, tensor(values))
        guide = pyro.condition(Program(objective).guide, {"new": tensor(new)})
        trace = pyro.poutine.trace(guide).get_trace()
    assert trace.nodes["states"]["value"].detach().numpy() == pytest.approx(mean + path)
    assert trace.log_prob_sum().item() == pytest.approx(stats.norm.logpdf(new, 0, sd).sum())


def test_the_two_inferences_find_the_same_factors_and_forecast_alike():
    exact, svi = (
        StateSpace.paper(factors=2, inference=name).fit(two_factors(), seed=1) for name in ("exact", "svi")
    )
    assert exact.diagnostics.ok
    assert svi.diagnostics.ok
    assert svi.fitted_rates.values == pytest.approx(exact.fitted_rates.values, rel=0.01)
    ours, theirs = svi.posterior.squeeze(), exact.posterior.squeeze()
    assert ours["loading"].values == pytest.approx(theirs["loading"].values, abs=0.1)
    assert ours["level_sd"].values == pytest.approx(theirs["level_sd"].values, rel=0.4)
    ours, theirs = (fit.model.marginals(fit, 10) for fit in (svi, exact))
    # Only the exact inference has priors on the dynamics, so the two are near and not equal.
    assert np.abs((ours.mean - theirs.mean) / theirs.sd).max() < 0.5
    assert ours.sd == pytest.approx(theirs.sd, rel=0.25)


def test_a_users_process_and_likelihood_recover_the_truth_forecast_with_it_and_are_saved(tmp_path):
    rng, shape = np.random.default_rng(0), np.repeat([100, 2500], 5)[:, None]
    level = rng.normal(-0.03, 0.04, 50).cumsum()
    rates = np.exp(-4 + level) * rng.gamma(shape, 1 / shape, (10, 50))
    model = StateSpace(inference="svi", factors=1, process=Walk(), family=NoisyByAge(), max_steps=600)
    with pyro.get_param_store().scope():
        pyro.param("pace", torch.tensor(99.0))
        fit = model.fit(from_arrays(rng.poisson(1e6 * rates), 1e6, AGES, YEARS), seed=1)
        futures = np.log(fit.forecast(10, draws=3000).rates.values)
        assert {name: value.item() for name, value in pyro.get_param_store().items()} == {"pace": 99}
    assert np.median(fit.posterior["shape"].values.reshape(2, 5), axis=1) == pytest.approx(
        [100, 2500], rel=0.4
    )
    steps = np.diff(futures[:, 5:].mean(axis=1))
    assert steps.mean() == pytest.approx(np.diff(level).mean(), abs=0.003)
    assert steps.std() == pytest.approx(np.diff(level).std(), rel=0.15)
    assert (futures[:, 0, 0] - futures[:, 1, 0]).std() == pytest.approx(np.sqrt(2 / 100), rel=0.25)
    assert futures[:, 5:, 0].mean() == pytest.approx(-4 + level[-1] - 0.03, abs=0.03)

    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    xr.testing.assert_identical(loaded.forecast(draws=9).rates, fit.forecast(draws=9).rates)
    later = from_arrays(1e6 * np.exp(futures[0]), 1e6, AGES, range(2010, 2020))
    assert np.isfinite(loaded.forecast(draws=9).log_density(later)).all()


@dataclass(frozen=True)
class Softened(sm.Emission):
    def build(self, ages, factors):
        return torch.nn.Sequential(torch.nn.Linear(factors, len(ages)), torch.nn.Softplus())


@pytest.mark.parametrize(
    "options",
    [{"emission": "radial", "family": "negative_binomial"}, {"emission": Softened(), "process": Walk()}],
)
def test_a_short_run_says_so_and_is_fixed_by_its_seed(options):
    model = StateSpace(inference="svi", factors=2, max_steps=6, **options)
    with pytest.warns(sm.ConvergenceWarning, match="After 6 steps"):
        first, again, other = (
            model.fit(population(), seed=seed).forecast(draws=5, seed=0) for seed in (1, 1, 2)
        )
    xr.testing.assert_identical(first.rates, again.rates)
    assert not np.array_equal(first.rates, other.rates)


def test_wrong_parts_are_refused():
    @dataclass(frozen=True)
    class Flat(LatentProcess):
        def step(self, state):
            return dist.Normal(state[..., 0], 1)

    @dataclass(frozen=True)
    class Clashing(LatentProcess):
        def step(self, state):
            return dist.Normal(state + pyro.param("level", torch.zeros(())), 1)

    with pytest.raises(sm.InputError, match="inference='svi'"):
        StateSpace(process=Walk())
    for process, message in ((Flat(), "Flat.step must return"), (Clashing(), "called 'level'")):
        with pytest.raises(sm.InputError, match=message):
            StateSpace(inference="svi", process=process, max_steps=2).fit(population())
