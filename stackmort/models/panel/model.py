"""What the models of many populations share: panels, references, and errors measured on held-out years."""

import sys
import warnings
from abc import abstractmethod
from collections.abc import Mapping
from contextlib import nullcontext
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, overload

import numpy as np
import xarray as xr

from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.likelihood import Array
from stackmort.core.marginals import Marginals
from stackmort.core.model import MortalityModel, resolve_seed
from stackmort.core.panel_fit import PanelFit
from stackmort.core.parallel import checkpoint, serial_blas
from stackmort.core.progress import listening
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.data.words import listing
from stackmort.errors import ConvergenceWarning, InputError, StackmortWarning, UnsuitableDataError
from stackmort.models.panel import spread
from stackmort.models.panel.bar import Bar
from stackmort.models.panel.memo import MEMO
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.reference import ReferencePanel, find

HELD_OUT_YEARS = 10


@dataclass(frozen=True)
class Estimates:
    """One population's part of a fit.

    `variables` maps each name to its dimensions and values. Among them are ``log_rate``, the fitted table,
    and ``start_sd`` and ``drift_sd``, the Poisson errors by age of its last year and of its slope.
    """

    variables: Mapping[str, tuple[tuple[str, ...], Any]]
    diagnostics: Diagnostics
    coords: Mapping[str, Any] = field(default_factory=dict)

    @property
    def values(self) -> dict[str, Array]:
        return {name: np.asarray(values) for name, (_, values) in self.variables.items()}


