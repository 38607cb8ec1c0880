"""The models of a backtest side by side."""

from typing import Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator, PercentFormatter

from stackmort.errors import InputError, require_choice
from stackmort.evaluation.results import CASE, Backtest
from stackmort.reporting.palette import INK, looks
from stackmort.reporting.plots.canvas import prepare, require
from stackmort.reporting.plots.ensembles import AXIS_LABELS, draw_lines, name_rows

_A_BACKTEST = "the result of backtest(models, data, origins=...)"


def skill(
    result: Backtest,
    *,
    baseline: str | None = None,
    by: Literal["model", "horizon"] = "model",
    ax: Axes | None = None,
) -> Axes:
    """Each model's CRPS over the baseline's, on the cases that they share. Below 1 is better.

    Parameters
    ----------
    baseline
        A model's name; by default the first.
    by
        ``"model"`` gives each a point with its 95% interval, and ``"horizon"`` a line over the years ahead.
    """
    styles = looks(require(result, Backtest, _A_BACKTEST).models)
    baseline = next(iter(result.models)) if baseline is None else baseline
    require_choice("baseline", baseline, result.models)
    require_choice("by", by, ("model", "horizon"))
    crps = result.mean_scores([*CASE, "horizon", "model"])["crps"].unstack("model")
    if baseline not in crps:
        raise InputError(f"Every forecast of the baseline, {baseline}, failed. Choose another baseline.")
    if by == "model":
        return draw_skill(ax, result.summary(baseline), baseline)
    ax = prepare(ax, "Skill by horizon", AXIS_LABELS["horizon"], f"CRPS relative to {baseline}")
    ratios = np.exp(np.log(crps.div(crps[baseline], axis=0)).groupby("horizon").mean())
    return draw_lines(ax, ratios[[name for name in styles if name in ratios]], styles)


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
