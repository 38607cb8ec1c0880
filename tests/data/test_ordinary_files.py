"""Files as offices and actuaries keep them give the right values, or advice that leads to them."""

import re
from ast import literal_eval

import numpy as np
import pandas as pd
import pytest

import stackmort as sm
from tests.data.sample import (
    AGES,
    DEATHS,
    EXPOSURE,
    YEARS,
    assert_is_sample,
    by_age,
    hmd,
    lines,
    long,
    noted,
    wide,
)
from tests.data.test_formats import workbook

LIVED = long("male").drop(columns="deaths")
BOTH = ("male", "female")


def advice(call, *sources, **options):
    """The Python form of every option that a message offers."""
    with pytest.raises(sm.InputError) as caught:
        call(*sources, **options)
    return [
        {name: literal_eval(value)}
        for name, value in re.findall(r"in Python, (\w+)=(.+?)\)", str(caught.value))
    ]


SDMX = {
    "version 1, with labels": (
        "DATAFLOW,MEASURE: Measure,SEX: Sex,AGE: Age,REGION: Region,TIME_PERIOD: Time Period,OBS_VALUE,"
        "UNIT_MEASURE: Unit of Measure,UNIT_MULT: Unit of Multiplier,OBS_STATUS: Observation Status\n",
        "ABS:RATES(1.0),4: Deaths,{s},A{a}: {a},AUS: Australia,{y},{d},NUM: Number,0: Units,\n"
        "ABS:RATES(1.0),5: Age-specific death rate,{s},A{a}: {a},AUS: Australia,{y},9.5,RT: Rate,0: Units,",
        {"male": "1: Males", "female": "2: Females"},
    ),
    "Eurostat's, with no space after a code": (
        "DATAFLOW,LAST UPDATE,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n",
        "ESTAT:DEMO_MAGEC(1.0),12/03/24 23:00:00,A:Annual,NR:Number,{s},Y{a}:{a} years,MT:Malta,{y},{d},",
        {"male": "M:Males", "female": "F:Females"},
    ),
    "version 2, with names": (
        "STRUCTURE,STRUCTURE_ID,STRUCTURE_NAME,freq,Time frequency,sex,Sex,age,Age class,geo,Geopolitical "
        "entity,TIME_PERIOD,Time,OBS_VALUE,Observation value,OBS_FLAG,Observation status\n",
        "dataflow,ESTAT:X(1.0),Deaths by age and sex,A,Annual,{s},Y{a},{a} "
        "years,MT,Malta,{y},,{d},,p,provisional",
        {"male": "M,Males", "female": "F,Females"},
    ),
    "version 2, with actions and keys": (
        "STRUCTURE[;],STRUCTURE_ID,ACTION,SERIES_KEY,SEX,AGE,REF_AREA,TIME_PERIOD,OBS_VALUE,UNIT_MULT\n",
        "dataflow,X:DEATHS(1.0),R,{s}.Y{a},{s},Y{a},MT,{y},{d}00,-2\n"
        "dataflow,X:DEATHS(1.0),D,{s}.Y{a},{s},Y{a},MT,{y},-,\n"
        "dataflow,X:DEATHS(1.0),R,{s}._T,{s},_T,MT,{y},9,-2",
        {"male": "M", "female": "F"},
    ),
}


@pytest.mark.parametrize("form", SDMX)
def test_sdmx_csv_is_read_at_once(save, form):
    header, row, sexes = SDMX[form]
    assert_is_sample(sm.read(save(header + lines(row, BOTH, **sexes)), LIVED, sex="male"))


def test_a_country_has_one_region(save):
    save(hmd("Deaths", DEATHS), "AAA.Deaths_1x1.txt")
    save(hmd("Exposure to risk", EXPOSURE), "AAA.Exposures_1x1.txt")
    for text in ("country,region\nAAA,North\nAAA,South\n", "country,,,area\nAAA,a,b,North\n"):
        with pytest.raises(sm.InputError, match="one region for each country"):
            sm.read_panel(save(text, "regions.csv").parent)


