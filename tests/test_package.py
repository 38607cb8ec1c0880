import ast
import re
import subprocess
import sys
from collections import defaultdict
from pathlib import Path

import stackmort as sm
from stackmort.catalogue import MODELS
from tests.models.test_contract import model_classes


def loaded_by(statement):
    script = f"import sys; {statement}; print(*sys.modules)"
    return set(
        subprocess.run(
            [sys.executable, "-c", script], capture_output=True, text=True, check=True
        ).stdout.split()
    )


def test_the_public_names_load_neither_torch_nor_matplotlib():
    loaded = loaded_by("from stackmort import *; recommended(); StateSpace(); VAELC()")
    assert "stackmort.catalogue" in loaded
    assert not loaded & {"torch", "pyro", "matplotlib", "cmdstanpy", "distributed"}


def test_the_command_lines_help_loads_nothing_heavy():
    assert not loaded_by("from stackmort.cli.main import build_parser; build_parser()") & {
        "numpy",
        "pandas",
        "rich",
    }


def test_every_model_is_in_the_catalogue_and_is_exported():
    # A name alone cannot make a program, or the model that Relative wraps.
    assert set(model_classes()) == {*MODELS.values(), sm.Relative.__base__, sm.StanProgram, sm.PyroProgram}
    assert all(getattr(sm, model.__name__) is model for model in MODELS.values())


def private_names(tree):
    """The underscore names that a module defines, and those that it uses of other objects or modules."""
    defined, used = set(), set()
    for node in ast.walk(tree):
        match node:
            case ast.FunctionDef(name=name) | ast.ClassDef(name=name) | ast.Name(id=name, ctx=ast.Store()):
                defined.add(name)
            case ast.Attribute(attr=name, ctx=ast.Store(), value=ast.Name(id="self")):
                defined.add(name)
            case ast.Attribute(attr=name) | ast.keyword(arg=str(name)):
                used.add(name)
            case ast.Call(func=ast.Name(id="hasattr" | "getattr"), args=[_, ast.Constant(value=name), *_]):
                used.add(name)
            case ast.ImportFrom(names=names):
                used.update(alias.name for alias in names)
    return ({name for name in names if re.fullmatch(r"_[a-zA-Z]\w*[^_]", name)} for names in (defined, used))


def test_no_folder_uses_or_overrides_the_underscore_names_of_another():
    root, defined, used = Path(sm.__file__).parent, defaultdict(set), defaultdict(set)
    for path in root.rglob("*.py"):
        folder = path.relative_to(root).parts[0]
        own, others = private_names(ast.parse(path.read_text(encoding="utf-8")))
        defined[folder] |= own
        used[folder] |= others
    ours = set().union(*defined.values()) - {"_fields", "_replace"}  # those of every named tuple
    assert {(folder, name) for folder in used for name in (used[folder] & ours) - defined[folder]} == set()

    overridden = {
        (cls.__name__, name)
        for cls in {*model_classes(), *(getattr(sm, name) for name in sm.__all__)}
        for base in getattr(cls, "__mro__", ())
        if base.__module__.startswith("stackmort.")
        and base.__module__.split(".")[1] != cls.__module__.split(".")[1]
        for name in vars(cls).keys() & vars(base).keys() & ours
    }
    assert overridden == set()
