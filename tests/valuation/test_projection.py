"""Prescribed bases. `test_improvements` has the tables that a forecast moves."""

import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from hypothesis import given, settings
from hypothesis import strategies as st
from pymort import MortXML

import stackmort as sm
from tests.synthetic import from_arrays
from tests.valuation.toys import Trend, from_rates, logistic

pytestmark = pytest.mark.filterwarnings("error")

AGES = np.arange(50, 111)
TABLE = pd.Series([*logistic(AGES[:-1]), 1], AGES)
SCALE = xr.DataArray(
    np.random.default_rng(0).uniform(-0.01, 0.03, (31, 20)), {"age": range(60, 91), "year": range(2011, 2031)}
)


def book(**columns):
    return pd.DataFrame([{"sex": "M", "age": 65, "pension": 1, **columns}])


def annuity(q, age, year, deferral=0):
    """At 3%, where q is a function of age and year."""
    total, alive = 0.0, 1.0
    for time in range(121 - age):
        total += alive / 1.03**time * (time >= deferral)
        alive *= 1 - q(age + time, year + time)
        if not alive:
            break
    return total


def test_pri_2012_with_mp_2020_agrees_with_a_plain_loop(shared):
    paths = [shared / "data" / "tables" / name for name in ("pri-2012-male-retiree.xml", "mp-2020-male.xml")]
    with warnings.catch_warnings(action="ignore"):
        table, scale = (
            MortXML(path.read_text("utf-8-sig")).Tables[0].Values["vals"].to_dict() for path in paths
        )

    def q(age, year):
        return table[age] * np.prod([1 - scale[age, min(past, 2036)] for past in range(2013, year + 1)])

    basis = sm.project(
        sm.read_table(paths[0]), sm.read_improvements(paths[1]), base_year=2012, first_year=2024
    )
    assert basis.rates.sizes["draw"] == 1
    for age in (50, 65, 97):
        assert sm.value(book(age=age), basis, interest=0.03).item() == pytest.approx(
            annuity(q, age, 2024), 1e-9
        )
    with pytest.warns(sm.StackmortWarning, match="Female lives are valued on .* of the other sex"):
        sm.value(book(sex="F"), basis)


@settings(max_examples=10, deadline=None, derandomize=True)
@given(base=st.integers(2010, 2040), first=st.integers(2010, 2040), percent=st.floats(50, 150))
def test_a_scale_moves_a_table_either_way_from_its_base_year_and_its_edges_go_on(base, first, percent):
    basis = sm.project(TABLE, SCALE, base_year=base, first_year=first, percent=percent)
    ours = sm.death_probability(basis)[0]
    assert ours["year"][0] == first
    for age, year in ((50, first), (75, first + 3), (100, first + 60)):
        left = {
            past: 1 - SCALE.values[np.clip(age - 60, 0, 30), min(past - 2011, 19)]
            for past in range(2011, 2101)
        }
        since = [np.prod([left[past] for past in range(2011, end + 1)]) for end in (year, base)]
        assert ours.sel(age=age, year=year) == pytest.approx(TABLE[age] * percent / 100 * since[0] / since[1])
    assert (ours.sel(age=110) == 1).all()


@pytest.mark.parametrize("scale", [0.02, pd.Series(0.02, range(20, 100))])
def test_a_scale_without_years_serves_in_every_year(scale):
    ours = sm.death_probability(sm.project(TABLE, scale, base_year=1980, first_year=2020))
    assert ours.sel(age=70, year=2050).item() == pytest.approx(TABLE[70] * 0.98**70)


@pytest.mark.parametrize("suffix", ["xml", "csv", "xlsx"])
def test_a_scale_that_was_written_moves_a_table_as_its_forecast_does(tmp_path, suffix):
    past = from_rates(logistic(AGES)[:, None] * 0.98 ** np.arange(11), AGES, range(1990, 2001))
    forecast = Trend().fit(past, seed=1).forecast(40, draws=1)
    sm.write_improvements(forecast, path := tmp_path / f"scale.{suffix}")
    by_scale = sm.project(TABLE, sm.read_improvements(path), base_year=1995, first_year=2001)
    np.testing.assert_allclose(
        by_scale.rates[..., :40], sm.project(TABLE, forecast, base_year=1995).rates, 1e-7
    )


