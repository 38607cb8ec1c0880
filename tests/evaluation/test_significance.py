"""The test of a lead and the confidence set, against arch, closed forms and simulated truth."""

import numpy as np
import pandas as pd
import pytest
from arch.bootstrap import MCS
from arch.covariance.kernel import Bartlett
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stackmort as sm
from benchmarks.significance import DESIGNS, rejections
from stackmort.evaluation.scores import SCORES
from stackmort.evaluation.significance import THESE_YEARS


def study(log_crps, origins=None):
    """A result from each model's log CRPS by (population, sex, origin, horizon). NaN is not scored."""
    tables = []
    for model, values in log_crps.items():
        labels = dict(zip(("population", "sex", "origin", "horizon"), np.indices(values.shape), strict=True))
        rows = pd.DataFrame({name: cells.ravel() for name, cells in labels.items()})
        rows["origin"] = 1900 + (rows["origin"] if origins is None else np.take(origins, rows["origin"]))
        rows["horizon"] += 1
        rows = rows.assign(model=model, year=rows["origin"] + rows["horizon"], cells=5, status="ok", notes="")
        tables.append(rows.assign(**dict.fromkeys(SCORES, np.exp(values.ravel()))).dropna())
    return sm.Backtest(pd.concat(tables, ignore_index=True), pd.DataFrame(), dict.fromkeys(log_crps), {})


def p_value(difference, origins=None):
    return study({"base": 0 * difference, "other": difference}, origins).summary().loc["other", "p_value"]


def test_errors_that_stay_with_a_country_give_a_t_test_over_countries_however_many_rows_repeat_them():
    by_country = np.random.default_rng(0).normal(0.05, 0.1, 7)
    repeated = np.broadcast_to(by_country[:, None, None, None], (7, 2, 3, 5))
    assert p_value(repeated, [0, 5, 10]) == pytest.approx(stats.ttest_1samp(by_country, 0).pvalue)


def test_copies_of_a_population_add_no_evidence():
    one = np.random.default_rng(0).normal(0.02, 0.03, (1, 1, 4, 5)).cumsum(axis=-1)
    origins = [0, 5, 10, 15]
    assert p_value(one.repeat(20, axis=0), origins) == pytest.approx(p_value(one, origins))


def test_one_year_that_favours_a_model_in_every_population_is_no_evidence():
    values = np.random.default_rng(0).normal(0, 0.01, (30, 1, 1, 10))
    values[..., 3] += 0.5
    assert stats.ttest_1samp(values.mean(axis=-1).ravel(), 0).pvalue < 1e-9
    assert p_value(values) > 0.2


def test_a_long_series_of_origins_agrees_with_archs_long_run_variance():
    rng, ratios = np.random.default_rng(0), []
    for _ in range(8):
        series = 0.01 + np.convolve(rng.normal(0, 0.05, 602), np.ones(3), "valid")
        z = series.mean() / np.sqrt(Bartlett(series, bandwidth=20).cov.long_run.item() / series.size)
        ratios.append(stats.norm.isf(p_value(series.reshape(1, 1, -1, 1)) / 2) / abs(z))
    assert np.mean(ratios) == pytest.approx(1, abs=0.15)


def test_the_confidence_set_of_independent_cases_agrees_with_archs():
    losses = np.random.default_rng(3).normal([0, 0.03, 0.15, 0.3, 0.6], 1, (300, 5))
    ours = study({str(k): losses[:, k].reshape(-1, 1, 1, 1) for k in range(5)}).confidence_set(0.9)
    theirs = MCS(pd.DataFrame(losses, columns=ours.index), 0.1, reps=2000, block_size=1, method="R", seed=1)
    theirs.compute()
    assert ours["p_value"].tolist() == pytest.approx(theirs.pvalues["Pvalue"][ours.index].tolist(), abs=0.04)
    assert set(ours.index[ours["included"]]) == set(theirs.included)
    assert 1 < ours["included"].sum() < 5


@pytest.mark.parametrize(
    ("design", "errors"),
    [
        ("1 population, 15 yearly origins", "forecasts"),
        ("2 populations, 3 origins", "own"),
        ("20 populations, 3 origins", "common"),
    ],
)
def test_equally_good_models_with_lasting_errors_are_seldom_told_apart(design, errors):
    assert rejections(DESIGNS[design], errors, 1.0, 80) <= 0.1


