import html
import re
import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

import stackmort as sm
from stackmort import Ensemble, Panel, Relative, appraise, project, value
from stackmort.valuation.capital import high_quantile
from tests.reporting.pages import text_of
from tests.synthetic import from_arrays
from tests.valuation.books import futures_of, looped, mixed_book
from tests.valuation.toys import Trend, forecast_of, from_rates, logistic

pytestmark = pytest.mark.filterwarnings("ignore:.*(values are rough|of the futures|uses its real rates)")

AGES, YEARS = np.arange(50, 100), np.arange(1991, 2001)
BOTH = Panel({("Toy", sex): from_rates(logistic(AGES), AGES, YEARS, sex=sex) for sex in ("male", "female")})
MEMBERS = mixed_book(6, ages=(64, 90))


MAN = pd.DataFrame({"sex": ["M"], "age": 70, "pension": 1})


def counts(lives):
    exposure = np.full((AGES.size, YEARS.size), lives, dtype=float)
    deaths = np.random.default_rng(1).poisson(exposure * logistic(AGES)[:, None])
    data = from_arrays(1.0 * deaths, exposure, AGES, YEARS)
    data.sex = "male"
    return data


def test_the_duration_and_the_cash_flows_equal_a_plain_loop():
    futures = Trend().fit(BOTH, seed=1).forecast(40, draws=2)
    appraisal = appraise(MEMBERS, futures, interest=0.03, frequency=2)
    means, _, flows = looped(MEMBERS, futures, lambda t: 1.03**-t, 2)
    times = np.arange(flows.shape[1]) / 2
    worth = flows.mean(axis=0) / 1.03**times
    expected = [means.sum(axis=1).mean(), times @ worth / worth.sum()]
    np.testing.assert_allclose(appraisal.summary[["best_estimate", "duration"]], expected, 1e-6)

    table = appraisal.cash_flows.set_index("year").loc[:2030]
    alone = looped(MEMBERS.assign(spouse_share=0), futures, lambda t: 1, 2)[2]
    assert table.index[0] == 2001
    for column, paid in (
        ("expected", flows.mean(0)),
        ("to_spouses", (flows - alone).mean(0)),
        ("present_value", worth),
    ):
        np.testing.assert_allclose(table[column], paid.reshape(-1, 2).sum(axis=1)[:30], rtol=1e-6)


@settings(max_examples=3, deadline=None, derandomize=True)
@given(
    seed=st.integers(0, 1000), frequency=st.sampled_from([1, 4]), timing=st.sampled_from(["due", "immediate"])
)
def test_each_row_and_the_split_equal_a_plain_loop(seed, frequency, timing):
    members, futures = mixed_book(5, seed, ages=(55, 75)), futures_of(draws=2)
    appraisal = appraise(members, futures, frequency=frequency, timing=timing)
    whole, own = (
        looped(book, futures, lambda t: 1.02**-t, frequency, timing)[0].mean(axis=0)
        for book in (members, members.assign(spouse_share=0))
    )
    np.testing.assert_allclose(
        appraisal.by_row[["best_estimate", "to_spouse"]].T, [whole, whole - own], 1e-7, 1e-4
    )
    for sex, row in appraisal.split.iterrows():
        theirs, is_deferred = members["sex"] == sex, members["age"] < members["retirement_age"]
        parts = (
            own[theirs & ~is_deferred],
            own[theirs & is_deferred],
            (whole - own)[members["spouse_sex"] == sex],
        )
        np.testing.assert_allclose(row, [part.sum() for part in parts], 1e-7, 1e-4)


def test_the_rows_of_a_large_monthly_book_add_up_and_each_is_close_to_its_own_value():
    members, futures = mixed_book(900), futures_of(draws=2)
    appraisal = appraise(members, futures, frequency=12)
    assert appraisal.by_row["best_estimate"].sum() == pytest.approx(appraisal.best_estimate, rel=1e-6)
    alone = looped(members[:5], futures, lambda t: 1.02**-t, 12)[0].mean(axis=0)
    np.testing.assert_allclose(appraisal.by_row["best_estimate"][:5], alone, rtol=2e-4)


