import numpy as np
import pandas as pd
import pytest
import xarray as xr
from pymort import MortXML

import stackmort as sm
from stackmort import InputError, StackmortWarning, read_improvements
from stackmort.reading.tables.scales import as_scale
from tests.data.tables.test_base_tables import shipped

pytestmark = pytest.mark.filterwarnings("ignore:The inplace keyword")  # pymort's use of pandas

AGES, YEARS = np.arange(60, 72), [2021, 2022, 2023, 2024, 2025]
SCALE = pd.DataFrame(
    np.random.default_rng(1).normal(0.012, 0.01, (12, 5)).round(4), pd.Index(AGES, name="Age"), YEARS
)
LONG = SCALE.reset_index().melt("Age", var_name="Year", value_name="Rate")


@pytest.mark.parametrize("number", [3610, 924])  # by age and year, and by age alone
def test_a_published_scale_has_the_numbers_that_pymort_finds(number):
    theirs = MortXML(shipped(number).read_text(encoding="utf-8")).Tables[0].Values["vals"]
    assert read_improvements(shipped(number)).to_series().to_dict() == theirs.to_dict()


def test_a_scale_that_was_written_reads_back_the_same_from_every_format(tmp_path):
    data = sm.load_example("denmark", sex="male").sel(age=slice(60, 90), year=slice(2000, None))
    forecast = sm.SmoothAPC().fit(data, seed=1).forecast(3, draws=5)
    scales = []
    for suffix in ("csv", "xlsx", "xml"):
        sm.write_improvements(forecast, path := tmp_path / f"scale.{suffix}")
        scales.append(read_improvements(path).to_pandas())
    written = pd.read_csv(tmp_path / "scale.csv", index_col="age")
    for scale in scales:
        pd.testing.assert_frame_equal(scale, written.rename(columns=int), check_names=False, atol=1e-15)


LAYOUTS = {
    "wide": (SCALE.to_csv(), {}),
    "open at both ends": (
        "Scale MP-2020\n" + SCALE.rename(index={60: "<= 60"}, columns={2025: "2025+"}).to_csv(index_label=""),
        {},
    ),
    "years down": (SCALE.T.to_csv(index_label="Year"), {}),
    "long": (LONG.to_csv(index=False), {}),
    "long by sex": (
        pd.concat([LONG.assign(Sex="F", Rate=0.001), LONG.assign(Sex="M")]).to_csv(index=False),
        {"table_name": "male"},
    ),
    "one under another": (
        f"Females\n{(SCALE / 2).to_csv()}\nMales\n{SCALE.to_csv()}",
        {"table_name": "male"},
    ),
    "signs of per cent": (SCALE.map("{:.2%}".format).to_csv(), {}),
    "per cent by the title": ("Improvements (%)\n" + (100 * SCALE).to_csv(sep=";", decimal=","), {}),
    "per cent by the option": ((100 * SCALE).to_csv(), {"rates_per": 100}),
    "a share in the title": ("CMI 2022, 1.5% long term\n" + SCALE.to_csv(), {}),
    "a range": ((SCALE / 2).to_csv() + SCALE.to_csv(), {"cells": "A14:F26"}),
}


@pytest.mark.filterwarnings("error::stackmort.errors.StackmortWarning")
@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_scale_is_read_from_each_layout(save, layout):
    text, options = LAYOUTS[layout]
    scale = read_improvements(save(text), **options)
    assert (scale.dims, scale["age"].values[0], scale["year"].values.tolist()) == (("age", "year"), 60, YEARS)
    np.testing.assert_allclose(scale, SCALE)


def test_a_scale_by_age_alone_is_found_beside_its_table_and_in_groups():
    table = pd.DataFrame({"Age": AGES, "q1994": 0.01 * 1.1 ** (AGES - 60), "AA": 0.015})
    assert read_improvements(table).to_series().to_dict() == dict.fromkeys(AGES, 0.015)
    groups = pd.DataFrame({"Age": ["60-61", "62-64", "65+"], "AA": [0.02, 0.01, 0]})
    assert read_improvements(groups).values.tolist() == [0.02, 0.02, 0.01, 0.01, 0.01, 0]


def test_no_year_or_column_is_left_out_quietly():
    rising = SCALE[[2021]].assign(**{"2022": 0.01 * 1.1 ** (AGES - 60)})
    assert read_improvements(rising)["year"].values.tolist() == [2021, 2022]
    with pytest.warns(StackmortWarning, match="'Long term'"):
        read_improvements(SCALE.assign(**{"Long term": 0.015}))


def test_fractions_under_a_title_of_per_cent_are_warned_of(save):
    with pytest.warns(StackmortWarning, match="taken as fractions"):
        np.testing.assert_allclose(read_improvements(save("In per cent\n" + SCALE.to_csv())), SCALE)


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (100 * SCALE, "--rates-per 100"),
        (1 - SCALE, "factors to multiply"),
        (SCALE.drop(columns=2023), "only the years 2021-2022, 2024-2025"),
        (SCALE.mask(SCALE.iloc[1, 1] == SCALE), "no value at age and year"),
        (pd.DataFrame({"age": AGES, "q": 0.01 * 1.1 ** (AGES - 60)}), "seems to be a base table"),
        (pd.DataFrame({"age": AGES, "male": 0.01, "female": 0.02}), "--table-name male"),
        (shipped(3534), "not an improvement scale"),
        (xr.DataArray([0.01], {"year": [2020]}), "labelled ages"),
        (xr.DataArray([0.01, 0.02], dims="age"), "labelled ages"),
    ],
)
def test_what_is_not_one_whole_scale_is_refused(source, message):
    with pytest.raises(InputError, match=message):
        as_scale(source)
