"""The Stan program against the models as SciPy writes them, and other numerics with a known answer."""

import subprocess
import sys
from functools import cache, partial

import numpy as np
import pytest
import stanli
from hypothesis import given
from hypothesis import strategies as st
from scipy import linalg, special, stats

import stackmort as sm
from stackmort.models.classical.design import Design
from stackmort.models.classical.priors import standard_log_rates
from stackmort.models.classical.quadrature import count_quadrature
from stackmort.models.classical.structure import Structure
from stackmort.models.classical.warm_start import warm_start
from stackmort.stan.bound import by_name
from stackmort.stan.embedded import Embedded
from tests.synthetic import from_arrays, population

MODELS = {cls.__name__: cls for cls in (sm.LC, sm.RH, sm.APC, sm.CBD, sm.M6, sm.M7, sm.Plat)} | {
    "M8": partial(
        sm.GAPC, age_level=False, period=("flat", "slope"), cohort=lambda age: 110 - age, index="ar1"
    ),
    "full RH": partial(sm.GAPC, cohort="free"),
}
PRIORS = sm.Priors(level_sd=1.3, drift_mean=-0.01, correlation_shape=1.5, persistence=0.7, scale_spread=0.6)


def ragged_data():
    data = population(ages=range(60, 69), years=range(2000, 2011))
    deaths = data.deaths.values + np.random.default_rng(0).uniform(size=(9, 11))
    deaths[0, 0], deaths[3, 4], deaths[:, 7] = 0, np.nan, np.nan
    return from_arrays(deaths, data.exposure.values, data.ages, data.years)


def scipy_log_density(name, family, data, p):
    """The joint density of the deaths and of the parameters listed by `free_parameters`."""
    x, t = data.ages[:, None], data.years[None]
    centred, k = x - x.mean(), p["period"]
    born = t - x - (t - x).min()
    predictors = {
        "LC": lambda: p["level"][:, None] + p["loading"][:, None] * k[0],
        "APC": lambda: p["level"][:, None] + k[0],
        "CBD": lambda: k[0] + centred * k[1],
        "M7": lambda: k[0] + centred * k[1] + (centred**2 - np.mean(centred**2)) * k[2],
        "Plat": lambda: p["level"][:, None] + k[0] - centred * k[1] + np.maximum(-centred, 0) * k[2],
    }
    log_rate = predictors[{"RH": "LC", "full RH": "LC", "M6": "CBD", "M8": "CBD"}.get(name, name)]()
    if name not in ("LC", "CBD"):
        loading = 110 - x if name == "M8" else p.get("cohort_loading", np.ones(len(x)))[:, None]
        log_rate = log_rate + loading * p["cohort_effect"][born]
    seen = data.observed.values
    d, mean = data.deaths.values[seen], (data.exposure.values * np.exp(log_rate))[seen]

    def log_normal(value, median):
        return stats.lognorm(PRIORS.scale_spread, scale=median).logpdf(value).sum()

    if family == "poisson":
        total = stats.gamma(d + 1).logpdf(mean).sum()  # the Poisson mass, for any real count
    else:
        phi = p["dispersion"]
        total = (
            stats.beta(phi, d + 1).logpdf(phi / (phi + mean)) + np.log(phi / (phi + mean) / (d + phi))
        ).sum()
        total += log_normal(phi**-0.5, PRIORS.overdispersion)

    factors = len(k)
    units = np.array([1, 1 / 20] if name == "M7" else [1] * (factors - 1))
    standard = standard_log_rates(data.ages + 0.5)
    if "level" in p:
        total += stats.norm(standard, PRIORS.level_sd).logpdf(p["level"]).sum()
    else:
        prior = stats.norm(
            [standard.mean(), PRIORS.slope_mean, 0][:factors], [PRIORS.level_sd, *PRIORS.slope_sd * units]
        )
        total += prior.logpdf(k[:, seen.any(axis=0)].mean(axis=1)).sum()
    for free in {"loading", "cohort_loading"} & set(p):
        projection = np.eye(len(x)) - 1 / len(x)
        prior = stats.multivariate_normal(
            np.ones(len(x)), PRIORS.loading_sd**2 * projection, allow_singular=True
        )
        total += prior.logpdf(p[free])

    total += stats.norm(PRIORS.drift_mean, PRIORS.drift_sd).logpdf(p["drift"][0])
    total += stats.norm(0, PRIORS.slope_drift_sd * units).logpdf(p["drift"][1:]).sum()
    total += log_normal(p["period_scale"][0], PRIORS.period_scale) + log_normal(
        p["period_scale"][1:], PRIORS.slope_scale * units
    )
    correlation = np.eye(factors)
    if factors > 1:
        correlation[np.tril_indices(factors, -1)] = p["period_correlation"]
        correlation = correlation + correlation.T - np.eye(factors)
        # The LKJ constant, from equation 16 of Lewandowski, Kurowicka and Joe (2009).
        left = factors - np.arange(1, factors)
        shape = PRIORS.correlation_shape + (left - 1) / 2
        constant = (left * ((2 * shape - 1) * np.log(2) + special.betaln(shape, shape))).sum()
        total += (PRIORS.correlation_shape - 1) * np.linalg.slogdet(correlation)[1] - constant
    standard_steps = (np.diff(k).T - p["drift"]) / p["period_scale"]
    rho = p.get("period_persistence", 0)
    over_years = linalg.toeplitz(rho ** np.arange(len(standard_steps))) / (1 - rho**2)
    total += stats.matrix_normal(rowcov=over_years, colcov=correlation).logpdf(standard_steps)
    total -= len(standard_steps) * np.log(p["period_scale"]).sum()
    if "period_persistence" in p:
        total += stats.norm(0, PRIORS.step_persistence_spread).logpdf(np.arctanh(rho))

    if "cohort_effect" in p:
        rho, allowed = p["cohort_persistence"], allowed_cohort_effects(name, data)
        covariance = p["cohort_scale"] ** 2 / (1 - rho**2) * linalg.toeplitz(rho ** np.arange(len(allowed)))
        conditional = np.linalg.inv(allowed.T @ np.linalg.inv(covariance) @ allowed)
        assert allowed @ allowed.T @ p["cohort_effect"] == pytest.approx(p["cohort_effect"], abs=1e-10)
        total += stats.multivariate_normal(cov=conditional).logpdf(allowed.T @ p["cohort_effect"])
        total += log_normal(
            p["cohort_scale"], PRIORS.cohort_scale / (np.mean(loading**2) ** 0.5 if name == "M8" else 1)
        )
        total += stats.norm(special.logit(PRIORS.persistence), PRIORS.persistence_spread).logpdf(
            special.logit(rho)
        )
    return total