def test_the_stress_leaves_alone_a_member_whose_value_it_would_lower():
    # His spouse is paid from his death, and he only from 99, so his death is what costs money.
    insured = {
        "sex": "male",
        "age": 80,
        "retirement_age": 99,
        "spouse_share": 1,
        "spouse_age": 52,
        "pension": 1e4,
    }
    members = pd.concat([MEMBERS, MEMBERS[:1].assign(**insured, spouse_sex="female")], ignore_index=True)
    members.loc[6, ["increase", "revaluation"]] = 0
    futures = futures_of(draws=2)
    plain, stressed = (
        looped(members, futures, lambda t: 1.05**-t, stress=q)[0].mean(axis=0) for q in (1, 0.8)
    )
    assert stressed[-1] < 0.99 * plain[-1]
    ours = appraise(members, futures, interest=0.05).summary["solvency_ii_stress"]
    assert ours == pytest.approx(np.maximum(plain, stressed).sum(), rel=1e-7)


def test_sensitivities_agree_with_valuing_again_on_all_the_draws():
    fit = sm.SmoothAPC(long_term_improvement=0.01).fit(counts(1e4).sel(age=slice(70, 99)), seed=1)
    forecast, table = fit.forecast(40, draws=400), pd.Series(logistic(range(70, 121)), range(70, 121))
    moved = appraise(MAN, project(table, forecast, base_year=2000)).sensitivities.set_index(
        ["assumption", "step"]
    )
    faster = replace(fit, model=replace(fit.model, long_term_improvement=0.015)).forecast(40, draws=400)

    def again(source=forecast, percent=100, **terms):
        return value(MAN, project(table, source, base_year=2000, percent=percent), **terms).mean().item()

    expected = {
        ("interest", -0.01): again(interest=0.01),
        ("interest", 0.01): again(interest=0.03),
        ("mortality", -0.1): again(percent=90),
        ("mortality", 0.1): again(percent=110),
        ("long_term_improvement", 0.005): again(faster),
    }
    np.testing.assert_allclose(
        moved["change"][list(expected)], np.divide([*expected.values()], again()) - 1, 0.04
    )


def test_the_risks_add_up_and_the_run_off_value_counts_luck():
    futures = Trend(step=0.06).fit(BOTH, seed=1).forecast(40, draws=600)
    appraisal = appraise(MEMBERS, futures, interest=0.03, luck=True)
    plain, lucky = (value(MEMBERS, futures, interest=0.03, luck=luck).values for luck in (False, True))
    assert (lucky > appraisal.summary["run_off_995"]).sum() == 3
    assert np.isnan(appraisal.risks.loc["basis", "sd"])
    assert appraisal.risks.loc["trend", "share"] == pytest.approx(plain.var() / lucky.var(), rel=0.15)
    assert appraisal.risks.loc["luck", "sd"] == pytest.approx((lucky - plain).std())


def walk(lives, first_step, later_steps=0.01, shocks=0.0, draws=3000):
    """A level that walks, and the spread of a man's value when it takes just the first step."""
    rng = np.random.default_rng(2)
    steps = rng.standard_normal((draws, 1, 32)) * [first_step, *[later_steps] * 31]
    level = steps.cumsum(axis=-1)
    level[..., 0] += shocks * (rng.random((draws, 1)) < 0.02)
    base = logistic(AGES)[:, None]
    ends = value(MAN, forecast_of(base * np.exp([[[-first_step] * 32], [[first_step] * 32]]), counts(lives)))
    return forecast_of(base * np.exp(level), counts(lives)), abs(ends.diff("draw").item()) / 2


@pytest.mark.parametrize("lives", [1e6, 500])
def test_the_one_year_value_learns_as_much_as_a_kalman_filter_would(lives):
    forecast, per_step = walk(lives, 0.02)
    signal = 0.02**2 * lives * logistic(AGES).sum()
    appraisal = appraise(MAN, forecast)
    spread = per_step * np.sqrt(signal / (1 + signal))
    assert appraisal.one_year.dims == ("draw",)
    assert appraisal.one_year.mean() == pytest.approx(appraisal.best_estimate)
    assert appraisal.one_year.std() == pytest.approx(spread, rel=0.1)
    margin = appraisal.summary["one_year_995"] - appraisal.best_estimate
    assert margin == pytest.approx(2.576 * spread, abs=3 * appraisal.summary["mc_error_one_year_995"])


