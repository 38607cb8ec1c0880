"""How well a forecast matched the deaths that followed."""

import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.core.forecast import Forecast, shared_cells
from stackmort.core.panel_forecast import PanelForecast
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.data.words import listing
from stackmort.errors import InputError, StackmortWarning, require_choice

SCORES = ("log_score", "crps", "cover80", "cover95", "mae_deaths", "mae_log_rate", "mse_log_rate")
_LARGEST_POISSON_MEAN = 1e18  # NumPy refuses larger ones


def score(
    forecast: Forecast | PanelForecast, data: MortalityData | Panel, *, by: str | Sequence[str] | None = None
) -> pd.Series | pd.DataFrame:
    """Score a forecast on the cells that it shares with `data`. Each score is a mean over cells.

    - ``log_score``: log density of the death count. Higher is better.
    - ``crps``: continuous ranked probability score of log((deaths + 0.5) / exposure). Lower is better.
    - ``cover80``, ``cover95``: share of death counts inside the central 80% and 95% intervals.
    - ``mae_deaths``, ``mae_log_rate``: absolute error of the median, in deaths and on the scale of the CRPS.
    - ``mse_log_rate``: squared error of the mean log rate, as papers report it. A cell with no deaths has no
      log rate, and is given half a death.

    Parameters
    ----------
    forecast, data
        One population's, or a joint forecast and a `Panel`. Those give a DataFrame whose index starts with
        ``population`` and ``sex``.
    by
        ``"age"``, ``"year"``, ``"horizon"`` or a list of them gives a DataFrame with a row for each value.
        By default the result is a Series over all cells.
    """
    groups = [] if by is None else [by] if isinstance(by, str) else list(by)
    for group in groups:
        require_choice("by", group, ("age", "year", "horizon"))
    if isinstance(forecast, PanelForecast):
        return _score_panel(forecast, data, groups)
    if not isinstance(forecast, Forecast):
        raise InputError(
            f"Expected a forecast to score, but got {type(forecast).__name__}. "
            "A fit gives one with fit.forecast(horizon=10)."
        )
    if isinstance(data, Panel):
        raise InputError(
            f"The forecast is of one population, and the data are a Panel. Choose its population, as in "
            f"data[{next(iter(data))}]."
        )
    cells = _cells(forecast, data)
    return cells.groupby(groups)[list(SCORES)].mean() if groups else cells[list(SCORES)].mean()


def _score_panel(forecasts: PanelForecast, data: object, groups: list[str]) -> pd.DataFrame:
    if not isinstance(data, Mapping):
        raise InputError(
            "A joint forecast is scored against a Panel. To score one population, choose it, as in "
            f"forecast[{next(iter(forecasts))}]."
        )
    scores: dict[Key, pd.Series | pd.DataFrame] = {}
    reasons: dict[str, str] = {}
    for key, forecast in forecasts.items():
        try:
            if key not in data:
                raise InputError(f"The data have no population {key}.")
            scores[key] = score(forecast, data[key], by=groups)
        except InputError as error:
            reasons[" ".join(key)] = str(error)
    if reasons:
        first, reason = next(iter(reasons.items()))
        if not scores:
            raise InputError(f"No population can be scored. {first}: {reason}")
        warnings.warn(
            f"Not scored: {listing(list(reasons))}. {first}: {reason}", StackmortWarning, stacklevel=3
        )
    names = ["population", "sex"]
    return pd.concat(scores, names=names) if groups else pd.DataFrame(scores).T.rename_axis(names)


