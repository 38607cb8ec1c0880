import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from tests.synthetic import from_arrays, gompertz_log_rates, population

DENMARK = sm.load_example("denmark", sex="male").sel(age=slice(60, 89), year=slice(1983, 2012))


def median_log_rates(fit, horizon):
    return np.log(fit.forecast(horizon, draws=2000).rates.median("draw"))


@pytest.fixture(scope="module")
def denmark():
    return sm.SmoothAPC().fit(DENMARK, seed=1)


def test_a_shock_in_the_last_years_is_named_and_with_no_half_life_not_carried_on(denmark):
    factors = np.r_[np.ones(28), 1.15, 1.12]
    with pytest.warns(sm.StackmortWarning, match=r"2011 \(\+\d+%\), 2012 \(\+\d+%\) look like a passing"):
        fit = sm.SmoothAPC(shock_half_life=0).fit(
            sm.MortalityData(DENMARK.deaths * factors, DENMARK.exposure), seed=1
        )
    assert fit.shocks == (2011, 2012)
    assert denmark.shocks == ()
    assert abs((median_log_rates(fit, 5) - median_log_rates(denmark, 5)).mean()) < 0.05


def test_the_influenza_of_1918_is_found(shared):
    data = sm.read(*(shared / "data/hmd").glob("SWE.*"), sex="female")
    with pytest.warns(sm.StackmortWarning, match="1918"):
        sm.SmoothAPC().fit(data.sel(age=slice(15, 45), year=slice(1900, 1930)), seed=1)


def test_fifty_years_on_the_rates_rise_with_age_and_the_trend_has_not_run_away(denmark):
    log_rates = median_log_rates(denmark, 50)
    assert (log_rates.sel(year=2062).diff("age") > 0).all()
    late = (log_rates.sel(year=2052) - log_rates.sel(year=2062)) / 10
    assert 0.005 < late.min() < late.max() < 0.03


@pytest.mark.parametrize("rate", [0.0, 0.035])
def test_the_forecast_tends_to_a_long_term_rate_and_starts_as_without_one(denmark, rate):
    fit = sm.SmoothAPC(long_term_improvement=rate).fit(DENMARK, seed=1)
    log_rates = median_log_rates(fit, 50).sel(age=slice(60, 84))
    assert float(log_rates.sel(year=slice(2042, None)).diff("year").mean()) == pytest.approx(
        np.log1p(-rate), abs=0.001
    )
    assert abs((log_rates - median_log_rates(denmark, 50)).sel(year=2013)).max() < 0.005


def test_the_parts_recover_a_known_improvement_and_cohort():
    ages, years = np.arange(60, 80), np.arange(1985, 2010)
    log_rates = -4.3 + 0.095 * (ages[:, None] - 65) - 0.03 * (years - 1985)
    log_rates = log_rates + 0.08 * (years - ages[:, None] == 1925)
    data = from_arrays(np.random.default_rng(0).poisson(1e6 * np.exp(log_rates)), 1e6, ages, years)
    parts = sm.SmoothAPC().fit(data, seed=1).posterior.mean(("chain", "draw"))
    assert float(parts["improvement"].mean()) == pytest.approx(0.03, abs=0.001)
    effect = parts["cohort_effect"]
    assert float(effect.sel(cohort=1925) - effect.sel(cohort=[1924, 1926]).mean()) == pytest.approx(
        0.08, abs=0.015
    )


@pytest.mark.parametrize(("exposure", "error"), [(15.0, 0.3), (1e9, 0.02)])
def test_tiny_and_huge_populations_converge_near_the_truth(exposure, error):
    data = population(exposure=exposure)
    fit = sm.SmoothAPC().fit(data, seed=1)
    assert fit.diagnostics.ok
    assert np.abs(np.log(fit.fitted_rates.values) - gompertz_log_rates(data.ages, data.years)).mean() < error


def test_a_long_term_rate_given_in_percent_is_refused():
    with pytest.raises(sm.InputError, match=r"such as 0\.015"):
        sm.SmoothAPC(long_term_improvement=1.5)


def test_quick_progress_among_the_young_does_not_set_their_pace_in_old_age(shared):
    data = sm.read(*(shared / "data/hmd-panel").glob("PRT.*"), sex="male")
    fit = sm.SmoothAPC(draws=8).fit(data.sel(age=slice(0, 100), year=slice(1987, 2016)), seed=1)
    expected = fit.model.outlook(fit, 50).trend[50:91]
    late = (expected[:, 29] - expected[:, 49]) / 20
    assert 0.002 < late.min() < late.max() < 0.03


@pytest.mark.parametrize("exposure", [300.0, 1e4, 1e6])
def test_rates_alone_are_forecast_nearly_as_their_counts_are(exposure):
    data = population(ages=range(60, 80), years=range(1985, 2010), exposure=exposure)
    counts, rates = (
        np.log(sm.SmoothAPC(draws=8).fit(one, seed=1).forecast(3, draws=1000).rates)
        for one in (data, sm.MortalityData.from_rates(data.rates))
    )
    assert abs((rates.mean("draw") - counts.mean("draw")) / counts.std("draw")).max() < 0.4
    # Without counts, overdispersion passes for the chance of deaths, which is no part of the drawn rates.
    assert 0.85 < (rates.std("draw") / counts.std("draw")).mean() < 1.12


@pytest.mark.parametrize("ages", [[70], range(60, 70)])
def test_rates_with_no_noise_and_a_missing_year_are_followed(ages):
    ages, years = np.array(ages), np.arange(1995, 2010)
    rates = pd.DataFrame(np.exp(gompertz_log_rates(ages, years)), ages, years)
    fit = sm.SmoothAPC(draws=8).fit(sm.MortalityData.from_rates(rates.drop(columns=2003)), seed=1)
    assert fit.diagnostics.ok
    assert fit.fitted_rates.values == pytest.approx(rates.to_numpy(), rel=0.01)


def test_with_shocks_kept_a_pandemic_is_part_of_the_trend(denmark):
    raised = sm.MortalityData(DENMARK.deaths * np.r_[np.ones(28), 1.15, 1.12], DENMARK.exposure)
    fit = sm.SmoothAPC(exclude_shocks=False, draws=8).fit(raised, seed=1)
    assert fit.shocks == ()
    assert (median_log_rates(fit, 5) - median_log_rates(denmark, 5)).sel(year=2017).mean() > 0.08


def test_a_long_series_names_its_war_and_its_last_pandemic(shared):
    data = sm.read(*(shared / "data/hmd").glob("BEL.*"), sex="male")
    with pytest.warns(sm.StackmortWarning, match="1940.*2020"):
        fit = sm.SmoothAPC(draws=8).fit(data.sel(age=slice(60, 85), year=slice(1921, 2020)), seed=1)
    assert not set(fit.shocks) & set(range(1950, 2020))
