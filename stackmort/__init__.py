"""Bayesian mortality forecasts, averaged by how well each model forecast years it had not seen.

The public names load on first use, which keeps ``stackmort --help`` instant.
"""

from importlib import import_module
from importlib.util import find_spec
from typing import TYPE_CHECKING, Any

from stackmort.version import __version__ as __version__

if TYPE_CHECKING:
    from stackmort.api import *  # noqa: F403
    from stackmort.catalogue import *  # noqa: F403
    from stackmort.life_tables import *  # noqa: F403
    from stackmort.reading import *  # noqa: F403
    from stackmort.valuation import *  # noqa: F403

#: The modules whose ``__all__`` are the public names.
_LISTS = ("reading", "life_tables", "valuation", "catalogue", "api")


def __getattr__(name: str) -> Any:
    if name == "plots":
        return import_module("stackmort.reporting.plots")
    # `from stackmort import cli` asks here before it tries the submodule, and must not load everything.
    if name == "__all__" or not (name.startswith("_") or find_spec(f"{__name__}.{name}")):
        modules = [import_module(f"stackmort.{module}") for module in _LISTS]
        public = {listed: getattr(module, listed) for module in modules for listed in module.__all__}
        if name == "__all__":
            return sorted(public)
        if name in public:
            return public[name]
    raise AttributeError(f"module 'stackmort' has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__getattr__("__all__"), "plots", "__version__"]
