from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import stackmort as sm
from stackmort.core.forecast import shared_cells
from stackmort.core.joint import shared_normal
from stackmort.evaluation.quantities import quantity_table, sex_table
from stackmort.evaluation.results import calibration
from stackmort.evaluation.scores import draw_deaths
from tests.evaluation.studies import SEXES, run
from tests.synthetic import from_arrays, population
from tests.toys import Trend


@dataclass(frozen=True)
class Together(Trend):
    """A trend whose walk is the very same in every population."""

    has_joint_form: ClassVar[bool] = True

    def sample_log_rates(self, fit, horizon, draws, rng):
        steps = self.drift + self.scale * shared_normal(rng, "world", "walk", (draws, 1, horizon), 2)
        return fit.posterior["level"].values[0, 0, :, None] + steps.cumsum(axis=-1)


@dataclass(frozen=True)
class Apart(Trend):
    """A trend whose joint form shares nothing."""

    has_joint_form: ClassVar[bool] = True


def quantities(forecast, data):
    test = shared_cells(forecast, data)
    return quantity_table(forecast, test, draw_deaths(forecast, test))


def table(forecast, data):
    return quantities(forecast, data).set_index(["quantity", "year"]).sort_index()


def flat(deaths, exposure, ages, years):
    return from_arrays(np.full((len(ages), len(years)), float(deaths)), float(exposure), ages, years)


@pytest.mark.parametrize("ages", [range(60, 72), ["60-64", "65-69", "70-74", "75+"]])
def test_the_outcomes_are_those_of_the_life_tables(ages):
    data = population(ages=range(60, 60 + len(ages)), years=range(1990, 2010))
    data = from_arrays(data.deaths.values, data.exposure.values, list(ages), data.years)
    test, until = data.sel(year=slice(2005, None)), 72 if len(ages) == 12 else 75
    scores = table(Trend().fit(data.sel(year=slice(None, 2004)), seed=1).forecast(5, draws=50), data)
    observed = scores["observed"]
    assert observed["deaths"].tolist() == test.deaths.sum("age").cumsum().values.tolist()
    assert observed["life_expectancy"].values == pytest.approx(sm.life_expectancy(test, 60, until=until))
    assert observed["annuity"].values == pytest.approx(sm.annuity(test, 65, interest=0.02, until=until))
    cohort = sm.annuity(test, 65, interest=0.02, until=70, basis="cohort", timing="immediate")
    assert observed["cohort_annuity", 2009] == pytest.approx(cohort.item())
    assert scores.loc[("annuity", 2009), ["horizon", "age", "until"]].tolist() == [5, 65, until]


def test_the_scores_of_total_deaths_are_those_of_a_lognormal_forecast():
    fit = Trend(drift=0, scale=0.1).fit(flat(1e10, 1e12, [60, 61], range(2000, 2005)), seed=1)
    for z, covered in ((1.2, [1, 1]), (-1.35, [0, 1]), (1.9, [0, 1]), (2.05, [0, 0])):
        row = table(fit.forecast(1, draws=50_000), flat(1e10 * np.exp(0.1 * z), 1e12, [60, 61], [2005]))
        row = row.loc["deaths", 2005]
        assert row["z"] == pytest.approx(z, abs=0.03)
        expected = 0.1 * (z * (2 * stats.norm.cdf(z) - 1) + 2 * stats.norm.pdf(z) - np.pi**-0.5)
        assert row["crps"] == pytest.approx(expected, rel=0.03)
        assert row[["cover80", "cover95"]].tolist() == covered
    quantiles = stats.lognorm(0.1, scale=2e10).ppf([0.025, 0.5, 0.975])
    assert row[["q025", "median", "q975"]].tolist() == pytest.approx(quantiles, rel=0.005)


