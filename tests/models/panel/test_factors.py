import numpy as np
import pytest

import stackmort as sm
from stackmort.models.panel.decomposition import common_table
from tests.models.panel.panels import AGES, YEARS, counted, exact, median, true_log_rates

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning", "error::stackmort.errors.ConvergenceWarning")

RNG = np.random.default_rng(0)
LOADING, SECOND = np.linspace(1.5, 0.5, AGES.size), np.cos(np.arange(AGES.size))
INDEXES = RNG.normal(-0.02, 0.02, (4, YEARS.size)).cumsum(axis=1)
LEVEL = true_log_rates(drift=0)
NOISY = LEVEL + np.outer(LOADING, INDEXES[0]) + RNG.normal(0, 0.03, LEVEL.shape)


def walked(index, horizon=10):
    return index[-1] + (index[-1] - index[0]) / (index.size - 1) * np.arange(1, horizon + 1)


def as_panel(tables):
    return sm.Panel({(f"C{place}", "male"): exact(table) for place, table in enumerate(tables)})


def test_cae_with_a_group_for_each_population_is_lee_carter():
    populations = as_panel([NOISY, NOISY[::-1]])
    fits = sm.CAE(group_by=("country", "sex")).fit(populations, seed=1)
    for key, data in populations.items():
        np.testing.assert_allclose(median(fits[key]), median(sm.LeeCarterSVD().fit(data)), atol=1e-6)


def test_two_common_age_effects_are_recovered():
    pairs = [(INDEXES[0], 0.3 * INDEXES[1]), (INDEXES[2], -0.5 * INDEXES[3])]
    tables = [LEVEL + np.outer(LOADING, first) + np.outer(SECOND, second) for first, second in pairs]
    fit = sm.CAE(terms=2).fit(as_panel(tables), seed=1)["C1", "male"]
    expected = LEVEL[:, :1] + np.outer(LOADING, walked(pairs[1][0])) + np.outer(SECOND, walked(pairs[1][1]))
    np.testing.assert_allclose(median(fit), expected, atol=1e-6)


def test_acf_recovers_a_common_term_and_each_populations_own():
    common, own = LEVEL + np.outer(LOADING, INDEXES[0]), np.outer(SECOND, 0.3 * INDEXES[1])
    populations = as_panel([common + own + 0.2, common - own - 0.2])
    future = LEVEL[:, :1] + np.outer(LOADING, walked(INDEXES[0]))
    fit = sm.ACF(own="walk").fit(populations, seed=1)["C0", "male"]
    np.testing.assert_allclose(
        median(fit), future + np.outer(SECOND, 0.3 * walked(INDEXES[1])) + 0.2, atol=1e-6
    )
    for fit in sm.ACF(own="none").fit(populations, seed=1).values():
        np.testing.assert_allclose(median(fit), future, atol=1e-6)


def test_a_stationary_own_index_keeps_the_sexes_together_and_a_walk_does_not():
    populations = sm.Panel(
        {("A", "male"): exact(true_log_rates(0.4, -0.01)), ("A", "female"): exact(true_log_rates())}
    )

    def gap(model):
        male, female = (median(fit, 200) for fit in model.fit(populations).values())
        return (male - female).mean(axis=0)

    now = 0.4 + 0.01 * (2009 - 1995)
    assert gap(sm.ACF(own="walk"))[-1] == pytest.approx(now + 0.01 * 200)
    assert gap(sm.ACF())[0] == pytest.approx(now, abs=0.01)
    assert gap(sm.ACF())[-1] == pytest.approx(0.395, abs=0.01)  # the mean gap in the data


def test_the_common_table_is_the_weighted_least_squares_one_when_years_differ():
    rng = np.random.default_rng(1)
    tables, weights = rng.normal(size=(3, 1, 6)), np.array([[1.0], [2.0], [5.0]])
    tables[1, :, :2] = tables[2, :, -1] = np.nan
    rows, years = np.nonzero(np.isfinite(tables[:, 0]))
    design = np.hstack([np.eye(6)[years], np.eye(3)[rows]]) * np.sqrt(weights[rows])
    best = np.linalg.lstsq(design, tables[rows, 0, years] * np.sqrt(weights[rows, 0]))[0]
    expected = best[:6] + np.average(best[6:], weights=weights[:, 0])
    np.testing.assert_allclose(common_table(tables, weights)[0], expected, atol=1e-6)


@pytest.mark.parametrize("model", [sm.ACF(), sm.CAE()], ids=lambda model: model.name)
def test_cells_with_few_deaths_do_not_bias_the_rates(model):
    small = sm.Panel({(f"C{n}", "male"): counted(true_log_rates(), 100.0, seed=n) for n in range(20)})
    fitted = [(fit.fitted_rates * 100).sum() for fit in model.fit(small).values()]
    assert np.mean(fitted) == pytest.approx(100 * np.exp(true_log_rates()).sum(), rel=0.04)
