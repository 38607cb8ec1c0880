import numpy as np
import pytest
from scipy import stats

import stackmort as sm
from benchmarks.harness import stanmomo
from stackmort.core.model import Purpose
from stackmort.models.classical import sampling
from stackmort.models.classical.engines import Chains
from stackmort.models.classical.processes import random_walk, sample_cohort_effect
from stackmort.models.classical.sampling import Goal
from stackmort.models.classical.structure import ClassicalStructure
from tests.synthetic import from_arrays, population

LIKE = population(ages=range(60, 80), years=range(1980, 2010), exposure=200_000.0)


def known_parameters(model, rng):
    structure = ClassicalStructure(model._terms, LIKE)
    factors = model._terms.factors
    units = np.where(np.equal(model._terms.degrees, 2), 1 / 20, 1)
    truth = {
        "drift": np.array([-0.02, 0.0004, -0.0002])[:factors] * units,
        "period_scale": np.array([0.015, 0.0012, 0.0015])[:factors] * units,
        "dispersion": np.array(900.0),
    }
    if factors > 1:
        truth["period_correlation"] = np.array([0.5, -0.2, 0.1])[: factors * (factors - 1) // 2]
    period = random_walk(
        {name: value[None] for name, value in truth.items()}, rng.standard_normal((1, factors, 30))
    )[0]
    truth["period"] = period - period.mean(axis=1, keepdims=True)
    if model._terms.has_age_level:
        truth["level"] = -4.3 + 0.095 * (LIKE.ages - 65)
    else:
        truth["period"] += np.array([[-3.9], [0.095], [0.0008]])[:factors]
    if model._terms.learns_loading:
        truth["loading"] = np.linspace(2.3, -0.3, 20)  # the oldest ages get worse
    if model._terms.cohort_constraints:
        truth["cohort_scale"], truth["cohort_persistence"] = np.array(0.025), np.array(0.8)
        truth["cohort_effect"] = sample_cohort_effect(structure, 0.025, 0.8, rng)
    return truth


@pytest.mark.parametrize("cls", [sm.LC, sm.RH, sm.APC, sm.CBD, sm.M6, sm.M7, sm.Plat])
def test_known_parameters_are_recovered_with_intervals_that_cover(cls):
    model, errors = cls(draws=125, min_ess=50), []
    # The errors of one data set move together, so coverage is counted over several.
    for seed in range(3):
        truth = known_parameters(model, np.random.default_rng(seed))
        fit = model.fit(model.simulate(truth, LIKE, seed=10 + seed), seed=seed)
        assert fit.diagnostics.ok
        assert set(fit.posterior) == set(truth)
        mean, sd = fit.posterior.mean(("chain", "draw")), fit.posterior.std(("chain", "draw"))
        errors += [np.ravel((mean[name] - value) / sd[name]) for name, value in truth.items()]
        assert np.abs(mean["period"] - truth["period"]).max() < 0.04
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


def test_the_marginal_likelihood_agrees_with_importance_sampling():
    data = population(ages=range(60, 64), years=range(2000, 2007))
    model = sm.APC()
    estimate = model.fit(data, seed=1).log_marginal_likelihood()
    start = model._warm_start(data)
    proposal = stats.multivariate_t(start.centre, 1.1 * start.covariance, df=12, seed=1)
    points = proposal.rvs(20_000)
    log_weights = np.array([start.program.evaluate(point)[0] for point in points]) - proposal.logpdf(points)
    weights = np.exp(log_weights - estimate.value)
    assert estimate.error < 0.05
    assert weights.mean() == pytest.approx(1, abs=4 * np.hypot(estimate.error, stats.sem(weights)))


def test_a_fit_that_is_too_short_tries_longer_and_then_warns():
    data = population(ages=range(60, 64), years=range(2000, 2007))
    assert sm.LC(draws=100).fit(data, seed=1).diagnostics.figures["draws"] > 400
    with pytest.warns(sm.ConvergenceWarning, match="effective sample size is .* below 400"):
        fit = sm.LC(chains=2, draws=10).fit(data, seed=1)
    assert not fit.diagnostics.ok
    assert fit.diagnostics.figures["draws"] == 2 * 10 * Goal().attempts[-1][-1]


def test_the_warm_start_is_near_the_posterior_in_every_direction():
    data, model = population(ages=range(60, 66), years=range(2000, 2010)), sm.Plat(family="poisson")
    start, posterior = model._warm_start(data), model.fit(data, seed=1).posterior
    draws = {name: values.values.reshape(-1, *values.shape[2:]) for name, values in posterior.items()}
    points = start.program.pack(start.design.coordinates(draws), (len(draws["drift"]),))
    white = np.linalg.solve(np.linalg.cholesky(start.covariance), (points - start.centre).T)
    assert np.abs(white.mean(axis=1)).max() < 1
    variances = np.linalg.eigvalsh(np.cov(white))
    assert 0.45 < variances[0] < variances[-1] < 2.1


def test_a_short_fit_is_judged_by_its_own_goal():
    data = population(ages=range(60, 64), years=range(2000, 2007))
    fit = sm.LC(draws=100, min_ess=50).fit(data, seed=1)
    assert fit.diagnostics.ok
    assert fit.diagnostics.figures["draws"] == 400


def test_the_laxest_goal_still_catches_chains_that_disagree_or_diverge():
    draws = np.random.default_rng(0).standard_normal((2, 100))

    def problems(draws, divergent):
        batch = Chains(draws, np.arange(200) < divergent, np.ones(200), 1.0)
        return " ".join(sampling._diagnose({"drift": draws}, [batch], Goal(20)).problems)

    assert not problems(draws, divergent=2)
    assert "for drift, above 1.2." in problems(draws + np.array([[0], [2]]), divergent=0)
    assert "20 of 200 transitions diverged" in problems(draws, divergent=20)


@pytest.mark.parametrize("cls", [sm.LC, sm.APC])
def test_a_validation_fit_takes_a_tenth_of_the_draws_and_scores_as_the_full_one(cls):
    data = population()
    train = data.sel(year=slice(1990, 2004))
    full, cheap = (model.fit(train, seed=1) for model in (cls(), cls().adapted_to(Purpose(quick=True))))
    assert cheap.diagnostics.ok
    assert cheap.diagnostics.figures["draws"] == 200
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


def test_an_age_with_no_data_is_refused():
    deaths = LIKE.deaths.values.copy()
    deaths[-1] = np.nan
    with pytest.raises(sm.UnsuitableDataError, match=r"Age 79 has no data.*--ages 60-78"):
        sm.LC().fit(from_arrays(deaths, 1e5, LIKE.ages, LIKE.years))


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.LC(family="poison"), "Did you mean 'poisson'"),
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