def test_rare_passing_shocks_do_not_hide_what_a_calm_year_tells():
    forecast, per_step = walk(1e6, 0.02, shocks=0.3)
    assert appraise(MAN, forecast).one_year.std() == pytest.approx(per_step, rel=0.12)


def test_volatile_futures_do_not_blur_the_one_year_value():
    forecast, per_step = walk(1e6, 0.02, later_steps=0.005, draws=1500)
    # A tenth of the futures swing wildly after the first year, and that says nothing of it.
    swings = np.random.default_rng(0).normal(0, 0.15, (1500, 1, 32)) * (np.arange(32) > 0)
    swings[150:] = 0
    swings = swings.cumsum(axis=-1)
    summary = appraise(MAN, replace(forecast, rates=forecast.rates * np.exp(swings))).summary
    assert summary["one_year_sd"] == pytest.approx(per_step, rel=0.3)
    assert summary["mc_error_one_year_995"] < 0.12 * 2.576 * per_step


def test_draws_that_are_all_one_future_are_warned_of():
    with pytest.warns(sm.StackmortWarning, match="All the draws are one future"):
        appraise(MAN, Trend(step=0).fit(counts(1e6), seed=1).forecast(32, draws=3))


def test_a_first_year_that_tells_nothing_moves_nothing_even_with_few_draws():
    appraisal = appraise(MAN, walk(1e6, 0, draws=100)[0])
    assert appraisal.one_year.std() < 0.15 * appraisal.values["value"].std()


def test_with_few_draws_the_one_year_error_stays_within_the_range_of_the_values():
    # Among so few, one or two futures start with a shock, and many resamples have none.
    data = sm.load_example("denmark", sex="male").sel(age=slice(65, 95), year=slice(1993, None))
    fit = sm.recommended().fit(data, seed=1)
    for seed in range(4):
        appraisal = appraise(MAN, fit.forecast(32, draws=60, seed=seed))
        assert appraisal.summary["mc_error_one_year_995"] < np.ptp(appraisal.values["value"])


def test_the_high_quantile_is_steadier_than_the_plain_one():
    samples, truth = np.random.default_rng(0).standard_t(6, (300, 4000)), stats.t(6).ppf(0.995)
    ours = np.array([high_quantile(sample) for sample in samples])
    assert ours.mean() == pytest.approx(truth, rel=0.015)
    assert ours.std() < 0.95 * np.quantile(samples, 0.995, axis=1).std()


def test_the_stated_errors_are_those_between_seeds():
    fit = Trend().fit(counts(1e5).sel(age=slice(80, 99)), seed=1)
    runs = pd.DataFrame(
        appraise(MAN.assign(age=85), fit, draws=1500, seed=seed, luck=False).summary for seed in range(20)
    )
    for name in ("run_off_995", "one_year_995"):
        margins = runs[name] - runs["best_estimate"]
        assert runs[f"mc_error_{name}"].mean() == pytest.approx(margins.std(), rel=0.35)


def test_more_draws_are_made_until_the_one_year_margin_is_firm_unless_their_number_is_given():
    fit = Trend().fit(counts(1000), seed=1)
    chosen, fixed = (appraise(MAN, fit, luck=False, **draws).summary for draws in ({}, {"draws": 4000}))
    shares = [
        one["mc_error_one_year_995"] / (one["one_year_995"] - one["best_estimate"]) for one in (chosen, fixed)
    ]
    assert shares[0] < 0.05 < shares[1]
    assert fixed["one_year_draws"] == 4000 < chosen["one_year_draws"]
    assert fixed["best_estimate"] == chosen["best_estimate"]


