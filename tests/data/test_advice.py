"""Doing what a message says, as often as one comes, ends in the right data."""

import io
import re
import shlex
from contextlib import chdir, redirect_stderr, redirect_stdout

import numpy as np
import pandas as pd
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st

from stackmort import InputError, StackmortWarning, read
from stackmort.cli.main import main
from tests.data.sample import DEATHS, EXPOSURE, assert_is_sample, long, wide
from tests.data.test_formats import workbook
from tests.data.test_r_objects import pair
from tests.data.writers import rda


def follow(folder, arguments, may_ask=False):
    """Paste the first advice of each message, knowing nothing of the files. Gives the table and the notes.

    With `may_ask`, there is no table if a message leaves the choice to the user.
    """
    for _ in range(7):
        with chdir(folder), redirect_stdout(out := io.StringIO()), redirect_stderr(err := io.StringIO()):
            if main(["inspect", *arguments, "--csv"]) == 0:
                return pd.read_csv(io.StringIO(out.getvalue())), err.getvalue()
        advice = re.search(r"(--[a-z-]+ (?:'[^']*'|\S+)) \(in Python", err.getvalue())
        assert advice, err.getvalue()
        if may_ask and re.search("NAME|VALUE", advice[1]):
            return None, err.getvalue()
        arguments = [*arguments, *shlex.split(advice[1])]
    pytest.fail(f"The advice does not end: {arguments}")


def assert_gives(table, sex):
    np.testing.assert_allclose(table[["deaths", "exposure"]], long(sex)[["deaths", "exposure"]])


def split(table, column, shares):
    return pd.concat(
        table.assign(**{column: label, "value": table["value"] * share}) for label, share in shares.items()
    )


def on_days(table, offsets):
    return pd.concat(
        table.assign(year=table["year"].map(day.format), value=table["value"] * factor)
        for day, factor in offsets.items()
    )


#: No share leaves the exposure with just three decimals, which would be asked about as thousands.
PARTS = {"single": 0.3125, "married": 0.625, "widowed": 0.0625}
EITHER = {
    "plain": lambda t: t,
    "groups": lambda t: split(t, "marital status", PARTS),
    "groups, then their total": lambda t: split(t, "marital status", PARTS | {"All": 1}),
    "regions": lambda t: split(t, "region", {"North": 0.6875, "South": 0.3125}),
    "regions, then the nation": lambda t: split(
        t, "region", {"North": 0.6875, "South": 0.3125, "Ruritania": 1}
    ),
    "a further dimension with a total": lambda t: split(t, "scheme", {"A": 0.5, "B": 0.5, "Total": 1}),
}
PEOPLE = EITHER | {
    "two days": lambda t: on_days(t, {"1 January {}": 0.9, "1 July {}": 1}),
    "four days": lambda t: on_days(t, {"{}-01-01": 0.8, "{}-04-01": 0.9, "{}-07-01": 1, "{}-10-01": 1.1}),
    "a column of days": lambda t: split(t, "counted", {"1 January": 0.9, "1 July": 1}),
    "a date beside the year": lambda t: pd.concat(
        t.assign(date=t["year"].map(day.format), value=t["value"] * factor)
        for day, factor in (("{}-01-01", 0.9), ("{}-07-01", 1))
    ),
    "thousands": lambda t: t.assign(value=t["value"] / 1000),
}
SEXES = [("total",), ("female", "male"), ("female", "male", "total")]


