import pickle

import numpy as np
import pandas as pd
import pytest
import xarray as xr

from stackmort import InputError, MortalityData
from stackmort.data.mortality_data import from_dataset, to_dataset
from tests.data.sample import DEATHS, EXPOSURE, assert_is_sample, wide

D, E = wide(DEATHS), wide(EXPOSURE)
GROUPS = ["0", "1-4", "5-9", "10+"]


def with_cell(value):
    frame = D.astype(object if isinstance(value, str) else float)
    frame.loc[61, 2002] = value
    return frame


def test_frames_and_arrays_either_way_round_give_the_same_data():
    data = MortalityData(D, E)
    assert_is_sample(data)
    assert_is_sample(MortalityData(data.deaths.T, data.exposure))
    assert_is_sample(MortalityData(D.rename(index=str, columns=str), E.convert_dtypes()))


@pytest.mark.parametrize(
    ("deaths", "message"),
    [
        (with_cell(-1), "age 61 in 2002, which is not a number of zero or more"),
        (with_cell(np.inf), "age 61 in 2002, which is not a number of zero or more"),
        (with_cell("many"), "'many' at age 61 in 2002, which is not a number"),
        (D > 0, "not a number"),
        (D.set_axis([60, 61, 61, 62]), "out of order, at 61"),
        (D.iloc[:, ::-1], "out of order. Sort the years"),
        (D.set_axis([2000, 2005, 2010], axis=1), "5 apart"),
        (D.set_axis([60, "61+", 62, 63]), "overlap"),
        (D.set_axis([60, 61, 62, "Total"]), "'Total' among its ages"),
        (D.set_axis([60, 60.5, 61, 62]), "'60.5' among its ages"),
        (D.set_axis([2001, 2001.5, 2002], axis=1), "not a whole number"),
        (D.set_axis([2001, 2001, 2002], axis=1), "2001 twice"),
        (D.iloc[1:], "ages differ, as in '60'"),
        (D.set_axis([60, 61, 62, "63+"]), "age widths differ"),
        (D.T, "Transpose"),
        (D.iloc[:0], "empty"),
        (D.to_numpy(), "Wrap an array"),
        (xr.DataArray(D.to_numpy()), "dimensions age and year"),
    ],
)
def test_a_bad_table_is_refused_with_its_fault(deaths, message):
    with pytest.raises(InputError, match=message):
        MortalityData(deaths, E)


def test_the_data_cannot_be_changed_from_outside():
    frame = D.astype(float)
    data = MortalityData(frame, E)
    frame.iloc[0, 0] = 0
    assert_is_sample(data)
    for copy in (data, data.sel(age=slice(61, 62)), pickle.loads(pickle.dumps(data))):
        with pytest.raises(ValueError, match=r"read-only|view"):
            copy.deaths[0, 0] = 0


def test_missing_and_empty_cells_are_not_observed_but_zero_deaths_are():
    data = MortalityData(pd.DataFrame([[0, np.nan, 1]]), pd.DataFrame([[5, 5, 0]]))
    assert data.observed.values.tolist() == [[True, False, False]]
    np.testing.assert_array_equal(data.rates, [[0, np.nan, np.nan]])


def test_a_selection_includes_both_ends_and_keeps_the_widths():
    data = MortalityData(D.set_axis(GROUPS), E.set_axis(GROUPS)).sel(age=slice(0, 1), year=slice(2002, 2050))
    assert (data.age_widths.tolist(), data.years.tolist()) == ([1, 4], [2002, 2003])
    np.testing.assert_array_equal(data.deaths, DEATHS["male"][:2, 1:])


@pytest.mark.parametrize(
    ("wanted", "message"),
    [
        (slice(1950, 1960), "2001-2003"),
        ([2001, 2009], "2001-2003"),
        ([2001, 2003], "gap"),
        ("2001", "must be"),
    ],
)
def test_an_impossible_selection_is_refused(wanted, message):
    with pytest.raises(InputError, match=message):
        MortalityData(D, E).sel(year=wanted)


@pytest.mark.parametrize("counts", [True, False])
def test_data_survive_selection_exclusion_pickling_and_netcdf(tmp_path, counts):
    deaths, exposure, labels = (
        D.set_axis(GROUPS),
        E.set_axis(GROUPS),
        {"name": "Å", "sex": "male", "notes": ["a"]},
    )
    data = (
        MortalityData(deaths, exposure, **labels)
        if counts
        else MortalityData.from_rates(deaths / exposure, **labels)
    )
    data = pickle.loads(pickle.dumps(data.sel(age=slice(1, None)).exclude_years([2002])))
    to_dataset(data).to_netcdf(tmp_path / "data.nc", engine="h5netcdf")
    data = from_dataset(xr.load_dataset(tmp_path / "data.nc", engine="h5netcdf"))
    np.testing.assert_array_equal(data.rates, (D / E).to_numpy()[1:] * [1, np.nan, 1])
    assert (data.has_counts, bool(data.deaths.notnull().any())) == (counts, counts)
    assert data.age_widths.tolist() == [4, 5, np.inf]
    assert (data.name, data.sex, data.notes) == ("Å", "male", ("a", "Years left out: 2002."))


def test_the_summaries_give_the_extent_and_escape_the_labels():
    data = MortalityData(D, E, name="<b>", sex="male", notes=["<script>"])
    assert repr(data) == "<MortalityData: <b>, male, ages 60-63, years 2001-2003>"
    assert "&lt;script&gt;" in data._repr_html_()
    assert "<b>" not in data._repr_html_()


def test_a_year_or_an_age_that_is_skipped_is_missing():
    data = MortalityData(D.drop(columns=2002, index=62), E)
    expected = D.to_numpy() * [1, np.nan, 1] * [[1], [1], [np.nan], [1]]
    np.testing.assert_array_equal(data.deaths, expected)


def test_age_groups_hold_the_sums_of_their_ages():
    data = MortalityData(D.set_axis([60, 61, 62, "63+"]), E.set_axis([60, 61, 62, "63+"]))
    pairs, chosen = data.group_ages(2), data.group_ages([61, 62])
    assert (pairs.ages.tolist(), pairs.age_widths.tolist()) == ([60, 62], [2, np.inf])
    np.testing.assert_array_equal(pairs.deaths, D.to_numpy().reshape(2, 2, 3).sum(axis=1))
    np.testing.assert_array_equal(chosen.exposure, [E.loc[61], E.loc[62:].sum()])
    with pytest.raises(InputError, match="ages 60, 62"):
        pairs.group_ages([60, 61])


def test_the_dataframe_has_a_row_for_each_cell():
    row = MortalityData(D, E).to_dataframe().set_index(["year", "age"]).loc[2002, 61]
    assert row.to_dict() == {"age_width": 1, "deaths": 1299, "exposure": 104936.25, "rate": 1299 / 104936.25}