def test_life_expectancy_at_65_is_that_of_the_cohorts_aged_65_and_45_on_the_valuation_date(tmp_path):
    fit = Trend().fit(BOTH, seed=1)
    futures = fit.forecast(60, draws=1000)
    appraisal = appraise(MEMBERS, fit, draws=20, valuation_date="2002-12-31")
    expected = (
        sm.life_expectancy(futures["Toy", "female"], 65, basis="cohort").mean("draw").sel(year=[2003, 2023])
    )
    np.testing.assert_allclose(appraisal.life_expectancy.loc["female", [65, 45]], expected, atol=0.08)
    page = sm.write_report(appraisal, tmp_path / "page.html").read_text("utf-8")
    assert f"Aged 45 today</th><td><b>{appraisal.life_expectancy.loc['male', 45]:.1f}" in page
    table = pd.Series(logistic(AGES, -3.5), AGES)
    prescribed = appraise(MAN, table=table, base_year=2000, scale=0.01, valuation_date="2001-01-01")
    expected = sm.life_expectancy(project(table, 0.01, base_year=2000), 65, basis="cohort")[0].sel(
        year=[2001, 2021]
    )
    np.testing.assert_allclose(prescribed.life_expectancy.loc["male"], expected)


def test_a_fits_problems_and_its_calls_for_a_check_are_warnings_and_its_other_notes_assumptions():
    fit = Trend(problem="The chains disagree.").estimate(counts(1e6), 1)
    notes = ["The deaths of 1999 look like a shock.", "There are few deaths. Check the exposures."]
    with pytest.warns(sm.StackmortWarning):
        appraisal = appraise(MAN, replace(fit, diagnostics=replace(fit.diagnostics, notes=notes)), draws=1000)
    assert appraisal.warnings == ["A fit did not converge. The chains disagree.", notes[1]]
    assert appraisal.assumptions == notes[:1]


@dataclass(frozen=True, repr=False)
class Offset(Trend):
    """Starts a fifth too high."""

    def fitted_log_rates(self, fit):
        return super().fitted_log_rates(fit) + 0.2


@pytest.mark.parametrize("is_on_a_table", [False, True])
def test_each_member_is_valued_on_its_own_plain_forecast_and_an_implausible_one_is_marked(
    is_on_a_table, tmp_path
):
    models = {"Calm": Trend(-0.01, 0.005), "Wide": Offset(-0.02, 0.015), "Worse": Trend(0.03, 0.001)}
    prior, data = {"Calm": 1, "Wide": 1e-6, "Worse": 1e-6}, counts(1e7)
    ensemble = Ensemble(models, weighting="steady", validation=None, prior_weights=prior, anchor="Calm")

    def appraised(model):
        with warnings.catch_warnings(action="ignore", category=sm.PlausibilityWarning):
            forecast = model.fit(data, seed=1).forecast(32, draws=500)
        table = pd.Series(logistic(AGES, -3.5), AGES)
        return appraise(MAN, project(table, forecast, base_year=2000) if is_on_a_table else forecast)

    appraisal = appraised(ensemble)
    table, alone = appraisal.by_model.set_index("model"), appraised(models["Wide"]).summary
    np.testing.assert_allclose(
        table.loc["Wide", ["value", "one_year_995"]].astype(float),
        alone[["best_estimate", "one_year_995"]],
        2e-3,
    )
    assert table.loc["Calm", "value"] == pytest.approx(appraisal.best_estimate)
    assert (table["doubts"] != "").tolist() == [False, False, True]
    assert sm.write_report(appraisal, tmp_path / "page.html").read_text("utf-8").count(">implausible<") == 1


@pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning")
def test_the_default_is_valued_under_each_hypothesis_and_under_classical_models(tmp_path):
    data = sm.load_example("denmark", sex="male").sel(age=slice(65, 95), year=slice(1993, None))
    fit = sm.recommended().fit(data, seed=1)
    appraisal = appraise(MAN, fit, draws=1000, luck=False)
    table = appraisal.by_model.set_index("model")
    assert list(table.index) == [*appraisal.hypotheses, "LeeCarterPoisson", "RandomWalk"]
    assert table["weight"] @ table["value"] == pytest.approx(appraisal.best_estimate, rel=1e-4)
    for name in ("slower", "faster"):
        assert table.loc[name, "value"] == pytest.approx(
            value(MAN, fit.members[name]).mean().item(), rel=0.002
        )
    alone = value(MAN, sm.RandomWalk().fit(data, seed=1)).mean().item()
    assert table.loc["RandomWalk", "value"] == pytest.approx(alone, rel=0.002)
    assert appraisal.hypotheses["slower"] in html.unescape(
        sm.write_report(appraisal, tmp_path / "page.html").read_text("utf-8")
    )


