from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy.stats import norm, skew

import stackmort as sm
from tests.synthetic import from_arrays, gompertz_log_rates
from tests.toys import Trend

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")

MEN, WOMEN = ("A", "male"), ("A", "female")
AGES, YEARS = np.arange(62, 90), np.arange(1995, 2010)
MODEL = sm.SmoothAPC(draws=8)


def sex(name, ages=AGES, years=YEARS):
    """Men's rates are 25% above women's in 2009, and have been falling faster by 2.5% a year."""
    log_rates = gompertz_log_rates(ages, YEARS)[:, : len(years)]
    log_rates += (name == "male") * (0.22 - 0.025 * (years - 2009))
    deaths = np.random.default_rng(len(name)).poisson(3e5 * np.exp(log_rates))
    return from_arrays(deaths, 3e5, ages, years, sex=name)


PANEL = sm.Panel({MEN: sex("male"), WOMEN: sex("female")})


@pytest.fixture(scope="module")
def fit():
    return MODEL.fit(PANEL, seed=1)


@pytest.fixture(scope="module")
def untied():
    return sm.PanelFit({key: MODEL.fit(data, seed=1) for key, data in PANEL.items()}, {})


def log_ratio(fit, men=MEN, women=WOMEN, draws=1500):
    """Of men's rates over women's at 70-84, by draw, in 2059."""
    futures = fit.forecast(52, draws=draws)
    ratio = futures[men].rates.sel(year=2059) / futures[women].rates.sel(year=2059)
    return np.log(ratio.sel(age=slice(70, 84))).mean("age").values


def test_men_seldom_overtake_women_and_the_difference_is_uncertain_but_lopsided(fit, untied):
    ratio = log_ratio(fit)
    assert (ratio < 0).mean() < 0.03
    assert (log_ratio(untied, draws=400) < 0).mean() > 0.1
    assert ratio.std() > 0.09
    assert skew(ratio) > 0.5


def test_the_centres_move_equally_little_at_first_and_end_at_todays_difference(fit, untied):
    (men, women), (men_alone, women_alone) = (
        [one.distribution().centre(150).sel(age=slice(70, 84)).mean("age") for one in fits.values()]
        for fits in (fit, untied)
    )
    np.testing.assert_allclose(men + women, men_alone + women_alone, atol=1e-9)
    assert abs(men - men_alone)[:10].max() < 0.008
    assert (men - women)[[99, -1]].values == pytest.approx(0.22, abs=0.02)


def test_draws_density_and_centre_agree_even_when_the_difference_is_most_of_the_spread(fit):
    key = WOMEN
    posterior = fit[key].posterior
    wide = replace(fit[key], posterior=posterior.assign_coords(tie_spread=5 * posterior["tie_spread"]))
    draws = np.log(sm.PanelFit({**fit, key: wide}, {}).forecast(40, draws=3000)[key].rates.values[:, 10, -1])
    marginals = MODEL.marginals(wide, 40)
    mean, sd = marginals.mean[:, 10, -1], marginals.sd[:, 10, -1]
    for level in (0.03, 0.25, 0.5, 0.75, 0.97):
        stated = marginals.weights @ norm.cdf(np.quantile(draws, level), mean, sd)
        assert stated == pytest.approx(level, abs=3.5 * np.sqrt(level * (1 - level) / draws.size))
    centre = wide.distribution().centre(40).values[10, -1]
    assert draws.mean() == pytest.approx(centre, abs=3.5 * draws.std() / np.sqrt(draws.size))


def test_a_long_term_rate_still_holds_for_each_sex():
    fits = replace(MODEL, long_term_improvement=0.012).fit(PANEL, seed=1)
    for one in fits.values():
        # By then the cohorts of the data, whose effects would move it, are older than these ages.
        centre = one.distribution().centre(50).sel(age=slice(62, 70)).mean("age").values
        assert -np.expm1((centre[-1] - centre[29]) / 20) == pytest.approx(0.012, abs=5e-5)
    assert (log_ratio(fits, draws=600) < 0).mean() < 0.05


def test_sexes_with_other_ages_and_years_are_tied_and_other_populations_are_not():
    panel = {
        MEN: sex("male", AGES[:-2], YEARS[:-1]),
        WOMEN: PANEL[WOMEN],
        ("B", "male"): PANEL[MEN],
    }
    fits = MODEL.fit(sm.Panel(panel), seed=1)
    assert ["tie_pull" in one.posterior.coords for one in fits.values()] == [True, True, False]
    assert (log_ratio(fits, draws=600) < 0).mean() < 0.03


def test_a_saved_fit_keeps_its_tie(fit, tmp_path):
    fit.save(tmp_path / "fit.nc")
    loaded, kept = (one.forecast(30, draws=10)[MEN].rates for one in (sm.load(tmp_path / "fit.nc"), fit))
    xr.testing.assert_identical(loaded, kept)


def test_an_ensembles_anchor_and_a_schemes_nation_are_tied():
    weights = {"SmoothAPC": 0.99, "Trend": 0.01}
    model = sm.Ensemble(
        [MODEL, Trend()], weighting="steady", validation=None, prior_weights=weights, anchor="SmoothAPC"
    )
    assert (log_ratio(model.fit(PANEL, seed=1), draws=600) < 0).mean() < 0.03
    schemes = sm.Relative(reference=PANEL, model=model).fit(PANEL, seed=1)
    assert all("tie_pull" in one.nation.members["SmoothAPC"].posterior.coords for one in schemes.values())
    assert (log_ratio(schemes, draws=600) < 0).mean() < 0.05


def test_oldest_men_who_seem_to_outlive_women_are_not_taken_to_do_so_for_good():
    deaths = PANEL[MEN].deaths.values * np.exp(np.interp(AGES, [75, 89], [0.2, -0.4]))[:, None]
    fits = MODEL.fit(sm.Panel({**PANEL, MEN: from_arrays(deaths, 3e5, AGES, YEARS)}), seed=1)
    difference = (fits[MEN].distribution().centre(100) - fits[WOMEN].distribution().centre(100)).sel(age=88)
    assert difference[0] < -0.1 < 0.05 < difference[-1]
