"""Predictive distributions of future death rates, and the ways to build one from others."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self, TypeVar

import numpy as np
import xarray as xr
from scipy.special import logsumexp

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.marginals import Marginals
from stackmort.core.options import turn_of
from stackmort.core.outlook import Outlook
from stackmort.core.pairing import paired
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError
from stackmort.runtime.parallel import serial_blas

#: Marginals with weights that sum to one. A weight is a number, or a table by (age, year).
Components = list[tuple[float | Array, Marginals]]
Kind = TypeVar("Kind")
_LARGEST_LOG = 709  # the exponential of a larger number overflows


@dataclass(frozen=True, eq=False, repr=False)
class Predictive(ABC):
    """The distribution of the log death rates in the years after some data.

    `sample`, `marginals` and `centre` are three views of it, for the first `horizon` of those years. It is
    `OfModel`, `Given`, `Shifted`, a `Mixture`, or a scheme's `Product` of its nation and a ratio. The last
    three are built from others, their `parts`, and whatever else they can do follows from those.
    """

    #: The years before the forecast, at all the ages that it has.
    data: MortalityData

    @abstractmethod
    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        """A new array of log rates by (draw, age, year). A mixture names each draw's ``member``."""

    @abstractmethod
    def marginals(self, horizon: int) -> Components:
        """What `sample` draws from, cell by cell."""

    def centre(self, horizon: int) -> xr.DataArray:
        """The mean log rate by (age, year), free of Monte Carlo error where the marginals are."""
        means = [w * np.average(part.mean, 0, part.weights) for w, part in self.marginals(horizon)]
        return self.label(np.sum(means, axis=0))

    @abstractmethod
    def past(self, *, shocks: bool) -> Array | None:
        """The fitted log rates by (age, year) of `data`, with or without passing shocks; None if unknown."""

    def log_density(self, deaths: Array, exposure: Array) -> Array:
        """The log density of each cell's deaths. The tables are (age, year), from the first age and year."""
        ages, horizon = deaths.shape
        terms = [
            np.log(np.broadcast_to(weight, part.mean.shape[1:])[:ages])
            + part._at(slice(ages)).log_density(deaths, exposure)
            for weight, part in self.marginals(horizon)
        ]
        return logsumexp(terms, axis=0)

    @property
    def parts(self) -> dict[str, "Predictive"]:
        """The distributions that this one is built from."""
        return {name: value for name, value in vars(self).items() if isinstance(value, Predictive)}

    def each(self, kind: type[Kind]) -> Iterator[Kind]:
        """This distribution and those within it that are of one kind, the outermost first."""
        if isinstance(self, kind):
            yield self
        for part in self.parts.values():
            yield from part.each(kind)

    @property
    def shock_finder(self) -> "OfModel | None":
        """The first model within that finds passing shocks."""
        return next((one for one in self.each(OfModel) if one.fit.model.finds_shocks), None)

    def only(self, member: str, *, plain: bool = False) -> "Predictive":
        """The same with all of an ensemble's weight on one member, which if `plain` is not anchored."""
        return self._with_parts(lambda part: part.only(member, plain=plain))

    def without_basis(self) -> "Predictive":
        """The same with a scheme's ratio to its nation fixed at what is expected."""
        return self._with_parts(lambda part: part.without_basis())

    def label(self, values: Array) -> xr.DataArray:
        """Give an array by (age, year) or by (draw, age, year) its coordinates."""
        coords = {"draw": np.arange(len(values))} if values.ndim == 3 else {}
        years = self.data.years[-1] + 1 + np.arange(values.shape[-1])
        labels = {**coords, "age": self.data.ages, "age_width": ("age", self.data.age_widths), "year": years}
        return xr.DataArray(values, labels, (*coords, "age", "year"), name="log_rates")

    def _with_parts(self, change: Callable[["Predictive"], Any]) -> Self:
        fields = {name: change(value) for name, value in vars(self).items() if isinstance(value, Predictive)}
        return replace(self, **fields)


