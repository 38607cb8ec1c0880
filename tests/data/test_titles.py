"""A title, a label for a place or a label for a period is refused only for the right reason."""

import numpy as np
import pytest

from stackmort import InputError, StackmortWarning, read
from tests.data.sample import DEATHS, EXPOSURE, YEARS, assert_is_sample, hmd, long, noted, wide

pytestmark = pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
LIVED = long("male").drop(columns="deaths")


def titled(title, shift=0):
    return f'"{title}"\n' + wide(DEATHS).rename(columns=lambda year: year + shift).to_csv()


@pytest.mark.parametrize(
    "title",
    [
        "Deaths (by year of birth), by age and year",
        "Deaths in the pensioners' cohort mortality study",
        "Deaths used for the national life tables",
        "Deaths used to calculate life expectancy",
    ],
)
def test_a_phrase_in_a_title_does_not_refuse_real_counts(save, title):
    assert_is_sample(read(save(titled(title)), LIVED))


def test_the_notes_under_a_title_do_not_hide_what_it_says(save):
    notes = "Death registrations\nNotes:\n1. Figures include deaths of non-residents.\n"
    assert_is_sample(read(save(notes + wide(DEATHS).to_csv()), LIVED))


def test_ages_by_year_of_birth_get_a_notice(save):
    with pytest.warns(StackmortWarning, match="half a year off"):
        read(save(titled("Deaths (by year of birth), by age and year")), LIVED)


@pytest.mark.parametrize(
    ("title", "message"),
    [
        ("Deaths by year of birth and single year of age", "cohort data"),
        ("Life table deaths, dx", "life table"),
        ("Deaths, from which the probabilities are made", "probabilities"),
        ("Deaths, Women's Institute", "guess from a title"),
    ],
)
def test_a_refusal_that_rests_on_a_title_can_be_overridden(save, title, message):
    sources = save(titled(title, -80)), LIVED.eval("year = year - 80")
    with pytest.raises(InputError, match=f"{message}.*--no-check"):
        read(*sources, sex="male")
    np.testing.assert_array_equal(read(*sources, sex="male", check=False).deaths, DEATHS["male"])


def test_a_unit_from_a_title_can_be_overridden(save):
    assert_is_sample(read(save(titled("Deaths in Thousand Oaks")), LIVED, deaths_unit=1))


def places(one, other):
    return long().drop(columns="exposure").assign(geo=one), long().drop(columns="deaths").assign(geo=other)


@pytest.mark.parametrize(
    ("one", "other", "doubted"),
    [
        ("Canada, place of residence", "Canada", False),
        ("00 Sweden", "Sverige", False),
        ("SE", "Sweden", False),
        ("England & Wales", "England and Wales", False),
        ("Germany (until 1990 former territory of the FRG)", "Germany", True),
        ("K02000001", "United Kingdom", True),
        ("Whole country", "Norway", True),
    ],
)
def test_two_labels_for_one_place_are_accepted(one, other, doubted):
    data = read(*places(one, other))
    assert_is_sample(data)
    assert noted(data, "taken as one place") == doubted


@pytest.mark.parametrize(
    "labels",
    [
        ("Ireland", "Northern Ireland"),
        ("SE", "Norway"),
        ("Korea, North", "Korea, South"),
        ("Ontario, place of residence", "Canada"),
        ("Whole country", "Stockholm"),
        ("SE11", "SE12"),
    ],
)
def test_labels_for_two_places_are_refused(labels):
    with pytest.raises(InputError, match="two different"):
        read(*places(*labels))


def test_a_title_is_compared_with_the_code_in_the_other_files_name(save):
    exposure = save(hmd("Exposures", EXPOSURE), "SWE.Exposures_1x1.txt")
    deaths = save(hmd("Deaths", DEATHS, "Sweden"), "SWE.Deaths_1x1.txt")
    assert_is_sample(read(deaths, exposure, sex="male"))
    with pytest.raises(InputError, match=r"'Denmark'.*'SWE'"):
        read(save(hmd("Deaths", DEATHS, "Denmark"), "SWE.Deaths_1x1.txt"), exposure)


def test_two_countries_are_told_apart_under_different_headings():
    deaths, exposure = places("Sweden", "NO")
    with pytest.raises(InputError, match="two different"):
        read(deaths.rename(columns={"geo": "country"}), exposure)


@pytest.mark.parametrize("layout", ["long", "wide"])
@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["1995-2000", "2000-2005", "2005-2010"], "span five years"),
        (["1995-1999", "2000-2004", "2005-2009"], "span five years"),
        (["X1995.2000", "X2000.2005", "X2005.2010"], "span five years"),
        (["2017-19", "2020-22", "2023-25"], "span three years"),
        (["2001/02", "2002/03", "2003/04"], "straddle two calendar years"),
        (["2001Q1", "2001Q2", "2001Q3"], "shorter than a year"),
        ([1995, 2000, 2005], "5 apart"),
    ],
)
def test_periods_that_are_not_calendar_years_are_refused_as_such(layout, labels, message):
    names = dict(zip(YEARS, labels, strict=True))
    tables = {"deaths": wide(DEATHS).rename(columns=names), "exposure": wide(EXPOSURE).rename(columns=names)}
    with pytest.raises(InputError, match=message):
        read(**tables) if layout == "wide" else read(long().assign(year=lambda t: t["year"].map(names)))
