"""Downloading a country from the Human Mortality Database with the user's own account."""

import getpass
import os
import re
import sys
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

import platformdirs

from stackmort.errors import InputError, StackmortError, require_number
from stackmort.reading.deaths import read_sexes
from stackmort.reading.folders import FILES
from stackmort.runtime.files import PathLike, atomic_path, expand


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
    with HmdSession(os.environ.get("STACKMORT_HMD_URL") or "https://www.mortality.org", timeout) as session:
        for code in map(str.upper, countries):
            deaths, exposure = (root / f"{code}.{name}" for name in FILES)
            if refresh or not (deaths.is_file() and exposure.is_file()):
                if not session.logged_in:
                    session.log_in(*_credentials())
                _save({deaths: session.fetch(code, FILES[0]), exposure: session.fetch(code, FILES[1])})
            yield deaths, exposure


def _save(contents: dict[Path, bytes]) -> None:
    """Both are read before either is moved into place, so that they are whole and of one release."""
    with ExitStack() as stack:
        paths = [stack.enter_context(atomic_path(path)) for path in contents]
        for path, content in zip(paths, contents.values(), strict=True):
            path.write_bytes(content)
        try:
            if len({content.strip().count(b"\n") for content in contents.values()}) > 1:
                raise InputError("One file is shorter than the other.")
            read_sexes(paths, ["total"], {"check": False})
        except InputError as error:
            raise StackmortError(
                f"What HMD sent is not whole, so nothing was saved. Try again. ({error})"
            ) from None


def _credentials() -> tuple[str, str]:
    email = os.environ.get("HMD_USERNAME")
    password = os.environ.get("HMD_PASSWORD")
    if (sys.stdin and sys.stdin.isatty()) or "ipykernel" in sys.modules:
        # The input may be closed, or a notebook be run with nobody to answer.
        with suppress(EOFError, NotImplementedError):
            if not email:
                print("HMD email address: ", end="", file=sys.stderr, flush=True)
                email = input().strip()
            password = password or getpass.getpass("HMD password: ")
    if not (email and password):
        raise InputError(
            "Downloading needs your own HMD account, which is free at www.mortality.org. Set HMD_USERNAME "
            "(your email address) and HMD_PASSWORD, or run this in a terminal to be asked."
        )
    return email, password
