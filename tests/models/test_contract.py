"""What every model must do. Models are found by walking the package, so a new one is tested unasked."""

import importlib
import inspect
import pkgutil
import random
import sys
from dataclasses import replace
from functools import cache

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from scipy import special, stats

import stackmort as sm
import stackmort.models
from stackmort import MortalityModel, UnsuitableDataError, load
from stackmort.core.model import Purpose
from stackmort.runtime.parallel import limit_cores
from tests.synthetic import from_arrays, gompertz_log_rates, population
from tests.toys import Trend, under

pytestmark = pytest.mark.filterwarnings("error::stackmort.errors.ConvergenceWarning")

DATA = population(years=range(1985, 2010))
TRAIN = DATA.sel(year=slice(1985, 2004))


def model_classes():
    for module in pkgutil.walk_packages(stackmort.models.__path__, "stackmort.models."):
        for name, value in vars(importlib.import_module(module.name)).items():
            public = inspect.isclass(value) and value.__module__ == module.name and not name.startswith("_")
            is_base = inspect.isabstract(value) or name == "StanModel"  # which has no terms of its own
            if public and issubclass(value, MortalityModel) and not is_base:
                yield value


def make(cls, scale=1):
    """The model with its defaults. One that needs a nation gets one with its deaths times `scale`."""
    if cls is sm.Ensemble:
        return sm.Ensemble([sm.RandomWalk(), sm.LeeCarterSVD()], weighting="equal", validation=None)
    if cls.__name__ != "RelativeModel":
        return cls()
    nation = population(years=DATA.years, exposure=1e6)
    return cls(from_arrays(nation.deaths.values * scale, 1e6, nation.ages, nation.years), sm.SmoothAPC())


# A user's program is what its user wrote, so those two classes are tested in programs/.
SHIPPED = [cls for cls in (*model_classes(), sm.Ensemble) if cls.is_shipped]
MODELS = [make(cls).adapted_to(Purpose(2004)) for cls in SHIPPED]


@pytest.fixture(params=[pytest.param(m, id=m.name, marks=pytest.mark.xdist_group(m.name)) for m in MODELS])
def model(request):
    return request.param


@cache
def fitted(model):
    return model.fit(TRAIN, seed=1)


def global_state():
    torch = sys.modules.get("torch")
    numpy_state = np.random.get_state()  # noqa: NPY002
    of_torch = torch and (torch.get_rng_state().tolist(), torch.get_num_threads(), torch.get_default_dtype())
    return random.getstate(), numpy_state[1].tolist(), numpy_state[2], of_torch


def test_a_fit_and_its_forecast_have_the_promised_shapes(model):
    fit = fitted(model)
    assert fit.diagnostics.ok
    assert all(values.dims[:2] == ("chain", "draw") for values in fit.posterior.data_vars.values())
    assert fit.fitted_rates.dims == ("age", "year")
    rates = fit.forecast(horizon=7, draws=123, seed=1).rates
    assert rates.dims == ("draw", "age", "year")
    assert rates.sizes["draw"] == 123
    assert rates["age"].values.tolist() == list(range(60, 72))
    assert rates["year"].values.tolist() == list(range(2005, 2012))
    assert fit.forecast(horizon=60, draws=1).rates.min() > 0


def test_the_forecast_is_near_the_truth_and_widens_with_the_horizon(model):
    truth = gompertz_log_rates(DATA.ages, DATA.years)
    log_rates = np.log(fitted(model).forecast(horizon=20, draws=2000, seed=1).rates.values)
    assert np.abs(np.log(fitted(model).fitted_rates.values) - truth[:, :20]).mean() < 0.04
    assert np.abs(np.median(log_rates, axis=0)[:, :5] - truth[:, 20:]).mean() < 0.06
    spread = log_rates.std(axis=0).mean(axis=0)
    assert 0.005 < spread[0] < spread[9] < spread[19]


def test_a_draw_is_one_path_through_the_years(model):
    level = np.log(fitted(model).forecast(horizon=20, draws=1000, seed=1).rates.values).mean(axis=1)
    assert np.corrcoef(level[:, 18], level[:, 19])[0, 1] > 0.7


def test_the_seed_alone_fixes_a_forecast_whatever_the_cores(model):
    fit, before = fitted(model), global_state()
    expected = fit.forecast(horizon=5, draws=50, seed=2).rates
    with limit_cores(1):
        xr.testing.assert_identical(fit.forecast(horizon=5, draws=50, seed=2).rates, expected)
    assert not np.allclose(fit.forecast(horizon=5, draws=50, seed=3).rates, expected)
    assert global_state() == before


def test_the_seed_alone_fixes_a_fit_whatever_the_cores_and_the_years_after_the_origin(model):
    scale = np.where(DATA.years > 2004, 1.2, 1)
    changed = from_arrays(DATA.deaths.values * scale, DATA.exposure.values, DATA.ages, DATA.years)
    unaware = fitted(model).forecast(horizon=5, draws=10).log_density(changed).mean("age")
    before = global_state()
    # The backtest is given every year and one core, and must score as the fit that never saw the change.
    study = sm.backtest(make(type(model), scale), changed, origins=2004, draws=10, cache=None, workers=1)
    assert study.scores["log_score"].tolist() == pytest.approx(unaware.values, rel=1e-10)
    assert global_state() == before


