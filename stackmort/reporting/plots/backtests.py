"""The models of a backtest side by side."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stackmort.errors import InputError, require_choice
from stackmort.evaluation.results import Backtest, case_ratios, summarise
from stackmort.reporting.palette import INK, looks
from stackmort.reporting.plots.canvas import prepare, require
from stackmort.reporting.plots.ensembles import AXIS_LABELS, draw_lines, name_rows

_A_BACKTEST = "the result of backtest(models, data, origins=...)"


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
    styles = looks(require(result, Backtest, _A_BACKTEST).models)
    baseline = next(iter(result.models)) if baseline is None else baseline
    require_choice("baseline", baseline, result.models)
    require_choice("by", by, ("model", "horizon", "age"))
    if baseline not in result.mean_scores("model").index:
        raise InputError(f"Every forecast of the baseline, {baseline}, failed. Choose another baseline.")
    if by == "model":
        return draw_skill(ax, summarise(result, baseline), baseline)
    ax = prepare(ax, f"Skill by {by}", AXIS_LABELS[by], f"CRPS relative to {baseline}")
    ratios = np.exp(np.log(case_ratios(result, baseline, [by])).groupby(by).mean())
    draw_lines(ax, ratios.dropna(axis=1, how="all"), styles)
    if by == "horizon":
        for name, rows in summarise(result, baseline, by=by).reset_index().groupby("model"):
            band = rows[["horizon", "crps_ratio_low", "crps_ratio_high"]].to_numpy(float).T
            ax.fill_between(*band, color=styles[str(name)].colour, alpha=0.12, linewidth=0)
    return ax


def draw_skill(ax: Axes | None, summary: pd.DataFrame, baseline: str) -> Axes:
    """The ratios of a summary that is already computed."""
    ax = prepare(ax, "Skill (lower is better)", f"CRPS relative to {baseline}", grid="x")
    styles = looks(summary.index)
    table = summary.dropna(subset="crps_ratio").sort_values("crps_ratio")
    ax.axvline(1, color=INK, linewidth=0.9)
    for row, (name, ratio) in enumerate(table.iterrows()):
        colour, marker = styles[str(name)]
        ax.plot(ratio[["crps_ratio_low", "crps_ratio_high"]], [row, row], color=colour, linewidth=2)
        ax.plot(ratio["crps_ratio"], row, marker=marker, color=colour, markersize=7)
    ax.locator_params(axis="x", nbins=6)
    name_rows(ax, list(table.index))
    return ax


def pit_histogram(result: Backtest, *, ax: Axes | None = None) -> Axes:
    """Each model's histogram of the probability integral transform, pooled over all of a backtest's cells.

    The transform is the chance that a forecast gave to fewer deaths than there were. A calibrated model's
    histogram is level at 1. A U means intervals that are too narrow and a hump too wide, and a high left end
    means that deaths were fewer than forecast.
    """
    styles = looks(require(result, Backtest, _A_BACKTEST).models)
    if result.pit.empty:
        raise InputError("This backtest scored no cell. Its problems table gives the reasons.")
    middles = (result.pit["low"] + result.pit["high"]) / 2
    counts = result.pit.groupby([middles, "model"])["cells"].sum().unstack("model")
    ax = prepare(
        ax, "Where the outcomes fell", "Percentile of the forecast (PIT)", "Cells, over those expected"
    )
    ax.axhline(1, color=INK, linewidth=0.9)
    draw_lines(ax, (counts / counts.mean())[[name for name in styles if name in counts]], styles)
    ax.set(xlim=(0, 1), ylim=(0, None), xticks=np.linspace(0, 1, 6))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def coverage(result: Backtest, *, level: Literal[80, 95] = 95, ax: Axes | None = None) -> Axes:
    """The share of death counts inside each model's 80% or 95% interval, by years ahead."""
    styles = looks(require(result, Backtest, _A_BACKTEST).models)
    if level not in (80, 95):
        raise InputError(f"level must be 80 or 95, but it is {level!r}.")
    shares = result.mean_scores(["horizon", "model"])[f"cover{level}"].unstack("model").sort_index()
    if shares.empty:
        raise InputError("Every forecast of this backtest failed. Its problems table gives the reasons.")
    ax = prepare(ax, f"Coverage of the {level}% interval", AXIS_LABELS["horizon"], "Death counts inside it")
    ax.axhline(level / 100, color=INK, linewidth=0.9)
    draw_lines(ax, shares[[name for name in styles if name in shares]], styles)
    ax.set_ylim(min(ax.get_ylim()[0], level / 100 - 0.1), 1.005)
    ax.yaxis.set_major_locator(MaxNLocator(7, steps=[1, 2, 5, 10]))
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax
