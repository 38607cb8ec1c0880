"""What the models of many populations share: panels, references, and errors measured on held-out years."""

import sys
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self, overload

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import options, spread
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.joint import shared_normal
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel, suitable
from stackmort.core.panel_fit import PanelFit
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.errors import FitError, InputError, UnsuitableDataError
from stackmort.models.panel.memo import MEMO
from stackmort.models.panel.populations import NOISE_SD, Populations
from stackmort.models.panel.reference import ReferencePanel, find
from stackmort.runtime.parallel import checkpoint
from stackmort.runtime.progress import bars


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

    @overload
    def fit(self, data: MortalityData, *, seed: int | None = None, progress: bool | None = None) -> Fit: ...

    @overload
    def fit(self, data: Panel, *, seed: int | None = None, progress: bool | None = None) -> PanelFit: ...

    def fit(
        self, data: MortalityData | Panel, *, seed: int | None = None, progress: bool | None = None
    ) -> Fit | PanelFit:
        """Fit one population, or every population of a panel at once.

        Parameters
        ----------
        seed
            Fixes the result. With none, one is drawn and kept as ``fit.seed``.
        progress
            Whether to show progress on stderr while a network trains. By default, only in a terminal.
        """
        shown = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
        with bars() if shown else nullcontext():
            return super().fit(data, seed=seed)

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
            self.reference.known_to(data)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        population = Populations.alone(data)
        if not isinstance(self.reference, ReferencePanel):
            return self._fit_one(population, data, population.keys[0], seed)
        # The data never join the reference, so a population that is in both is learned from once.
        populations, notes = self.reference.known_to(data)
        fit = self._fit_one(populations, data, find(population, populations), seed)
        return replace(fit, diagnostics=replace(fit.diagnostics, notes=fit.diagnostics.notes + notes))

    def fitted_log_rates(self, fit: Fit) -> Array:
        return fit.posterior["log_rate"].values[0, 0]

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        estimates, centre, ahead = self._future(fit, horizon)
        errors, ages = spread.Spread.from_values(estimates, "step_sd"), Populations.alone(fit.data).middles
        calibrated = errors.draw(ages, ahead, draws, rng)
        start = errors.lasting(estimates["start_sd"], ages, draws, rng, "walk", "start error")
        drift = errors.lasting(estimates["drift_sd"], ages, draws, rng, "trend", "drift error")
        noise = NOISE_SD * shared_normal(rng, "year", "cell noise", calibrated.shape, year_axis=2)
        return centre + (calibrated + start + drift * ahead + noise)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        estimates, centre, ahead = self._future(fit, horizon)
        calibrated = spread.Spread.from_values(estimates, "step_sd").variances(ahead)
        sd = np.sqrt(calibrated + _sampling_variance(estimates, ahead))
        return Marginals(np.broadcast_to(centre, sd.shape), sd, weights=spread.SCALE_WEIGHTS)

    def _for_trial(self) -> Self:
        """A cheaper model with errors of the same size, for the fit that only measures them."""
        return self

    def _future(self, fit: Fit, horizon: int) -> tuple[dict[str, Array], Array, Array]:
        """The estimates, the median log rates, and how far each year is from the last one observed."""
        estimates = {str(name): values.values[0, 0] for name, values in fit.posterior.data_vars.items()}
        population = Populations.alone(fit.data)
        unseen = population.years[-1] - population.years[population.known_years[0]][-1]
        return estimates, self._median(estimates, population, horizon), unseen + np.arange(1, horizon + 1)

    def _estimates(
        self, common: Any, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        """What `describe` gives, checked and completed."""
        described = self.describe(common, population, key)
        estimates = described[0] if isinstance(described, tuple) and len(described) == 2 else None
        sizes = [("age", population.ages.size), ("year", population.years.size)]
        if not (
            isinstance(estimates, xr.Dataset)
            and "log_rate" in estimates
            and list(estimates["log_rate"].sizes.items()) == sizes
        ):
            raise FitError(
                f"{self.name}.describe must return an xarray Dataset and Diagnostics. The Dataset must have "
                f"log_rate with the dimensions {dict(sizes)}."
            )
        absent = {
            name: ("age", 0.0 * population.ages) for name in ("start_sd", "drift_sd") if name not in estimates
        }
        return estimates.assign(absent), described[1]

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

    def estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        if self.reference is not None:
            raise InputError(
                "A model with a reference is fitted to one population. Leave it out to fit a panel."
            )
        suited, left_out = _suited_populations(panel, self.name, self.min_years)
        populations = Populations.of(suited, panel.regions, next(iter(suited.values())))
        return PanelFit(
            {key: self._fit_one(populations, data, key, seed) for key, data in suited.items()}, left_out
        )

    def _fit_one(self, populations: Populations, data: MortalityData, key: Key | None, seed: int) -> Fit:
        question = (
            type(self),
            repr(options.encode(replace(self, reference=None))),
            populations.fingerprint,
            seed,
        )
        common, trial, pooled = MEMO.get(question, lambda: self._learn_twice(populations, seed))
        population = Populations.alone(data)
        estimates, diagnostics = self._estimates(common, population, key)
        errors = pooled.for_population(trial and self._errors(*trial, population, key)).variables("step_sd")
        if taken := sorted(errors.keys() & estimates.keys()):
            raise FitError(
                f"{self.name}.describe uses the name {taken[0]}, which the intervals need. Rename it."
            )
        posterior = estimates.assign(errors).assign_coords(age=data.ages, year=data.years)
        figures = {"populations": len(populations), "in_panel": key is not None, **diagnostics.figures}
        diagnostics = replace(diagnostics, figures={name: float(value) for name, value in figures.items()})
        return Fit(self, data, posterior.copy(deep=True).expand_dims(chain=[0], draw=[0]), diagnostics, seed)

    def _learn_twice(
        self, populations: Populations, seed: int
    ) -> tuple[Any, tuple[Any, Populations] | None, spread.Spread]:
        years = populations.years[populations.known_years.any(axis=0)]
        earlier = populations.within(populations.years < spread.first_held_out(years))
        trial, held_out = None, []
        if earlier is not None:
            trial = self._for_trial().learn(earlier, seed), earlier
            rows = map(populations.keys.index, earlier.keys)
            held_out = [self._errors(*trial, populations.one(row), populations.keys[row]) for row in rows]
        pooled = spread.calibrate([errors for errors in held_out if errors], populations.middles)
        return self.learn(populations, seed), trial, pooled

    def _errors(
        self, common: Any, earlier: Populations, population: Populations, key: Key | None
    ) -> spread.Errors | None:
        """Of the trial's forecast for one population; None if it has no years before or none after."""
        checkpoint()
        before = population.within(population.years <= earlier.years[-1])
        if before is None or not population.known_years[0, population.years > earlier.years[-1]].any():
            return None
        described = self._estimates(common, before, key if key in earlier.keys else None)[0]
        estimates = {str(name): values.values for name, values in described.data_vars.items()}
        later = population.years > before.years[-1]
        ahead = np.arange(1, later.sum() + 1)
        expected = population.exposure[0][:, later] * np.exp(self._median(estimates, before, ahead.size))
        return spread.Errors.of(
            population.deaths[0][:, later], expected, _sampling_variance(estimates, ahead)
        )


def _sampling_variance(estimates: Mapping[str, Array], ahead: np.ndarray) -> Array:
    """Of the log rate by (age, year): the model's own Poisson errors, and each cell's noise."""
    return estimates["start_sd"][:, None] ** 2 + np.outer(estimates["drift_sd"], ahead) ** 2 + NOISE_SD**2


def _suited_populations(
    panel: Panel, model: str, fewest_years: int
) -> tuple[dict[Key, MortalityData], dict[Key, str]]:
    """The populations that can be fitted, and the reason for each of the others."""
    first_key, first = next(iter(panel.items()))

    def checked(key: Key, data: MortalityData) -> MortalityData:
        if not (np.array_equal(data.ages, first.ages) and np.array_equal(data.age_widths, first.age_widths)):
            raise InputError(
                f"{' '.join(key)} and {' '.join(first_key)} have different ages, and {model} needs the same "
                "ones for all. Choose those they share with panel.sel(age=...)."
            )
        if data.observed.values.any(axis=0).sum() < fewest_years:
            raise UnsuitableDataError(
                f"{model} needs at least {fewest_years} years with deaths and exposures."
            )
        return data

    suited, left_out = suitable(panel, model, checked)
    if (
        empty := first.ages[~np.any([data.observed.values.any(axis=1) for data in suited.values()], axis=0)]
    ).size:
        raise UnsuitableDataError(
            f"No population has data at age {empty[0]}, so {model} cannot forecast it. Leave the age out "
            "with panel.sel(age=...)."
        )
    return suited, left_out
