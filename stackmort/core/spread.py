"""The error that a model's own variance leaves out, measured on years that were held out.

    error[age, h] = scale * (level_error[age] + walk[age, h] + trend_error[age] * h)

Here h counts the years since the last one observed. Each part is Gaussian, and correlated over age. `scale`
belongs to the population, and is itself uncertain, which gives heavy tails.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from stackmort.arrays import Array
from stackmort.core.joint import Kind, shared_normal, shared_uniform

#: How many years are held out, unless that is over a third of them.
HELD_OUT_YEARS = 10
_KNOTS = np.array([0, 20, 40, 60, 80, 100])
# Log-normal priors, which decide only where few populations or years are held out: the level, the step and
# the trend, then a factor on all three at each knot.
_PRIOR = np.log([0.015, 0.012, 0.004, 2.5, 2.5, 1.8, 1.2, 1, 0.8])
_PRIOR_SD = np.array([0.8, 0.4, 0.4, *[0.3] * _KNOTS.size])
#: A population's cells share their errors, so together they count as this many observations.
_OBSERVATIONS = 12
#: The log scale's spread over populations, the share of it that lasts, and the spread of what is new.
_SCALE_SD, _SCALE_KEPT, _SCALE_NEW = 0.5, 0.6, 0.45
_NODES, SCALE_WEIGHTS = hermegauss(7)
SCALE_WEIGHTS = SCALE_WEIGHTS / SCALE_WEIGHTS.sum()
_NUMBERS = ("correlation_floor", "correlation_length", "scale_spread")


@dataclass(frozen=True)
class Errors:
    """One population's held-out errors of the log rate by (age, h), and the variance that is accounted for.

    That variance is infinite in a cell that says nothing.
    """

    values: Array
    variance: Array

    @classmethod
    def of(cls, deaths: Array, expected: Array, variance: Array) -> Self:
        """Of counts, given the `variance` that the model itself gives to the log rates."""
        # With fewer deaths, the Poisson noise in a log count is far from Gaussian.
        noise = np.where(expected >= 5, 1 / np.maximum(expected - 0.5, 1), np.inf)
        values = np.log((deaths + 0.5) / np.maximum(expected, 1))
        return cls(values, noise + variance)

    @property
    def cells(self) -> int:
        return int(np.isfinite(self.variance).sum())

    def loss(self, added: Array) -> tuple[float, Array]:
        """The negative log likelihood given a further variance by (age, h), and its derivative by that."""
        known = np.isfinite(self.variance)
        total, weight = np.where(known, self.variance + added, 1), known * _OBSERVATIONS / max(self.cells, 50)
        ratio = self.values**2 / total
        return 0.5 * float((weight * (np.log(total) + ratio)).sum()), 0.5 * weight * (1 - ratio) / total


@dataclass(frozen=True)
class Spread:
    """The size of the errors. `sds` holds the level's, step's and trend's by age."""

    sds: Array
    correlation_floor: float
    correlation_length: float
    #: The standard deviation of the log of the scale.
    scale_spread: float = float(np.hypot(_SCALE_NEW, _SCALE_KEPT * _SCALE_SD))

    @classmethod
    def from_values(cls, values: Mapping[str, Array], step: str) -> Self:
        """Read back what `variables` wrote."""
        sds = np.array([values[name] for name in ("level_error_sd", step, "trend_error_sd")])
        return cls(sds, *(float(values[name]) for name in _NUMBERS))

    def variables(self, step: str) -> dict[str, tuple[tuple[str, ...], Any]]:
        """As variables of a fit's posterior, in which the walk's step has the name `step`."""
        by_age = zip(("level_error_sd", step, "trend_error_sd"), self.sds, strict=True)
        return {name: (("age",), sd) for name, sd in by_age} | {n: ((), getattr(self, n)) for n in _NUMBERS}

    def for_population(self, errors: Errors | None) -> Self:
        """At the scale that one population's own errors suggest."""
        from scipy.optimize import minimize_scalar

        if errors is None or not errors.cells:
            return self
        pooled = self.variance(np.arange(1, errors.values.shape[1] + 1))
        log_scale = minimize_scalar(
            lambda value: errors.loss(np.exp(2 * value) * pooled)[0] + 0.5 * (value / _SCALE_SD) ** 2,
            bounds=(-3, 4),
        ).x
        return replace(self, sds=np.exp(_SCALE_KEPT * log_scale) * self.sds, scale_spread=_SCALE_NEW)

    def variance(self, ahead: np.ndarray) -> Array:
        """By (age, year) at a scale of one, for years that are `ahead` of the last one observed."""
        return self.sds.T**2 @ _powers(ahead)

    def variances(self, ahead: np.ndarray) -> Array:
        """The errors are a mixture of Gaussians with these variances, weighted by `SCALE_WEIGHTS`."""
        return np.exp(2 * self.scale_spread * _NODES)[:, None, None] * self.variance(ahead)

    def draw(self, ages: Array, ahead: np.ndarray, draws: int, rng: np.random.Generator) -> Array:
        """Errors by (draw, age, year)."""
        level, step, trend = self.sds
        steps = shared_normal(rng, "walk", "error step", (draws, ages.size, ahead.size), year_axis=2)
        errors = (step[:, None] * self._root(ages) @ steps * np.sqrt(np.diff(ahead, prepend=0))).cumsum(
            axis=2
        )
        errors += (
            self.lasting(level, ages, draws, rng, "walk", "level error")
            + self.lasting(trend, ages, draws, rng, "trend", "trend error") * ahead
        )
        chance = shared_uniform(rng, "trend", "error scale", (draws, 1, 1))
        errors *= np.exp(self.scale_spread * _NODES[SCALE_WEIGHTS.cumsum()[:-1].searchsorted(chance)])
        return errors

    def lasting(
        self, sd: Array, ages: Array, draws: int, rng: np.random.Generator, kind: Kind, label: str
    ) -> Array:
        """One error for all the years, by (draw, age, 1), with the errors' correlation over age."""
        return sd[:, None] * self._root(ages) @ shared_normal(rng, kind, label, (draws, ages.size, 1))

    def _root(self, ages: Array) -> Array:
        correlation = age_correlation(ages, self.correlation_floor, self.correlation_length)
        return np.linalg.cholesky(correlation + 1e-10 * np.eye(ages.size))