def test_missing_empty_zero_and_fractional_cells_are_handled(model):
    small = population(exposure=400.0)
    deaths, exposure = small.deaths.values.copy(), small.exposure.values.copy()
    deaths[0, :3] = 0
    deaths[5, 5] += 0.37
    deaths[2, 4] = exposure[3, 7] = np.nan
    deaths[4, 9] = exposure[4, 9] = 0
    deaths[:, [6, 14]] = np.nan  # whole years, the second being the last that is fitted
    deaths[0, 16], deaths[1, 17], deaths[2, 18] = 0, np.nan, 2.5
    data = from_arrays(deaths, exposure, small.ages, small.years)
    forecast = model.fit(data.sel(year=slice(1990, 2004)), seed=1).forecast(horizon=5, draws=500, seed=1)
    truth = gompertz_log_rates(data.ages, data.years)[:, 15:]
    assert np.abs(np.log(forecast.rates.median("draw").values) - truth).mean() < 0.35
    density = forecast.log_density(data)
    assert np.array_equal(np.isfinite(density), data.observed.sel(year=slice(2005, 2009)))


def test_densities_sum_to_one_over_counts_and_agree_with_the_draws(model):
    forecast = fitted(model).forecast(horizon=3, draws=4000, seed=1)
    exposure, counts = 1500.0, np.arange(90)
    cells = [from_arrays([[count]], exposure, [68], [2007]) for count in counts]
    density = np.exp([forecast.log_density(cell).item() for cell in cells])
    assert density.sum() == pytest.approx(1, abs=2e-3)
    means = exposure * forecast.rates.sel(age=68, year=2007).values
    assert density == pytest.approx(stats.poisson.pmf(counts[:, None], means).mean(axis=1), abs=2e-3)


def test_densities_have_the_spread_of_the_draws_where_poisson_noise_is_negligible(model):
    forecast = fitted(model).forecast(horizon=10, draws=8000, seed=1)
    drawn = np.log(forecast.rates.sel(age=61, year=2014).values)
    grid = drawn.mean() + drawn.std() * np.linspace(-6, 6, 49)
    counts = 1e8 * np.exp(grid)
    cells = [from_arrays([[count]], 1e8, [61], [2014]) for count in counts]
    mass = np.exp([forecast.log_density(cell).item() for cell in cells]) * counts * (grid[1] - grid[0])
    assert mass.sum() == pytest.approx(1, abs=0.02)
    assert mass @ grid / mass.sum() == pytest.approx(drawn.mean(), abs=0.08 * drawn.std())
    assert np.sqrt(mass @ (grid - drawn.mean()) ** 2) == pytest.approx(drawn.std(), rel=0.08)


def test_the_density_is_finite_far_in_the_tails(model):
    far = from_arrays(DATA.deaths.values * 300, DATA.exposure.values * 100, DATA.ages, DATA.years)
    assert np.isfinite(fitted(model).forecast(horizon=5, draws=10).log_density(far)).all()


def test_a_loaded_fit_is_the_original(model, tmp_path):
    fit = fitted(model)
    fit.save(tmp_path / "fit.nc")
    loaded = load(tmp_path / "fit.nc")
    assert (loaded.model, loaded.seed, loaded.diagnostics) == (model, 1, fit.diagnostics)
    xr.testing.assert_identical(loaded.data.deaths, fit.data.deaths)
    ours, theirs = (copy.forecast(horizon=5, draws=50, seed=4) for copy in (fit, loaded))
    xr.testing.assert_identical(theirs.rates, ours.rates)
    xr.testing.assert_identical(theirs.log_density(DATA), ours.log_density(DATA))


def test_age_groups_work_or_the_model_says_why_not(model):
    ages = np.arange(50, 95, 5)
    grouped = population(ages=ages, age_width=[5] * 8 + [np.inf])
    try:
        model.check(grouped)
    except UnsuitableDataError as error:
        reason = str(error)
    else:
        rates = model.fit(grouped, seed=1).forecast(horizon=1, draws=400).rates
        assert rates["age_width"].values.tolist() == [5] * 8 + [np.inf]
        truth = gompertz_log_rates(ages, grouped.years)[:, -1]
        assert np.abs(np.log(rates.median("draw").values[:, 0]) - truth).max() < 0.15
        return
    assert model.name in reason
    assert "age" in reason


def test_too_few_years_are_refused(model):
    if model.min_years > 1:
        with pytest.raises(UnsuitableDataError, match="years"):
            model.fit(DATA.sel(year=slice(1985, 1986)))


def shocked_ensemble(anchor):
    """A member with almost no spread of its own, so that the excess which it is given shows."""
    data = from_arrays(TRAIN.deaths.values * np.r_[np.ones(19), 1.4], 50_000.0, TRAIN.ages, TRAIN.years)
    members = {"smooth": sm.SmoothAPC(draws=8), "sure": Trend(scale=0.002)}
    options = {"weighting": lambda _: [0.1, 0.9], "validation": sm.LeaveFutureOut(2)}
    return sm.Ensemble(members, exclude_shocks=True, anchor=anchor, **options).fit(data, seed=1)


