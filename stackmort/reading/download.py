"""Downloading a country from the Human Mortality Database with the user's own account."""

import getpass
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack
from pathlib import Path

import platformdirs

from stackmort.errors import InputError, StackmortError, require_number
from stackmort.reading.counts.combining import combine
from stackmort.reading.deaths import parts_of_files
from stackmort.reading.folders import FILES
from stackmort.reading.formats.text import read_text
from stackmort.reading.options import ReadOptions
from stackmort.runtime.files import PathLike, atomic_path, expand

_HMD = "https://www.mortality.org"


def download(
    country: str, *, folder: PathLike | None = None, refresh: bool = False, timeout: float = 60
) -> tuple[Path, Path]:
    """Fetch a country's deaths and exposures from HMD, unless they are already there.

    The account's email address and password come from the environment variables ``HMD_USERNAME`` and
    ``HMD_PASSWORD``, or else from a prompt. They are never saved or logged.

    Parameters
    ----------
    country
        HMD's code, such as ``"SWE"``, ``"FRATNP"`` or ``"GBR_NP"``.
    folder
        Where to keep the files. By default ``stackmort/hmd`` in the user's cache folder.
    refresh
        Fetch the files even if they are there. The old ones stay if that fails.
    timeout
        The seconds allowed for each request.

    Returns
    -------
    The paths of the deaths and the exposures, ready for ``stackmort.read(*paths)``.
    """
    (paths,) = download_each([country], folder=folder, refresh=refresh, timeout=timeout)
    return paths


def download_each(
    countries: Sequence[str], *, folder: PathLike | None, refresh: bool, timeout: float
) -> Iterator[tuple[Path, Path]]:
    """`download` for several countries, with one login at most."""
    from stackmort.reading.hmd_session import HmdSession

    for country in countries:
        if not isinstance(country, str) or not re.fullmatch(r"[A-Za-z]{3}[A-Za-z_]{0,5}", country):
            raise InputError(f"{country!r} is not an HMD country code. Give one such as SWE or GBR_NP.")
    require_number("timeout", timeout, positive=True)
    root = platformdirs.user_cache_path("stackmort") / "hmd" if folder is None else expand(folder)
    with HmdSession(os.environ.get("STACKMORT_HMD_URL") or _HMD, timeout) as session:
        for code in map(str.upper, countries):
            deaths, exposure = (root / f"{code}.{name}" for name in FILES)
            if refresh or not (deaths.is_file() and exposure.is_file()):
                if not session.logged_in:
                    session.log_in(*_credentials())
                contents = [session.fetch(code, name) for name in FILES]
                _save(dict(zip((deaths, exposure), contents, strict=True)))
            yield deaths, exposure


def _save(contents: dict[Path, bytes]) -> None:
    _require_readable(contents)
    # Both are written before either is moved into place, so that they are of one release.
    with ExitStack() as stack:
        for path, content in contents.items():
            stack.enter_context(atomic_path(path)).write_bytes(content)


def _credentials() -> tuple[str, str]:
    email, password = os.environ.get("HMD_USERNAME"), os.environ.get("HMD_PASSWORD")
    interactive = (sys.stdin is not None and sys.stdin.isatty()) or "ipykernel" in sys.modules
    try:
        if interactive and not email:
            print("HMD email address: ", end="", file=sys.stderr, flush=True)
            email = input().strip()
        if interactive and not password:
            password = getpass.getpass("HMD password: ")
    except (EOFError, NotImplementedError):
        # The input was closed, or a notebook is being run with nobody to answer.
        password = None
    if not (email and password):
        raise InputError(
            "Downloading needs your own HMD account, which is free at www.mortality.org. Set HMD_USERNAME "
            "(your email address) and HMD_PASSWORD, or run this in a terminal to be asked."
        )
    return email, password


def _require_readable(contents: dict[Path, bytes]) -> None:
    """Keep an error page or half a file out of the cache, where it would stay."""
    options = ReadOptions(check=False)
    try:
        opened = [[read_text(path.name, data, None)] for path, data in contents.items()]
        combine(parts_of_files([("", path) for path in contents], opened, options), "total", options)
        if len({len(sheet.cells) for (sheet,) in opened}) > 1:
            raise InputError("One file is shorter than the other.")
    except InputError as error:
        raise StackmortError(
            f"What HMD sent is not whole, so nothing was saved. Try again. ({error})"
        ) from None
