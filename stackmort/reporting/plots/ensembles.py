"""The members of an ensemble side by side."""

import textwrap
from collections.abc import Mapping
from typing import Literal

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes
from matplotlib.patheffects import withStroke
from matplotlib.ticker import FixedLocator, PercentFormatter

from stackmort import life_tables
from stackmort.arrays import Array
from stackmort.averaging.ensemble_fit import EnsembleFit, stacking_by_origin
from stackmort.averaging.hierarchical import options_of
from stackmort.averaging.rules import RULES
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.errors import require_choice
from stackmort.reporting.measures import Measure
from stackmort.reporting.members import member_values, require_ensemble, validation_gaps, weight_range
from stackmort.reporting.palette import FORECAST, INK, MUTED, Look, looks
from stackmort.reporting.plots.canvas import (
    NORMAL,
    SMALL,
    legend,
    new_axes,
    plain,
    prepare,
    require,
    whole_numbers,
)

AXIS_LABELS = {"horizon": "Years ahead", "age": "Age"}
_LONGEST_NAME = 28


def weights(
    fit: EnsembleFit | PanelFit,
    *,
    weighting: str | None = None,
    by: Literal["horizon", "age", "origin"] | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Each member's weight, with a whisker over the middle 90% of `EnsembleFit.resampled_weights`.

    The fit of a panel gives a bar for each population, divided among the members.

    Parameters
    ----------
    weighting
        A column of ``fit.all_weights``. By default the rule that the forecast uses.
    by
        For one population, ``"horizon"`` or ``"age"`` draws the weights as curves. ``"origin"`` draws the
        weights that stacking finds from each validation origin alone, whatever the `weighting`.
    """
    if isinstance(fit, PanelFit) and by is None:
        return _weights_by_population(fit, weighting, ax)
    fit = require_ensemble(fit)
    weighting = fit.weighting if weighting is None else weighting
    require_choice("weighting", weighting, list(fit.all_weights.columns))
    if by is None:
        return draw_weights(ax, fit.all_weights[weighting], weight_range(fit, weighting))
    require_choice("by", by, [*AXIS_LABELS, "origin"])
    if by == "origin":
        weighting, table = "stacking", stacking_by_origin(fit)
    else:
        cells = fit.reweighted(weighting).cell_weights
        table = pd.DataFrame(cells.mean("age" if by == "horizon" else "horizon").to_pandas()).T
    label = AXIS_LABELS.get(by, "Last year fitted")
    ax = prepare(ax, f"{_title(weighting)} by {by}", label, "Share of the forecast")
    ax.set_ylim(-0.03, 1.03)
    ax.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return draw_lines(ax, table, looks(fit.members))


def validation(
    fit: EnsembleFit, *, by: Literal["horizon", "age"] = "horizon", ax: Axes | None = None
) -> Axes:
    """Each member's log score on the held-out years, less the mixture's. Above zero is better."""
    fit = require_ensemble(fit)
    require_choice("by", by, AXIS_LABELS)
    ax = prepare(ax, f"Held-out score by {by}", AXIS_LABELS[by], "Log score, less the mixture's")
    return draw_gaps(ax, validation_gaps(fit, by), looks(fit.members))


def disagreement(
    forecast: Forecast, age: int = 65, *, until: int | None = None, ax: Axes | None = None
) -> Axes:
    """Life expectancy in the last year by each member and by the mixture: median, 80% and 95% intervals."""
    fit = require_ensemble(require(forecast, Forecast, "an ensemble's fit.forecast(horizon=10)"))
    measure, values = Measure(age, until), life_tables.life_expectancy(forecast, age, until=until)
    return draw_disagreement(ax, fit, measure, values, member_values(forecast, measure, values))


def draw_weights(ax: Axes | None, shares: pd.Series, spread: pd.DataFrame | None) -> Axes:
    """Bars of one rule's weights, which are named for the rule."""
    ax = _weights_axes(ax, str(shares.name))
    rows = np.arange(shares.size)
    ax.barh(rows, shares, 0.62, color=[look.colour for look in looks(shares.index).values()])
    if spread is not None:
        halo = [withStroke(linewidth=2, foreground="white")]
        for row, (low, high) in enumerate(spread.loc[shares.index].to_numpy()):
            if high - low > 0.01:
                ax.plot(
                    [low, high],
                    [row, row],
                    "|-",
                    color=INK,
                    linewidth=1,
                    markersize=6,
                    clip_on=False,
                    path_effects=halo,
                )
    name_rows(ax, [f"{name} ({share:.0%})" for name, share in shares.items()])
    return ax


def _weights_by_population(fits: PanelFit, weighting: str | None, ax: Axes | None) -> Axes:
    ensembles = {", ".join(key): require_ensemble(fit) for key, fit in fits.items()}
    weighting = next(iter(ensembles.values())).weighting if weighting is None else weighting
    for fit in ensembles.values():
        require_choice("weighting", weighting, list(fit.all_weights.columns))
    table = pd.concat({name: fit.all_weights[weighting] for name, fit in ensembles.items()}, axis=1).fillna(0)
    ax = _weights_axes(new_axes(height=1.6 + 0.24 * len(fits)) if ax is None else ax, weighting)
    starts = table.cumsum() - table
    bars = [
        ax.barh(range(len(fits)), table.loc[name], 0.7, left=starts.loc[name], color=look.colour)[0]
        for name, look in looks(table.index).items()
    ]
    name_rows(ax, list(table.columns))
    legend(ax, bars, list(table.index), below=True)
    return ax


def _title(rule: str) -> str:
    if options_of(rule):
        return "Hierarchical weights"
    return f"{rule.title().replace('Bma', 'BMA') if rule in RULES else rule} weights"


def _weights_axes(ax: Axes | None, rule: str) -> Axes:
    ax = prepare(ax, _title(rule), "Share of the forecast", grid="x")
    ax.set_xlim(0, 1)
    ax.set_xticks(np.linspace(0, 1, 5))
    ax.xaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return ax


def draw_gaps(ax: Axes, gaps: pd.DataFrame, styles: Mapping[str, Look]) -> Axes:
    """A line for each column, about a line at zero."""
    ax.axhline(0, color=INK, linewidth=0.9)
    draw_lines(ax, gaps, styles)
    reach = gaps.abs().max()
    reach = reach[reach > 1e-3 * reach.max()]
    if reach.max() > 5 * reach.quantile(0.5, interpolation="lower"):  # One poor model would flatten the rest.
        linear = 10.0 ** np.round(np.log10(reach.max() / 20))
        ax.set_yscale("symlog", linthresh=linear, linscale=1)
        ticks = np.outer([-1, 1], linear * np.array([0, 1, 3, 10, 30, 100])).ravel() + 0.0
        ax.yaxis.set_major_locator(FixedLocator(np.unique(ticks).tolist()))
        ax.yaxis.set_major_formatter(lambda value, _: f"{value:g}".replace("-", "\N{MINUS SIGN}"))
        ax.autoscale_view()
        ax.set_title("compressed scale", loc="right", fontsize=SMALL - 1, color=MUTED, pad=8)
    return ax


def draw_lines(ax: Axes, table: pd.DataFrame, styles: Mapping[str, Look]) -> Axes:
    """A line for each column in its own colour and marker, with a legend."""
    lines = [
        ax.plot(
            table.index,
            values,
            color=styles[str(name)].colour,
            marker=styles[str(name)].marker,
            markersize=4.6,
            markeredgewidth=0,
            linewidth=1.4,
            markevery=1 + len(table) // 20,
        )[0]
        for name, values in table.items()
    ]
    whole_numbers(ax.xaxis)
    legend(ax, lines, list(table.columns), below=True)
    return ax


def draw_disagreement(
    ax: Axes | None, fit: EnsembleFit, measure: Measure, values: xr.DataArray, by_member: Mapping[str, Array]
) -> Axes:
    """The intervals of values that are already computed."""
    ax = prepare(ax, f"{measure.label} in {values['year'].values[-1]}", "Years", grid="x")
    styles = looks(fit.members)
    rows = [(f"{name} ({fit.weights[name]:.0%})", styles[name], draws) for name, draws in by_member.items()]
    rows.append(("Mixture", Look(FORECAST, "o"), values.values[:, -1]))
    for row, (_, look, draws) in enumerate(rows):
        lowest, low, median, high, highest = np.quantile(draws, [0.025, 0.1, 0.5, 0.9, 0.975])
        ax.hlines([row, row], [lowest, low], [highest, high], colors=look.colour, linewidths=[1.4, 6])
        ax.plot(median, row, "o", color="white", markeredgecolor=INK, markersize=5.5, markeredgewidth=0.9)
    ax.axhline(len(rows) - 1.5, color=MUTED, linewidth=0.6)
    ax.ticklabel_format(axis="x", useOffset=False)
    ax.locator_params(axis="x", nbins=6)
    name_rows(ax, [label for label, _, _ in rows])
    return ax


def _wrapped(name: str) -> str:
    """A long name on several lines, with a model's options after the model."""
    parts = name.replace(":", "\n", 1).split("\n") if len(name) > _LONGEST_NAME else [name]
    return "\n".join(textwrap.fill(part, _LONGEST_NAME) for part in parts)


def name_rows(ax: Axes, names: list[str]) -> None:
    """Label the rows 0, 1, ... from the top down."""
    ax.set_yticks(range(len(names)), [plain(_wrapped(name)) for name in names], fontsize=NORMAL, color=INK)
    ax.set_ylim(len(names) - 0.5, -0.5)
