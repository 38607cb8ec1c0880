"""The state-space model against Pyro's own sampled bound, simulation, and the paper's published scores."""

from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyro
import pytest
import torch
import xarray as xr
from scipy import special, stats

import stackmort as sm
from stackmort import (
    ConvergenceWarning,
    Emission,
    InputError,
    StackmortWarning,
    StateSpace,
    UnsuitableDataError,
)
from stackmort.models.state_space.dynamics import DRIFT_SD, condition_on_levels
from stackmort.models.state_space.modules import build_module
from stackmort.models.state_space.objective import Objective
from stackmort.runtime.torch_runtime import count_density, isolated_torch, tensor
from tests.synthetic import from_arrays, gompertz_log_rates, population

DATA = population()


class Bent(torch.nn.Module):
    def __init__(self, factors, ages, bend):
        super().__init__()
        self.linear, self.bend = torch.nn.Linear(factors, ages, bias=False), bend

    def forward(self, levels):
        change = self.linear(levels)
        return change + self.bend * torch.tanh(change) ** 2


@dataclass(frozen=True)
class BentEmission(Emission):
    bend: float = 0.5

    def build(self, ages, factors):
        return Bent(factors, len(ages), self.bend)


def small_objective(*, family="poisson", bend=0.0):
    """Two factors, six years and three ages with few deaths, so that the guide's variance matters."""
    rng = np.random.default_rng(0)
    loading = tensor(rng.normal(0, 0.3, (2, 3)))
    deaths = rng.poisson(5, (6, 3)).T + 0.25
    deaths[1, 2] = np.nan
    objective = Objective(
        StateSpace(factors=2, family=family), from_arrays(deaths, 100.0, range(3), range(6))
    )
    objective.module = lambda inputs: inputs @ loading + bend * (inputs @ loading) ** 2
    objective.inputs, objective.unmixing = tensor(rng.normal(0, 0.5, (6, 2))), tensor([[1, 0.3], [-0.2, 1.1]])
    # The trends' shares are 0.3 and 0.8, their persistences 0.9 and 0.4, and the dispersion about 8.
    objective.settings = tensor([*special.logit([0.3, 0.8]) + 1, *special.logit([0.9, 0.4]) - 1, 2.9])
    return objective


def simulate_paths(rng, size, years, share, persistence):
    """The paper's equations (2) and (3), step by step: all levels, all trends, the drift."""
    drift = rng.normal(0, DRIFT_SD, size)
    levels, trends = [rng.normal(size=size)], [rng.normal(drift, np.sqrt(share))]
    for _ in range(years - 1):
        levels.append(rng.normal(levels[-1] + trends[-1], np.sqrt(1 - share)))
        trends.append(
            rng.normal(drift + persistence * (trends[-1] - drift), np.sqrt(share * (1 - persistence**2)))
        )
    return np.array([*levels, *trends, drift])


@pytest.mark.parametrize("options", [{}, {"family": "negative_binomial"}, {"bend": 0.05}], ids=str)
def test_the_bound_is_the_one_that_pyro_estimates_by_sampling(options):
    objective, gaussian = small_objective(**options), pyro.distributions.MultivariateNormal
    bound, mean = objective.bound(), objective.levels().T

    def model():
        levels = pyro.sample("level", gaussian(0 * mean, precision_matrix=bound.prior).to_event(1))
        log_rates = objective.log_rates(levels.mT @ objective.unmixing.inverse() + objective.offset)
        pyro.factor(
            "deaths", count_density(objective.deaths, objective.exposure, log_rates, objective.dynamics()[2])
        )

    with isolated_torch(0):
        estimator = pyro.infer.Trace_ELBO(40_000, max_plate_nesting=0, vectorize_particles=True)
        sampled = -estimator.loss(
            model, lambda: pyro.sample("level", gaussian(mean, bound.covariance).to_event(1))
        )
    assert bound.elbo.item() == pytest.approx(sampled, abs=0.05)


@pytest.mark.parametrize("dispersion", [None, 7.0])
def test_the_count_density_is_scipys_and_skips_empty_cells(dispersion):
    deaths, exposure = np.array([[0.0, 3, 0], [12, 7, 1]]), np.array([[50.0, 80, 0], [200, 90, 10]])
    mean = 0.05 * exposure[exposure > 0]
    law = (
        stats.poisson(mean)
        if dispersion is None
        else stats.nbinom(dispersion, dispersion / (dispersion + mean))
    )
    tables = map(tensor, (deaths, exposure, np.full((2, 3), np.log(0.05))))
    ours = count_density(*tables, dispersion and tensor(dispersion))
    assert ours.item() == pytest.approx(law.logpmf(deaths[exposure > 0]).sum())


def test_the_prior_of_the_levels_is_that_of_the_papers_recursion():
    levels = simulate_paths(np.random.default_rng(0), 200_000, 6, 0.3, 0.9)[:6]
    whitened = np.linalg.cholesky(small_objective().bound().prior[0].numpy()).T @ levels
    assert np.cov(whitened) == pytest.approx(np.eye(6), abs=0.015)


