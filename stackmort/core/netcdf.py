"""A tree of plain arrays as a netCDF-4 file, written and read with h5py.

An ensemble's fit has over a hundred small variables, on which xarray's own writer and reader are ten times
slower: each would add a second to a command. They are still used for any tree that is not plain.
"""

import io
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import h5py
import numpy as np
import xarray as xr

# The name by which netCDF knows a dimension that has no coordinate.
_BARE_DIMENSION = "This is a netCDF dimension but not a netCDF variable."
_OF_DIMENSIONS = {"CLASS", "NAME", "DIMENSION_LIST", "REFERENCE_LIST"}


def as_netcdf(tree: xr.DataTree) -> memoryview:
    """The content of the tree's file, with a checksum on every array of numbers.

    It is made in memory, because HDF5 does not recover from a disk that fills up.
    """
    groups = {node.path: node.to_dataset(inherit=False) for node in tree.subtree}
    if not all(map(_is_plain, groups.values())):
        encoding = {
            name: {variable: _checksum(values.variable) for variable, values in group.data_vars.items()}
            for name, group in groups.items()
        }
        return tree.to_netcdf(engine="h5netcdf", encoding=encoding)
    with h5py.File(content := io.BytesIO(), "w", track_order=True) as file:
        for name, group in groups.items():
            _write_group(group, file if name == "/" else file.create_group(name, track_order=True))
    return content.getbuffer()


def read_plain(path: Path, most_bytes: int) -> xr.DataTree | None:
    """The tree in a file that `as_netcdf` wrote by itself. Any other file, or a larger one, gives None."""
    with h5py.File(path, "r") as file:
        groups = list(_groups_in(file))
        arrays = [item for group in groups for item in group.values() if isinstance(item, h5py.Dataset)]
        if (
            "_NCProperties" in file.attrs
            or any(set(array.attrs) - _OF_DIMENSIONS for array in arrays)
            or any(array.ndim and not array.attrs for array in arrays)
            or sum(array.nbytes for array in arrays) > most_bytes
        ):
            return None
        return xr.DataTree.from_dict({group.name: _read_group(group) for group in groups})


def _groups_in(group: h5py.Group) -> Iterator[h5py.Group]:
    yield group
    for item in group.values():
        if isinstance(item, h5py.Group):
            yield from _groups_in(item)


def _read_group(group: h5py.Group) -> xr.Dataset:
    arrays = {name: item for name, item in group.items() if isinstance(item, h5py.Dataset)}
    names, variables = {array.id: name for name, array in arrays.items()}, {}
    for name, array in arrays.items():
        if not array.is_scale:
            references = array.attrs.get("DIMENSION_LIST", ())
            dimensions = [names[h5py.h5r.dereference(scales[0], group.id)] for scales in references]
        elif array.attrs["NAME"].decode().startswith(_BARE_DIMENSION):
            continue
        else:
            dimensions = [name]
        is_text = array.dtype.kind == "O"
        variables[name] = dimensions, np.array(array.asstr()[()], dtype=str) if is_text else array[()]
    attrs = dict(group.attrs)
    coordinates = attrs.pop("coordinates", "").split()
    return xr.Dataset(variables, attrs=attrs).set_coords(coordinates)


def _is_plain(group: xr.Dataset) -> bool:
    """Whether it holds only numbers and text, which need no encoding, under names that need none."""
    return all(isinstance(value, str | int | float | np.number) for value in group.attrs.values()) and all(
        isinstance(name, str)
        and name.isidentifier()
        and not variable.attrs
        and variable.size
        and (name not in group.dims or variable.dims == (name,))
        and (variable.dtype.kind in "fiu" or all(isinstance(item, str) for item in variable.values.flat))
        for name, variable in group.variables.items()
    )


def _checksum(variable: xr.Variable) -> dict[str, Any]:
    return {"fletcher32": True} if variable.ndim and variable.size and variable.dtype.kind in "fiu" else {}


def _write_group(group: xr.Dataset, target: h5py.Group) -> None:
    target.attrs.update(group.attrs)
    if others := [str(name) for name in group.coords if name not in group.dims]:
        target.attrs["coordinates"] = " ".join(others)
    written = {}
    for name, variable in group.variables.items():
        values = (
            variable.values if variable.dtype.kind in "fiu" else variable.values.astype(h5py.string_dtype())
        )
        written[name] = target.create_dataset(name, data=values, track_order=True, **_checksum(variable))
    for name, size in group.sizes.items():
        if name in written:
            written[name].make_scale(name)
        else:
            written[name] = target.create_dataset(name, (size,), "f4", track_order=True)
            written[name].make_scale(f"{_BARE_DIMENSION}{size:10}")
    for name, variable in group.variables.items():
        for axis, dimension in enumerate(() if name in group.dims else variable.dims):
            written[name].dims[axis].attach_scale(written[dimension])
