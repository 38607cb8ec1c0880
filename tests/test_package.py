import subprocess
import sys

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
    # Relative needs a nation, so a name alone cannot make one.
    assert set(model_classes()) == {*MODELS.values(), sm.Relative.__base__}
    assert all(getattr(sm, model.__name__) is model for model in MODELS.values())