@settings(max_examples=40, deadline=None, phases=[Phase.generate])
@example(("plain", "thousands"), (SEXES[1], SEXES[1]), ("b", "a"), [])
@example(("plain", "groups"), (SEXES[1], SEXES[0]), ("b", "a"), ["--sex", "female"])
@given(
    st.tuples(st.sampled_from(list(EITHER)), st.sampled_from(list(PEOPLE))),
    st.tuples(st.sampled_from(SEXES), st.sampled_from(SEXES)),
    st.sampled_from([("deaths", "population"), ("deaths", "b"), ("a", "population"), ("b", "a")]),
    st.sampled_from([[], ["--sex", "female"], ["--sex", "both"]]),
)
def test_following_the_advice_gives_deaths_and_exposure_of_the_same_people(
    tmp_path_factory, kinds, sexes, names, asked
):
    folder = tmp_path_factory.mktemp("advice")
    (folder / "in").mkdir()
    for quantity, kind, held, name in zip(("deaths", "exposure"), kinds, sexes, names, strict=True):
        table = long(*held)[["year", "age", "sex", quantity]].rename(columns={quantity: "value"})
        table = PEOPLE[kind](table.drop(columns="sex") if len(held) == 1 else table)
        table.to_csv(folder / "in" / name, index=False, float_format="%.8f")
    table, notes = follow(folder, [f"in/{name}" for name in names] + asked)
    by_sex = all(len(held) > 1 for held in sexes)
    expected = long(
        *({"female": ["female"], "both": ["male", "female"]}[asked[1]] if asked and by_sex else ["total"])
    )
    # Where both tables have the same groups, one group of both is as right as everybody.
    np.testing.assert_allclose(
        table["deaths"] / table["exposure"], expected["deaths"] / expected["exposure"], err_msg=notes
    )
    if not all(kind.startswith(kinds[0][:6]) for kind in kinds):
        np.testing.assert_allclose(table["deaths"], expected["deaths"])


NOISE = {
    "an identifier of the age": lambda t: t.assign(AgeId=t["age"] + 35).rename(columns={"age": "AgeLabel"}),
    "the end of the age group": lambda t: t.assign(age_end=t["age"] + 1).rename(columns={"age": "age_start"}),
    "the age at entry": lambda t: t.assign(**{"age at entry": 40}).rename(columns={"age": "attained age"}),
    "two ages": lambda t: t.assign(**{"age a": t["age"] - 1}).rename(columns={"age": "age b"}),
    "rates for deaths": lambda t: t.eval("M = deaths / exposure").drop(columns="deaths"),
    "one cause": lambda t: t.assign(**{"deaths zorn": 300}).rename(columns={"deaths": "deaths alle"}),
    "exposure in millions": lambda t: t.eval("exposure = exposure / 1e6"),
    "unknown groups": lambda t: pd.concat(
        t.assign(zorn=label, deaths=t["deaths"] / 2) for label in ("first", "second")
    ).drop(columns="exposure"),
}


@settings(max_examples=25, deadline=None, derandomize=True, phases=[Phase.generate])
@given(st.sampled_from(list(NOISE)), st.randoms(), st.sampled_from([",", ";"]))
def test_advice_names_a_value_only_if_that_gives_the_right_data(tmp_path_factory, kind, random, separator):
    table, folder = NOISE[kind](long()), tmp_path_factory.mktemp("noise")
    table[random.sample(list(table), table.shape[1])].to_csv(folder / "t", index=False, sep=separator)
    long().drop(columns="deaths").to_csv(folder / "exposure", index=False)
    outcome, notes = follow(folder, ["t"] if "exposure" in table else ["t", "exposure"], may_ask=True)
    assert not re.search(r"(?i)\b(delete|remove|rename|write|correct)\b", notes)
    if outcome is not None:
        assert outcome["age"].tolist() == long()["age"].tolist()
        assert_gives(outcome, "male")


FILES = {
    "codes for the sexes": (
        {"t": long("female", "male").replace({"male": "1", "female": "2"}).to_csv()},
        "--sex male",
    ),
    "one place of several": (
        {
            "deaths": pd.concat([long("female").assign(geo="Norway"), long("male").assign(geo="Sweden")])[
                ["geo", "year", "age", "deaths"]
            ].to_csv(),
            "exposure": long().drop(columns="deaths").assign(country="SWE").to_csv(),
        },
        "",
    ),
    "the only sex that both have": (
        {
            "a": long("male", "total").drop(columns="exposure").to_csv(),
            "b": long("male").drop(columns="deaths").to_csv(),
        },
        "--sex female",
    ),
    "all deaths after some": ({"t": long().assign(covid_deaths=3).iloc[:, ::-1].to_csv()}, ""),
    "deaths called mortality": ({"t": long().rename(columns={"deaths": "mortality"}).to_csv()}, ""),
    "rates per 10,000": (
        {"t": long().eval("rate = deaths / exposure * 1e4").drop(columns="deaths").to_csv()},
        "",
    ),
    "countries in an R list": ({"t": rda(hmd={"Sweden": pair(), "Norway": pair("female")})}, ""),
}


