"""One small table, laid out as offices and programs do it, gives the same data."""

# Each layout is one line, so that the list can be read as a table.
# ruff: noqa: E501

import re

import numpy as np
import pandas as pd
import pytest

from stackmort import InputError, read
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

BOTH = ("male", "female")
HEAD = "year,age,deaths,exposure\n"
ROWS = lines("{y},{a},{d},{e}")


def european(text):
    return text.translate(str.maketrans(",.", ".,"))


WHOLE = {
    "plain": HEAD + ROWS,
    "rows in any order": long().sample(frac=1, random_state=1).to_csv(),
    "synonyms": "Calendar Year,AGE,No. of deaths,Person-Years\n" + ROWS,
    "symbols": "t,x,Dx,Ex\n" + ROWS,
    "dates and floats": HEAD + lines("{y}-01-01,{a}.0,{d}.0,{e:.8e}"),
    "tabs": (HEAD + ROWS).replace(",", "\t"),
    "bars": (HEAD + ROWS).replace(",", " | "),
    "spaces": (HEAD + ROWS).replace(",", "   "),
    "spaces and decimal commas": (HEAD + ROWS).replace(",", "   ").replace(".", ","),
    "quoted thousands": HEAD + lines('{y},{a},"{d:,}","{e:,}"'),
    "german": "Jahr;Alter;Gestorbene;Exposition\n" + european(lines("{y};{a} Jahre;{d:,};{e:,}")),
    "french": "Année;Âge;Décès;Exposition\n" + lines("{y};{a} ans;{d:,};{e:,}").replace(",", "\u202f").replace(".", ","),
    "swiss": "year;age;deaths;exposure\n" + lines("{y};{a};{d:,};{e:,}").replace(",", "'"),
    "excel's hint": "sep=;\n" + (HEAD + ROWS).replace(",", ";"),
    "title and notes": "Deaths by year, age and sex\nUpdated,2024\n\n" + HEAD + ROWS + "\nSource: registry, 2024\n1 Provisional\n",
    "empty rows and columns": "".join(f",,{line},\n,,,,,,\n" for line in (HEAD + ROWS).splitlines()),
    "header again": HEAD + ROWS.replace("2002,60", HEAD + "2002,60"),
    "comments": "# made up\n" + HEAD + ROWS.replace("2002,60", "# checked,1,2,3\n2002,60"),
    "totals": HEAD + ROWS + "2001,All ages,5765,422213\n2001,Unknown,3,\nTotal,,16675,1281447\n",
    "subtotals": HEAD + ROWS + "2001,60-63,5765,422213\n2001,62+,3212,218510\n",
    "row of units": HEAD + ",years,number,person-years\n" + ROWS,
    "flags": HEAD + lines("{y},{a},{d} p,{e}*"),
    "year written once": HEAD + re.sub(r"(?m)^\d+(?=,6[123])", "", ROWS),
    "write.table": '"year" "age" "deaths" "exposure"\n' + "".join(f'"{n}" {row}\n' for n, row in enumerate(ROWS.replace(",", " ").splitlines(), 1)),
    "men and women": "sex,year,age,deaths,exposure\n" + lines("{s},{y},{a},{d},{e}", BOTH, male="Men", female="Women"),
    "letters": "gender,year,age,deaths,exposure\n" + lines("{s},{y},{a},{d},{e}", BOTH, male="m", female="F"),
    "hombre and mujer": "sexo,año,edad,defunciones,exposición\n" + lines("{s},{y},{a},{d},{e}", BOTH, male="H", female="M"),
    "damaged umlauts": ",Jahr,Alter,Sterbef\ufffdlle,exposure\n" + lines("{s},{y},{a},{d},{e}", BOTH, male="m\ufffdnnlich", female="weiblich"),
    "japanese": "性別,年,年齢,死亡数,人口\n" + lines("{s},{y}年,{a}歳,{d},{e}", BOTH, male="男", female="女"),
    "a block for each sex": "Males\n" + HEAD + ROWS + "\nFemales\n" + HEAD + lines("{y},{a},{d},{e}", ["female"]),
    "a column for the measure": long().melt(["year", "age"], var_name="measure").to_csv(index=False),
    "sexes side by side": long(*BOTH).pivot(index=["year", "age"], columns="sex").pipe(lambda t: t.set_axis(t.columns.map("_".join), axis=1)).to_csv(),
    "two header rows": long(*BOTH).pivot(index=["year", "age"], columns="sex").to_csv(),
    "merged headings": "Year,Age,Males,,Females,\n,,Deaths,Exposure,Deaths,Exposure\n" + lines("{y},{a},{d},{e},7,700"),
    "wide, side by side": long().pivot(index="age", columns="year").to_csv(),
    "wide, one above the other": "Deaths\n" + wide(DEATHS).to_csv() + "\nExposure\n" + wide(EXPOSURE).to_csv(),
    "wide, with suffixes": "age,deaths_2001,deaths_2002,deaths_2003,pop_2001,pop_2002,pop_2003\n" + pd.concat([wide(DEATHS), wide(EXPOSURE)], axis=1).to_csv(header=False),
    "ages across, side by side": long().pivot(index="year", columns="age").to_csv(),
    "wonder totals": "Notes\tYear\tAge\tGender\tDeaths\tPopulation\n" + lines("\t{y}\t{a} years\t{s}\t{d}\t{e}", BOTH) + "Total\t2001\t60 years\t\t9\t99\nTotal\t\t\t\t99\t999\n",
}  # fmt: skip

