import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.special import softmax

import stackmort as sm
from stackmort.runtime.parallel import limit_cores
from tests.synthetic import from_arrays, population
from tests.toys import Trend

DATA = population(years=range(1980, 2015), exposure=1e6)
TRAIN = DATA.sel(year=slice(1980, 2009))
SCRATCH = {}
PAIR = {"falls": Trend(drift=-0.03, scale=0.01), "flat/ <b>": Trend(drift=0, scale=0.01)}


def test_weights_come_from_fits_that_never_saw_the_held_out_years():
    fit = sm.Ensemble(PAIR).fit(TRAIN, seed=1)
    early = TRAIN.sel(year=slice(1980, 1999))
    lpd = pd.DataFrame(
        {name: model.fit(early).forecast().log_density(TRAIN).values.ravel() for name, model in PAIR.items()}
    )
    assert fit.weights.tolist() == pytest.approx(sm.stacking_weights(lpd).tolist())
    assert fit.all_weights["pseudo-bma"].tolist() == pytest.approx(softmax(lpd.sum()))
    assert fit.validation_scores["log_score"].tolist() == pytest.approx(lpd.mean().tolist())
    assert {"stacking", "pseudo-bma", "pseudo-bma+", "equal"} <= set(fit.all_weights)
    assert [member.data.years[-1] for member in fit.members.values()] == [2009, 2009]


def test_each_draw_comes_whole_from_one_member_and_the_density_is_the_mixture():
    fit = sm.Ensemble(PAIR, weighting="equal").fit(TRAIN, seed=1)
    forecast = fit.forecast(horizon=40, draws=1000, seed=1)
    change = np.log(forecast.rates.sel(age=60, year=2049) / TRAIN.rates.sel(age=60, year=2009))
    falls = forecast.rates["member"] == "falls"
    assert falls.sum() == 500
    assert 30 < falls[:100].sum() < 70
    assert np.abs(change - np.where(falls, -1.2, 0)).max() < 0.3
    each = [np.exp(member.forecast().log_density(DATA)) for member in fit.members.values()]
    xr.testing.assert_allclose(np.exp(forecast.log_density(DATA)), (each[0] + each[1]) / 2)


def test_a_member_with_no_weight_gives_no_draw():
    fit = sm.Ensemble([Trend(), Trend(drift=0.2)]).fit(TRAIN, seed=1)
    assert fit.weights.to_dict() == {"Trend": 1, "Trend-2": 0}
    assert set(fit.forecast().rates["member"].values) == {"Trend"}
    assert set(fit.reweighted("equal").forecast().rates["member"].values) == {"Trend", "Trend-2"}


@pytest.mark.parametrize("year", [1999, 2009])
def test_a_users_member_that_fails_is_an_error_that_names_it(year):
    ensemble = sm.Ensemble({"good": sm.RandomWalk(), "bad": Trend(trouble="raise", trouble_in=year)})
    with pytest.raises(sm.FitError, match=r"member bad failed. ZeroDivisionError: a bug in the model"):
        ensemble.fit(TRAIN, seed=1)


def test_a_shipped_member_whose_numerics_break_down_is_left_out_with_its_reason(monkeypatch):
    def break_down(*_):
        raise sm.FitError("It broke down.")

    monkeypatch.setattr(sm.LeeCarterSVD, "estimate", break_down)
    with pytest.warns(sm.StackmortWarning, match="LeeCarterSVD is left out. It broke down"):
        fit = sm.Ensemble([sm.RandomWalk(), sm.LeeCarterSVD()]).fit(TRAIN, seed=1)
    assert fit.weights.to_dict() == {"RandomWalk": 1}


@dataclass(frozen=True)
class Global(Trend):
    """It keeps its data in a global while it fits, and leaves a parameter in Pyro's store."""

    def estimate(self, data, seed):
        import pyro
        import torch

        SCRATCH["data"] = data
        time.sleep(0.02)
        stored = pyro.param("last year", torch.tensor(float(data.years[-1])))
        assert SCRATCH["data"] is data
        assert stored.item() == data.years[-1]
        return super().estimate(data, seed)


def test_a_users_model_that_touches_global_state_is_safe_in_an_ensemble_of_a_panel():
    pyro = pytest.importorskip("pyro")
    panel = sm.Panel({("A", "male"): TRAIN, ("B", "male"): DATA})
    with limit_cores(4):
        fits = sm.Ensemble([Global(), Global(drift=0), sm.RandomWalk()], weighting="equal").fit(panel, seed=1)
    assert "last year" not in pyro.get_param_store()
    expected = pd.DataFrame(1 / 3, list(panel), ["Global", "Global-2", "RandomWalk"])
    assert fits.weights.to_dict() == expected.to_dict()