def test_the_report_states_the_assumptions_that_the_forecasts_own_report_does(tmp_path):
    fit = Trend(-0.02, 0.1).fit(counts(1e6), seed=1)
    stated = [
        re.search(
            "Long-term improvement at 62.*?Excess", text_of(sm.write_report(one, tmp_path / "page.html"))
        )[0]
        for one in (fit.forecast(10, draws=20), appraise(MAN, fit, draws=20))
    ]
    assert stated[1] == stated[0]


def test_a_report_can_have_men_on_a_scheme_and_women_on_their_nation(tmp_path):
    fits = Relative(counts(1e6), Trend()).fit(counts(300), seed=1), Trend().fit(BOTH["Toy", "female"], seed=1)
    futures = {fit.data.sex: fit.forecast(45, draws=1) for fit in fits}
    text = text_of(sm.write_report(appraise(MEMBERS, futures), tmp_path / "page.html"))
    assert "What it assumes Men Death rates over the nation's" in text
    assert text.count("Death rates over the nation's") == 1


def test_a_year_that_shows_which_member_is_true_moves_the_value_to_that_members():
    members = {"Better": Trend(-0.04, 1e-4), "Worse": Trend(0, 1e-4)}
    fit = Ensemble(members, weighting="equal", validation=None).fit(counts(1e9), seed=1)
    appraisal = appraise(MAN, fit, luck=False)
    np.testing.assert_allclose(appraisal.one_year, appraisal.values["value"], rtol=0.002)
    assert appraisal.summary["one_year_995"] == pytest.approx(appraisal.by_model["value"][0], rel=0.002)


def test_a_schemes_own_uncertainty_is_basis_risk_and_shrinks_with_its_size(tmp_path):
    model = Relative(counts(1e6), Ensemble([Trend(0, 0), Trend(1e-5, 0)], weighting="equal", validation=None))
    men, spreads = MEMBERS.assign(sex="male", spouse_sex="male"), []
    for lives in (3, 3000):
        appraisal = appraise(men, model.fit(counts(lives), seed=1).forecast(40, draws=60), interest=0.03)
        assert appraisal.risks.loc["basis", "share"] > 0.99
        spreads.append(appraisal.risks.loc["basis", "sd"])
    assert spreads[0] > 1.3 * spreads[1]
    assert len(appraisal.by_model) == 2
    assert "is the scheme's own" in sm.write_report(appraisal, tmp_path / "page.html").read_text("utf-8")


@pytest.mark.parametrize("last_year", [1998, 2000])
def test_a_scheme_with_too_few_lives_to_learn_from_still_learns_from_its_nations_next_year(last_year):
    nation, model = counts(1e7), Trend(0, 0.03)
    dwindled = counts(np.where(last_year > YEARS, 1000, 0.001)).sel(year=slice(last_year))
    scheme = Relative(nation, model).fit(dwindled, seed=1)
    ours, national = (
        appraise(MAN, fit.forecast(36, draws=2000), valuation_date="2001-01-01")
        for fit in (scheme, model.fit(nation, seed=1))
    )
    assert ours.one_year.std() == pytest.approx(national.summary["one_year_sd"], rel=0.2)


def test_an_ensemble_of_schemes_is_told_that_its_one_year_value_is_too_low():
    schemes = [Relative(counts(1e6), Trend(drift)) for drift in (-0.01, -0.02)]
    fit = Ensemble(schemes, weighting="equal", validation=None).fit(counts(300), seed=1)
    with pytest.warns(sm.StackmortWarning, match="ensemble of schemes"):
        appraise(MAN, fit.forecast(36, draws=20))