DEATHS_ONLY = {
    "hmd": hmd("Deaths", DEATHS),
    "old hmd title": "Testland, Deaths (1x1)     Last modified: 25-Aug-2008, MPv5 (May07)\n" + hmd("Deaths", DEATHS).split("\n", 1)[1],
    "years across": "Deaths\n" + wide(DEATHS).to_csv(),
    "years descending": "Deaths\n" + wide(DEATHS).iloc[::-1, ::-1].to_csv(index_label="Age"),
    "ages across": "Deaths\n" + wide(DEATHS).T.to_csv(index_label="Year"),
    "ages across, no corner": "Deaths\n" + wide(DEATHS).T.to_csv(),
    "corner for both": "Deaths\n" + wide(DEATHS).to_csv(index_label="age\\year"),
    "r names": "Deaths\n" + wide(DEATHS).add_prefix("X").to_csv(),
    "r matrix": "Deaths\n2001 2002 2003\n" + by_age("{a} {0} {1} {2}", DEATHS),
    "margins": "Deaths\nAge,2001,2002,2003,Total\nTotal,1950,2000,2010,5960\n" + by_age("{a},{0},{1},{2},1", DEATHS),
    "footnoted year": "Deaths\nAge,2001,2002¹,2003 [note 2]\n" + by_age("{a},{0},{1},{2}", DEATHS),
    "staircase": 'Deaths by sex, age and time\n"";"";"2001";"2002";"2003"\n"Men"\n' + by_age('"";"{a} years";{0};{1};{2}', DEATHS) + '"Women"\n' + by_age('"";"{a} years";{0};{1};{2}', DEATHS, "female"),
    "pxweb": '"Döda efter region, ålder, kön och år"\n\n"region","ålder","kön","2001","2002","2003"\n' + by_age('"00 Riket","{a} år","män",{0},{1},{2}\n"00 Riket","{a} år","kvinnor",1,2,3', DEATHS),
    "sexes under years": "Deaths\n,2001,,2002,,2003,\nAge,Males,Females,Males,Females,Males,Females\n" + by_age("{a},{0},1,{1},2,{2},3", DEATHS),
    "eurostat tsv": "freq,indic,sex,age,geo\\TIME_PERIOD\t2001 \t2002 \t2003 \n" + by_age("A,DEATH,M,Y{a},XX\t{0} \t{1} e\t{2} p\nA,DEATH,F,Y{a},XX\t: \t1 \t2 ", DEATHS) + "A,DEATH,M,TOTAL,XX\t9\t9\t9\n",
    "sdmx": "DATAFLOW,LAST UPDATE,freq,unit,sex,age,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n" + lines("ESTAT:DEMO_MAGEC(1.0),01/02/24 23:00:00,A,NR,{s},Y{a},XX,{y},{d},", BOTH, male="M", female="F"),
    "statcan": "REF_DATE,GEO,Age at time of death,Sex,Characteristics,UOM,UOM_ID,SCALAR_FACTOR,VECTOR,VALUE,STATUS,DECIMALS\n" + lines('{y},"Canada, place of residence","Age at time of death, {a} years",Males,Number of deaths,Number,223,units,v{a},{d},,0\n{y},"Canada, place of residence","Age at time of death, {a} years",Males,"Mortality rate per 1,000 population",Rate,257,units,v{a}1,9.5,,1'),
    "ine": "Defunciones\nSexo;Edad;Periodo;Total\n" + european(lines("{s};{a} años;{y};{d:,}.0", BOTH, male="Hombres", female="Mujeres")),
    "eurostat sheet": "Dataset:,Deaths by age and sex\nTime frequency,,Annual\nSex,,Males\nTIME,2001,,2002,,2003,\nAGE (Labels),,,,,,\n" + by_age("{a} years,{0},,{1},p,{2},", DEATHS) + "Special value\n:,not available\n",
    "sexes over years with flags": "Deaths\n,Males,,,,,,Females\nAge,2001,,2002,,2003,,2001\n" + by_age("{a},{0},,{1},p,{2},,7", DEATHS),
    "codes before labels": "MEASURE: Measure,SEX: Sex,AGE: Age,TIME_PERIOD: Time Period,OBS_VALUE\n" + lines("4: Deaths,1: Males,{a}: {a},{y},{d}"),
    "ages in brackets": "Deaths\nYear,Age Group,Number\n" + lines("{y},[{a}],{d}"),
    "genesis flat file": "Zeit_Label;Zeit;2_Auspraegung_Label;3_Auspraegung_Label;BEV002__Gestorbene__Anzahl\n" + lines("Jahr;{y};männlich;{a}-Jährige;{d}"),
    "ages across, with margins": "Deaths\n" + wide(DEATHS).T.add_prefix("Age ").assign(**{"All ages": 9, "Not stated": 0}).to_csv(index_label="Year"),
    "triangles": "Year,Age,Lexis,Deaths\n" + "".join(f"{r.year},{r.age},TL,{r.deaths - 9}\n{r.year},{r.age},TU,9\n" for r in long().itertuples()),
}  # fmt: skip


