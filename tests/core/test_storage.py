import sys

import h5py
import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from tests.synthetic import population
from tests.toys import Trend

FIT = Trend().fit(population(name="Île <b>", sex="male"), seed=2**70)


@pytest.fixture
def path(tmp_path):
    FIT.save(tmp_path / "fit.nc")
    return tmp_path / "fit.nc"


def set_attribute(path, name, value):
    with h5py.File(path, "r+") as file:
        file.attrs[name] = value


def test_the_file_is_plain_netcdf_with_a_version_and_keeps_labels_and_seed(path):
    with xr.open_datatree(path) as tree:
        assert tree.attrs["format_version"] == 2
        assert tree["data/deaths"].shape == (12, 20)
    loaded = sm.load(path)
    assert (loaded.data.name, loaded.data.sex, loaded.seed) == ("Île <b>", "male", 2**70)


def test_a_newer_format_asks_for_an_upgrade(path):
    set_attribute(path, "format_version", 99)
    with pytest.raises(sm.InputError, match=r"format 99.*Upgrade"):
        sm.load(path)


def test_a_class_named_in_a_file_is_never_imported(path):
    set_attribute(path, "model", '{"class": "antigravity.fly", "options": {}}')
    with pytest.raises(sm.InputError, match=r"antigravity\.fly, which this program has not defined"):
        sm.load(path)
    assert "antigravity" not in sys.modules


def test_a_foreign_missing_or_cut_file_gets_a_clear_message(path):
    content = path.read_bytes()
    for damaged in (b"", b"year,age\n", content[: len(content) // 2]):
        path.write_bytes(damaged)
        with pytest.raises(sm.InputError, match="is damaged, or is not a fit"):
            sm.load(path)
    xr.Dataset({"x": 1}).to_netcdf(path, engine="h5netcdf")
    with pytest.raises(sm.InputError, match="netCDF file, but not a fit"):
        sm.load(path)
    with pytest.raises(sm.InputError, match="There is no file"):
        sm.load(path.with_name("other.nc"))


def test_one_changed_bit_in_the_parameters_is_noticed(path):
    content = bytearray(path.read_bytes())
    content[content.index(FIT.posterior["level"].values.tobytes()) + 3] ^= 1
    path.write_bytes(content)
    with pytest.raises(sm.InputError, match="is damaged"):
        sm.load(path)


def test_an_interrupted_save_leaves_the_earlier_file_whole(path, monkeypatch):
    def interrupted(tree, target):
        target.write_bytes(b"half")
        raise KeyboardInterrupt

    monkeypatch.setattr("stackmort.core.storage.write_netcdf", interrupted)
    with pytest.raises(KeyboardInterrupt):
        FIT.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert np.array_equal(sm.load(path).posterior["level"], FIT.posterior["level"])


def test_an_option_that_would_be_lost_is_refused(tmp_path):
    with pytest.raises(sm.InputError, match="type function cannot be saved"):
        Trend(drift=lambda: 0).fit(population()).save(tmp_path / "fit.nc")
