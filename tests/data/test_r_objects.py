"""The ways in which R's users keep deaths and exposures."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from stackmort import InputError, read
from tests.data.sample import AGES, DEATHS, EXPOSURE, YEARS, assert_is_sample, long
from tests.data.writers import WithAttributes, r_array, rda


def pair(sex="male", names=("Dxt", "Ext"), dimnames=(AGES, YEARS), **options):
    matrices = (r_array(numbers[sex], dimnames, **options) for numbers in (DEATHS, EXPOSURE))
    return dict(zip(names, matrices, strict=True))


def by_sex(numbers, names=("female", "male")):
    return {
        name: r_array(numbers[sex], [AGES, YEARS])
        for name, sex in zip(names, ("female", "male"), strict=True)
    }


VECTORS = {"ages": np.array(AGES), "years": np.array(YEARS)}
INITIAL = r_array(EXPOSURE["male"] + DEATHS["male"] / 2, [AGES, YEARS])
FILES = {
    "a plain list": {"FRMaleData": pair()},
    "loose matrices": pair(names=("D", "E")),
    "a list named for the other quantity": {"death_data": pair(names=("deaths", "exposures"))},
    "lists by sex": {"uk": {"women": pair("female"), "men": pair()}},
    "lists by a letter for the sex": {"uk": {"F": pair("female"), "M": pair()}},
    "lists by quantity": {"uk": {"death": by_sex(DEATHS), "pop": by_sex(EXPOSURE), "country": "UK"}},
    "suffixes": by_sex(DEATHS, ["Dxt_f", "Dxt_m"]) | by_sex(EXPOSURE, ["Ext_f", "Ext_m"]),
    "a list with no names": {"data": [pair()]},
    "names on dim": {"data": pair(dim_names=["age", "year"])},
    "names on dimnames": {"data": pair(dimnames={"x": AGES, "t": YEARS})},
    "a name on one side": {"data": pair(dimnames={"": AGES, "Year": YEARS})},
    "vectors in the list": {"data": pair(dimnames=None) | {"x": np.array(AGES), "t": np.array(YEARS)}},
    "vectors in the workspace": pair(dimnames=None) | VECTORS,
    "a vector for one side": {"data": pair(dimnames=[None, YEARS]) | {"age": np.array(AGES)}},
    "initial exposure": {"data": pair() | {"Ext": INITIAL, "type": "initial"}},
    "beside other things": {"data": pair(), "fit": {"vcov": r_array(np.eye(2), [["a", "b"]] * 2)}, "n": 3},
}


@pytest.mark.parametrize("kind", FILES)
def test_matrices_in_any_arrangement_give_the_same_data(save, kind):
    assert_is_sample(read(save(rda(**FILES[kind])), sex="male"))


@settings(max_examples=25)
@given(st.permutations(range(4)), st.booleans())
def test_an_array_is_read_whatever_the_order_of_its_dimensions(tmp_path_factory, order, named):
    sides = [("measure", ["deaths", "exposure"]), ("sex", ["Female", "Male"]), ("age", AGES), ("time", YEARS)]
    counts = np.array([[numbers["female"], numbers["male"]] for numbers in (DEATHS, EXPOSURE)])
    dimnames = dict(sides[axis] for axis in order)
    path = tmp_path_factory.mktemp("r") / "a.rda"
    path.write_bytes(rda(a=r_array(counts.transpose(order), dimnames if named else list(dimnames.values()))))
    assert_is_sample(read(path, sex="male"))


def test_a_data_frame_keeps_its_factors_and_its_missing_numbers(save):
    table, missing = long("male", "female"), -(2**31)
    sexes = WithAttributes(
        np.where(table["sex"] == "male", 2, 1), {"levels": np.array(["female", "male"]), "class": "factor"}
    )
    deaths = table["deaths"].astype(int).replace(1203, missing).to_numpy()
    columns = {name: table[name].to_numpy() for name in ("year", "age", "exposure")}
    columns |= {"sex": sexes, "deaths": deaths, "models": [None] * len(table)}
    about = {
        "names": np.array([*columns]),
        "class": "data.frame",
        "row.names": np.array([missing, -len(table)]),
    }
    data = read(save(rda(table=WithAttributes([*columns.values()], about))), sex="male")
    np.testing.assert_array_equal(data.deaths, np.where(DEATHS["male"] == 1203, np.nan, DEATHS["male"]))


def test_the_sex_in_an_objects_name_is_kept(save):
    assert read(save(rda(FRMaleData=pair()))).sex == "male"


def test_matrices_with_no_ages_or_years_say_what_to_add(save):
    with pytest.raises(InputError, match="ages and years as dimnames"):
        read(save(rda(data=pair(dimnames=None))))
