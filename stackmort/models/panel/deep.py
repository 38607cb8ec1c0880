"""The options of the deep Lee-Carter network, and its forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import FitError, InputError, require_choice, require_integer
from stackmort.models.panel import jump_off
from stackmort.models.panel.memo import MEMO
from stackmort.models.panel.model import PanelModel
from stackmort.models.panel.populations import Populations, candidates
from stackmort.models.panel.surfaces import Settings, Surfaces, blend, continued
from stackmort.runtime import progress
from stackmort.runtime.optional import require_torch

#: Longer training hardly changes the size of the errors, which is all that a trial is for.
_TRIAL_EPOCHS = {"counts": 6, "paper": 20}


@dataclass(frozen=True)
class _Networks:
    keys: tuple[Key, ...]
    years: NDArray[np.int64]
    surfaces: tuple[Surfaces, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class DeepLC(PanelModel):
    """One neural network for many populations: our variant of Richman and Wüthrich's.

        log rate[population, age, year] = level[age] + drift[age] * year
                                          + network(year, embedding[age], embedding[country], embedding[sex])

    The embeddings have 5 dimensions and the hidden layers 128 units, with 5% dropout. Fit it to a `Panel`
    for a `Fit` of each population, or to one population with a `reference`. The intervals are calibrated on
    the errors of a further network, which is not shown the last ten years.

    Parameters
    ----------
    layers, activation, skip
        The architecture: 2 or 5 hidden layers, ``"relu"`` or ``"tanh"``, and whether the last of 5 also
        sees the inputs, as it does by default. Five layers have batch normalisation.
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
    """

    layers: Literal[2, 5] = 5
    activation: Literal["relu", "tanh"] = "relu"
    skip: bool | None = None
    epochs: int = 6
    networks: int = 5
    adjust: bool = True
    training: Literal["counts", "paper"] = "counts"

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("layers", "epochs", "networks"):
            require_integer(option, getattr(self, option))
        require_choice("layers", str(self.layers), ("2", "5"))
        require_choice("activation", self.activation, ("relu", "tanh"))
        require_choice("training", self.training, ("counts", "paper"))
        for option, kind in (("skip", bool | None), ("adjust", bool)):
            if not isinstance(getattr(self, option), kind):
                raise InputError(f"{option} must be True or False, but it is {getattr(self, option)!r}.")
        if self.skip and self.layers == 2:
            raise InputError("A skip connection needs 5 layers. Leave skip out, or give layers=5.")

    @classmethod
    def paper(cls, **options: Any) -> Self:
        """The paper's DEEP5: one network, trained for 50 epochs as they train it, and not adjusted.

        `options` replace any of that; ``activation="tanh"`` gives their DEEP6. The paper has no intervals,
        so these are calibrated as those of `DeepLC` are.
        """
        paper: dict[str, Any] = {"training": "paper", "epochs": 50, "networks": 1, "adjust": False}
        return cls(**paper | options)

    def check(self, data: MortalityData) -> None:
        require_torch(self.name)
        super().check(data)

    def learn(self, populations: Populations, seed: int) -> _Networks:
        require_torch(self.name)
        surfaces = tuple(self._network(populations, seed, index) for index in range(self.networks))
        return _Networks(populations.keys, populations.years, surfaces)

    def _for_trial(self) -> Self:
        # A trial is the first network of its origin, so an ensemble that validates there trains it once.
        return replace(self, networks=1, epochs=min(self.epochs, _TRIAL_EPOCHS[self.training]))

    def _network(self, populations: Populations, seed: int, index: int) -> Surfaces:
        skip = self.layers == 5 and self.skip is not False
        settings = Settings(self.layers, self.activation, skip, self.epochs, self.training == "paper")

        def compute() -> Surfaces:
            from stackmort.models.panel.network import train

            network_seed = int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1)[0])
            title = f"Network {index + 1} on {populations.years[0]}-{populations.years[-1]}"
            with progress.task(title, self.epochs) as advance:
                surfaces = train(populations, settings, network_seed, advance)
            if not np.isfinite(surfaces.validation_loss) or not np.isfinite(surfaces.log_rates).all():
                raise FitError(
                    f"The training of {self.name} diverged. Check the exposures, or try another seed."
                )
            return surfaces

        return MEMO.get((settings, populations.fingerprint, seed, index), compute)

    def describe(
        self, common: _Networks, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        first, years = common.surfaces[0], population.years.size
        rows, ahead = candidates(common.keys, population, key), first.log_rates.shape[-1] - common.years.size
        tables = np.mean([network.log_rates[rows] for network in common.surfaces], axis=0, dtype=float)
        tables = continued(
            tables, first.trend.drift, population.years[0] - common.years[0] + np.arange(years + ahead)
        )
        weights = np.ones(1) if key else blend(population, tables[..., :years])
        log_rates = np.tensordot(weights, tables, axes=1)
        correction = jump_off.Correction.none(population)
        if self.adjust or not key:
            correction = jump_off.correct(population, log_rates[:, :years], stranger=not key)

        variables: dict[str, tuple[tuple[str, ...], Any]] = {
            "log_rate": (("age", "year"), log_rates[:, :years] + correction.fitted),
            "network_log_rate": (("age", "ahead"), log_rates[:, years:]),
            "drift": (("age",), first.trend.drift),
            "level_correction": (("age",), correction.level),
            "drift_correction": (("age",), correction.drift),
            "cohort_effect": (("cohort",), correction.cohort_effect[::-1]),
            "start_sd": (("age",), np.hypot(correction.level_sd, first.trend.level_sd)),
            "drift_sd": (("age",), first.trend.drift_sd),
            "blend": (("population",), np.bincount(rows, weights, len(common.keys))),
        }
        coords = {
            "ahead": np.arange(1, ahead + 1),
            "cohort": population.years[-1] - population.ages[::-1],
            "population": list(map(" ".join, common.keys)),
            "country": sorted({country for country, _ in common.keys}),
            "sex": sorted({sex for _, sex in common.keys}),
        }
        for label, table in zip(("age", "country", "sex"), first.embeddings, strict=True):
            variables[f"{label}_embedding"] = (label, "dimension"), table
        loss = "validation_mse" if self.training == "paper" else "validation_deviance"
        figures = {
            "best_epoch": min(network.best_epoch for network in common.surfaces),
            loss: max(network.validation_loss for network in common.surfaces),
        }
        notes = []
        if self.training == "paper" and _strays(log_rates[:, years:], first.trend.drift):
            notes.append(
                f"Thirty years on, the paper's network in {self.name} improves at under half or over twice "
                "the panel's past pace. For a long forecast use DeepLC(), which returns to that pace."
            )
        return xr.Dataset(variables, coords), Diagnostics(figures, notes=tuple(notes))

    def project(self, estimates: Mapping[str, Array], population: Populations, horizon: int) -> Array:
        parts = estimates["level_correction"], estimates["drift_correction"], estimates["cohort_effect"][::-1]
        correction = jump_off.carried(*parts, population.widths, horizon)
        return continued(estimates["network_log_rate"], estimates["drift"], np.arange(horizon)) + correction


def _strays(future: Array, drift: Array) -> bool:
    """Whether log rates by (age, year) have left the pace of a falling drift, thirty years after the data."""
    pace, past = (future[:, 30] - future[:, 29]).mean(), drift.mean()
    return bool(past < 0 and not 2 * past < pace < past / 2)
