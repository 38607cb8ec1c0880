"""``--models name:option=value,...``: models and their options, as typed."""

import argparse
import inspect
import re
import runpy
import sys
import traceback
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, fields, is_dataclass, replace
from decimal import Decimal
from types import NoneType, UnionType
from typing import TYPE_CHECKING, Annotated, Any, Literal, Union, get_args, get_origin, get_type_hints

from stackmort.errors import InputError, require_choice
from stackmort.runtime.files import expand

if TYPE_CHECKING:
    from stackmort.core.model import MortalityModel

RECOMMENDED = "recommended"
_PAPER = ".paper"
#: The models that are made from a file, each with an example of its name.
_FILES = {"external": "theirs.csv", "stan": "model.stan", "pyro": "model.py"}
_READ_WITH = {"external": ["encoding"], "pyro": ["function"]}
_TRUTH = {"true": True, "yes": True, "false": False, "no": False}
_FORMS = {bool: "true or false", int: "a whole number", float: "a number", str: "a word", NoneType: "none"}


@dataclass
class Choice:
    """One model of ``--models``, with the text of each option."""

    name: str
    options: dict[str, str]

    @property
    def variant(self) -> str:
        """What was typed after the model's name."""
        settings = "".join(f":{option}={value}" for option, value in self.options.items())
        return (_PAPER if self.name.endswith(_PAPER) else "") + settings

    def plain(self) -> "MortalityModel":
        """The model before its options are set."""
        from stackmort.catalogue import MODELS, PyroProgram, StanProgram, model_class
        from stackmort.external import External

        if self.name in _FILES:
            if not (file := self.options.get("file")):
                raise InputError(f"{self.name} needs its file. Write {self.name}:file={_FILES[self.name]}.")
            if self.name == "pyro":
                return PyroProgram(_function_in(file, self.options.get("function", "model")))
            if self.name == "stan":
                return StanProgram(file, engine=self.options.get("engine", "embedded"))
            return External(file, encoding=self.options.get("encoding"))
        cls: Any = model_class(self.name.removesuffix(_PAPER))
        if not self.name.endswith(_PAPER):
            return cls()
        if not hasattr(cls, "paper"):
            others = ", ".join(name + _PAPER for name, model in MODELS.items() if hasattr(model, "paper"))
            raise InputError(f"{cls.__name__} has no {_PAPER}; there are {others}. Leave {_PAPER} out.")
        return cls.paper()

    def applied_to(self, model: "MortalityModel") -> "MortalityModel":
        """The model with these options. ``priors.drift_sd`` names an option of an option."""
        used = ["file", *_READ_WITH.get(self.name, ())] if self.name in _FILES else []
        types = dict(_option_types(model)) | dict.fromkeys(used, str)
        values = self.values(types, model.name, hasattr(model, "paper"))
        return _changed(model, {name: value for name, value in values.items() if name not in used})

    def values(self, types: Mapping[str, Any], owner: str, has_paper: bool = False) -> dict[str, Any]:
        """The options as values of their annotated types."""
        if self.options and not types:
            raise InputError(f"{owner} has no options. Give its name alone.")
        for option in self.options:
            try:
                require_choice(f"An option of {owner}", option, types)
            except InputError as error:
                paper = f" The paper's version is {owner.lower()}{_PAPER}." if has_paper else ""
                raise InputError(f"{error}{paper}") from None
        return {
            option: _value(f"{owner}'s {option}", text, types[option])
            for option, text in self.options.items()
        }

    def arguments_of(self, function: Any) -> dict[str, Any]:
        """The options as keyword arguments of a function that makes a model."""
        hints = get_type_hints(function)
        types = {name: hints[name] for name in inspect.signature(function).parameters if name != "ages"}
        return self.values(types, self.name)


def parse(text: str) -> list[Choice]:
    """Read ``lc:family=poisson:chains=2,apc``. A further option may also follow a comma."""
    choices: list[Choice] = []
    for item in filter(None, (item.strip() for item in text.split(","))):
        settings = re.split(r":(?![\\/])", item)  # the colon of C:\ belongs to a path
        if "=" not in settings[0]:
            choices.append(Choice(settings.pop(0).strip().lower(), {}))
        if not choices:
            break
        for setting in settings:
            option, _, value = (part.strip() for part in setting.partition("="))
            option = option.lower().replace("-", "_")
            if option in choices[-1].options:
                raise argparse.ArgumentTypeError(f"{choices[-1].name} has {option} twice; keep one")
            choices[-1].options[option] = value
    if not choices:
        raise argparse.ArgumentTypeError(f"expected models such as lc:family=poisson,apc, but found {text!r}")
    return [one for choice in choices for one in _spelled_out(choice, choices)]