def cell_scores(forecast: Forecast, data: MortalityData, drawn: Any = None) -> xr.Dataset:
    """Every score by (age, year), and ``pit``, the deaths' randomised probability integral transform.

    `drawn` is what `draw_deaths` gives, if that is known already.
    """
    shared = shared_cells(forecast, data)
    observed = shared.observed.values
    if not observed.any():
        raise InputError("Every cell that the data share with the forecast is missing. Score other years.")
    deaths, exposure = np.where(observed, counts(shared), np.nan)
    # Spreading each whole count over the unit interval about it gives the usual randomised transform,
    # and extends it to fractional deaths.
    jittered = deaths + generator(forecast, 0x5E).uniform(-0.5, 0.5, deaths.shape)
    draws = draw_deaths(forecast, shared) if drawn is None else drawn, _rates_at(forecast, shared)
    # One age at a time stays in the processor's cache.
    by_age = list(map(_of_age, *(one.swapaxes(0, 1) for one in draws), deaths, exposure, jittered))
    result = xr.Dataset({"log_score": forecast.log_density(shared)})
    for name in by_age[0]:
        result[name] = ("age", "year"), np.where(observed, [one[name] for one in by_age], np.nan)
    return result.assign_coords(horizon=result["year"] - forecast.fit.data.years[-1])


def _of_age(drawn: Array, rates: Array, deaths: Array, exposure: Array, jittered: Array) -> dict[str, Array]:
    """The scores by year, from deaths and rates by (draw, year)."""
    predicted = np.sort(np.asfortranarray(drawn, float), axis=0)
    pit = np.clip(jittered - predicted + 0.5, 0, 1).mean(axis=0)
    median = (predicted[(len(predicted) - 1) // 2] + predicted[len(predicted) // 2]) / 2
    centre = np.log(np.maximum(rates, 1e-100, order="F")).mean(axis=0)
    return {
        "crps": crps(np.log(predicted + 0.5), np.log(deaths + 0.5)),
        **covers(pit),
        "mae_deaths": np.abs(median - deaths),
        "mae_log_rate": np.abs(np.log((median + 0.5) / (deaths + 0.5))),
        "mse_log_rate": np.square(centre - np.log(np.where(deaths > 0, deaths, 0.5) / exposure)),
        "pit": pit,
    }


def case_tables(forecast: Forecast, data: MortalityData, drawn: Any) -> dict[str, pd.DataFrame]:
    """One forecast's rows of a backtest's ``scores``, ``age_scores`` and ``pit``."""
    cells = _cells(forecast, data, drawn)
    means = {"cells": ("pit", "size")} | {name: (name, "mean") for name in SCORES}
    sizes, edges = np.histogram(cells["pit"], np.arange(21) / 20)
    return {
        "scores": cells.groupby(["horizon", "year"], as_index=False).agg(**means),
        "age_scores": cells.groupby("age", as_index=False).agg(**means),
        "pit": pd.DataFrame({"low": edges[:-1], "high": edges[1:], "cells": sizes}),
    }


def _cells(forecast: Forecast, data: MortalityData, drawn: Any = None) -> pd.DataFrame:
    return cell_scores(forecast, data, drawn).to_dataframe().reset_index().dropna(subset="pit")


def generator(forecast: Forecast, stream: int) -> np.random.Generator:
    """Random numbers that a forecast's seed fixes, and that its draws did not use."""
    return np.random.default_rng(np.random.SeedSequence(forecast.seed, spawn_key=(stream,)))


def covers(pit: Array) -> dict[str, Array]:
    """1 where an outcome with this transform is inside the central 80% or 95% interval, and otherwise 0."""
    return {f"cover{level}": 1.0 * (np.abs(pit - 0.5) <= level / 200) for level in (80, 95)}


def draw_deaths(forecast: Forecast, test: MortalityData, stream: int = 0x5C) -> NDArray[np.int64]:
    """The deaths by (draw, age, year) that each future might bring. They are zero in a missing cell."""
    expected = _rates_at(forecast, test) * counts(test)[1]
    return generator(forecast, stream).poisson(np.minimum(expected, _LARGEST_POISSON_MEAN))


def _rates_at(forecast: Forecast, test: MortalityData) -> Array:
    return forecast.rates.reindex(age=test.ages, year=test.years, copy=False).values


def crps(sorted_draws: Array, outcome: Array) -> Array:
    """E|X - outcome| - E|X - X'| / 2 for draws (draw, cell) that are sorted along the first axis."""
    count = len(sorted_draws)
    ranks = (2 * np.arange(count) + 1 - count) / count**2
    return np.abs(sorted_draws - outcome).mean(axis=0) - np.einsum("d,dc->c", ranks, sorted_draws)
