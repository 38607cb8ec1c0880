from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st

import stackmort as sm
from stackmort.core.joint import shared_normal
from stackmort.core.mixture import choose_members
from stackmort.runtime.parallel import limit_cores
from tests.synthetic import population
from tests.toys import Trend

MEN, WOMEN = ("A", "male"), ("A", "female")
PANEL = sm.Panel({MEN: population(exposure=1e6), WOMEN: population(exposure=1e6, seed=5)})


@dataclass(frozen=True)
class SharedYears(Trend):
    has_joint_form: ClassVar[bool] = True

    def sample_log_rates(self, fit, horizon, draws, rng):
        years = shared_normal(rng, "year", "toy", (draws, 1, horizon), year_axis=2)
        return fit.posterior["level"].values[0, 0, :, None] + self.scale * years


def sharing(fit, correlation):
    """The fit of two populations, with one correlation for everything."""
    rows = np.sqrt([[correlation, 1 - correlation, 0], [correlation, 0, 1 - correlation]])
    fit.loadings = dict.fromkeys(("trend", "walk", "year", "cohort", "couple"), rows)
    return fit


def correlation(futures, **cell):
    return np.corrcoef([np.log(one.rates.sel(**cell)) for one in futures.values()])[0, 1]


def test_each_population_is_fitted_as_it_would_be_alone_and_one_that_does_not_suit_is_left_out():
    short = population(years=range(2000, 2003))
    with pytest.warns(sm.StackmortWarning, match="Left out: B male. .* at least 5 years"):
        fit = SharedYears().fit(sm.Panel({**PANEL, ("B", "male"): short}), seed=1)
    assert list(fit) == [MEN, WOMEN]
    xr.testing.assert_identical(fit[WOMEN].posterior, SharedYears().fit(PANEL[WOMEN], seed=1).posterior)
    with pytest.raises(KeyError, match="left out"):
        fit.forecast()["B", "male"]
    with pytest.raises(sm.UnsuitableDataError, match="no population"):
        SharedYears().fit(sm.Panel({MEN: short}))


def test_shared_numbers_have_the_loadings_correlation_and_are_matched_by_calendar_year():
    panel = sm.Panel({MEN: PANEL[MEN], WOMEN: PANEL[WOMEN].sel(year=slice(None, 2007))})
    futures = sharing(SharedYears().fit(panel, seed=1), 0.6).forecast(5, draws=20_000)
    assert correlation(futures, age=60, year=2011) == pytest.approx(0.6, abs=0.02)
    men, women = (np.log(one.rates.sel(age=60)) for one in futures.values())
    assert abs(np.corrcoef(men.isel(year=0), women.isel(year=0))[0, 1]) < 0.02
    assert men.std("draw").values == pytest.approx(0.02, rel=0.02)


def test_a_draw_has_the_same_member_in_each_population_as_often_as_the_weights_allow():
    members = {name: SharedYears(scale=0.02) for name in "abc"}
    fit = sm.Ensemble(members, validation=sm.LeaveFutureOut(4)).fit(PANEL, seed=1)
    weights = {MEN: [0.1, 0.6, 0.3], WOMEN: [0.5, 0.4, 0.1]}
    fit = sm.PanelFit(
        {key: fit[key].reweighted(lambda _, key=key: weights[key]) for key in fit}, {}, loadings=fit.loadings
    )
    futures = sharing(fit, 0.6).forecast(2, draws=10_000)
    men, women = (one.rates["member"].values for one in futures.values())
    assert (men == women).mean() == pytest.approx(0.1 + 0.4 + 0.1, abs=0.001)
    assert correlation(futures, age=60, year=2011) == pytest.approx(0.6, abs=0.03)


@given(st.lists(st.lists(st.integers(0, 5), min_size=4, max_size=4).filter(any), min_size=1, max_size=3))
def test_each_member_gets_its_share_of_the_draws_whatever_the_other_populations_want(counts):
    weights, *others = (pd.Series(row) / sum(row) for row in counts)
    chosen = np.bincount(choose_members(weights, others, (np.arange(500) + 0.3) / 500), minlength=4)
    assert chosen == pytest.approx(500 * weights.to_numpy(), abs=2)
    assert not chosen[weights == 0].any()


def test_a_saved_joint_fit_keeps_its_sharing_and_forecasts_the_same_on_any_cores(tmp_path):
    fit = sharing(SharedYears().fit(PANEL, seed=1), 0.123)
    fit.save(tmp_path / "fit.nc")
    with limit_cores(1):
        loaded = sm.load(tmp_path / "fit.nc").forecast(3, draws=20).to_dataframe()
    pd.testing.assert_frame_equal(loaded, fit.forecast(3, draws=20).to_dataframe())
    assert loaded.columns[:4].tolist() == ["population", "sex", "year", "age"]


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
def test_smooth_apc_keeps_its_own_distribution_and_shares_as_much_as_it_is_told():
    younger = population(ages=range(55, 72), exposure=1e6)
    fit = sm.SmoothAPC(draws=8).fit(sm.Panel({MEN: PANEL[MEN], ("B", "female"): younger}), seed=1)
    alone = np.log(fit[MEN].forecast(20, draws=6000).rates)
    # The two have other ages and scales, so even full sharing leaves each a part of its own.
    for shared, expected in ((0.0, 0.0), (0.5, 0.47), (1.0, 0.88)):
        futures = sharing(fit, shared).forecast(20, draws=6000)
        assert correlation(futures, age=66, year=2029) == pytest.approx(expected, abs=0.07)
        levels = [0.1, 0.5, 0.9]
        gaps = np.log(futures[MEN].rates).quantile(levels, "draw") - alone.quantile(levels, "draw")
        assert abs(gaps / alone.std("draw")).max() < 0.15


def test_a_panels_forecast_is_refused_before_it_exhausts_the_memory():
    fit = SharedYears().fit(sm.Panel({(str(n), "male"): PANEL[MEN] for n in range(8)}), seed=1)
    with pytest.raises(sm.InputError, match="at most 104,166 draws"):
        fit.forecast(100, draws=150_000)
