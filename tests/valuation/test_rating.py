"""Mortality by pension size, or by a column of groups, within a scheme."""

import pickle
import zlib
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import stackmort as sm
from benchmarks.rating import GRADIENTS, simulate, true_values
from stackmort.cli.main import main
from stackmort.valuation.rating import log_ratios
from tests.synthetic import from_arrays
from tests.toys import Trend

pytestmark = [
    pytest.mark.filterwarnings("ignore::stackmort.StackmortWarning"),
    pytest.mark.xdist_group("rating"),
]

AGES, YEARS = np.arange(60, 101), np.arange(2003, 2013)
RATES = np.minimum(0.012 * 1.1 ** (np.arange(121) - 65), 0.8)[:, None] * np.ones(10)
NATION = from_arrays(1e6 * RATES[AGES], 1e6, AGES, YEARS, sex="male")
GRADED, LEVEL = (simulate(RATES, gradient, 12_000, seed=1) for gradient in ("narrowing with age", "none"))
GRADED["Section"] = np.where(GRADED["pension"] > 15_000, "Staff", "Works")


def tabulated(lives, rate_by="pension"):
    return sm.tabulate(lives, end="2012-12-31", rate_by=rate_by)


def ratios(data):
    return log_ratios(data.groups, 2000, np.random.default_rng(0))


def test_the_groups_add_up_to_the_scheme_and_amounts_are_a_weighted_count():
    data = tabulated(GRADED)
    assert data.groups.by_group.sum(axis=0) == pytest.approx(np.array([data.deaths, data.exposure]), abs=0.01)
    dead = GRADED["date of death"].notna()
    assert data.groups.by_amounts[0].sum() == pytest.approx(
        GRADED["pension"][dead].sum() / GRADED["pension"].mean()
    )
    top = GRADED["pension"] >= data.groups.edges[-1]
    assert data.groups.by_group[-1, 0].sum() == (dead & top).sum()
    # With one age and one year, the groups' shares are plainly those of the exposure.
    cell = data.sel(age=[75], year=[2010])
    lived = cell.groups.by_group[:, 1, 0, 0]
    assert np.average(np.exp(ratios(cell)), 0, lived) == pytest.approx(1)


def test_the_true_gradient_and_its_narrowing_are_recovered_within_their_errors():
    data = tabulated(GRADED)
    size, drawn = (np.array(data.groups.log_sizes) - np.log(8000)) / 0.9, ratios(data)
    for age in (68, 78, 90):
        gap = drawn[1, age] - drawn[-2, age]
        truth = GRADIENTS["narrowing with age"](age + 0.5, size[1] - size[-2])
        assert abs(gap.mean() - truth) < 2.5 * gap.std() < 0.4
    assert (drawn[0, 68] - drawn[-1, 68]).mean() > 2 * (drawn[0, 90] - drawn[-1, 90]).mean()


def test_groups_that_do_not_differ_stay_with_the_scheme_and_a_tiny_one_borrows():
    assert np.abs(ratios(tabulated(LEVEL))[:, 75].mean(axis=-1)).max() < 0.03
    lives = GRADED.copy()
    lives.loc[lives.index[lives["date of death"].isna()][:3], "Section"] = "Directors"
    data = tabulated(lives, "section")
    assert data.groups.labels == ("Directors", "Staff", "Works")
    directors, staff, _ = ratios(data)[:, 75]
    assert -0.5 < directors.mean() < 0.1
    assert directors.std() > 4 * staff.std()


def test_groups_follow_the_data_through_selections_and_files(tmp_path):
    data = tabulated(GRADED, "Section").sel(age=slice(65, 90), year=slice(2005, None)).exclude_years([2010])
    assert data.groups.by_group[:, 0].sum() == data.deaths.sum()
    Trend().fit(data, seed=1).save(tmp_path / "fit.nc")
    for copy in (sm.load(tmp_path / "fit.nc").data, pickle.loads(pickle.dumps(data))):
        assert copy.groups.labels == ("Staff", "Works")
        assert np.array_equal(ratios(copy), ratios(data))


def test_a_pension_that_cannot_be_read_refuses_no_row_unless_the_lives_are_rated_by_it():
    lives = LEVEL.head(500).astype({"pension": object})
    lives.iloc[7, -1] = "see notes"
    xr.testing.assert_identical(
        tabulated(lives, "none").exposure, tabulated(LEVEL.head(500), "none").exposure
    )
    with pytest.raises(sm.InputError, match="see notes"):
        tabulated(lives)


