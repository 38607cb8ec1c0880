"""Replacing several files of a folder together, so that they all come from one run."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from stackmort.errors import InputError


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield an empty folder, and move what the block writes there into `folder` if the block succeeds."""
    target = folder.resolve()
    stage = _home(target) / f".{target.name}.{uuid.uuid4().hex[:8]}.partial"
    try:
        (stage / "new").mkdir(parents=True)
        yield stage / "new"
        if target.exists():
            _swap(stage / "new", target, stage / "old")
        else:
            (stage / "new").rename(target)
    except OSError as error:
        raise InputError(
            f"Cannot write in {folder}: {error.strerror or error}. Close any of its files that another "
            "program has open, or choose a place you can write to."
        ) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _home(target: Path) -> Path:
    """Beside the target, unless a file could not be made there, or renamed from there into it."""
    if target.is_dir() and (os.path.ismount(target) or not os.access(target.parent, os.W_OK)):
        return target
    return target.parent


def _swap(new: Path, target: Path, old: Path) -> None:
    names = sorted(path.name for path in new.iterdir())
    old.mkdir()
    for name in names:
        if (target / name).exists():
            # Copies, so that the earlier files never leave their places, even if the process is killed.
            shutil.copy2(target / name, old / name)
    try:
        for name in names:
            (new / name).replace(target / name)
    except BaseException:
        for name in (name for name in names if not (new / name).exists()):
            if (old / name).exists():
                (old / name).replace(target / name)
            else:
                (target / name).unlink()
        raise
