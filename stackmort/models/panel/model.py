"""What the models of many populations share: panels, references, and errors measured on held-out years."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, ClassVar, Self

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

    has_joint_form: ClassVar[bool] = True

    def __post_init__(self) -> None:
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
            return self._fit(self._learn_twice(population, seed), data, population.keys[0], seed)
        # The data never join the reference, so a population that is in both is learned from once.
        populations, notes = self.reference.known_to(data, exclude_shocks=self.exclude_shocks)
        with exclusive():
            kept = _kept(type(self), repr(options.encode(self)), populations.fingerprint, seed)
            kept[:] = kept or self._learn_twice(populations, seed)
        return self._fit(kept, data, find(population, populations), seed, notes)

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
        learned = self._learn_twice(Populations.of(suited, panel.regions, first), seed)
        return PanelFit({key: self._fit(learned, data, key, seed) for key, data in suited.items()}, left_out)

    def fitted_log_rates(self, fit: Fit) -> Array:
        return estimates_of(fit)["log_rate"]

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        found, data = estimates_of(fit), fit.data
        errors, ahead = spread.Spread.of(found, "step_sd"), spread.years_ahead(data, horizon)
        log_rates = errors.draw(data, horizon, draws, rng) + self._median(
            found, Populations.alone(data), horizon
        )
        log_rates += found["start_sd"][:, None] * errors.normal(data, rng, "walk", "start error", draws)
        log_rates += np.outer(found["drift_sd"], ahead) * errors.normal(
            data, rng, "trend", "drift error", draws
        )
        return log_rates + NOISE_SD * shared_normal(rng, "year", "cell noise", log_rates.shape, 2)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        found, data = estimates_of(fit), fit.data
        median = self._median(found, Populations.alone(data), horizon)
        sd = np.sqrt(_sampling_variance(found, spread.years_ahead(data, horizon)))
        return spread.Spread.of(found, "step_sd").widen(Marginals(median[None], sd, None, np.ones(1)), data)

    def _for_trial(self) -> Self:
        """A cheaper model with errors of the same size, for the fit that only measures them."""
        return self

    def _estimates(
        self, common: Any, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        """What `describe` gives, checked and completed."""
        checkpoint()
        sizes, zero = (
            [("age", population.ages.size), ("year", population.years.size)],
            ("age", 0.0 * population.ages),
        )
        match self.describe(common, population, key):
            case xr.Dataset(data_vars={"log_rate": table}) as found, Diagnostics() as verdict if [
                *table.sizes.items()
            ] == sizes:
                return xr.Dataset({"start_sd": zero, "drift_sd": zero, **found}), verdict
        raise FitError(
            f"{self.name}.describe must return an xarray Dataset and Diagnostics. The Dataset must have "
            f"log_rate with the dimensions {dict(sizes)}."
        )

    def _median(self, estimates: Mapping[str, Array], population: Populations, horizon: int) -> Array:
        """What `project` gives, checked."""
        median, shape = (
            np.asarray(self.project(estimates, population, horizon)),
            (population.ages.size, horizon),
        )
        if median.shape != shape or not np.isfinite(median).all():
            raise FitError(
                f"{self.name}.project must return finite log rates of the shape (age, year) = {shape}, but "
                f"it returned {'others' if median.shape == shape else median.shape}."
            )
        return median

    def _fit(
        self, learned: list[Any], data: MortalityData, key: Key | None, seed: int, notes: tuple[str, ...] = ()
    ) -> Fit:
        (count, common, trial, pooled), population = learned, Populations.alone(data)
        estimates, verdict = self._estimates(common, population, key)
        errors = pooled.for_population(trial and self._errors(*trial, population, key)).variables("step_sd")  # type: ignore[call-arg]
        if taken := errors.keys() & estimates.keys():
            raise FitError(
                f"{self.name}.describe uses the name {min(taken)}, which the intervals need. Rename it."
            )
        figures = {"populations": count, "in_panel": float(key is not None), **verdict.figures}
        verdict = replace(verdict, figures=figures, notes=verdict.notes + notes)
        return point_fit(self, data, estimates.assign(errors), verdict, seed)

    def _learn_twice(self, populations: Populations, seed: int) -> list[Any]:
        """How many populations there are, what they have in common, any trial, and the size of its errors."""
        years = populations.years[populations.known_years.any(axis=0)]
        trial, held_out = None, []
        if earlier := populations.within(populations.years < spread.first_held_out(years)):
            trial = self._for_trial().learn(earlier, seed), earlier
            held_out = [self._errors(*trial, populations.one(key), key) for key in earlier.keys]
        pooled = spread.calibrate(list(filter(None, held_out)), populations.middles)
        return [len(populations), self.learn(populations, seed), trial, pooled]

    def _errors(
        self, common: Any, earlier: Populations, population: Populations, key: Key | None
    ) -> spread.Errors | None:
        """Of the trial's forecast for one population; None if it has no years before or none after."""
        is_early = population.years <= earlier.years[-1]
        if not (before := population.within(is_early)) or not population.exposure[..., ~is_early].any():
            return None
        described = self._estimates(common, before, key if key in earlier.keys else None)[0]
        found = {str(name): values.values for name, values in described.items()}
        later = population.years > before.years[-1]
        expected = population.exposure[0][:, later] * np.exp(self._median(found, before, later.sum()))
        variance = _sampling_variance(found, population.years[later] - before.years[-1])
        return spread.Errors.of(population.deaths[0][:, later], expected, variance)


@lru_cache(maxsize=16)
def _kept(*question: object) -> list[Any]:
    """A place for what is learned from a reference, which every population that borrows from it shares."""
    return []


def _sampling_variance(estimates: Mapping[str, Array], ahead: np.ndarray) -> Array:
    """Of the log rate by (age, year): the model's own Poisson errors, and each cell's noise."""
    return estimates["start_sd"][:, None] ** 2 + np.outer(estimates["drift_sd"], ahead) ** 2 + NOISE_SD**2
