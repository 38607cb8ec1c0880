"""The baselines against direct linear algebra, general optimisers and simulated truths."""

import numpy as np
import pytest
from scipy import optimize, stats

import stackmort as sm
from stackmort import (
    ConvergenceWarning,
    InputError,
    LeeCarterPoisson,
    LeeCarterSVD,
    RandomWalk,
    StackmortWarning,
    UnsuitableDataError,
)
from stackmort.models.baselines import crude
from tests.synthetic import from_arrays, population


def rates_only(data):
    return sm.MortalityData.from_rates(data.rates)


def estimates(fit):
    return fit.posterior.isel(chain=0, draw=0)


def walks(exposure, *, step_sd, correlation, ages=30, years=60, seed=0):
    """Deaths about correlated random walks, and those walks."""
    rng = np.random.default_rng(seed)
    steps = np.sqrt(correlation) * rng.normal(size=years) + np.sqrt(1 - correlation) * rng.normal(
        size=(ages, years)
    )
    truth = -4 + np.cumsum(-0.01 + step_sd * steps, axis=1)
    return from_arrays(
        rng.poisson(exposure * np.exp(truth)), exposure, range(ages), range(1950, 1950 + years)
    ), truth


def test_the_svd_forecast_is_the_textbook_one():
    data = population()
    log_rates = np.log(data.rates.values)
    centred = log_rates - log_rates.mean(axis=1, keepdims=True)
    pattern = np.linalg.eigh(centred @ centred.T)[1][:, -1]
    index = pattern @ centred
    future = index[-1] + np.diff(index).mean() * np.arange(1, 6)
    fit = LeeCarterSVD().fit(data)
    expected = log_rates.mean(axis=1, keepdims=True) + np.outer(pattern, future)
    assert fit.model.marginals(fit, 5).mean[0] == pytest.approx(expected, abs=1e-10)
    assert estimates(fit)["loading"].sum() == pytest.approx(1)
    assert estimates(fit)["period"].sum() == pytest.approx(0, abs=1e-10)


def test_the_svd_gives_the_reference_error_for_japan(shared):
    files = (shared / f"data/hmd/JPN.{table}_1x1.txt" for table in ("Deaths", "Exposures"))
    data = sm.read(*files, sex="total").sel(age=slice(0, 99))
    fit = LeeCarterSVD().fit(data.sel(year=slice(1961, 2000)))
    errors = fit.model.marginals(fit, 18).mean[0] - np.log(data.rates.sel(year=slice(2001, 2018)).values)
    assert (errors**2).sum(axis=0).mean() == pytest.approx(3.238, abs=5e-4)


def test_least_squares_fills_the_holes_of_a_rank_one_table():
    rng = np.random.default_rng(0)
    table = rng.normal(size=(8, 1)) + np.outer(rng.uniform(0.5, 1.5, 8), rng.normal(size=12))
    rates = np.where(rng.random(table.shape) < 0.2, np.nan, np.exp(table - 8))
    with pytest.warns(StackmortWarning, match="Without counts"):
        fit = LeeCarterSVD(exclude_shocks=False).fit(
            rates_only(from_arrays(rates, 1.0, range(8), range(2000, 2012)))
        )
    assert np.log(fit.fitted_rates.values) == pytest.approx(table - 8, abs=1e-6)


def test_the_poisson_fit_is_the_maximum_that_a_general_optimiser_finds():
    data = population(ages=range(60, 65), years=range(2000, 2010), exposure=20_000.0)
    deaths, exposure = data.deaths.values + 0.25, data.exposure.values.copy()
    exposure[1, 3] = deaths[1, 3] = np.nan

    def log_rates(x):
        return x[:5, None] + np.outer(x[5:10], x[10:])

    def loss(x):
        expected = exposure * np.exp(log_rates(x))
        return np.nansum(expected - deaths + deaths * np.log(deaths / expected))

    best = optimize.minimize(loss, np.r_[np.full(5, -4.5), np.ones(5), np.linspace(0.1, -0.1, 10)]).x
    fit = LeeCarterPoisson().fit(from_arrays(deaths, exposure, data.ages, data.years))
    assert np.log(fit.fitted_rates.values) == pytest.approx(log_rates(best), abs=1e-4)