@pytest.mark.parametrize(
    ("change", "column", "message"),
    [
        (
            {"pension": GRADED["pension"].where(GRADED["date of death"].isna(), 0)},
            "pension",
            "cleared at death",
        ),
        (
            {"Section": GRADED["Section"].where(GRADED["date of death"].isna(), "")},
            "Section",
            "cleared at death",
        ),
        ({"Town": [f"Town {index % 90}" for index in range(len(GRADED))]}, "Town", "at most 30 groups"),
        ({}, "Grade", "Section"),
    ],
)
def test_a_column_that_cannot_rate_is_refused(change, column, message):
    with pytest.raises(sm.InputError, match=message):
        tabulated(GRADED.assign(**change), column)


def test_a_table_of_counts_cannot_be_rated():
    table = pd.DataFrame({"deaths": NATION.deaths.to_series(), "exposure": NATION.exposure.to_series()})
    with pytest.raises(sm.InputError):
        sm.tabulate(table.reset_index(), rate_by="pension")


def survivors(lives):
    alive = lives[lives["date of death"].isna()]
    age = (pd.Timestamp("2013-01-01") - alive["date of birth"]).dt.days / 365.25
    return alive.drop(columns=["date of birth", "date of entry", "date of death"]).assign(age=age)


def futures(lives, rate_by, draws=300):
    return (
        sm.Relative(NATION, Trend(drift=0.0, scale=1e-4))
        .fit(tabulated(lives, rate_by), seed=1)
        .forecast(40, draws=draws)
    )


def test_the_rated_value_is_near_the_truth_that_the_unrated_one_misses():
    book = survivors(GRADED).drop(columns="Section")
    truth = true_values(book, RATES[None, np.minimum(np.arange(121), 110)], "narrowing with age").item()
    rated, unrated = (sm.value(book, futures(GRADED, rate_by)) for rate_by in ("pension", "none"))
    assert rated.mean() == pytest.approx(truth, rel=0.02)
    assert rated.quantile(0.025) < truth < rated.quantile(0.975)
    assert unrated.mean() < 0.95 * truth
    assert "their group by 'pension'" in rated.attrs["notes"]
    assert "measured by lives" in unrated.attrs["notes"]
    monthly, forecast = book.assign(pension=book["pension"] / 12).head(99), futures(GRADED, "pension", 5)
    with pytest.raises(sm.InputError, match=r"typically 0.0\d+ times that of the lives.*--pension-unit 1 "):
        sm.value(monthly, forecast)
    with pytest.warns(sm.StackmortWarning, match="typically"):
        sm.value(monthly, forecast, pension_unit=1)


def test_a_member_gets_the_rates_of_their_group_and_a_spouse_those_of_the_scheme():
    forecast = futures(GRADED, "Section")
    plain = replace(forecast, fit=futures(GRADED.drop(columns="pension"), "none", 1).fit)
    rng = np.random.default_rng([forecast.seed, zlib.crc32(b"male")])
    staff = np.exp(log_ratios(forecast.fit.data.groups, 300, rng))[0]
    by_hand = replace(plain, rates=plain.rates * staff[plain.rates["age"]].T[..., None])
    member = pd.DataFrame({"sex": ["M"], "age": [70], "pension": [1.0]})
    rated = sm.value(member.assign(Scheme=" STAFF"), forecast, columns={"group": "Scheme"})
    assert rated.values == pytest.approx(sm.value(member, by_hand).values, rel=2e-3)
    assert (rated / sm.value(member, plain)).std() > 0.004, "the group's uncertainty is in the draws"

    couple = member.assign(age=104, spouse_share=1.0, spouse_age=65, spouse_sex="M")
    widowed = sm.value(couple.assign(Section="Staff"), forecast)
    assert widowed.values == pytest.approx(sm.value(couple, plain).values, rel=2e-3)
    assert "Spouses get" in widowed.attrs["notes"]


