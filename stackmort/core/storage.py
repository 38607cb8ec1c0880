"""The netCDF container of a saved fit, and its format version."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import xarray as xr

from stackmort.core.netcdf import as_netcdf, read_plain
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
    with atomic_path(path) as temporary, _hdf5:
        temporary.write_bytes(as_netcdf(tree))


@contextmanager
def read_tree(path: PathLike) -> Iterator[xr.DataTree]:
    """Yield the file's content, and turn any failure to read or interpret it into one clear message."""
    path = expand(path)
    if not path.is_file():
        raise InputError(
            f"There is no file {path}. Give the path of a fit, such as the fit.nc of a forecast."
        )
    try:
        with _hdf5:
            require_self_contained(path)
            plain = read_plain(path, MAX_BYTES)
            with _open_lazily(path) if plain is None else plain as tree:
                _check_header(tree)
                tree.load()
        yield tree
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except Exception as error:
        raise InputError(
            f"{path} is damaged, or is not a fit saved by stackmort ({type(error).__name__}: {error}). "
            "Restore it from a copy, or fit the model again."
        ) from error


def _open_lazily(path: Path) -> xr.DataTree:
    return xr.open_datatree(path, engine="h5netcdf", decode_times=False, decode_timedelta=False)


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
