"""Whether intervals hold as many outcomes as they claim."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError
from stackmort.evaluation.scores import cell_scores
from stackmort.reporting.palette import MUTED, Look, looks
from stackmort.reporting.plots.canvas import SMALL, prepare, require
from stackmort.reporting.plots.ensembles import draw_lines

LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def calibration(
    forecasts: Forecast | PanelForecast | Mapping[str, Forecast | PanelForecast],
    data: MortalityData | Panel,
    *,
    ax: Axes | None = None,
) -> Axes:
    """The share of the death counts in `data` that fall inside each central interval of a forecast.

    A curve under the diagonal means that the intervals are too narrow. Give a dict to compare forecasts.
    The forecast of a panel goes with a `Panel` of data, and its populations make one curve.
    """
    if isinstance(forecasts, PanelForecast):
        forecasts = {forecasts.fit.model.name: forecasts}
    elif not isinstance(forecasts, Mapping):
        forecasts = {require(forecasts, Forecast, "a forecast, or a dict of them").fit.model.name: forecasts}
    transforms = {str(name): _transforms(forecast, data) for name, forecast in forecasts.items()}
    return draw_calibration(ax, transforms, looks(transforms))


def _transforms(forecast: Forecast | PanelForecast, data: Any) -> Array:
    if not isinstance(forecast, PanelForecast):
        return cell_scores(require(forecast, Forecast, "a forecast for each name"), data)[
            "pit"
        ].values.ravel()
    if not (keys := [key for key in forecast if key in require(data, Panel, "the panel with later years")]):
        raise InputError("The data have none of the forecast's populations. Give the panel with later years.")
    return np.concatenate([_transforms(forecast[key], data[key]) for key in keys])


def draw_calibration(ax: Axes | None, transforms: Mapping[str, Array], styles: Mapping[str, Look]) -> Axes:
    """Coverage curves from each model's probability integral transforms."""
    ax = prepare(ax, "Calibration", "Stated coverage of the interval", "Death counts inside it", grid="both")
    coverage = {
        name: (np.abs(pit[np.isfinite(pit)] - 0.5)[:, None] <= LEVELS / 2).mean(axis=0)
        for name, pit in transforms.items()
    }
    ax.plot([0, 1], [0, 1], color=MUTED, linewidth=0.9, linestyle="--")
    draw_lines(ax, pd.DataFrame(coverage, LEVELS), styles)
    for axis in (ax.xaxis, ax.yaxis):
        axis.set_ticks(np.linspace(0, 1, 6))
        axis.set_major_formatter(PercentFormatter(1, decimals=0))
    ax.set(xlim=(0, 1.01), ylim=(0, 1.02))
    ax.text(0.03, 0.94, "too wide", fontsize=SMALL, color=MUTED, va="top")
    ax.text(0.97, 0.06, "too narrow", fontsize=SMALL, color=MUTED, ha="right")
    return ax
