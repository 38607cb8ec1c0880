import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stackmort as sm
from tests.synthetic import population
from tests.toys import Trend

POPULATIONS = {
    f"P{seed}": population(ages=range(60, 64), years=range(1980, 2010), seed=seed) for seed in range(5)
}
ONE = POPULATIONS["P0"]
SHORT = sm.LeaveFutureOut(years=5)


def run(models, data=ONE, **options):
    defaults = {
        "origins": [1999, 2004],
        "horizon": 5,
        "window": 15,
        "draws": 200,
        "cache": None,
        "workers": 1,
    }
    return sm.backtest(models, data, **(defaults | options))


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").mkdir()
    return tmp_path / "log"


def count(log):
    return len(list(log.iterdir()))


@pytest.mark.parametrize(("window", "first"), [(15, 1990), (None, 1980)])
def test_a_row_is_what_fitting_and_scoring_by_hand_give(window, first):
    models = {"walk": sm.RandomWalk(), "mix": sm.Ensemble([sm.RandomWalk(), Trend()], validation=SHORT)}
    result = run(models, window=window, seed=4)
    for name, model in models.items():
        fit = model.fit(ONE.sel(year=slice(first, 2004)), seed=4)
        expected = sm.score(fit.forecast(5, draws=200), ONE, by="horizon")
        rows = result.scores.query(f"model == {name!r} and origin == 2004")
        assert rows[list(expected)].to_numpy() == pytest.approx(expected.to_numpy())
    assert result.weights.query("origin == 2004")["weight"].tolist() == fit.weights.tolist()


def test_each_distinct_fit_is_done_once_and_a_new_rule_costs_none(tmp_path, log):
    members = [Trend(log=str(log)), Trend(drift=0, log=str(log))]
    options = {"window": None, "cache": tmp_path / "cache"}
    first = run([*members, sm.Ensemble(members, validation=SHORT)], **options)
    assert count(log) == 6  # up to 1994, 1999 and 2004; the second serves both as a test and as a validation
    run([sm.Ensemble(members, weighting="pseudo-bma", validation=SHORT)], **options)
    again = run([*members, sm.Ensemble(members, validation=SHORT)], **options)
    assert count(log) == 6
    pd.testing.assert_frame_equal(again.scores, first.scores)


def test_other_data_seed_options_or_code_are_fitted_anew(tmp_path, log):
    def variant(shift):
        namespace = {"Trend": Trend, "dataclass": dataclass, "__name__": "prompt"}
        exec(f"class Mine(Trend):\n def fitted_log_rates(self, fit): return {shift}", namespace)
        return namespace["Mine"](log=str(log))

    options = {"origins": 2004, "cache": tmp_path / "cache"}
    run(variant(0), **options)
    run(variant(0), **options)
    assert count(log) == 1
    run(variant(1), **options)
    run(variant(0), seed=2, **options)
    run(variant(0), POPULATIONS["P1"], **options)
    run(Trend(log=str(log)), **options)
    run(Trend(log=str(log), scale=0.1), **options)
    assert count(log) == 6


def test_a_failed_fit_is_a_row_with_its_reason_and_is_tried_again(tmp_path, log):
    bad = Trend(trouble="raise", trouble_in=1999, log=str(log))
    models = {
        "good": Trend(),
        "bad": bad,
        "mix": sm.Ensemble([Trend(), bad], validation=None, weighting="equal"),
    }
    for expected_fits in (2, 3):
        with pytest.warns(sm.StackmortWarning, match="5 of 9 forecasts"):
            result = run(models, origins=[1999, 2004, 2050], cache=tmp_path / "cache")
        assert count(log) == expected_fits
    problems = result.problems.set_index(["model", "origin"])
    assert problems.loc["bad", 1999].tolist()[2:] == ["failed", "ZeroDivisionError: a bug in the model"]
    assert problems.loc[("mix", 1999), "status"] == "incomplete"
    assert "the data have 1980-2009" in problems.loc[("good", 2050), "notes"]
    assert result.summary()[["cases", "failed"]].to_numpy().tolist() == [[2, 1], [1, 2], [2, 1]]


def test_damaged_entries_of_the_cache_are_done_again(tmp_path):
    expected = run(Trend(), cache=tmp_path).scores
    for path in tmp_path.rglob("*.*"):
        path.write_bytes(path.read_bytes()[:100])
    pd.testing.assert_frame_equal(run(Trend(), cache=tmp_path).scores, expected)


