"""Plots of many populations at once: what a network learned, and where models go wrong on average."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
import xarray as xr
from matplotlib.axes import Axes

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.forecast import shared_cells
from stackmort.core.plausibility import unchecked
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import InputError
from stackmort.reporting.palette import FORECAST, INK, MUTED, looks
from stackmort.reporting.plots.canvas import Picture, legend, plain, prepare, require, whole_numbers

Fits = Mapping[Key, Fit]
_BY = {"age": "Age", "year": "Year", "cohort": "Year of birth"}
_DRAWS = 400
#: A cell with more deaths than this counts for little more, so that large countries do not drown small ones.
_ENOUGH_DEATHS = 100


def embeddings(
    fit: Fit | Fits, *, regions: Mapping[str, str] | None = None, axes: Sequence[Axes] | None = None
) -> list[Axes]:
    """The two main directions of a `DeepLC`'s embeddings of age and of country, from its first network.

    Parameters
    ----------
    fit
        The fit of a panel, or of one population.
    regions
        Colours each country by its region; give ``panel.regions``.
    """
    one = next(iter(fit.values()), None) if isinstance(fit, Mapping) else fit
    first = require(one, Fit, "the result of DeepLC().fit(panel)")
    if "age_embedding" not in first.posterior:
        raise InputError(f"{first.model.name} has no embeddings. Give the result of DeepLC().fit(panel).")
    left, right = _axes(axes, 2, 4.2)

    left = prepare(left, "Embedding of age", "Age")
    lines = [
        left.plot(first.data.ages, values, color=colour, linewidth=1.5, linestyle=dashes)[0]
        for values, colour, dashes in zip(
            _components(first.posterior["age_embedding"]), (FORECAST, INK), ("-", "--"), strict=True
        )
    ]
    legend(left, lines, ["First component", "Second component"], below=True)
    whole_numbers(left.xaxis)

    right = prepare(right, "Embedding of country", "First component", "Second component", grid=None)
    countries, points = first.posterior["country"].values, _components(first.posterior["country_embedding"])
    groups = np.array([(regions or {}).get(country, "Other") for country in countries])
    styles = looks(np.unique(groups))
    marks = [
        right.scatter(
            points[0, groups == name], points[1, groups == name], s=22, color=look.colour, marker=look.marker
        )
        for name, look in styles.items()
    ]
    for country, point in zip(countries, points.T, strict=True):
        right.annotate(plain(country), point, (3, 2), textcoords="offset points", fontsize=6.5, color=MUTED)
    right.margins(0.08)
    if regions:
        legend(right, marks, list(styles), below=True)
    return [left, right]


def panel_residuals(
    fits: Fits | Mapping[str, Fits],
    data: Mapping[Key, MortalityData] | None = None,
    *,
    axes: Sequence[Axes] | None = None,
) -> list[Axes]:
    """How far deaths are above each model's, in percent, by age, by year and by cohort, over all populations.

    Parameters
    ----------
    fits
        The fit of a panel, or a dict of them by name.
    data
        A panel with later years, to compare with the median forecast. By default, the fitted years are shown.
    """
    if not isinstance(fits, Mapping) or not fits:
        raise InputError(
            f"Expected the result of model.fit(panel), but got {type(fits).__name__}. Give that."
        )
    first = next(iter(fits.values()))
    named = {first.model.name: fits} if isinstance(first, Fit) else fits
    tables = {str(name): _cells(panel_fit, data) for name, panel_fit in named.items()}  # type: ignore[arg-type]
    styles, drawn = looks(tables), list[Axes]()
    for (by, label), ax in zip(_BY.items(), _axes(axes, 3, 3.4), strict=True):
        ax = prepare(ax, f"Residuals by {by}", label, "" if drawn else "Deaths above the model's, %")
        ax.axhline(0, color=MUTED, linewidth=0.6)
        lines = []
        for name, table in tables.items():
            sums = table.groupby(by)[["excess", "weight"]].sum()
            # The corner cohorts have a few cells, and their noise would set the scale.
            shown = sums[sums["weight"] >= 0.03 * sums["weight"].median()]
            lines += ax.plot(
                100 * shown["excess"] / shown["weight"], color=styles[name].colour, linewidth=1.4
            )
        whole_numbers(ax.xaxis)
        drawn.append(ax)
    legend(drawn[1], lines, list(tables), below=True)
    return drawn


def _cells(fits: Fits, data: Mapping[Key, MortalityData] | None) -> pd.DataFrame:
    """A row for each cell, with its weight, and the relative excess of its deaths times that weight."""
    if not isinstance(fits, Mapping) or not isinstance(data, Mapping | None):
        raise InputError("Expected the results of model.fit(panel) by name, and then a Panel of later years.")
    tables = []
    for key, fit in fits.items():
        require(fit, Fit, "the result of model.fit(panel)")
        if data is None:
            seen, rates = fit.data, fit.fitted_rates
        elif key in data and (horizon := int(data[key].years[-1] - fit.data.years[-1])) > 0:
            with unchecked():
                forecast = fit.forecast(horizon, draws=_DRAWS)
            seen, rates = shared_cells(forecast, data[key]), forecast.rates.median("draw")
        else:
            continue
        if rates is not None:
            expected = rates * seen.exposure.where(seen.observed)
            damping = 1 / (1 + expected / _ENOUGH_DEATHS)
            cells = xr.Dataset({"excess": (seen.deaths - expected) * damping, "weight": expected * damping})
            tables.append(cells.to_dataframe().reset_index().dropna())
    if not any(len(table) for table in tables):
        raise InputError("There are no deaths to compare with. Give the same populations in later years.")
    return pd.concat(tables).assign(cohort=lambda table: table["year"] - table["age"])


def _components(embedding: xr.DataArray) -> Array:
    """The first two principal components, as (component, label)."""
    centred = embedding.values[0, 0] - embedding.values[0, 0].mean(axis=0)
    scores = np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1].T @ centred.T
    return scores * np.where(scores[:, -1:] < 0, -1, 1)


def _axes(axes: Sequence[Axes] | None, count: int, height: float) -> list[Axes]:
    if axes is None:
        figure = Picture((10, height), layout="constrained")
        return [figure.add_subplot(1, count, place + 1) for place in range(count)]
    given = list(np.ravel(np.array(axes, dtype=object)))
    if len(given) != count:
        raise InputError(f"This plot has {count} panels, and axes has {len(given)}. Give as many.")
    return given
