"""Steady weights, validation that suits short series, and shocks kept from the members."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy.optimize import minimize_scalar

import stackmort as sm
from stackmort.averaging.evidence import PRIOR_STRENGTH, Evidence
from stackmort.averaging.rules import RULES
from tests.synthetic import from_arrays, population
from tests.toys import Trend, Wary

DATA = population(years=range(1990, 2015), exposure=1e6)
TRAIN = DATA.sel(year=slice(1990, 2009))
PRIOR = {"right": 1, "wrong": 3}
FLEXIBLE = sm.LeaveFutureOut(years=10, origins=3, shorten=True)
STEADY = sm.Ensemble(
    {"right": Trend(), "wrong": Trend(drift=0.5)},
    weighting="steady",
    prior_weights=PRIOR,
    validation=FLEXIBLE,
)


def shocked(data, years):
    deaths = data.deaths.values * np.where(np.isin(data.years, years), 2, 1)
    return from_arrays(deaths, data.exposure.values, data.ages, data.years)


def test_steady_weights_are_the_mode_under_a_dirichlet_prior():
    lpd = pd.DataFrame(np.random.default_rng(0).normal([-3, -3.5], 1, (200, 2)), columns=["a", "b"])
    counts = PRIOR_STRENGTH * 200 * np.array([0.1, 0.9])

    def loss(w):
        return -np.log(np.exp(lpd) @ [w, 1 - w]).sum() - counts @ np.log([w, 1 - w])

    expected = minimize_scalar(loss, bounds=(0, 1), options={"xatol": 1e-9}).x
    evidence = Evidence(["a", "b"], lpd=lpd, prior=pd.Series({"b": 0.9, "a": 0.1}))
    assert RULES["steady"].weigh(evidence)[0] == pytest.approx(expected, abs=1e-6)


def test_members_that_validation_cannot_tell_apart_keep_their_prior():
    ensemble = sm.Ensemble({"right": Trend(), "wrong": Trend()}, weighting="steady", prior_weights=PRIOR)
    assert ensemble.fit(TRAIN, seed=1).weights.tolist() == pytest.approx([0.25, 0.75])


def test_resampling_is_of_the_fits_own_rule_unless_another_is_named():
    members = {"right": Trend(), "wrong": Trend(drift=-0.02)}
    fit = replace(STEADY, members=members, prior_strength=50).fit(TRAIN, seed=1)
    assert fit.resampled_weights(replicates=20)["wrong"].tolist() == pytest.approx([0.75] * 20, abs=0.02)
    assert fit.resampled_weights("stacking", replicates=20)["wrong"].std() > 0.2
    assert (fit.reweighted("equal").resampled_weights(replicates=2) == 0.5).all(axis=None)


def test_a_member_that_is_plainly_wrong_keeps_only_a_part_of_its_prior(tmp_path):
    fit = STEADY.fit(TRAIN, seed=1)
    kept = 0.75 * PRIOR_STRENGTH / (1 + PRIOR_STRENGTH)
    assert fit.weights["wrong"] == pytest.approx(kept)
    assert fit.resampled_weights("steady", replicates=5)["wrong"].tolist() == pytest.approx(
        [kept] * 5, abs=1e-3
    )
    fit.save(tmp_path / "fit.nc")
    assert sm.load(tmp_path / "fit.nc").model == STEADY


@pytest.mark.parametrize(
    ("years", "origins"), [(20, [2003, 2005, 2007]), (12, [2005, 2006, 2007]), (6, [2008])]
)
def test_a_short_series_holds_out_a_third_of_its_years_at_most(years, origins):
    assert [each.origin for each in FLEXIBLE._splits(TRAIN.sel(year=slice(2010 - years, 2009)))] == origins


def test_with_no_years_to_spare_the_weights_are_the_prior_and_the_user_is_told():
    short = TRAIN.sel(year=slice(2005, 2009))
    with pytest.warns(sm.StackmortWarning, match="no validation, so the weights are the prior"):
        assert STEADY.fit(short, seed=1).weights.tolist() == [0.25, 0.75]


def test_shocks_are_kept_from_the_other_members_and_from_validation(tmp_path):
    members = [Trend(), Wary(log=str(tmp_path))]
    data = shocked(TRAIN, [2008, 2009])
    with pytest.warns(sm.StackmortWarning, match="2008 .*, 2009 .* passing shock"):
        fit = sm.Ensemble(members, exclude_shocks=True).fit(data, seed=1)
    assert len(list(tmp_path.iterdir())) == 2
    by_hand = sm.Ensemble(members).fit(data.exclude_years([2008, 2009]), seed=1)
    xr.testing.assert_identical(fit.validation_density, by_hand.validation_density)
    xr.testing.assert_identical(fit.members["Trend"].posterior, by_hand.members["Trend"].posterior)
    xr.testing.assert_identical(fit.members["Wary"].data.deaths, data.deaths)


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
def test_a_backtest_leaves_out_the_same_shocks_as_a_fit():
    ensemble = sm.Ensemble([Trend(), Wary()], exclude_shocks=True)
    data = shocked(DATA, [2003, 2009])
    result = sm.backtest(ensemble, data, origins=[2004, 2009], horizon=5, draws=100, cache=None, workers=1)
    fit = ensemble.fit(data.sel(year=slice(1990, 2009)), seed=1)
    expected = sm.score(fit.forecast(5, draws=100), data, by="horizon")["crps"]
    assert result.scores.query("origin == 2009")["crps"].tolist() == pytest.approx(expected.tolist())


def test_a_member_that_is_always_wrong_keeps_the_share_that_the_priors_strength_gives_it():
    members = {"right": Trend(), "wrong": Trend(drift=0.5)}
    fit = sm.Ensemble(members, weighting="steady", prior_strength=3).fit(TRAIN, seed=1)
    assert fit.weights["wrong"] == pytest.approx(0.5 * 3 / 4, abs=1e-3)
    assert fit.resampled_weights("steady", replicates=2)["wrong"].tolist() == pytest.approx(
        [0.375] * 2, abs=1e-3
    )
