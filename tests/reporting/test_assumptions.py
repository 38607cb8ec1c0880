import html
import re
from dataclasses import dataclass, replace
from xml.etree import ElementTree

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from stackmort.core.outlook import Excess, Outlook
from stackmort.reporting.assumptions import MP_2020, Assumptions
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


def long_term(stated):
    return np.array(list(stated.improvements["Long term"].by_age.values()))


def towards(fit, rate):
    return replace(fit, model=replace(fit.model, long_term_improvement=rate))


def test_the_long_term_rate_is_the_mixtures_and_a_chosen_one_is_shown_as_chosen(smooth):
    mixture = sm.Ensemble([Trend(drift=-0.01), Trend(drift=-0.03)], weighting="equal", validation=None)
    stated = Assumptions(mixture.fit(old_ages(), seed=1).forecast(1, draws=2))
    assert (stated.chosen, stated.improvements["Long term"][:2]) == (None, (2050, 2060))
    # The mean rate is mostly that of the slower member by then.
    mean = np.exp(np.outer([41, 51], [-0.01, -0.03])).sum(axis=1)
    expected = 1 - (mean[1] / mean[0]) ** 0.1
    assert long_term(stated) == pytest.approx([expected] * 2, abs=1e-3)

    stated = Assumptions(towards(smooth, 0.005).forecast(1, draws=2))
    assert stated.chosen == 0.005
    higher = Assumptions(towards(smooth, 0.015).forecast(1, draws=2))
    gains = long_term(higher) - long_term(stated)
    assert gains[:2] == pytest.approx([0.01, 0.01], abs=3e-4)


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
def test_the_stated_improvements_are_those_of_the_exported_scale(smooth, tmp_path):
    forecast = smooth.forecast(40, draws=100)
    worse = np.exp(0.04 * np.arange(40) * (np.arange(100) < 30)[:, None, None])
    for source in (forecast, replace(forecast, rates=forecast.rates * worse)):
        sm.write_improvements(source, tmp_path / "scale.csv")
        scale, stated = pd.read_csv(tmp_path / "scale.csv", index_col="age"), Assumptions(source)
        assert stated.improvements["Long term"].last == 2049
        for period in stated.improvements.values():
            exported = scale.loc[73:77, str(period.first + 1) : str(period.last)].to_numpy()
            assert period.by_age[75] == pytest.approx(-np.expm1(np.log1p(-exported).mean()), abs=1e-6)


def test_the_report_names_other_countries_and_offers_only_a_flag_that_the_models_take(smooth, tmp_path):
    text = text_of(sm.write_report(smooth.forecast(2, draws=20), tmp_path / "report.html"))
    first = text.partition("The long term")[0]
    assert "mostly from other countries Its own past at that age" in first
    assert "--long-term-improvement" in text
    text = text_of(
        sm.write_report(Trend().fit(old_ages(), seed=1).forecast(2, draws=20), tmp_path / "report.html")
    )
    assert "--long-term-improvement" not in text
    assert "countries" not in text


def test_ages_from_zero_have_the_headline_at_birth_and_still_an_annuity_at_65(tmp_path):
    forecast = Trend().fit(population(ages=range(91), exposure=1e7), seed=1).forecast(2, draws=20)
    text = text_of(sm.write_report(forecast, tmp_path / "report.html"))
    assert "Life expectancy at birth is forecast to be" in text
    assert "Annuity due at 65" in text
    assert "Cohort values at 65 need a horizon of at least 36" in text


