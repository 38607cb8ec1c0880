"""Which ages, assumptions and nation reach the fit."""

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from stackmort.cli.main import main
from stackmort.data.mortality_data import to_dataset
from tests.reporting.pages import text_of
from tests.synthetic import population

DENMARK = ["--example", "denmark", "--sex", "male"]


class StoppedError(Exception):
    pass


@pytest.fixture
def given(monkeypatch, tmp_path):
    """Run a command up to its fit or its backtest, and return the arguments of that."""

    def stop(*arguments, **options):
        raise StoppedError(*arguments, options)

    monkeypatch.setattr(sm.MortalityModel, "fit", stop)
    monkeypatch.setattr("stackmort.evaluation.backtest.backtest", stop)

    def run(*arguments):
        with pytest.raises(StoppedError) as stopped:
            main([*map(str, arguments), "--out", str(tmp_path / "out")])
        return stopped.value.args

    return run


def write(path, **sexes):
    tables = {sex: to_dataset(data).to_dataframe()[["deaths", "exposure"]] for sex, data in sexes.items()}
    pd.concat(tables, names=["sex"]).to_csv(path)
    return path


def test_the_default_gets_every_age_and_the_users_assumptions(given):
    model, data, _ = given("forecast", *DENMARK, "--long-term-improvement", "-0.5%", "--shock-half-life", "0")
    assert model == sm.recommended(ages=(50, 90), long_term_improvement=-0.005, shock_half_life=0)
    assert data.ages.tolist() == sm.load_example("denmark").ages.tolist()


def test_ages_that_the_user_excludes_reach_nothing(given):
    model, data, _ = given("forecast", *DENMARK, "--ages", "60-85")
    assert (model, data.ages.tolist()) == (sm.recommended(), list(range(60, 86)))
    models, populations, options = given(
        "backtest", *DENMARK, "--origins", 2000, "--ages", "60-85", "--models", "recommended"
    )
    assert (models, options["ages"]) == ({"recommended": sm.recommended()}, None)
    assert populations.ages.tolist() == list(range(60, 86))


def test_a_backtest_scores_50_to_90_and_gives_the_other_ages_too(given, capsys):
    chosen = "recommended,recommended:shock_half_life=2,smoothapc,lc"
    flags = ["--origins", 2000, "--models", chosen, "--shock-half-life", 1, "--weighting", "none"]
    models, populations, options = given("backtest", *DENMARK, *flags)
    assert models == {
        "SmoothAPC": sm.SmoothAPC(shock_half_life=1),
        "LC": sm.LC(),
        "recommended": sm.recommended(shock_half_life=1),
        "recommended:shock_half_life=2": sm.recommended(shock_half_life=2),
    }
    assert (options["ages"], populations.ages[0]) == ("usual", 0)
    assert "--shock-half-life does not reach LC" in capsys.readouterr().err


def test_published_stands_for_seven_models_and_keep_shocks_reaches_them_all(given):
    model = given("forecast", *DENMARK, "--models", "smoothapc,published,lc", "--keep-shocks")[0]
    assert sorted(model.members) == sorted(
        ["SmoothAPC", "LC", "RH", "APC", "CBD", "M6", "StateSpace", "VAELC"]
    )
    assert not any(one.exclude_shocks for one in (model, *model.members.values()))
    assert list(given("forecast", *DENMARK, "--models", "published")[0].members.values()) == sm.published()


def test_life_tables_use_the_real_rates_above_90(tmp_path):
    data = population(ages=range(68, 100), years=range(2000, 2010), exposure=1e5)
    deaths = np.minimum(data.deaths, data.deaths.sel(age=90, drop=True))  # a plateau that no curve foresees
    path = write(tmp_path / "data.csv", male=sm.MortalityData(deaths, data.exposure))
    assert (
        main(["forecast", str(path), "--models", "smoothapc", "--draws", "50", "--out", str(tmp_path)]) == 0
    )
    assert pd.read_csv(tmp_path / "rates.csv")["age"].max() == 90
    dying = pd.read_csv(tmp_path / "death_probabilities.csv", index_col="age")["2010"]
    assert dying[98] == pytest.approx(dying[90], rel=0.1)
    forecast = sm.load(tmp_path / "fit.nc").forecast(10, draws=50)
    text = text_of(tmp_path / "report.html")
    assert f"{np.median(sm.annuity(forecast, 68)[:, -1]):.2f}" in text
    assert "fit.nc\").members['SmoothAPC'].data" in text


@pytest.fixture
def scheme(tmp_path):
    """Men die at 0.7 of their nation's rates, and women at 1.2 of theirs."""
    nations = {sex: population(ages=range(64, 91), seed=seed) for seed, sex in enumerate(["male", "female"])}
    schemes = {}
    for (sex, nation), ratio in zip(nations.items(), (0.7, 1.2), strict=True):
        recent = nation.sel(age=slice(65, 85), year=slice(2003, 2008))
        schemes[sex] = sm.MortalityData((ratio * recent.deaths / 20).round(), recent.exposure / 20)
    return [
        str(write(tmp_path / "scheme.csv", **schemes)),
        "--relative-to",
        str(write(tmp_path / "nation.csv", **nations)),
    ]


def test_each_sex_of_a_scheme_is_forecast_beside_its_own_sex_of_the_nation(scheme, tmp_path):
    options = ["--sex", "both", "--models", "randomwalk", "--horizon", "2", "--draws", "50"]
    assert main(["forecast", *scheme, *options, "--out", str(tmp_path)]) == 0
    ratios = [fit.posterior["ratio"].median().item() for fit in sm.load(tmp_path / "fit.nc").values()]
    assert ratios == pytest.approx([0.7, 1.2], rel=0.06)
    text = text_of(tmp_path / "report.html")
    assert "Death rates over the nation's" in text[: text.index("The gap between the sexes")]
    assert text.count("The scheme beside") == 2
    assert "Relative(reference=nation" in text


def test_the_nation_loses_the_years_that_the_user_rules_out(scheme, given):
    flags = ["--sex", "female", "--years", "2003-2007", "--exclude-years", "1995,2004"]
    nation = given("forecast", *scheme, *flags)[0].reference
    assert nation.sex == "female"
    assert set(range(1990, 2010)) - set(nation.years[nation.observed.any("age")]) == {1995, 2004, 2008, 2009}


def test_a_backtest_of_a_scheme_runs_each_model_on_the_nation(scheme, tmp_path):
    options = [
        "--sex",
        "both",
        "--models",
        "randomwalk",
        "--origins",
        "2003",
        "--draws",
        "50",
        "--workers",
        "1",
    ]
    assert main(["backtest", *scheme, *options, "--out", str(tmp_path)]) == 0
    scores = pd.read_csv(tmp_path / "scores.csv")  # RandomWalk could not be fitted to the scheme's one year
    assert (set(scores["status"]), len(scores)) == ({"ok"}, 10)


def test_both_sexes_of_a_scheme_end_in_one_year_though_no_woman_is_left_in_it(scheme, given, tmp_path):
    (lives := tmp_path / "lives.csv").write_text(
        "sex,date of birth,date of entry,date of exit,reason\n"
        "male,1935-03-01,2003-01-01,2008-06-30,death\nfemale,1936-05-20,2003-01-01,2006-02-15,death\n"
    )
    panel = given("forecast", lives, *scheme[1:], "--sex", "both", "--models", "randomwalk")[1]
    assert [data.years[-1] for data in panel.values()] == [2008, 2008]
