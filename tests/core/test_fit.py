import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from tests.synthetic import from_arrays, population
from tests.toys import Trend

DATA = population(years=range(1990, 2015))
FIT = Trend().fit(DATA.sel(year=slice(1990, 2009)), seed=1)


def test_a_fit_with_no_seed_keeps_the_one_it_drew():
    fit = Trend().fit(DATA)
    xr.testing.assert_identical(fit.forecast().rates, Trend().fit(DATA, seed=fit.seed).forecast().rates)


def test_the_density_is_given_on_the_cells_that_both_have():
    forecast = FIT.forecast(horizon=10)
    part = forecast.log_density(DATA.sel(age=slice(65, 67), year=slice(2012, 2014)))
    assert part.shape == (3, 3)
    xr.testing.assert_allclose(
        part, forecast.log_density(DATA).sel(age=slice(65, 67), year=slice(2012, 2014))
    )


def test_data_that_cannot_be_compared_with_the_forecast_are_refused():
    with pytest.raises(sm.InputError, match="share no cell"):
        FIT.forecast().log_density(FIT.data)
    with pytest.raises(sm.InputError, match="starts at 60 is 1 years wide in the forecast and 5"):
        FIT.forecast().log_density(population(ages=[60, 65, 70], years=range(2010, 2012)))


def test_a_jump_off_from_the_observed_rates_moves_draws_and_densities_alike():
    plain, moved = FIT.forecast(), FIT.forecast(jump_off="observed")
    xr.testing.assert_allclose(moved.rates, plain.rates * np.exp(0.1))
    larger = from_arrays(DATA.deaths.values, DATA.exposure.values * np.exp(0.1), DATA.ages, DATA.years)
    xr.testing.assert_allclose(moved.log_density(DATA), plain.log_density(larger))


def test_the_table_of_rates_has_the_mean_and_quantiles_of_the_draws():
    forecast = FIT.forecast(horizon=3, draws=200)
    table = forecast.to_dataframe([0.005, 0.5])
    assert list(table) == ["year", "age", "mean", "q005", "q500"]
    draws = forecast.rates.sel(year=2011, age=63).values
    row = table.set_index(["year", "age"]).loc[2011, 63]
    assert row.tolist() == pytest.approx([draws.mean(), *np.quantile(draws, [0.005, 0.5])])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"horizon": 0}, "horizon must be a whole number"),
        ({"horizon": 2030}, "limit is 300"),
        ({"draws": 10**9}, "at most 1,666,666 draws"),
        ({"seed": -1}, "seed must be"),
        ({"jump_off": "actual"}, "fitted, observed"),
    ],
)
def test_an_impossible_forecast_is_refused_at_once(options, message):
    with pytest.raises(sm.InputError, match=message):
        FIT.forecast(**options)


def test_a_model_is_told_when_it_is_not_given_mortality_data_or_has_no_marginal_likelihood():
    with pytest.raises(sm.InputError, match="Expected MortalityData, but got DataArray"):
        Trend().fit(DATA.deaths)
    with pytest.raises(sm.InputError, match="Trend has no marginal likelihood"):
        FIT.log_marginal_likelihood()


def test_the_summary_has_each_parameters_mean_interval_and_rhat():
    rng = np.random.default_rng(0)
    draws = {
        "level": (("chain", "draw", "age"), rng.normal([1, 5], [1, 2], (4, 4000, 2))),
        "stuck": (("chain", "draw"), rng.normal(np.arange(4)[:, None], 1, (4, 4000))),
    }
    table = sm.Fit(Trend(), population(), xr.Dataset(draws, {"age": [60, 61]}), sm.Diagnostics(), 1).summary()
    assert table.index.tolist() == ["level[60]", "level[61]", "stuck"]
    assert table.loc["level[61]"].tolist() == pytest.approx([5, 5 - 3.92, 5 + 3.92, 1], abs=0.12)
    assert table.loc["stuck", "rhat"] > 1.3
    point = Trend().fit(population(), seed=1)
    assert point.summary().drop(columns="mean").isna().all(axis=None)
    assert "not checked" in repr(point)
