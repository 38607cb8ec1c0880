"""A model fitted to data."""

import json
from dataclasses import asdict, dataclass, field, replace
from functools import cached_property, partial
from typing import Any, Generic, Self, TypeVar

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.core import in_sample, options, storage
from stackmort.core.bridge import MarginalLikelihood
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.forecast import Forecast, JumpOff, draw_forecast, extent
from stackmort.core.plausibility import warn_of_doubts
from stackmort.core.predictive import OfModel, Predictive, Shifted
from stackmort.core.screening import fading
from stackmort.core.summary import summarise_posterior
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData, from_dataset, to_dataset
from stackmort.errors import InputError, require_choice, require_integer
from stackmort.runtime.files import PathLike
from stackmort.runtime.parallel import serial_blas

#: The class of a fit's `MortalityModel`.
Model = TypeVar("Model", bound=Any)
#: The fields that every fit has.
Fields = tuple[Any, MortalityData, xr.Dataset, Diagnostics, int]
MAX_HORIZON = 300
MAX_FORECAST_VALUES = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[Model]):
    """A model, the data it was fitted to, and what was learned.

    Attributes
    ----------
    posterior
        Parameters by (chain, draw, ...). A point estimate has one chain of one draw.
    diagnostics
        Whether the fit converged, and the figures behind that.
    seed
        The seed that reproduces the fit.
    excess
        What passing shocks added to the log rates, by (age, year), if they were kept from the model. Those
        years are missing in `data`.
    with_shocks
        In that case, the data with those years still in. Otherwise both are None.
    """

    model: Model
    data: MortalityData
    posterior: xr.Dataset
    diagnostics: Diagnostics
    seed: int
    excess: xr.DataArray | None = field(default=None, kw_only=True)
    with_shocks: MortalityData | None = field(default=None, kw_only=True)
    #: What `OfModel` has worked out already. Ensembles and reports ask a fit the same few questions.
    answers: dict[str, dict[object, Any]] = field(default_factory=dict, init=False)

    @cached_property
    def shocks(self) -> tuple[int, ...]:
        """The years that were taken for a passing shock, and kept out of the trend."""
        return self.model.passing_shocks(self)

    def forecast(
        self, horizon: int = 10, *, draws: int = 4000, seed: int | None = None, jump_off: JumpOff = "fitted"
    ) -> Forecast[Self]:
        """Forecast the `horizon` years after the data. A `PlausibilityWarning` says if it is not believable.

        Parameters
        ----------
        draws
            How many futures to draw. Each is coherent over all ages and years.
        seed
            By default the fit's own, so that a fit always forecasts the same.
        jump_off
            ``"observed"`` moves each age's forecast by the model's error in the last year with data, so
            that it starts from the observed rate. An age with no deaths in that year is not moved.
        """
        seed = self.seed if seed is None else seed
        check_forecast(horizon, draws, self.all_data.ages.size, seed, jump_off)
        forecast = draw_forecast(self, self.distribution(jump_off), horizon, draws, seed, jump_off)
        warn_of_doubts(forecast)
        return forecast

    def distribution(self, jump_off: JumpOff = "fitted") -> Predictive:
        """The predictive distribution that `forecast` draws from."""
        own: Predictive = OfModel(self.data, self)
        if self.excess is not None:
            past = self.excess.reindex(year=self.data.years, fill_value=0).values
            own = Shifted(self.data, own, course=partial(fading, self.excess, self.data), past_shocks=past)
        return own if jump_off == "fitted" else from_observed(self, own)

    @cached_property
    def all_data(self) -> MortalityData:
        """The data, followed by any older ages that are forecast for the sake of life tables."""
        return self.distribution().data

    @property
    def fitted_rates(self) -> xr.DataArray | None:
        """The model's central rates by (age, year) in the fitted years, or None if it has none."""
        log_rates = self.model.fitted_log_rates(self)
        return None if log_rates is None else self.data.rates.copy(data=np.exp(log_rates))

    @property
    def underlying_rates(self) -> xr.DataArray | None:
        """As `fitted_rates`, but without passing shocks, and at the ages of `all_data`."""
        log_rates = (distribution := self.distribution()).past(shocks=False)
        return None if log_rates is None else distribution.data.rates.copy(data=np.exp(log_rates))

    @property
    def residuals(self) -> xr.DataArray | None:
        """Poisson deviance residuals of `fitted_rates` by (age, year), or None if the model has none.

        They are positive where more died than was fitted, and NaN in a missing cell. Their spread is above 1
        where deaths vary more than Poisson counts. For rates alone they are log(observed / fitted).
        """
        fitted = self.fitted_rates
        return None if fitted is None else in_sample.residuals(self.data, fitted)

    def summary(self, level: float = 0.95) -> pd.DataFrame:
        """A row for each parameter: its ``mean``, the ends of its central interval, and R-hat.

        A point estimate has no interval, and a single chain has no R-hat.
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, such as 0.95, but it is {level!r}.")
        return summarise_posterior(self.posterior, level)

    def to_arviz(self) -> xr.DataTree:
        """The fit as ArviZ takes it, for ``loo``, ``compare`` and its plots. The Stan models have this.

        The groups are ``posterior``, and ``deaths`` in ``log_likelihood``, ``posterior_predictive`` and
        ``observed_data``. Deaths are by age and year, or by ``cell`` if some cells of a year are missing.
        Leaving one cell out tests how a model fills gaps, and not how it forecasts: `backtest` does that.
        """
        return in_sample.arviz_tree(
            self.data, self.posterior, self.model.posterior_log_rates(self), self.seed
        )

    def log_marginal_likelihood(self) -> MarginalLikelihood:
        """The log of p(data | model) with its Monte Carlo error. Only the Stan models have one."""
        with serial_blas:
            return self.model.log_marginal_likelihood(self)

    def save(self, path: PathLike) -> None:
        """Write the fit, its data, options and seed to a netCDF file that `stackmort.load` opens."""
        storage.write_tree(fit_to_tree(self), path)

    def facts(self) -> list[tuple[str, str]]:
        """The rows of both reprs of a fit."""
        data, diagnostics = self.data, self.diagnostics
        figures = ", ".join(f"{name}={value:.5g}" for name, value in diagnostics.figures.items())
        verdict = diagnostics.verdict
        return [
            ("Data", extent(data, display.year_range(data))),
            ("Seed", str(self.seed)),
            ("Diagnostics", f"{verdict} ({figures})" if figures else verdict),
            *(("Problem", problem) for problem in diagnostics.problems),
            *(("Note", note) for note in diagnostics.notes),
        ]

    def save_parts(self, tree: xr.DataTree) -> None:
        """Add to a saved fit what a subclass holds besides. `MortalityModel.restore` reads it back."""

    def __repr__(self) -> str:
        return "\n  ".join([f"Fit of {self.model!r}", *(f"{name}: {value}" for name, value in self.facts())])

    def _repr_html_(self) -> str:
        return display.html_table(f"Fit of {self.model!r}", self.facts())


def from_observed(fit: Fit, distribution: Predictive) -> Shifted:
    """The distribution, moved at each age by the model's error in the last year with data."""
    if (fitted := fit.model.fitted_log_rates(fit)) is None:
        raise InputError(
            f"{fit.model.name} has no fitted rates to compare with the observed ones. "
            "Use jump_off='fitted', or give the model a fitted_log_rates method."
        )
    rates = fit.data.rates.values
    level = np.zeros((distribution.data.ages.size, 1))
    last = np.flatnonzero(np.isfinite(rates).any(axis=0))[-1]
    usable = np.flatnonzero((rates[:, last] > 0) & np.isfinite(fitted[:, last]))
    level[usable, 0] = np.log(rates[usable, last]) - fitted[usable, last]
    return Shifted(distribution.data, distribution, level)


