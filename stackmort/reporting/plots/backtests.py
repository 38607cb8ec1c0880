"""How forecasts did against what followed."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError, require_choice
from stackmort.evaluation.results import Backtest, case_ratios, summarise
from stackmort.evaluation.scores import cell_scores
from stackmort.reporting.palette import INK, MUTED, looks
from stackmort.reporting.plots.canvas import (
    AXIS_LABELS,
    PERCENT,
    SMALL,
    draw_band,
    draw_lines,
    name_rows,
    prepare,
    require,
)

_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])


def skill(
    result: Backtest,
    *,
    baseline: str | None = None,
    by: Literal["model", "horizon", "age"] = "model",
    ax: Axes | None = None,
) -> Axes:
    """Each model's CRPS over the baseline's, on the cases that they share. Below 1 is better.

    Parameters
    ----------
    baseline
        A model's name; by default the first.
    by
        ``"model"`` gives each a point, and ``"horizon"`` a line over the years ahead, both with the 95%
        intervals of the backtest's summary. ``"age"`` gives each a line over the ages.
    """
    baseline = baseline or next(iter(_scored(result).models))
    require_choice("baseline", baseline, _scored(result).models)
    require_choice("by", by, ("model", "horizon", "age"))
    if baseline not in result.mean_scores("model").index:
        raise InputError(f"Every forecast of the baseline, {baseline}, failed. Choose another baseline.")
    if by != "age":
        return draw_skill(ax, summarise(result, baseline, None if by == "model" else by))
    ax = prepare(ax, "Skill by age", "Age", f"CRPS relative to {baseline}")
    return draw_lines(ax, case_ratios(result, baseline, by))


def draw_skill(ax: Axes | None, summary: pd.DataFrame) -> Axes:
    """The ratios of a summary that is already computed, by model or by model and horizon."""
    label, styles = f"CRPS relative to {summary.attrs['baseline']}", looks(summary.index.unique("model"))
    table = summary.filter(like="crps_ratio").dropna(how="all")
    if "horizon" in table.index.names:
        ax = prepare(ax, "Skill by horizon", AXIS_LABELS["horizon"], label)
        ratio, low, high = (table[name].unstack("model").reindex(columns=list(styles)) for name in table)
        for name, look in styles.items():
            draw_band(ax, ratio.index, low[name], high[name], look.colour, 0.12)
        return draw_lines(ax, ratio)
    ax, table = prepare(ax, "Skill (lower is better)", label, grid="x"), table.sort_values("crps_ratio")
    ax.axvline(1, color=INK, linewidth=0.9)
    for row, (name, ratio, *ends) in enumerate(table.itertuples()):
        ax.plot(ends, [row, row], color=styles[name].colour, linewidth=2)
        ax.plot(ratio, row, styles[name].marker, color=styles[name].colour, markersize=7)
    return name_rows(ax, table.index)


def pit_histogram(result: Backtest, *, ax: Axes | None = None) -> Axes:
    """Each model's histogram of the probability integral transform, pooled over all of a backtest's cells.

    The transform is the chance that a forecast gave to fewer deaths than there were. A calibrated model's
    histogram is level at 1. A U means intervals that are too narrow and a hump too wide, and a high left end
    means that deaths were fewer than forecast.
    """
    pit = _scored(result).pit
    counts = pit.pivot_table("cells", (pit["low"] + pit["high"]) / 2, "model", "sum")
    ax = prepare(
        ax, "Where the outcomes fell", "Percentile of the forecast (PIT)", "Cells, over those expected"
    )
    draw_lines(ax, (counts / counts.mean()).reindex(columns=list(result.models)), 1)
    ax.set(xlim=(0, 1), ylim=(0, None), xticks=np.linspace(0, 1, 6))
    ax.xaxis.set_major_formatter(PERCENT)
    return ax


def coverage(result: Backtest, *, level: Literal[80, 95] = 95, ax: Axes | None = None) -> Axes:
    """The share of death counts inside each model's 80% or 95% interval, by years ahead."""
    if level not in (80, 95):
        raise InputError(f"level must be 80 or 95, but it is {level!r}.")
    shares = _scored(result).mean_scores(["horizon", "model"])[f"cover{level}"].unstack().sort_index()
    ax = prepare(ax, f"Coverage of the {level}% interval", AXIS_LABELS["horizon"], "Death counts inside it")
    draw_lines(ax, shares.reindex(columns=list(result.models)), level / 100)
    ax.set_ylim(min(ax.get_ylim()[0], level / 100 - 0.1), 1.005)
    ax.locator_params(axis="y", nbins=7, steps=[1, 2, 5, 10])
    ax.yaxis.set_major_formatter(PERCENT)
    return ax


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
    if isinstance(forecasts, Forecast | PanelForecast):
        forecasts = {forecasts.fit.model.name: forecasts}
    shares = {
        str(name): (np.abs(_transforms(forecast, data) - 0.5)[:, None] <= _LEVELS / 2).mean(axis=0)
        for name, forecast in require(forecasts, Mapping, "a forecast, or a dict of them").items()  # type: ignore[type-abstract]
    }
    ax = prepare(ax, "Calibration", "Stated coverage of the interval", "Death counts inside it", grid="both")
    ax.plot([0, 1], [0, 1], "--", color=MUTED, linewidth=0.9)
    draw_lines(ax, pd.DataFrame(shares, _LEVELS))
    for axis in (ax.xaxis, ax.yaxis):
        axis.set(ticks=np.linspace(0, 1, 6), major_formatter=PERCENT)
    ax.text(0.03, 0.94, "too wide", fontsize=SMALL, color=MUTED, va="top")
    ax.text(0.97, 0.06, "too narrow", fontsize=SMALL, color=MUTED, ha="right")
    return ax


def _transforms(forecast: Any, data: Any) -> Array:
    if not isinstance(forecast, PanelForecast):
        pit = cell_scores(require(forecast, Forecast, "a forecast for each name"), data)["pit"].values
        return pit[np.isfinite(pit)]
    if not (keys := [key for key in forecast if key in require(data, Panel, "the panel with later years")]):
        raise InputError("The data have none of the forecast's populations. Give the panel with later years.")
    return np.concatenate([_transforms(forecast[key], data[key]) for key in keys])


def _scored(result: Backtest) -> Backtest:
    if require(result, Backtest, "the result of backtest(models, data, origins=...)").pit.empty:
        raise InputError("Every forecast of this backtest failed. Its problems table gives the reasons.")
    return result
