"""Hierarchical stacking: what it recovers, and that it is the same wherever it is used."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from scipy.special import expit

import stackmort as sm
from stackmort.averaging.evidence import Evidence
from stackmort.averaging.hierarchical import learn_weights, mean_weights
from stackmort.averaging.log_odds import Cells, Prior, find_posterior
from tests.evaluation.studies import run
from tests.synthetic import from_arrays
from tests.toys import Trend

pytestmark = pytest.mark.filterwarnings("ignore:.*as separate countries")

CELLS = pd.MultiIndex.from_product(
    [[2000], range(50, 90), range(2001, 2011)], names=["origin", "age", "year"]
)
AGE, HORIZON = CELLS.get_level_values("age").to_numpy(), CELLS.get_level_values("year").to_numpy() - 2000


def scored(outcomes, **traits):
    """The evidence when member a forecasts N(-1, 1), and b forecasts N(1, 1)."""
    lpd = pd.DataFrame(stats.norm.logpdf(outcomes[:, None], [-1, 1]), CELLS, ["a", "b"])
    return Evidence(["a", "b"], lpd=lpd, **traits)


def simulated(share_of_a, seed, **traits):
    rng = np.random.default_rng(seed)
    return scored(rng.normal(np.where(rng.random(len(CELLS)) < share_of_a, -1, 1)), **traits)


def weights_of_a(evidence):
    return np.array([mean_weights(one)[0] for one in learn_weights(sm.Hierarchical(), evidence)])


def stacked_weights_of_a(evidence):
    return np.array([sm.stacking_weights(one.lpd)["a"] for one in evidence])


def test_shared_weights_are_recovered_better_than_by_each_population_alone():
    evidence = [simulated(0.7, seed) for seed in range(20)]
    errors = weights_of_a(evidence) - 0.7
    assert np.abs(errors).max() < 0.04
    assert errors.std() < 0.5 * stacked_weights_of_a(evidence).std()


def test_separate_weights_are_recovered():
    truth = np.array([0.1, 0.5, 0.9] * 4)
    found = weights_of_a([simulated(share, seed) for seed, share in enumerate(truth)])
    assert found == pytest.approx(truth, abs=0.1)


@pytest.mark.parametrize("populations", [1, 8])
@pytest.mark.parametrize("by", ["horizon", "age"])
def test_a_change_with_horizon_or_age_is_recovered_and_no_other_is_invented(by, populations):
    truth = expit({"horizon": 0.45 * (HORIZON - 5.5), "age": 0.1 * (AGE - 70)}[by])
    evidence = [simulated(truth, seed) for seed in range(populations)]
    found = learn_weights(sm.Hierarchical(by=("horizon", "age")), evidence)[0]["weight"].sel(member="a")
    assert np.abs(found.values.ravel() - truth).mean() < 0.07  # flat weights are 0.23 off


def test_an_error_common_to_a_populations_cells_is_not_taken_for_a_difference():
    rng = np.random.default_rng(0)
    walks = rng.normal(0, 0.4, (20, 10)).cumsum(axis=1)
    evidence = [scored(walk[HORIZON - 1] + rng.normal(0, 0.3, len(CELLS))) for walk in walks]
    assert stacked_weights_of_a(evidence).std() > 0.35
    assert weights_of_a(evidence).std() < 0.7 * stacked_weights_of_a(evidence).std()


def test_an_error_common_to_a_years_populations_does_not_shrink_with_their_number():
    shares = expit(np.random.default_rng(0).normal(0, 1, 10))[HORIZON - 1]

    def doubt(share):
        learned = learn_weights(sm.Hierarchical(), [simulated(share, seed) for seed in range(30)])
        return np.sqrt([1, -1] @ learned[0]["covariance"].values @ [1, -1])

    assert doubt(shares) > 1.5 * doubt(shares.mean())


@pytest.mark.parametrize("traits", [({"sex": "male"}, {"sex": "female"}), ({"deaths": 10}, {"deaths": 1e4})])
def test_a_population_with_no_evidence_follows_those_of_its_sex_or_size(traits):
    evidence = [simulated((0.9, 0.1)[seed % 2], seed, **traits[seed % 2]) for seed in range(10)]
    found = weights_of_a(evidence + [scored(np.zeros(len(CELLS)), **each) for each in traits])
    assert found[-2:] == pytest.approx([0.9, 0.1], abs=0.1)


def test_one_population_with_no_evidence_keeps_the_prior_weights():
    blank = scored(np.zeros(len(CELLS)), prior=pd.Series({"b": 0.8, "a": 0.2}))
    assert weights_of_a([blank]) == pytest.approx([0.2])


@pytest.mark.parametrize("share", [0.5, 0.8, 1.0])
def test_the_approximation_has_the_mean_weight_and_spread_of_the_exact_posterior(share):
    density, power = np.exp(simulated(share, 1).lpd.to_numpy()), 0.05
    fixed = Prior(np.array([0]), np.array([1.0]), np.array([False]))
    cells = Cells(np.ones((len(density), 1)), density, np.zeros(2), power)
    posterior = find_posterior([cells], fixed, fixed)
    # The difference of the two members' log-odds is the sum of four standard normal coefficients.
    odds = np.linspace(-12, 12, 2001)
    mass = power * np.log(density @ [expit(odds), expit(-odds)]).sum(axis=0) - odds**2 / 8
    mass = np.exp(mass - mass.max()) / np.exp(mass - mass.max()).sum()
    assert cells.weights(posterior.shared, posterior.own[0])[0, 0] == pytest.approx(
        mass @ expit(odds), abs=0.02
    )
    spread = np.sqrt([1, -1] @ posterior.covariance(0, np.ones(1)) @ [1, -1])
    assert spread == pytest.approx(np.sqrt(mass @ (odds - mass @ odds) ** 2), rel=0.25)


@settings(max_examples=15, deadline=None, derandomize=True)
@given(st.integers(0, 10**6), st.sampled_from([0.01, 1, 300]), st.sampled_from([(), ("horizon", "age")]))
def test_ragged_panels_get_weights_that_ignore_the_order_of_populations_and_members(seed, scale, by):
    rng, evidence = np.random.default_rng(seed), []
    for _ in range(3):
        names = rng.permutation(list("abc"))[: rng.integers(1, 4)].tolist()
        cells = CELLS[np.sort(rng.permutation(len(CELLS))[: rng.choice([1, 5, 100])])]
        lpd = pd.DataFrame(rng.normal(0, scale, (len(cells), len(names))), cells, names)
        evidence.append(Evidence(names, lpd=lpd))
    forward, backward = (learn_weights(sm.Hierarchical(by), evidence[::step])[::step] for step in (1, -1))
    for one, other in zip(forward, backward, strict=True):
        assert one["weight"].sum("member").values == pytest.approx(1)
        xr.testing.assert_allclose(one, other, atol=1e-5)


def country(drifts, seed, sex):
    """Rates in six age groups that move by these yearly `drifts`, with independent steps."""
    rng = np.random.default_rng(seed)
    log_rates = -4 + rng.normal(np.reshape(drifts, (-1, 1)), 0.01, (6, 25)).cumsum(axis=1)
    return from_arrays(
        rng.poisson(1e6 * np.exp(log_rates)), 1e6, range(60, 90, 5), range(1985, 2010), sex=sex
    )


MEMBERS = {"falls": Trend(drift=-0.02), "flat": Trend(drift=0.0)}
PANEL = sm.Panel(
    {
        ("A", "male"): country([-0.02] * 4 + [0] * 2, 0, "male"),
        ("A", "female"): country([-0.02] * 4 + [0] * 2, 1, "female"),
        ("B", "male"): country([-0.02] * 3 + [0] * 3, 2, "male"),
    }
)
TRAIN = PANEL.sel(year=slice(1990, 2004))
VARYING = sm.Ensemble(
    MEMBERS, weighting=sm.Hierarchical(by=("age", "horizon")), validation=sm.LeaveFutureOut(6)
)


@pytest.fixture(scope="module")
def fits():
    return VARYING.fit(TRAIN, seed=1)


@pytest.fixture(scope="module")
def fit(fits):
    return fits["B", "male"]


def test_a_panel_learns_together_whether_it_is_fitted_or_reweighted(fits, fit):
    again = replace(VARYING, weighting="equal").fit(TRAIN, seed=1).reweighted("hierarchical:by=horizon+age")
    assert again.model == VARYING
    xr.testing.assert_identical(again["B", "male"].cell_weights, fit.cell_weights)
    assert fit.weights["falls"] > VARYING.fit(TRAIN["B", "male"], seed=1).weights["falls"] + 0.05
    assert fit.weights.tolist() == pytest.approx(fit.cell_weights.mean(("age", "horizon")).values)
    equal = fits.reweighted("equal")["B", "male"]
    assert (equal.cell_weights == 0.5).all()
    xr.testing.assert_identical(equal.reweighted(fit.weighting).cell_weights, fit.cell_weights)


def test_a_saved_panel_keeps_its_weights_and_their_ranges(fits, fit, tmp_path):
    fits.save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc")
    assert loaded.model == VARYING
    xr.testing.assert_identical(*(one.forecast(8, draws=20)["B", "male"].rates for one in (fits, loaded)))
    ranges = loaded["B", "male"].resampled_weights()
    pd.testing.assert_frame_equal(ranges, fit.resampled_weights())
    assert ranges.median().tolist() == pytest.approx(fit.weights.tolist(), abs=0.05)


@pytest.mark.parametrize(("age", "horizon"), [(60, 2), (85, 6), (85, 30)])
def test_a_cells_draws_density_and_centre_are_its_own_mixtures_and_level_beyond_the_test(fit, age, horizon):
    share = float(fit.cell_weights.sel(member="falls", age=age, horizon=min(horizon, 6)))
    assert abs(share - fit.weights["falls"]) > 0.15
    start, sd = np.log(float(fit.data.rates.sel(age=age, year=2004))), 0.02 * np.sqrt(horizon)
    parts = stats.norm(start + np.array([-0.02 * horizon, 0]), sd)
    forecast = fit.forecast(horizon)
    drawn = np.log(forecast.rates.sel(age=age).values[:, -1])
    assert stats.kstest(drawn, lambda x: parts.cdf(x[:, None]) @ [share, 1 - share]).statistic < 0.035
    centre = forecast.distribution.centre(horizon).sel(age=age).values[-1]
    assert centre == pytest.approx(start - 0.02 * horizon * share)
    deaths = 1e10 * np.exp(start)
    outcome = from_arrays(np.full((6, 1), deaths), 1e10, fit.data.ages, [2004 + horizon])
    density = forecast.log_density(outcome).sel(age=age).item()
    assert np.exp(density) * deaths == pytest.approx(parts.pdf(start) @ [share, 1 - share], rel=1e-3)


def test_draws_stay_whole_paths_when_weights_vary(fit):
    log_rates = np.log(fit.forecast(10, draws=1000).rates.values)
    assert stats.spearmanr(log_rates[:, 0, -1], log_rates[:, -1, -1]).statistic > 0.999
    assert np.diff(log_rates).std(axis=0).max() < 0.03  # a member's steps have 0.02, and a torn path's 0.1


def test_members_with_no_spread_are_drawn_by_each_cells_weights(fit):
    certain = {name: replace(one, model=replace(one.model, scale=0.0)) for name, one in fit.members.items()}
    rates = replace(fit, members=certain).forecast(6).rates
    has_fallen = (rates < 0.995 * fit.data.rates.sel(year=2004, drop=True)).mean("draw")
    assert has_fallen.values == pytest.approx(fit.cell_weights.sel(member="falls").values, abs=0.03)


def test_a_backtest_pools_each_origin_as_a_panel_does_and_its_cache_knows_the_pool(fits, tmp_path):
    def scores(data, model, origins=(2002, 2004)):
        result = run(model, data, origins=origins, cache=tmp_path / "cache")
        return result.scores.query("origin == 2004 and population == 'B'")["crps"].tolist()

    expected = sm.score(fits["B", "male"].forecast(5, draws=200), PANEL["B", "male"], by="horizon")["crps"]
    assert scores(PANEL, VARYING) == pytest.approx(expected.tolist())
    shipped = replace(VARYING, members=[sm.RandomWalk(), sm.LeeCarterSVD()])
    pooled, stored = scores(PANEL, shipped, [2004]), sorted(tmp_path.rglob("*"))
    assert scores(PANEL, shipped, [2004]) == pooled
    assert sorted(tmp_path.rglob("*")) == stored
    fitted = sorted(tmp_path.rglob("*.nc"))
    assert scores(PANEL.sel(country="B"), shipped, [2004]) != pytest.approx(pooled)
    assert sorted(tmp_path.rglob("*.nc")) == fitted


def test_a_population_that_fails_leaves_the_pool_and_nothing_that_it_touched_is_stored(tmp_path):
    fragile = {name: Fragile(drift=member.drift) for name, member in MEMBERS.items()}
    with pytest.warns(sm.StackmortWarning, match="1 of 3 forecasts failed"):
        result = run(replace(VARYING, members=fragile), PANEL, origins=2004, cache=tmp_path)
    men = VARYING.fit(TRAIN.sel(sex="male"), seed=1)
    assert result.weights["weight"].tolist() == pytest.approx(
        [w for one in men.values() for w in one.weights]
    )
    assert not (tmp_path / "scores").exists()


class Fragile(Trend):
    def estimate(self, data, seed):
        if data.sex == "female":
            raise MemoryError
        return super().estimate(data, seed)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: sm.Hierarchical(by="cohort"), "by must be one of horizon, age"),
        (lambda: sm.Hierarchical(by=None), "by is None"),
        (lambda: sm.Ensemble(MEMBERS, weighting="hierarchical:age"), "only the option by"),
        (lambda: sm.Ensemble(MEMBERS, weighting="heirarchical"), "Did you mean 'hierarchical'"),
        (lambda: sm.Ensemble(MEMBERS, weighting=sm.Hierarchical), "with its brackets"),
        (lambda: sm.Ensemble(MEMBERS, weighting="hierarchical", validation=None), "needs held-out years"),
        (lambda: Trend().fit(TRAIN, seed=1).reweighted("hierarchical"), "Trend has no weights"),
    ],
)
def test_mistakes_are_refused_with_their_remedy(make, message):
    with pytest.raises(sm.InputError, match=message):
        make()
