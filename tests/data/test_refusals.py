"""What is ambiguous, damaged or implausible gets a message with the cause, and a remedy that works."""

import numpy as np
import pandas as pd
import pytest

from stackmort import InputError, StackmortWarning, read
from tests.data.sample import DEATHS, EXPOSURE, assert_is_sample, hmd, lines, long, noted, wide

TEXT = long().to_csv(index=False)
ROW = "2002,61,1299,104936.25\n"


def national():
    """Ages 40-89 with rates that double every eight years."""
    exposure = pd.DataFrame(50_000.0, index=range(40, 90), columns=range(2001, 2006))
    return exposure.mul(0.002 * 2 ** (np.arange(50) / 8), axis=0).round(), exposure


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("2002,61,-4,104936.25\n", r"line 7: '-4'.*age 61 in 2002, is negative"),
        ("2002,61,12x9,104936.25\n", r"line 7: '12x9'.*age 61 in 2002, is not a number"),
        ("2002,61,1299,inf\n", r"line 7: 'inf'.*not a number"),
        ("2002,61,1299,104k\n", r"line 7: '104k'"),
        ("2002,61,12%,104936.25\n", r"line 7: '12%'"),
        ('2002,61,1299,"104936,25"\n', r"line 7: '104936,25'.*decimal mark"),
        ("2002,61,1,299,104936.25\n", r"line 7: there are more cells"),
        ("2002,61,104936.25\n", r"line 7: there are 3 cells"),
        ("2002,6l,1299,104936.25\n", r"line 7: '6l' is not an age"),
        ("2002,61.5,1299,104936.25\n", r"line 7: '61.5' is not an age"),
        ("#REF!,61,1299,104936.25\n", r"line 7: '#REF!' is not a year"),
        ("2002,,1299,104936.25\n", r"line 7: the age is empty"),
        (",61,1299,104936.25\n", r"line 7: the year is empty"),
        ("02,61,1299,104936.25\n", r"line 7: '02' is not a year"),
        ("2002-2003,61,1299,104936.25\n", r"line 7: '2002-2003' is not a year"),
        ('2002,61,"1299,104936.25\n', r"line 7: a cell does not end"),
        (ROW + ROW, r"line 8: age 61 in 2002 is given twice, here and on line 7"),
    ],
)
def test_a_bad_row_is_named_by_file_and_line(save, row, message):
    assert ROW in TEXT
    with pytest.raises(InputError, match=f"table.csv, {message}"):
        read(save(TEXT.replace(ROW, row)))


def test_headings_centred_over_their_columns_are_not_guessed(save):
    with pytest.raises(InputError, match="which columns the headings 'Males', 'Females' cover"):
        read(save("Deaths\n,,Males,,,Females,\nAge,2001,2002,2003,2001,2002,2003\n60,1,2,3,4,5,6\n"))


def test_a_bad_last_row_does_not_pass_for_a_note(save):
    with pytest.raises(InputError, match="line 13: '6e' is not an age"):
        read(save(TEXT.replace("2003,63", "2003,6e")))


def test_deaths_with_no_exposure_get_a_remedy_that_works(save):
    path = save(TEXT.replace("1655,112340.25", "3,0"), "deaths.csv")
    with pytest.raises(InputError) as caught:
        read(path)
    assert str(caught.value).startswith(
        "deaths.csv, line 9: 3 deaths at age 63 in 2002, but the exposure there is 0. "
        "Correct the exposure, or leave the age out with --ages 60-62."
    )
    assert read(path, age=slice(60, 62)).observed.all()


def test_hmd_may_have_deaths_with_no_exposure_at_the_oldest_ages(save):
    exposure = {sex: numbers * [[1], [1], [1], [0]] for sex, numbers in EXPOSURE.items()}
    texts = hmd("Deaths", DEATHS), hmd("Exposure to risk", exposure)
    for young, old in zip(range(60, 64), range(100, 104), strict=True):
        texts = [text.replace(f"  {young} ", f" {old} ") for text in texts]
    data = read(save(texts[0], "a.txt"), save(texts[1], "b.txt"), sex="male", check=False)
    assert not data.observed.sel(age=103).any()
    assert noted(data, "deaths but no exposure")


