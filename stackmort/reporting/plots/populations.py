"""Plots of many populations at once: what a network learned, and where models go wrong on average."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core.fit import Fit
from stackmort.core.forecast import shared_cells
from stackmort.core.plausibility import unchecked
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import InputError
from stackmort.reporting.chart import (
    ALONG,
    Axis,
    Chart,
    Line,
    Note,
    Rule,
    lines,
)
from stackmort.reporting.palette import INK, looks
from stackmort.reporting.plots.showing import Axes, require, show_all

Fits = Mapping[Key, Fit]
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
    by_age, by_country = (_components(first.posterior, axis) for axis in ("age", "country"))
    groups = by_country.index.map(lambda country: (regions or {}).get(country, "Other"))
    marks: list[Any] = [Note(x, y, country) for country, x, y in by_country.itertuples()]
    for name, (colour, marker) in looks(sorted(set(groups))).items():
        x, y = by_country[groups == name].to_numpy().T
        marks.append(Line(x, y, colour, name if regions else "", dashes="", marker=marker))
    charts = [
        Chart("Embedding of age", ALONG["age"], Axis(), lines(by_age)),
        Chart("Embedding of country", Axis("First component"), Axis("Second component"), marks),
    ]
    return show_all(charts, axes)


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
    first = next(iter(fits.values()), None) if isinstance(fits, Mapping) else None
    named: Any = {first.model.name: fits} if isinstance(first, Fit) else fits if first else {"": None}
    cells = pd.concat({str(name): _cells(one, data) for name, one in named.items()}, names=["model"])
    charts = []
    for by in ("age", "year", "cohort"):
        sums = cells.groupby([by, "model"])[["excess", "weight"]].sum().unstack()
        # The corner cohorts have a few cells, and their noise would set the scale.
        weight = sums["weight"].where(sums["weight"] >= 0.03 * sums["weight"].median())
        marks = [Rule(0, INK), *lines((100 * sums["excess"] / weight)[list(named)])]
        charts.append(Chart(f"Residuals by {by}", ALONG[by], Axis("Deaths above the model's, %"), marks))
    return show_all(charts, axes)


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
            seen = shared_cells(forecast, data[key])
            rates = forecast.rates.median("draw")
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


def _components(posterior: xr.Dataset, axis: str) -> pd.DataFrame:
    """The first two principal components of an embedding, with a row for each label."""
    embedding = posterior[f"{axis}_embedding"].values[0, 0]
    centred = embedding - embedding.mean(axis=0)
    scores = centred @ np.linalg.eigh(centred.T @ centred)[1][:, :-3:-1]
    names = ["First component", "Second component"]
    return pd.DataFrame(scores * np.copysign(1, scores[-1]), posterior[axis].values, names)
