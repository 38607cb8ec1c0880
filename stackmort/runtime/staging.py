"""Keeping the files of a folder all from one run: one run at a time, and its files replaced together."""

import os
import shutil
import uuid
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

from stackmort.errors import InputError
from stackmort.runtime.files import PathLike, cannot_write, expand, is_full, reason, removing


class SetAsideError(InputError):
    """The new files are whole, but lie in a folder of their own because an earlier one would not move."""


@contextmanager
def reserved(folder: PathLike) -> Iterator[None]:
    """Refuse to start if another run is going to write in the folder, and keep later runs out meanwhile.

    The lock is the system's, so a run that was killed holds none. Where none can be had, the block still
    runs, and a folder that takes no files is refused by whoever writes there.
    """
    from filelock import FileLock, Timeout

    target = expand(folder)
    path = target / ".stackmort.lock"
    with ExitStack() as stack:
        try:
            stack.enter_context(_made(target))
            stack.enter_context(FileLock(path, timeout=0))
            stack.enter_context(removing(path))
        except Timeout:
            raise InputError(
                f"Another run of stackmort is writing its results in {target}. Wait for it to end, or give "
                "this one a folder of its own with --out."
            ) from None
        except (OSError, NotImplementedError):
            pass
        yield


@contextmanager
def staged(folder: PathLike) -> Iterator[Path]:
    """Yield an empty folder, and move what the block writes there into `folder` if the block succeeds."""
    target, tag = expand(folder), uuid.uuid4().hex[:8]
    try:
        # Inside the target: its parent may be closed to us, and Windows keeps a moved file's permissions.
        with _made(target), removing(target / f".stackmort.{tag}.partial") as stage:
            (stage / "new").mkdir(parents=True)
            yield stage / "new"
            try:
                _swap(stage / "new", target, stage / "old")
            except OSError as error:
                aside = (stage / "new").rename(target / f"new-{tag}")
                cause = "" if is_full(error) else " Another program, such as Excel, may have one open."
                raise SetAsideError(
                    f"Cannot replace the earlier files in {target}: {reason(error)}.{cause} They are as they "
                    f"were, and this run's files are in {aside}."
                ) from error
    except OSError as error:
        raise cannot_write(f"in {target}", error) from error
    except InputError as error:
        if isinstance(error.__cause__, OSError) and is_full(error.__cause__):
            raise cannot_write(f"in {target}", error.__cause__) from error  # which names no passing folder
        raise


@contextmanager
def _made(folder: Path) -> Iterator[None]:
    """Make the folder and any that it lies in, and afterwards remove those of them that are still empty."""
    new = [place for place in (folder, *folder.parents) if not os.path.lexists(place)]
    try:
        if new:
            folder.mkdir(parents=True, exist_ok=True)
        yield
    finally:
        for place in new:
            with suppress(OSError):
                place.rmdir()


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
