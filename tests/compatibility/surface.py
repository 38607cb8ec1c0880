"""Everything that a user's program can rely on, one fact a line.

After adding something public, record it with ``python -m tests.compatibility.surface``. That only adds lines.
"""

import dataclasses
import inspect
from pathlib import Path

import stackmort as sm
from stackmort.averaging.rules import RULES
from stackmort.catalogue import MODELS
from stackmort.cli.main import build_parser

RECORD = Path(__file__).with_name("surface.txt")


def parameters(name, function):
    try:
        found = inspect.signature(function).parameters.values()
    except ValueError:  # an exception class has no signature
        return
    for position, each in enumerate(p for p in found if p.name != "self"):
        place = position if each.kind is each.POSITIONAL_OR_KEYWORD else each.kind.description
        default = "" if each.default is each.empty else f" = {each.default!r}"
        yield f"{name}({each.name}{default}) at {place}"


def attributes(cls):
    ours = [base for base in cls.__mro__ if base.__module__.startswith("stackmort")]
    # Whatever a class inherits from a public one is recorded there.
    inherited = {name for base in ours[1:] if base.__name__ in sm.__all__ for name in dir(base)}
    names = {name for base in ours for name in vars(base)} - inherited
    if dataclasses.is_dataclass(cls):
        names -= {field.name for field in dataclasses.fields(cls)}
    return sorted(name for name in names if not name.startswith("_"))


def python_names():
    for prefix, module in (("", sm), ("plots.", sm.plots)):
        for name in module.__all__:
            value = getattr(module, name)
            yield prefix + name
            yield from parameters(prefix + name, value)
            if not inspect.isclass(value):
                continue
            yield from (f"{name} is a {b.__name__}" for b in value.__mro__[1:] if b.__name__ in sm.__all__)
            for attribute in attributes(value):
                yield f"{name}.{attribute}"
                if inspect.isroutine(found := getattr(value, attribute)) and callable(found):
                    yield from parameters(f"{name}.{attribute}", getattr(value, attribute))


def command_line():
    (commands,) = build_parser()._subparsers._group_actions
    for command, parser in commands.choices.items():
        for action in parser._actions[1:]:
            flag = f"stackmort {command} {'/'.join(action.option_strings) or action.dest.upper()}"
            yield f"{flag} = {action.default}"
            yield from (f"{flag} {choice}" for choice in action.choices or ())
    yield from (f"model {name}" for name in MODELS)
    yield from (f"weighting {name}" for name in RULES)


def current():
    return {*python_names(), *command_line()}


def recorded():
    return set(RECORD.read_text(encoding="utf-8").splitlines())


if __name__ == "__main__":
    RECORD.write_text("".join(f"{line}\n" for line in sorted(recorded() | current())), encoding="utf-8")
