"""Files as people really hold them. Expected numbers were read off the files, or come from another file."""

import numpy as np
import pandas as pd
import pytest

from stackmort import InputError, StackmortWarning, read
from tests.data.sample import noted


@pytest.fixture
def shape(shared):
    return lambda name: sorted((shared / "data" / "shapes" / name).iterdir())


def cell(data, age, year):
    return data.deaths.sel(age=age, year=year).item(), data.exposure.sel(age=age, year=year).item()


def test_every_number_of_an_hmd_pair_matches_a_plain_read_in_either_order(shared):
    deaths, exposure = sorted((shared / "data" / "hmd").glob("BEL.*"))
    data = read(exposure, deaths, sex="female")
    for path, found in ((deaths, data.deaths), (exposure, data.exposure)):
        plain = pd.read_csv(path, sep=r"\s+", skiprows=2, na_values=".")["Female"]
        np.testing.assert_array_equal(found.values.T.ravel(), plain)
    assert (data.name, data.sex, data.age_widths[-1]) == ("Belgium", "female", np.inf)
    assert noted(data, "1914-1918")


@pytest.mark.filterwarnings("error")
def test_icelands_zero_deaths_and_deaths_above_exposure_pass(shared):
    data = read(*(shared / "data" / "hmd").glob("ISL.*"), sex="male")
    assert (data.deaths == 0).any()
    assert (data.deaths > data.exposure).any()


def test_hmd_files_without_titles_are_read(shape):
    assert cell(read(*shape("hmd-no-title"), sex="male"), 0, 1950) == (9510.67, 95379.66)


def test_hmd_pasted_into_excel_is_read(shape):
    data = read(*shape("hmd-in-excel"), sex="male")
    assert (data.name, data.years[-1], cell(data, 0, 1816)) == ("France", 2023, (94997.54, 426130.39))


def test_five_year_deaths_and_rates_give_exposure_and_keep_their_widths(shape):
    data = read(*shape("hmd-five-year-ages"), sex="male")
    assert data.age_widths.tolist() == [1, 4, *[5] * 21, np.inf]
    assert cell(data, 1, 1921) == pytest.approx((4044.09, 4044.09 / 0.009261))


def test_january_counts_give_exposure_on_the_right_side_of_a_change_of_territory(shape, shared):
    (population,) = shape("hmd-population")
    data = read(population, shared / "data/hmd/BEL.Deaths_1x1.txt", sex="male")
    counts = pd.read_csv(population, sep=r"\s+", skiprows=2, dtype=str).set_index(["Year", "Age"])["Male"]
    for year, ends in ((1924, ("1924", "1925-")), (1925, ("1925+", "1926"))):
        assert cell(data, 0, year)[1] == pytest.approx(np.mean([float(counts[end, "0"]) for end in ends]))
    assert noted(data, "mean of adjacent population counts")


def test_a_life_table_gives_its_rates_alone_for_the_sex_in_its_title(shape):
    with pytest.warns(StackmortWarning, match="belong to a life table"):
        data = read(*shape("hmd-life-table"))
    assert (data.has_counts, data.sex) == (False, "total")
    with pytest.raises(InputError, match="not for male"):
        read(*shape("hmd-life-table"), sex="male")


def test_lexis_triangles_add_up_to_the_deaths_that_hmd_publishes(shape):
    deaths, exposure = shape("hmd-no-title")
    summed = read(*shape("hmd-lexis"), exposure, sex="male", year=slice(1950, 1990))
    squares = read(deaths, exposure, sex="male", year=slice(1950, 1990))
    np.testing.assert_allclose(summed.deaths, squares.deaths, atol=0.02)


def test_cohort_data_are_refused_with_or_without_their_title(shape, save):
    with pytest.raises(InputError, match="cohort data"):
        read(*shape("hmd-cohort"), sex="male", check=False)
    bare = [save(path.read_text().split("\n", 2)[2], path.name) for path in shape("hmd-cohort")]
    with pytest.raises(InputError, match="cohort data"):
        read(*bare, sex="male")


def test_zipped_pxweb_tables_long_and_wide_are_joined(shape):
    data = read(*shape("iceland-pxweb"), sex="female")
    assert (data.deaths.shape, cell(data, 0, 1998)) == ((110, 25), (7, 2051))


