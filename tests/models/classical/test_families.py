import numpy as np
import pytest
from scipy import linalg, signal

import stackmort as sm
from benchmarks.harness import stanmomo
from stackmort.core.model import Purpose
from tests.models.classical.test_density import allowed_cohort_effects
from tests.synthetic import from_arrays, population

LIKE = population(ages=range(60, 80), years=range(1980, 2010), exposure=200_000.0)


QUICK = {"draws": 125, "min_ess": 50}
M8 = sm.GAPC(age_level=False, period=("flat", "slope"), cohort=lambda age: 110 - age, **QUICK)
TWO_FACTORS = sm.GAPC(period=("free", "free"), **QUICK)


def known_parameters(model, rng):
    factors = len(model.period)
    units = np.array([1 / 20 if term == "curve" else 1 for term in model.period])
    truth = {
        "drift": np.array([-0.02, 0.0004, -0.0002])[:factors] * units,
        "period_scale": np.array([0.015, 0.0012, 0.0015])[:factors] * units,
        "dispersion": np.array(900.0),
    }
    correlation = np.array([[1, 0.5, -0.2], [0.5, 1, 0.1], [-0.2, 0.1, 1]])[:factors, :factors]
    if factors > 1:
        truth["period_correlation"] = correlation[np.tril_indices(factors, -1)]
    steps = (
        truth["period_scale"][:, None] * np.linalg.cholesky(correlation) @ rng.standard_normal((factors, 30))
    )
    if model.index == "ar1":
        truth["period_persistence"] = np.array(0.5)
        steps = signal.lfilter([1], [1, -0.5], steps)
    period = np.cumsum(truth["drift"][:, None] + steps, axis=1)
    truth["period"] = period - period.mean(axis=1, keepdims=True)
    if model.age_level:
        truth["level"] = -4.3 + 0.095 * (LIKE.ages - 65)
    else:
        truth["period"] += np.array([[-3.9], [0.095], [0.0008]])[:factors]
    if "free" in model.period:
        truth["loading"] = np.linspace(2.3, -0.3, 20)  # the oldest ages get worse
    if model.cohort:
        scale = 0.025 / 40 if callable(model.cohort) else 0.025
        truth["cohort_scale"], truth["cohort_persistence"] = np.array(scale), np.array(0.8)
        # A stationary AR(1), given that it has nothing that the other terms hold.
        covariance = scale**2 / (1 - 0.8**2) * linalg.toeplitz(0.8 ** np.arange(49))
        free = np.linalg.cholesky(covariance) @ rng.standard_normal(49)
        held = linalg.null_space(allowed_cohort_effects("M8" if model is M8 else model.name, LIKE).T)
        given = np.linalg.solve(held.T @ covariance @ held, held.T @ free)
        truth["cohort_effect"] = free - covariance @ held @ given
    return truth


@pytest.mark.parametrize(
    "model",
    [
        *(cls(**QUICK) for cls in (sm.LC, sm.RH, sm.APC, sm.CBD, sm.M6, sm.M7, sm.Plat)),
        M8,
        sm.GAPC(period=("flat",), cohort="flat", index="ar1", **QUICK),
    ],
    ids=repr,
)
def test_known_parameters_are_recovered_with_intervals_that_cover(model):
    errors = []
    # The errors of one data set move together, so coverage is counted over several.
    # M8's nearly all follow the trend of its cohort effect, so it needs more.
    for seed in range(8 if model is M8 else 3):
        truth = known_parameters(model, np.random.default_rng(seed))
        fit = model.fit(model.simulate(truth, LIKE, seed=10 + seed), seed=seed)
        assert fit.diagnostics.ok
        assert set(fit.posterior) == set(truth)
        mean, sd = fit.posterior.mean(("chain", "draw")), fit.posterior.std(("chain", "draw"))
        errors += [np.ravel((mean[name] - value) / sd[name]) for name, value in truth.items()]
        assert np.abs(mean["period"] - truth["period"]).max() < (0.08 if model is M8 else 0.04)
    errors = np.concatenate(errors)
    assert np.abs(errors).max() < 4.5
    assert np.mean(np.abs(errors) < 1.96) > 0.9
    assert 0.75 < errors.std() < 1.25  # and the intervals are not merely wide


