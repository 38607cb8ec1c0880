"""The two libraries of neural networks, which some platforms lack."""

from importlib import import_module

from stackmort.errors import InputError


def require_torch(model: str, *, pyro: bool = False) -> None:
    """Refuse to go on without torch, and if asked without Pyro, naming the `model` that needs them."""
    for module, package in [("torch", "torch"), ("pyro", "pyro-ppl")][: 1 + pyro]:
        try:
            import_module(module)
        except ImportError as error:
            raise InputError(
                f"{model} needs {package}, which cannot be imported ({error}). Run 'pip install torch "
                "pyro-ppl'. On an Intel Mac pip has no recent torch, so stackmort is "
                "installed without it: choose another model there. The default ensemble does not use torch."
            ) from error
