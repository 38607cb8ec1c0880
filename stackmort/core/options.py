"""Frozen dataclasses of options, and their JSON form in a saved fit."""

import dataclasses
import functools
import json
import sys
from collections.abc import Callable, Iterator, Mapping
from contextlib import ExitStack, contextmanager
from typing import Annotated, Any, ClassVar, Literal, NoReturn, get_args, get_origin

import numpy as np
import xarray as xr

from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData, from_dataset, to_dataset
from stackmort.errors import InputError, require_choice, require_integer, require_number
from stackmort.runtime.parallel import exclusive

#: The metadata of a field that may hold functions, which only fitting calls. A file keeps just its name.
SAVED_BY_NAME = {"saved": "by name"}
_CLASSES: dict[str, type["Options"]] = {}
#: Kinds of option that `Options` checks by itself, as it does a bool or a Literal. Any may allow None.
Count = Annotated[int, require_integer]
Positive = Annotated[float, functools.partial(require_number, positive=True)]


class Options:
    """Base of every dataclass that a saved fit has to rebuild: models, priors, validation schemes.

    A file holds a class's name and its field values. Only classes that the program has already defined can
    be named, so loading a file never imports or runs anything.
    """

    #: False where a user wrote some of the code. In an ensemble, its failures are errors.
    is_shipped: ClassVar[bool] = True
    #: False where the code may touch the state of the whole process. It then runs alone.
    thread_safe: ClassVar[bool] = True

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        _CLASSES[_saved_name(cls)] = cls
        if not _is_ours(cls):
            cls.is_shipped = False
            cls.thread_safe = vars(cls).get("thread_safe", False)

    def __post_init__(self) -> None:
        for field in _fields(self) if self.is_shipped else ():
            _check(field.name, getattr(self, field.name, None), field.type)

    @classmethod
    def migrate(cls, options: dict[str, Any]) -> dict[str, Any]:
        """Today's options for those that a fit saved, perhaps in an earlier release."""
        return options

    def __repr__(self) -> str:
        shown = []
        for field in _fields(self):
            value = getattr(self, field.name)
            default = (
                field.default if field.default_factory is dataclasses.MISSING else field.default_factory()
            )
            if field.repr and repr(value) != repr(default):
                shown.append(f"{field.name}={_shown(value)}")
        return f"{type(self).__name__}({', '.join(shown)})"


class ComparedByContent:
    """Equality for options that hold tables of numbers, which ``==`` would compare cell by cell."""

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and json.dumps(encode(self)) == json.dumps(encode(other))

    def __hash__(self) -> int:
        return hash(type(self))


@dataclasses.dataclass(frozen=True, repr=False)
class SavedFunction:
    """What is left of a function that was an option of a saved fit: its name."""

    name: str

    def __call__(self, *_: object, **__: object) -> NoReturn:
        raise InputError(
            f"A saved fit holds only the name of the function {self.name}, and not its code. "
            "Give the function again."
        )

    def __repr__(self) -> str:
        return self.name


def function_name(function: Callable[..., object]) -> str:
    """What tables and saved fits call a user's function."""
    if isinstance(function, SavedFunction):
        return function.name
    if isinstance(function, functools.partial):
        return function_name(function.func)
    return str(getattr(function, "__name__", type(function).__name__)).strip("<>")


def encode(value: Any) -> Any:
    """Turn options into plain lists, dicts, strings and numbers."""
    if isinstance(value, Options):
        # A class sent to another process is rebuilt there, and gets its full name only after it is made.
        _CLASSES[_saved_name(type(value))] = type(value)
        names = [field.name for field in _fields(value)]
        if stray := sorted(set(vars(value)) - set(names)):
            raise InputError(
                f"{type(value).__name__}.{stray[0]} cannot be saved, because it is not a dataclass field. "
                "Declare the class with @dataclass(frozen=True) and make each option a field."
            )
        given = {f.name: _encode_field(f, getattr(value, f.name)) for f in _fields(value) if f.init}
        return {"class": _saved_name(type(value)), "options": given}
    if isinstance(value, MortalityData):
        return {"data": to_dataset(value).to_dict()}
    if isinstance(value, xr.DataArray):
        return {"array": _array_name(value)}
    if isinstance(value, Mapping):
        return {"items": [[encode(key), encode(item)] for key, item in value.items()]}
    if isinstance(value, tuple | list | range):
        return [encode(item) for item in value]
    if isinstance(value, np.generic):
        return value.item()
    if value is None or isinstance(value, str | int | float):
        return value
    raise InputError(
        f"An option of type {type(value).__name__} cannot be saved. Options may be numbers, strings, "
        "tuples, dicts and other option classes."
    )


