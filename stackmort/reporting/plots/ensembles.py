"""The members of an ensemble side by side."""

from typing import Any, Literal

import numpy as np
import pandas as pd

from stackmort.averaging.ensemble_fit import EnsembleFit, mixture_scores, stacking_by_origin, validation_table
from stackmort.core.forecast import Forecast
from stackmort.core.panel_fit import PanelFit
from stackmort.errors import require_choice
from stackmort.reporting.chart import (
    ALONG,
    WHOLE_SHARE,
    Axis,
    Bars,
    Chart,
    Line,
    Rule,
    lines,
    rows,
)
from stackmort.reporting.measures import Measure
from stackmort.reporting.members import member_values, nation_or_own, resampled
from stackmort.reporting.palette import FORECAST, INK, looks
from stackmort.reporting.plots.showing import Axes, Canvas, require, show

_SHARE = WHOLE_SHARE._replace(label="Share of the forecast")


def weights(
    fit: EnsembleFit | PanelFit,
    *,
    weighting: str | None = None,
    by: Literal["horizon", "age", "origin"] | None = None,
    ax: Canvas = None,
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
        starts = table.cumsum(axis=1) - table
        bars = [
            Bars(range(len(fit)), table[name], look.colour, name, starts[name])
            for name, look in looks(table.columns).items()
        ]
        return show(Chart(f"Weights ({next(iter(shares.values())).name})", _SHARE, rows(shares), bars), ax)
    chosen = _shares(fit := _ensemble(fit), weighting)
    if by is None:
        return show(weights_chart(chosen, resampled(fit, weighting)), ax)
    require_choice("by", by, ("horizon", "age", "origin"))
    if by == "origin":
        table = stacking_by_origin(fit)
    else:
        cells = fit.reweighted(str(chosen.name)).cell_weights
        table = pd.DataFrame(cells.mean("age" if by == "horizon" else "horizon").T.to_pandas())
    return show(Chart(f"Weights by {by}", ALONG[by], _SHARE._replace(limits=(-0.03, 1.03)), lines(table)), ax)


def validation(fit: EnsembleFit, *, by: Literal["horizon", "age"] = "horizon", ax: Canvas = None) -> Axes:
    """Each member's log score on the held-out years, less the mixture's. Above zero is better."""
    require_choice("by", by, ("horizon", "age"))
    table = validation_table(fit := _ensemble(fit))
    cells = table.index.to_frame()
    groups = cells["year"] - cells["origin"] if by == "horizon" else cells["age"]
    if by == "age" and groups.nunique() > 12:  # Single ages are too noisy to compare models on.
        groups = groups.groupby(pd.cut(groups, 8, labels=False)).transform("mean")
    gaps = table.sub(mixture_scores(fit), axis=0).groupby(groups).mean()
    title = f"Held-out score by {by}"
    y = Axis("Log score, less the mixture's")
    reach = gaps.abs().max()
    if reach.max() > 5 * reach[reach > 1e-3 * reach.max()].quantile(0.5, interpolation="lower"):
        # One poor model would flatten the rest.
        title = f"{title}, compressed"
        y = y._replace(knee=10 ** np.round(np.log10(reach.max() / 20)))
    return show(Chart(title, ALONG[by], y, [Rule(0, INK), *lines(gaps)]), ax)


def disagreement(forecast: Forecast, age: int = 65, *, until: int | None = None, ax: Canvas = None) -> Axes:
    """Life expectancy in the last year by each member and by the mixture: median, 80% and 95% intervals."""
    _ensemble(require(forecast, Forecast, "an ensemble's fit.forecast(horizon=10)"))
    measure = Measure(age, until)
    return show(disagreement_chart(forecast, measure, member_values(forecast, measure)), ax)


def weights_chart(shares: pd.Series, replicates: pd.DataFrame | None) -> Chart:
    """Bars of one rule's weights, which are named for the rule."""
    marks: list[Any] = []
    for row, (name, look) in enumerate(looks(shares.index).items()):
        marks.append(Bars([row], [shares[name]], look.colour))
        if replicates is not None and np.ptp(ends := np.quantile(replicates[name], [0.05, 0.95])) > 0.01:
            marks += [Line(ends, [row, row], "white", width=2.2), Line(ends, [row, row], width=1, marker="|")]
    names = rows(f"{name} ({share:.0%})" for name, share in shares.items())
    return Chart(f"Weights ({shares.name})", _SHARE, names, marks)


def disagreement_chart(forecast: Forecast, measure: Measure, values: dict[Any, Any]) -> Chart:
    """The intervals of `member_values` that are already computed."""
    shares = _ensemble(forecast).weights
    marks = list[Any]([Rule(len(values) - 1.5)])
    for row, (name, draws) in enumerate(values.items()):
        colour = FORECAST if name is None else looks(shares.index)[name].colour
        lowest, low, median, high, highest = np.quantile(draws, [0.025, 0.1, 0.5, 0.9, 0.975])
        marks += [
            Line([lowest, highest], [row, row], colour),
            Bars([row], [high - low], colour, starts=low, thickness=0.3),
            Line(median, row, marker="o", size=5.5, is_hollow=True),
        ]
    names = rows("Mixture" if name is None else f"{name} ({shares[name]:.0%})" for name in values)
    return Chart(f"{measure.label} in {forecast.rates['year'].values[-1]}", Axis("Years"), names, marks)


def _ensemble(source: Any) -> EnsembleFit:
    fit = source.fit if isinstance(source, Forecast) else source
    return require(nation_or_own(fit), EnsembleFit, "the result of Ensemble([...]).fit(data)")


def _shares(fit: EnsembleFit, weighting: str | None) -> pd.Series:
    require_choice("weighting", weighting := weighting or fit.weighting, list(fit.all_weights))
    return fit.all_weights[weighting]
