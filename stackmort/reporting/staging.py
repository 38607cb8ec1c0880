"""Replacing several files of a folder together, so that they all come from one run."""

import shutil
import uuid
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from stackmort.errors import InputError
from stackmort.files import PathLike, expand, reason


class SetAsideError(InputError):
    """The new files are whole, but lie in a folder of their own because an earlier one would not move."""


@contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """Yield an empty folder, and move what the block writes there into `folder` if the block succeeds."""
    target, tag = expand(folder), uuid.uuid4().hex[:8]
    # Inside the target: its parent may be closed to us, and on Windows a moved file keeps its permissions.
    stage, is_new = target / f".stackmort.{tag}.partial", not target.exists()
    try:
        (stage / "new").mkdir(parents=True)
        yield stage / "new"
        try:
            _swap(stage / "new", target, stage / "old")
        except OSError as error:
            aside = (stage / "new").rename(target / f"new-{tag}")
            raise SetAsideError(
                f"Cannot replace the earlier files in {target}: {reason(error)}. Another program, such as "
                f"Excel, may have one open. They are as they were, and this run's files are in {aside}."
            ) from error
    except OSError as error:
        raise InputError(
            f"Cannot write in {target}: {reason(error)}. Choose a place you can write to."
        ) from error
    finally:
        shutil.rmtree(stage, ignore_errors=True)
        if is_new:
            with suppress(OSError):
                target.rmdir()  # Only if it is still empty.


def _swap(new: Path, target: Path, old: Path) -> None:
    """Move every file of `new` into `target`, or else leave both as they were."""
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
            (target / name).replace(new / name)
            if (old / name).exists():
                (old / name).replace(target / name)
        raise