@pytest.mark.parametrize("case", FILES)
def test_following_the_advice_settles_these_too(save, tmp_path, case):
    files, options = FILES[case]
    for name, content in files.items():
        save(content, name)
    assert_gives(follow(tmp_path, [*files, *options.split()])[0], "male")


def test_a_decimal_mark_given_for_one_file_does_not_spoil_the_other(save):
    deaths = save(wide(DEATHS).map(lambda n: f"{n:,}".replace(",", ".")).to_csv(sep=";"), "deaths")
    assert_is_sample(read(deaths, save(wide(EXPOSURE).to_csv(), "exposure"), decimal=","))


def test_one_sex_is_not_put_over_everybody(save):
    deaths = long("male", "female").drop(columns="exposure")
    everybody = wide(EXPOSURE, "total").to_csv()
    with pytest.raises(InputError, match="probably for everybody"):
        read(deaths, population=save(everybody), sex="female")
    with pytest.raises(InputError, match="probably for everybody"):
        read(deaths, save(everybody, "exposure.csv"), sex="female")
    assert_is_sample(
        read(deaths, save(wide(EXPOSURE, "female").to_csv(), "exposure-women.csv"), sex="female"), "female"
    )


def test_a_part_of_one_table_beside_the_whole_of_another_is_doubted():
    deaths = pd.concat(long().drop(columns="exposure").assign(region=region) for region in ("North", "South"))
    with pytest.warns(StackmortWarning, match="cut to 'North'"):
        read(deaths, long().drop(columns="deaths"), where={"region": "North"})


def test_rates_and_a_repeated_exposure_are_not_added_up():
    causes = pd.concat(long().assign(cause=cause) for cause in ("heart", "other"))
    with pytest.raises(InputError, match="count people twice"):
        read(causes, where={"cause": "total"})
    with pytest.raises(InputError, match="cannot be added"):
        read(causes.assign(mx=0.01).drop(columns=["deaths", "exposure"]), where={"cause": "total"})


@pytest.mark.parametrize("labels", [{"male": "", "female": ""}, {"female": ""}])
def test_an_empty_sex_column_is_named_as_the_cause(save, labels):
    with pytest.raises(InputError, match=r"line 14: .* the sex is empty"):
        read(save(long("male", "female").replace({"sex": labels}).to_csv(index=False)))


def test_the_sheets_of_a_large_workbook_are_listed(save):
    by_area = wide(DEATHS).rename(index={62: "Wales"})
    sheets = {
        "Contents": pd.DataFrame({"Table": ["one"]}),
        "1": by_area,
        "2": long(),
        "3": by_area,
        "4": by_area,
    }
    path = save(workbook(sheets))
    with pytest.raises(InputError, match=r"'Contents', '1', '2', '3', '4'.*only '2' can be read.*--sheet"):
        read(path)
    assert_is_sample(read(path, sheet="2"))
    with pytest.raises(InputError, match="'Wales' is not an age"):
        read(path, sheet="1")


def test_no_sheet_is_advised_that_would_leave_the_exposure_out(save):
    path = save(workbook({"Deaths UK": wide(DEATHS), "Deaths GB": wide(DEATHS), "Exposure": wide(EXPOSURE)}))
    with pytest.raises(InputError, match=r"'Deaths UK', 'Deaths GB', 'Exposure'.*--sheet NAME"):
        read(path)
