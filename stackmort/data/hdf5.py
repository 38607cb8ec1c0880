"""The check that a netCDF or HDF5 file from a stranger must pass before any of it is read."""

from pathlib import Path

from stackmort.errors import InputError


def require_self_contained(path: Path) -> None:
    """Refuse a file that would have HDF5 read other files on this machine. No link in it is followed."""
    import h5py

    with h5py.File(path, "r") as file:
        links: dict[bytes, int] = {}
        file.id.links.visit(lambda name, info: links.update({name: info.type}), info=True)
        for name, kind in links.items():
            if kind != h5py.h5l.TYPE_HARD or (
                isinstance(item := h5py.h5o.open(file.id, name), h5py.h5d.DatasetID)
                and (
                    (storage := item.get_create_plist()).get_external_count()
                    or storage.get_layout() == h5py.h5d.VIRTUAL
                )
            ):
                raise InputError(
                    f"Its entry {name.decode(errors='replace')!r} is a link to another place, or keeps its "
                    "values there (external storage or a virtual data set). That could read other files on "
                    "this computer, so the file is refused. Ask for a copy that holds all its own values."
                )
