import os
import re
import shutil
import subprocess
import sys
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from stackmort import write_report
from stackmort.reporting.provenance import data_facts, recipe
from tests.averaging.test_hierarchical import TRAIN as POOLED
from tests.averaging.test_hierarchical import VARYING
from tests.reporting.pages import HOSTILE, old_ages, text_of
from tests.synthetic import population
from tests.valuation.toys import Trend

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


@dataclass(frozen=True, repr=False)
class Bare(Trend):
    """Has no fitted rates, as a user's smallest model does."""

    def fitted_log_rates(self, fit):
        return None

    def sample_log_rates(self, fit, horizon, draws, rng):
        return Trend().sample_log_rates(fit, horizon, draws, rng)


@pytest.fixture(scope="module")
def pages(forecast, study, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    sources = {"forecast": forecast, "backtest": study}
    return {kind: write_report(source, folder / f"{kind}.html") for kind, source in sources.items()}


@pytest.fixture(scope="module")
def browser():
    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        (pytest.fail if os.environ.get("STACKMORT_NO_SKIPS") else pytest.skip)("chromium is not on PATH")
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"])


@pytest.mark.parametrize("kind", ["forecast", "backtest"])
def test_on_a_phone_the_page_is_quiet_offline_narrow_and_shows_names_as_text(browser, pages, kind):
    page, trouble, requests = browser.new_page(viewport={"width": 390, "height": 844}), [], []
    page.on("console", lambda message: trouble.append(message.text))
    page.on("pageerror", lambda error: trouble.append(error))
    page.on("dialog", lambda dialog: (trouble.append(dialog.message), dialog.dismiss()))
    page.on("request", lambda request: requests.append(request.url))
    page.goto(pages[kind].as_uri())
    assert trouble == []
    assert [url for url in requests if not url.startswith("data:")] == [pages[kind].as_uri()]
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
    assert HOSTILE in page.inner_text("h1")
    assert HOSTILE in page.title()
    assert page.locator("script").count() == 0
    images = page.evaluate("[...document.images].map(image => image.naturalWidth > 0 && image.alt !== '')")
    assert len(images) >= 4
    assert all(images)
    assert pages[kind].stat().st_size < 3e6


def test_the_report_gives_life_expectancy_and_its_interval(pages, forecast):
    low, median, high = np.quantile(sm.life_expectancy(forecast, 65)[:, -1], [0.025, 0.5, 0.975])
    observed = sm.life_expectancy(forecast.fit.data, 65).values[-1]
    text = text_of(pages["forecast"])
    assert f"{median:.1f} years in 2014 , with a 95% interval of {low:.1f} to {high:.1f}." in text
    assert f"In 2009 the observed figure was {observed:.1f}." in text
    assert f"{np.median(sm.annuity(forecast)[:, -1]):.2f}" in text
    assert f"{np.median(sm.life_expectancy(forecast, 80)[:, 1]):.2f}" in text
    assert "Kannisto curve fitted to ages 80-89" in text
    assert "a horizon of at least 36 years" in text


def test_named_models_open_with_their_weights_and_ranges_and_then_the_methods(pages, fit):
    text = text_of(pages["forecast"])
    order = [
        "The stacking weights go",
        "How sure",
        "The models",
        "A paragraph for a paper",
        "is forecast to be",
    ]
    assert sorted(order, key=text.index) == order
    top = fit.weights.idxmax()
    assert f"{top} ({fit.weights[top]:.0%})" in text[:300]
    others = replace(fit, seed=99).resampled_weights(replicates=1000)
    stated = re.search(rf"{re.escape(top)} {fit.weights[top]:.2f} ([\d.]+)\N{{EN DASH}}([\d.]+)", text)
    assert [float(end) for end in stated.groups()] == pytest.approx(
        others[top].quantile([0.05, 0.95]), abs=0.06
    )
    stays = int(re.search(r"keeps the most weight in (\d+)%", text)[1]) / 100
    assert stays == pytest.approx((others.idxmax(axis=1) == top).mean(), abs=0.06)
    text = text.replace("\N{EN DASH}", "-")
    assert "To test: fitted to 1990-2005, and scored on 2006-2009. To forecast: fitted to 1990-2009." in text
    assert (
        f"We fitted 3 mortality models ({HOSTILE}, =1+1 and $a_$) to deaths and exposures at ages 64-89"
        in text
    )
    assert "Using stacking to average Bayesian predictive distributions" in text
    assert "hierarchical" not in text


def test_a_users_description_stays_text_and_convergence_is_claimed_only_where_it_was_checked(tmp_path):
    @dataclass(frozen=True)
    class Mine(Trend):
        """A <b>bold</b> {{ 1 + 1 }} idea::

            log m(x, t) = a(x) < k(t)

        Parameters
        ----------
        drift
            Only for programmers.

        Priors
        ------
        `a` is flat.

        References
        ----------
        Lee & Carter (1992).
        """

        def estimate(self, data, seed):
            return replace(super().estimate(data, seed), diagnostics=sm.Diagnostics({"max_rhat": 1.003}))

    members = {"mine": Mine(), "plain": dataclass(frozen=True)(type("Plain", (Trend,), {}))()}
    fit = sm.Ensemble(members, weighting="equal", validation=None).fit(old_ages(), seed=1)
    page = write_report(fit.forecast(2, draws=20), tmp_path / "report.html")
    text = text_of(page)
    assert (
        "A <b>bold</b> {{ 1 + 1 }} idea: log m(x, t) = a(x) < k(t) Priors a is flat. Source Lee & Carter"
        in text
    )
    assert "<pre><code>log m(x, t) = a(x) &lt; k(t)</code></pre>" in page.read_text(encoding="utf-8")
    assert "plain This model gives no description" in text
    assert "mine 1 converged 1.003 plain 1 not checked" in text
    assert "were passed by mine. No check of convergence was made for plain." in text
    assert not any(words in text for words in ("for programmers", "Every fit", "leave-future-out"))


def test_the_weights_and_the_share_of_disagreement_are_the_ensembles(pages, forecast):
    text, weights = text_of(pages["forecast"]), forecast.fit.all_weights
    for name, row in weights.iterrows():
        assert " ".join([name, *(f"{weight:.3f}" for weight in row)]) in text
    values = sm.life_expectancy(forecast)[:, -1].to_dataframe()
    within = values["life_expectancy"] - values.groupby("member")["life_expectancy"].transform("mean")
    share = 1 - within.var() / values["life_expectancy"].var()
    assert 0.05 < share < 0.995
    assert f"makes up {share:.0%} of the variance" in text


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
def test_pooled_weights_are_shown_by_age_and_origin_with_a_recipe_that_needs_the_panel(tmp_path):
    fit = replace(VARYING, validation=sm.LeaveFutureOut(6, origins=2)).fit(POOLED, seed=1)["B", "male"]
    sm.write_report(fit.forecast(draws=50), page := tmp_path / "report.html")
    text, lpd = text_of(page), fit.validation_density.to_series().unstack("member").dropna()
    by_origin = [f"{sm.stacking_weights(lpd.loc[origin])['falls']:.3f}" for origin in (1998, 2001)]
    assert f"falls {' '.join(by_origin)}" in text
    assert "one of 3 populations" in text
    assert "fit(panel, seed=1)[population, sex]" in text
    assert "Each model&#39;s weight by age" in page.read_text(encoding="utf-8")
    lead = fit.validation_scores.sort_values("difference").iloc[0]
    assert f"{-lead['difference']:.3f} {lead['lasting_error']:.3f}" in text
    cells = lpd.index.to_frame().assign(horizon=lambda cell: cell.year - cell.origin)
    shares = fit.cell_weights.sel(member="falls").to_series()[
        list(zip(cells.age, cells.horizon, strict=True))
    ]
    mixed = np.log(shares.to_numpy() * np.exp(lpd["falls"]) + (1 - shares.to_numpy()) * np.exp(lpd["flat"]))
    assert f"Mixture \N{MINUS SIGN}{-mixed.mean():.3f}" in text
    curve = sm.plots.weights(fit, by="age").lines[0].get_ydata()
    np.testing.assert_allclose(curve, fit.cell_weights.sel(member="falls").mean("horizon"))


def test_steady_weights_are_shown_beside_their_prior_and_follow_the_rule_that_the_page_states(tmp_path):
    members = {"near": Trend(drift=-0.012, step=0.006), "far": Trend(drift=-0.03, step=0.006)}
    validation = sm.LeaveFutureOut(years=4, origins=2)
    model = sm.Ensemble(
        members, weighting="steady", validation=validation, prior_weights={"near": 1, "far": 3}
    )
    fit = model.fit(old_ages(), seed=1)
    text = text_of(write_report(fit.forecast(2, draws=50), tmp_path / "report.html"))
    assert re.search(rf"far {fit.weights['far']:.3f} [\d. ]+ 0.750 ", text)
    assert "near 3 not checked" in text

    stated = int(re.search(r"The prior hands out (\d+)%", text)[1]) / 100
    given = np.exp(fit.validation_density.to_series().unstack("member").dropna()) * fit.weights
    shares = given.div(given.sum(axis=1), axis=0).mean()[fit.weights.index]
    np.testing.assert_allclose(fit.weights, stated * fit.prior_weights + (1 - stated) * shares, atol=0.005)


def test_the_ranges_of_the_weights_hardly_depend_on_the_seed():
    members = {str(drift): Trend(drift=drift, step=0.006) for drift in (-0.005, -0.012, -0.02, -0.03)}
    fit = sm.Ensemble(members, weighting="steady").fit(old_ages(), seed=1)
    ends = [
        [line.get_xdata() for line in sm.plots.weights(replace(fit, seed=seed)).lines] for seed in range(3)
    ]
    assert np.ptp(ends, axis=0).max() < 0.03


def test_years_that_are_missing_are_named_before_any_table(tmp_path):
    forecast = Trend().fit(old_ages().exclude_years([1995, 1997, 1998]), seed=1).forecast(2, draws=50)
    top = text_of(write_report(forecast, tmp_path / "report.html")).partition("What it assumes")[0]
    assert "The data of 1995, 1997-1998 are missing or were left out" in top


def test_the_backtest_names_the_best_model_and_what_failed(pages, study):
    text, best = text_of(pages["backtest"]), study.summary().loc[HOSTILE]
    assert (
        f"came from {HOSTILE} : its error (CRPS) was {1 - best['crps_ratio']:.0%} below that of bad" in text
    )
    crps = study.mean_scores()["crps"].unstack("model")
    ratios = crps[HOSTILE] / crps["bad"]
    assert f"the ratio ran from {ratios.min():.2f} to {ratios.max():.2f}" in text
    assert "2 forecasts failed" in text
    assert study.problems["notes"][0] in text


def test_a_model_that_skipped_cases_is_not_declared_the_winner(study, tmp_path):
    scores = study.scores.copy()
    scores.loc[scores["model"] == "mix", "crps"] /= 10
    text = text_of(write_report(replace(study, scores=scores), tmp_path / "report.html"))
    assert f"that forecast every case, the best forecasts came from {HOSTILE}" in text


def test_trouble_comes_before_any_table_and_an_unknown_rule_is_shown(tmp_path):
    members = {"stuck": Trend(problem="It wandered."), "bare": Bare(), "CBD": sm.CBD()}
    data = population(ages=range(20, 61), notes=["Warning: the exposure looks wrong."])
    with pytest.warns(sm.StackmortWarning):
        fit = sm.Ensemble(members, weighting="equal", validation=None).fit(data, seed=1)
    fit.all_weights["novel"] = [0.125, 0.875]
    text = text_of(write_report(fit.forecast(1, draws=50), tmp_path / "report.html"))
    top = text[: text.index("What it assumes")]
    for sentence in (
        "It wandered.",
        "CBD is left out.",
        "the exposure looks wrong.",
        "Years lived from 20 to 61",
    ):
        assert sentence in top
    assert "over the whole of life are not given" in top
    for sentence in (
        "bare 0.500 0.875",
        "stuck 1 NOT converged",
        "No years were held out",
        "Residuals are not shown",
    ):
        assert sentence in text


def test_grouped_rates_with_excluded_years_give_cohort_values_from_a_long_forecast(tmp_path):
    rates = population(ages=range(0, 95, 5), exposure=1e7).rates.to_pandas()
    data = sm.MortalityData.from_rates(rates, age_width=[*[5] * 18, np.inf]).exclude_years([2000, 2009])
    fit = sm.Ensemble([Trend()], weighting="equal", validation=None).fit(data, seed=1)
    forecast = fit.forecast(36, draws=40)
    text = text_of(write_report(forecast, tmp_path / "report.html"))
    assert "In 2008 the observed figure" in text
    assert "comes from one model, Trend" in text
    assert f"can expect {np.median(sm.life_expectancy(forecast, basis='cohort')):.2f} more years" in text
    assert " nan" not in text.lower()


def test_the_recipe_makes_the_same_forecast_again():
    data = old_ages()
    model = sm.Ensemble([sm.RandomWalk(), sm.LeeCarterSVD()], validation=sm.LeaveFutureOut(years=3))
    forecast = model.fit(data).forecast(2, draws=20, seed=5, jump_off="observed")
    names = {"data": data}
    exec(recipe(forecast), names)
    assert names["forecast"].rates.equals(forecast.rates)


def test_the_recipe_of_a_fit_to_a_panel_fits_the_panel():
    panel = sm.Panel({(name, "male"): old_ages(seed=seed) for seed, name in enumerate("ABC")})
    forecast = sm.CAE().fit(panel, seed=1)["B", "male"].forecast(2, draws=20)
    names = {"panel": panel, "population": "B", "sex": "male"}
    exec(recipe(forecast), names)
    assert names["forecast"].rates.equals(forecast.rates)


def test_the_fingerprint_follows_the_cells_and_not_the_labels():
    data = old_ages()
    deaths = data.deaths.copy()
    deaths[3, 4] += 0.01
    variants = (data, old_ages(name="Other"), sm.MortalityData(deaths, data.exposure))
    first, renamed, changed = (dict(data_facts(each))["Fingerprint"] for each in variants)
    assert first == renamed != changed


def test_what_cannot_be_reported_is_refused_and_the_old_page_stays(forecast, tmp_path):
    path = tmp_path / "report.html"
    path.write_text("old")
    with pytest.raises(sm.InputError, match="this is DataFrame"):
        write_report(pd.DataFrame(), path)
    with pytest.raises(sm.InputError, match="Only a backtest"):
        write_report(forecast, path, baseline="LC")
    assert path.read_text() == "old"


def test_a_report_needs_no_matplotlib_and_a_plot_no_pyplot(tmp_path):
    script = """
import sys, stackmort as sm
sm.write_report(sm.RandomWalk().fit(sm.load_example(sex="male")).forecast(2, draws=20), sys.argv[1])
assert "matplotlib" not in sys.modules
sm.plots.improvement(sm.load_example(sex="male"))._repr_png_()
assert "matplotlib.pyplot" not in sys.modules
"""
    subprocess.run([sys.executable, "-c", script, tmp_path / "report.html"], check=True)


def test_a_users_own_rule_is_reported_even_where_its_function_is_gone(fit, tmp_path):
    def wins(lpd):
        return lpd.idxmax(axis=1).value_counts().reindex(lpd.columns, fill_value=0)

    (mine := fit.reweighted(wins)).save(tmp_path / "fit.nc")
    for source in (mine, sm.load(tmp_path / "fit.nc")):
        text = text_of(write_report(source.forecast(2, draws=50), tmp_path / "report.html"))
        assert all(words in text for words in ("The wins weights go", "wins used", "wins Your own rule"))
        assert f"=1+1 {mine.weights['=1+1']:.3f}" in text
        assert ("90% range" in text) == (source is mine)
