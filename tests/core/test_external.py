"""Forecasts made elsewhere."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import stats

import stackmort as sm
from stackmort.cli.choices import parse
from stackmort.cli.main import main
from tests.synthetic import population
from tests.toys import Trend

DATA = population(ages=range(80, 96), name="Ruritania", sex="male")


def until(origin, data=DATA):
    return data.sel(year=slice(None, origin))


def draws(origin, horizon=5, count=200, data=DATA):
    return Trend().fit(until(origin, data), seed=1).forecast(horizon, draws=count).rates


def long(rates):
    return rates.to_series().rename("rate").reset_index()


def test_draws_come_back_in_order_and_are_scored_and_valued_as_their_own_model_is():
    ours = Trend().fit(until(2004), seed=1).forecast(30, draws=1000)
    theirs = (
        sm.External({1999: draws(1999), 2004: ours.rates}).fit(until(2004), seed=1).forecast(30, draws=1000)
    )
    xr.testing.assert_allclose(theirs.rates, ours.rates)
    assert sm.score(theirs, DATA).values == pytest.approx(sm.score(ours, DATA).values, rel=0.01)
    book = pd.DataFrame({"sex": ["M"], "age": [82], "pension": [1.0]})
    xr.testing.assert_allclose(*(sm.value(book, one, interest=0.02) for one in (ours, theirs)))


def test_a_forecast_with_no_spread_has_the_poisson_density():
    centre = draws(2004).mean("draw")
    forecast = sm.External(centre).fit(until(2004)).forecast(5, draws=3)
    test = DATA.sel(year=slice(2005, None))
    assert forecast.log_density(DATA).values == pytest.approx(
        stats.poisson.logpmf(test.deaths, test.exposure * centre)
    )


@pytest.mark.parametrize("form", ["csv", "semicolons", "from r", "q", "parquet", "netcdf", "turned"])
def test_every_form_gives_the_same_forecast(form, tmp_path):
    rates, path = draws(2004, count=4), tmp_path / "theirs"
    table = long(rates).sample(frac=1, random_state=0)
    if form == "csv":
        table.assign(origin=2004).to_csv(path, index=False)
    elif form == "semicolons":
        table.to_csv(path, index=False, sep=";", decimal=",", encoding="utf-8-sig")
    elif form == "from r":
        table.set_axis(["Sim", "Age", "Year", "mx"], axis=1).to_csv(path, sep=" ", index_label="row")
    elif form == "q":
        table.assign(qx=1 - np.exp(-table.pop("rate"))).to_csv(path)
    elif form == "parquet":
        table.to_parquet(path)
    elif form == "netcdf":
        rates.to_netcdf(path, engine="h5netcdf")
    else:
        path = rates.drop_vars("age_width").transpose()[::-1, ::-1].rename(draw="sim")
    for given in (path, {2004: path}):
        xr.testing.assert_allclose(
            sm.External(given).fit(until(2004)).forecast(5, draws=4).rates, rates, rtol=1e-9
        )


def test_a_file_that_names_no_sex_takes_the_population_and_sex_of_its_key(tmp_path):
    long(draws(2004, count=2)).to_csv(path := tmp_path / "theirs.csv", index=False)
    assert [*sm.External({("Ruritania", "male", 2004): path}).forecasts] == [("Ruritania", "male", 2004)]


def test_origins_in_one_table_keep_their_own_years_and_draws():
    given = {1999: draws(1999, horizon=8, count=3), 2004: draws(2004, count=12)}
    table = pd.concat(long(rates).assign(origin=origin) for origin, rates in given.items())
    for source in (table, table.astype(str)):
        for (_, _, origin), rates in sm.External(source).forecasts.items():
            np.testing.assert_allclose(rates, given[origin])


def test_a_large_file_of_draws_gives_the_same_forecast(tmp_path):
    rates = draws(2004, count=600)
    long(rates).to_csv(path := tmp_path / "theirs.csv")
    assert path.stat().st_size > 1_000_000
    np.testing.assert_allclose(sm.External(path).forecasts["", "", 2004], rates, rtol=1e-9)


def test_what_it_lacks_is_refused_with_what_it_has():
    theirs = sm.External({1999: draws(1999), 2004: draws(2004).sel(age=slice(None, 90))})
    with pytest.raises(sm.UnsuitableDataError, match=r"origins 1999.*2004, and these data end in 2003"):
        theirs.fit(until(2003))
    with pytest.raises(sm.UnsuitableDataError, match="ages 80-90 from 2004, and the data have 91"):
        theirs.fit(until(2004))
    with pytest.raises(sm.InputError, match="years 2000-2004, and 2005 was asked for"):
        theirs.fit(until(1999)).forecast(6)
    with pytest.raises(sm.UnsuitableDataError, match="the data have 80-84"):
        theirs.fit(population(ages=[80, 85, 90], years=range(1990, 2000)))


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda rates: {1999: rates}, "each year once from 2000 on"),
        (lambda rates: rates.drop_sel(year=2007), "2005-2006"),
        (lambda rates: np.log(rates), "name them log_rate"),
        (lambda rates: 1000 * rates, "deaths per person-year"),
        (lambda rates: rates.drop_vars("age"), "labels for"),
        (lambda rates: (rates + 1).rename("q"), "no death rate"),
        (lambda rates: long(rates).assign(sex="1"), "sex must be one of"),
        (lambda rates: {2004: rates.assign_coords(origin=2003)}, "no forecast for"),
        (lambda rates: rates.values, "got ndarray"),
        (lambda rates: long(rates).drop(columns="draw"), "Several rows have age 80"),
        (lambda rates: long(rates).drop(index=7), "1 cells that are missing"),
        (lambda rates: long(rates).rename(columns={"rate": "deaths"}), "one each of age, year and rate"),
        (lambda rates: "absent.csv", "absent.csv does not exist"),
    ],
)
def test_a_wrong_forecast_is_refused_with_the_cause(change, message):
    with pytest.raises(sm.InputError, match=message):
        sm.External(change(draws(2004, count=3)))


def test_a_forecast_of_another_level_gets_a_warning():
    with pytest.warns(sm.StackmortWarning, match=r"are 0\.5\d* times those last observed"):
        sm.External(0.58 * draws(2004)).fit(until(2004))


def test_it_is_stacked_and_its_saved_fit_holds_every_origin(tmp_path):
    theirs = sm.External({2004: draws(2004), 2009: draws(2009)}, label="Theirs")
    fit = sm.Ensemble([theirs, Trend(drift=0.05)], validation=sm.LeaveFutureOut(5)).fit(DATA, seed=1)
    assert fit.weights["Theirs"] > 0.8
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    assert loaded.model.members[0] != sm.External(
        {2004: draws(2004), 2009: 1.001 * draws(2009)}, label="Theirs"
    )
    xr.testing.assert_identical(loaded.forecast(5, draws=20).rates, fit.forecast(5, draws=20).rates)


def test_a_backtest_gives_each_population_its_own_and_its_cache_follows_the_contents(tmp_path):
    women = population(DATA.ages, exposure=4e4, seed=5, name="Ruritania", sex="female")
    panel = sm.Panel({("RUR", data.sex): data for data in (DATA, women)})
    table = pd.concat(
        long(draws(2004, data=data)).assign(country="RUR", sex=data.sex[0]) for data in panel.values()
    )

    def scores(table):
        models = {"ours": Trend(), "theirs": sm.External(table)}
        result = sm.backtest(models, panel, origins=2004, draws=200, cache=tmp_path, workers=1)
        return result.scores.groupby(["model", "sex"])["log_score"].mean()

    first, second = scores(table), scores(table.assign(rate=1.2 * table["rate"]))
    assert first["theirs"].values == pytest.approx(first["ours"].values, rel=0.02)
    assert (second["theirs"] < first["theirs"] - 1).all()
    with pytest.raises(sm.UnsuitableDataError, match="forecasts for 'RUR female'"):
        sm.External(table).fit(until(2004))


def test_the_command_line_backtests_a_file(tmp_path, capsys):
    pd.DataFrame({"deaths": DATA.deaths.to_series(), "exposure": DATA.exposure.to_series()}).to_csv(
        tmp_path / "d.csv"
    )
    long(draws(2004, count=20)).to_csv(tmp_path / "Theirs.csv")
    models = f"randomwalk,external:file={tmp_path / 'Theirs.csv'}:label=Theirs"
    options = f"--origins 2004 --horizon 5 --draws 50 --workers 1 --out {tmp_path / 'out'}"
    options += f" --cache {tmp_path / 'cache'}"
    assert main(["backtest", str(tmp_path / "d.csv"), "--models", models, *options.split()]) == 0
    scores = pd.read_csv(tmp_path / "out" / "scores.csv")
    assert scores.query("model == 'Theirs'")["status"].tolist() == ["ok"] * 5
    assert parse(r"external:file=C:\theirs.csv:label=UN")[0].options == {
        "file": r"C:\theirs.csv",
        "label": "UN",
    }


def test_a_forecast_of_one_or_two_ages_will_do():
    for last in (80, 81):
        rates = draws(2004, count=2).sel(age=slice(last)).drop_vars("age_width")
        forecast = sm.External(rates).fit(until(2004).sel(age=slice(80, last))).forecast(5, draws=2)
        assert forecast.rates.values == pytest.approx(rates.values)
