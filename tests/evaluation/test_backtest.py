import os
import signal
import subprocess
import sys
import time
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stackmort as sm
from stackmort.evaluation.cache import installation
from tests.evaluation.studies import ONE, POPULATIONS, SEXES, run
from tests.synthetic import from_arrays
from tests.toys import Trend

SHORT = sm.LeaveFutureOut(years=5)


@pytest.fixture
def log(tmp_path):
    (tmp_path / "log").mkdir()
    return tmp_path / "log"


def count(log):
    return len(list(log.iterdir()))


def stored(cache):
    """When each fit in a cache was written."""
    return {path.name: path.stat().st_mtime_ns for path in cache.glob("fits/[!.]*.nc")}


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


def test_scores_by_age_and_the_pit_are_those_of_the_cells_that_have_data():
    deaths = ONE.deaths.values.copy()
    deaths[1, -2] = deaths[2, -5:] = np.nan
    data = from_arrays(deaths, ONE.exposure.values, ONE.ages, ONE.years)
    result = run(Trend(), data, origins=2004)
    forecast = Trend().fit(data.sel(year=slice(1990, 2004)), seed=1).forecast(5, draws=200)
    pd.testing.assert_frame_equal(result.mean_scores("age"), sm.score(forecast, data, by="age"))
    assert result.age_scores["cells"].tolist() == [5, 4, 5]
    inside = result.pit.query("low >= 0.1 and high <= 0.9")["cells"].sum()
    assert (result.pit["cells"].sum(), inside / 14) == (
        14,
        pytest.approx(sm.score(forecast, data)["cover80"]),
    )
    with pytest.raises(sm.InputError, match="not by both"):
        result.mean_scores(["age", "horizon"])


@dataclass(frozen=True)
class Informed(Trend):
    """It holds the drift that turned out right up to each year, as a model holds a reference population."""

    drifts: tuple[tuple[int, float], ...] = ()

    def adapted_to(self, purpose):
        return replace(self, drifts=tuple(pair for pair in self.drifts if pair[0] <= purpose.origin))

    def sample_log_rates(self, fit, horizon, draws, rng):
        return Trend(drift=self.drifts[-1][1]).sample_log_rates(fit, horizon, draws, rng)


@dataclass(frozen=True)
class Curious(Trend):
    """It asks for all the ages, and its drift is a hundredth of how many it got."""

    def data_to_learn(self, data, wanted):
        return data

    def sample_log_rates(self, fit, horizon, draws, rng):
        return Trend(drift=-0.01 * fit.data.ages.size).sample_log_rates(fit, horizon, draws, rng)


def test_nothing_after_the_origin_reaches_a_forecast():
    def predictions(rise, later_drift):
        deaths = ONE.deaths.values * np.where(ONE.years > 1999, rise, 1)
        informed = Informed(drifts=((1999, -0.01), (2000, later_drift)))
        models = [
            informed,
            sm.RandomWalk(),
            sm.Ensemble([informed, Trend()], weighting="equal", validation=None),
        ]
        models.append(sm.Ensemble([sm.RandomWalk(), Trend()], validation=SHORT))
        result = run(models, from_arrays(deaths, ONE.exposure.values, ONE.ages, ONE.years), origins=1999)
        return result.quantities[["year", "q025", "median", "q975"]], result.weights

    for changed, expected in zip(predictions(3, 0.5), predictions(1, 0), strict=True):
        pd.testing.assert_frame_equal(changed, expected)
    assert set(predictions(1, 0)[0]["year"]) == set(range(2000, 2005))


def test_models_are_compared_on_the_ages_to_score_and_learn_from_others_if_they_can():
    some = sm.Ensemble([Curious()], weighting="equal", validation=None, ages=(61, 62))
    result = run({"some": some, "curious": Curious(), "walk": sm.RandomWalk()}, ages=(61, 62))
    assert set(result.scores["cells"]) == {2}
    assert result.settings["ages"] == ["61-62"]
    expected = run({"curious": Trend(drift=-0.04), "walk": sm.RandomWalk()}, ONE.sel(age=[61, 62]))
    crps = result.mean_scores("model")["crps"]
    assert crps[["curious", "walk"]].tolist() == pytest.approx(expected.mean_scores("model")["crps"].tolist())
    assert crps["some"] == pytest.approx(crps["curious"], rel=0.2)

    assert run(some).settings["ages"] == ["61-62"]
    with pytest.warns(sm.StackmortWarning, match=r"different ages.*ages=\(50, 90\)"):
        run([some, Trend()])


