"""Columns, headings and rows that look like something that they are not."""

import numpy as np
import pandas as pd
import pytest

from stackmort import InputError, StackmortWarning, read
from stackmort.data.ages import intervals
from stackmort.reading.options import split_notes
from tests.data.sample import AGES, DEATHS, EXPOSURE, YEARS, assert_is_sample, by_age, lines, long, wide
from tests.data.test_life_tables import TABLE

LIVED = long("male").drop(columns="deaths")
MEN, WOMEN = (wide(DEATHS, sex).T for sex in ("male", "female"))


def sections(frame, key):
    """A table with each value of `key` as a heading over its rows."""
    groups = frame.groupby(key)
    rest = frame.columns.drop(key)
    return (
        ",".join(rest)
        + "\n"
        + "".join(f"{x}\n{rows[rest].to_csv(index=False, header=False)}" for x, rows in groups)
    )


DEATH_FILES = {
    "an identifier beside the age": "AgeID,Age label,AgeEnd,year,deaths\n" + lines("1{a},{a},{a},{y},{d}"),
    "codes beside labels": ",,,,"
    + ",".join(f"{age} years" for age in AGES)
    + "\n"
    + "".join(
        f"{year},{year},1,Male,{','.join(map(str, MEN.loc[year]))}\n"
        f",,2,Female,{','.join(map(str, WOMEN.loc[year]))}\n"
        for year in YEARS
    ),
    "codes beside ages": ",,2001,2002,2003\n" + by_age("1{a},{a} years,{0},{1},{2}", DEATHS),
    "years as headings": sections(long().drop(columns="exposure"), "year"),
    "ages as headings": sections(long().drop(columns="exposure"), "age"),
    "numbered footnotes": wide(DEATHS).to_csv() + 'Footnotes:\n1,"One note."\n2,"Another note."\n',
    "a footnote straight below": wide(DEATHS).to_csv() + '1,"One note."\n',
    "footnotes of one word": wide(DEATHS).to_csv() + "\n1,Provisional\n2,Revised\n",
    "blocks side by side, with ages of their own": "Deaths\nFemales,,,,,Males\n"
    "Age,2001,2002,2003,,Age,2001,2002,2003\n"
    + by_age("1{a},3,3,3,,{a},{0},{1},{2}", DEATHS).replace("\n16", "\n7").replace("160", "70", 1),
    "the ages printed again": "Age,2001,2002,Age,2003\n" + by_age("{a},{0},{1},{a},{2}", DEATHS),
    "a third sex": "year,age,sex,deaths\n"
    + lines("{y},{a},male,{d}\n{y},{a},female,5\n{y},{a},non-binary,1"),
}


@pytest.mark.parametrize("case", DEATH_FILES)
def test_deaths_are_found_among_look_alikes(save, case):
    assert_is_sample(read(LIVED, deaths=save(DEATH_FILES[case]), sex="male"))


def test_a_place_of_birth_is_not_a_year_of_birth():
    deaths = long().drop(columns="exposure")
    both = pd.concat([deaths.assign(born="All"), deaths.assign(born="Abroad", deaths=9)])
    both = both.rename(columns={"born": "place of birth"})
    for table in (both, both.pivot(index=["place of birth", "age"], columns="year", values="deaths")):
        with pytest.raises(InputError, match="--where 'place of birth=All'"):
            read(LIVED, deaths=table)
        assert_is_sample(read(LIVED, deaths=table, where={"place of birth": "All"}))


def test_ages_that_all_look_open_are_not_made_one_group():
    with pytest.raises(InputError, match="overlap"):
        read(long().replace({"age": {age: f"{5 * age - 240}-" for age in AGES}}))


def test_rows_that_end_a_table_with_no_numbers_are_still_its_rows(save):
    rows = "year,age,deaths,exposure\n2001,60,1,90\n2001,61,2,90\n2001,62,,\n2001,63,,\n"
    assert read(save(rows)).ages.tolist() == AGES


def test_a_row_of_data_that_holds_words_is_not_taken_for_a_footnote(save):
    with pytest.raises(InputError, match="not a number"):
        read(LIVED, deaths=save(wide(DEATHS).to_csv() + "64,see the annex,,\n"))


def test_sexes_in_an_unknown_language_can_be_picked():
    deaths = (
        long("male", "female", "total").drop(columns="exposure").replace({"male": "Erkek", "female": "Kadin"})
    )
    with pytest.raises(InputError, match="--where sex=VALUE"):
        read(deaths, LIVED, sex="male")
    assert_is_sample(read(deaths, LIVED, sex="male", where={"sex": "Erkek"}))


def test_a_heading_that_is_not_understood_beside_one_sex_is_not_everybody():
    deaths = (
        long().drop(columns="exposure").rename(columns={"deaths": "deaths men"}).assign(**{"deaths kadin": 7})
    )
    assert read(deaths, long("male", "total").drop(columns="deaths")).sex == "male"