def test_a_point_more_or_less_is_what_forecasting_with_that_rate_gives(smooth):
    stated = Assumptions(towards(smooth, 0.015).forecast(1, draws=2)).sensitivities
    less, same, more = (towards(smooth, rate).forecast(40, draws=4000) for rate in (0.005, 0.015, 0.025))
    for name, value in {
        "period": lambda forecast: sm.life_expectancy(forecast).sel(year=2029).values.mean(),
        "cohort": lambda forecast: sm.life_expectancy(forecast, basis="cohort")[:, 0].values.mean(),
        "annuity": lambda forecast: sm.annuity(forecast, basis="cohort")[:, 0].values.mean(),
    }.items():
        assert stated[name].value == pytest.approx(value(same), rel=0.01)
        changes = [value(other) - value(same) for other in (less, more)]
        # The report states the change on the mean rates, which is up to 3.8% under the mean of the changes.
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
    forecast = fit.forecast(6, draws=500)
    medians = [line.get_xdata()[0] for line in sm.plots.disagreement(forecast).lines[2:5:2]]
    alone = [sm.life_expectancy(under(fit, name, 6, draws=500))[:, -1].median() for name in members]
    np.testing.assert_allclose(medians, alone, rtol=1e-6)
    text = text_of(sm.write_report(forecast, tmp_path / "report.html"))
    assert "Every draw is a future of slow" in text
    assert "comes whole from one model" not in text


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
def test_a_shock_is_shown_as_observed_and_named_as_kept_out_unless_a_model_keeps_it(tmp_path):
    calm = old_ages(exposure=1e6)
    data = sm.MortalityData(calm.deaths * np.where(calm.years == 2009, 1.4, 1), calm.exposure)

    def page(model):
        forecast = model.fit(data, seed=1).forecast(2, draws=20)
        return text_of(sm.write_report(forecast, tmp_path / "report.html")).replace("\N{EN DASH}", "-")

    text = page(sm.RandomWalk())
    assert f"In 2009 the observed figure was {sm.life_expectancy(data)[-1]:.1f}" in text
    assert "Excess deaths in 2009 kept out of the trend Main model" in text
    assert "To forecast: fitted to 1990-2008." in text
    assert "are missing or were left out" not in text
    assert 'stackmort.load("fit.nc").with_shocks' in text
    members = {"out": sm.RandomWalk(), "in": sm.RandomWalk(exclude_shocks=False)}
    assert "kept out of the trend, except by in" in page(
        sm.Ensemble(members, weighting="equal", validation=None)
    )
    assert "Excess deaths not looked for" in page(members["in"])


def test_the_default_opens_with_life_expectancy_shows_each_hypothesis_and_can_be_made_again(tmp_path):
    data = population(ages=range(60, 96), years=range(1995, 2010))
    fit = sm.recommended().fit(data, seed=1)
    forecast = fit.forecast(2, draws=50)
    page = sm.write_report(forecast, tmp_path / "report.html")
    text = text_of(page)
    assert "is forecast to be" in text[:300]
    assert "How sure" not in text
    for name in ("slower", "faster"):
        row = re.search(
            rf"{name} {fit.weights[name]:.0%} ([\d.]+)% ([\d.]+) ([\d.]+) \N{{MINUS SIGN}}([\d.]+)", text
        )
        alone = under(fit, name, 51, draws=1000)
        falls = -np.log(alone.rates.sel(age=slice(60, 64))).mean(("draw", "age")).diff("year")
        assert float(row[1]) == pytest.approx(100 * falls.values[-10:].mean(), abs=0.15)
        medians = sm.life_expectancy(alone).median("draw").sel(year=[2011, 2049]).values
        assert [float(row[2]), float(row[3])] == pytest.approx(medians, abs=0.2)
        assert float(row[4]) == pytest.approx(-fit.validation_scores["log_score"][name], abs=0.001)
    names = {"data": data}
    exec(html.unescape(re.findall(r"<pre><code>(.*?)</code>", page.read_text("utf-8"), re.DOTALL)[-1]), names)
    assert names["forecast"].rates.equals(forecast.rates)


def test_the_long_term_rate_of_a_short_forecast_hardly_depends_on_the_seed(smooth):
    rates = [long_term(Assumptions(smooth.forecast(1, draws=2, seed=seed)))[0] for seed in range(5)]
    assert np.ptp(rates) < 0.0008
