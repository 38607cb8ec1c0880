"""Names for finished work that change whenever its data, model, seed or code does."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from types import CodeType

import cloudpickle

from stackmort.core import options
from stackmort.core.model import MortalityModel
from stackmort.core.plan import Job
from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData
from stackmort.models.classical.program import PROGRAMS

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = ("numpy", "scipy", "stanli", "cmdstanpy", "torch", "pyro-ppl")
_SCORING = ("core", "averaging", "actuarial", "evaluation")


def fit_key(job: Job) -> str:
    return _digest(_model_key(job.model), _data_key(job.data), job.seed)


def score_key(job: Job, test: MortalityData, draws: int) -> str:
    return _digest(fit_key(job), _data_key(test), draws, *map(_source_key, _SCORING))


def joint_key(score_keys: Mapping[tuple[str, str], str]) -> str:
    """For populations that are forecast together. Their names and order choose their random numbers."""
    return _digest(*score_keys.items())


@cache
def installation() -> dict[str, str]:
    """The version of all that fits and scores, so that a worker elsewhere can show it has the same."""
    versions = {"stackmort": _digest(*map(_source_key, ("data", "models", *_SCORING)))}
    for library in _LIBRARIES:
        with suppress(PackageNotFoundError):  # torch has no build for some machines
            versions[library] = version(library).partition("+")[0]
    return versions


def _model_key(model: MortalityModel) -> str:
    parts = list(options.within(model))
    nested = [part for part in parts if isinstance(part, options.Options)]
    classes = [cls for part in nested for cls in type(part).__mro__ if issubclass(cls, options.Options)]
    return _digest(
        json.dumps(options.encode(model)),
        *map(_class_key, dict.fromkeys(classes)),
        *(getattr(part, "stan_code", "") for part in nested),
        *(_function_key(part) for part in parts if callable(part) and not isinstance(part, options.Options)),
        *(installation().get(library) for library in _LIBRARIES),
    )


def _data_key(data: MortalityData) -> str:
    tables = (data.ages, data.age_widths, data.years, data.deaths, data.exposure, data.rates)
    return fingerprint(*tables, labels=[data.sex])


def _function_key(function: Callable[..., object]) -> str:
    """A user's function stands for its pickle, which holds what it closes over, and for its file."""
    pieces = [cloudpickle.dumps(function)]
    with suppress(OSError, TypeError):
        pieces.append(Path(inspect.getfile(getattr(function, "func", function))).read_bytes())
    return _digest(*pieces)


def _class_key(cls: type) -> str:
    """Our own classes stand for their whole family's source; a user's for its methods and its file."""
    package, *parts = cls.__module__.split(".")
    if package == "stackmort":
        return _source_key("/".join(parts[: 2 if parts[0] == "models" else 1]))
    written = filter(inspect.isfunction, vars(cls).values())
    pieces = [piece for function in written for piece in _code_pieces(function.__code__)]
    with suppress(OSError, TypeError):  # a class typed at a prompt has no file
        pieces.append(Path(inspect.getfile(cls)).read_bytes())
    return _digest(*pieces)


def _code_pieces(code: CodeType) -> Iterator[object]:
    yield from (code.co_code, code.co_names)
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _code_pieces(constant)
        else:
            yield sorted(map(repr, constant)) if isinstance(constant, frozenset) else constant


@cache
def _source_key(part: str) -> str:
    files = _files(_PACKAGE / part, "*.py") or [_PACKAGE / f"{part}.py"]
    files += _files(_PACKAGE / part, "*.json")
    if part in ("models", "models/classical"):
        files += _files(PROGRAMS, "*.stan")
    return _digest(*(file.read_text(encoding="utf-8") for file in files))


def _files(folder: Path, pattern: str) -> list[Path]:
    """In one order on every system; Windows' own ignores case."""
    return sorted(folder.rglob(pattern), key=lambda path: path.parts)


def _digest(*pieces: object) -> str:
    parts = (piece if isinstance(piece, bytes) else repr(piece).encode() for piece in pieces)
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[:32]