def test_a_member_that_does_not_suit_the_ages_is_left_out_and_with_none_left_it_is_an_error():
    children = population(ages=range(0, 8), exposure=1e7)
    with pytest.warns(sm.StackmortWarning, match="CBD is left out.*straight line"):
        assert list(sm.Ensemble([Trend(), sm.CBD()]).fit(children, seed=1).members) == ["Trend"]
    with pytest.raises(sm.UnsuitableDataError, match=r"(?s)No member.*CBD.*M6"):
        sm.Ensemble([sm.CBD(), sm.M6()]).fit(children)
    with pytest.raises(sm.FitError, match="a bug in the model"):
        sm.Ensemble([Trend(trouble="raise", trouble_in=2009)]).fit(TRAIN)


def test_a_validation_fit_that_did_not_converge_is_said_out_loud():
    with pytest.warns(sm.ConvergenceWarning, match="Trend on 1980-1999: It wandered"):
        fit = sm.Ensemble([Trend(trouble="wander", trouble_in=1999)]).fit(TRAIN, seed=1)
    assert not fit.diagnostics.ok
    assert fit.member_diagnostics["ok"].tolist() == [True, False]


def test_a_series_of_twelve_years_holds_out_a_third_and_one_of_five_is_refused_before_any_fit(tmp_path):
    with pytest.warns(sm.StackmortWarning, match="holds out 4 years instead of 10"):
        fit = sm.Ensemble(PAIR).fit(TRAIN.sel(year=slice(1998, 2009)), seed=1)
    assert fit.validation_density["year"].values.tolist() == [2006, 2007, 2008, 2009]
    short = TRAIN.sel(year=slice(2005, 2009))
    with pytest.raises(sm.InputError, match="needs at least 6 years"):
        sm.Ensemble([Trend(log=str(tmp_path))]).fit(short)
    assert not list(tmp_path.iterdir())
    assert list(sm.Ensemble(PAIR, weighting="equal").fit(short).all_weights) == ["equal"]


@pytest.mark.parametrize(
    "ensemble",
    [
        sm.Ensemble(PAIR, validation=sm.LeaveFutureOut(years=6, origins=3)),
        sm.Ensemble([Trend()], weighting="equal", validation=None),
        sm.Ensemble([sm.Ensemble(PAIR), Trend()], weighting="pseudo-bma+"),
    ],
)
def test_a_loaded_ensemble_is_the_original(ensemble, tmp_path):
    fit = ensemble.fit(TRAIN, seed=3)
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.diagnostics) == (ensemble, fit.diagnostics)
    pd.testing.assert_frame_equal(loaded.all_weights, fit.all_weights)
    pd.testing.assert_frame_equal(loaded.member_diagnostics, fit.member_diagnostics)
    if ensemble.validation:
        pd.testing.assert_frame_equal(loaded.validation_scores, fit.validation_scores)
    xr.testing.assert_identical(loaded.forecast(draws=50).rates, fit.forecast(draws=50).rates)
    xr.testing.assert_identical(loaded.forecast().log_density(DATA), fit.forecast().log_density(DATA))


def test_stan_members_give_the_same_fit_on_any_number_of_cores_and_bma_follows_their_evidence():
    data = population(ages=range(60, 65), years=range(2000, 2012))
    ensemble = sm.Ensemble([sm.APC(), sm.CBD()], weighting="bma", validation=sm.LeaveFutureOut(years=4))
    fits = []
    for cores in (1, 3):
        with limit_cores(cores):
            fits.append(ensemble.fit(data, seed=1))
    pd.testing.assert_frame_equal(fits[0].all_weights, fits[1].all_weights, check_exact=True)
    xr.testing.assert_identical(fits[0].forecast().rates, fits[1].forecast().rates)
    evidence = [member.log_marginal_likelihood().value for member in fits[0].members.values()]
    assert fits[0].weights.tolist() == pytest.approx(softmax(evidence))


def test_years_after_the_origin_do_not_reach_the_validation_fits():
    deaths = TRAIN.deaths.values * np.where(TRAIN.years > 2004, 2, 1)
    changed = from_arrays(deaths, TRAIN.exposure.values, TRAIN.ages, TRAIN.years)
    before, after = (sm.Ensemble(PAIR).fit(each, seed=1).validation_density for each in (TRAIN, changed))
    xr.testing.assert_identical(before.sel(year=slice(2004)), after.sel(year=slice(2004)))
    assert (before != after).sel(year=2005).all()


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.Ensemble([]), "list of models"),
        (lambda: sm.Ensemble([sm.LC]), "brackets"),
        (lambda: sm.Ensemble(PAIR, weighting="staking"), "Did you mean 'stacking'"),
        (lambda: sm.Ensemble(PAIR, validation=None), "needs held-out years"),
        (lambda: sm.Ensemble(PAIR, validation=10), "LeaveFutureOut"),
        (
            lambda: sm.Ensemble([sm.LC(), sm.RandomWalk()], weighting="bma"),
            "RandomWalk has no marginal likelihood",
        ),
    ],
)
def test_a_wrong_option_is_named(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()