@dataclass(frozen=True, eq=False, repr=False)
class OfModel(Predictive):
    """What the methods of one model say of its `Fit`."""

    fit: Any

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        model, expected = self.fit.model, (draws, self.data.ages.size, horizon)
        with serial_blas, turn_of(model):
            log_rates = model.sample_log_rates(self.fit, horizon, draws, rng)
        # It will be changed in place. Our models give a new array, but a user's may give one that it keeps.
        is_new = model.is_shipped
        log_rates = np.require(log_rates, float, ["O", "W"]) if is_new else np.array(log_rates, dtype=float)
        if log_rates.shape != expected:
            raise FitError(
                f"{model.name}.sample_log_rates returned the shape {log_rates.shape}. "
                f"It must be (draw, age, year) = {expected}."
            )
        if not log_rates.max() < _LARGEST_LOG:
            raise FitError(f"{model.name} forecast rates that are not finite. Look at fit.diagnostics.")
        is_apart = joint.is_joint(rng) and not model.has_joint_form
        return self.label(paired(log_rates, rng) if is_apart else log_rates)

    def marginals(self, horizon: int) -> Components:
        with serial_blas, turn_of(self.fit.model):
            return [(1.0, self.fit.model.marginals(self.fit, horizon))]

    def centre(self, horizon: int) -> xr.DataArray:
        if outlook := self.outlook(horizon):
            return self.label(outlook.trend + outlook.excess)
        return self._remembered("centre", horizon, partial(super().centre, horizon)).copy()

    def past(self, *, shocks: bool) -> Array | None:
        fitted = self.fit.model.fitted_log_rates(self.fit)
        outlook = None if shocks else self.outlook(1)
        return fitted - outlook.past_excess if outlook else fitted

    def log_density(self, deaths: Array, exposure: Array) -> Array:
        question = deaths.shape, deaths.tobytes(), exposure.tobytes()
        return self._remembered("density", question, partial(super().log_density, deaths, exposure)).copy()

    def outlook(self, horizon: int) -> Outlook | None:
        """The model's `MortalityModel.outlook`."""
        with serial_blas:
            return self._remembered("outlook", horizon, partial(self.fit.model.outlook, self.fit, horizon))

    def _remembered(self, topic: str, question: object, work: Callable[[], Kind]) -> Kind:
        answers = self.fit.answers
        known = answers.get(topic, {})
        if question not in known:
            known = answers[topic] = dict(list(known.items())[-3:]) | {question: work()}
        return known[question]


@dataclass(frozen=True, eq=False, repr=False)
class Given(Predictive):
    """Draws that were made already. Their marginals are smoothed, and a single draw has no spread."""

    #: Death rates by (draw, age, year), at the ages of `data`. They are used in their order.
    rates: xr.DataArray

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        return self.label(self._log_rates(horizon, joint.spread_over(rng, draws, len(self.rates))))

    def marginals(self, horizon: int) -> Components:
        return [(1.0, Marginals.from_draws(self._log_rates(horizon, slice(None))))]

    def past(self, *, shocks: bool) -> None:
        return None

    def _log_rates(self, horizon: int, rows: Any) -> Array:
        origin, last = self.data.years[-1], int(self.rates["year"].max())
        if origin + horizon > last:
            raise InputError(
                f"The forecast from {origin} has the years {origin + 1}-{last}, and {origin + horizon} was "
                f"asked for. Use a horizon of at most {last - origin}."
            )
        rates = self.rates.reindex(year=origin + 1 + np.arange(horizon), copy=False).values[rows]
        return np.log(np.maximum(rates, 1e-100))


@dataclass(frozen=True, eq=False, repr=False)
class Shifted(Predictive):
    """Another distribution, at those of its ages that `data` has, with something added to its log rates."""

    base: Predictive
    #: By (age, 1): what is added in every year, the fitted ones too.
    level: Array | float = 0.0
    #: What is added in the years to come: from a horizon to a mean and a standard deviation by (age, year).
    #: One normal number multiplies the second throughout a draw.
    course: Callable[[int], tuple[Array, Array | float]] | None = None
    #: By (age, year) of `data`: what passing shocks added that the `base` never saw.
    past_shocks: Array | float = 0.0

    def shift(self, horizon: int) -> tuple[Array | float, Array | float]:
        """The mean and the standard deviation of all that is added."""
        mean, sd = self.course(horizon) if self.course else (0.0, 0.0)
        return self.level + mean, sd

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        log_rates = self.base.sample(horizon, draws, rng)[:, self._rows]
        mean, sd = self.shift(horizon)
        if np.any(sd):
            mean = mean + sd * joint.shared_normal(rng, "world", "excess", (draws, 1, 1))
        if np.any(mean):
            log_rates.values += mean
        return log_rates

    def marginals(self, horizon: int) -> Components:
        (mean, sd), rows = self.shift(horizon), self._rows
        parts = [(w[rows] if np.ndim(w) else w, part._at(rows)) for w, part in self.base.marginals(horizon)]  # type: ignore[index]
        return [(w, replace(part, mean=part.mean + mean, sd=np.hypot(part.sd, sd))) for w, part in parts]

    def centre(self, horizon: int) -> xr.DataArray:
        return self.base.centre(horizon)[self._rows] + self.shift(horizon)[0]

    def past(self, *, shocks: bool) -> Array | None:
        past = self.base.past(shocks=shocks)
        return None if past is None else past[self._rows] + self.level + shocks * self.past_shocks

    def log_density(self, deaths: Array, exposure: Array) -> Array:
        is_unchanged = self._rows.start == 0 and not any(map(np.any, self.shift(deaths.shape[1])))
        return (self.base.log_density if is_unchanged else super().log_density)(deaths, exposure)

    @property
    def _rows(self) -> slice:
        first = int(np.searchsorted(self.base.data.ages, self.data.ages[0]))
        return slice(first, first + self.data.ages.size)
