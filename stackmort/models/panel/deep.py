"""The options of the deep Lee-Carter network, and its forecasts."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

import numpy as np

from stackmort.core import progress
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.likelihood import Array
from stackmort.data.panel import Key
from stackmort.errors import FitError, InputError, require_choice, require_integer
from stackmort.models.panel import jump_off
from stackmort.models.panel.memo import MEMO
from stackmort.models.panel.model import Estimates, PanelModel
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.surfaces import YEARS_AHEAD, Settings, Surfaces, blend, continued

#: Longer training hardly changes the size of the errors, which is all that a trial is for.
_TRIAL_EPOCHS = 6


@dataclass(frozen=True)
class _Networks:
    keys: tuple[Key, ...]
    first_year: int
    each: tuple[Surfaces, ...]


@dataclass(frozen=True, kw_only=True, repr=False)
class DeepLC(PanelModel):
    """One neural network for many populations (Richman and Wüthrich).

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

    def __post_init__(self) -> None:
        super().__post_init__()
        for option in ("layers", "epochs", "networks"):
            require_integer(option, getattr(self, option))
        require_choice("layers", str(self.layers), ("2", "5"))
        require_choice("activation", self.activation, ("relu", "tanh"))
        for option, kind in (("skip", bool | None), ("adjust", bool)):
            if not isinstance(getattr(self, option), kind):
                raise InputError(f"{option} must be True or False, but it is {getattr(self, option)!r}.")
        if self.skip and self.layers == 2:
            raise InputError("A skip connection needs 5 layers. Leave skip out, or give layers=5.")

    def _learn(self, populations: Populations, seed: int, *, trial: bool) -> _Networks:
        # A trial is the first network of its origin, so an ensemble that validates there trains it once.
        model = replace(self, networks=1, epochs=min(self.epochs, _TRIAL_EPOCHS)) if trial else self
        each = tuple(model._network(populations, seed, index) for index in range(model.networks))
        return _Networks(populations.keys, int(populations.years[0]), each)

    def _network(self, populations: Populations, seed: int, index: int) -> Surfaces:
        settings = Settings(
            self.layers, self.activation, self.layers == 5 and self.skip is not False, self.epochs
        )

        def compute() -> Surfaces:
            from stackmort.models.panel.network import train

            own_seed = int(np.random.SeedSequence(seed, spawn_key=(index,)).generate_state(1)[0])
            title = f"Network {index + 1} on {populations.years[0]}-{populations.years[-1]}"
            with progress.task(title, self.epochs) as advance:
                surfaces = train(populations, settings, own_seed, advance)
            if not np.isfinite(surfaces.validation_deviance) or not np.isfinite(surfaces.log_rates).all():
                raise FitError(
                    f"The training of {self.name} diverged. Check the exposures, or try another seed."
                )
            return surfaces

        return MEMO.get((settings, populations.fingerprint, seed, index), compute)

    def _describe(self, common: _Networks, own: Populations, key: Key | None) -> Estimates:
        first, years = common.each[0], own.years.size
        same_sex = [each for each in common.keys if each[1] == own.keys[0][1]]
        rows = [common.keys.index(each) for each in ([key] if key else same_sex or common.keys)]
        tables = np.mean([network.log_rates[rows] for network in common.each], axis=0, dtype=float)
        tables = continued(
            tables, first.trend.drift, own.years[0] - common.first_year + np.arange(years + YEARS_AHEAD)
        )
        weights = np.ones(1) if key else blend(own, tables[..., :years])
        log_rates = np.tensordot(weights, tables, axes=1)
        found = jump_off.JumpOff.none(own)
        if self.adjust or not key:
            found = jump_off.correct(own, log_rates[:, :years], stranger=not key)

        variables: dict[str, tuple[tuple[str, ...], Any]] = {
            "log_rate": (("age", "year"), log_rates[:, :years] + found.fitted),
            "network_log_rate": (("age", "ahead"), log_rates[:, years:]),
            "drift": (("age",), first.trend.drift),
            "level_correction": (("age",), found.level),
            "drift_correction": (("age",), found.drift),
            "cohort_effect": (("cohort",), found.cohort_effect[::-1]),
            "start_sd": (("age",), np.hypot(found.level_sd, first.trend.level_sd)),
            "drift_sd": (("age",), first.trend.drift_sd),
            "blend": (("population",), np.bincount(rows, weights, len(common.keys))),
        }
        coords = {
            "ahead": np.arange(1, YEARS_AHEAD + 1),
            "cohort": own.years[-1] - own.ages[::-1],
            "population": [" ".join(each) for each in common.keys],
            "country": sorted({country for country, _ in common.keys}),
            "sex": sorted({sex for _, sex in common.keys}),
        }
        for label, table in zip(("age", "country", "sex"), first.embeddings, strict=True):
            variables[f"{label}_embedding"] = (label, "dimension"), table
        figures = {
            "best_epoch": min(network.best_epoch for network in common.each),
            "validation_deviance": max(network.validation_deviance for network in common.each),
        }
        return Estimates(variables, Diagnostics(figures), coords)

    def _project(self, found: Mapping[str, Array], own: Populations, horizon: int) -> Array:
        parts = found["level_correction"], found["drift_correction"], found["cohort_effect"][::-1]
        correction = jump_off.carried(*parts, own.widths, horizon)
        return continued(found["network_log_rate"], found["drift"], np.arange(horizon)) + correction
