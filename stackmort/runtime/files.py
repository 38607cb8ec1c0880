"""Writing files so that a reader finds the old one or the new one, never half of either."""

import atexit
import errno
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stackmort.errors import InputError

PathLike = str | os.PathLike[str]

_to_remove: set[Path] = set()


def expand(path: PathLike) -> Path:
    """A path with a leading `~` as the home folder, which Python and Windows' shells leave as it is."""
    # Path.expanduser raises for a name such as Excel's `~$book.xlsx`, which is no user's home.
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def removing(path: Path) -> Iterator[Path]:
    """Remove this file or folder when the block ends, or at exit if the program is stopped before that."""
    _to_remove.add(path)
    try:
        yield path
    finally:
        remove(path)
        _to_remove.discard(path)


def remove(path: Path) -> None:
    """Remove a file or a whole folder, as far as that is possible."""
    with suppress(OSError):
        path.unlink()
    shutil.rmtree(path, ignore_errors=True)


@atexit.register
def _remove_the_rest() -> None:
    for path in list(_to_remove):
        remove(path)


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it onto `path` if the block succeeds."""
    target = expand(path)
    temporary = target.parent / f".{target.stem}.{uuid.uuid4().hex[:8]}.partial{target.suffix}"
    try:
        with removing(temporary):
            target.parent.mkdir(parents=True, exist_ok=True)
            yield temporary
            with temporary.open("rb+") as written:
                os.fsync(written.fileno())
            temporary.replace(target)
    except OSError as error:
        remedy = "Close it if another program has it open, or choose a place you can write to."
        raise cannot_write(str(target), error, remedy) from error


def require_writable(folder: PathLike, names: Iterable[str] = ()) -> None:
    """Refuse, before any long work, a folder that takes no files or in which `names` cannot be replaced.

    It tries, and leaves nothing behind, because on Windows `os.access` passes every folder.
    """
    folder = expand(folder)
    existing = next(
        (place for place in (folder, *folder.absolute().parents) if os.path.lexists(place)), folder.anchor
    )
    if not Path(existing).is_dir():
        raise InputError(f"Cannot write in {folder}: {existing} is not a folder. Choose another place.")
    try:
        with removing(Path(existing, f".stackmort.{uuid.uuid4().hex[:8]}.partial")) as probe:
            probe.mkdir()
            (probe / "file").write_bytes(b"0")
    except OSError as error:
        raise cannot_write(f"in {folder}", error) from error
    for name in names:
        _require_replaceable(folder / name)


def cannot_write(place: str, error: OSError, remedy: str = "Choose a place you can write to.") -> InputError:
    """The error to raise from one of the system's. A full disk has a remedy of its own."""
    if is_full(error):
        remedy = "Free some space, or choose a place on another disk."
    return InputError(f"Cannot write {place}: {reason(error)}. {remedy}")


def is_full(error: OSError) -> bool:
    """Whether the error means that a disk, or the user's share of it, has no room."""
    return error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def reason(error: OSError) -> str:
    """What the system said, without the name of a temporary file."""
    return os.strerror(error.errno).lower() if error.errno else str(error)


def _require_replaceable(path: Path) -> None:
    if path.is_dir():
        raise InputError(f"Cannot write {path}: it is a folder. Move it, or choose another place.")
    if not path.exists():
        return
    try:
        # Neither changes the file. Windows refuses them if it is read-only or open in another program.
        if os.name == "nt" or os.access(path, os.W_OK):
            path.open("r+b").close()
        path.replace(path)
    except OSError as error:
        raise InputError(
            f"Cannot replace {path}: {reason(error)}. Close it if Excel or another program has it "
            "open, or choose another place."
        ) from error