def test_a_forecast_that_knows_the_rates_still_covers_the_luck_of_few_deaths():
    ages, rng = range(60, 70), np.random.default_rng(0)
    fit = Trend(drift=0, scale=0).fit(flat(0.3, 10, ages, range(2000, 2005)), seed=1)
    futures = (from_arrays(rng.poisson(0.3, (10, 2)), 10.0, ages, [2005, 2006]) for _ in range(200))
    rows = [quantities(fit.forecast(2, draws=300, seed=seed), one) for seed, one in enumerate(futures)]
    by_quantity = pd.concat(rows).groupby("quantity")
    assert by_quantity["cover80"].mean().tolist() == pytest.approx([0.8] * 4, abs=0.07)
    assert by_quantity["z"].std().tolist() == pytest.approx([1] * 4, abs=0.15)


def test_missing_years_and_cells_are_left_out_of_both_sides():
    whole = population(years=range(1990, 2010), exposure=1e7)
    deaths = whole.deaths.values.copy()
    deaths[9, -1] = np.nan
    data = from_arrays(deaths, 1e7, whole.ages, whole.years).exclude_years([2007])
    scores = table(Trend().fit(data.sel(year=slice(None, 2004)), seed=1).forecast(5, draws=200), data)
    assert scores.loc["deaths"].index.tolist() == [2005, 2006, 2008, 2009]
    assert scores.loc["cohort_annuity"].index.tolist() == [2005, 2006]
    assert scores.loc["life_expectancy", "until"].tolist() == [69] * 4
    last = scores.loc["deaths", 2009]
    assert last["observed"] == data.deaths.sel(year=slice(2005, None)).sum()
    assert last["median"] == pytest.approx(last["observed"], rel=0.05)


@pytest.mark.parametrize(("model", "correlation"), [(Together, 1), (Apart, 0)])
def test_the_sexes_of_a_backtest_meet_the_same_future(model, correlation):
    """Each sex has 10,000 deaths a year, so its luck has an sd of 1%, beside the walk's 2%."""
    past = np.full((2, 10), 5000.0)
    panel = sm.Panel(
        {
            ("A", sex): from_arrays(np.c_[past, [5000 * rise] * 2], 1e6, [60, 61], range(1995, 2006), sex=sex)
            for sex, rise in (("female", 1.01), ("male", 1.04))
        }
    )
    result = run(model(drift=0), panel, origins=2004, draws=20_000)
    both = result.quantities.query("sex == 'both'").set_index("quantity")
    assert both["observed"].to_dict() == pytest.approx({"deaths": 20_500, "sex_gap": 1.04 / 1.01}, rel=1e-4)
    gap_sd = np.sqrt(2 * (1 - correlation) * 0.02**2 + 2 * 0.01**2)
    total_sd = np.sqrt((1 + correlation) * 0.02**2 / 2 + 0.01**2 / 2)
    expected = {"deaths": np.log(1.025) / total_sd, "sex_gap": np.log(1.04 / 1.01) / gap_sd}
    assert both["z"].to_dict() == pytest.approx(expected, rel=0.03)


def test_the_gap_is_taken_over_the_cells_that_both_sexes_have():
    data = {
        "male": SEXES["A", "male"].exclude_years([2006]),
        "female": SEXES["A", "female"].sel(age=[61, 62]),
    }
    forecasts = {
        sex: Trend().fit(table.sel(year=slice(None, 2004)), seed=1).forecast(3, draws=50)
        for sex, table in data.items()
    }
    rows = sex_table(forecasts, data).set_index(["quantity", "year"])["observed"]
    men, women = (table.deaths.sel(age=[61, 62], year=[2005, 2007]).sum().item() for table in data.values())
    assert rows["deaths", 2007] == men + women
    assert ("deaths", 2006) not in rows


def test_the_calibration_is_at_the_longest_horizon_and_names_the_total():
    result = run({"b": Trend(), "a": Trend(drift=0)}, SEXES, origins=[1999, 2006])
    rows = result.quantities.query("model == 'a' and quantity == 'deaths' and sex == 'both'")
    last = rows[rows["year"].isin([2004, 2009])]
    total = calibration(result)["total_deaths"]
    assert total.index.tolist() == ["b", "a"]
    assert total.loc["a", ["cases", "rms_z", "crps"]].tolist() == pytest.approx(
        [2, np.sqrt((last["z"] ** 2).mean()), last["crps"].mean()]
    )
