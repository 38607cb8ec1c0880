import numpy as np
import pytest

import stackmort as sm
from stackmort import PanelForecast, plots
from stackmort.reporting.provenance import recipe
from tests.reporting.pages import HOSTILE, old_ages, text_of
from tests.synthetic import population
from tests.valuation.toys import Trend

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
MIXTURE = sm.Ensemble([Trend(step=0.006), Trend(drift=-0.03)], validation=sm.LeaveFutureOut(years=4))


def panel_of(*countries):
    keys = [(country, sex) for country in countries for sex in ("female", "male")]
    return sm.Panel({key: old_ages(seed=seed, name=key[0], sex=key[1]) for seed, key in enumerate(keys)})


def gap_of(futures, country):
    return (
        sm.life_expectancy(futures[country, "female"]) - sm.life_expectancy(futures[country, "male"])
    ).values


@pytest.fixture(scope="module")
def many():
    return MIXTURE.fit(panel_of("A", HOSTILE, "C").sel(year=slice(None, 2006)), seed=1).forecast(3, draws=200)


def test_two_sexes_open_with_their_gap_draw_by_draw(tmp_path):
    futures = Trend().fit(panel_of(HOSTILE), seed=1).forecast(3, draws=300)
    page = sm.write_report(futures, tmp_path / "report.html")
    text, gap = text_of(page), gap_of(futures, HOSTILE)[:, -1]
    top = text[: text.index("What it assumes")]
    low, median, high = np.quantile(gap, [0.025, 0.5, 0.975])
    assert f"is {median:.1f} years ({low:.1f} to {high:.1f})" in top.replace("\N{MINUS SIGN}", "-")
    men, women = (sm.life_expectancy(futures[HOSTILE, sex])[:, -1] for sex in ("male", "female"))
    assert f"{np.median(men):.1f} years for men" in top
    assert f"correlated {np.corrcoef(men, women)[0, 1]:.2f}" in text.replace("\N{MINUS SIGN}", "-")
    assert f"Men are ahead in 2012 in {(gap < 0).mean():.0%}" in text
    assert text.count("The forecast in detail") == 2
    assert "<script>" not in page.read_text(encoding="utf-8")


def test_many_populations_have_a_row_each(many, tmp_path):
    page = sm.write_report(many, tmp_path / "report.html")
    text = text_of(page)
    for key, forecast in many.items():
        observed, median = (
            sm.life_expectancy(forecast.fit.data)[-1],
            np.median(sm.life_expectancy(forecast)[:, -1]),
        )
        assert f"{', '.join(key)} {observed:.2f} 2006 {median:.2f}" in text
    assert f"2006 {np.median(gap_of(many, 'C')[:, -1]):.2f}" in text.replace("\N{MINUS SIGN}", "-")
    assert "<script>" not in page.read_text(encoding="utf-8")


def test_populations_with_other_ages_and_years_are_compared_on_what_they_share(tmp_path):
    panel = {
        ("A", "male"): population(ages=range(60, 75)),
        ("A", "female"): population(ages=range(64, 90), years=range(1980, 2000)),
        ("B", "total"): old_ages(),
        ("C", "male"): old_ages(years=range(2000, 2002)),
    }
    with pytest.warns(sm.StackmortWarning):
        fit = Trend(problem="It wandered.").fit(sm.Panel(panel), seed=1)
    text = text_of(sm.write_report(fit.forecast(2, draws=20), tmp_path / "report.html"))
    top = text[: text.index("What it assumes")]
    assert all(words in top for words in ("Years lived from 64 to 75", "Left out: C male", "It wandered."))
    assert " nan" not in text.lower()
    assert "A female: To forecast: fitted to 1980\N{EN DASH}1999." in text
    assert "Ages 60\N{EN DASH}74 and 64\N{EN DASH}89" in top


def test_the_recipe_makes_the_same_joint_forecast_again():
    names = {"panel": panel_of("A")}
    futures = sm.RandomWalk().fit(names["panel"]).forecast(2, draws=20, seed=5)
    exec(recipe(futures), names)
    assert all(names["forecast"][key].rates.equals(futures[key].rates) for key in futures)


def test_the_plots_of_a_panel_draw_each_populations_numbers(many):
    gap = plots.sex_gap(many, country="C")
    np.testing.assert_allclose(gap.lines[1].get_ydata(), np.median(gap_of(many, "C"), axis=0))
    medians = [line.get_ydata() for line in plots.life_expectancy(many).lines[1::2]]
    np.testing.assert_allclose(medians, [np.median(sm.life_expectancy(one), axis=0) for one in many.values()])
    widths = [bar.get_width() for bar in plots.weights(many.fit).containers[1]]
    np.testing.assert_allclose(widths, [fit.weights.iloc[1] for fit in many.fit.values()], atol=1e-12)

    later = panel_of("A")
    couple = PanelForecast({key: many[key] for key in later}, many.fit)
    held_out = plots.fan(couple, 70, data=later).lines[-1].get_ydata()
    np.testing.assert_allclose(held_out, 1000 * later["A", "male"].rates.sel(age=70)[-3:])
    curves = [plots.calibration(many[key], later[key]).lines[1].get_ydata() for key in later]
    np.testing.assert_allclose(plots.calibration(many, later).lines[1].get_ydata(), np.mean(curves, axis=0))


@pytest.mark.parametrize("name", ["improvement", "disagreement", "residuals", "validation", "parameters"])
def test_a_plot_of_one_population_says_how_to_choose_it(many, name):
    with pytest.raises(sm.InputError, match=r"such as \['A', 'female'\]"):
        getattr(plots, name)(many if name in ("improvement", "disagreement") else many.fit)