def allowed_cohort_effects(name, data):
    born = (data.years - data.ages[:, None])[data.observed.values]
    cohorts = np.arange(data.years[0] - data.ages[-1], data.years[-1] - data.ages[0] + 1)
    if name == "M8":  # Only a level can be imitated.
        ages = np.broadcast_to(data.ages[:, None], data.observed.shape)[data.observed.values]
        return linalg.null_space([(born == cohorts[:, None]) @ (110 - ages) ** 2])
    cells = (born == cohorts[:, None]).sum(axis=1)
    return linalg.null_space(
        [cells * (cohorts - cohorts.mean()) ** n for n in range(3 if name in ("M7", "Plat") else 2)]
    )


def free_parameters(name, data, p):
    free = [np.diff(p["period"]), p["drift"], p["period_scale"], p.get("period_correlation", [])]
    free.append(p["level"] if "level" in p else p["period"][:, data.observed.values.any(axis=0)].mean(axis=1))
    for loading in sorted({"loading", "cohort_loading"} & set(p)):
        free.append(p[loading] @ linalg.null_space(np.ones((1, data.ages.size))))
    if "period_persistence" in p:
        free.append(np.arctanh(p["period_persistence"]))
    if "dispersion" in p:
        free.append(p["dispersion"] ** -0.5)
    if "cohort_effect" in p:
        effect = p["cohort_effect"] @ allowed_cohort_effects(name, data)
        free += [effect, p["cohort_scale"], special.logit(p["cohort_persistence"])]
    return np.concatenate([np.ravel(values) for values in free])


@pytest.mark.parametrize("family", ["negative_binomial", "poisson"])
@pytest.mark.parametrize("name", MODELS)
def test_the_stan_log_density_is_scipys_with_every_constant(name, family):
    data, model = ragged_data(), MODELS[name](family=family, priors=PRIORS)
    given = warm_start(Design(Structure(model, data)))
    program = stanli.bridgestan_model(mir=translated(), data=given)
    columns = program.param_names(include_tp=True)

    def parameters(points):
        table = np.array([[program.param_constrain(point, include_tp=True) for point in points]])
        draws = model._parameters(by_name(columns, table))
        return [{key: values[0, row] for key, values in draws.items()} for row in range(len(points))]

    for point in np.random.default_rng(1).standard_normal((2, given["n_white"])):
        steps = 1e-5 * np.eye(point.size)
        above, below = (
            [free_parameters(name, data, p) for p in parameters(point + way)] for way in (steps, -steps)
        )
        jacobian = np.linalg.slogdet(np.subtract(above, below) / 2e-5)[1]
        expected = scipy_log_density(name, family, data, *parameters([point])) + jacobian
        assert program.log_density_gradient(point)[0] == pytest.approx(expected, abs=1e-4)


