from pathlib import Path

import numpy as np
import pytest
import xarray as xr

from stackmort.core.netcdf import as_netcdf, read_plain

PLAIN = xr.Dataset(
    {
        "level": (("draw", "age"), np.array([[1.5, np.nan, -np.inf], [0, 2, 3]], dtype="f4")),
        "square": (("row", "column"), np.arange(4).reshape(2, 2)),
        "scale": 0.25,
    },
    {"age": [60, 61, 62], "age_width": ("age", [1, 1, np.inf]), "member": ["Łódź", "=1"], "origin": 2000},
    {"labels": '{"name": "Ísland"}', "count": 3},
)


def round_trip(group, path):
    tree = xr.DataTree.from_dict({"/": xr.Dataset(attrs={"format": "x"}), "a/b": group, "c": PLAIN})
    path.write_bytes(as_netcdf(tree))
    with xr.open_datatree(path, engine="h5netcdf") as read:
        xr.testing.assert_identical(read.load(), tree)
        assert read["c/level"].dtype == "f4"
    return read


def assert_same(ours, theirs):
    xr.testing.assert_identical(ours, theirs)
    for one, other in zip(ours.subtree, theirs.subtree, strict=True):
        assert (one.path, list(one.data_vars)) == (other.path, list(other.data_vars))
        assert {name: one[name].dtype for name in one.variables} == {
            name: other[name].dtype for name in other.variables
        }


def test_plain_arrays_come_back_as_they_were_without_xarrays_writer(tmp_path, monkeypatch):
    monkeypatch.delattr(xr.DataTree, "to_netcdf")
    theirs = round_trip(PLAIN.isel(age=slice(2)), tmp_path / "tree.nc")
    assert_same(read_plain(tmp_path / "tree.nc", 10_000), theirs)
    assert read_plain(tmp_path / "tree.nc", 100) is None


@pytest.mark.parametrize("name", ["half-life-shock", "own-rule", "deeplc-paper-panel"])
def test_a_released_fit_is_read_as_xarray_reads_it(name):
    path = Path(__file__).parents[1] / "compatibility" / "fits" / "format-2" / f"{name}.nc"
    assert_same(read_plain(path, 10**9), xr.load_datatree(path, engine="h5netcdf"))


@pytest.mark.parametrize(
    "more",
    [
        xr.DataArray([True, False], dims="draw"),
        xr.DataArray(np.array(["2020-01-01"], "M8[ns]"), dims="day"),
        xr.DataArray([1.0, 2.0], dims="draw", attrs={"units": "lives"}),
        xr.DataArray(np.zeros(0), dims="none"),
    ],
)
def test_so_does_whatever_else_a_users_model_keeps(more, tmp_path):
    round_trip(PLAIN.assign(more=more), tmp_path / "tree.nc")
    assert read_plain(tmp_path / "tree.nc", 10_000) is None


def test_a_changed_byte_among_the_numbers_is_noticed(tmp_path):
    values, path = np.linspace(1, 2, 100), tmp_path / "tree.nc"
    path.write_bytes(as_netcdf(xr.DataTree(xr.Dataset({"level": ("age", values)}))))
    path.write_bytes(path.read_bytes().replace(values[7].tobytes(), values[8].tobytes()))
    with pytest.raises(OSError, match="filter"), xr.open_datatree(path, engine="h5netcdf") as tree:
        tree.load()