@pytest.mark.filterwarnings("ignore:.*does not state a sex")
def test_destatis_is_read_as_deaths_and_exposure_is_asked_for(shape):
    with pytest.raises(InputError, match=r"found deaths, but no exposure.*--exposure"):
        read(*shape("destatis"), sex="male")
    exposure = pd.DataFrame(400_000.0, index=[*range(100), "100+"], columns=range(1956, 1960))
    data = read(*shape("destatis"), exposure=exposure, sex="total", check=False)
    assert (cell(data, 100, 1957)[0], data.age_widths[-1]) == (92, np.inf)
    with pytest.warns(StackmortWarning, match="does not state a sex"):
        assert cell(read(*shape("destatis"), exposure=exposure, sex="male"), 0, 1956)[0] == 26423


def test_cdc_wonder_is_read_without_its_notes_and_its_partial_year(shape):
    data = read(*shape("cdc-wonder"))
    assert (data.years[-1], noted(data, "part of a year")) == (2021, True)
    assert data.ages.tolist() == [0, 1, *range(5, 101, 5)]
    assert (cell(data, 0, 2018), cell(data, 1, 2018)) == ((4487, 1007577), (794, 4164396))
    assert not data.observed.sel(age=85).any()


def test_rates_alone_are_read_with_no_counts(shape):
    data = read(*shape("rates-only"), sex="female")
    assert (data.has_counts, data.rates.sel(age=0, year=1950).item()) == (False, 0.027293)


def test_a_stmomo_object_is_read(shape):
    data = read(*shape("r-stmomo"))
    assert (data.name, data.sex) == ("England and Wales", "male")
    assert cell(data, 0, 1961) == pytest.approx((9988, 403002.61))


def test_a_demogdata_object_gives_the_counts_that_hmd_publishes(shape):
    data = read(*shape("r-demography"), sex="male")
    assert cell(data, 0, 1816) == pytest.approx((94997.54, 426130.39), rel=1e-5)
    assert data.age_widths[-1] == np.inf


def test_the_same_matrix_twice_is_refused(shape):
    with pytest.raises(InputError, match="deaths equal exposure in every cell"):
        read(*shape("r-matrix-same-file-twice"))


def test_countries_of_like_size_are_told_apart_without_their_titles(shared, save):
    def bare(name):
        return save((shared / "data" / name).read_text().split("\n", 2)[2], name.partition(".")[2])

    deaths = bare("hmd-panel/FRATNP.Deaths_1x1.txt")
    with pytest.raises(InputError, match="two different countries"):
        read(deaths, bare("hmd-panel/POL.Exposures_1x1.txt"), sex="male")
    with pytest.warns(StackmortWarning, match="two different countries"):
        read(deaths, bare("hmd-panel/ITA.Exposures_1x1.txt"), sex="male")


@pytest.mark.filterwarnings("ignore::stackmort.errors.StackmortWarning")
@pytest.mark.parametrize(
    ("folder", "options", "right"),
    [
        ("life-table-ex", {"columns": {"rates": "mx"}}, 0.014408),
        ("life-table-long", {}, 0.01441),
        ("life-table-dx-ex", {"columns": {"rates": "mx"}}, 0.01441),
        ("population-without-sex", {}, (879, 75710)),
        ("population-without-sex", {"sex": "female"}, "probably for everybody"),
        ("title-year-of-birth", {"sex": "male"}, (529, 36710.5)),
        ("r-plain-list", {}, (529, 36710)),
        ("r-array", {"sex": "male"}, (529, 36710)),
        ("r-named-dim", {}, (529, 36710)),
        ("rates-only-csv", {}, 0.014408),
        ("five-year-periods", {}, "span five years"),
        ("statcan-geo-label", {"sex": "male", "population": "17100005.csv"}, (529, 36710)),
        ("ine-two-dates", {"sex": "male", "decimal": ","}, (1058, 73520)),
    ],
)
def test_files_that_were_once_misread_have_their_right_outcome(shared, monkeypatch, folder, options, right):
    monkeypatch.chdir(shared / "data" / "faults" / folder)
    if isinstance(right, str):
        with pytest.raises(InputError, match=right):
            read("*", **options)
    else:
        data = read("*", **options)
        assert (cell(data, 65, 2011) if data.has_counts else data.rates.sel(age=65, year=2011)) == right
