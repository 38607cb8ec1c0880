"""What the models of many populations share: panels, references, and errors measured on held-out years."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import options, spread
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.fitting import suitable
from stackmort.core.joint import shared_normal
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel
from stackmort.core.panel_fit import PanelFit
from stackmort.core.point import estimates_of, point_fit
from stackmort.data.fingerprint import fingerprint
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.errors import FitError, InputError
from stackmort.models.panel.populations import NOISE_SD, Populations
from stackmort.models.panel.reference import ReferencePanel, find
from stackmort.runtime.parallel import checkpoint, exclusive


@dataclass(frozen=True, kw_only=True, repr=False)
class PanelModel(MortalityModel):
    """A model that learns from many populations, and then describes each of them, or a new one.

    To add one, subclass this as a frozen dataclass and write `learn`, `describe` and `project`, which need
    only give a central forecast. The model is then fitted twice: without the last ten years, to measure its
    errors on them, and to all the years. Intervals, joint futures, references and saving follow.

    The methods are given populations as plain arrays on shared axes: ``deaths`` and ``exposure`` by
    (population, age, year), both zero in a cell that was not observed, with ``ages``, ``years``, ``keys``
    as (country, sex), and ``regions``. One population has the same form, with one row and its own years.

    Parameters
    ----------
    reference
        A `Panel` to learn from when fitting one population, which need not be in it. It is cut at the
        last year of the data.
    """

    reference: Panel | ReferencePanel | None = None

    has_joint_form = True

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.reference, Panel):
            object.__setattr__(self, "reference", ReferencePanel.of(self.reference))
        elif not isinstance(self.reference, ReferencePanel | None):
            raise InputError(
                f"reference must be a Panel, but it is {type(self.reference).__name__}. Make one with "
                "stackmort.read_panel(folder)."
            )

    @abstractmethod
    def learn(self, populations: Populations, seed: int) -> Any:
        """What the populations have in common, in any form. It is passed to `describe`, and not saved."""

    @abstractmethod
    def describe(
        self, common: Any, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        """One population's estimates, which become its fit's posterior, and the verdict on them.

        `key` is the population's among those learned from, or None for a new one. The estimates hold all
        that `project` needs, and ``log_rate`` by (age, year) in the population's own years. They may hold
        ``start_sd`` and ``drift_sd``, the sampling errors by age of the last log rate and of its slope.
        """

    @abstractmethod
    def project(self, estimates: Mapping[str, Array], population: Populations, horizon: int) -> Array:
        """The median log rate by (age, year) in the `horizon` years after those of the population."""

    def check(self, data: MortalityData) -> None:
        super().check(data)
        if isinstance(self.reference, ReferencePanel):
            self.reference.known_to(data, exclude_shocks=False)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        population = Populations.alone(data)
        if not isinstance(self.reference, ReferencePanel):
            return _Learned(self, population, seed).fit(data, population.keys[0])
        # The data never join the reference, so a population that is in both is learned from once.
        populations, notes = self.reference.known_to(data, exclude_shocks=self.exclude_shocks)
        cells = fingerprint(populations.ages, populations.years, populations.exposure)
        with exclusive():
            kept = _kept(type(self), repr(options.encode(self)), cells, seed)
            kept[:] = kept or [_Learned(self, populations, seed)]
        return kept[0].fit(data, find(population, populations), notes)

    def estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        if self.reference is not None:
            raise InputError(
                "A model with a reference is fitted to one population. Leave it out to fit a panel."
            )
        first_key, first = next(iter(panel.items()))

        def checked(key: Key, data: MortalityData) -> MortalityData:
            if not np.array_equal([data.ages, data.age_widths], [first.ages, first.age_widths]):
                raise InputError(
                    f"{' '.join(key)} and {' '.join(first_key)} have different ages, and {self.name} needs "
                    "the same ones for all. Choose those they share with panel.sel(age=...)."
                )
            self.check(data)
            return data

        suited, left_out = suitable(panel, self.name, checked)
        learned = _Learned(self, Populations.of(suited, panel.regions, first), seed)
        return PanelFit({key: learned.fit(data, key) for key, data in suited.items()}, left_out)

    def fitted_log_rates(self, fit: Fit) -> Array:
        return estimates_of(fit)["log_rate"]

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        errors = spread.Spread(fit, horizon)
        median, start, drift = _own_forecast(
            self, estimates_of(fit), Populations.alone(fit.data), errors.ahead
        )
        log_rates = errors.draw(draws, rng) + median
        log_rates += start * errors.curves(rng, "walk", "start error", draws)
        log_rates += drift * errors.curves(rng, "trend", "drift error", draws)
        return log_rates + NOISE_SD * shared_normal(rng, "year", "cell noise", log_rates.shape, 2)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        errors = spread.Spread(fit, horizon)
        median, start, drift = _own_forecast(
            self, estimates_of(fit), Populations.alone(fit.data), errors.ahead
        )
        return errors.widen(median[None], np.sqrt(start**2 + drift**2 + NOISE_SD**2)[None], 1)

    def _for_trial(self) -> Self:
        """A cheaper model with errors of the same size, for the fit that only measures them."""
        return self


class _Learned:
    """What a model finds in some populations, and the errors of a trial without their last years."""

    def __init__(self, model: PanelModel, populations: Populations, seed: int) -> None:
        self._model = model
        self._seed = seed
        self._count = len(populations.keys)
        years, held_out = populations.years, []
        self._earlier = populations.within(
            years < spread.first_held_out(years[populations.known_years.any(axis=0)])
        )
        if self._earlier:
            self._trial = model._for_trial().learn(self._earlier, seed)
            held_out = [self._errors(populations.within(years > 0, key), key) for key in self._earlier.keys]
        self._pooled = spread.calibrate(list(filter(None, held_out)), populations.middles)
        self._common = model.learn(populations, seed)

    def fit(self, data: MortalityData, key: Key | None, notes: tuple[str, ...] = ()) -> Fit:
        """The fit of one population, which has this key among those learned from, or is new."""
        population = Populations.alone(data)
        estimates, verdict = self._describe(self._common, population, key)
        errors = spread.error_variables(*self._pooled, self._errors(population, key))
        if taken := errors.keys() & estimates.keys():
            raise FitError(
                f"{self._model.name}.describe uses the name {min(taken)}, which is taken. Rename it."
            )
        figures = {"populations": self._count, "in_panel": float(key is not None), **verdict.figures}
        verdict = replace(verdict, figures=figures, notes=verdict.notes + notes)
        return point_fit(self._model, data, {**estimates, **errors}, verdict, self._seed)

    def _errors(self, population: Any, key: Key | None) -> spread.Errors | None:
        """Of the trial's forecast for one population; None if it has no years before or none after."""
        earlier: Any = self._earlier
        before = earlier and population.within(population.years <= earlier.years[-1])
        if not before or not population.exposure[..., population.years > earlier.years[-1]].any():
            return None
        described = self._describe(self._trial, before, key if key in earlier.keys else None)[0]
        found = {name: values.values for name, values in described.items()}
        ahead = population.years - before.years[-1]
        median, start, drift = _own_forecast(self._model, found, before, ahead[later := ahead > 0])
        expected = population.exposure[0][:, later] * np.exp(median)
        return spread.Errors.of(population.deaths[0][:, later], expected, start**2 + drift**2 + NOISE_SD**2)

    def _describe(self, common: Any, population: Populations, key: Key | None) -> tuple[Any, Diagnostics]:
        """What the model's `describe` gives, checked."""
        checkpoint()
        sizes = [("age", population.ages.size), ("year", population.years.size)]
        match self._model.describe(common, population, key):
            case xr.Dataset(data_vars={"log_rate": table}) as found, Diagnostics() as verdict:
                if [*table.sizes.items()] == sizes:
                    return found, verdict
        raise FitError(
            f"{self._model.name}.describe must return an xarray Dataset and Diagnostics. The Dataset must "
            f"have log_rate with the dimensions {dict(sizes)}."
        )


@lru_cache(maxsize=16)
def _kept(*question: object) -> list[_Learned]:
    """A place for what is learned from a reference, which every population that borrows from it shares."""
    return []


def _own_forecast(
    model: PanelModel, found: Any, population: Populations, ahead: np.ndarray
) -> tuple[Array, ...]:
    """By (age, year `ahead`): what `project` gives, checked; and the errors of its start and drift."""
    median = np.asarray(model.project(found, population, ahead.size))
    shape = (population.ages.size, ahead.size)
    if median.shape != shape or not np.isfinite(median).all():
        raise FitError(
            f"{model.name}.project must return finite log rates of the shape (age, year) = {shape}, but it "
            f"returned {'others' if median.shape == shape else median.shape}."
        )
    return median, np.outer(found.get("start_sd", 0), 1), np.outer(found.get("drift_sd", 0), ahead)