def test_each_sex_scores_as_it_does_alone_and_adding_the_other_refits_nothing(tmp_path):
    models = {
        "walk": sm.RandomWalk(),
        "mix": sm.Ensemble([sm.RandomWalk(), sm.LeeCarterSVD()], validation=SHORT),
    }
    apart = [run(models, SEXES.sel(sex=sex), cache=tmp_path / "cache") for sex in SEXES.sexes]
    fits = stored(tmp_path / "cache")
    assert len(fits) == 2 * 2 * 2 * 2
    assert set(apart[0].quantities["sex"]) == {"male"}
    for cache in (tmp_path / "cache", tmp_path / "cache", None):
        together = run(models, SEXES, cache=cache)
        assert stored(tmp_path / "cache") == fits
        for name in ("scores", "weights", "quantities"):
            expected = pd.concat([getattr(result, name) for result in apart], ignore_index=True)
            pd.testing.assert_frame_equal(getattr(together, name).query("sex != 'both'"), expected)
        assert len(together.quantities.query("sex == 'both'")) == 2 * 2 * 2 * 5


def test_regions_are_backtested_beside_their_total():
    regions = sm.Panel({(name, "male"): POPULATIONS[name] for name in ("P0", "P1")})
    alone, given = (run(sm.Relative(one, Trend()), regions, origins=2004) for one in (None, regions.total()))
    assert alone.problems.empty
    pd.testing.assert_frame_equal(alone.scores, given.scores)


def test_a_sex_that_fails_costs_only_the_joint_scores():
    women = SEXES["A", "female"]
    for short in (women.sel(year=slice(1997, None)), women.sel(year=slice(2000, None))):
        with pytest.warns(sm.StackmortWarning, match="1 of 4 forecasts"):
            result = run(Trend(), {**SEXES, ("A", "female"): short})
        assert set(result.quantities.query("sex == 'both'")["origin"]) == {2004}
        assert set(result.quantities.query("sex == 'male'")["origin"]) == {1999, 2004}
    with pytest.warns(sm.StackmortWarning, match="2 of 4 forecasts") as notices:
        result = run(Trend(trouble="raise", trouble_in=1999), SEXES)
    assert len(notices) == 1
    assert set(result.quantities["origin"]) == {2004}


def test_the_cache_may_be_under_the_home_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path / "home"))
    assert run(sm.RandomWalk(), cache="~/cache").problems.empty
    assert [path.name for path in tmp_path.iterdir()] == ["home"]


def test_each_distinct_fit_is_done_once_and_a_new_rule_costs_none(tmp_path):
    members, options = [sm.RandomWalk(), sm.LeeCarterSVD()], {"window": None, "cache": tmp_path}
    first = run([*members, sm.Ensemble(members, validation=SHORT)], **options)
    fits = stored(tmp_path)
    assert len(fits) == 6  # up to 1994, 1999 and 2004; the second serves both as a test and as a validation
    run([sm.Ensemble(members, weighting="pseudo-bma", validation=SHORT)], **options)
    again = run([*members, sm.Ensemble(members, validation=SHORT)], **options)
    assert stored(tmp_path) == fits
    pd.testing.assert_frame_equal(again.scores, first.scores)


def test_other_data_seed_options_or_libraries_are_fitted_anew(tmp_path, monkeypatch):
    options = {"origins": 2004, "cache": tmp_path}
    run(sm.LeeCarterSVD(), **options)
    run(sm.LeeCarterSVD(), **options)
    assert len(stored(tmp_path)) == 1
    run(sm.LeeCarterSVD(), seed=2, **options)
    run(sm.LeeCarterSVD(), POPULATIONS["P1"], **options)
    run(sm.LeeCarterSVD(drift_uncertainty=True), **options)
    monkeypatch.setitem(installation(), "scipy", "0.1")
    run(sm.LeeCarterSVD(), **options)
    assert len(stored(tmp_path)) == 5


SETTINGS = {"drift": 0.0}


@dataclass(frozen=True)
class Importing(Trend):
    """It depends on something outside its options and its class, as a model that imports a module does."""

    def estimate(self, data, seed):
        fit = super().estimate(data, seed)
        return replace(fit, posterior=fit.posterior + SETTINGS["drift"])


