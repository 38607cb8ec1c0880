import subprocess
import sys
from functools import partial

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from tests.synthetic import population
from tests.toys import Trend

DATA = population(years=range(1980, 2015))
TRAIN = DATA.sel(year=slice(1980, 2009))
PAIR = {"falls": Trend(drift=-0.02), "flat": Trend(drift=-0.005)}


def wins(lpd):
    return lpd.idxmax(axis=1).value_counts().reindex(lpd.columns[::-1], fill_value=0)


def tempered(lpd, heat):
    return np.exp(lpd.mean() / heat)


@pytest.fixture(scope="module")
def stacked():
    return sm.Ensemble(PAIR).fit(TRAIN, seed=1)


def test_a_rule_gets_the_held_out_densities_and_its_weights_are_matched_by_name_and_scaled(stacked):
    fit = sm.Ensemble(PAIR, weighting=wins).fit(TRAIN, seed=1)
    density = fit.validation_density
    share = float((density.sel(member="falls") >= density.sel(member="flat")).mean())
    assert 0.05 < share < 0.95
    assert fit.weights.to_dict() == pytest.approx({"falls": share, "flat": 1 - share})
    assert (fit.forecast(draws=1000).rates["member"] == "falls").sum() == pytest.approx(1000 * share, abs=1)
    pd.testing.assert_frame_equal(fit.all_weights.drop(columns="wins"), stacked.all_weights)
    pd.testing.assert_frame_equal(stacked.reweighted(wins).all_weights, fit.all_weights)
    assert fit.reweighted("equal").reweighted("wins").weights.equals(fit.weights)


def test_a_rule_is_resampled_as_the_same_built_in_one_is(stacked):
    ours, theirs = (
        stacked.resampled_weights(rule, replicates=30) for rule in ("stacking", sm.stacking_weights)
    )
    assert ours["falls"].std() > 0.05
    assert np.abs(ours - theirs).to_numpy().max() < 0.08


def test_pseudo_bma_plus_resamples_the_years(stacked):
    close = sm.Ensemble([Trend(drift=-0.014), Trend(drift=-0.015)]).fit(TRAIN, seed=1)
    lpd = close.validation_density.to_series().unstack("member").reorder_levels(["origin", "age", "year"])
    weights = close.all_weights
    assert weights["pseudo-bma+"].tolist() == pytest.approx(sm.pseudo_bma_plus_weights(lpd, seed=1).tolist())
    assert (weights["pseudo-bma+"] - weights["pseudo-bma"]).abs().min() > 1e-3


def test_a_rule_named_as_a_built_in_one_does_not_replace_it(stacked):
    def equal(lpd):
        return [1, 3]

    weights = stacked.reweighted(equal).all_weights
    assert weights[["equal", "equal (own)"]].to_numpy().tolist() == [[0.5, 0.25], [0.5, 0.75]]


def test_a_fit_weighted_by_a_rule_loads_and_reports_where_the_rule_does_not_exist(tmp_path):
    members = [sm.RandomWalk(), sm.LeeCarterSVD()]
    fit = sm.Ensemble(members, weighting=partial(tempered, heat=2)).fit(TRAIN, seed=1)
    fit.save(tmp_path / "fit.nc")
    script = (
        "import stackmort as sm; fit = sm.load('fit.nc'); forecast = fit.forecast(draws=50); "
        "sm.write_report(forecast, 'report.html'); print(fit.weighting, float(forecast.rates.sum()))"
    )
    root = sm.__path__[0] + "/.."
    command = [sys.executable, "-c", f"import sys; sys.path.insert(0, {root!r}); {script}"]
    printed = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=True).stdout.split()
    assert printed == ["tempered", str(float(fit.forecast(draws=50).rates.sum()))]
    assert "tempered" in (tmp_path / "report.html").read_text(encoding="utf-8")
    with pytest.raises(sm.InputError, match="only the name of the function tempered"):
        sm.load(tmp_path / "fit.nc").model.fit(TRAIN)


def test_a_backtest_keeps_two_rules_of_one_name_apart(tmp_path):
    models = {
        str(share): sm.Ensemble(PAIR, weighting=lambda lpd, share=share: [share, 1 - share])
        for share in (0.2, 0.9)
    }
    for _ in range(2):
        result = sm.backtest(models, DATA, origins=2009, draws=50, cache=tmp_path, workers=1)
        assert result.weights.query("member == 'falls'")["weight"].tolist() == pytest.approx([0.2, 0.9])


@pytest.mark.parametrize(
    "answer", [None, 0.5, "falls", [1], [1, -0.1], [0, 0], [np.nan, 1], {"falls": 1}, {"a": 1, "b": 1}]
)
def test_a_rule_that_does_not_give_weights_is_refused(stacked, answer):
    with pytest.raises(sm.InputError, match="a weight of zero or more for each of falls, flat"):
        stacked.reweighted(lambda lpd: answer)