@pytest.mark.parametrize(
    "design", ["1 population, 4 origins", "4 populations, 1 origin", "20 populations, 2 origins"]
)
def test_a_better_model_is_found(design):
    assert rejections(DESIGNS[design], "own", 0.8, 20) >= 0.8


@pytest.mark.parametrize(
    ("shape", "origins"), [((1, 2, 1, 10), [0]), ((3, 2, 2, 10), [0, 10]), ((1, 1, 4, 10), range(4))]
)
def test_too_few_cases_give_no_p_value_and_rule_out_no_model(shape, origins):
    result = study(
        {"base": np.zeros(shape), "other": np.random.default_rng(0).normal(1, 0.01, shape)}, origins
    )
    for table in (result.summary, result.confidence_set):
        with pytest.warns(sm.StackmortWarning, match="too few cases"):
            found = table()
        assert found["p_value"].isna().all()
    assert found["included"].all()
    for text in (repr(result), result.to_latex(), result.to_markdown()):
        assert "too few cases" in text
        assert not any(claim in text for claim in ("Diebold", "confidence set", "yes"))


def test_one_period_is_said_to_speak_of_its_own_years():
    values = np.random.default_rng(0).normal(size=(5, 1, 3, 4))
    assert study({"a": values, "b": -values}, [0, 1, 2]).summary().attrs["notes"] == [THESE_YEARS]
    assert study({"a": values, "b": -values}, [0, 2, 4]).summary().attrs["notes"] == []
    assert "this one population" in study({"a": values[:1], "b": -values[:1]}, [0, 2, 4]).to_latex()


def test_a_twin_stays_in_the_set_and_a_model_with_no_forecast_does_not():
    values = np.random.default_rng(0).normal(0, 0.1, (6, 1, 1, 4))
    result = study({"a": values, "twin": values, "worse": 1 - values, "failed": values * np.nan})
    table = result.confidence_set()
    assert table["included"].tolist() == [True, True, False, False]
    assert table["p_value"].tolist() == pytest.approx([1, 1, 0, np.nan], abs=0.01, nan_ok=True)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 999), st.integers(5, 8), st.integers(1, 4), st.integers(1, 6))
def test_with_gaps_the_test_is_symmetric_and_the_set_of_two_models_is_that_test(
    seed, countries, origins, horizon
):
    rng = np.random.default_rng(seed)
    first, second = rng.normal(0, 0.2, (2, countries, 2, origins, horizon))
    first[:, 0][rng.random(first[:, 0].shape) < 0.3] = np.nan
    second[0, :, -1] = second[:, :, -1, horizon // 2 + 1 :] = np.nan
    result = study({"a": first, "b": second + 0.1}, 3 * np.arange(origins))
    row = result.summary("a").loc["b"]
    assert 0 <= row["p_value"] <= 1
    assert result.summary("b").loc["a", "p_value"] == pytest.approx(row["p_value"])
    expected = [1, row["p_value"]] if row["crps_ratio"] > 1 else [row["p_value"], 1]
    assert result.confidence_set()["p_value"].tolist() == pytest.approx(expected)


def test_the_summary_by_horizon_has_each_horizons_own_interval():
    values = np.random.default_rng(0).normal([0, 0.1, 0.3], 0.1, (6, 1, 1, 3))
    table = study({"base": 0 * values, "other": values}).summary(by="horizon").loc["other"]
    for horizon, column in enumerate(values[:, 0, 0].T, start=1):
        test = stats.ttest_1samp(column, 0)
        found = table.loc[horizon, ["crps_ratio_low", "crps_ratio_high", "p_value", "crps"]].tolist()
        assert found == pytest.approx(
            [*np.exp(test.confidence_interval()), test.pvalue, np.exp(column).mean()]
        )


@pytest.mark.parametrize("level", [90, 1, 0, "0.9"])
def test_a_level_must_be_a_probability(level):
    with pytest.raises(sm.InputError, match="level must be"):
        study({"a": np.zeros((1, 1, 1, 1))}).confidence_set(level)