@pytest.mark.parametrize("layout", WHOLE)
def test_one_file_with_both_quantities_gives_the_same_data(save, layout):
    assert_is_sample(read(save(WHOLE[layout]), sex="male"))


@pytest.mark.parametrize("layout", DEATHS_ONLY)
def test_deaths_in_any_layout_join_an_exposure_in_another(save, layout):
    exposure = long("male").drop(columns="deaths")
    assert_is_sample(read(exposure, save(DEATHS_ONLY[layout]), sex="male"))


@pytest.mark.parametrize(
    "frame",
    [
        long(),
        long().set_index(["year", "age"]),
        long().convert_dtypes(),
        long().astype(str),
        long().astype({"age": "category", "year": float}),
        long(*BOTH).query("sex == 'male'"),
        long(*BOTH).pivot(index=["year", "age"], columns="sex"),
        long().pivot(index="age", columns="year"),
    ],
)
def test_dataframes_give_the_same_data(frame):
    assert_is_sample(read(frame, sex="male"))


def test_a_wide_frame_may_have_its_ages_as_a_plain_range():
    deaths, exposure = (wide(numbers).reset_index(drop=True) for numbers in (DEATHS, EXPOSURE))
    assert read(deaths=deaths, exposure=exposure.T).ages.tolist() == [0, 1, 2, 3]


@pytest.mark.parametrize("dropped", ["deaths", "exposure"])
def test_rates_stand_in_for_either_count(dropped):
    frame = long().eval("mx = deaths / exposure").drop(columns=dropped)
    assert_is_sample(read(frame))


def test_units_stated_in_the_header_are_applied():
    frame = long().assign(**{"Rate per 100,000": lambda t: t.deaths / t.exposure * 1e5})
    frame["Population (thousands)"] = frame.pop("exposure") / 1000
    assert_is_sample(read(frame.drop(columns="deaths")))


def test_initial_exposure_is_made_central():
    frame = long().eval("initial_exposure = exposure + deaths / 2").drop(columns="exposure")
    assert_is_sample(read(frame))