def test_a_long_staircase_of_municipalities_is_read(save):
    steps = "".join(
        f'"","Town {town}"\n' + "".join(f'"","","{age} years"\n"","","","Total",1,1,1\n' for age in AGES)
        for town in range(3000)
    )
    text = f'Deaths\n"","","","","2001","2002","2003"\n"Men"\n{steps}'
    data = sm.read(save(text), LIVED, where={"column B": "total"})
    assert (data.sex, data.deaths.values.tolist()) == ("male", [[3000] * 3] * 4)


def test_the_title_names_labels_that_have_no_headings(save):
    rows = by_age("M,Men,{a},{a} years,1,North,{0},{1},{2}\n,,,,2,South,1,1,1", DEATHS)
    path = save(f'"Deaths by sex, age, region and time"\n,,,,,,2001,2002,2003\n{rows}')
    assert_is_sample(
        sm.read(path, LIVED.assign(region="North"), **advice(sm.read, path, LIVED.assign(region="North"))[0])
    )


def test_a_sheet_for_each_year_is_one_table(save):
    sheets = {str(year): rows.drop(columns="year") for year, rows in long().groupby("year")}
    assert_is_sample(sm.read(save(workbook(sheets, index=False))))


def test_a_long_table_of_deaths_with_no_zero_has_left_its_zeros_out():
    deaths = pd.DataFrame({"year": [2001, 2001, 2002, 2002], "age": [40, 43, 40, 41], "deaths": [1, 2, 3, 1]})
    people = pd.DataFrame({"year": [2001, 2002], "age": "40-43", "exposure": 900})
    assert sm.read(deaths, people).deaths.values.tolist() == [[3, 4]]
    with pytest.raises(sm.InputError, match="no cell has a number"):
        sm.read(deaths.assign(deaths=[0, 2, 3, 1]), people)


def test_cells_with_no_death_get_their_exposure_from_their_neighbours():
    deaths = np.random.default_rng(1).poisson(0.8, (20, 15))
    data = sm.read(deaths=(table := pd.DataFrame(deaths, range(60, 80), range(2001, 2016))), rates=table / 40)
    np.testing.assert_allclose(data.exposure, 40)
    assert (data.deaths == 0).sum() > 100


def test_a_population_with_three_decimals_is_asked_about():
    rates, people = wide(DEATHS) / wide(EXPOSURE), (wide(EXPOSURE) + 1).round() / 1000
    totals = [
        sm.read(rates=rates, population=people, **offered).exposure.sum().item()
        for offered in advice(sm.read, rates=rates, population=people)
    ]
    assert totals == pytest.approx([1000 * people.sum().sum(), people.sum().sum()])


def test_sums_of_money_are_not_taken_for_deaths():
    rng = np.random.default_rng(1)
    lives = pd.DataFrame(rng.poisson(8, (15, 10)), range(65, 80), range(2010, 2020))
    people = lives * 0 + 400
    assert sm.read(deaths=lives, exposure=people).has_counts
    with pytest.raises(sm.InputError, match="amounts of money"):
        sm.read(deaths=lives * 5000, exposure=people * 5000)


def test_lives_are_read_where_amounts_stand_beside_them():
    assert_is_sample(sm.read(long().assign(**{"deaths (amounts)": 5e6, "exposure (amounts)": 9e8})))


def test_rates_by_the_age_reached_in_the_year_are_moved_half_a_year(save):
    rates = pd.DataFrame({year: 0.01 * 1.1 ** np.arange(4) for year in YEARS}, AGES)
    data = sm.read(rates=save(rates.to_csv(index_label="Âge atteint dans l'année")))
    np.testing.assert_allclose(data.rates[:, 0], 0.01 * 1.1 ** np.arange(0.5, 3))


