"""The members of an ensemble side by side."""

from typing import Any, Literal

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from stackmort.averaging.ensemble_fit import EnsembleFit, mixture_scores, stacking_by_origin, validation_table
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.errors import require_choice
from stackmort.reporting.measures import Measure
from stackmort.reporting.members import member_values, nation_or_own, resampled
from stackmort.reporting.palette import FORECAST, INK, MUTED, looks
from stackmort.reporting.plots.canvas import (
    AXIS_LABELS,
    PERCENT,
    SMALL,
    add_key,
    draw_lines,
    name_rows,
    new_axes,
    prepare,
    require,
)

_SHARE = "Share of the forecast"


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
        shares = {", ".join(key): _shares(_ensemble(one), weighting) for key, one in fit.items()}
        table = pd.DataFrame(shares.values(), list(shares)).fillna(0)
        ax = _weights_axes(ax or new_axes(height=1.6 + 0.24 * len(fit)), next(iter(shares.values())))
        starts = table.cumsum(axis=1) - table
        bars = {
            name: ax.barh(range(len(fit)), table[name], 0.7, starts[name], color=look.colour)
            for name, look in looks(table.columns).items()
        }
        return add_key(name_rows(ax, shares), bars)
    chosen = _shares(fit := _ensemble(fit), weighting)
    if by is None:
        return draw_weights(ax, chosen, resampled(fit, weighting))
    require_choice("by", by, ("horizon", "age", "origin"))
    if by == "origin":
        table = stacking_by_origin(fit)
    else:
        cells = fit.reweighted(str(chosen.name)).cell_weights
        table = pd.DataFrame(cells.mean("age" if by == "horizon" else "horizon").T.to_pandas())
    ax = prepare(ax, f"Weights by {by}", AXIS_LABELS.get(by, "Last year fitted"), _SHARE)
    ax.set_ylim(-0.03, 1.03)
    ax.yaxis.set_major_formatter(PERCENT)
    return draw_lines(ax, table)


def validation(
    fit: EnsembleFit, *, by: Literal["horizon", "age"] = "horizon", ax: Axes | None = None
) -> Axes:
    """Each member's log score on the held-out years, less the mixture's. Above zero is better."""
    require_choice("by", by, ("horizon", "age"))
    table = validation_table(fit := _ensemble(fit))
    cells = table.index.to_frame()
    groups = cells["year"] - cells["origin"] if by == "horizon" else cells["age"]
    if by == "age" and groups.nunique() > 12:  # Single ages are too noisy to compare models on.
        groups = groups.groupby(pd.cut(groups, 8, labels=False)).transform("mean")
    gaps = table.sub(mixture_scores(fit), axis=0).groupby(groups).mean()
    ax = prepare(ax, f"Held-out score by {by}", AXIS_LABELS[by], "Log score, less the mixture's")
    reach = gaps.abs().max()
    if reach.max() > 5 * reach[reach > 1e-3 * reach.max()].quantile(0.5, interpolation="lower"):
        # One poor model would flatten the rest.
        ax.set_yscale("symlog", linthresh=10 ** np.round(np.log10(reach.max() / 20)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.set_title("compressed scale", loc="right", fontsize=SMALL - 1, color=MUTED, pad=8)
    return draw_lines(ax, gaps, 0)


def disagreement(
    forecast: Forecast, age: int = 65, *, until: int | None = None, ax: Axes | None = None
) -> Axes:
    """Life expectancy in the last year by each member and by the mixture: median, 80% and 95% intervals."""
    _ensemble(require(forecast, Forecast, "an ensemble's fit.forecast(horizon=10)"))
    measure = Measure(age, until)
    return draw_disagreement(ax, forecast, measure, member_values(forecast, measure))


def draw_weights(ax: Axes | None, shares: pd.Series, replicates: pd.DataFrame | None) -> Axes:
    """Bars of one rule's weights, which are named for the rule."""
    ax = _weights_axes(ax, shares)
    ax.barh(range(shares.size), shares, 0.62, color=[look.colour for look in looks(shares.index).values()])
    for row, ends in enumerate([] if replicates is None else np.quantile(replicates, [0.05, 0.95], axis=0).T):
        if np.ptp(ends) > 0.01:
            ax.plot(ends, [row, row], color="white", linewidth=2.2)
            ax.plot(ends, [row, row], "|-", color=INK, linewidth=1, clip_on=False)
    return name_rows(ax, (f"{name} ({share:.0%})" for name, share in shares.items()))


def draw_disagreement(ax: Axes | None, forecast: Forecast, measure: Measure, values: dict[Any, Any]) -> Axes:
    """The intervals of `member_values` that are already computed."""
    ax = prepare(ax, f"{measure.label} in {forecast.rates['year'].values[-1]}", "Years", grid="x")
    shares = _ensemble(forecast).weights
    for row, (name, draws) in enumerate(values.items()):
        colour = FORECAST if name is None else looks(shares.index)[name].colour
        lowest, low, median, high, highest = np.quantile(draws, [0.025, 0.1, 0.5, 0.9, 0.975])
        ax.hlines([row, row], [lowest, low], [highest, high], colors=colour, linewidths=[1.4, 6])
        ax.plot(median, row, "o", color="white", markeredgecolor=INK, markersize=5.5, markeredgewidth=0.9)
    ax.axhline(row - 0.5, color=MUTED, linewidth=0.6)
    ax.ticklabel_format(axis="x", useOffset=False)
    return name_rows(ax, ("Mixture" if name is None else f"{name} ({shares[name]:.0%})" for name in values))


def _ensemble(source: Any) -> EnsembleFit:
    fit = source.fit if isinstance(source, Forecast) else source
    return require(nation_or_own(fit), EnsembleFit, "the result of Ensemble([...]).fit(data)")


def _shares(fit: EnsembleFit, weighting: str | None) -> pd.Series:
    require_choice("weighting", weighting := weighting or fit.weighting, list(fit.all_weights))
    return fit.all_weights[weighting]


def _weights_axes(ax: Axes | None, shares: pd.Series) -> Axes:
    ax = prepare(ax, f"Weights ({shares.name})", _SHARE, grid="x")
    ax.set(xlim=(0, 1), xticks=np.linspace(0, 1, 5))
    ax.xaxis.set_major_formatter(PERCENT)
    return ax
