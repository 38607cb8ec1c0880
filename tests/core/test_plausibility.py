import warnings
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import stackmort as sm
from stackmort.core.joint import shared_normal
from tests.reporting.pages import text_of
from tests.synthetic import from_arrays, population
from tests.toys import Trend

pytestmark = pytest.mark.filterwarnings("error::stackmort.PlausibilityWarning")

AGES, YEARS = np.arange(40, 96), np.arange(1990, 2010)
DATA = population(AGES, YEARS, exposure=1e6)


@dataclass(frozen=True)
class Bent(Trend):
    """A trend whose rates change by `extra` more each year at some `ages`."""

    extra: float = 0.0
    ages: tuple[int, int] = (0, 120)
    jump: float = 0.0
    has_joint_form: ClassVar[bool] = True

    def sample_log_rates(self, fit, horizon, draws, rng):
        steps = self.drift + self.scale * shared_normal(rng, "world", "toy", (draws, 1, horizon), 2)
        bent = (fit.data.ages >= self.ages[0]) & (fit.data.ages <= self.ages[1])
        walk = (steps + self.extra * bent[:, None]).cumsum(axis=-1)
        return fit.posterior["level"].values[0, 0, :, None] + self.jump + walk


def warned(fit, horizon=50, draws=400):
    """The forecast, and the text of its warnings."""
    with pytest.warns(sm.PlausibilityWarning) as caught:
        forecast = fit.forecast(horizon, draws=draws)
    assert {warning.filename for warning in caught} == {__file__}
    return forecast, " ".join(str(warning.message) for warning in caught)


def shifted(factor, **labels):
    """The population of `DATA` with its deaths multiplied by a factor for each year."""
    return from_arrays(DATA.deaths.values * factor, 1e6, AGES, YEARS, **labels)


@settings(max_examples=12)
@given(
    st.floats(-0.022, -0.01), st.integers(1, 60), st.sampled_from([20, 200]), st.sampled_from([40, 65, 80])
)
def test_an_ordinary_forecast_is_silent(drift, horizon, draws, first_age):
    Bent(drift, 0.015).fit(DATA.sel(age=slice(first_age, None)), seed=1).forecast(horizon, draws=draws)


@pytest.mark.parametrize(
    ("model", "horizon", "words"),
    [
        (Bent(drift=0.06), 10, "at 65 is more than 2 years below today's in 2019"),
        (Bent(drift=0, scale=0.07), 19, "of the futures, life expectancy"),
        (Bent(jump=0.7), 1, "below today's in 2010"),
        (Bent(drift=-0.05), 50, "more than 13 years above today's in 2059"),
        (Bent(extra=-0.06, ages=(40, 44)), 50, "fall from 2029 to 2059, by as much as 7.2%"),
        (Bent(extra=0.025, ages=(45, 49), scale=0), 20, "1.0% a year at ages 45-49"),
        (Bent(-0.005, 0.005, extra=-0.015, ages=(80, 120)), 50, "lower than those at 75-79"),
    ],
)
def test_each_fault_gets_its_own_warning(model, horizon, words):
    _, text = warned(model.fit(DATA, seed=1), horizon)
    assert text.count("That comes from") == text.count("That comes from Bent.") == 1
    assert words in text


def test_the_share_of_collapsing_futures_is_that_of_the_life_tables():
    forecast, text = warned(Bent(drift=0, scale=0.07).fit(DATA, seed=1), 19, draws=2000)
    lost = sm.life_expectancy(DATA).values[-1] - sm.life_expectancy(forecast).values[:, -1]
    assert int(text.split("%")[0].split()[-1]) == pytest.approx(100 * (lost > 2).mean(), abs=4)


@dataclass(frozen=True)
class Unsure(Bent):
    def sample_log_rates(self, fit, horizon, draws, rng):
        return super().sample_log_rates(fit, horizon, draws, rng) + rng.normal(0, 0.25, (draws, 1, 1))


def test_not_knowing_todays_level_is_no_collapse():
    Unsure().fit(DATA, seed=1).forecast(5, draws=400)


def test_the_member_that_is_responsible_is_named_unless_it_has_almost_no_weight():
    members = {"sound": Bent(), "wild": Bent(drift=0.03)}
    fit = sm.Ensemble(members, validation=sm.LeaveFutureOut(3)).fit(DATA, seed=1)
    _, text = warned(fit.reweighted(lambda _: [0.9, 0.1]))
    assert "That comes from wild." in text
    assert "In about 10% of the futures" in text
    assert "sound" not in text
    fit.reweighted(lambda _: [0.99, 0.01]).forecast(50, draws=400)