AMBIGUOUS = {
    "region": (
        pd.concat([long().assign(region="North"), long("female").assign(region="South")])
        .drop(columns="sex")
        .to_csv(),
        r"'North', 'South'.*--where region=North",
        {"where": {"region": "north"}},
    ),
    "any other dimension": (
        pd.concat([long().assign(smoker="no"), long().assign(smoker="yes", deaths=1)]).to_csv(),
        r"'no', 'yes'.*--where smoker=no",
        {"where": {"smoker": "no"}},
    ),
    "headed blocks": (
        "North\n" + TEXT + "South\n" + TEXT,
        "--where section=North",
        {"where": {"section": "North"}},
    ),
    "coded sex": (
        long("male", "female").replace({"male": "1", "female": "2"}).to_csv(),
        r"'1', '2'.*--where sex=VALUE",
        {"where": {"sex": 1}, "sex": "male"},
    ),
    "two columns of deaths": (
        long().assign(covid_deaths=3).to_csv(),
        r"'deaths', 'covid_deaths'.*--column deaths=deaths",
        {"columns": {"deaths": "deaths"}},
    ),
    "unknown name for exposure": (
        TEXT.replace("exposure", "vies"),
        r"no exposure.*'vies'.*--column exposure=NAME",
        {"columns": {"exposure": "vies"}},
    ),
    "no known names": (
        "P,A,K,Y\n" + lines("{y},{a},{d},{e}"),
        r"'P', 'A', 'K', 'Y'.*--column age=NAME",
        {"columns": {"year": "P", "age": "A", "deaths": "K", "exposure": "Y"}},
    ),
    "thousands": (
        long().eval("exposure = exposure / 1000").to_csv(),
        "--exposure-unit 1000",
        {"exposure_unit": 1000},
    ),
    "rates per 100,000": (
        long().eval("rate = deaths / exposure * 1e5").drop(columns="deaths").to_csv(),
        "per 100,000.*--rates-per 100000",
        {"rates_per": 100_000},
    ),
}


@pytest.mark.parametrize("case", AMBIGUOUS)
def test_the_option_that_a_message_names_settles_it(save, case):
    text, message, options = AMBIGUOUS[case]
    with pytest.raises(InputError, match=message):
        read(save(text))
    assert_is_sample(read(save(text), **options))


def test_a_mark_before_three_digits_is_not_guessed(save):
    path = save("year;age;deaths;exposure\n2001;60;12;1.500\n2001;61;14;980\n")
    with pytest.raises(InputError, match=r"line 2: '1.500' may mean 1500 or 1.5.*--decimal"):
        read(path)
    assert read(path, decimal=",").exposure[0, 0] == 1500
    assert read(path, decimal=".", check=False).exposure[0, 0] == 1.5


def test_tables_that_do_not_say_what_they_hold_must_be_named(save):
    deaths, exposure = save(wide(DEATHS).to_csv(), "a.csv"), save(wide(EXPOSURE).to_csv(), "b.csv")
    with pytest.raises(InputError, match=r"a.csv does not say whether.*--deaths \S+a.csv"):
        read(deaths, exposure)
    assert_is_sample(read(deaths=deaths, exposure=exposure))


def test_one_of_several_like_sheets_must_be_named(tmp_path):
    path = tmp_path / "book.xlsx"
    with pd.ExcelWriter(path) as writer:
        long().assign(deaths=900).to_excel(writer, sheet_name="Draft")
        long().to_excel(writer, sheet_name="Final")
    with pytest.raises(InputError, match=r"'Draft', 'Final'.*--sheet Draft"):
        read(path)
    with pytest.raises(InputError, match=r"no sheet 'Last'.*'Draft', 'Final'"):
        read(path, sheet="Last")
    assert_is_sample(read(path, sheet="final"))
    assert_is_sample(read(f"{path}::Final"))


def test_one_of_several_columns_for_a_year_must_be_named(save):
    table = pd.concat(
        [wide(DEATHS).add_prefix("Urban "), wide(DEATHS, "female").add_prefix("Rural ")], axis=1
    )
    files = {"deaths": save(table.to_csv()), "exposure": wide(EXPOSURE)}
    with pytest.raises(InputError, match=r"'Urban', 'Rural'.*--where heading=VALUE"):
        read(**files)
    assert_is_sample(read(**files, where={"heading": "Urban"}))