def test_simulated_deaths_have_the_models_mean_and_variance():
    given = {"level": np.full(20, -4.0), "period": np.zeros(30), "loading": np.ones(20), "dispersion": 50.0}
    mean = 200_000 * np.exp(-4)
    for family, variance in (("poisson", mean), ("negative_binomial", mean + mean**2 / 50)):
        deaths = sm.LC(family=family).simulate(given, LIKE, seed=1).deaths.values
        assert deaths.mean() == pytest.approx(mean, abs=4 * np.sqrt(variance / 600))
        assert deaths.var() == pytest.approx(variance, rel=0.2)


def test_paths_that_are_not_given_are_drawn_from_their_processes():
    given = {
        "level": [-4, 0.1],
        "drift": [-0.03, 0],
        "period_scale": [0.002, 1e-5],
        "period_correlation": 0.3,
    }
    given |= {"cohort_scale": 0.002, "cohort_persistence": 0.5}
    log_rates = np.log(sm.M6(family="poisson").simulate(given, LIKE, seed=1).rates.values)
    assert np.diff(log_rates.mean(axis=0)).mean() == pytest.approx(-0.03, abs=0.002)
    assert np.diff(log_rates.mean(axis=1)).mean() == pytest.approx(0.1, abs=0.002)
    with pytest.raises(sm.InputError, match="no 'dispersion'"):
        sm.M6().simulate(given, LIKE)
    with pytest.raises(sm.InputError, match=r"level has the shape \(2,\)"):
        sm.APC().simulate(given, LIKE)


def test_a_fit_simulates_data_like_its_own_and_a_changed_prior_moves_it():
    data = population(ages=range(60, 66), years=range(2000, 2010))
    fit = sm.LC(priors=sm.Priors(drift_mean=0.05, drift_sd=0.0005), draws=100, min_ess=50).fit(data, seed=1)
    assert fit.posterior["drift"].mean() == pytest.approx(0.05, abs=0.002)
    assert np.abs(np.log(fit.model.simulate(fit, seed=2).deaths / data.deaths)).mean() < 0.1


def test_a_fit_that_is_too_short_tries_longer_and_then_warns():
    data = population(ages=range(60, 64), years=range(2000, 2007))
    assert sm.LC(draws=100).fit(data, seed=1).diagnostics.figures["draws"] > 400
    with pytest.warns(sm.ConvergenceWarning, match="effective sample size is .* below 400"):
        fit = sm.LC(chains=2, draws=10).fit(data, seed=1)
    assert not fit.diagnostics.ok
    assert fit.diagnostics.figures["draws"] == 2 * 95


def test_a_short_fit_is_judged_by_its_own_goal():
    data = population(ages=range(60, 64), years=range(2000, 2007))
    fit = sm.LC(draws=100, min_ess=50).fit(data, seed=1)
    assert fit.diagnostics.ok
    assert fit.diagnostics.figures["draws"] == 400


@pytest.mark.parametrize("cls", [sm.LC, sm.APC])
def test_a_validation_fit_takes_fewer_draws_and_scores_as_the_full_one(cls):
    data = population()
    train = data.sel(year=slice(1990, 2004))
    full, cheap = (model.fit(train, seed=1) for model in (cls(), cls().adapted_to(Purpose(quick=True))))
    assert cheap.diagnostics.ok
    assert cheap.diagnostics.figures["draws"] < 1000
    gap = cheap.forecast(5, draws=1).log_density(data) - full.forecast(5, draws=1).log_density(data)
    assert np.abs(gap).mean() < 0.03


def test_validation_keeps_the_options_and_a_wish_for_more_draws():
    cheap = sm.LC(family="poisson", priors=sm.Priors(drift_sd=0.01)).adapted_to(Purpose(quick=True))
    assert (cheap.family, cheap.priors.drift_sd) == ("poisson", 0.01)
    assert sm.LC(draws=2000).adapted_to(Purpose(quick=True)) == sm.LC(draws=2000)


