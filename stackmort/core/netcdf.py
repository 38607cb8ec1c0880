"""Writing a tree of arrays as a netCDF-4 file, which xarray reads.

A fit has up to hundreds of small variables, and on those xarray's own writer takes ten times as long: longer
than many a fit.
"""

import io

import h5py
import numpy as np
import xarray as xr

from stackmort.errors import InputError

#: How netCDF marks a dimension that has no coordinate, and a variable that only shares a dimension's name.
_BARE_DIMENSION, _NO_COORDINATE = "This is a netCDF dimension but not a netCDF variable.", "_nc4_non_coord_"


def as_netcdf(tree: xr.DataTree) -> memoryview:
    """The content of the file. It is made in memory, because HDF5 does not recover from a full disk."""
    with h5py.File(content := io.BytesIO(), "w", track_order=True) as file:
        for node in tree.subtree:
            group = file if node.is_root else file.create_group(node.path, track_order=True)
            _write_group(node.to_dataset(inherit=False), group)
    return content.getbuffer()


def _write_group(dataset: xr.Dataset, group: h5py.Group) -> None:
    group.attrs.update(dataset.attrs)
    if others := dataset.coords.keys() - dataset.indexes.keys():
        group.attrs["coordinates"] = " ".join(sorted(map(str, others)))
    variables, scales = dict(dataset.variables), {}
    for name, size in dataset.sizes.items():
        if name in variables and variables[name].dims == (name,):
            scales[name] = _write_array(f"{name}", variables.pop(name), group)
            scales[name].make_scale(name)
        else:
            scales[name] = group.create_dataset(name, (size,), "f4")
            scales[name].make_scale(f"{_BARE_DIMENSION}{size:10}")
    for name, variable in variables.items():
        array = _write_array(f"{_NO_COORDINATE * (name in scales)}{name}", variable, group)
        for axis, dimension in zip(array.dims, variable.dims, strict=False):
            axis.attach_scale(scales[dimension])


def _write_array(name: str, variable: xr.Variable, group: h5py.Group) -> h5py.Dataset:
    values, attrs = variable.values, variable.attrs
    if values.dtype == bool:
        values, attrs = values.astype(np.int8), attrs | {"dtype": "bool"}
    if not (is_numeric := values.dtype.kind in "fiuc"):
        if not all(isinstance(item, str) for item in values.flat):
            raise InputError(f"The variable {name} cannot be saved. A fit may hold only numbers and text.")
        values = values.astype(h5py.string_dtype())
    # The checksum shows any later damage to the numbers.
    array = group.create_dataset(
        name, data=values, fletcher32=bool(is_numeric and values.ndim and values.size)
    )
    array.attrs.update(attrs)
    return array
