import arviz_stats
import numpy as np
import pytest
from scipy import stats

import stackmort as sm
from tests.synthetic import from_arrays, population
from tests.toys import Trend

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")
DATA = population(ages=range(60, 66), years=range(2000, 2010), exposure=300_000.0)
QUICK = {"chains": 2, "draws": 200, "min_ess": 50}


def without(cells):
    deaths = DATA.deaths.values.astype(float)
    deaths[cells] = np.nan
    return from_arrays(deaths, DATA.exposure.values, DATA.ages, DATA.years)


def test_the_likelihood_and_the_replicates_are_each_draws_negative_binomial():
    fit = sm.LC(**QUICK).fit(DATA.exclude_years([2003]), seed=1)
    tree, draws = fit.to_arviz(), fit.posterior
    groups = {"posterior", "sample_stats", "log_likelihood", "posterior_predictive", "observed_data"}
    assert set(tree.children) == groups
    assert tree["sample_stats/n_steps"].mean() == fit.diagnostics.figures["leapfrog_steps"]
    deaths = tree["observed_data"]["deaths"]
    np.testing.assert_array_equal(deaths, DATA.deaths.drop_sel(year=2003))
    mean = np.exp(draws["level"] + draws["loading"] * draws["period"].sum("factor")) * DATA.exposure
    mean, size = mean.drop_sel(year=2003).values, draws["dispersion"].values[..., None, None]
    truth = stats.nbinom(size, size / (size + mean))
    np.testing.assert_allclose(tree["log_likelihood"]["deaths"], truth.logpmf(deaths), rtol=1e-6)
    z = (tree["posterior_predictive"]["deaths"].values - mean) / truth.std()
    assert (z.mean(), z.std()) == pytest.approx((0, 1), abs=0.03)
    assert fit.to_arviz().identical(tree)


def test_arvizs_loo_takes_a_table_with_a_hole_and_matches_a_refit_without_a_cell():
    model = sm.CBD(family="poisson", **QUICK)
    tree = model.fit(without((0, 1)), seed=1).to_arviz()
    pointwise = arviz_stats.loo(tree, pointwise=True).elpd_i
    assert pointwise.size == 59
    cell = (tree["observed_data"]["age"] == 62) & (tree["observed_data"]["year"] == 2005)

    refit = model.fit(without(([0, 2], [1, 5])), seed=1)
    mean = np.exp(model.posterior_log_rates(refit)[..., 2, 5]) * 300_000
    exact = np.log(stats.poisson.pmf(DATA.deaths.values[2, 5], mean).mean())
    assert pointwise.values[cell].item() == pytest.approx(exact, abs=0.15)


@pytest.mark.parametrize(
    "model", [sm.LeeCarterSVD(), sm.Ensemble([Trend()], weighting="equal", validation=None)]
)
def test_a_model_without_a_pointwise_likelihood_says_what_to_do(model):
    with pytest.raises(sm.InputError, match=r"no pointwise likelihood.*backtest"):
        model.fit(DATA, seed=1).to_arviz()


def test_a_residual_is_the_signed_root_of_twice_the_lost_poisson_log_likelihood():
    data = without((0, 1))
    fit = sm.LeeCarterPoisson().fit(data, seed=1)
    deaths, expected = data.deaths.values, (fit.fitted_rates * data.exposure).values
    lost = stats.poisson.logpmf(deaths, deaths) - stats.poisson.logpmf(deaths, expected)
    np.testing.assert_allclose(fit.residuals, np.sign(deaths - expected) * np.sqrt(2 * lost), atol=1e-4)
    assert fit.residuals.dims == ("age", "year")

    fit = sm.LeeCarterSVD().fit(sm.MortalityData.from_rates(DATA.rates), seed=1)
    np.testing.assert_allclose(fit.fitted_rates * np.exp(fit.residuals), DATA.rates)
