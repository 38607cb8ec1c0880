"""Relative, on schemes simulated from a known ratio."""

from dataclasses import dataclass, fields
from functools import cache
from typing import ClassVar

import numpy as np
import pytest
import xarray as xr
from scipy import stats

import stackmort as sm
from stackmort.core.joint import shared_normal
from stackmort.evaluation.cache import model_key
from tests.synthetic import from_arrays, gompertz_log_rates
from tests.toys import Trend, under

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")

AGES, YEARS = np.arange(50, 101), np.arange(1980, 2021)
RATES = from_arrays(np.exp(gompertz_log_rates(AGES, YEARS)), 1.0, AGES, YEARS).rates


@dataclass(frozen=True)
class Walk(Trend):
    """A trend whose steps are shared in a panel, and which has no fitted rates."""

    has_joint_form: ClassVar[bool] = True

    def sample_log_rates(self, fit, horizon, draws, rng):
        steps = self.drift + self.scale * shared_normal(rng, "walk", "toy", (draws, 1, horizon), 2)
        return fit.posterior["level"].values[0, 0, :, None] + steps.cumsum(axis=-1)

    def fitted_log_rates(self, fit):
        return None


def nation(last=2010, sex="male", rates=RATES):
    return sm.MortalityData(1e6 * rates, 0 * rates + 1e6, sex=sex).sel(year=slice(None, last))


def scheme(ratio=0.8, years=(2001, 2010), ages=(60, 80), exposure=2000.0, sex="male", seed=0, rates=RATES):
    mean = (exposure * ratio * rates).sel(age=slice(*ages), year=slice(*years)).transpose("age", "year")
    deaths = mean.copy(data=np.random.default_rng(seed).poisson(mean))
    return sm.MortalityData(deaths, 0 * mean + exposure, sex=sex)


def fitted(data, reference=None, model=None):
    return sm.Relative(reference or nation(), model or Walk()).fit(data, seed=1)


@cache
def usual():
    return fitted(scheme())


class WithoutBasis(sm.RelativeFit):
    def distribution(self, jump_off="fitted"):
        return super().distribution(jump_off).without_basis()


def without_basis(fit):
    """A scheme's fit whose ratio to its nation is fixed at what is expected."""
    return WithoutBasis(**{one.name: getattr(fit, one.name) for one in fields(fit) if one.init})


def overall_ratio(fit):
    """Draws of the last year's ratio, with each age weighted by its deaths at the true national rates."""
    expected = (fit.data.exposure * RATES).sum("year")
    return fit.posterior["ratio"].weighted(expected).mean("age").values[0]


def median_ratio(fit):
    return fit.posterior["ratio"].median(("chain", "draw"))


def log_level(forecast):
    return np.log(forecast.rates).mean("age")


def test_a_ratio_that_changes_with_age_is_recovered():
    truth = 0.6 + 0.012 * (RATES["age"] - 60)
    fit = fitted(scheme(truth, ages=(60, 95), exposure=20_000.0))
    assert fit.posterior["ratio"].dims == ("chain", "draw", "age")
    assert median_ratio(fit).values == pytest.approx(truth.sel(age=slice(60, 95)).values, rel=0.05)


def test_the_ratio_has_as_much_credibility_as_the_deaths_give_it():
    medians, spreads = [], []
    for exposure in (1.0, 50.0, 20_000.0):
        mean = 0.6 * exposure * RATES.sel(age=slice(60, 80), year=[2010])
        fit = fitted(sm.MortalityData(mean, 0 * mean + exposure))
        medians.append(np.median(overall_ratio(fit)))
        spreads.append(np.log(overall_ratio(fit)).std())
    assert medians[0] > 0.95
    assert 0.65 < medians[1] < 0.85
    assert medians[2] == pytest.approx(0.6, rel=0.02)
    assert spreads[0] > spreads[1] > 4 * spreads[2]


def test_a_ratio_that_has_moved_goes_on_moving_and_is_less_sure():
    moving = fitted(scheme(0.8 * np.exp(-0.02 * (RATES["year"] - 2010)), exposure=50_000.0))
    still = fitted(scheme(exposure=50_000.0))
    first, second = (
        log_level(fit.forecast(10)) - log_level(without_basis(fit).forecast(10)) for fit in (moving, still)
    )
    assert first.sel(year=2020).std() > 1.5 * second.sel(year=2020).std()
    gap = log_level(moving.forecast(10)).mean("draw") - log_level(still.forecast(10)).mean("draw")
    assert -0.2 < gap.sel(year=2020) < -0.06


