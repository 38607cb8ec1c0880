"""The interface that every mortality model implements."""

import inspect
import secrets
import warnings
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, ClassVar, Self, overload

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.bridge import MarginalLikelihood
from stackmort.core.fit import Fields, Fit
from stackmort.core.fitting import estimate_each, fit_panel_quietly, fit_quietly
from stackmort.core.marginals import Marginals
from stackmort.core.options import Options, given_options, within
from stackmort.core.outlook import Outlook
from stackmort.core.panel_fit import PanelFit
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key, Panel
from stackmort.errors import (
    ConvergenceWarning,
    InputError,
    StackmortWarning,
    UnsuitableDataError,
    require_integer,
)
from stackmort.runtime import progress


@dataclass(frozen=True)
class Purpose:
    """What a model is about to be fitted for. `MortalityModel.adapted_to` is given one."""

    #: The last year that may be known, in a backtest or in validation.
    origin: int | None = None
    #: Whether the fit will only be scored, so that a cheaper model with the same forecast will do.
    quick: bool = False
    #: The population's key, in a panel or a backtest.
    population: Key | None = None
    #: The first and last age that are needed of wider data. A wrapper does not pass these to its parts.
    ages: tuple[int, int] | None = None


@dataclass(frozen=True, eq=False, repr=False)
class MortalityModel(Options, ABC):
    """A model's structure and options. Fitting returns a new `Fit` and leaves the model as it was.

    To add a model, subclass this as a frozen dataclass and write `estimate` and `sample_log_rates`.
    Forecasting, scoring, saving and ensembles then work. These are all the other methods that it may write:

    - `check` refuses data that do not suit it.
    - `marginals` makes its densities exact in the tails.
    - `fitted_log_rates` gives it residuals, and a jump-off from the observed rates.
    - `posterior_log_rates` gives it a pointwise likelihood, for ArviZ.
    - `passing_shocks` and `outlook` tell passing shocks from the trend.
    - `log_marginal_likelihood` lets it be weighted by Bayesian model averaging.
    - `adapted_to` gives the model as it could have been made in an earlier year, or a cheaper one.
    - `data_to_learn` lets it learn from more ages than it forecasts.
    - `estimate_panel` fits the populations of a panel together, and `tie_sexes` joins two finished fits.
    - `fitted_as` lets members of an ensemble that differ only in how they forecast share one fit.

    The data that `estimate` gets may have missing cells and years, also at the end: passing shocks and
    incomplete last years are marked as missing beforehand, and the fading excess is added afterwards.

    A wrapper, such as `Ensemble` or `Relative`, holds other models in its fields. Its fit composes theirs
    in `Fit.distribution`, and is saved by `Fit.save_parts` and rebuilt by `restore`. Its draws, fitted
    rates, shocks and adaptations then follow from its parts.
    """

    #: Whether passing shocks, such as a pandemic, are kept out of the trend. False fits them like any year.
    exclude_shocks: bool = field(default=True, kw_only=True)

    #: The fewest years with data that the model can be fitted to.
    min_years: ClassVar[int] = 5
    #: False for a model that can be fitted to rates alone.
    needs_counts: ClassVar[bool] = True
    #: True for a model that implements `log_marginal_likelihood`.
    has_marginal_likelihood: ClassVar[bool] = False
    #: True for a model that implements `passing_shocks`.
    finds_shocks: ClassVar[bool] = False
    #: True for a model that draws through `joint.shared_normal`. Another's joint futures are `paired`.
    has_joint_form: ClassVar[bool] = False

    #: True for a model that can be fitted where an age has no data. For others, such ages are filled in.
    fills_ages: ClassVar[bool] = False
    #: True for a model whose fit mostly runs outside Python, as Stan does.
    runs_natively: ClassVar[bool] = False
    #: True for a `Wrapper`.
    is_wrapper: ClassVar[bool] = False

    @classmethod
    def migrate(cls, options: dict[str, Any]) -> dict[str, Any]:
        # Before format 4, only the models that find shocks themselves kept them out.
        return {"exclude_shocks": cls.is_wrapper or cls.finds_shocks} | options

    @property
    def name(self) -> str:
        """The model's label in weights, tables and reports."""
        return type(self).__name__

    @property
    def description(self) -> str:
        """What a report says of the model. By default it is the docstring of its class.

        The text before any section gives the equations. Sections named Priors and References may follow.
        """
        return inspect.cleandoc(type(self).__doc__ or "")

    @overload
    def fit(self, data: MortalityData, *, seed: int | None = None) -> Fit[Self]: ...

    @overload
    def fit(self, data: Panel, *, seed: int | None = None) -> PanelFit: ...

    def fit(self, data: MortalityData | Panel, *, seed: int | None = None) -> Fit[Self] | PanelFit:
        """Fit one population or all those of a panel, and warn if the fit did not converge.

        The same `seed` gives the same fit on any number of cores. With none, one is drawn and kept as
        ``fit.seed``.
        """
        with progress.task(f"Fitting {self.name}"):
            fitting = fit_panel_quietly if isinstance(data, Panel) else fit_quietly
            fit = fitting(self, data, resolve_seed(seed))  # type: ignore[arg-type]
        for note in fit.diagnostics.notes:
            warnings.warn(note, StackmortWarning, stacklevel=2)
        if problems := " ".join(fit.diagnostics.problems):
            warnings.warn(f"{self.name} did not converge. {problems}", ConvergenceWarning, stacklevel=2)
        return fit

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

    def posterior_log_rates(self, fit: Fit) -> Array:
        """The log rate in the fitted years under each draw of the posterior, as (chain, draw, age, year).

        Given these, the cells' deaths must be independent: Poisson, or negative binomial if the posterior has
        a ``dispersion`` for each draw.
        """
        raise InputError(
            f"{self.name} has no pointwise likelihood. That takes posterior draws under which the cells are "
            "independent, as the Stan models have. For an ensemble, use fit.members[name].to_arviz(). "
            "Any model can be compared by stackmort.backtest."
        )

    def passing_shocks(self, fit: Fit) -> tuple[int, ...]:
        """The fitted years whose deaths the model takes to be a passing shock, such as an epidemic."""
        return () if fit.excess is None else tuple(fit.excess["year"].values.tolist())

    def log_marginal_likelihood(self, fit: Fit) -> MarginalLikelihood:
        """The log of p(data | model), for a model with proper priors and a sampled posterior."""
        raise InputError(
            f"{self.name} has no marginal likelihood; only the Stan models have one. "
            "Compare it by leave-future-out validation instead."
        )

    def outlook(self, fit: Fit, horizon: int) -> Outlook | None:
        """The centre of the forecast taken apart into trend and shocks, for a model that finds shocks."""
        return None

    def adapted_to(self, purpose: Purpose) -> Self:
        """The model to fit for a purpose. By default, any models in its fields are adapted."""
        holders = {name: value for name, value in given_options(self).items() if models_in(value)}
        return replace(self, **_adapted(holders, replace(purpose, ages=None))) if holders else self

    def data_to_learn(self, data: MortalityData, wanted: MortalityData) -> MortalityData:
        """The part of `data` to fit, when the ages of its part `wanted` are to be forecast."""
        return wanted

    def fitted_as(self) -> "MortalityModel":
        """The model whose fit serves this one too. Members of an ensemble that name the same one share it."""
        return self

    def tie_sexes(self, men: Fit, women: Fit) -> tuple[Fit, Fit]:
        """A country's two fits, changed so that their futures cohere."""
        return men, women

    def reweigh_together(self, fits: Sequence[Any], weighting: Any) -> Sequence[Fit]:
        """Do the work of `PanelFit.reweighted`."""
        raise InputError(f"{self.name} has no weights to change. Only an Ensemble has.")

    def save_together(self, trees: Sequence[xr.DataTree]) -> None:
        """Take out of a panel's saved fits what they have in common, before they are written."""

    def restore(self, fields: Fields, tree: xr.DataTree) -> Fit:
        """Rebuild a saved fit from its `fields`, and from what its `Fit.save_parts` wrote."""
        return Fit(*fields)

    def estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        """Do the work of `fit` on a panel. By default each population is fitted as it would be alone."""
        models = {key: self.adapted_to(Purpose(population=key)) for key in panel}
        return estimate_each(models, panel, seed, self.name)


def models_in(value: object) -> list[MortalityModel]:
    """The models that a value is or holds, however deep."""
    return [part for part in within(value) if isinstance(part, MortalityModel)]


def _adapted(value: Any, purpose: Purpose) -> Any:
    if isinstance(value, Mapping):
        return {key: _adapted(part, purpose) for key, part in value.items()}
    if isinstance(value, tuple | list):
        return type(value)(_adapted(part, purpose) for part in value)
    return value.adapted_to(purpose) if isinstance(value, MortalityModel) else value


def resolve_seed(seed: int | None) -> int:
    """The given seed, or a fresh one that is short enough to type."""
    if seed is None:
        return secrets.randbelow(10**9)
    require_integer("seed", seed, minimum=0)
    return int(seed)
