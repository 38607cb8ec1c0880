import os
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from stackmort.cli.main import main
from stackmort.runtime.parallel import limit_cores
from tests.synthetic import from_arrays, population

DENMARK = ["forecast", "--example", "denmark", "--sex", "male"]


def test_the_main_job_writes_what_python_gives(tmp_path, capsys):
    options = [
        "--ages",
        "70-76",
        "--years",
        "1995-2012",
        "--models",
        "lc,CBD",
        "--horizon",
        "3",
        "--seed",
        "5",
    ]
    assert main([*DENMARK, *options, "--out", str(tmp_path)]) == 0
    printed = capsys.readouterr()
    assert all(word in printed.out for word in ("Weights (stacking)", "pseudo-bma", "R-hat", "2003-2012"))
    assert "Fitting" not in printed.err

    train = sm.load_example("denmark", sex="male").sel(age=slice(70, 76), year=slice(1995, 2012))
    fit = sm.Ensemble([sm.LC(), sm.CBD()]).fit(train, seed=5)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "rates.csv"), fit.forecast(3).to_dataframe(), rtol=5e-6, atol=0
    )
    weights = pd.read_csv(tmp_path / "weights.csv", index_col="model")
    assert weights["weight"].to_dict() == pytest.approx(fit.weights.to_dict(), rel=5e-6)
    assert np.array_equal(sm.load(tmp_path / "fit.nc").forecast(3).rates, fit.forecast(3).rates)


def test_the_default_writes_the_same_files_on_two_cores_as_on_one(tmp_path):
    command = [*DENMARK, "--ages", "80-85", "--years", "2005-2012", "--draws", "50", "--out"]
    (tmp_path / "pickle.py").write_text("raise SystemExit('A file of the user was imported.')")
    program = [sys.executable, "-P", "-m", "stackmort", *command, "two"]
    run = subprocess.run(
        program, cwd=tmp_path, env=os.environ | {"STACKMORT_CORES": "2"}, capture_output=True
    )
    assert (run.returncode, b"imported" in run.stderr) == (0, False), run.stderr
    with limit_cores(1):
        assert main([*command, str(tmp_path / "one")]) == 0
    for name in ("rates.csv", "weights.csv", "life_expectancy.csv", "report.html"):
        assert (tmp_path / "one" / name).read_bytes() == (tmp_path / "two" / name).read_bytes(), name


def test_a_notebook_gets_the_commands_answer_from_the_same_data(tmp_path):
    assert (
        main([*DENMARK, "--models", "randomwalk,leecartersvd", "--draws", "50", "--out", str(tmp_path)]) == 0
    )
    own = sm.forecast(sm.load_example("denmark", sex="male"), [sm.RandomWalk(), sm.LeeCarterSVD()], draws=50)
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "rates.csv"), own.to_dataframe(), rtol=5e-6, atol=0)


def test_with_no_ages_or_years_it_chooses_and_says_so(tmp_path, capsys):
    assert (
        main([*DENMARK, "--models", "random-walk", "--exclude-years", "2011-2013", "--out", str(tmp_path)])
        == 0
    )
    notices = capsys.readouterr().err
    assert all(
        each in notices for each in ("ages 50-90", "years 1983-2012", "left out: 2011, 2012", "names 2013")
    )
    assert not sm.load(tmp_path / "fit.nc").data.observed.sel(year=2012).any()


def test_a_table_of_young_ages_is_used_whole_without_its_empty_edges():
    data = population(ages=range(0, 56))
    deaths = data.deaths.values.copy()
    deaths[-1], deaths[:, -2:] = np.nan, np.nan
    chosen = sm.forecast(from_arrays(deaths, 1e4, data.ages, data.years), sm.RandomWalk(), draws=9).fit.data
    assert (chosen.ages[0], chosen.ages[-1], chosen.years[0], chosen.years[-1]) == (0, 54, 1990, 2007)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (["--models", "lc,cdb"], "Did you mean 'cbd'"),
        (["--models", "lc:famly=poisson"], "family, priors.level_sd"),
        (["--models", "lc:family=normal"], "must be negative_binomial or poisson"),
        (["--models", "lc:chains=two"], "must be a whole number"),
        (["--models", "lc:chains"], "must be a whole number"),
        (["--models", "lc:chains=2:chains=3"], "chains twice"),
        (["--models", "chains=2"], "expected models such as"),
        (["--models", "randomwalk:drift=1"], "exclude_shocks"),
        (["--models", "lc.paper"], "Leave .paper out"),
        (["--weighting", "staking"], "Did you mean 'stacking'"),
        (["--ages", "90-50"], "such as 50-90"),
        (["--years", "1900-1950"], "1974-2012"),
        (["--models", "lc,apc", "--years", "2008-2012"], "needs at least 6 years"),
        (["--models", "cbd", "--ages", "0-90"], "straight line in age"),
        (["--models", "randomwalk", "--engine", "cmdstan"], "Leave --engine out"),
        (["--horizon", "0"], "horizon must be"),
        (["--seed", "-3"], "seed must be"),
        (["--out", __file__], "is not a folder"),
        (["--horizn", "5"], "unrecognized arguments"),
    ],
)
def test_bad_input_exits_2_with_one_message_before_any_fit(options, message, tmp_path, capsys):
    assert main([*DENMARK, "--out", str(tmp_path / "out"), *options]) == 2
    printed = capsys.readouterr()
    assert printed.out == ""
    assert printed.err.startswith("Error: ")
    assert message in printed.err
    assert not (tmp_path / "out").exists()
