"""A saved fit that remembers the forecast made from it, so that a later report agrees with the tables."""

import json
from collections.abc import Mapping
from typing import Any

from stackmort.core import storage
from stackmort.core.fit import Fit, fit_from_tree
from stackmort.core.forecast import Forecast
from stackmort.files import PathLike, expand


def options_of(forecast: Forecast) -> dict[str, Any]:
    """The arguments of `Fit.forecast` that make this forecast."""
    sizes, seed = forecast.rates.sizes, int(forecast.seed)
    return {"horizon": sizes["year"], "draws": sizes["draw"], "seed": seed, "jump_off": forecast.jump_off}


def save_fit(fit: Fit, options: Mapping[str, Any], path: PathLike) -> None:
    """Write what `Fit.save` does, and the options of its forecast."""
    tree = fit._to_tree()
    tree.attrs["forecast"] = json.dumps(options)
    storage.write_tree(tree, path)


def load_forecast(path: PathLike, **chosen: Any) -> Forecast:
    """Forecast from a saved fit. An option that is None is the saved one, or else the default."""
    with storage.read_tree(expand(path)) as tree:
        fit, saved = fit_from_tree(tree), json.loads(tree.attrs.get("forecast", "{}"))
        options = {name: saved.get(name) if value is None else value for name, value in chosen.items()}
    return fit.forecast(**{name: value for name, value in options.items() if value is not None})