def first_held_out(years: np.ndarray) -> int:
    """Of the years with data, the first that a trial fit is not shown."""
    return int(years[-min(HELD_OUT_YEARS, years.size // 3)])


def calibrate(held_out: Sequence[Errors], ages: Array) -> Spread:
    """Maximise the cells' likelihood, with a scale for each population, and then match the correlations."""
    from scipy.optimize import minimize

    held_out = [errors for errors in held_out if errors.cells]
    basis = np.array([np.interp(ages, _KNOTS, row) for row in np.eye(_KNOTS.size)])
    centre = np.concatenate([_PRIOR, np.zeros(len(held_out))])
    spread = np.concatenate([_PRIOR_SD, np.full(len(held_out), _SCALE_SD)])

    def sds(point: Array) -> Array:
        return np.exp(point[:3, None] + point[3 : _PRIOR.size] @ basis)

    def loss(point: Array) -> tuple[float, Array]:
        value, gradient = 0.5 * (((point - centre) / spread) ** 2).sum(), (point - centre) / spread**2
        for place, errors in enumerate(held_out, _PRIOR.size):
            powers = _powers(np.arange(1, errors.values.shape[1] + 1))
            squares = np.exp(2 * point[place]) * sds(point) ** 2
            misfit, slope = errors.loss(squares.T @ powers)
            by_log_sd = 2 * squares * (powers @ slope.T)
            value += misfit
            gradient[:3] += by_log_sd.sum(axis=1)
            gradient[3 : _PRIOR.size] += basis @ by_log_sd.sum(axis=0)
            gradient[place] += by_log_sd.sum()
        return value, gradient

    bounds = list(zip(centre - 6, centre + 6, strict=True))
    point = minimize(loss, centre, jac=True, method="L-BFGS-B", bounds=bounds).x
    return Spread(sds(point), *_match_correlation(held_out, sds(point), np.exp(point[_PRIOR.size :]), ages))


def typical_ages(starts: np.ndarray, widths: Array) -> Array:
    """The middle of each interval of ages, or two years into an open one."""
    return starts + np.where(np.isfinite(widths), widths - 1, 4) / 2


def matern(left: Array, right: Array, length: float) -> Array:
    """The Matérn 5/2 correlation between two sets of places, as (left, right)."""
    distance = np.sqrt(5) * np.abs(left[:, None] - right) / length
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


def age_correlation(ages: Array, floor: float, length: float) -> Array:
    """A share `floor` that all ages have in common, and for the rest a Matérn 3/2 correlation."""
    apart = np.sqrt(3) * np.abs(ages[:, None] - ages) / length
    return floor + (1 - floor) * (1 + apart) * np.exp(-apart)


def _powers(ahead: np.ndarray) -> Array:
    return np.array([np.ones(ahead.size), ahead, ahead**2])


def _match_correlation(
    held_out: Sequence[Errors], sds: Array, scales: Array, ages: Array
) -> tuple[float, float]:
    """The correlation nearest to that of the standardised errors, which Poisson noise dilutes."""
    # The prior is worth two populations that have no noise.
    weight, products = np.full((ages.size, ages.size), 2.0), 2 * age_correlation(ages, 0.4, 15)
    for errors, scale in zip(held_out, scales, strict=True):
        added = scale**2 * sds.T**2 @ _powers(np.arange(1, errors.values.shape[1] + 1))
        share = added / (added + errors.variance)
        signal = errors.values * share / np.sqrt(added)
        products += signal @ signal.T / added.shape[1]
        weight += share @ share.T / added.shape[1]
    observed = products / weight
    np.fill_diagonal(weight, 0)

    def misfit(pair: tuple[float, float]) -> float:
        # A free factor keeps an error in the variance out of the correlation.
        model = age_correlation(ages, *pair)
        return -((weight * observed * model).sum() ** 2) / max((weight * model**2).sum(), 1e-300)

    grid = [(floor / 10, float(length)) for floor in range(10) for length in (4, 6, 9, 13, 19, 28, 40)]
    return min(grid, key=misfit)
