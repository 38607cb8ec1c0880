"""Names for finished work that change whenever its data, model, seed or code does."""

import hashlib
import inspect
import json
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import cache
from importlib.metadata import version
from pathlib import Path
from types import CodeType

import cloudpickle
import numpy as np

from stackmort.averaging.plan import Job
from stackmort.core import options
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData

_PACKAGE = Path(__file__).resolve().parents[1]
_LIBRARIES = ("numpy", "scipy", "stanli", "torch", "pyro-ppl")


def fit_key(job: Job) -> str:
    return _digest(_model_key(job.model), _data_key(job.data), job.seed)


def score_key(job: Job, test: MortalityData, draws: int) -> str:
    return _digest(fit_key(job), _data_key(test), draws, _source_key("averaging"), _source_key("evaluation"))


@cache
def package_key() -> str:
    """The code that fits and scores, so that a worker on another machine can show it has the same."""
    return _digest(*(_source_key(part) for part in ("core", "models", "averaging", "evaluation")))


def _model_key(model: MortalityModel) -> str:
    code = [_class_key(cls) for cls in dict.fromkeys(_option_classes(model))]
    code += [_function_key(function) for function in _option_functions(model)]
    return _digest(json.dumps(options.encode(model)), getattr(model, "stan_code", ""), *code, _library_key())


def _data_key(data: MortalityData) -> str:
    tables = (data.ages, data.age_widths, data.years, data.deaths, data.exposure, data.rates)
    # NaN has many bit patterns, and they must all give one key.
    return _digest(
        data.sex, *(np.nan_to_num(np.asarray(each, dtype=float), nan=-1).tobytes() for each in tables)
    )


def _option_classes(value: object) -> Iterator[type]:
    if isinstance(value, options.Options):
        yield from (cls for cls in type(value).__mro__ if issubclass(cls, options.Options))
        value = vars(value)
    if isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _option_classes(item)


def _option_functions(value: object) -> Iterator[Callable[..., object]]:
    if isinstance(value, options.Options):
        value = vars(value)
    if isinstance(value, Mapping | tuple | list):
        for item in value.values() if isinstance(value, Mapping) else value:
            yield from _option_functions(item)
    elif callable(value):
        yield value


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
    written = [each for each in vars(cls).values() if inspect.isfunction(each)]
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
    files = sorted((_PACKAGE / part).rglob("*.py")) or [_PACKAGE / f"{part}.py"]
    return _digest(*(file.read_text(encoding="utf-8") for file in files))


@cache
def _library_key() -> str:
    return _digest(*map(version, _LIBRARIES))


def _digest(*pieces: object) -> str:
    parts = (piece if isinstance(piece, bytes) else repr(piece).encode() for piece in pieces)
    return hashlib.sha256(b"".join(hashlib.sha256(part).digest() for part in parts)).hexdigest()[:32]
