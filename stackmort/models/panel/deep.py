"""The options of the deep Lee-Carter network, and its forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Literal, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import InputError, require_choice, require_integer
from stackmort.models.panel import jump_off
from stackmort.models.panel.model import PanelModel
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.surfaces import blend, continued
from stackmort.models.panel.trend import common_trend
from stackmort.runtime.optional import require_torch
from stackmort.runtime.parallel import map_cores

#: Longer training hardly changes the size of the errors, which is all that a trial is for.
_TRIAL_EPOCHS = {"counts": 6, "paper": 20}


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

    epochs: int = 6
    networks: int = 5
    adjust: bool = True
    training: Literal["counts", "paper"] = "counts"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("epochs", self.epochs)
        require_integer("networks", self.networks)
        require_choice("training", self.training, _TRIAL_EPOCHS)
        if not isinstance(self.adjust, bool):
            raise InputError(f"adjust must be True or False, but it is {self.adjust!r}.")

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
        retired = ("layers", "activation", "skip")
        return {name: value for name, value in super().migrate(options).items() if name not in retired}

    def check(self, data: MortalityData) -> None:
        require_torch(self.name)
        super().check(data)

    def learn(self, populations: Populations, seed: int) -> Any:
        from stackmort.models.panel.network import train

        trend = common_trend(populations)
        seeds = [
            child.generate_state(1).item() for child in np.random.SeedSequence(seed).spawn(self.networks)
        ]
        return (
            populations,
            trend,
            map_cores(partial(train, self, populations, trend), seeds, title="Networks"),
        )

    def _for_trial(self) -> Self:
        return replace(self, networks=1, epochs=min(self.epochs, _TRIAL_EPOCHS[self.training]))

    def describe(
        self, common: Any, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        (learned, trend, networks), years = common, population.years.size
        surfaces, (embeddings, *_), epochs, losses = zip(*networks, strict=True)
        rows, ahead = learned.like(population, key), surfaces[0].shape[-1] - learned.years.size
        tables = np.mean([log_rates[rows] for log_rates in surfaces], axis=0, dtype=float)
        tables = continued(
            tables, trend.drift, population.years[0] - learned.years[0] + np.arange(years + ahead)
        )
        weights = np.ones(1) if key else blend(population, tables[..., :years])
        past, future = np.hsplit(np.tensordot(weights, tables, axes=1), [years])
        correction, level, level_sd, drift, cohort_effect = 0 * past, *np.zeros((4, len(past)))
        if self.adjust or not key:
            correction, level, level_sd, drift, cohort_effect = jump_off.correct(  # type: ignore[assignment]
                population, past, stranger=not key
            )

        variables: dict[str, Any] = {
            "log_rate": (("age", "year"), past + correction),
            "network_log_rate": (("age", "ahead"), future),
            "drift": ("age", trend.drift),
            "level_correction": ("age", level),
            "drift_correction": ("age", drift),
            "cohort_effect": ("cohort", cohort_effect[::-1]),
            "start_sd": ("age", np.hypot(level_sd, trend.level_sd)),
            "drift_sd": ("age", trend.drift_sd),
            "blend": ("population", np.bincount(rows, weights, len(learned))),
        }
        for label, table in zip(("age", "country", "sex"), embeddings, strict=True):
            variables[f"{label}_embedding"] = (label, "dimension"), table
        country, sex = map(np.unique, np.transpose(learned.keys))
        cohort = population.years[-1] - population.ages[::-1]
        coords = {
            "ahead": np.arange(ahead) + 1,
            "cohort": cohort,
            "population": learned.names,
            "country": country,
            "sex": sex,
        }
        note = (
            f"Thirty years on, the paper's network in {self.name} improves at under half or over twice the "
            "panel's past pace. For a long forecast use DeepLC(), which returns to that pace."
        )
        pace = trend.drift.mean()
        strays = (
            self.training == "paper" and pace < 0 and not 2 * pace < np.diff(future)[:, 29].mean() < pace / 2
        )
        figures = {"best_epoch": min(epochs), "validation_loss": max(losses)}
        return xr.Dataset(variables, coords), Diagnostics(figures, notes=(note,) if strays else ())

    def project(self, estimates: Mapping[str, Array], population: Populations, horizon: int) -> Array:
        parts = estimates["level_correction"], estimates["drift_correction"], estimates["cohort_effect"][::-1]
        correction = jump_off.carried(*parts, population.widths, horizon)
        return continued(estimates["network_log_rate"], estimates["drift"], np.arange(horizon)) + correction
