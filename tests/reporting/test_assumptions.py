from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from stackmort.core.outlook import Excess, Outlook
from stackmort.reporting.assumptions import MP_2020, Assumptions
from stackmort.reporting.measures import Measure
from stackmort.reporting.members import member_values
from tests.reporting.pages import old_ages, text_of
from tests.synthetic import population
from tests.toys import Trend, under


@dataclass(frozen=True)
class Shocked(Trend):
    half_life: tuple[float, float, float] = (0.5, 1.0, 4.0)

    finds_shocks = True

    def outlook(self, fit, horizon):
        trend = self.marginals(fit, horizon).mean[0]
        return Outlook(trend, 0 * trend, 0 * trend, 0, 0, lambda ages: self.excess(horizon))

    def excess(self, horizon):
        left = {
            name: 0.2 * 0.5 ** (np.arange(horizon + 1) / max(years, 1e-9))
            for name, years in zip(("q025", "q500", "q975"), self.half_life, strict=True)
        }
        return Excess(
            pd.Series({2008: 0.31, 2009: 0.2}),
            pd.DataFrame(left, 2009 + np.arange(horizon + 1)),
            self.half_life,
        )


@pytest.fixture(scope="module")
def smooth():
    return sm.SmoothAPC().fit(population(ages=range(60, 96), years=range(1998, 2010)), seed=1)


def towards(fit, rate):
    return replace(fit, model=replace(fit.model, long_term_improvement=rate))


def test_the_long_term_rate_is_the_mixtures_and_a_chosen_one_is_shown_as_chosen(smooth):
    mixture = sm.Ensemble([Trend(drift=-0.01), Trend(drift=-0.03)], weighting="equal", validation=None)
    stated = Assumptions.of(mixture.fit(old_ages(), seed=1).forecast(1, draws=2))
    assert (stated.chosen, stated.periods[-1]) == (None, (2050, 2060))
    assert [row.by_period[-1] for row in stated.improvements] == pytest.approx([1 - np.exp(-0.02)] * 2)

    stated = Assumptions.of(towards(smooth, 0.005).forecast(1, draws=2))
    assert stated.chosen == 0.005
    falls = {row.age: row.by_period[-1] for row in stated.improvements}
    assert [falls["62"], falls["75"], falls["95"]] == pytest.approx([0.005, 0.005, 0.003], abs=3e-4)


def test_a_point_more_or_less_is_what_forecasting_with_that_rate_gives(smooth):
    stated = Assumptions.of(towards(smooth, 0.015).forecast(1, draws=2)).sensitivities
    less, same, more = (towards(smooth, rate).forecast(40, draws=200) for rate in (0.005, 0.015, 0.025))
    for name, value in {
        "period": lambda forecast: sm.life_expectancy(forecast).sel(year=2029).values.mean(),
        "cohort": lambda forecast: sm.life_expectancy(forecast, basis="cohort")[:, 0].values.mean(),
        "annuity": lambda forecast: sm.annuity(forecast, basis="cohort")[:, 0].values.mean(),
    }.items():
        assert stated[name].value == pytest.approx(value(same), rel=0.01)
        changes = [value(other) - value(same) for other in (less, more)]
        assert [stated[name].less, stated[name].more] == pytest.approx(changes, rel=0.04)


def test_the_rates_of_scale_mp_2020_are_the_published_ones(shared):
    ages = ElementTree.parse(shared / "data/tables/mp-2020-male.xml").findall(".//Values/Axis")
    published = {int(age.get("t")): float(age.findall(".//Y")[-1].text) for age in ages}
    ours = np.interp(list(published), list(MP_2020), list(MP_2020.values()))
    np.testing.assert_allclose(ours, list(published.values()), atol=6e-5)


@pytest.mark.parametrize(
    ("half_life", "short", "long"),
    [
        ((0.5, 1.0, 4.0), "halves in 1.0 years (0.5\N{EN DASH}4.0)", "which leaves +10.0% in 2010"),
        ((0.0, 0.0, 0.0), "none of it lasts", "None of it is assumed to last"),
    ],
)
def test_the_first_screen_states_the_assumptions(half_life, short, long, tmp_path):
    forecast = Shocked(half_life=half_life).fit(old_ages(), seed=1).forecast(2, draws=20)
    text = text_of(sm.write_report(forecast, tmp_path / "report.html"))
    first, _, rest = text.partition("The long term")
    assert "Long-term improvement at 75 Scale MP-2020 has 1.17% 1.5% a year" in first
    assert f"+20% in 2009 {short}" in first
    assert "+31% in 2008 and +20% in 2009." in rest
    assert long in rest


def test_members_that_start_from_an_anchor_are_shown_as_the_mixture_uses_them(tmp_path):
    members = {"slow": Trend(drift=-0.01), "fast": Trend(drift=-0.04, scale=0.1)}
    fit = sm.Ensemble(members, weighting="equal", validation=None, anchor="slow").fit(old_ages(), seed=1)
    forecast = fit.forecast(6, draws=100)
    by_member = member_values(forecast, Measure(65), sm.life_expectancy(forecast))
    for name, values in by_member.items():
        alone = under(fit, name, 6, draws=100)
        np.testing.assert_allclose(values, sm.life_expectancy(alone)[:, -1], rtol=1e-6)
    text = text_of(sm.write_report(forecast, tmp_path / "report.html"))
    assert "Every draw is a future of slow" in text
    assert "comes whole from one model" not in text
