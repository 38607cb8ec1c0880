"""The two libraries of neural networks, which some platforms lack."""

from contextlib import suppress
from importlib.util import find_spec

from stackmort.errors import InputError


def require_torch(model: str, *, pyro: bool = False) -> None:
    """Refuse to go on without torch, and if asked without Pyro, naming the `model` that needs them."""
    for module, package in [("torch", "torch"), ("pyro", "pyro-ppl")][: 1 + pyro]:
        with suppress(ImportError):
            if find_spec(module):  # Importing it here would hold up an ensemble's other members.
                continue
        raise InputError(
            f"{model} needs {package}, which is not installed. Run 'pip install torch pyro-ppl'. On an Intel "
            "Mac pip has no recent torch, so stackmort is installed without it: choose another model there. "
            "The default ensemble does not use torch."
        )
