"""The netCDF container of a saved fit, and its format version."""

import hashlib
import json
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py
import xarray as xr

from stackmort.core.netcdf import as_netcdf
from stackmort.data.hdf5 import require_self_contained
from stackmort.errors import InputError
from stackmort.runtime.files import PathLike, atomic_path, expand
from stackmort.version import __version__

FORMAT = "stackmort fit"
FORMAT_VERSION = 4
MAX_BYTES = 4 * 2**30

# HDF5 is not safe to enter from two threads at once.
_hdf5 = threading.Lock()


def write_tree(tree: xr.DataTree, path: PathLike) -> None:
    """Write the tree whole or not at all, with a checksum on every array of numbers."""
    tree.attrs.update(format=FORMAT, format_version=FORMAT_VERSION, stackmort_version=__version__)
    tree.attrs["outline"] = _outline(tree)
    with atomic_path(path) as temporary, _hdf5:
        temporary.write_bytes(as_netcdf(tree))


@contextmanager
def read_tree(path: PathLike) -> Iterator[xr.DataTree]:
    """Yield the file's content, and name the damage if that is why it cannot be read or interpreted."""
    path = expand(path)
    if not path.is_file():
        raise InputError(
            f"There is no file {path}. Give the path of a fit, such as the fit.nc of a forecast."
        )
    loaded = None
    try:
        with _hdf5:
            require_self_contained(path)
            with xr.open_datatree(
                path, engine="h5netcdf", decode_times=False, decode_timedelta=False
            ) as tree:
                _check_header(tree)
                loaded = tree.load()
        yield loaded
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        if loaded is None:
            is_damaged = not _is_readable(path)
        else:  # Formats 1 to 3 have no outline.
            is_damaged = loaded.attrs.get("outline") not in (None, _outline(loaded))
        if not (is_damaged or isinstance(error, json.JSONDecodeError)):
            raise  # The file is sound, so the fault is ours or a library's.
        raise InputError(
            f"{path} is damaged, or is not a fit saved by stackmort ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit the model again."
        ) from error


def _outline(tree: xr.DataTree) -> str:
    """A checksum of the names, the shapes and the attributes, which those of the arrays do not cover."""
    parts = {
        node.path: [
            {name: array.shape for name, array in node.data_vars.items()},
            {
                name: value
                for name, value in node.attrs.items()
                if name != "outline" and isinstance(value, str)
            },
        ]
        for node in tree.subtree
    }
    return hashlib.sha256(json.dumps(parts, sort_keys=True).encode()).hexdigest()


def _is_readable(path: Path) -> bool:
    """Whether HDF5 by itself can read every part of the file."""

    def read(_: str, item: Any) -> None:
        dict(item.attrs), isinstance(item, h5py.Dataset) and item.nbytes <= MAX_BYTES and item[()]

    try:
        with _hdf5, h5py.File(path, "r") as file:
            read("/", file)
            file.visititems(read)
    except (OSError, KeyError, RuntimeError, TypeError, ValueError):
        return False
    return True


def _check_header(tree: xr.DataTree) -> None:
    if tree.attrs.get("format") != FORMAT:
        raise InputError(
            "This is a netCDF file, but not a fit saved by stackmort. Give a file written by fit.save."
        )
    if (version := int(tree.attrs["format_version"])) > FORMAT_VERSION:
        raise InputError(
            f"It was saved by stackmort {tree.attrs.get('stackmort_version')} in format {version}, and this "
            f"version reads formats up to {FORMAT_VERSION}. Upgrade stackmort."
        )
    if tree.nbytes > MAX_BYTES:
        raise InputError(
            f"It holds {tree.nbytes / 2**30:.0f} GB, and the limit is {MAX_BYTES // 2**30} GB. "
            "Fit again with fewer draws."
        )