def test_a_large_rated_book_of_couples_is_the_sum_of_its_exact_parts_in_every_draw():
    forecast, book = futures(GRADED, "pension", 40), survivors(GRADED).head(600)
    book = book.assign(spouse_share=0.5, spouse_sex="M", spouse_age=book["age"].to_numpy()[::-1])
    parts = [sm.appraise(part, forecast, frequency=12) for part in (book[:300], book[300:])]
    whole = sm.appraise(book, forecast, frequency=12)
    np.testing.assert_allclose(whole.values["value"], sum(one.values["value"] for one in parts), rtol=1e-4)
    for name in ("by_row", "cash_flows"):
        column = {"by_row": "best_estimate", "cash_flows": "expected"}[name]
        exact = [getattr(one, name)[column] for one in parts]
        exact = np.concatenate(exact) if name == "by_row" else sum(one[:25] for one in exact)
        np.testing.assert_allclose(getattr(whole, name)[column][: len(exact)], exact, rtol=2e-4)
    stress = sum(one.summary["solvency_ii_stress"] for one in parts)
    assert whole.summary["solvency_ii_stress"] == pytest.approx(stress, rel=1e-4)


def test_members_who_fit_no_group_are_refused_with_the_remedy():
    forecast, book = futures(GRADED, "Section", 5), survivors(GRADED).head(4)
    with pytest.raises(sm.InputError, match=r"'Staff', 'Works'.*'Sales', '' for 2 members.*--where"):
        sm.value(book.assign(Section=["Works", "Sales", "", "Staff"]), forecast)
    with pytest.raises(sm.InputError, match=r"no column 'Section'.*--column group=NAME"):
        sm.value(book.drop(columns="Section"), forecast)


def test_the_command_line_goes_from_lives_to_a_rated_value(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    GRADED.assign(Section=GRADED["Section"].replace("Staff", "<b>Staff")).to_csv("lives.csv", index=False)
    survivors(pd.read_csv("lives.csv", parse_dates=["date of birth"])).head(200).to_csv(
        "members.csv", index=False
    )
    pd.DataFrame({"deaths": NATION.deaths.to_series(), "exposure": NATION.exposure.to_series()}).to_csv(
        "nation.csv"
    )
    options = "--relative-to nation.csv --rate-by section --models randomwalk --draws 100 --study-end 2012"
    assert main(f"forecast lives.csv {options} --out out".split()) == 0
    page = Path("out/report.html").read_text(encoding="utf-8")
    assert "&lt;b&gt;Staff" in page
    assert "by amounts" in page
    assert main(["value", "members.csv", "--fit", "out", "--out", "value"]) == 0
    expected = sm.value("members.csv", sm.load("out/fit.nc").forecast(60, draws=100)).mean().item()
    summary = pd.read_csv("value/summary.csv", index_col="measure")["value"]
    assert summary["best_estimate"] == pytest.approx(expected, rel=0.01)
    assert "mortality of their group" in Path("value/report.html").read_text(encoding="utf-8")


def test_a_rated_books_value_under_each_hypothesis_is_that_of_its_forecast_alone():
    fit = sm.Relative(NATION).fit(tabulated(GRADED.head(2000)), seed=1)
    rich = pd.DataFrame({"sex": ["male"], "age": [70], "pension": [60_000]})
    stated = sm.appraise(rich, fit, draws=1000, luck=False).by_model.set_index("model")["value"]
    alone = {
        name: sm.value(
            rich, sm.Relative(NATION, sm.SmoothAPC(hypothesis=name)).fit(fit.data, seed=1), draws=1000
        )
        for name in ("slower", "typical", "faster")
    }
    expected = np.diff(np.log([values.mean() for values in alone.values()]))
    assert np.diff(np.log(stated[list(alone)])) == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("column", ["Section", "Salary"])
def test_pensions_never_stand_in_for_a_column_of_groups_that_was_not_read(column):
    lives = GRADED.head(2000).assign(Salary=lambda rows: 3 * rows["pension"])
    forecast, book = futures(lives, column, 5), survivors(lives).head(4)
    table = pd.Series(-np.expm1(-RATES[AGES, 0]), AGES)
    prescribed = sm.project(table, 0.01, base_year=2012, first_year=2013)
    summary = sm.appraise(book, sm.project(table, forecast, base_year=2012), prescribed=prescribed).summary
    assert "without_base_table" not in summary
    with pytest.raises(sm.InputError, match=f"rated by '{column}'"):
        sm.appraise(book, prescribed, prescribed=forecast)
