"""How forecasts did against what followed."""

from collections.abc import Mapping
from typing import Any, Literal

import numpy as np
import pandas as pd

from stackmort.arrays import Array
from stackmort.core.forecast import Forecast
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError, require_choice
from stackmort.evaluation.results import Backtest, case_ratios, summarise
from stackmort.evaluation.scores import cell_scores
from stackmort.reporting.chart import (
    ALONG,
    SHARE,
    WHOLE_SHARE,
    Axis,
    Band,
    Chart,
    Line,
    Note,
    Rule,
    lines,
    rows,
)
from stackmort.reporting.palette import INK, MUTED, looks
from stackmort.reporting.plots.showing import Axes, Canvas, require, show

_LEVELS = np.array([0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9, 0.95, 0.99])
_INSIDE = SHARE._replace(label="Death counts inside it")


def skill(
    result: Backtest,
    *,
    baseline: str | None = None,
    by: Literal["model", "horizon", "age"] = "model",
    ax: Canvas = None,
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
        return show(skill_chart(summarise(result, baseline, None if by == "model" else by)), ax)
    ratios = lines(case_ratios(result, baseline, by))
    return show(Chart("Skill by age", ALONG[by], Axis(f"CRPS relative to {baseline}"), ratios), ax)


def skill_chart(summary: pd.DataFrame) -> Chart:
    """The ratios of a summary that is already computed, by model or by model and horizon."""
    axis = Axis(f"CRPS relative to {summary.attrs['baseline']}")
    styles = looks(summary.index.unique("model"))
    table = summary.filter(like="crps_ratio").dropna(how="all")
    if "horizon" in table.index.names:
        ratio, low, high = (table[name].unstack("model").reindex(columns=list(styles)) for name in table)
        bands = [Band(ratio.index, low[name], high[name], styles[name].colour, "", 0.12) for name in styles]
        return Chart("Skill by horizon", ALONG["horizon"], axis, bands + lines(ratio))
    table = table.sort_values("crps_ratio")
    marks = list[Any]([Rule(1, INK, is_upright=True)])
    for row, (name, ratio, *ends) in enumerate(table.itertuples()):
        colour, marker = styles[name]
        marks += [Line(ends, [row, row], colour, width=2), Line(ratio, row, colour, marker=marker, size=7)]
    return Chart("Skill (lower is better)", axis, rows(table.index), marks)


def pit_histogram(result: Backtest, *, ax: Canvas = None) -> Axes:
    """Each model's histogram of the probability integral transform, pooled over all of a backtest's cells.

    The transform is the chance that a forecast gave to fewer deaths than there were. A calibrated model's
    histogram is level at 1. A U means intervals that are too narrow and a hump too wide, and a high left end
    means that deaths were fewer than forecast.
    """
    pit = _scored(result).pit
    counts = pit.pivot_table("cells", (pit["low"] + pit["high"]) / 2, "model", "sum")
    marks = [Rule(1, INK), *lines((counts / counts.mean()).reindex(columns=list(result.models)))]
    x = WHOLE_SHARE._replace(label="Percentile of the forecast (PIT)")
    y = Axis("Cells, over those expected", limits=(0, None))
    return show(Chart("Where the outcomes fell", x, y, marks), ax)


def coverage(result: Backtest, *, level: Literal[80, 95] = 95, ax: Canvas = None) -> Axes:
    """The share of death counts inside each model's 80% or 95% interval, by years ahead."""
    if level not in (80, 95):
        raise InputError(f"level must be 80 or 95, but it is {level!r}.")
    shares = _scored(result).mean_scores(["horizon", "model"])[f"cover{level}"].unstack().sort_index()
    marks = [Rule(level / 100, INK), *lines(shares.reindex(columns=list(result.models)))]
    y = _INSIDE._replace(limits=(min(shares.min().min() - 0.02, level / 100 - 0.1), 1.01))
    return show(Chart(f"Coverage of the {level}% interval", ALONG["horizon"], y, marks), ax)


def calibration(
    forecasts: Forecast | PanelForecast | Mapping[str, Forecast | PanelForecast],
    data: MortalityData | Panel,
    *,
    ax: Canvas = None,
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
    marks = [
        Line([0, 1], [0, 1], MUTED, width=0.9, dashes="--"),
        *lines(pd.DataFrame(shares, _LEVELS)),
        Note(0, 0.92, "too wide"),
        Note(0.8, 0.08, "too narrow"),
    ]
    x = SHARE._replace(label="Stated coverage of the interval")
    return show(Chart("Calibration", x, _INSIDE, marks), ax)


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
