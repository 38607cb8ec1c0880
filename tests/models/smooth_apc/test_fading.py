import numpy as np
import pytest
from scipy import stats

import stackmort as sm
from tests.synthetic import from_arrays, population

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")


def shocked(size=1.3, last=2009):
    calm = population(years=range(last - 19, last + 1), exposure=1e6)
    return from_arrays(calm.deaths.values * np.r_[np.ones(19), size], 1e6, calm.ages, calm.years)


def left_over(data, half_life):
    """The draws (draw, year) of what a half-life adds to the same futures with nothing left."""
    fits = (sm.SmoothAPC(draws=8, shock_half_life=years).fit(data, seed=1) for years in (half_life, 0))
    lasting, none = (np.log(fit.forecast(4, draws=2000).rates).mean("age").values for fit in fits)
    return lasting - none


def test_the_excess_halves_in_the_users_half_life():
    left = left_over(shocked(), 2).mean(axis=0)
    assert left == pytest.approx(np.log(1.3) * 0.5 ** (np.arange(1, 5) / 2), rel=0.12)
    assert left[2:] / left[:2] == pytest.approx(0.5)


def test_by_default_each_future_has_a_speed_of_its_own():
    left = left_over(shocked(), None)
    assert left[:, 2] / left[:, 1] == pytest.approx(left[:, 1] / left[:, 0], abs=1e-6)
    assert stats.kstest(left[:, 1] / left[:, 0], stats.beta(2.5, 2).cdf).statistic < 0.01


def test_the_excess_goes_on_fading_through_years_that_are_missing():
    data = shocked()
    deaths = np.column_stack([data.deaths.values, np.full(data.ages.size, np.nan)])
    later = from_arrays(deaths, 1e6, data.ages, np.arange(1990, 2011))
    assert left_over(later, 1).mean(axis=0)[:3] == pytest.approx(
        left_over(data, 1).mean(axis=0)[1:], rel=0.03
    )


def test_nothing_is_carried_on_from_a_calm_year():
    assert not left_over(shocked(1.0), 5).any()


def test_the_report_is_told_what_the_draws_hold():
    excess = excess_deaths(shocked())
    assert excess.found.to_dict() == pytest.approx({2009: 0.3}, abs=0.04)
    drawn = np.expm1(np.quantile(left_over(shocked(), None), [0.025, 0.5, 0.975], axis=0)).T
    assert excess.fading.loc[2010:].to_numpy() == pytest.approx(drawn, abs=0.006)
    assert excess.half_life[1] == pytest.approx(np.log(0.5) / np.log(stats.beta(2.5, 2).median()))
    assert excess_deaths(shocked(1.0)) is None


def test_a_mild_shock_is_likelier_in_the_years_of_the_pandemic():
    fits = (sm.SmoothAPC(draws=8).fit(shocked(1.02, last), seed=1) for last in (2009, 2020))
    then, now = (fit.posterior["shock_probability"].values[0, 0, -1] for fit in fits)
    assert then < 0.5 < now


def test_futures_have_a_narrow_core_and_heavy_tails():
    rates = sm.SmoothAPC(draws=8).fit(shocked(1.0), seed=1).forecast(20, draws=20_000).rates
    # The two volatilities alone give an excess kurtosis of 6.3, and the doubt about the scales adds to it.
    assert 5 < stats.kurtosis(np.log(rates.sel(age=65, year=2029))) < 11


def test_a_negative_half_life_is_refused():
    with pytest.raises(sm.InputError, match="0 if nothing lasts"):
        sm.SmoothAPC(shock_half_life=-1)


def excess_deaths(data):
    fit = sm.SmoothAPC(draws=8).fit(data, seed=1)
    return fit.model.outlook(fit, 4).excess_deaths(data.ages)