def scheme(last_national_year):
    """A nation with almost no spread, so that the ratio's shows."""
    nation = population(years=range(1985, last_national_year + 1), exposure=1e6)
    wandering = np.exp(np.random.default_rng(0).normal(0, 0.03, TRAIN.years.size).cumsum())
    data = from_arrays(20 * TRAIN.deaths.values * wandering, 1e6, TRAIN.ages, TRAIN.years)
    fit = sm.Relative(nation, Trend(scale=0.001)).fit(data, seed=1)
    # The ratio's walk is small beside its drifts, and is enlarged so that it shows too.
    return replace(fit, _projection=fit._projection._replace(walk=10 * fit._projection.walk))


def outside_draws():
    return sm.External({2004: Trend().fit(TRAIN, seed=1).forecast(12, draws=2000).rates}).fit(TRAIN, seed=1)


def projected_table():
    table = pd.Series(0.008 * 1.1 ** np.arange(12), TRAIN.ages)
    return sm.project(table, Trend().fit(TRAIN, seed=1).forecast(12, draws=2000), base_year=2000).fit


COMPOSED = {
    "recommended": lambda: sm.recommended(ages=(62, 69)).fit(TRAIN, seed=1),
    "shocked": lambda: shocked_ensemble(None),
    "shocked and anchored": lambda: shocked_ensemble("smooth"),
    "scheme": lambda: scheme(2004),
    "scheme that ends first": lambda: scheme(2006),
    "scheme that ends last": lambda: scheme(2002),
    "external": outside_draws,
    "projected table": projected_table,
}


def moments(components):
    """The mean and the standard deviation by (age, year) of the log rate that the marginals describe."""
    first = second = 0
    for weight, part in components:
        mean, variance = part.mean, part.sd**2
        if (shape := part.dispersion) is not None:
            mean = mean + (special.digamma(shape) - np.log(shape))[:, None, None]
            variance = variance + special.polygamma(1, shape)[:, None, None]
        first = first + weight * np.average(mean, axis=0, weights=part.weights)
        second = second + weight * np.average(mean**2 + variance, axis=0, weights=part.weights)
    return first, np.sqrt(second - first**2)


def assert_three_views_agree(fit, jump_off):
    forecast = fit.forecast(12, draws=8000, seed=2, jump_off=jump_off)
    drawn, distribution = np.log(forecast.all_rates.values), forecast.distribution
    assert distribution is forecast.distribution, "it is the distribution, and not the draws smoothed"
    mean, sd = moments(distribution.marginals(12))
    # Marginals that are smoothed from 2,000 draws have errors of 0.022 standard deviations.
    assert np.abs((drawn.mean(axis=0) - mean) / sd).max() < 0.11
    assert np.abs((distribution.centre(12).values - mean) / sd).max() < 0.11
    assert drawn.std(axis=0) == pytest.approx(sd, rel=0.1)
    assert (drawn.std(axis=0) / sd).mean(axis=0) == pytest.approx(1, abs=0.05)
    # With this much exposure, the density of the deaths is that of the rate.
    cell, exposure = {"age": fit.data.ages[3], "year": 2006}, 1e9
    grid = mean[3, 1] + sd[3, 1] * np.linspace(-1, 1, 9)
    cells = [
        from_arrays([[count]], exposure, *([label] for label in cell.values()))
        for count in exposure * np.exp(grid)
    ]
    density = np.exp([forecast.log_density(one).item() for one in cells] + grid) * exposure
    assert np.trapezoid(density, grid) == pytest.approx(
        np.mean(np.abs(drawn[:, 3, 1] - mean[3, 1]) < sd[3, 1]), abs=0.05
    )


def test_a_models_draws_density_and_centre_agree(model):
    assert_three_views_agree(fitted(model), "fitted")


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
@pytest.mark.parametrize("name", COMPOSED)
def test_a_composed_forecasts_draws_density_and_centre_agree_from_either_jump_off(name, tmp_path):
    fit = COMPOSED[name]()
    assert_three_views_agree(fit, "fitted")
    fit.save(tmp_path / "fit.nc")
    xr.testing.assert_identical(*(one.forecast(3, draws=9).rates for one in (fit, load(tmp_path / "fit.nc"))))
    if name.startswith(("scheme", "recommended")):
        assert_three_views_agree(fit, "observed")
        plain, moved = (fit.forecast(2, draws=9, jump_off=way).rates for way in ("fitted", "observed"))
        error = (fit.data.rates / fit.fitted_rates).values[:, -1:]
        assert (moved / plain).values == pytest.approx(np.broadcast_to(error, plain.shape))


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
def test_a_member_that_is_given_an_excess_is_also_given_the_doubt_about_its_fading():
    level = np.log(under(shocked_ensemble(None), "sure", 1).rates.values).mean(axis=(1, 2))
    assert level.std() == pytest.approx(np.log(1.4) * stats.beta(2.5, 2).std(), rel=0.25)