def test_an_epidemic_that_the_nation_shared_does_not_move_the_ratio():
    rates = RATES * xr.where(RATES["year"] == 2010, 1.3, 1)

    @dataclass(frozen=True)
    class Calm(Walk):
        def fitted_log_rates(self, fit):
            return np.log(RATES.sel(year=fit.data.years).values)

    fit = fitted(scheme(exposure=50_000.0, rates=rates), nation(rates=rates), Calm())
    assert np.median(overall_ratio(fit)) == pytest.approx(0.8, rel=0.015)
    assert (fit.fitted_rates / fit.underlying_rates).sel(year=2010).mean() == pytest.approx(1.3, rel=0.02)


def test_an_epidemic_after_the_nations_last_year_hardly_moves_the_forecast():
    rates = RATES * xr.where(RATES["year"] == 2010, 1.25, 1)
    calm, shocked = (fitted(scheme(exposure=20_000.0, rates=one), nation(2008)) for one in (RATES, rates))
    assert abs((log_level(shocked.forecast(1)) - log_level(calm.forecast(1))).mean()) < 0.03


def test_without_basis_the_futures_are_the_nations_times_one_ratio():
    fit = usual()
    ratios = (
        without_basis(fit).forecast(20, draws=300, seed=3).rates
        / fit.nation.forecast(20, draws=300, seed=3).rates
    )
    assert ratios.std("draw").max() < 1e-12
    basis = log_level(fit.forecast(20, seed=3)) - log_level(without_basis(fit).forecast(20, seed=3))
    assert abs(xr.corr(basis, log_level(fit.nation.forecast(20, seed=3)), "draw")).max() < 0.06
    assert 0.01 < basis.std("draw")[0] < basis.std("draw")[-1] / 2


def test_life_tables_get_the_nations_rates_above_the_schemes_oldest_age():
    kink = RATES * xr.where(RATES["age"] > 90, 2, 1)
    plain, kinked = (fit.forecast(1, draws=500) for fit in (usual(), fitted(scheme(), nation(rates=kink))))
    assert plain.rates["age"].values.tolist() == list(range(60, 81))
    assert (kinked.all_rates / plain.all_rates).sel(age=95).values == pytest.approx(2, rel=0.01)
    assert sm.life_expectancy(kinked, 85).mean() < sm.life_expectancy(plain, 85).mean() - 0.3


def test_years_that_the_nation_has_reported_are_not_forecast():
    rates = RATES * xr.where(RATES["year"] == 2012, 1.3, 1)
    with pytest.warns(sm.StackmortWarning, match="real rates for 2011-2013"):
        fit = fitted(scheme(), nation(2013, rates=rates))
    national = without_basis(fit).forecast(5, draws=200).rates
    assert national["year"].values.tolist() == [2011, 2012, 2013, 2014, 2015]
    assert (national.std("draw").max("age") > 1e-9).values.tolist() == [False] * 3 + [True] * 2
    assert (national / rates).sel(year=2012).mean() == pytest.approx(0.8, rel=0.04)
    assert fit.forecast(1, draws=3).rates.shape == (3, 21, 1)


def test_a_large_scheme_that_runs_on_after_its_nation_starts_from_its_own_last_year():
    data = scheme(years=(2010, 2010), exposure=1e6)
    with pytest.warns(sm.StackmortWarning, match="nation's data end in 2000"):
        fit = fitted(data, nation(2000), Walk(drift=0, scale=0.04))
    level = log_level(fit.forecast(1))
    assert level.median() == pytest.approx(np.log(data.rates.values).mean(), abs=0.03)
    assert level.std() < 0.095  # the nation's is 0.04 * sqrt(11) = 0.13


def grouped(data, starts):
    tables = (
        np.add.reduceat(table.values, np.subtract(starts, data.ages[0]))
        for table in (data.deaths, data.exposure)
    )
    return from_arrays(
        *tables, starts, data.years, age_width=np.diff(starts, append=data.ages[-1] + 1), sex=data.sex
    )


