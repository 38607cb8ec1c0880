"""Ensembles with an anchor, with chosen ages, and with a shock that only one member can model."""

from dataclasses import replace

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stackmort as sm
from stackmort.core.fitting import caching
from tests.compatibility import saved
from tests.synthetic import from_arrays, population
from tests.toys import Trend, under

pytestmark = [
    pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning"),
    pytest.mark.xdist_group("pools"),
]

CALM = population(ages=range(62, 82), years=range(1995, 2010), exposure=1e6)
SHOCKED = from_arrays(CALM.deaths.values * np.r_[np.ones(14), 1.3], 1e6, CALM.ages, CALM.years)


def ensemble(smooth=None, **options):
    members = {"smooth": smooth or sm.SmoothAPC(draws=8), "flat": Trend(drift=0.0, scale=0.2)}
    return sm.Ensemble(members, weighting="equal", validation=None, exclude_shocks=True, **options)


def medians(fit, member, horizon=6):
    return np.log(under(fit, member, horizon, draws=3000).rates.median("draw"))


@pytest.fixture(scope="module")
def anchored():
    return ensemble(anchor="smooth", ages=(66, 75)).fit(CALM, seed=1)


def test_a_member_starts_from_the_anchor_with_its_spread_and_keeps_its_own_improvements(anchored):
    smooth, flat = (np.log(under(anchored, name, 6).rates) for name in ("smooth", "flat"))
    xr.testing.assert_allclose(smooth.isel(year=0).drop_vars("member"), flat.isel(year=0).drop_vars("member"))
    assert smooth.std("draw").values == pytest.approx(flat.std("draw").values)
    assert abs(flat.mean("draw").diff("year")).max() < 0.003
    assert smooth.mean("draw").diff("year").mean() < -0.008


def test_the_anchors_draws_are_those_that_it_makes_alone(anchored):
    mixed, alone = (fit.forecast(3, draws=20).rates for fit in (anchored, anchored.members["smooth"]))
    own = mixed["member"].values == "smooth"
    assert own.sum() == 10
    np.testing.assert_array_equal(mixed[own], alone.sel(age=mixed["age"])[own])


def test_chosen_ages_are_forecast_and_the_others_are_learned_from(anchored):
    forecast = anchored.forecast(2, draws=200)
    assert forecast.rates["age"].values.tolist() == anchored.data.ages.tolist() == list(range(66, 76))
    assert forecast.all_rates["age"].values.tolist() == list(range(66, 82))
    assert [fit.data.ages[[0, -1]].tolist() for fit in anchored.members.values()] == [[62, 81], [66, 75]]
    assert anchored.fitted_rates.values == pytest.approx(anchored.data.rates.values, rel=0.08)
    xr.testing.assert_allclose(
        replace(forecast, rates=0.8 * forecast.rates).all_rates, 0.8 * forecast.all_rates
    )
    xr.testing.assert_identical(replace(forecast, rates=forecast.rates.copy()).all_rates, forecast.all_rates)
    assert replace(forecast, rates=forecast.rates.sel(age=slice(70))).all_rates.sizes["age"] == 5


def test_a_members_improvements_carry_on_smoothly_into_the_older_ages(anchored):
    smooth, flat = (anchored.distribution().only(name).centre(20) for name in ("smooth", "flat"))
    gap = (flat - smooth).isel(year=-1)
    assert gap.sel(age=[76, 81]).values == pytest.approx(gap.sel(age=75).item() * np.array([34, 29]) / 35)


def test_an_anchored_member_gets_the_anchors_fading_excess():
    lasting, none = (
        ensemble(sm.SmoothAPC(draws=8, shock_half_life=years), anchor="smooth").fit(SHOCKED, seed=1)
        for years in (1, 0)
    )
    assert lasting.members["flat"].data.rates.sel(year=2009).isnull().all()
    left = (medians(lasting, "flat") - medians(none, "flat")).mean("age").values
    assert left == pytest.approx(np.log(1.3) * 0.5 ** np.arange(1, 7), rel=0.15, abs=0.006)


def test_every_member_tends_to_the_anchors_long_term_rate():
    fit = ensemble(sm.SmoothAPC(draws=8, long_term_improvement=0.03), anchor="smooth").fit(CALM, seed=1)
    falls = -fit.distribution().only("flat").centre(40).diff("year").mean("age").values
    assert falls[0] < 0.002
    assert falls[25:] == pytest.approx(-np.log(0.97), abs=0.001)