@cache
def translated():
    return stanli.stan_to_mir(sm.LC().stan_code)


@given(st.integers(0, 10_000), st.floats(-1, 12), st.floats(-2, 14))
def test_the_quadrature_sums_log_gammas_as_the_counts_do(seed, log_largest, log_dispersion):
    rng = np.random.default_rng(seed)
    deaths = np.round(np.exp(rng.uniform(-4, log_largest, 2000)), 2) * (rng.uniform(size=2000) > 0.1)
    nodes, weights = count_quadrature(deaths)
    phi = np.exp(log_dispersion)
    exact = (special.gammaln(deaths + phi) - special.gammaln(phi)).sum()
    assert weights @ (special.gammaln(nodes + phi) - special.gammaln(phi)) == pytest.approx(
        exact, rel=1e-11, abs=1e-4
    )


def test_the_program_runs_on_a_thread_that_stanli_did_not_start():
    """A Stan function that needs the autodiff tape would crash there, so this runs in its own process."""
    script = """
from concurrent.futures import ThreadPoolExecutor
import stanli  # the thread that loads it gets a tape
import stackmort as sm
from tests.synthetic import population
def fit(model):
    for ages, years in [(5, 8), (40, 35)]:
        model.fit(population(ages=range(50, 50 + ages), years=range(1980, 1980 + years)), seed=1)
options = {"chains": 1, "draws": 200, "min_ess": 20}
models = [kind(**options) for kind in (sm.LC, sm.RH, sm.APC, sm.CBD, sm.M6, sm.M7)]
models += [sm.Plat(family="poisson", **options), sm.GAPC(cohort="free", index="ar1", **options)]
print(len(list(ThreadPoolExecutor(2).map(fit, models))))
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stdout) == (0, "8\n"), done.stderr[-2000:]


def test_the_marginal_likelihood_agrees_with_importance_sampling():
    data = population(ages=range(60, 64), years=range(2000, 2007))
    model = sm.APC()
    estimate = model.fit(data, seed=1).log_marginal_likelihood()
    given = warm_start(Design(Structure(model, data)))
    proposal = stats.multivariate_t(shape=1.1 * np.eye(given["n_white"]), df=12, seed=1)
    points = proposal.rvs(20_000)
    log_weights = Embedded(model.stan_code, given).evaluate(points)[0] - proposal.logpdf(points)
    weights = np.exp(log_weights - estimate.value)
    assert estimate.error < 0.05
    assert weights.mean() == pytest.approx(1, abs=4 * np.hypot(estimate.error, stats.sem(weights)))


def test_the_warm_start_is_near_the_posterior_in_every_direction():
    data, model = population(ages=range(60, 66), years=range(2000, 2010)), sm.Plat(family="poisson")
    white = np.concatenate(model._sample(Structure(model, data), seed=1)[0]["z"]).T
    assert np.abs(white.mean(axis=1)).max() < 1
    variances = np.linalg.eigvalsh(np.cov(white))
    assert 0.45 < variances[0] < variances[-1] < 2.1


@pytest.mark.parametrize(
    ("terms", "count"),
    [
        ({"period": ("flat",), "cohort": "flat"}, 2),
        ({"period": ("flat", "slope"), "cohort": "flat"}, 3),
        ({"period": ("flat", "slope", np.square), "cohort": "flat", "age_level": False}, 3),
        ({"period": ("flat", "slope"), "cohort": lambda age: 110 - age, "age_level": False}, 1),
        ({"period": ("flat",), "cohort": np.sqrt, "age_level": False}, 0),
        # A level, and an exponential in the year of birth, which no count of powers would find.
        ({"period": (lambda age: np.exp(age / 10),), "cohort": "flat"}, 2),
    ],
)
def test_the_cohort_constraints_are_as_many_as_the_design_matrix_lacks_in_rank(terms, count):
    like = population(ages=range(60, 80), years=range(1980, 2010))
    structure = Structure(sm.GAPC(**terms), like)
    *period, loading = structure.shapes.values()
    others = [np.kron(shape[:, None], np.eye(30)) for shape in period]
    others += [np.kron(np.eye(20), np.ones((30, 1)))] * terms.get("age_level", True)
    born = (like.years - like.ages[:, None]).reshape(-1, 1)
    cohorts = (born == structure.cohorts) * np.repeat(loading, 30)[:, None]
    ranks = [np.linalg.matrix_rank(np.hstack(parts)) for parts in (others, [*others, cohorts])]
    assert structure.cohort_constraints.shape[1] == count == ranks[0] + 49 - ranks[1]
