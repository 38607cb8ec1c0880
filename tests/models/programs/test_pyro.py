import dataclasses
import pickle
from functools import cache
from pathlib import Path

import cloudpickle
import numpy as np
import pandas as pd
import pyro
import pytest
import torch
import xarray as xr
from pyro import distributions as dist
from scipy import special, stats

import stackmort as sm
from stackmort.cli.main import main
from tests.models.programs import walk
from tests.synthetic import from_arrays, population

HERE = Path(__file__).parent
WHOLE = population(ages=range(60, 66), years=range(1995, 2010))
DEATHS = WHOLE.deaths.values + 0.25
DEATHS[2, 3] = DEATHS[:, 6] = DEATHS[:, -2:] = np.nan
DATA = from_arrays(DEATHS, 5e4, WHOLE.ages, WHOLE.years)


@cache
def fitted():
    return sm.PyroProgram(walk.model, draws=2000, horizon=12).fit(DATA, seed=1)


def test_svi_with_missing_years_and_cells_agrees_with_stan_on_the_same_model():
    exact = sm.StanProgram(HERE / "steps.stan").fit(DATA, seed=1)
    ours, theirs = (np.log(fit.forecast(7).rates.values) for fit in (fitted(), exact))
    assert fitted().diagnostics.ok
    assert np.abs((ours.mean(axis=0) - theirs.mean(axis=0)) / theirs.std(axis=0)).max() < 0.15
    assert ours.std(axis=0) == pytest.approx(theirs.std(axis=0), rel=0.12)
    np.testing.assert_allclose(fitted().fitted_rates, exact.fitted_rates, rtol=0.01)


def conjugate(deaths, exposure, horizon):
    rate = pyro.sample("rate", dist.Gamma(torch.ones(len(deaths), 1), 1.0))
    pyro.sample("deaths", dist.Poisson(exposure * rate), obs=deaths)
    return rate.log().expand(-1, horizon)


def test_nuts_gives_a_skewed_posterior_that_is_known():
    deaths = np.array([[0, 1, 0, 0, 0], [2, 0, np.nan, 1, 3]])
    data = from_arrays(deaths, 100.0, [60, 61], range(2000, 2005))
    fit = sm.PyroProgram(conjugate, method="nuts", draws=400, horizon=1).fit(data, seed=1)
    log_rate, shape = np.log(fit.posterior["rate"].values.reshape(-1, 2)), np.array([2, 7])
    assert log_rate.mean(axis=0) == pytest.approx(special.digamma(shape) - np.log([501, 401]), abs=0.15)
    assert stats.skew(log_rate[:, 0]) < -0.3  # it is -0.78, and a Gaussian's is zero
    tree = fit.to_arviz()
    assert tree["sample_stats/diverging"].shape == (4, 100)
    rates = fit.posterior["rate"].values[:, :, [0] * 5 + [1] * 4, 0]
    expected = stats.poisson.logpmf(deaths[np.isfinite(deaths)], 100 * rates)
    np.testing.assert_allclose(tree["log_likelihood/deaths"], expected)


def test_a_missing_cell_is_no_evidence_in_a_gaussian_likelihood_either():
    def gaussian(deaths, exposure, horizon):
        mean = pyro.sample("mean", dist.Normal(0.0, 100.0))
        pyro.sample(
            "logs", dist.Normal(mean, 1.0).expand(deaths.shape).to_event(2), obs=(deaths / exposure).log()
        )
        return mean.expand(len(deaths), horizon)

    deaths = np.full((2, 20), 50.0)
    deaths[:, 2:-3] = np.nan
    fit = sm.PyroProgram(gaussian, draws=1000).fit(
        from_arrays(deaths, 1e3, [60, 61], range(1990, 2010)), seed=1
    )
    assert fit.posterior["mean"].std() == pytest.approx(10**-0.5, rel=0.1)