@pytest.mark.parametrize(
    ("title", "label", "option", "years"),
    [
        ("Population on 1 January", "{}", None, [2001, 2002]),
        ("Population", "31.12.{}", None, [2002, 2003]),
        ("Population on 1 January", "{}", "end", [2002, 2003]),
    ],
)
def test_counts_at_the_turn_of_the_year_are_averaged_into_the_year_between(save, title, label, option, years):
    counts = save(f"{title}\n" + wide(EXPOSURE).rename(columns=label.format).to_csv())
    data = read(long().drop(columns="exposure"), counts, population_date=option)
    assert data.years.tolist() == years
    np.testing.assert_allclose(data.exposure, (EXPOSURE["male"][:, 1:] + EXPOSURE["male"][:, :-1]) / 2)


def test_the_day_a_table_was_made_is_not_the_day_of_the_count(save):
    counts = save("Population\nRetrieved 3 December 2023\n" + wide(EXPOSURE).to_csv())
    assert_is_sample(read(long().drop(columns="exposure"), counts))


def test_a_population_with_no_date_is_used_as_it_is_and_that_is_said():
    data = read(long().rename(columns={"exposure": "population"}))
    assert_is_sample(data)
    assert noted(data, "--population-date")


def test_two_tables_are_cut_to_the_ages_and_years_they_share():
    data = read(deaths=wide(DEATHS).iloc[1:], exposure=wide(EXPOSURE).iloc[:, :2])
    assert (data.ages.tolist(), data.years.tolist()) == (AGES[1:], YEARS[:2])
    np.testing.assert_array_equal(data.deaths, DEATHS["male"][1:, :2])
    assert noted(data, "What they share")


def test_single_ages_are_added_up_to_match_an_open_group():
    deaths = wide(DEATHS).iloc[:3].rename(index={62: "62+"})
    data = read(deaths=deaths, exposure=wide(EXPOSURE).rename(index={63: "63+"}))
    np.testing.assert_array_equal(data.exposure.sel(age=62), EXPOSURE["male"][2:].sum(axis=0))


def test_an_open_group_is_not_paired_with_a_single_age():
    data = read(deaths=wide(DEATHS).rename(index={63: "63+"}), exposure=wide(EXPOSURE))
    assert data.ages.tolist() == AGES[:3]


def test_a_column_can_mark_the_open_age():
    assert read(long().eval("OpenInterval = age == 63")).age_widths.tolist() == [1, 1, 1, np.inf]


def test_eurostats_deaths_alone_are_asked_for_their_exposure(save):
    with pytest.raises(InputError, match="found deaths, but no exposure"):
        read(save("freq,indic,sex,age,geo\\TIME_PERIOD\t2001\t2002\nA,DEATH,M,Y60,XX\t12\t11\n"), sex="male")


def test_eurostats_open_group_is_missing_where_it_starts_lower(save):
    data = read(
        save("age,2001,2002\nY60,5,6\nY61,:,7\nY_OPEN,90,80\n", "deaths.csv"),
        exposure=pd.DataFrame(900, [60, 61, "62+"], [2001, 2002]),
    )
    np.testing.assert_array_equal(data.deaths.sel(age=62), [np.nan, 80])


def test_with_no_sex_chosen_the_total_is_taken_and_that_is_said():
    data = read(long(*BOTH))
    assert_is_sample(data, "total")
    assert data.sex == "total"
    assert noted(data, "No sex was chosen")


def test_a_row_that_is_absent_is_missing_and_not_zero():
    data = read(long().drop(index=5))
    assert np.isnan(data.deaths.sel(age=61, year=2002))
    assert noted(data, "age 61 in 2002")


@pytest.mark.parametrize("mark", ["", ".", "..", ":", "NA", "#N/A", "x", "*", "[c]", "<5", "Suppressed", "-"])
def test_a_suppressed_cell_is_missing(save, mark):
    data = read(save(HEAD + ROWS.replace("1299", mark)))
    assert data.observed.sum() == 11
    assert np.isnan(data.deaths.sel(age=61, year=2002))


def test_a_dash_among_small_counts_with_no_zeros_is_nil(save):
    path = save(HEAD + "2001,10,1,9000\n2001,11,-,9000\n2002,10,3,9000\n2002,11,2,9000\n")
    assert read(path).deaths.sel(age=11, year=2001) == 0
    assert np.isnan(read(path, dash="missing").deaths.sel(age=11, year=2001))
