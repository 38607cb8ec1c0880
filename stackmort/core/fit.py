"""A model fitted to data."""

import json
from dataclasses import asdict, dataclass, replace
from typing import Any, Generic, Self, TypeVar

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import options, storage
from stackmort.core.bridge import MarginalLikelihood
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.excess import Excess
from stackmort.core.forecast import Forecast, JumpOff
from stackmort.core.joint import is_joint
from stackmort.core.marginals import Marginals, mixture_log_density
from stackmort.core.parallel import serial_blas
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError, require_choice, require_integer
from stackmort.files import PathLike

#: The class of a fit's `MortalityModel`.
Model = TypeVar("Model", bound=Any)
MAX_HORIZON = 300
MAX_FORECAST_VALUES = 200_000_000


@dataclass(frozen=True, eq=False, repr=False)
class Fit(Generic[Model]):
    """A model, the data it was fitted to, and what was learned.

    Attributes
    ----------
    posterior
        Parameters by (chain, draw, ...), ready for ArviZ. A point estimate has one chain of one draw.
    diagnostics
        Whether the fit converged, and the figures behind that.
    seed
        The seed that reproduces the fit.
    """

    model: Model
    data: MortalityData
    posterior: xr.Dataset
    diagnostics: Diagnostics
    seed: int

    def forecast(
        self, horizon: int = 10, *, draws: int = 4000, seed: int | None = None, jump_off: JumpOff = "fitted"
    ) -> Forecast[Self]:
        """Forecast the `horizon` years after the data.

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
        # The extra key keeps this stream apart from the one that the same seed gave to the fit.
        rng = np.random.default_rng(np.random.SeedSequence(seed, spawn_key=(0xF0,)))
        return self._forecast(horizon, draws, rng, seed, jump_off)

    @property
    def fitted_rates(self) -> xr.DataArray | None:
        """The model's central rates by (age, year) in the fitted years, or None if it has none."""
        log_rates = self.model.fitted_log_rates(self)
        return None if log_rates is None else self.data.rates.copy(data=np.exp(log_rates))

    def log_marginal_likelihood(self) -> MarginalLikelihood:
        """The log of p(data | model) with its Monte Carlo error. Only the Stan models have one."""
        with serial_blas:
            return self.model.log_marginal_likelihood(self)

    def save(self, path: PathLike) -> None:
        """Write the fit, its data, options and seed to a netCDF file that `stackmort.load` opens."""
        storage.write_tree(self._to_tree(), path)

    def __repr__(self) -> str:
        return "\n  ".join([f"Fit of {self.model!r}", *(f"{name}: {value}" for name, value in self._facts())])

    def _repr_html_(self) -> str:
        return display.html_table(f"Fit of {self.model!r}", self._facts())

    def _facts(self) -> list[tuple[str, str]]:
        """The rows of both reprs."""
        data, diagnostics = self.data, self.diagnostics
        extent = [data.name, data.sex, f"ages {display.age_range(data)}", display.year_range(data)]
        figures = ", ".join(f"{name}={value:.5g}" for name, value in diagnostics.figures.items())
        verdict = "converged" if diagnostics.ok else "NOT converged"
        return [
            ("Data", ", ".join(filter(None, extent))),
            ("Seed", str(self.seed)),
            ("Diagnostics", f"{verdict} ({figures})" if figures else verdict),
            *(("Problem", problem) for problem in diagnostics.problems),
            *(("Note", note) for note in diagnostics.notes),
        ]

    @property
    def all_data(self) -> MortalityData:
        """The data, followed by any older ages that are forecast for the sake of life tables."""
        return self.data

    @property
    def underlying_rates(self) -> xr.DataArray | None:
        """The fitted rates of `all_data` without passing shocks, or None if the model has none."""
        log_rates = self.model._underlying_log_rates(self)
        return None if log_rates is None else self.all_data.rates.copy(data=np.exp(log_rates))

    def _excess(self, horizon: int) -> Excess | None:
        """The excess deaths at the fit's ages and their fading, or None if the model knows of no shocks."""
        return self.model._excess(self, horizon, self.data.ages)

    def _drawn_apart(self) -> list[str]:
        """The names of the models behind the forecast that have no joint form."""
        return [] if self.model.has_joint_form else [self.model.name]

    def _forecast(
        self, horizon: int, draws: int, rng: np.random.Generator, seed: int, jump_off: JumpOff
    ) -> Forecast[Self]:
        with serial_blas:
            rates = self._draw_rates(horizon, draws, rng, jump_off)
        return Forecast._of(rates, self.data.ages.size, self, seed, jump_off, is_apart=not is_joint(rng))

    def _draw_rates(
        self, horizon: int, draws: int, rng: np.random.Generator, jump_off: JumpOff
    ) -> xr.DataArray:
        """Futures of the ages of `all_data`."""
        log_rates = np.asarray(self.model.sample_log_rates(self, horizon, draws, rng), dtype=float)
        expected = (draws, self.data.ages.size, horizon)
        if log_rates.shape != expected:
            raise FitError(
                f"{self.model.name}.sample_log_rates returned the shape {log_rates.shape}. "
                f"It must be (draw, age, year) = {expected}."
            )
        rates = log_rates + self._shift(jump_off)
        np.exp(rates, out=rates)
        if not np.isfinite(rates).all():
            raise FitError(f"{self.model.name} forecast rates that are not finite. Look at fit.diagnostics.")
        return self._label(rates)

    def _label(self, rates: Array) -> xr.DataArray:
        coords = {
            "draw": np.arange(len(rates)),
            "age": self.all_data.ages,
            "age_width": ("age", self.all_data.age_widths),
            "year": self.data.years[-1] + 1 + np.arange(rates.shape[-1]),
        }
        return xr.DataArray(rates, coords, ("draw", "age", "year"), name="rates")

    def _mixture(self, horizon: int, jump_off: JumpOff = "fitted") -> list[tuple[float, Marginals]]:
        """What `_draw_rates` draws from, cell by cell, as parts with weights that sum to one."""
        with serial_blas:
            marginals = self.model.marginals(self, horizon)
        return [(1.0, replace(marginals, mean=marginals.mean + self._shift(jump_off)))]

    def _central_log_rates(self, horizon: int, jump_off: JumpOff = "fitted") -> xr.DataArray:
        """The mean log rate by (age, year), free of Monte Carlo error where the model's marginals are."""
        anchor = self.model._anchor(self, horizon)
        centre = anchor.trend + anchor.excess + (0.0 if jump_off == "fitted" else self._shift(jump_off))
        return self._label(centre[None]).isel(draw=0, drop=True).rename("log_rates")

    def _log_density(self, deaths: Array, exposure: Array, jump_off: JumpOff = "fitted") -> Array:
        """Predictive log density of (age, year) tables whose first column is the year after the data."""
        # Ensembles that share this fit ask it the same question, so the last answer is kept.
        question = (deaths.tobytes(), exposure.tobytes(), jump_off)
        asked, answer = self.__dict__.get("_last_density", (None, None))
        if asked != question:
            answer = mixture_log_density(self._mixture(deaths.shape[1], jump_off), deaths, exposure)
            self.__dict__["_last_density"] = question, answer
        return answer.copy()

    def _shift(self, jump_off: JumpOff) -> Array:
        """What to add to the log rates, as (age, 1)."""
        if jump_off == "fitted":
            return np.zeros((self.data.ages.size, 1))
        fitted = self.model.fitted_log_rates(self)
        if fitted is None:
            raise InputError(
                f"{self.model.name} has no fitted rates to compare with the observed ones. "
                "Use jump_off='fitted', or give the model a fitted_log_rates method."
            )
        rates = self.data.rates.values
        last = np.flatnonzero(np.isfinite(rates).any(axis=0))[-1]
        usable = rates[:, last] > 0
        return np.where(usable, np.log(np.where(usable, rates[:, last], 1)) - fitted[:, last], 0)[:, None]

    def _to_tree(self) -> xr.DataTree:
        diagnostics = {
            **asdict(self.diagnostics),
            "figures": {k: float(v) for k, v in self.diagnostics.figures.items()},
        }
        attrs = {
            "model": json.dumps(options.encode(self.model)),
            "seed": str(self.seed),
            "diagnostics": json.dumps(diagnostics),
        }
        groups = {"/": xr.Dataset(attrs=attrs), "data": self.data._to_dataset(), "posterior": self.posterior}
        return xr.DataTree.from_dict(groups)

    @classmethod
    def _from_tree(cls, tree: xr.DataTree, **more: object) -> Self:
        diagnostics = json.loads(tree.attrs["diagnostics"])
        return cls(
            options.decode(json.loads(tree.attrs["model"])),
            MortalityData._from_dataset(tree["data"].to_dataset()),
            tree["posterior"].to_dataset(),
            Diagnostics(diagnostics["figures"], tuple(diagnostics["problems"]), tuple(diagnostics["notes"])),
            int(tree.attrs["seed"]),
            **more,
        )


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


def fit_from_tree(tree: xr.DataTree) -> Fit:
    """Rebuild a fit, as the class that its model returns."""
    return options.decode(json.loads(tree.attrs["model"]))._fit_class._from_tree(tree)