def test_a_saved_fit_forecasts_as_far_as_its_futures_go_and_further_with_its_function(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.model.name == "walk"
    assert '    drift = pyro.sample("drift", Normal(0.0, 0.03))' in loaded.model.description
    ours, theirs = fitted().forecast(12), loaded.forecast(12)
    xr.testing.assert_identical(ours.rates, theirs.rates)
    with pytest.raises(sm.InputError, match=r"holds 12 years of futures.*horizon=20"):
        loaded.forecast(20)
    longer = dataclasses.replace(loaded, model=sm.PyroProgram(walk.model)).forecast(20, draws=500).rates
    gap = np.log(longer.sel(year=2021)).mean("draw") - np.log(ours.rates.sel(year=2021)).mean("draw")
    assert np.abs(gap).max() < 0.02


def test_a_network_is_trained_for_the_fit_alone_and_no_global_state_changes():
    network = torch.nn.Linear(1, 1, dtype=torch.float64)

    def model(deaths, exposure, horizon):
        line = pyro.module("network", network)(torch.linspace(-1, 1, len(deaths))[:, None])
        log_rate = -4.5 + line + pyro.sample("shift", dist.Normal(0.0, 0.01))
        pyro.sample("deaths", dist.Poisson(exposure * log_rate.exp()), obs=deaths)
        return log_rate.expand(-1, horizon)

    def state():
        of_torch = torch.get_rng_state().tolist(), torch.get_default_dtype(), network.weight.item()
        return of_torch, list(pyro.get_param_store()), dist.is_validation_enabled()

    before = state()
    fit = pickle.loads(cloudpickle.dumps(sm.PyroProgram(model, draws=40, horizon=1))).fit(WHOLE, seed=1)
    own = sm.PyroProgram(model, draws=40, horizon=1).fit(WHOLE, seed=1)
    rates = own.forecast(2, draws=40).rates  # beyond the futures that were kept, so the network runs again
    np.testing.assert_allclose(rates.mean(("draw", "year")), WHOLE.rates.mean("year"), rtol=0.03)
    xr.testing.assert_identical(own.posterior, fit.posterior)
    assert state() == before


def misspelt(deaths, exposure, horizon):
    return deaths.summ()


def transposed(deaths, exposure, horizon):
    return walk.model(deaths, exposure, horizon).T


def one_path(deaths, exposure, horizon):
    path = pyro.sample("path", dist.Normal(0.0, 1.0).expand([deaths.shape[1] + horizon]))
    return path[deaths.shape[1] :].expand(len(deaths), -1)


def negative(deaths, exposure, horizon):
    pyro.sample("deaths", dist.Poisson(pyro.sample("rate", dist.Normal(-1.0, 0.1))), obs=deaths)
    return torch.zeros(len(deaths), horizon)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (misspelt, rf"(?s)test_pyro.py, line {misspelt.__code__.co_firstlineno + 1}:.*deaths.summ\(\)"),
        (transposed, r"\(age, horizon\) = \(6, 60\), but it returned \(60, 6\)"),
        (one_path, "site 'path' depends on the horizon"),
        (negative, "not finite"),
        (lambda deaths: deaths, r"model\(deaths, exposure, horizon\)"),
        ("walk.py", r"model\(deaths, exposure, horizon\)"),
    ],
)
def test_a_mistake_gets_its_line_or_what_was_expected(function, message):
    with pytest.raises(sm.StackmortError, match=message):
        sm.PyroProgram(function).fit(WHOLE, seed=1)


def test_the_command_line_backtests_both_kinds_of_program(tmp_path):
    WHOLE.to_dataframe().to_csv(tmp_path / "data.csv")
    models = f"stan:file={HERE / 'steps.stan'},pyro:file={HERE / 'walk.py'}:draws=500"
    arguments = ["--models", models, "--origins", "2006", "--horizon", "3", "--out", str(tmp_path / "out")]
    assert main(["backtest", str(tmp_path / "data.csv"), *arguments, "--workers", "1"]) == 0
    scores = pd.read_csv(tmp_path / "out/scores.csv").groupby("model")["log_score"].mean()
    assert scores["walk"] == pytest.approx(scores["steps"], abs=0.05)