def test_only_natural_logarithms_pass_for_rates():
    rates = wide(DEATHS) / wide(EXPOSURE)
    np.testing.assert_allclose(sm.read(rates=np.log(rates)).rates, rates)
    with pytest.raises(sm.InputError, match="logarithms"):
        sm.read(rates=np.log10(rates))


@pytest.mark.parametrize(
    "table",
    [pd.concat(long().assign(week=week) for week in (1, 2)), long().assign(year=["2020W01", "2020W02"] * 6)],
)
def test_weekly_deaths_are_told_that_they_are_weekly(table):
    with pytest.raises(sm.InputError, match="weekly"):
        sm.read(table)


def test_both_sexes_give_a_panel():
    panel = sm.read(long(*BOTH), sex="both")
    for sex in BOTH:
        assert_is_sample(panel["Population", sex], sex)
    assert list(sm.load_example(sex="both")) == [("Denmark", "male"), ("Denmark", "female")]


def test_a_column_of_regions_gives_a_panel_without_their_total():
    table = long(*BOTH)
    spelled = np.where(table["year"] == 2002, "NORTH", "North")
    shares = [(spelled, 1), ("South", 2), ("Ruritania", 3)]
    regions = pd.concat(
        table.assign(state=name, deaths=table["deaths"] * n, exposure=table["exposure"] * n)
        for name, n in shares
    )
    panel = sm.read_panel(regions.replace("Ruritania", "All"))
    assert panel.countries == ("North", "South")
    assert_is_sample(panel["North", "female"], "female")
    assert_is_sample(sm.read(regions, where={"state": "North"}, sex="male"))
    np.testing.assert_allclose(panel.total()["Total", "male"].deaths, 3 * DEATHS["male"])
    assert not noted(panel["South", "male"], "North")


def test_a_scale_that_raises_mortality_everywhere_is_asked_for_its_sign():
    scale = pd.DataFrame({"Age": AGES, "Factor (%)": -2.5})
    signs = [
        sm.read_improvements(scale, **offered)[0].item() for offered in advice(sm.read_improvements, scale)
    ]
    assert signs == [0.025, -0.025]


def test_an_exponent_becomes_a_yearly_fall_and_the_title_has_the_sex():
    scale = sm.read_improvements(pd.DataFrame({"Alter": AGES, "Trend lambda Frauen": 0.03}))
    assert (scale[0].item(), scale.attrs["title"]) == (pytest.approx(1 - np.exp(-0.03)), "DataFrame, female")


def test_years_that_are_counted_from_a_base_year_need_it(shared):
    path = shared / "data/ordinary/scales/years-since-base.xml"
    with pytest.raises(sm.InputError, match="--base-year"):
        sm.read_improvements(path)
    falls = sm.read_improvements(path, base_year=2000).sel(age=60, year=slice(2001, 2010))
    assert 0.01 * (1 - falls).prod() == pytest.approx(0.00821, abs=5e-6)


@pytest.mark.parametrize(
    ("folder", "options", "cell", "right"),
    [
        ("years-down-without-heading", {"sex": "male"}, (60, 2010), (1457, 134_128)),
        (
            "nested-labels-without-headings",
            {"sex": "male", "where": {"region": "District 1"}},
            (70, 2018),
            (49, 2417.5),
        ),
        ("absent-zero-rows", {}, (slice(None), slice(None)), (675, 100_185)),
    ],
)
def test_files_that_were_once_misread_have_their_right_values(shared, folder, options, cell, right):
    data = sm.read(shared / "data/ordinary" / folder / "*", **options).sel(age=cell[0], year=cell[1])
    assert (data.deaths.sum(), data.exposure.sum()) == right


def test_a_workbook_cannot_ask_for_a_huge_rectangle(save):
    import openpyxl

    book = openpyxl.Workbook()
    book.active["A1"] = book.active["XFD1000000"] = 1
    book.save(path := save("", "far.xlsx"))
    with pytest.raises(sm.InputError, match="too large"):
        sm.read(path)