def test_a_study_killed_in_the_middle_of_a_write_resumes(tmp_path, log):
    script = f"""
import os, pathlib, signal
from tests.evaluation.test_backtest import POPULATIONS, Trend, run
move, moved = pathlib.Path.replace, []
def dying(self, target):
    if len(moved) == 4:
        os.truncate(self, 50)
        os.kill(os.getpid(), signal.SIGKILL)
    moved.append(move(self, target))
pathlib.Path.replace = dying
run(Trend(log={str(log)!r}), POPULATIONS, cache={str(tmp_path / "cache")!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    resumed = run(Trend(log=str(log)), POPULATIONS, cache=tmp_path / "cache")
    assert count(log) == 11  # ten fits, and the one that was being written
    pd.testing.assert_frame_equal(resumed.scores, run(Trend(), POPULATIONS).scores)


MIXED = {"stan": sm.APC(), "mix": sm.Ensemble([Trend(), sm.RandomWalk()], validation=SHORT)}


@pytest.fixture(scope="module")
def serial():
    return run(MIXED, POPULATIONS, origins=2004).scores


@pytest.mark.xdist_group("backtest")
def test_local_cores_give_the_serial_table_and_outlive_a_crash(serial):
    crashing = {"crash": Trend(trouble="exit", trouble_in=2004)}
    pd.testing.assert_frame_equal(
        run(MIXED, POPULATIONS, origins=2004, workers=2).scores, serial, check_exact=True
    )
    with pytest.warns(sm.StackmortWarning, match="1 of 2"):
        result = run(crashing, workers=2)
    assert result.problems[["origin", "status"]].to_numpy().tolist() == [[2004, "failed"]]
    assert "crashed" in result.problems["notes"][0]


@pytest.mark.xdist_group("backtest")
def test_a_dask_cluster_that_loses_a_worker_gives_the_serial_table(serial, tmp_path):
    from concurrent.futures import ThreadPoolExecutor

    from distributed import Client, LocalCluster

    options = {
        "n_workers": 2,
        "threads_per_worker": 1,
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
    }
    with (
        LocalCluster(**options) as cluster,
        Client(cluster, set_as_default=False) as client,
        ThreadPoolExecutor(1) as thread,
    ):
        pids = client.run(os.getpid)
        study = thread.submit(
            run,
            MIXED,
            POPULATIONS,
            origins=2004,
            workers=None,
            cluster=cluster.scheduler_address,
            cache=tmp_path,
        )
        busy = []
        while not busy and not study.done():
            time.sleep(0.02)
            busy = [address for address, tasks in client.processing().items() if tasks]
        os.kill(pids[busy[0]], signal.SIGKILL)
        pd.testing.assert_frame_equal(study.result(timeout=240).scores, serial, check_exact=True)


def test_the_summary_is_the_geometric_mean_with_an_interval_over_populations():
    result = run({"base": Trend(drift=0), "better": Trend()}, POPULATIONS)
    crps = result.scores.groupby(["model", "population", "origin"])["crps"].mean()
    by_population = np.log(crps["better"] / crps["base"]).groupby("population").mean()
    interval = stats.t.interval(0.95, 4, by_population.mean(), by_population.sem())
    row = result.summary("base").loc["better"]
    assert row[["crps_ratio", "crps_ratio_low", "crps_ratio_high"]].tolist() == pytest.approx(
        np.exp([by_population.mean(), *interval])
    )
    assert row["wins"] == (crps["better"] < crps["base"]).sum()
    assert row["crps_ratio"] < 1 < np.exp(row["log_score_gain"])


def test_with_one_population_the_interval_is_over_runs_of_years():
    result = run({"base": Trend(drift=0), "better": Trend()}, origins=1999, horizon=6)
    scores = result.scores.set_index(["model", "year"])["log_score"]
    gain = (scores["better"] - scores["base"]).to_numpy().reshape(3, 2).mean(axis=1)
    summary = result.summary()
    assert summary.attrs["resample"] == "year"
    expected = stats.t.interval(0.95, 2, gain.mean(), stats.sem(gain))
    assert summary.loc["better", ["log_score_gain_low", "log_score_gain_high"]].tolist() == pytest.approx(
        expected
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"origins": 2009}, "An origin is the last year to fit"),
        ({"origins": "1999"}, "An origin must be a whole number"),
        ({"window": 0}, "window must be"),
        ({"workers": 0}, "workers must be"),
        ({"cluster": "tcp://127.0.0.1:1"}, "either workers or a cluster"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(sm.InputError, match=message):
        run(Trend(), **options)
