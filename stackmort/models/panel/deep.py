"""The options of the deep Lee-Carter network, and its forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.options import Count
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.models.panel import jump_off
from stackmort.models.panel.model import PanelModel
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.trend import DISPERSION, common_trend
from stackmort.runtime.optional import require_torch
from stackmort.runtime.parallel import map_cores

#: Longer training hardly changes the size of the errors, which is all that a trial is for.
_TRIAL_EPOCHS = {"counts": 6, "paper": 20}
_SLOPE_PERSISTENCE = 0.9
#: Draws a blend towards equal weights. It is in units of deviance, which correlated cells make large.
_BLEND_RIDGE = 300.0
_BLEND_MEMORY = 15


@dataclass(frozen=True, kw_only=True, repr=False)
class DeepLC(PanelModel):
    """One neural network for many populations: our variant of Richman and Wüthrich's.

    ::

        log rate[population, age, year] = level[age] + drift[age] * year
                                          + network(year, embedding[age], embedding[country], embedding[sex])

    The embeddings have 5 dimensions, and five layers have 128 units each. Fit it to a `Panel`
    for a `Fit` of each population, or to one population with a `reference`. The intervals are calibrated on
    the errors of a further network, which is not shown the last ten years.

    Parameters
    ----------
    epochs
        Passes over the cells. The one that does best on a random 5% of them is kept. The paper has 50.
    networks
        How many networks to train. Their log rates are averaged.
    adjust
        Correct each population's level and cohorts by what the networks missed in its latest years.
        The paper does not. A population that is not in the reference is always corrected.
    training
        ``"counts"`` learns departures from a common trend, by the deviance of the deaths. ``"paper"`` learns
        the log rates themselves, by the paper's output, loss and optimiser. See `paper`.
    reference
        A `Panel` to learn from when fitting one population, which need not be in it. It is cut at the
        last year of the data.

    Priors
    ------
    The network has none, but 5% dropout. The correction of each population is Gaussian and smooth over age.

    References
    ----------
    Richman and Wüthrich (2018). A neural network extension of the Lee-Carter model to multiple populations.
    """

    epochs: Count = 6
    networks: Count = 5
    adjust: bool = True
    training: Literal["counts", "paper"] = "counts"

    @classmethod
    def paper(cls, **options: Any) -> Self:
        """The paper's DEEP5: one network, trained for 50 epochs as they train it, and not adjusted.

        `options` replace any of that. The paper has no intervals, so these are calibrated as ours are.
        """
        return replace(
            cls(training="paper", epochs=50, networks=1, adjust=False, exclude_shocks=False), **options
        )

    @classmethod
    def migrate(cls, options: dict[str, Any]) -> dict[str, Any]:
        for retired in ("layers", "activation", "skip"):
            options.pop(retired, None)
        return super().migrate(options)

    def check(self, data: MortalityData) -> None:
        require_torch(self.name)
        super().check(data)

    def learn(self, populations: Populations, seed: int) -> Any:
        from stackmort.models.panel.network import train

        trend = common_trend(populations)
        seeds = [
            child.generate_state(1).item() for child in np.random.SeedSequence(seed).spawn(self.networks)
        ]
        networks = map_cores(partial(train, self, populations, trend), seeds, title="Networks")
        surfaces, embeddings, epochs, losses = zip(*networks, strict=True)
        figures = {"best_epoch": min(epochs), "validation_loss": max(losses)}
        return populations, trend, np.mean(surfaces, axis=0, dtype=float), embeddings[0], figures

    def _for_trial(self) -> Self:
        return replace(self, networks=1, epochs=min(self.epochs, _TRIAL_EPOCHS[self.training]))

    def describe(
        self, common: Any, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        learned, trend, surfaces, embeddings, figures = common
        # The networks run on for some years after those that they learned from.
        years = population.years.size
        ahead = surfaces.shape[-1] - learned.years.size
        columns = population.years[0] - learned.years[0] + np.arange(years + ahead)
        tables = continued(surfaces[learned.like(population, key)], trend.drift, columns)
        table = tables[0] if key else np.tensordot(blend(population, tables[..., :years]), tables, 1)
        past, future = np.hsplit(table, [years])
        correction, level, level_sd, drift, cohort_effect = (
            jump_off.correct(population, past, stranger=not key)
            if self.adjust or not key
            else (0 * past, *np.zeros((4, len(past))))
        )
        variables = {
            "log_rate": (("age", "year"), past + correction),
            "network_log_rate": (("age", "ahead"), future),
            "drift": ("age", trend.drift),
            "level_correction": ("age", level),
            "drift_correction": ("age", drift),
            "cohort": population.years[-1] - population.ages[::-1],
            "cohort_effect": ("cohort", cohort_effect[::-1]),
            "start_sd": ("age", np.hypot(level_sd, trend.level_sd)),
            "drift_sd": ("age", trend.drift_sd),
        }
        note = (
            f"Thirty years on, the paper's network in {self.name} improves at under half or over twice the "
            "panel's past pace. For a long forecast use DeepLC(), which returns to that pace."
        )
        pace = trend.drift.mean()
        strays = (
            self.training == "paper" and pace < 0 and not 2 * pace < np.diff(future)[:, 29].mean() < pace / 2
        )
        return xr.Dataset(variables | embeddings), Diagnostics(figures, notes=(note,) if strays else ())

    def project(self, estimates: Mapping[str, Array], population: Populations, horizon: int) -> Array:
        parts = estimates["level_correction"], estimates["drift_correction"], estimates["cohort_effect"][::-1]
        correction = jump_off.carried(*parts, population.widths, horizon)
        return continued(estimates["network_log_rate"], estimates["drift"], np.arange(horizon)) + correction


def continued(log_rates: Array, drift: Array, columns: np.ndarray) -> Array:
    """Columns of an (..., age, year) table, which may lie before its first year or after its last."""
    last = log_rates.shape[-1] - 1
    before = np.minimum(columns, 0)
    after = np.maximum(columns - last, 0)
    own_slope = (log_rates[..., -1] - log_rates[..., -6]) / 5 - drift
    fading = _SLOPE_PERSISTENCE * (1 - _SLOPE_PERSISTENCE**after) / (1 - _SLOPE_PERSISTENCE)
    return (
        log_rates[..., columns.clip(0, last)]
        + np.outer(drift, before + after)
        + own_slope[..., None] * fading
    )


def blend(population: Populations, candidates: Array) -> Array:
    """Weights, positive and summing to one, that bring (candidate, age, year) log rates nearest to these.

    The overall level is free, and recent years count most.
    """
    from scipy.optimize import nnls

    deaths = population.deaths[0]
    average = candidates.mean(axis=0)
    expected = population.exposure[0] * np.exp(average)
    expected *= (deaths.sum() + 1) / (expected.sum() + 1)
    # This is the log of the ratio for large counts, and linear in the deaths for small ones.
    departure = (1 + 5 / expected.clip(1e-9)) * np.log((deaths + 5) / (expected + 5))
    recency = np.exp((population.years - population.years[-1]) / _BLEND_MEMORY)
    weight = np.ravel(recency * expected / (1 + expected / DISPERSION))
    misses = (candidates - average - departure).reshape(-1, weight.size)
    misses -= np.average(misses, 1, weight, keepdims=True)
    gram = (misses * weight) @ misses.T + _BLEND_RIDGE * np.eye(len(candidates))
    # The least w'Gw on the simplex is proportional to the least w'Gw - 2 sum(w) over all positive w.
    root = np.linalg.cholesky(gram)
    weights = nnls(root.T, np.linalg.solve(root, np.ones(len(root))))[0]
    return weights / weights.sum()