def test_the_poisson_fit_says_when_the_deaths_vary_more_than_it_allows():
    with pytest.warns(StackmortWarning, match="too narrow"):
        LeeCarterPoisson().fit(population(exposure=2e6))
    assert not LeeCarterPoisson().fit(population()).diagnostics.notes


def test_missing_last_years_are_years_of_the_forecast():
    data, model = population(), LeeCarterPoisson()
    short = model.marginals(model.fit(data.sel(year=slice(None, 2007))), 5)
    padded = model.marginals(model.fit(data.exclude_years([2008, 2009])), 3)
    assert padded.mean == pytest.approx(short.mean[..., 2:])
    assert padded.sd == pytest.approx(short.sd[..., 2:])


def test_drift_uncertainty_widens_the_variance_by_horizon_over_span():
    plain, wider = (LeeCarterPoisson(drift_uncertainty=flag).fit(population()) for flag in (False, True))
    expected = plain.model.marginals(plain, 19).sd[:, -1] * np.sqrt(1 + 19 / 19)
    assert wider.model.marginals(wider, 19).sd[:, -1] == pytest.approx(expected)
    assert np.log(wider.forecast(19, seed=1).rates[..., -1]).std("draw").values == pytest.approx(
        expected, rel=0.05
    )


def test_the_svd_leaves_poisson_noise_out_of_its_rates():
    data, truth = walks(5000.0, step_sd=0.015, correlation=1, years=100)
    found = estimates(LeeCarterSVD().fit(data))
    poisson_sd = np.sqrt(1 / data.deaths.values.mean())
    assert np.sqrt((found["noise_sd"] ** 2).mean()) < 0.35 * poisson_sd
    assert found["step_sd"] / 30 == pytest.approx(np.diff(truth[0]).std(), rel=0.35)
    with pytest.warns(StackmortWarning, match="too wide"):
        blind = estimates(LeeCarterSVD().fit(rates_only(data)))
    assert blind["step_sd"] > 2 * found["step_sd"]
    assert blind["loading"].values == pytest.approx(found["loading"].values)


def test_an_svd_of_pure_noise_is_replaced_and_said_so():
    rng = np.random.default_rng(0)
    data = from_arrays(rng.poisson(30, (20, 15)), 3000.0, range(20), range(2000, 2015))
    with pytest.warns(StackmortWarning, match="same trend"):
        fit = LeeCarterSVD().fit(data)
    assert np.abs(np.log(fit.fitted_rates.values / 0.01)).max() < 0.15


@pytest.mark.parametrize("model", [LeeCarterSVD(), LeeCarterPoisson()], ids=repr)
def test_an_age_with_almost_no_deaths_borrows_its_trend_and_keeps_its_total(model):
    data = population()
    deaths = data.deaths.values.copy()
    deaths[-1] = [3] + [0] * 19
    with pytest.warns(StackmortWarning, match="too few deaths at age 71"):
        fit = model.fit(from_arrays(deaths, data.exposure.values, data.ages, data.years))
    loading = estimates(fit)["loading"].values
    assert loading[:-1].min() < loading[-1] < loading[:-1].max()
    assert (fit.fitted_rates * data.exposure).sel(age=71).sum() == pytest.approx(3)


def test_a_year_with_no_deaths_at_all_is_reported_as_not_converged(monkeypatch):
    monkeypatch.setattr("stackmort.models.baselines.decomposition.MAX_SWEEPS", 20)
    data = population()
    deaths = data.deaths.values * (data.years != 2000)
    with pytest.warns(ConvergenceWarning, match="infinity"):
        LeeCarterPoisson().fit(from_arrays(deaths, data.exposure.values, data.ages, data.years))


