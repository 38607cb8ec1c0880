"""Opening a saved fit. It may remember the forecast made from it, so that a later report agrees."""

import json
from collections.abc import Mapping
from typing import Any

from stackmort.core import storage
from stackmort.core.fit import Fit, fit_from_tree, fit_to_tree
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit, panel_from_tree, panel_to_tree
from stackmort.core.panel_forecast import PanelForecast
from stackmort.runtime.files import PathLike


def load(path: PathLike) -> Any:
    """Open a `Fit` or a `PanelFit` that its ``save`` wrote. It forecasts exactly as the original does."""
    return load_fit(path)[0]


def options_of(source: Forecast | PanelForecast) -> dict[str, Any]:
    """The arguments of `Fit.forecast` that make this forecast."""
    forecast = source if isinstance(source, Forecast) else next(iter(source.values()))
    sizes, seed = forecast.rates.sizes, int(forecast.seed)
    return {"horizon": sizes["year"], "draws": sizes["draw"], "seed": seed, "jump_off": forecast.jump_off}


def save_fit(fit: Fit | PanelFit, options: Mapping[str, Any], path: PathLike) -> None:
    """Write what `Fit.save` does, and the options of its forecast."""
    tree = panel_to_tree(fit) if isinstance(fit, PanelFit) else fit_to_tree(fit)
    tree.attrs["forecast"] = json.dumps(options)
    storage.write_tree(tree, path)


def load_fit(path: PathLike) -> tuple[Fit | PanelFit, dict[str, Any]]:
    """A saved fit, and the options of the forecast that was made from it, if one was."""
    with storage.read_tree(path) as tree:
        fit = panel_from_tree(tree) if "populations" in tree.attrs else fit_from_tree(tree)
        return fit, json.loads(tree.attrs.get("forecast", "{}"))


def load_forecast(path: PathLike, **chosen: Any) -> Forecast | PanelForecast:
    """Forecast from a saved fit. An option that is None is the saved one, or else the default."""
    fit, saved = load_fit(path)
    options = {name: saved.get(name) if value is None else value for name, value in chosen.items()}
    return fit.forecast(**{name: value for name, value in options.items() if value is not None})
