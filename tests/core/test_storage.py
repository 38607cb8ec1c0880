import os
import sys
from dataclasses import replace

import h5py
import numpy as np
import pytest
import xarray as xr

import stackmort as sm
from tests.compatibility import saved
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
        assert tree.attrs["format_version"] == 4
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


def test_a_file_that_lost_a_part_or_has_garbled_options_is_damaged(path):
    set_attribute(path, "model", '{"clas')
    with pytest.raises(sm.InputError, match="is damaged"):
        sm.load(path)
    FIT.save(path)
    with h5py.File(path, "r+") as file:
        del file["posterior"]
    with pytest.raises(sm.InputError, match="is damaged"):
        sm.load(path)


@pytest.mark.parametrize("fault", [ModuleNotFoundError, KeyError, OSError])
@pytest.mark.parametrize("place", ["xarray.open_datatree", "stackmort.MortalityModel.restore"])
@pytest.mark.parametrize("is_old", [False, True])
def test_a_fault_in_our_code_or_a_librarys_is_not_blamed_on_the_file(path, place, fault, is_old, monkeypatch):
    def fail(*_, **__):
        raise fault("not the file's doing")

    monkeypatch.setattr(place, fail)
    with pytest.raises(fault, match="not the file's doing"):
        sm.load(saved.FOLDER / "format-3" / "smoothapc-panel.nc" if is_old else path)


def test_an_interrupted_save_leaves_the_earlier_file_whole(path, monkeypatch):
    def interrupted(descriptor):
        os.truncate(descriptor, 100)
        raise KeyboardInterrupt

    monkeypatch.setattr(os, "fsync", interrupted)
    with pytest.raises(KeyboardInterrupt):
        FIT.save(path)
    assert list(path.parent.iterdir()) == [path]
    assert np.array_equal(sm.load(path).posterior["level"], FIT.posterior["level"])


def from_raw_bytes(group, values, other):
    other.write_bytes(values.tobytes())
    group.create_dataset("level", values.shape, values.dtype, external=[(str(other), 0, values.nbytes)])


def from_a_link(group, values, other):
    with h5py.File(other, "w") as file:
        file["level"] = values
    group["level"] = h5py.ExternalLink(str(other), "level")


def from_a_virtual_source(group, values, other):
    with h5py.File(other, "w") as file:
        file["level"] = values
    layout = h5py.VirtualLayout(values.shape, values.dtype)
    layout[...] = h5py.VirtualSource(str(other), "level", values.shape)
    group.create_virtual_dataset("level", layout)


@pytest.mark.parametrize(
    ("take", "message"),
    [(from_raw_bytes, "external storage"), (from_a_link, "a link"), (from_a_virtual_source, "virtual")],
)
def test_a_fit_that_takes_values_from_another_file_is_refused(path, take, message):
    with h5py.File(path, "r+") as file:
        group, values = file["posterior"], file["posterior/level"][...]
        scales = [dimension[0] for dimension in group["level"].dims]
        del group["level"]
        take(group, values, path.with_name("private"))
        if take is not from_a_link:
            for dimension, scale in zip(group["level"].dims, scales, strict=True):
                dimension.attach_scale(scale)
    with pytest.raises(sm.InputError, match=f"posterior/level.*{message}.*other files on this computer"):
        sm.load(path)


def test_so_is_such_a_file_of_forecasts_made_elsewhere(tmp_path):
    with h5py.File(tmp_path / "theirs.nc", "w") as file:
        from_raw_bytes(file, np.full((3, 2), 0.01), tmp_path / "private")
    with pytest.raises(sm.InputError, match="external storage"):
        sm.External({2000: tmp_path / "theirs.nc"})


def test_an_option_that_would_be_lost_is_refused(tmp_path):
    with pytest.raises(sm.InputError, match="type function cannot be saved"):
        Trend(drift=lambda: 0).fit(population()).save(tmp_path / "fit.nc")


def test_whatever_a_model_keeps_in_its_posterior_comes_back_the_same(tmp_path):
    posterior = FIT.posterior.assign(
        flag=("other", [True, False]),
        words=("other", ["Île", "a b"], {"unit": "none"}),
        cohort=(("other", "cohort"), np.ones((2, 3), "f4")),
        nothing=("empty", []),
        number=np.nan,
        count=3,
    ).assign_coords({"a name": ("other", [5, 6]), "member": ["x", "y"]})
    replace(FIT, posterior=posterior).save(tmp_path / "fit.nc")
    loaded = sm.load(tmp_path / "fit.nc").posterior
    xr.testing.assert_identical(loaded.set_coords("a name"), posterior)
    assert loaded["flag"].dtype == bool
    with pytest.raises(sm.InputError, match="thing cannot be saved"):
        replace(FIT, posterior=posterior.assign(thing=object())).save(tmp_path / "fit.nc")