def test_age_groups_and_rates_that_were_replaced_are_checked_too(tmp_path):
    grouped = sm.MortalityData(
        *(t.to_pandas().groupby(AGES // 5 * 5).sum() for t in (DATA.deaths, DATA.exposure))
    )
    forecast = Bent().fit(grouped, seed=1).forecast(30, draws=50)
    stressed = replace(forecast, rates=3 * forecast.rates)
    assert "years below today" in text_of(sm.write_report(stressed, tmp_path / "report.html"))


@pytest.mark.parametrize(("ages", "widths"), [(range(20, 50), 1), (range(60, 66), 1), ([80, 81], [1, 0.5])])
def test_ages_that_give_no_life_table_are_not_judged_by_life_expectancy(ages, widths):
    data = population(ages, YEARS, exposure=1e6)
    Bent(drift=0.06).fit(
        from_arrays(data.deaths.values, 1e6, ages, YEARS, age_width=widths), seed=1
    ).forecast(10)


@dataclass(frozen=True)
class Converging(Bent):
    def sample_log_rates(self, fit, horizon, draws, rng):
        faster = self.jump * (fit.data.sex == "male") * np.arange(1, horizon + 1)
        return Bent.sample_log_rates(replace(self, jump=0.0), fit, horizon, draws, rng) + faster


def test_men_who_overtake_women_are_warned_of():
    panel = sm.Panel({("A", "male"): shifted(1, sex="male"), ("A", "female"): shifted(0.7)})
    Converging(jump=-0.004).fit(panel, seed=1).forecast(50, draws=100)
    _, text = warned(Converging(jump=-0.01).fit(panel, seed=1))
    assert "men outlive women at 65 by 2059. That comes from Converging" in text


def test_a_rise_that_lasted_is_an_upheaval_but_one_bad_year_and_chance_are_not():
    _, text = warned(Bent().fit(shifted(np.where(YEARS > 1999, 1.5, 1)), seed=1), 5)
    assert "These data hold an upheaval" in text
    Bent().fit(shifted(np.where(YEARS == 1999, 1.5, 1)), seed=1).forecast(5)
    for seed in range(20):
        small = population(range(66, 70), YEARS, exposure=1000, seed=seed)
        Bent().fit(small, seed=1).forecast(1, draws=2)


def test_russia_has_an_upheaval_and_the_american_pandemic_is_none(shared):
    def fit(folder, country):
        data = sm.read(*(shared / "data" / folder).glob(f"{country}.*"), sex="male")
        return Bent().fit(data.sel(age=slice(50, 90), year=slice(1987, None)), seed=1)

    assert "from 1988 to 1994" in warned(fit("hmd-panel", "RUS"), 1)[1]
    fit("hmd-recent", "USA").forecast(1)


def test_the_report_shows_a_doubt_on_its_first_screen_and_its_own_forecasts_are_silent(tmp_path):
    members = {"sound": Bent(), "wild": Bent(drift=0.06)}
    forecast, text = warned(
        sm.Ensemble(members, weighting="equal", validation=None).fit(DATA, seed=1), 10, 100
    )
    first_screen = text_of(sm.write_report(forecast, tmp_path / "report.html")).partition("What it assumes")[
        0
    ]
    assert text in first_screen


def test_rh_on_american_men_is_named_but_is_harmless_once_anchored(shared):
    data = sm.read(*(shared / "data/hmd-recent").glob("USA.*"), sex="male")
    members = [sm.SmoothAPC(draws=8), sm.RH(chains=1, draws=200, min_ess=20)]
    options = {"weighting": "steady", "validation": None, "prior_weights": {"SmoothAPC": 0.69, "RH": 0.31}}
    model = sm.Ensemble(members, **options, exclude_shocks=True, anchor="SmoothAPC")
    with pytest.warns(sm.StackmortWarning, match="2020"):
        fit = model.fit(data.sel(age=slice(30, 100), year=slice(1994, 2023)), seed=1)
    forecast = fit.forecast(40, draws=200)
    assert np.quantile(sm.life_expectancy(forecast)[:, -1], 0.025) > 17
    _, plain = warned(replace(fit, model=replace(model, anchor=None)), 40, 200)
    assert "years below today's" in plain
    assert "expected to rise" in plain
    assert plain.count("That comes from") == plain.count("That comes from RH.")


def test_a_backtest_is_not_flooded():
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        sm.backtest(Bent(drift=0.1), DATA, origins=[1999], horizon=10, draws=50, cache=None, workers=1)
    assert not caught