@pytest.mark.parametrize(
    ("frames", "options", "message"),
    [
        ([long("male")], {"sex": "female"}, "for male, but not for female"),
        (
            [long("male", "female").replace({"sex": {"female": "mael"}})],
            {},
            "'male', 'mael', and does not say",
        ),
        ([long("male").drop(columns="exposure"), long("female").drop(columns="deaths")], {}, "same sex"),
        ([long().drop(columns="exposure"), long("male", "female").drop(columns="deaths")], {}, "--sex"),
        ([long(), long()], {}, "each hold deaths"),
        ([long().replace({"age": {60: "57-59", 61: "58-62", 62: "63", 63: "64"}})], {}, "overlap"),
        ([long().rename(columns={"year": "birth year"})], {}, "cohort data"),
        ([long().assign(deaths=np.nan)], {}, "no cell has a number"),
        ([long().assign(qx=0.01)[["year", "age", "qx"]]], {}, "probabilities"),
        ([long().assign(dx=120, ex=21.5)[["year", "age", "dx", "ex"]]], {}, "life table"),
        ([pd.DataFrame(index=range(2_000_001))], {}, "limit of 2,000,000 rows"),
        ([], {"deaths": wide(DEATHS).rename(columns={2001: "2000-01"})}, "'2000-01' is not a single year"),
        ([long().drop(columns="year")], {}, "no column for the year"),
        ([long()], {"sex": "mail"}, "Did you mean 'male'"),
        ([long()], {"where": {"region": "North"}}, "no column 'region'"),
        ([long()], {"columns": {"deaths": "Dx"}}, "no column 'Dx'"),
        ([long()], {"where": {"age": [60, 61]}}, "two values"),
        ([long().replace({"age": {60: 45, 61: 50, 62: 60, 63: 75}})], {}, "each start a group"),
        ([long()], {"shet": "a"}, "Did you mean 'sheet'"),
        ([long()], {"encoding": "rot13"}, "no encoding"),
        (
            [],
            {"deaths": wide(DEATHS), "exposure": wide(EXPOSURE).rename(columns=lambda y: y + 9)},
            "no year in common",
        ),
        ([], {}, "nothing to read"),
    ],
)
def test_tables_and_options_that_do_not_fit_are_refused(frames, options, message):
    with pytest.raises(InputError, match=message):
        read(*frames, **options)


def test_swapped_counts_are_told_from_an_exposure_in_thousands():
    deaths, exposure = national()
    with pytest.raises(InputError, match="seem to be swapped"):
        read(deaths=exposure, exposure=deaths)
    with pytest.raises(InputError, match="may be in thousands"):
        read(deaths=deaths, exposure=exposure / 1000)


def test_two_countries_are_refused_unless_the_checks_are_off(save):
    files = save(hmd("Deaths", DEATHS, "Norway"), "a"), save(hmd("Exposure to risk", EXPOSURE, "Sweden"), "b")
    with pytest.raises(InputError, match=r"'Norway'.*'Sweden'.*--no-check"):
        read(*files)
    assert_is_sample(read(*files, sex="male", check=False))


def test_deaths_of_a_far_smaller_population_are_refused():
    deaths, exposure = national()
    with pytest.raises(InputError, match="different countries"):
        read(deaths=deaths, exposure=exposure * 50)


@pytest.mark.parametrize(
    ("cells", "factor", "message"),
    [
        ((slice(None), 2005), 0.5, "--years 2001-2004"),
        ((slice(None), 2003), 0.001, "in 2003"),
        ((41, 2002), 1000, "age 41 in 2002"),
    ],
)
def test_doubtful_numbers_are_read_with_a_warning(cells, factor, message):
    deaths, exposure = national()
    deaths.loc[cells] *= factor
    with pytest.warns(StackmortWarning, match=message):
        assert noted(read(deaths=deaths, exposure=exposure), message)


def test_a_single_sex_that_is_not_understood_is_read_with_a_warning():
    with pytest.warns(StackmortWarning, match="gives the sex as '2'"):
        read(long().assign(sex=2), sex="male")


def test_counts_by_age_at_the_end_of_the_year_are_shared_out_between_two_ages():
    data = read(long().rename(columns={"age": "Age on 31 December"}))
    assert (data.ages.tolist(), noted(data, "half a year")) == ([60, 61, 62], True)
    np.testing.assert_array_equal(data.deaths, (DEATHS["male"][:-1] + DEATHS["male"][1:]) / 2)


def test_a_year_or_an_age_that_is_absent_is_missing():
    data = read(long().query("year != 2002 and age != 62"))
    np.testing.assert_array_equal(data.deaths, DEATHS["male"] * [1, np.nan, 1] * [[1], [1], [np.nan], [1]])
    assert noted(data, "missing: 2002")


@pytest.mark.filterwarnings("error")
def test_sound_data_raise_no_warning():
    deaths, exposure = national()
    assert read(deaths=deaths, exposure=exposure).observed.all()
