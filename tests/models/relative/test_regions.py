"""Relative with no reference, on simulated regions of one nation."""

import warnings
from functools import cache

import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from tests.synthetic import from_arrays, gompertz_log_rates

AGES, YEARS, SEXES = np.arange(65, 86), np.arange(2000, 2012), ("male", "female")
#: Each region's exposure, and its men's level and yearly drift beside its women's.
REGIONS = {"Large": (60_000.0, 0.4, 0.0), "Middle": (20_000.0, 0.5, 0.004), "Small": (8000.0, 0.2, -0.012)}
SIZES = [size for size, _, _ in REGIONS.values()]


@cache
def regions():
    rng, found = np.random.default_rng(0), {}
    for place, (name, (size, level, drift)) in enumerate(REGIONS.items()):
        for sex in SEXES:
            own = 0.1 * place + (sex == "male") * (level + drift * (YEARS - YEARS[-1]))
            deaths = rng.poisson(size * np.exp(gompertz_log_rates(AGES, YEARS) + own))
            found[name, sex] = from_arrays(deaths, size, AGES, YEARS, sex=sex)
    return sm.Panel(found)


@cache
def fitted():
    return sm.Relative().fit(regions(), seed=1)


@cache
def futures():
    with warnings.catch_warnings(action="error"):
        return fitted().forecast(50, draws=1000)


def men_ahead(forecasts, name):
    men, women = (sm.life_expectancy(forecasts[name, sex], 65)[:, -1] for sex in SEXES)
    return (men > women).mean().item()


@pytest.mark.parametrize("sex", SEXES)
def test_the_regions_draws_average_to_their_totals(sex):
    total = fitted()["Small", sex].nation
    xr.testing.assert_allclose(total.data.deaths, regions().total()["Total", sex].deaths)
    average = np.average([futures()[name, sex].rates[..., :10].mean("draw") for name in REGIONS], 0, SIZES)
    assert average == pytest.approx(total.forecast(10).rates.mean("draw").values, rel=0.01)


def test_the_expected_ratios_average_to_one_exactly():
    fits = sm.Relative(model=sm.RandomWalk()).fit(regions().sel(sex="male"), seed=1)

    def mean_rates(fit):
        ((_, part),) = fit.distribution().marginals(40)
        return np.average(np.exp(part.mean + part.sd**2 / 2), 0, part.weights)

    average = np.average(list(map(mean_rates, fits.values())), 0, SIZES)
    assert average == pytest.approx(mean_rates(fits["Small", "male"].nation), rel=1e-6)


def test_all_regions_of_a_draw_follow_one_hypothesis():
    first, *others = (one.rates["member"].values for one in futures().values())
    assert len(set(first)) > 1
    assert (first == np.array(others)).all()


def test_a_regions_sexes_stay_in_order_although_its_men_were_catching_up():
    assert max(men_ahead(futures(), name) for name in REGIONS) < 0.03


def test_a_tied_ratio_has_the_density_of_its_draws():
    fit = sm.Relative(model=sm.LeeCarterSVD()).fit(regions().sel(age=slice(65, 70)), seed=1)["Small", "male"]
    drawn, ((_, part),) = np.log(fit.forecast(40, draws=8000).rates.values), fit.distribution().marginals(40)
    mean = np.average(part.mean, 0, part.weights)
    variance = np.average((part.mean - mean) ** 2 + part.sd**2, 0, part.weights)
    assert drawn.mean(axis=0) == pytest.approx(mean, abs=0.008)
    assert drawn.var(axis=0) == pytest.approx(variance, rel=0.1)


def test_the_warning_gives_the_share_of_the_draws_in_which_men_outlive_women():
    fits = sm.Relative(regions().total(), sm.SmoothAPC()).fit(regions().sel(country="Small"), seed=1)
    with pytest.warns(sm.PlausibilityWarning, match="men outlive women") as caught:
        forecasts = fits.forecast(50, draws=1000)
    said = next(str(one.message) for one in caught if "outlive" in str(one.message))
    assert int(said.split("%")[0].split()[-1]) == pytest.approx(100 * men_ahead(forecasts, "Small"), abs=3)


def test_a_saved_fit_holds_each_total_once_and_forecasts_the_same(tmp_path):
    fitted().save(tmp_path / "fit.nc")
    with xr.open_datatree(tmp_path / "fit.nc") as tree:
        assert sum(group.endswith("/nation") for group in tree.groups) == 2
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.model == sm.Relative()
    assert loaded.forecast(3, draws=9).to_dataframe().equals(fitted().forecast(3, draws=9).to_dataframe())
    loaded["Small", "female"].save(tmp_path / "one.nc")
    assert sm.load(tmp_path / "one.nc").nation.data.sex == "female"


def test_one_population_is_no_set_of_regions():
    for data in (regions()["Small", "male"], regions().sel(country="Small")):
        with pytest.raises(sm.InputError, match="two or more regions"):
            sm.Relative().fit(data)