def test_a_users_model_is_fitted_once_in_a_run_and_never_taken_from_an_earlier_one(
    tmp_path, log, monkeypatch
):
    own = Importing(log=str(log))
    models = {"own": own, "mix": sm.Ensemble([own, sm.RandomWalk()], weighting="equal", validation=None)}
    before = run(models, origins=2004, cache=tmp_path).mean_scores("model")["crps"]
    assert count(log) == 1
    monkeypatch.setitem(SETTINGS, "drift", 0.5)
    after = run(models, origins=2004, cache=tmp_path).mean_scores("model")["crps"]
    assert (after > 2 * before).all()


def test_a_worker_with_another_library_refuses_and_names_it(monkeypatch):
    monkeypatch.setitem(installation(), "scipy", "0.1")  # in this process only
    with pytest.raises(sm.InputError, match="another version of 'scipy'"):
        run(sm.RandomWalk(), workers=2)


def test_a_failed_fit_is_a_row_with_its_reason_and_is_tried_again(tmp_path, log):
    bad = Trend(trouble="raise", trouble_in=1999, log=str(log))
    models = {
        "good": Trend(),
        "bad": bad,
        "mix": sm.Ensemble([Trend(), bad], validation=None, weighting="equal"),
    }
    for expected_fits in (3, 6):
        with pytest.warns(sm.StackmortWarning, match="5 of 9 forecasts"):
            result = run(models, origins=[1999, 2004, 2050], cache=tmp_path / "cache")
        assert count(log) == expected_fits
    problems = result.problems.set_index(["model", "origin"])
    assert problems.loc["bad", 1999].tolist()[2:] == ["failed", "ZeroDivisionError: a bug in the model"]
    assert "The member Trend-2 failed. ZeroDivisionError" in problems.loc[("mix", 1999), "notes"]
    assert "the data have 1980-2009" in problems.loc[("good", 2050), "notes"]
    assert result.summary()[["cases", "failed"]].to_numpy().tolist() == [[2, 1], [1, 2], [1, 2]]


def test_damaged_entries_of_the_cache_are_done_again(tmp_path):
    expected = run(sm.RandomWalk(), cache=tmp_path).scores
    for path in tmp_path.rglob("*.*"):
        path.write_bytes(path.read_bytes()[:100])
    pd.testing.assert_frame_equal(run(sm.RandomWalk(), cache=tmp_path).scores, expected)


def test_a_study_killed_in_the_middle_of_a_write_resumes(tmp_path):
    script = f"""
import os, pathlib, signal
from stackmort.evaluation.cache import installation
from tests.evaluation.studies import POPULATIONS, run
import stackmort as sm
move, moved = pathlib.Path.replace, []
def dying(self, target):
    if len(moved) == 4:
        os.truncate(self, 50)
        os.kill(os.getpid(), signal.SIGKILL)
    moved.append(move(self, target))
pathlib.Path.replace = dying
run(sm.RandomWalk(), POPULATIONS, cache={str(tmp_path / "cache")!r})
"""
    assert subprocess.run([sys.executable, "-c", script]).returncode == -signal.SIGKILL
    before = stored(tmp_path / "cache")
    resumed = run(sm.RandomWalk(), POPULATIONS, cache=tmp_path / "cache")
    assert (len(before), len(stored(tmp_path / "cache"))) == (2, 10)
    assert before.items() < stored(tmp_path / "cache").items()
    pd.testing.assert_frame_equal(resumed.scores, run(sm.RandomWalk(), POPULATIONS).scores)


MIXED = {
    "stan": sm.APC(),
    "pooled": sm.Ensemble([Trend(), sm.RandomWalk()], weighting="hierarchical:by=horizon", validation=SHORT),
}


@pytest.fixture(scope="module")
def serial():
    return run(MIXED, POPULATIONS, origins=2004).scores


@pytest.mark.xdist_group("backtest")
def test_local_cores_give_the_serial_table_and_outlive_a_crash(serial):
    crashing = {"crash": Trend(trouble="exit", trouble_in=2004), "sound": Trend()}
    pd.testing.assert_frame_equal(
        run(MIXED, POPULATIONS, origins=2004, workers=2).scores, serial, check_exact=True
    )
    with pytest.warns(sm.StackmortWarning, match="1 of 4"):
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
        ({"ages": slice(60, 62)}, "the first and the last age"),
        ({"ages": (62, 60)}, "The last of the ages must be"),
        ({"ages": (70, 90)}, "ages 60-63"),
        ({"workers": 0}, "workers must be"),
        ({"cluster": "tcp://127.0.0.1:1"}, "either workers or a cluster"),
    ],
)
def test_a_wrong_option_is_named(options, message):
    with pytest.raises(sm.InputError, match=message):
        run(Trend(), **options)