def _spelled_out(choice: Choice, listed: Sequence[Choice]) -> list[Choice]:
    """The models that a name stands for. ``published`` skips any that is listed beside it in the same way."""
    if choice.name != "published":
        return [choice]
    from stackmort.catalogue import PUBLISHED

    return [one for name in PUBLISHED if (one := Choice(name, dict(choice.options))) not in listed]


def labelled(choices: Sequence[Choice], models: Sequence["MortalityModel"]) -> dict[str, "MortalityModel"]:
    """The models by name. Two of one kind are told apart by their options, or else by a number."""
    kinds = Counter(model.name for model in models)
    seen = Counter[str]()
    named = {}
    for choice, model in zip(choices, models, strict=True):
        label = model.name + (choice.variant if kinds[model.name] > 1 else "")
        seen[label] += 1
        named[label if seen[label] == 1 else f"{label}-{seen[label]}"] = model
    return named


def rate(text: str) -> float:
    """Read ``1.5%`` or ``0.015``."""
    try:
        # In decimal, so that both spellings give the very same number.
        return float(Decimal(text.strip().removesuffix("%")) / (100 if text.strip().endswith("%") else 1))
    except (ArithmeticError, ValueError):
        raise argparse.ArgumentTypeError(
            f"expected a rate such as 1.5% or 0.015, but found {text!r}"
        ) from None


def _function_in(file: str, name: str) -> Any:
    """Run a user's Python file as Python would, with its folder on the path, and take a function from it."""
    path = expand(file).absolute()
    if not path.is_file():
        raise InputError(f"There is no file {file}. Give the Python file that holds the Pyro program.")
    sys.path.append(str(path.parent))
    try:
        names = runpy.run_path(str(path))
    except Exception as error:
        lines = [one.lineno for one in traceback.extract_tb(error.__traceback__) if one.filename == str(path)]
        place = f"{file}, line {lines[-1]}" if lines else file
        raise InputError(f"{place}: {type(error).__name__}: {error}") from None
    if name not in names:
        raise InputError(f"{file} has no function {name}. Name yours with pyro:file={file}:function=NAME.")
    return names[name]


def _option_types(options: Any) -> Iterator[tuple[str, Any]]:
    """Each option that text can set, with its type."""
    for field in fields(options) if is_dataclass(options) else ():
        if field.init and field.repr and not field.name.startswith("_"):
            if is_dataclass(inner := getattr(options, field.name)):
                yield from ((f"{field.name}.{name}", kind) for name, kind in _option_types(inner))
            elif set(_alternatives(field.type)) - {NoneType}:
                yield field.name, field.type


def _changed(options: Any, values: Mapping[str, Any]) -> Any:
    changes = {name: value for name, value in values.items() if "." not in name}
    for outer in {name.partition(".")[0] for name in values if "." in name}:
        inner = {name.partition(".")[2]: values[name] for name in values if name.startswith(f"{outer}.")}
        changes[outer] = _changed(getattr(options, outer), inner)
    return replace(options, **changes) if changes else options


def _alternatives(annotation: Any) -> list[Any]:
    """The types and literal values in an annotation that have a form in text, the narrowest first."""
    origin = get_origin(annotation)
    if origin in (Union, UnionType):
        kinds = [kind for part in get_args(annotation) for kind in _alternatives(part)]
        return sorted(kinds, key=lambda kind: 2 if kind is str else kind is float)
    if origin is Annotated:
        return _alternatives(get_args(annotation)[0])
    if origin is Literal:
        return list(get_args(annotation))
    return [annotation] if origin is tuple or annotation in _FORMS else []


def _value(option: str, text: str, annotation: Any) -> Any:
    kinds = _alternatives(annotation)
    for kind in kinds if text else ():
        with suppress(KeyError, ValueError, argparse.ArgumentTypeError):
            if get_origin(kind) is tuple:
                return tuple(_value(option, part, get_args(kind)[0]) for part in text.split("+"))
            if kind in (int, float, str):
                return rate(text) if kind is float else kind(text)
            return (_TRUTH if kind is bool else {_form(kind).lower(): None if kind is NoneType else kind})[
                text.lower()
            ]
    raise InputError(f"{option} must be {' or '.join(map(_form, kinds))}, but it is {text!r}.")


def _form(kind: Any) -> str:
    return "values joined by +" if get_origin(kind) is tuple else _FORMS.get(kind, str(kind))
