"""A saved fit that remembers the forecast made from it, so that a later report agrees with the tables."""

import json
from typing import Any

from stackmort.core import storage
from stackmort.core.fit import fit_from_tree
from stackmort.core.forecast import Forecast
from stackmort.files import PathLike


def save_forecast(forecast: Forecast, path: PathLike) -> None:
    """Write what `Fit.save` does, and the options of the forecast."""
    tree, sizes = forecast.fit._to_tree(), forecast.rates.sizes
    options = {"horizon": sizes["year"], "draws": sizes["draw"], "seed": int(forecast.seed)}
    tree.attrs["forecast"] = json.dumps({**options, "jump_off": forecast.jump_off})
    storage.write_tree(tree, path)


def load_forecast(path: PathLike, **chosen: Any) -> Forecast:
    """Forecast from a saved fit. An option that is None is the saved one, or else the default."""
    with storage.read_tree(path) as tree:
        fit, saved = fit_from_tree(tree), json.loads(tree.attrs.get("forecast", "{}"))
        options = {name: saved.get(name) if value is None else value for name, value in chosen.items()}
    return fit.forecast(**{name: value for name, value in options.items() if value is not None})