def test_the_filter_agrees_with_conditioning_one_large_gaussian():
    rng, years = np.random.default_rng(0), np.arange(12)
    observed, noise = -4 + rng.normal(-0.02, 0.04, 12).cumsum(), rng.uniform(1e-4, 2e-3, 12)
    observed[[0, 5, 11]] = np.nan
    known = np.flatnonzero(np.isfinite(observed))
    mean = np.r_[np.nanmean(observed) - 0.01 * years, -0.01]
    weights, firsts, seconds, step_sds = [], [], [], np.geomspace(1e-3, 1, 300)
    for step_sd in step_sds:
        prior = 0.03**2 * np.outer(np.r_[years, 1], np.r_[years, 1])
        prior[:-1, :-1] += crude.START_SD**2 + step_sd**2 * np.minimum.outer(years, years)
        total = prior[np.ix_(known, known)] + np.diag(noise[known])
        gain = np.linalg.solve(total, prior[known]).T
        firsts.append(mean + gain @ (observed[known] - mean[known]))
        seconds.append(prior - gain @ prior[known] + np.outer(firsts[-1], firsts[-1]))
        likelihood = stats.multivariate_normal(mean[known], total).pdf(observed[known])
        weights.append(likelihood * stats.norm.pdf(np.log(step_sd / 0.02)))
    first = np.average(firsts, axis=0, weights=weights)
    covariance = np.average(seconds, axis=0, weights=weights) - np.outer(first, first)

    found = crude.filter_walks(observed[None], noise[None], (-0.01, 0.03))
    assert np.r_[found.log_rate[0], found.drift] == pytest.approx(first, abs=1e-5)
    ours = np.r_[found.last_sd**2, found.last_drift_covariance, found.drift_sd**2, found.step_sd**2]
    theirs = np.r_[covariance[-2, -2:], covariance[-1, -1], np.average(step_sds**2, weights=weights)]
    assert ours == pytest.approx(theirs, rel=2e-3)


@pytest.mark.parametrize("counts", [True, False])
def test_the_random_walk_finds_its_steps_beneath_larger_poisson_noise(counts):
    # In one population, the step's estimate has a standard error of about 10% and the correlation's of 0.17.
    populations = [walks(20_000.0, step_sd=0.03, correlation=0.5, years=100, seed=n)[0] for n in range(12)]
    found = [estimates(RandomWalk().fit(data if counts else rates_only(data))) for data in populations]
    assert np.mean([np.diff(np.log(data.rates.values)).std() for data in populations]) > 0.08
    assert np.mean([each["step_sd"] for each in found]) == pytest.approx(0.03, rel=0.1)
    if counts:
        assert np.mean([each["correlation"] for each in found]) == pytest.approx(0.5, abs=0.15)


def test_with_many_deaths_the_random_walk_goes_on_from_the_last_rate_at_each_ages_own_pace():
    rng, drifts = np.random.default_rng(0), np.linspace(-0.04, 0.01, 6)
    truth = -4 + rng.normal(drifts[:, None], 0.01, (6, 40)).cumsum(axis=1)
    fit = RandomWalk().fit(from_arrays(1e9 * np.exp(truth), 1e9, range(6), range(1970, 2010)))
    expected = truth[:, -1] + 10 * np.diff(truth).mean(axis=1)
    assert fit.model.marginals(fit, 10).mean[0, :, -1] == pytest.approx(expected, abs=2e-3)


def test_the_random_walks_draws_move_together_as_its_ages_did():
    fit = RandomWalk().fit(walks(1e7, step_sd=0.03, correlation=0.7)[0])
    drawn = np.log(fit.forecast(5, seed=1).rates.values[..., -1])
    assert np.corrcoef(drawn.T)[np.triu_indices(30, 1)].mean() == pytest.approx(0.7, abs=0.1)


@pytest.mark.parametrize(("mean", "bias"), [(0.5, 0.1), (2, 0.02), (20, 0.007)])
def test_log_rates_of_small_counts_are_far_less_biased_than_crude_ones(mean, bias):
    deaths = np.random.default_rng(0).poisson(mean, (100, 100))
    data = from_arrays(deaths, 1000.0, range(100), range(1900, 2000))
    log_rates, noise = crude.noisy_log_rates(data)
    assert np.average(log_rates, weights=1 / noise) == pytest.approx(np.log(mean / 1000), abs=bias)
    assert abs(crude.crude_log_rates(data).mean() - np.log(mean / 1000)) > 3 * bias


def test_unusable_options_and_data_are_refused():
    with pytest.raises(InputError, match="True or False"):
        LeeCarterSVD(drift_uncertainty="yes")
    with pytest.raises(UnsuitableDataError, match="enough deaths"):
        LeeCarterPoisson().fit(population(exposure=5.0))
    with pytest.raises(UnsuitableDataError, match="needs deaths and exposures"):
        LeeCarterPoisson().fit(rates_only(population()))
    rates = population().rates
    with pytest.raises(UnsuitableDataError, match="age 60 is zero"):
        RandomWalk().fit(sm.MortalityData.from_rates(rates.where(rates["age"] > 60, 0)))