@pytest.mark.parametrize(
    ("age", "retirement", "switch"), [(55, 65, 65), (30, 60, 60), (45, 0, 50), (60, 0, 0)]
)
def test_a_second_table_serves_until_retirement_and_below_the_first_tables_ages(age, retirement, switch):
    early = pd.Series(0.4 * logistic(range(20, 66)) + 0.002, range(20, 66))
    basis = sm.project(TABLE, 0.01, base_year=2020, before_retirement=early)

    def q(age, year):
        return 1 if age == 110 else (early if age < switch else TABLE)[age] * 0.99 ** (year - 2020)

    members = pd.concat([book(age=age, retirement_age=retirement), book(age=52, retirement_age=62)])
    ours = sm.appraise(members, basis, interest=0.03).by_row["best_estimate"][0]
    assert ours == pytest.approx(annuity(q, age, 2020, retirement - age), rel=1e-9)


def test_the_report_does_not_say_that_a_table_before_retirement_is_closed(tmp_path):
    early = pd.Series(0.4 * logistic(range(20, 76)), range(20, 76))
    appraisal = sm.appraise(book(), sm.project(TABLE, 0.01, base_year=2020, before_retirement=early))
    page = sm.write_report(appraisal, tmp_path / "page.html").read_text("utf-8")
    assert "used up to its last age, 110" in page
    assert "Kannisto" not in page


def test_a_prescribed_basis_has_no_risk_figures_and_stands_beside_a_forecast():
    basis = sm.project(TABLE, SCALE, base_year=2012, first_year=2021)
    alone = sm.appraise(book(), basis, luck=True).summary
    assert alone[["run_off_995", "one_year_995", "sd_trend", "sd_luck"]].isna().all()
    forecast = (
        Trend().fit(from_rates(0.8 * logistic(AGES), AGES, range(2010, 2021)), seed=1).forecast(40, draws=1)
    )
    on_table = sm.project(TABLE, forecast, base_year=2012)
    both = sm.appraise(book(), on_table, prescribed=basis).summary
    expected = [sm.value(book(), one).item() for one in (on_table, basis, forecast)]
    np.testing.assert_allclose(both[["best_estimate", "prescribed", "without_base_table"]], expected)
    changed = replace(on_table, rates=0.9 * on_table.rates)
    assert "without_base_table" not in sm.appraise(book(), changed, prescribed=basis).summary


def test_a_scale_for_the_other_sex_is_refused():
    women = SCALE.assign_attrs(title="MP-2020 Female")
    with pytest.raises(sm.InputError, match="is for female lives, and it was given for male ones"):
        sm.project(TABLE.rename("Male retirees"), women, base_year=2012)
    terms = {"table": TABLE, "scale": women, "base_year": 2012, "valuation_date": "2020-01-01"}
    assert sm.value(book(sex="F"), **terms) > 10
    with pytest.raises(sm.InputError, match="given for male ones"):
        sm.value(book(), **terms)


@pytest.mark.parametrize("base_year", [1990, 1955])
def test_a_schemes_base_year_goes_back_as_far_as_its_nations_data(base_year):
    def counted(lives, years, level):
        exposure = np.full((41, len(years)), lives)
        rates = level * logistic(AGES[:41])[:, None] * np.exp(-0.015 * (np.array(years) - 2000))
        return from_arrays(exposure * rates, exposure, AGES[:41], np.array(years))

    model = sm.Relative(counted(1e6, range(1950, 2001), 1), Trend())
    forecast = model.fit(counted(1e4, range(1997, 2001), 0.7), seed=1).forecast(1, draws=1)
    older, newer = (
        sm.project(TABLE, forecast, base_year=year).rates.sel(age=55) for year in (base_year, 1997)
    )
    assert (older / newer).item() == pytest.approx(np.exp(-0.015 * (1997 - base_year)), rel=0.005)
    with pytest.raises(sm.InputError, match=r"nation's data start in 1950.*--relative-to data from 1940"):
        sm.project(TABLE, forecast, base_year=1940)


@pytest.mark.parametrize(
    ("options", "members", "message"),
    [
        ({"base_year": 2005}, {}, "starts in 2011.*the years from 2006, or a base year of 2010 or later"),
        ({"first_year": 2008}, {}, "the first year is 2008"),
        ({"first_year": 20240}, {}, "Check them both"),
        ({"percent": 0.95}, {}, "For 95% of a table, give 95"),
        ({"forecast": 1.5}, {}, "For 1.5%, give 0.015"),
        ({}, {"age": 45}, "aged 45.*--before-retirement"),
        (
            {"before_retirement": TABLE.loc[:60]},
            {"age": 55, "retirement_age": 65},
            "up to age 65.*stops at 60",
        ),
    ],
)
def test_a_basis_that_cannot_serve_is_refused_with_the_remedy(options, members, message):
    with pytest.raises(sm.InputError, match=message):
        sm.value(book(**members), sm.project(TABLE, **{"forecast": SCALE, "base_year": 2012, **options}))
