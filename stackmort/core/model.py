"""The interface that every mortality model implements."""

import secrets
import warnings
from abc import ABC, abstractmethod
from typing import ClassVar, Self, overload

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core import progress
from stackmort.core.anchor import Anchor
from stackmort.core.bridge import MarginalLikelihood
from stackmort.core.excess import Excess
from stackmort.core.fit import Fit
from stackmort.core.marginals import Marginals
from stackmort.core.options import Options
from stackmort.core.panel_fit import PanelFit
from stackmort.core.parallel import map_cores, serial_blas
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.errors import (
    ConvergenceWarning,
    InputError,
    StackmortWarning,
    UnsuitableDataError,
    require_integer,
)


class MortalityModel(Options, ABC):
    """A model's structure and options. Fitting returns a new `Fit` and leaves the model as it was.

    To add a model, subclass this as a frozen dataclass and write `estimate` and `sample_log_rates`.
    Forecasting, scoring, saving and ensembles then work. `marginals` makes its densities exact in the
    tails, and `fitted_log_rates` gives it residuals and a jump-off from the observed rates.
    """

    #: The fewest years with data that the model can be fitted to.
    min_years: ClassVar[int] = 5
    #: False for a model that can be fitted to rates alone.
    needs_counts: ClassVar[bool] = True
    #: True for a model that implements `log_marginal_likelihood`.
    has_marginal_likelihood: ClassVar[bool] = False
    #: True for a model that implements `passing_shocks`.
    finds_shocks: ClassVar[bool] = False
    #: True for a model whose futures are shared between the populations of a panel.
    has_joint_form: ClassVar[bool] = False
    _fit_class: ClassVar[type[Fit]] = Fit

    @property
    def name(self) -> str:
        """The model's label in weights, tables and reports."""
        return type(self).__name__

    @overload
    def fit(self, data: MortalityData, *, seed: int | None = None) -> Fit[Self]: ...

    @overload
    def fit(self, data: Panel, *, seed: int | None = None) -> PanelFit: ...

    def fit(self, data: MortalityData | Panel, *, seed: int | None = None) -> Fit[Self] | PanelFit:
        """Fit one population or all those of a panel, and warn if the fit did not converge.

        The same `seed` gives the same fit on any number of cores. With none, one is drawn and kept as
        ``fit.seed``.
        """
        if not isinstance(data, Panel):
            fit = self._fit_quietly(data, resolve_seed(seed))
            _warn(_warnings(fit))
            return fit
        with serial_blas:
            fits = self._estimate_panel(data, resolve_seed(seed))
        _warn(_panel_warnings(fits))
        return fits

    def check(self, data: MortalityData) -> None:
        """Raise `UnsuitableDataError` if the model does not suit these data. Overrides call this first."""
        if self.needs_counts and not data.has_counts:
            raise UnsuitableDataError(
                f"{self.name} needs deaths and exposures, and these data have no cell with both. "
                "Add a file of deaths or of exposures, or choose a model that needs rates alone."
            )
        known = data.rates.notnull().values
        if (years := int(known.any(axis=0).sum())) < self.min_years:
            raise UnsuitableDataError(
                f"{self.name} needs at least {self.min_years} years of data, and "
                f"{data.years[0]}-{data.years[-1]} has {years}. Give it more years."
            )
        if (empty := data.ages[~known.any(axis=1)]).size:
            others = (
                data.ages[data.ages < empty[0]]
                if empty[0] > data.ages[0]
                else data.ages[data.ages > empty[-1]]
            )
            remedy = f", for example with --ages {others[0]}-{others[-1]}" if others.size else ""
            raise UnsuitableDataError(
                f"Age {empty[0]} has no data in {data.years[0]}-{data.years[-1]}, so {self.name} cannot "
                f"forecast it. Leave the age out{remedy}."
            )

    @abstractmethod
    def estimate(self, data: MortalityData, seed: int) -> Fit:
        """Do the work of `fit`, on data that passed `check`.

        Everything that a forecast needs goes into the fit's ``posterior``, since that is what is saved.
        Report trouble in its `Diagnostics`; `fit` raises the warnings.
        """

    @abstractmethod
    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        """Draw futures of the log rate, as (draw, age, year), for the `horizon` years after the data.

        These are the rates that cells really experience: with overdispersion, without Poisson noise.
        """

    def marginals(self, fit: Fit, horizon: int) -> Marginals:
        """The distribution that `sample_log_rates` draws from, cell by cell. It must not be random.

        By default draws are smoothed with a kernel. A model whose future log rate is Gaussian given its
        parameters should say so instead.
        """
        rng = np.random.default_rng(fit.seed)
        return Marginals.from_draws(self.sample_log_rates(fit, horizon, 2000, rng))

    def fitted_log_rates(self, fit: Fit) -> Array | None:
        """The model's central log rate by (age, year) in the fitted years, or None if it has none."""
        return None

    def passing_shocks(self, fit: Fit) -> tuple[int, ...]:
        """The fitted years whose deaths the model takes to be a passing shock, such as an epidemic."""
        return ()

    def log_marginal_likelihood(self, fit: Fit) -> MarginalLikelihood:
        """The log of p(data | model), for a model with proper priors and a sampled posterior."""
        raise InputError(
            f"{self.name} has no marginal likelihood; only the Stan models have one. "
            "Compare it by leave-future-out validation instead."
        )

    def _known_at(self, origin: int) -> Self:
        """The model as it could have been made in that year. Backtests and validation fit this one."""
        return self

    def _for_validation(self) -> Self:
        """A cheaper model with the same forecast, for a fit that is only scored."""
        return self

    def _ages_to_learn(self, data: MortalityData, wanted: MortalityData) -> MortalityData:
        """The part of `data` to fit, when the ages of its part `wanted` are to be forecast."""
        return wanted

    def _for_ages(self, first: int, last: int) -> Self:
        """The model set to forecast these ages of wider data, if it can be and has not chosen its own."""
        return self

    def _anchor(self, fit: Fit, horizon: int) -> Anchor:
        """The centre of the forecast, as an ensemble with an anchor needs it."""
        return Anchor(np.sum([weight * part._centre() for weight, part in fit._mixture(horizon)], axis=0))

    def _underlying_log_rates(self, fit: Fit) -> Array | None:
        """As `fitted_log_rates`, without passing shocks."""
        return self.fitted_log_rates(fit)

    def _excess(self, fit: Fit, horizon: int, ages: NDArray[np.int64]) -> Excess | None:
        """The excess deaths at these ages, for a model that finds shocks."""
        return None

    def _estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        """Fit each population as it would be fitted alone."""
        suited, left_out = {}, {}
        for key, data in panel.items():
            try:
                self.check(data)
                suited[key] = data
            except UnsuitableDataError as error:
                left_out[key] = str(error)
        if not suited:
            key, reason = next(iter(left_out.items()))
            raise UnsuitableDataError(
                f"{self.name} suits no population of the panel. {' '.join(key)}: {reason}"
            )
        with progress.task("Populations", len(suited)) as advance:

            def estimate(data: MortalityData) -> Fit:
                fit = self._fit_quietly(data, seed)
                advance()
                return fit

            fits = map_cores(estimate, list(suited.values()))
        return PanelFit(dict(zip(suited, fits, strict=True)), left_out)

    def _fit_quietly(self, data: MortalityData, seed: int) -> Fit:
        require_data(data)
        self.check(data)
        with serial_blas:
            return self.estimate(data, seed)