def test_trends_and_drift_given_the_levels_are_those_of_a_regression_on_simulated_paths():
    paths = simulate_paths(np.random.default_rng(0), 400_000, 5, 0.6, 0.7)
    slopes = np.linalg.lstsq(paths[:5].T, paths.T)[0].T
    levels, uncertainty = np.array([0.0, -1, -3, -3.5, -6]), 0.2 * np.eye(5)
    mean, covariance = condition_on_levels(levels, uncertainty, 0.6, 0.7)
    assert mean == pytest.approx(slopes @ levels, abs=0.015)
    assert covariance == pytest.approx(
        np.cov(paths - slopes @ paths[:5]) + slopes @ uncertainty @ slopes.T, abs=0.01
    )


def test_one_factor_recovers_a_simulated_level_and_its_loadings():
    rng = np.random.default_rng(1)
    level = rng.normal(-0.02, 0.02, 50).cumsum()
    loading = np.linspace(1.5, 0.3, 10)
    loading /= np.sqrt((loading**2).mean())
    deaths = rng.poisson(1e5 * np.exp(-4 + np.outer(loading, level)))
    found = (
        StateSpace(factors=1).fit(from_arrays(deaths, 1e5, range(10), range(1950, 2000))).posterior.squeeze()
    )
    assert found["loading"].values == pytest.approx(loading, abs=0.04)
    assert ((found["level"] - (level - level.mean())) / found["level_sd"]).std() == pytest.approx(1, abs=0.3)
    assert found["drift"] == pytest.approx(np.diff(level).mean(), abs=0.002)
    assert found["level_step_sd"] == pytest.approx(0.02, rel=0.25)


def test_the_negative_binomial_finds_the_overdispersion_and_forecasts_with_it():
    rng, ages, years = np.random.default_rng(0), range(60, 80), range(1980, 2010)
    rates = np.exp(gompertz_log_rates(ages, years)) * rng.gamma(400, 1 / 400, (20, 30))
    fit = StateSpace(factors=1).fit(from_arrays(rng.poisson(1e6 * rates), 1e6, ages, years))
    assert fit.posterior["dispersion"].item() == pytest.approx(400, rel=0.2)
    drawn = np.log(fit.forecast(1, seed=1).rates.values[..., 0])
    assert (drawn[:, 0] - drawn[:, 1]).std() == pytest.approx(np.sqrt(2 / 400), rel=0.12)
    assert fit.model.marginals(fit, 1).dispersion == fit.posterior["dispersion"].item()


def test_a_poisson_fit_says_when_the_deaths_vary_more_than_it_allows():
    large = population(exposure=2e6)
    with pytest.warns(StackmortWarning, match="too narrow"):
        StateSpace.paper(factors=1, inference="exact").fit(large)
    assert not StateSpace(factors=1).fit(large).diagnostics.notes
    assert not StateSpace(factors=1, family="poisson").fit(DATA).diagnostics.notes


@pytest.mark.parametrize("shift", [0.0, 0.7])
def test_the_radial_emission_spans_the_papers_sums_of_gaussians(shift):
    ages, module = np.arange(101), build_module(StateSpace(emission="radial", factors=15), np.arange(101))
    with torch.no_grad():
        module.weights.copy_(torch.eye(15))
        module.shifts.fill_(shift)
        ours = module(tensor(np.eye(15))).numpy()
    centres = np.linspace(0, 100, 15) + np.sin(shift) * 100 / 14 / 2
    papers = np.exp(-(10**2) * ((ages - centres[:, None]) / (100 + 1)) ** 2)
    for basis, other in ((ours, papers), (papers, ours)):
        assert np.linalg.lstsq(basis.T, other.T)[0].T @ basis == pytest.approx(other, abs=1e-8)


def test_a_radial_fit_moves_its_centres_to_a_loading_that_the_paper_would_give():
    ages, level = np.arange(30), np.random.default_rng(0).normal(-0.03, 0.03, 25).cumsum()
    loading = [1.5, 0.5, 1.0] @ np.exp(-(5**2) * ((ages - np.array([[3.0], [12.0], [25.0]])) / 30) ** 2)
    data = from_arrays(1e8 * np.exp(-4 + np.outer(loading, level)), 1e8, ages, range(1980, 2005))
    fit = StateSpace(emission="radial", factors=1, bases=3, sharpness=5).fit(data, seed=1)
    expected = loading / np.sqrt((loading**2).mean())
    assert fit.posterior["loading"].values.ravel() == pytest.approx(expected, abs=1e-3)


def test_radial_loadings_are_smooth_where_affine_ones_follow_the_noise():
    data = population(ages=range(40, 90), exposure=20_000.0)
    models = StateSpace(factors=1), StateSpace(emission="radial", factors=1, bases=6, sharpness=4)
    affine, radial = (model.fit(data).posterior["loading"].values.ravel() for model in models)
    assert np.abs(radial - 1).mean() < 0.7 * np.abs(affine - 1).mean()
    assert np.diff(radial, 2).std() < 0.1 * np.diff(affine, 2).std()


