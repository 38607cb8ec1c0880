"""Writing files so that a reader finds the old one or the new one, never half of either."""

import os
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stackmort.errors import InputError

PathLike = str | os.PathLike[str]


def expand(path: PathLike) -> Path:
    """A path with a leading `~` as the home folder, which Python and Windows' shells leave as it is."""
    # Path.expanduser raises for a name such as Excel's `~$book.xlsx`, which is no user's home.
    return Path(os.path.expanduser(path))  # noqa: PTH111


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a temporary path with the same suffix, and move it onto `path` if the block succeeds."""
    target = expand(path)
    temporary = target.parent / f".{target.stem}.{uuid.uuid4().hex[:8]}.partial{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        yield temporary
        with temporary.open("rb+") as written:
            os.fsync(written.fileno())
        temporary.replace(target)
    except OSError as error:
        reason = os.strerror(error.errno) if error.errno else error
        raise InputError(f"Cannot write {target}: {reason}. Choose a place you can write to.") from error
    finally:
        with suppress(OSError):
            temporary.unlink()


def require_writable(folder: PathLike) -> None:
    """Refuse a folder that cannot be written to, before any long work. Nothing is created."""
    folder = expand(folder)
    existing = next(place for place in (folder, *folder.absolute().parents) if os.path.lexists(place))
    if not existing.is_dir():
        raise InputError(f"Cannot write in {folder}: {existing} is not a folder. Choose another place.")
    if not os.access(existing, os.W_OK | os.X_OK):
        raise InputError(f"Cannot write in {folder}: permission denied. Choose a place you can write to.")