@pytest.mark.parametrize("stem", ["Pop", "X", "V", "group_0"])
def test_numbered_columns_are_not_ages(stem):
    table = wide(EXPOSURE).T.set_axis([f"{stem}{n}" for n in range(1, 5)], axis=1).reset_index(names="year")
    with pytest.raises(InputError, match="number the columns"):
        read(long().drop(columns="exposure"), population=table)


def test_numbered_age_groups_are_doubted():
    with pytest.warns(StackmortWarning, match="number the age groups"):
        read(pd.DataFrame({"year": 2001, "age": range(1, 19), "mx": 0.0001 * 1.5 ** np.arange(18)}))
    with pytest.warns(StackmortWarning, match="number the age groups"):
        read(long().rename(columns={"age": "age_id"}))


def test_the_who_s_numbered_columns_are_read_as_its_age_groups():
    def table(stem, rate):
        finest = {f"{stem}{n}": rate * (1000 + n) for n in range(1, 27)}
        coarser = finest | dict.fromkeys([f"{stem}{n}" for n in (4, 5, 6, 24, 25)])
        keys = {"Year": 2001, "Frmat": "02"}
        return pd.DataFrame([{"Country": 4010} | keys | finest, {"Country": 4020} | keys | coarser])

    data = read(table("Deaths", 1), table("Pop", 100), where={"Country": 4020}, check=False)
    assert data.ages.tolist() == [0, 1, *range(5, 90, 5)]
    assert data.age_widths[[1, -1]].tolist() == [4, np.inf]
    assert data.deaths.sel(age=[0, 1, 5, 85]).values.ravel().tolist() == [1002, 1003, 1007, 1023]


@pytest.mark.parametrize(
    ("label", "span"),
    [("[60,64]", (60, 65)), ("(60,65]", (61, 66)), ("[90,120]", (90, np.inf)), ("[85;Inf]", (85, np.inf))],
)
def test_brackets_say_which_ends_an_age_group_has(label, span):
    assert intervals([label]) == [span]


@pytest.mark.parametrize("kept", ["lx qx Dx Mx", "qx Dx Nx"])
def test_commutation_columns_are_neither_counts_nor_rates_and_q_is_converted(kept):
    discounted = TABLE["lx"] / 1.03 ** TABLE["age"]
    sums = discounted[::-1].groupby(TABLE["year"]).cumsum()
    table = TABLE.assign(Dx=discounted, Nx=sums, Mx=discounted * 0.6)[["year", "age", *kept.split()]]
    with pytest.raises(InputError, match="converted to rates with --rates"):
        read(table)
    with pytest.warns(StackmortWarning, match="converted"):
        rates = read(rates=table).rates.values.T.ravel()
    np.testing.assert_allclose(1 - np.exp(-rates), TABLE["qx"])


def test_probabilities_of_survival_are_not_converted(save):
    survival = 1 - TABLE.pivot(index="age", columns="year", values="qx")
    with pytest.raises(InputError, match="survival"):
        read(rates=save("Probability of surviving\n" + survival.to_csv()))


@pytest.mark.parametrize("is_wide", [False, True])
def test_the_receipt_accounts_for_every_death(is_wide):
    deaths = long("male", "female").drop(columns="exposure").astype({"age": str})
    deaths = pd.concat(
        [deaths, deaths[deaths["age"] == "60"].assign(age="Unknown", deaths=[1, 2, 4, 9, 9, 9])]
    )
    if is_wide:
        deaths = deaths.pivot(index=["sex", "year"], columns="age", values="deaths").reset_index()
    lived = LIVED[LIVED["year"] < 2003].copy()
    lived.loc[0, "exposure"] = np.nan
    data = read(lived, deaths=deaths, sex="male", age=slice(60, 62))
    totals = {what: float(total.replace(",", "")) for what, total in split_notes(data.notes)[0]}
    men = DEATHS["male"]
    assert [total for what, total in totals.items() if what.startswith("Deaths")] == [
        men.sum() + 7,
        7,
        men[:, 2].sum(),
        men[3, :2].sum(),
        men[0, 0],
        men[:3, :2].sum() - men[0, 0],
    ]
    rows = [total for what, total in totals.items() if what.startswith("Rows of DataFrame deaths")]
    assert (rows[0], sum(rows[1:])) == (len(deaths), len(deaths))


@pytest.mark.parametrize(
    "header", ["year,age,deaths_f,pop_f", ",,Number of deaths,Mid-year population\nyear,age,F,F"]
)
def test_a_lone_letter_in_a_heading_is_a_sex(save, header):
    path = save(f"{header}\n{long('female').drop(columns='sex').to_csv(index=False, header=False)}")
    assert read(path).sex == "female"
    with pytest.raises(InputError, match="not for male"):
        read(path, sex="male")


def test_deaths_of_men_by_a_letter_are_not_put_over_everybody():
    with pytest.raises(InputError, match="not for male"):
        read(long().rename(columns={"deaths": "deaths_m"}), sex="male")


def test_years_across_the_top_may_be_unevenly_apart():
    data = read(rates=pd.DataFrame({1850: 0.03, 1900: 0.02, 2010: 0.01}, index=AGES), year=2010)
    assert data.rates.values.ravel().tolist() == [0.01] * 4
