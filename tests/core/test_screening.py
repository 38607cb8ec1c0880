"""Shocks, incomplete last years and empty ages, which are kept from every model in the same way."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from tests.synthetic import from_arrays, population
from tests.toys import Trend

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
CALM = population(ages=range(60, 76), years=range(1992, 2022), exposure=300_000.0)


def changed(data=CALM, **factors):
    """The data with the deaths of some years, given as y2020=1.2, multiplied."""
    by_year = [factors.get(f"y{year}", 1) for year in data.years]
    return from_arrays(data.deaths.values * by_year, data.exposure.values, data.ages, data.years)


def mean_log_rate(model, data, year):
    forecast = model.fit(data, seed=1).forecast(year - int(data.years[-1]), draws=1000)
    return np.log(forecast.rates.sel(year=year)).mean().item()


@pytest.mark.parametrize(
    "model",
    [
        sm.RandomWalk(),
        sm.LeeCarterSVD(),
        Trend(),
        sm.Ensemble([sm.RandomWalk(), sm.LeeCarterPoisson()]),
        sm.Ensemble([sm.Ensemble([sm.RandomWalk(), Trend()]), sm.LeeCarterSVD()], anchor="LeeCarterSVD"),
    ],
    ids=repr,
)
def test_a_pandemic_fades_unless_shocks_are_kept(model):
    shocked = changed(y2020=1.2, y2021=1.25)
    with pytest.warns(sm.StackmortWarning, match=r"2020 \(\+\d+%\), 2021 .* passing shock"):
        assert model.fit(shocked, seed=1).shocks == (2020, 2021)
    calm = {year: mean_log_rate(model, CALM, year) for year in (2022, 2031)}
    assert mean_log_rate(model, shocked, 2031) == pytest.approx(calm[2031], abs=0.05)
    # On average 2.5 / 4.5 of an excess is left after a year.
    assert mean_log_rate(model, shocked, 2022) == pytest.approx(calm[2022] + np.log(1.25) * 5 / 9, abs=0.04)
    assert mean_log_rate(replace(model, exclude_shocks=False), shocked, 2031) > calm[2031] + 0.15


def test_calm_data_give_the_same_forecast_either_way():
    for seed in range(20):
        data = population(years=range(1980, 2010), seed=seed, exposure=10.0 ** (3 + seed % 4))
        one, other = (sm.RandomWalk(exclude_shocks=each).fit(data, seed=1) for each in (True, False))
        xr.testing.assert_identical(one.forecast(2, draws=5).rates, other.forecast(2, draws=5).rates)


def test_a_shock_that_is_over_leaves_nothing_and_a_lasting_rise_is_no_shock():
    fit = Trend().fit(changed(y2005=1.3, y2006=1.2), seed=1)
    assert fit.shocks == (2005, 2006)
    xr.testing.assert_identical(
        fit.forecast(3, draws=5).rates, Trend().fit(CALM, seed=1).forecast(3, draws=5).rates
    )
    assert Trend().fit(changed(**{f"y{year}": 1.15 for year in range(2008, 2022)})).shocks == ()


def test_the_excess_falls_on_the_ages_that_had_it_and_is_saved(tmp_path):
    wide = population(ages=range(30, 91), years=range(1985, 2010), exposure=1e6)
    factor = np.where((wide.ages[:, None] >= 60) & (wide.years == 2009), 1.3, 1)
    fit = sm.RandomWalk().fit(from_arrays(wide.deaths.values * factor, 1e6, wide.ages, wide.years), seed=1)
    assert fit.excess.sel(age=[35, 85], year=2009).values == pytest.approx([0, np.log(1.3)], abs=0.04)
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(
        *(one.forecast(3, draws=9).rates for one in (fit, sm.load(tmp_path / "fit.nc")))
    )


def test_rates_alone_and_panels_have_their_shocks_found_too():
    shocked = changed(y2020=1.2, y2021=1.25)
    assert sm.RandomWalk().fit(sm.MortalityData.from_rates(shocked.rates)).shocks == (2020, 2021)
    fits = sm.ACF().fit(sm.Panel({("A", "male"): shocked, ("B", "male"): CALM}), seed=1)
    assert [fit.shocks for fit in fits.values()] == [(2020, 2021), ()]


def test_validation_leaves_the_shocks_out():
    fit = sm.Ensemble([sm.RandomWalk(), Trend()]).fit(changed(y2020=1.2, y2021=1.25), seed=1)
    assert fit.validation_density.dropna("year", how="all")["year"].values.tolist() == list(range(2010, 2020))


@pytest.mark.parametrize("model", [sm.LeeCarterSVD(exclude_shocks=False), sm.SmoothAPC(draws=8)], ids=repr)
@pytest.mark.parametrize("factors", [{"y2021": 0.8}, {"y2021": 0.5}, {"y2020": 0.8, "y2021": 0.4}])
def test_last_years_with_too_few_deaths_are_left_out(model, factors):
    with pytest.warns(sm.StackmortWarning, match="2021 .* incomplete"):
        rate = mean_log_rate(model, changed(**factors), 2022)
    assert rate == pytest.approx(mean_log_rate(model, CALM, 2022), abs=0.04)


def test_a_year_that_is_back_to_normal_after_a_great_shock_is_not_incomplete():
    fit = Trend().fit(changed(y2019=1.5, y2020=1.8))
    assert (fit.shocks, bool(fit.data.observed[:, -1].all())) == ((2019, 2020), True)


@pytest.mark.parametrize("model", [Trend(), sm.Ensemble([Trend(), sm.LeeCarterSVD()])], ids=repr)
def test_an_age_with_no_data_is_forecast_between_its_neighbours_and_empty_last_ages_are_cut(model):
    deaths = np.where(np.isin(CALM.ages, [66, 67, 75])[:, None], np.nan, CALM.deaths.values)
    with pytest.warns(sm.StackmortWarning, match="Only ages 60-74 have data"):
        fit = model.fit(from_arrays(deaths, 300_000.0, CALM.ages, CALM.years), seed=1)
    holed, whole = (np.log(one.forecast(1).rates).mean("draw") for one in (fit, model.fit(CALM, seed=1)))
    assert holed["age"].values.tolist() == list(range(60, 75))
    assert abs(holed - whole).max() < 0.05


@pytest.mark.parametrize("country", ["BEL", "FRATNP", "SWE", "USA"])
def test_the_real_pandemic_does_not_move_2031(country, shared):
    data = sm.read_panel(shared / "data/hmd-recent", country=country, sex="male")[country, "male"]
    before, after = (data.sel(age=slice(60, 85), year=slice(1992, last)) for last in (2019, 2021))
    rates = [mean_log_rate(sm.LeeCarterSVD(), one, 2031) for one in (before, after)]
    assert rates[1] == pytest.approx(rates[0], abs=0.03)