def sparse():
    data = scheme(exposure=20_000.0)
    known = data.deaths["age"] % 5 == 0
    return sm.MortalityData(data.deaths.where(known), data.exposure.where(known))


CASES = {
    "single ages": lambda: (scheme(exposure=20_000.0), nation()),
    "sparse ages": lambda: (sparse(), nation()),
    "a scheme in groups": lambda: (grouped(scheme(exposure=20_000.0), [60, 70, 75]), nation()),
    "a nation in groups": lambda: (scheme(exposure=20_000.0), grouped(nation(), list(range(50, 100, 5)))),
    "ages beyond the nation's": lambda: (scheme(exposure=20_000.0), nation().sel(age=slice(63, 77))),
    "a nation of rates": lambda: (scheme(exposure=20_000.0), sm.MortalityData.from_rates(nation().rates)),
    "a later nation": lambda: (scheme(exposure=20_000.0), nation(2011)),
    "an earlier nation": lambda: (scheme(exposure=20_000.0), nation(2008)),
    "a nation that starts late": lambda: (scheme(exposure=20_000.0), nation().sel(year=slice(2004, None))),
}


@dataclass(frozen=True)
class OfRates(Walk):
    needs_counts: ClassVar[bool] = False


@pytest.mark.parametrize("case", CASES)
def test_the_forecast_is_near_the_truth_and_its_density_is_that_of_its_draws(case, tmp_path):
    data, reference = CASES[case]()
    fit = fitted(data, reference, OfRates())
    forecast = fit.forecast(3, draws=6000)
    truth = grouped(scheme(years=(2011, 2011), exposure=1e8), data.ages.tolist()).rates
    assert (forecast.rates.median("draw") / truth).values == pytest.approx(1, abs=0.09)
    centre = np.log(forecast.all_rates).mean("draw").values
    assert fit.distribution().centre(3).values == pytest.approx(centre, abs=0.005)

    cells = forecast.rates.mean("draw").reset_coords(drop=True)
    for shift in (1, 1.1):
        deaths = np.round(shift * 1e4 * cells)
        density = forecast.log_density(sm.MortalityData(deaths, 0 * cells + 1e4, age_width=data.age_widths))
        by_draws = stats.poisson.pmf(deaths.values, 1e4 * forecast.rates.values).mean(axis=0)
        assert np.exp(density.values) == pytest.approx(by_draws, rel=0.1)

    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.model == fit.model
    xr.testing.assert_identical(loaded.forecast(3, draws=9).all_rates, fit.forecast(3, draws=9).all_rates)


def test_an_ensembles_members_label_the_draws_and_can_be_taken_alone():
    members = {"flat": Walk(drift=0), "falling": Walk(drift=-0.05)}
    fit = fitted(scheme(), model=sm.Ensemble(members, weighting="equal", validation=None))
    by_member = log_level(fit.forecast(10)).sel(year=2020).groupby("member").mean()
    assert by_member.sel(member="flat") - by_member.sel(member="falling") == pytest.approx(0.5, abs=0.02)
    alone = log_level(under(fit, "flat", 10)).sel(year=2020).mean()
    assert alone == pytest.approx(by_member.sel(member="flat").item(), abs=0.02)


def test_a_backtest_sees_nothing_of_the_nation_after_the_origin():
    wrong = RATES * xr.where(RATES["year"] > 2010, 3, 1)
    models = {
        name: sm.Relative(nation(2020, rates=rates), Walk())
        for name, rates in {"a": RATES, "b": wrong}.items()
    }
    assert models["a"] != models["b"]
    scores = sm.backtest(
        models, scheme(years=(2001, 2015)), origins=[2010], horizon=5, seed=1, workers=1, cache=None
    ).scores
    first, second = (rows["crps"].to_numpy() for _, rows in scores.groupby("model"))
    assert first.size == 5
    assert first == pytest.approx(second)


def test_the_key_of_a_stored_fit_changes_with_the_references_counts():
    rates = RATES.where((RATES["age"] != 70) | (RATES["year"] != 2005), 0.5)
    keys = [model_key(sm.Relative(one, sm.RandomWalk())) for one in (nation(), nation(), nation(rates=rates))]
    assert keys[0] == keys[1] != keys[2]