def check_forecast(horizon: int, draws: int, ages: int, seed: int, jump_off: str) -> None:
    """Refuse bad arguments of a forecast."""
    check_forecast_size(horizon, draws, ages)
    require_choice("jump_off", jump_off, ("fitted", "observed"))
    require_integer("seed", seed, minimum=0)


def check_forecast_size(horizon: int, draws: int, ages: int) -> None:
    """Refuse a forecast that is not possible, or that would exhaust the memory."""
    require_integer("horizon", horizon)
    require_integer("draws", draws)
    if horizon > MAX_HORIZON:
        raise InputError(f"The horizon is {horizon} years, and the limit is {MAX_HORIZON}. Shorten it.")
    if int(draws) * int(horizon) * ages > MAX_FORECAST_VALUES:
        raise InputError(
            f"{draws:,} draws x {ages} ages x {horizon} years is over the limit of {MAX_FORECAST_VALUES:,} "
            f"values. Ask for at most {MAX_FORECAST_VALUES // (ages * horizon):,} draws, or fewer years."
        )


def fit_to_tree(fit: Fit) -> xr.DataTree:
    """A fit as the groups of a netCDF file."""
    figures = {name: float(value) for name, value in fit.diagnostics.figures.items()}
    attrs = {
        "model": json.dumps(options.encode(fit.model)),
        "seed": str(fit.seed),
        "diagnostics": json.dumps({**asdict(fit.diagnostics), "figures": figures}),
    }
    groups = {"/": xr.Dataset(attrs=attrs), "data": to_dataset(fit.data), "posterior": fit.posterior}
    tree = xr.DataTree.from_dict(groups | options.arrays_in(fit.model))
    if fit.excess is not None and fit.with_shocks:
        tree["excess"] = fit.excess.to_dataset()
        tree["with_shocks"] = to_dataset(fit.with_shocks)
    fit.save_parts(tree)
    return tree


def fit_from_tree(tree: xr.DataTree) -> Fit:
    """Rebuild a fit, as the class that its model returns."""
    diagnostics = json.loads(tree.attrs["diagnostics"])
    fields = (
        options.decode(json.loads(tree.attrs["model"]), tree),
        from_dataset(tree["data"].to_dataset()),
        tree["posterior"].to_dataset(),
        Diagnostics(diagnostics["figures"], tuple(diagnostics["problems"]), tuple(diagnostics["notes"])),
        int(tree.attrs["seed"]),
    )
    fit = fields[0].restore(fields, tree)
    if "excess" not in tree.children:
        return fit
    return replace(
        fit,
        excess=tree["excess"].to_dataset()["excess"],
        with_shocks=from_dataset(tree["with_shocks"].to_dataset()),
    )
