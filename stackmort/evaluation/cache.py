"""A backtest's finished fits and scores, under names that change whenever anything behind them does.

Only a model whose code is all ours is kept on disk. A user's code may import or read anything, so its fits
are shared within one case and are then forgotten.
"""

import hashlib
import json
import threading
from collections.abc import Callable
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import cloudpickle

from stackmort.core import options
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.core.saved import load
from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.runtime.files import atomic_path
from stackmort.runtime.parallel import holding

_LIBRARIES = ("numpy", "scipy", "stanli", "cmdstanpy", "torch", "pyro-ppl")


class FitCache:
    """Does each distinct fit once, for `stackmort.core.fitting.caching`."""

    def __init__(self, folder: Path | None) -> None:
        self._folder = folder
        self._fits = dict[str, Fit]()
        self._locks = dict[str, threading.Lock]()

    def __call__(
        self, model: MortalityModel, data: MortalityData, seed: int, estimate: Callable[[], Fit]
    ) -> Fit:
        lasting = model_key(model)
        key = digest(lasting or cloudpickle.dumps(model), data_key(data), seed)
        with holding(self._locks.setdefault(key, threading.Lock())):
            if key not in self._fits:
                path = self._folder and lasting and self._folder / "fits" / f"{key}.nc"
                self._fits[key] = _stored(path, estimate) if path else estimate()
        return self._fits[key]


def _stored(path: Path, estimate: Callable[[], Fit]) -> Fit:
    with suppress(InputError):  # It is absent or damaged.
        return load(path)
    (fit := estimate()).save(path)
    return fit


def read_scores(folder: Path, key: str) -> Any:
    """What `write_scores` was given, or None if that is absent or damaged."""
    with suppress(OSError, ValueError):
        return json.loads((folder / "scores" / f"{key}.json").read_text(encoding="utf-8"))


def write_scores(folder: Path, key: str, scores: Any) -> None:
    with atomic_path(folder / "scores" / f"{key}.json") as temporary:
        temporary.write_text(json.dumps(scores), encoding="utf-8")


def model_key(model: MortalityModel) -> str | None:
    """A name for a model's options and all its code, or None if some of that cannot be seen."""
    return digest(options.encode(model), installation()) if options.is_plain(model) else None


def data_key(data: MortalityData) -> str:
    tables = (data.ages, data.age_widths, data.years, data.deaths, data.exposure, data.rates)
    return fingerprint(*tables, labels=[data.name, data.sex])


@cache
def installation() -> dict[str, str]:
    """The version of all that fits and scores, so that a worker elsewhere can show it has the same."""
    package = Path(__file__).resolve().parents[1]
    # In a checkout, the Stan programs lie beside the package.
    files = [
        *package.rglob("*.py"),
        *package.rglob("*.json"),
        *package.rglob("*.stan"),
        *package.parent.glob("stan/**/*.stan"),
    ]
    versions = {"stackmort": digest(*sorted(file.read_text(encoding="utf-8") for file in files))}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):  # torch has no build for some machines
            versions[library] = version(library).partition("+")[0]
    return versions


def digest(*pieces: object) -> str:
    return hashlib.sha256(repr(pieces).encode()).hexdigest()[:32]
