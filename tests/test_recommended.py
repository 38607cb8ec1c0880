import numpy as np
import pytest

import stackmort as sm
from stackmort.catalogue.default import recommended
from tests.synthetic import from_arrays, population
from tests.toys import under

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")


def simulated_from(model):
    like = population(ages=range(60, 72), years=range(1990, 2010), exposure=2e6)
    truth = {
        "level": -4.3 + 0.095 * (like.ages - 65),
        "loading": 1 + 0.8 * np.cos(1.3 * like.ages),
        "drift": [-0.02],
        "period_scale": [0.02],
        "cohort_scale": 0.04,
        "cohort_persistence": 0.5,
    }
    return model.simulate(truth, like, seed=1)


def test_a_little_weight_moves_to_the_classical_member_that_made_the_data():
    fit = recommended().fit(simulated_from(sm.RH(family="poisson")), seed=1)
    assert fit.all_weights.loc["RH", "stacking"] > 0.5
    assert fit.weights["RH"] > 1.2 * fit.prior_weights["RH"]


def test_a_true_member_shares_its_gain_with_one_that_contains_it():
    fit = recommended().fit(simulated_from(sm.LC(family="poisson")), seed=1)
    assert fit.weights["LC"] > 1.2 * fit.prior_weights["LC"]
    assert fit.all_weights.loc[["LC", "RH"], "stacking"].sum() > 0.6


def test_twelve_years_of_children_get_a_short_validation():
    data = sm.load_example("denmark", sex="male").sel(age=slice(0, 5), year=slice(2001, 2012))
    fit = recommended().fit(data, seed=1)
    assert fit.diagnostics.ok
    assert fit.validation_density["year"].values.tolist() == [2009, 2010, 2011, 2012]
    assert fit.weights.sum() == pytest.approx(1)


def test_every_member_expects_danish_women_to_go_on_living_longer():
    data = sm.load_example("denmark", sex="female").sel(age=slice(50, 90), year=slice(1993, 2012))
    fit = recommended().fit(data, seed=1)
    for name in fit.members:
        expectancy = sm.life_expectancy(under(fit, name, 50, draws=200), age=65)
        assert expectancy.median("draw")[-1] > expectancy.median("draw")[0] + 1, name


def test_rates_without_counts_are_forecast_by_the_members_that_need_none():
    fit = recommended().fit(sm.MortalityData.from_rates(population().rates), seed=1)
    assert fit.weights.to_dict() == {"RandomWalk": 1}


def test_a_pandemic_in_the_last_years_fades_under_every_member():
    calm = population(ages=range(70, 76), years=range(2010, 2022), exposure=1e6)
    deaths = calm.deaths.values * np.r_[np.ones(10), 1.2, 1.17]
    fit = recommended().fit(from_arrays(deaths, 1e6, calm.ages, calm.years), seed=1)
    for name in fit.members:
        rates = under(fit, name, 12).rates.median("draw")
        change = np.log(rates / calm.rates.isel(year=-1, drop=True)).mean("age").values
        assert 0.04 < change[0] < 0.11, name
        assert change[-1] < -0.08, name