def test_an_open_age_group_has_no_cohort_effect():
    data = population(ages=range(84, 91), age_width=[1] * 6 + [np.inf])
    fit = sm.APC().fit(data, seed=1)
    mean = fit.posterior.mean(("chain", "draw"))
    assert fit.posterior["cohort"].values[[0, -1]].tolist() == [1990 - 89, 2009 - 84]
    expected = (mean["level"].sel(age=90) + mean["period"][0]).values
    assert np.log(fit.fitted_rates.sel(age=90).values) == pytest.approx(expected, abs=0.003)


@pytest.mark.parametrize(
    ("model", "ages", "message"),
    [
        (sm.CBD(), range(0, 12), "straight line in age.*--ages 50-90"),
        (sm.M7(), range(0, 12), "gentle curve in age.*--ages 50-90"),
        (sm.M6(), range(50, 100, 5), "single years of age"),
        (sm.Plat(), range(60, 63), "at least 4 ages"),
    ],
)
def test_a_model_says_why_it_does_not_suit_the_ages(model, ages, message):
    with pytest.raises(sm.UnsuitableDataError, match=message):
        model.fit(population(ages=ages))


def test_an_age_and_last_years_with_no_data_are_forecast_as_if_they_had_some():
    deaths = LIKE.deaths.values.astype(float)
    deaths[7] = deaths[:, -2:] = np.nan
    holed = sm.RH(**QUICK).fit(from_arrays(deaths, 2e5, LIKE.ages, LIKE.years), seed=1).forecast(3)
    short = sm.RH(**QUICK).fit(LIKE.sel(year=slice(None, 2007)), seed=1).forecast(5)
    ours, theirs = np.log(holed.rates), np.log(short.rates.sel(year=slice(2010, None)))
    assert np.abs(ours.mean("draw") - theirs.mean("draw")).max() < 0.02
    np.testing.assert_allclose(ours.std("draw"), theirs.std("draw"), rtol=0.15)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.LC(family="poison"), "Did you mean 'poisson'"),
        (lambda: sm.GAPC(period=("fre",)), "Did you mean 'free'"),
        (lambda: sm.GAPC(period=()), "at least one period term"),
        (lambda: sm.GAPC(index="ar2"), "ar1"),
        (lambda: sm.GAPC(period=("flat", lambda age: 2)).fit(LIKE), "a mix of the other period terms"),
        (lambda: sm.GAPC(cohort=lambda age: max(50 - age, 0)).fit(LIKE), "is zero"),
        (lambda: sm.GAPC(cohort=lambda age: age[:3]).fit(LIKE), "one finite number for each of the ages"),
        (lambda: sm.LC(draws=2.5), "draws must be a whole number"),
        (lambda: sm.LC(min_ess=3), "min_ess must be"),
        (lambda: sm.LC(priors={"drift_sd": 1}), "Priors"),
        (lambda: sm.Priors(drift_sd=-1), "drift_sd must be a positive"),
        (lambda: sm.Priors(persistence=1.2), "between 0 and 1"),
    ],
)
def test_a_wrong_option_is_named(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()


@pytest.mark.parametrize("cls", [sm.LC, sm.CBD])
def test_the_french_forecast_agrees_with_stanmomos(cls, shared):
    data = sm.read(*(shared / "data/hmd").glob("FRATNP.*"), sex="male")
    fit = cls().fit(data.sel(age=slice(50, 90), year=slice(1979, 2008)), seed=1)
    ours = fit.forecast().to_dataframe().set_index(["year", "age"]).pipe(np.log)
    theirs = stanmomo("france-forecast", index_col=[0, 1, 2]).loc[cls.__name__]
    width = theirs["q975"] - theirs["q025"]
    assert ((ours["q500"] - theirs["q500"]).abs() / width).mean() < 0.05
    assert ((ours["q975"] - ours["q025"]) / width - 1).abs().mean() < 0.15


@pytest.mark.parametrize(
    ("shipped", "terms"),
    [
        (sm.LC, {}),
        (sm.APC, {"period": ("flat",), "cohort": "flat"}),
        (sm.M6, {"period": ("flat", "slope"), "cohort": "flat", "age_level": False}),
    ],
)
def test_gapc_with_the_terms_of_a_shipped_model_is_that_model(shipped, terms):
    data = population(ages=range(60, 66), years=range(2000, 2010))
    ours, theirs = (model.fit(data, seed=1) for model in (sm.GAPC(**terms, **QUICK), shipped(**QUICK)))
    assert ours.forecast(5, draws=20).rates.equals(theirs.forecast(5, draws=20).rates)


def test_two_free_factors_recover_the_rates_and_both_patterns_over_age():
    rng, hump = np.random.default_rng(0), np.exp(-(((LIKE.ages - 70) / 4) ** 2)) - 0.35
    loadings = np.column_stack([np.linspace(1.5, 0.5, 20), hump])
    period = np.cumsum(rng.normal([[-0.02], [0]], [[0.015], [0.04]], (2, 30)), axis=1)
    truth = (-4.3 + 0.095 * (LIKE.ages - 65))[:, None] + loadings @ period
    fit = TWO_FACTORS.fit(from_arrays(rng.poisson(2e5 * np.exp(truth)), 2e5, LIKE.ages, LIKE.years), seed=1)
    assert fit.diagnostics.ok
    draws = np.concatenate(fit.model.posterior_log_rates(fit))
    assert 0.7 < ((draws.mean(axis=0) - truth) / draws.std(axis=0)).std() < 1.2
    found = fit.posterior[["loading", "loading_2"]].mean(("chain", "draw")).to_dataframe()
    assert np.degrees(linalg.subspace_angles(found, loadings)).max() < 12
    with pytest.raises(sm.InputError, match="centres the prior"):
        fit.log_marginal_likelihood()


def test_the_units_of_a_function_do_not_matter_and_its_fit_forecasts_without_it(tmp_path):
    data = population(ages=range(60, 66), years=range(2000, 2010))
    fit, scaled = (
        sm.GAPC(
            period=("flat", lambda age, n=n: n * max(63 - age, 0)), cohort=lambda age, n=n: n * age, **QUICK
        ).fit(data, seed=1)
        for n in (1, 1000)
    )
    ours, theirs = (np.log(one.forecast(10).rates) for one in (fit, scaled))
    assert np.abs(ours.mean("draw") - theirs.mean("draw")).max() < 0.015
    np.testing.assert_allclose(ours.std("draw"), theirs.std("draw"), rtol=0.15)
    fit.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert np.log(loaded.forecast(10).rates).identical(ours)
    assert "level(x) + period_1(t) + lambda(x) period_2(t) + lambda(x) cohort" in loaded.model.description


def test_the_density_of_steps_that_persist_has_the_mean_and_spread_of_their_draws():
    model = sm.GAPC(period=("flat",), cohort=lambda age: age - 55, index="ar1", **QUICK)
    given = {"level": np.full(20, -4.0), "drift": -0.02, "period_scale": 0.02, "period_persistence": 0.7}
    given |= {"cohort_scale": 0.002, "cohort_persistence": 0.8, "dispersion": 1e4}
    fit = model.fit(model.simulate(given, LIKE, seed=3), seed=1)
    assert fit.posterior["period_persistence"].mean() > 0.3
    drawn, parts = np.log(fit.forecast(15, draws=20_000).rates.values), model.marginals(fit, 15)
    sd = np.sqrt(parts.mean.var(axis=0) + (parts.sd**2).mean(axis=0) + np.mean(1 / parts.dispersion))
    assert np.abs((drawn.mean(axis=0) - parts.mean.mean(axis=0)) / sd).max() < 0.05
    np.testing.assert_allclose(drawn.std(axis=0), sd, rtol=0.03)