@pytest.mark.parametrize("anchor", ["smooth", None])
def test_the_density_and_the_saved_fit_agree_with_the_draws(anchor, tmp_path):
    fit = ensemble(anchor=anchor, ages=(66, 75)).fit(SHOCKED, seed=1)
    forecast, counts = fit.forecast(5, draws=20_000), np.arange(1500, 2600, 100)
    for year in (2010, 2014):
        density = [forecast.log_density(from_arrays([[count]], 1e5, [70], [year])).item() for count in counts]
        means = 1e5 * forecast.rates.sel(age=70, year=year).values
        expected = stats.poisson.pmf(counts[:, None], means).mean(axis=1)
        assert np.exp(density) == pytest.approx(expected, abs=0.04 * expected.max())
    fit.save(tmp_path / "fit.nc")
    ours, theirs = (one.forecast(3, draws=20).all_rates for one in (fit, sm.load(tmp_path / "fit.nc")))
    xr.testing.assert_identical(ours, theirs)


def test_validation_scores_a_member_as_it_is_anchored():
    options = {"validation": sm.LeaveFutureOut(years=4), "anchor": "sure"}
    members = {"sure": Trend(scale=0.02), "vague": Trend(scale=2.0)}
    scores = sm.Ensemble(members, **options).fit(CALM, seed=1).validation_scores["log_score"]
    assert scores["vague"] == pytest.approx(scores["sure"])


def test_quick_validation_leaves_the_final_fit_whole():
    for quick, draws in ((True, 8), (False, 32)):
        fitted = []
        with caching(lambda model, data, seed, estimate, seen=fitted: seen.append(model.draws) or estimate()):
            sm.Ensemble([sm.SmoothAPC()], validation=sm.LeaveFutureOut(4, quick=quick)).fit(CALM, seed=1)
        assert sorted(fitted) == [draws, 32]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"ages": 50}, "first and the last"),
        ({"ages": (90, 50)}, "at least 90"),
        ({"anchor": "x"}, "smooth, flat"),
    ],
)
def test_wrong_ages_or_anchors_are_named(options, message):
    with pytest.raises(sm.InputError, match=message):
        ensemble(**options)


def test_a_wrapper_finds_shocks_if_one_of_its_parts_does():
    inner, nation = ensemble(anchor="smooth"), sm.Relative(SHOCKED, sm.SmoothAPC(draws=8))
    direct = medians(ensemble().fit(SHOCKED, seed=1), "flat")
    for wrapper in (inner, nation):
        fit = ensemble(wrapper).fit(SHOCKED, seed=1)
        assert fit.model.passing_shocks(fit) == (2009,)
        xr.testing.assert_allclose(medians(fit, "flat"), direct)
    assert sm.Ensemble([sm.recommended(), sm.LC()], exclude_shocks=True).finds_shocks
    assert not sm.Relative(SHOCKED, sm.LC()).finds_shocks


@pytest.mark.parametrize("tested", [3, 8])
def test_a_member_has_a_say_as_far_as_it_was_tested_and_then_returns_to_the_anchor(tested):
    members = {"falling": Trend(drift=-0.02), "rising": Trend(drift=0.03)}
    options = {"weighting": "equal", "validation": sm.LeaveFutureOut(tested, origins=2)}
    fit = sm.Ensemble(members, anchor="falling", **options).fit(CALM, seed=1)
    falling, rising = (np.log(under(fit, name, 50, draws=2).rates.values[0, 0]) for name in members)
    gap = rising - falling
    assert gap[:tested] == pytest.approx(0.05 * np.arange(tested))
    assert (np.diff(gap[tested - 1 : tested + 19]) < 0).all()
    assert gap[tested + 19 :] == pytest.approx(0)
    plain = sm.Ensemble(members, **options).fit(CALM, seed=1).distribution()
    assert (plain.only("rising").centre(50) - plain.only("falling").centre(50))[0, -1] == pytest.approx(2.5)


def test_a_default_fit_saved_by_an_earlier_release_returns_to_its_anchor_too():
    fit = sm.load(saved.FOLDER / "format-2" / "anchored-panel.nc")["DNK", "male"].distribution()
    gap = abs(fit.only("RandomWalk").centre(40) - fit.only("SmoothAPC").centre(40)).max("age").values
    assert gap[3] > 0.005
    assert gap[24:] == pytest.approx(0)