def test_a_users_linear_module_forecasts_as_the_affine_emission_does():
    affine, own = (
        StateSpace(emission=each, factors=1).fit(DATA, seed=1) for each in ("affine", BentEmission(0.0))
    )
    assert own.fitted_rates.values == pytest.approx(affine.fitted_rates.values, rel=1e-3)
    assert own.forecast(draws=9).rates.values == pytest.approx(
        affine.forecast(draws=9).rates.values, rel=0.01
    )


def test_a_users_curved_module_is_fitted_and_saved_without_pickle(tmp_path):
    fit = StateSpace(emission=BentEmission(), factors=2).fit(DATA, seed=1)
    assert fit.diagnostics.ok
    assert np.abs(np.log(fit.fitted_rates.values) - gompertz_log_rates(DATA.ages, DATA.years)).mean() < 0.03
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        sm.load(tmp_path / "fit.nc").forecast(draws=9).rates, fit.forecast(draws=9).rates
    )


def test_fits_at_the_same_time_agree_and_leave_torch_and_pyro_as_they_were():
    def fit(_):
        return StateSpace(emission=BentEmission(), factors=1).fit(DATA, seed=3).posterior

    def state():
        return torch.get_rng_state().tolist(), torch.get_num_threads(), list(pyro.get_param_store().keys())

    with isolated_torch(0), pyro.get_param_store().scope():
        torch.set_num_threads(3)
        pyro.param("mine", torch.zeros(1))
        before = state()
        with torch.no_grad(), pyro.poutine.trace() as outer:
            alone = fit(0)
        assert state() == before
        assert not outer.trace.nodes
    with ThreadPoolExecutor(2) as pool:
        for posterior in pool.map(fit, range(2)):
            xr.testing.assert_identical(posterior, alone)


def test_training_uses_one_thread_so_that_the_other_cores_are_left_to_stan():
    threads = set()

    @dataclass(frozen=True)
    class Watched(Emission):
        def build(self, ages, factors):
            module = torch.nn.Linear(factors, len(ages), bias=False)
            module.register_forward_hook(lambda *_: threads.add(torch.get_num_threads()))
            return module

    with isolated_torch(0):
        torch.set_num_threads(3)
        StateSpace(emission=Watched(), factors=1).fit(DATA, seed=1)
    assert threads == {1}


def test_a_fit_that_runs_out_of_steps_says_so():
    with pytest.warns(ConvergenceWarning, match="max_steps"):
        assert not StateSpace(max_steps=3).fit(DATA).diagnostics.ok


def swedish_score(shared, model, first_years):
    files = (shared / f"data/hmd/SWE.{table}_1x1.txt" for table in ("Deaths", "Exposures"))
    data = sm.read(*files, sex="male").sel(age=slice(0, 100))
    fits = [model.fit(data.sel(year=slice(year, year + 59)), seed=1) for year in first_years]
    return np.mean([fit.forecast(10, draws=1).log_density(data).sum("age").mean() for fit in fits]), fits


@pytest.mark.filterwarnings("ignore:The deaths vary")
def test_lee_carter_scores_in_sweden_as_the_authors_did(shared):
    theirs = pd.read_csv(shared / "reference/sweden-log-scores.csv")["lee_carter"].mean()
    assert swedish_score(shared, sm.LeeCarterPoisson(exclude_shocks=False), range(1931, 1953))[
        0
    ] == pytest.approx(theirs, abs=5.8)


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
def test_training_in_sweden_raises_the_bound_and_scores_no_worse_than_the_authors(shared):
    published = pd.read_csv(shared / "reference/sweden-log-scores.csv", index_col="first_year")
    (ours, [fit]), (_, [start]) = (
        swedish_score(shared, StateSpace.paper(inference="exact", max_steps=steps), [1941])
        for steps in (4000, 1)
    )
    assert fit.diagnostics.ok
    # The principal components that training starts from forecast about as well, so the score is not enough.
    assert fit.diagnostics.figures["elbo"] > start.diagnostics.figures["elbo"] + 50
    assert ours > published.loc[1941, "affine"].mean() - 3


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"emission": "radail"}, "Did you mean 'radial'"),
        ({"emission": torch.nn.Identity()}, "subclass of Emission"),
        ({"factors": 0}, "factors"),
        ({"emission": "radial", "bases": 3}, "bases must be a whole number of at least 4"),
        ({"sharpness": 0}, "sharpness"),
        ({"family": "normal"}, "family"),
        ({"inference": "svl"}, "Did you mean 'svi'"),
        ({"process": "walk", "inference": "svi"}, "LatentProcess"),
    ],
)
def test_wrong_options_are_refused(options, message):
    with pytest.raises(InputError, match=message):
        StateSpace(**options)


def test_a_module_of_the_wrong_shape_and_too_few_ages_are_refused():
    @dataclass(frozen=True)
    class Wrong(Emission):
        def build(self, ages, factors):
            return torch.nn.Linear(factors, 1)

    with pytest.raises(InputError, match=r"\(\.\.\., age\)"):
        StateSpace(emission=Wrong()).fit(DATA)
    with pytest.raises(UnsuitableDataError, match="at least 3 ages"):
        StateSpace().fit(DATA.sel(age=[60, 61]))