@dataclass(frozen=True, kw_only=True, repr=False)
class PanelModel(MortalityModel):
    """A model that learns from many populations, and then describes each of them or a stranger.

    It is fitted twice: without the last years, to measure its errors on them, and to all the years.
    """

    reference: Panel | ReferencePanel | None = None

    _panel_fit_class: ClassVar[type[PanelFit]] = PanelFit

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
            Whether to draw a bar on stderr while a network trains. By default, only in a terminal.
        """
        shown = bool(sys.stderr and sys.stderr.isatty()) if progress is None else progress
        with listening(Bar()) if shown else nullcontext():
            if not isinstance(data, Panel):
                return super().fit(data, seed=seed)
            with serial_blas:
                fits = self._fit_panel(data, resolve_seed(seed))
        for reason in dict.fromkeys(fits.left_out.values()):
            names = listing([" ".join(key) for key, why in fits.left_out.items() if why == reason])
            warnings.warn(f"Left out: {names}. {reason}", StackmortWarning, stacklevel=2)
        for note in dict.fromkeys(note for fit in fits.values() for note in fit.diagnostics.notes):
            warnings.warn(note, StackmortWarning, stacklevel=2)
        for problem in dict.fromkeys(each for fit in fits.values() for each in fit.diagnostics.problems):
            warnings.warn(f"{self.name} did not converge. {problem}", ConvergenceWarning, stacklevel=2)
        return fits

    def check(self, data: MortalityData) -> None:
        super().check(data)
        if isinstance(self.reference, ReferencePanel):
            self.reference.known_to(data)

    def estimate(self, data: MortalityData, seed: int) -> Fit:
        own = Populations.alone(data)
        if not isinstance(self.reference, ReferencePanel):
            return self._fit_one(own, data, own.keys[0], seed)
        # The data never join the reference, so a population that is in both is learned from once.
        populations, notes = self.reference.known_to(data)
        fit = self._fit_one(populations, data, find(own, populations), seed)
        return replace(fit, diagnostics=replace(fit.diagnostics, notes=fit.diagnostics.notes + notes))

    def fitted_log_rates(self, fit: Fit) -> Array:
        return fit.posterior["log_rate"].values[0, 0]

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        found, centre, ahead = self._future(fit, horizon)
        return centre + spread.draw_errors(found, Populations.alone(fit.data).middles, ahead, draws, rng)

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        return spread.marginals(*self._future(fit, horizon))

    @abstractmethod
    def _learn(self, populations: Populations, seed: int, *, trial: bool) -> Any:
        """What the populations have in common. A `trial` is the fit that only measures errors."""

    @abstractmethod
    def _describe(self, common: Any, own: Populations, key: Key | None) -> Estimates:
        """One population's estimates over its own years. `key` is None if it was not learned from."""

    @abstractmethod
    def _project(self, found: Mapping[str, Array], own: Populations, horizon: int) -> Array:
        """The median log rate by (age, year) in the years after those of `own`."""

    def _future(self, fit: Fit, horizon: int) -> tuple[dict[str, Array], Array, Array]:
        """The estimates, the median log rates, and how far each year is from the last one observed."""
        found = {str(name): values.values[0, 0] for name, values in fit.posterior.data_vars.items()}
        own = Populations.alone(fit.data)
        ahead = own.years[-1] - own.years[own.known_years[0]][-1] + np.arange(1, horizon + 1)
        return found, self._project(found, own, horizon), ahead

    def _fit_panel(self, panel: Panel, seed: int) -> PanelFit:
        if self.reference is not None:
            raise InputError(
                "A model with a reference is fitted to one population. Leave it out to fit a panel."
            )
        suited, left_out = suited_populations(panel, self.name, self.min_years)
        populations = Populations.of(suited, panel.regions, next(iter(suited.values())))
        return PanelFit(
            {key: self._fit_one(populations, data, key, seed) for key, data in suited.items()}, left_out
        )

    def _fit_one(self, populations: Populations, data: MortalityData, key: Key | None, seed: int) -> Fit:
        question = (replace(self, reference=None), populations.fingerprint, seed)
        common, trial, pooled = MEMO.get(question, lambda: self._learn_twice(populations, seed))
        own = Populations.alone(data)
        estimates = self._describe(common, own, key)
        errors = trial and self._errors(*trial, own, key)
        variables = {**estimates.variables, **pooled.for_population(errors)}
        posterior = xr.Dataset(variables, {"age": data.ages, "year": data.years, **estimates.coords})
        figures = {
            "populations": len(populations),
            "in_panel": key is not None,
            **estimates.diagnostics.figures,
        }
        diagnostics = replace(estimates.diagnostics, figures={name: float(v) for name, v in figures.items()})
        return Fit(self, data, posterior.copy(deep=True).expand_dims(chain=[0], draw=[0]), diagnostics, seed)

    def _learn_twice(
        self, populations: Populations, seed: int
    ) -> tuple[Any, tuple[Any, Populations] | None, spread.Spread]:
        years = populations.years[populations.known_years.any(axis=0)]
        earlier = populations.within(populations.years < years[-min(HELD_OUT_YEARS, years.size // 3)])
        trial, errors = None, []
        if earlier is not None:
            trial = self._learn(earlier, seed, trial=True), earlier
            rows = map(populations.keys.index, earlier.keys)
            errors = [self._errors(*trial, populations.one(row), populations.keys[row]) for row in rows]
        pooled = spread.calibrate([each for each in errors if each], populations.middles)
        return self._learn(populations, seed, trial=False), trial, pooled

    def _errors(
        self, common: Any, earlier: Populations, own: Populations, key: Key | None
    ) -> spread.Errors | None:
        """Of the trial's forecast for one population; None if it has no years before or none after."""
        checkpoint()
        before = own.within(own.years <= earlier.years[-1])
        if before is None or not own.known_years[0, own.years > earlier.years[-1]].any():
            return None
        found = self._describe(common, before, key if key in earlier.keys else None).values
        later = own.years > before.years[-1]
        expected = own.exposure[0][:, later] * np.exp(self._project(found, before, int(later.sum())))
        return spread.Errors.of(own.deaths[0][:, later], expected, found)


def suited_populations(
    panel: Panel, model: str, fewest_years: int
) -> tuple[dict[Key, MortalityData], dict[Key, str]]:
    """The populations that can be fitted, and the reason for each of the others."""
    suited, left_out = {}, {}
    first_key, first = next(iter(panel.items()))
    for key, data in panel.items():
        if not (np.array_equal(data.ages, first.ages) and np.array_equal(data.age_widths, first.age_widths)):
            raise InputError(
                f"{' '.join(key)} and {' '.join(first_key)} have different ages, and {model} needs the same "
                "ones for all. Choose those they share with panel.sel(age=...)."
            )
        if data.observed.values.any(axis=0).sum() >= fewest_years:
            suited[key] = data
        else:
            left_out[key] = f"{model} needs at least {fewest_years} years with deaths and exposures."
    if not suited:
        raise UnsuitableDataError(
            f"{left_out[first_key]} No population of the panel has them; give more years."
        )
    if (
        empty := first.ages[~np.any([data.observed.values.any(axis=1) for data in suited.values()], axis=0)]
    ).size:
        raise UnsuitableDataError(
            f"No population has data at age {empty[0]}, so {model} cannot forecast it. Leave the age out "
            "with panel.sel(age=...)."
        )
    return suited, left_out