def test_men_and_women_share_their_nations_future_and_some_of_their_own(tmp_path):
    reference = sm.Panel({("N", "female"): nation(sex="female", rates=RATES / 2), ("N", "male"): nation()})
    keys = [("A", "male"), ("A", "female"), ("B", "male")]
    schemes = {
        key: scheme(sex=key[1], exposure=20_000.0, rates=RATES / (1 + (key[1] == "female"))) for key in keys
    }
    fits = fitted(sm.Panel(schemes), reference)
    assert [np.median(overall_ratio(fit)) for fit in fits.values()] == pytest.approx([0.8] * 3, rel=0.03)

    def last_levels(panel_fit):
        return np.array([log_level(one)[:, -1] for one in panel_fit.forecast(20, draws=2000).values()])

    national = last_levels(
        sm.PanelFit({key: without_basis(fit) for key, fit in fits.items()}, {}, loadings=fits.loadings)
    )
    alone = last_levels(Walk().fit(reference.sel(year=slice(1981, None)), seed=1))
    assert np.corrcoef(national)[0, 2] == pytest.approx(1)
    assert np.corrcoef(national)[0, 1] == pytest.approx(np.corrcoef(alone)[0, 1], abs=0.05)
    basis = np.corrcoef(last_levels(fits) - national)
    assert 0.25 < basis[0, 1] < 0.8
    assert abs(basis[0, 2]) < 0.08
    fits.save(tmp_path / "fits.nc")
    assert np.array_equal(last_levels(sm.load(tmp_path / "fits.nc")), last_levels(fits))


@pytest.mark.parametrize(
    ("data", "reference", "message"),
    [
        (lambda: scheme(sex="female"), nation, "scheme's sex is female"),
        (
            lambda: scheme(sex=None),
            lambda: sm.Panel({("N", s): nation() for s in ("male", "female")}),
            "not stated",
        ),
        (
            lambda: scheme(years=(1980, 1985)),
            lambda: nation().sel(year=slice(1990, None)),
            "covers the scheme's years",
        ),
        (
            lambda: scheme(ages=(60, 65)),
            lambda: nation().sel(age=slice(70, None)),
            "covers the scheme's ages",
        ),
        (lambda: sm.MortalityData.from_rates(scheme().rates), nation, "needs the scheme's deaths"),
        (scheme, lambda: nation().sel(year=slice(2009, None)), "The reference, in 2009-2010"),
        (scheme, lambda: "nation.csv", "stackmort.read"),
    ],
)
def test_what_cannot_be_compared_is_refused(data, reference, message):
    with pytest.raises(sm.InputError, match=message):
        fitted(data(), reference())


def test_the_default_fits_a_window_of_a_whole_country():
    whole = sm.load_example("denmark", sex="male")
    national = sm.Relative(whole).fit(scheme(ages=(55, 80)), seed=1).nation
    assert national.model.ages == (50, 100)
    assert national.data.years.tolist() == list(range(1983, 2013))


def test_a_slip_of_units_is_pointed_out():
    data = scheme()
    with pytest.warns(sm.StackmortWarning, match="person-years"):
        fitted(sm.MortalityData(data.deaths, 365 * data.exposure))
    assert not usual().diagnostics.notes


@pytest.mark.parametrize("model", [sm.RandomWalk(), sm.SmoothAPC(draws=8)], ids=repr)
def test_a_shock_that_struck_the_scheme_harder_stays_out_of_its_trend(model):
    def level_in_2020(own, **options):
        reference = nation(rates=RATES * xr.where(RATES["year"].isin([2009, 2010]), 1.2, 1))
        data = scheme(exposure=50_000.0, rates=RATES * xr.where(RATES["year"].isin([2009, 2010]), own, 1))
        fit = sm.Relative(reference.sel(age=slice(60, 80)), model, **options).fit(data, seed=1)
        assert bool(fit.nation.shocks) == (not options)
        return fit.distribution().centre(10)[:, -1].mean().item()

    alike = level_in_2020(1.2)
    assert level_in_2020(1.5) - alike == pytest.approx(0, abs=0.03)
    assert level_in_2020(1.5, exclude_shocks=False) - alike > 0.2