def _warnings(fit: Fit) -> list[StackmortWarning]:
    notices = [StackmortWarning(note) for note in fit.diagnostics.notes]
    if not fit.diagnostics.ok:
        problems = " ".join(fit.diagnostics.problems)
        notices.append(ConvergenceWarning(f"{fit.model.name} did not converge. {problems}"))
    return notices


def _panel_warnings(fits: PanelFit) -> list[StackmortWarning]:
    """Each warning once, with the populations that it is about unless it is about all."""
    about: dict[tuple[type[StackmortWarning], str], list[Key]] = {}
    for key, fit in fits.items():
        for notice in _warnings(fit):
            about.setdefault((type(notice), str(notice)), []).append(key)
    notices = [
        StackmortWarning(
            f"Left out: {_names([k for k, why in fits.left_out.items() if why == reason])}. {reason}"
        )
        for reason in dict.fromkeys(fits.left_out.values())
    ]
    for (category, text), keys in about.items():
        notices.append(category(text if len(keys) == len(fits) else f"{_names(keys)}: {text}"))
    return notices + [StackmortWarning(note) for note in fits._joint_notes()]


def _names(keys: list[Key]) -> str:
    shown = ", ".join(" ".join(key) for key in keys[:6])
    return shown if len(keys) <= 6 else f"{shown} and {len(keys) - 6} more"


def _warn(notices: list[StackmortWarning]) -> None:
    for notice in notices:
        warnings.warn(notice, stacklevel=3)


def require_data(data: object) -> None:
    """Refuse anything but `MortalityData`."""
    if not isinstance(data, MortalityData):
        raise InputError(
            f"Expected MortalityData, but got {type(data).__name__}. Make it with stackmort.read(...) or "
            "stackmort.MortalityData(deaths, exposure)."
        )


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one that is short enough to type."""
    if seed is None:
        return secrets.randbelow(10**9)
    require_integer("seed", seed, minimum=0)
    return int(seed)