def given_options(options: Options) -> dict[str, Any]:
    """The arguments that make these options."""
    return {field.name: getattr(options, field.name) for field in _fields(options) if field.init}


def within(value: object) -> Iterator[Any]:
    """A value, and everything that its options hold."""
    yield value
    inner = vars(value) if isinstance(value, Options) else value
    if isinstance(inner, Mapping | tuple | list):
        for item in inner.values() if isinstance(inner, Mapping) else inner:
            yield from within(item)


def is_shipped(model: Options) -> bool:
    """Whether all of a model's code is ours: its own, its parts' and any function among its options."""
    return all(part.is_shipped if isinstance(part, Options) else not callable(part) for part in within(model))


def is_plain(model: Options) -> bool:
    """Whether a model is only our classes and plain values, so that `encode` gives all that it depends on."""
    return all(
        _is_ours(type(part)) if isinstance(part, Options) else not callable(part) for part in within(model)
    )


def is_thread_safe(model: object) -> bool:
    """Whether a model, or each of several, may run beside other work with all its parts."""
    return all(part.thread_safe for part in within(model) if isinstance(part, Options))


@contextmanager
def turn_of(model: Options) -> Iterator[None]:
    """Run a model's code: unless it is thread-safe, alone and with its own store of Pyro parameters."""
    with ExitStack() as stack:
        if not model.thread_safe:
            stack.enter_context(exclusive())
            if "pyro" in sys.modules:
                stack.enter_context(sys.modules["pyro"].get_param_store().scope())
        yield


def arrays_in(value: object) -> dict[str, xr.Dataset]:
    """The arrays among some options, by the names that `encode` writes in their place."""
    return {
        _array_name(one): one.to_dataset(name="values")
        for one in within(value)
        if isinstance(one, xr.DataArray)
    }


def decode(value: Any, arrays: Any = None) -> Any:
    """Rebuild what `encode` was given, with what `arrays_in` gave. Sequences come back as tuples."""
    if isinstance(value, list):
        return tuple(decode(item, arrays) for item in value)
    if not isinstance(value, dict):
        return value
    if "items" in value:
        return {decode(key): decode(item, arrays) for key, item in value["items"]}
    if "data" in value:
        return from_dataset(xr.Dataset.from_dict(value["data"]))
    if "array" in value:
        return arrays[value["array"]]["values"]
    if "function" in value:
        return SavedFunction(value["function"])
    if value["class"] not in _CLASSES:
        raise InputError(
            f"The fit uses the class {value['class']}, which this program has not defined. "
            "Import or define it before loading, or upgrade stackmort."
        )
    cls = _CLASSES[value["class"]]
    return cls(**cls.migrate({name: decode(item, arrays) for name, item in value["options"].items()}))


def _check(name: str, value: Any, annotation: Any) -> None:
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        arguments[1](name, value)
    elif origin is Literal:
        require_choice(name, value, arguments)
    elif annotation is bool and not isinstance(value, bool | np.bool_):
        raise InputError(f"{name} must be True or False, but it is {value!r}.")
    elif arguments[1:] == (type(None),) and value is not None:
        _check(name, value, arguments[0])


def _shown(value: Any) -> str:
    if isinstance(value, tuple):
        return f"({', '.join(map(_shown, value))}{',' * (len(value) == 1)})"
    return function_name(value) if callable(value) and not isinstance(value, Options) else repr(value)


def _encode_field(field: dataclasses.Field[Any], value: Any) -> Any:
    if field.metadata == SAVED_BY_NAME and isinstance(value, tuple):
        return [_encode_field(field, item) for item in value]
    if field.metadata == SAVED_BY_NAME and callable(value) and not isinstance(value, Options):
        return {"function": function_name(value)}
    return encode(value)


def _array_name(array: xr.DataArray) -> str:
    labels = [(name, array[name].values.tolist()) for name in sorted(map(str, array.coords))]
    return f"array_{fingerprint(array.values, labels=(array.dims, labels))}"


def _saved_name(cls: type) -> str:
    # Our own classes go by their bare name, so that moving one between modules breaks no saved file.
    return cls.__name__ if _is_ours(cls) else f"{cls.__module__}.{cls.__qualname__}"


def _is_ours(cls: type) -> bool:
    return cls.__module__.startswith("stackmort.")


def _fields(value: object) -> tuple[dataclasses.Field[Any], ...]:
    return dataclasses.fields(value) if dataclasses.is_dataclass(value) else ()
