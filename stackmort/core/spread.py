"""The error that a model's own variance leaves out, measured on years that were held out.

    error[age, h] = scale * (level_error[age] + walk[age, h] + trend_error[age] * h)

Here h counts the years since the last one observed. Each part is Gaussian, and correlated over age. `scale`
belongs to the population, and is itself uncertain, which gives heavy tails.
"""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from stackmort.arrays import Array
from stackmort.core.counts import missing_years
from stackmort.core.fit import Fit
from stackmort.core.joint import Kind, shared_normal, shared_uniform
from stackmort.core.marginals import Marginals
from stackmort.core.point import estimates_of

_KNOTS = range(0, 101, 20)
# Log-normal priors, which decide only where few populations or years are held out: the level, the step and
# the trend, then a factor on all three at each knot.
_PRIOR = np.log([0.015, 0.012, 0.004, 2.5, 2.5, 1.8, 1.2, 1, 0.8])
_PRIOR_SD = [0.8, 0.4, 0.4] + [0.3] * 6
#: A population's cells share their errors, so together they count as this many observations.
_OBSERVATIONS = 12
#: The log scale's spread over populations, the share of it that lasts, and the spread of what is new.
_SCALE_SD, _SCALE_KEPT, _SCALE_NEW = 0.5, 0.6, 0.45
_NODES, _WEIGHTS = hermegauss(7)
_WEIGHTS /= _WEIGHTS.sum()


class Errors(NamedTuple):
    """One population's held-out errors of the log rate by (age, h), and the variance that is accounted for.

    That variance is infinite in a cell that says nothing.
    """

    values: Array
    variance: Array

    @staticmethod
    def of(deaths: Array, expected: Array, variance: Array) -> "Errors":
        """Of counts, given the `variance` that the model itself gives to the log rates."""
        # With fewer deaths, the Poisson noise in a log count is far from Gaussian.
        noise = np.where(expected >= 5, 1 / (expected - 0.5).clip(1), np.inf)
        return Errors(np.log((deaths + 0.5) / expected.clip(1)), noise + variance)

    def loss(self, sds: Array) -> tuple[float, Array]:
        """The negative log likelihood of the three `sds` by age, and its derivatives by their logs."""
        known = np.isfinite(self.variance)
        powers = _powers(self.values.shape[1])
        total = np.where(known, self.variance + sds.T**2 @ powers, 1)
        weight = known * _OBSERVATIONS / known.sum().clip(50)
        ratio = self.values**2 / total
        slopes = sds**2 * (powers @ (weight * (1 - ratio) / total).T)
        return np.vdot(weight, np.log(total) + ratio) / 2, slopes


class Spread:
    """The errors in the `horizon` years after the data of a fit, whose posterior holds `error_variables`."""

    def __init__(self, fit: Fit, horizon: int) -> None:
        found, data = estimates_of(fit), fit.data
        # Models of many populations once saved the step as step_sd.
        step = found.get("step_error_sd", found.get("step_sd"))
        self._sds = np.array([found["level_error_sd"], step, found["trend_error_sd"]])
        self._scales = np.exp(found["scale_spread"] * _NODES)
        ages = typical_ages(data.ages, data.age_widths)
        correlation = age_correlation(ages, found["correlation_floor"], found["correlation_length"])
        self._root = np.linalg.cholesky(correlation + 1e-10 * np.eye(ages.size))
        #: How far each year is from the last one observed.
        self.ahead = missing_years(data) + np.arange(horizon) + 1

    def widen(self, mean: Array, sd: Array, weights: Any) -> Marginals:
        """The marginals of a model's own weighted components, with these errors added."""
        variance = self._sds.T**2 @ _powers(int(self.ahead[-1]))[:, self.ahead - 1]
        sds = [np.sqrt(sd**2 + scale**2 * variance) for scale in self._scales]
        return Marginals(np.vstack([mean] * len(sds)), np.vstack(sds), None, np.kron(_WEIGHTS, weights))

    def draw(self, draws: int, rng: np.random.Generator) -> Array:
        """Errors by (draw, age, year)."""
        level, step, trend = self._sds[..., None]
        steps = shared_normal(rng, "walk", "error step", (draws, len(step), self.ahead.size), 2)
        errors = (step * self._root @ steps * np.sqrt(np.diff(self.ahead, prepend=0))).cumsum(axis=2)
        errors += level * self.curves(rng, "walk", "level error", draws)
        errors += trend * self.curves(rng, "trend", "trend error", draws) * self.ahead
        chance = shared_uniform(rng, "trend", "error scale", (draws, 1, 1))
        return errors * self._scales[_WEIGHTS.cumsum()[:-1].searchsorted(chance)]

    def curves(self, rng: np.random.Generator, kind: Kind, label: str, draws: int) -> Array:
        """Standard normals by (draw, age, 1), correlated over age as the errors are."""
        return self._root @ shared_normal(rng, kind, label, (draws, len(self._root), 1))


def error_variables(sds: Array, correlation: Any, errors: Errors | None) -> dict[str, Any]:
    """What `calibrate` found, for a fit's posterior, at the scale that its own `errors` suggest."""
    from scipy.optimize import minimize_scalar

    uncertainty = float(np.hypot(_SCALE_NEW, _SCALE_KEPT * _SCALE_SD))
    if errors and np.isfinite(errors.variance).any():
        log_scale = minimize_scalar(
            lambda value: errors.loss(np.exp(value) * sds)[0] + (value / _SCALE_SD) ** 2 / 2, bounds=(-3, 4)
        ).x
        sds = np.exp(_SCALE_KEPT * log_scale) * sds
        uncertainty = _SCALE_NEW
    return {
        "level_error_sd": ("age", sds[0]),
        "step_error_sd": ("age", sds[1]),
        "trend_error_sd": ("age", sds[2]),
        "correlation_floor": correlation[0],
        "correlation_length": correlation[1],
        "scale_spread": uncertainty,
    }


def first_held_out(years: np.ndarray) -> int:
    """Of the years with data, the first that a trial fit is not shown: ten are held out, or a third."""
    return years[-min(10, years.size // 3)]


def calibrate(held_out: Sequence[Errors], ages: Array) -> tuple[Array, Any]:
    """The level's, step's and trend's size by age; and the floor and the length of their `age_correlation`.

    It maximises the cells' likelihood, with a scale for each population, and then matches the correlations.
    """
    from scipy.optimize import Bounds, minimize

    basis = np.array([np.interp(ages, _KNOTS, row) for row in np.eye(len(_KNOTS))])
    centre = np.pad(_PRIOR, (0, len(held_out)))
    spread = np.array(_PRIOR_SD + [_SCALE_SD] * len(held_out))

    def sds(point: Array, log_scale: float = 0) -> Array:
        return np.exp(point[:3, None] + point[3:9] @ basis + log_scale)

    def loss(point: Array) -> tuple[float, Array]:
        gradient = (point - centre) / spread**2
        value = gradient @ (point - centre) / 2
        for place, errors in enumerate(held_out, 9):
            misfit, slopes = errors.loss(sds(point, point[place]))
            value += misfit
            gradient[np.r_[:9, place]] += np.r_[slopes.sum(axis=1), basis @ slopes.sum(axis=0), slopes.sum()]
        return value, gradient

    point = minimize(loss, centre, jac=True, bounds=Bounds(centre - 6, centre + 6)).x

    # The correlation is the one nearest to that of the standardised errors, which Poisson noise dilutes. Its
    # prior is worth two populations that have no noise.
    weight = np.full((ages.size, ages.size), 2.0)
    products = 2 * age_correlation(ages, 0.4, 15)
    for place, errors in enumerate(held_out, 9):
        added = sds(point, point[place]).T ** 2 @ _powers(errors.values.shape[1])
        share = added / (added + errors.variance)
        signal = errors.values * share / np.sqrt(added)
        products += signal @ signal.T / added.shape[1]
        weight += share @ share.T / added.shape[1]

    def likeness(pair: Any) -> float:
        # A free factor keeps an error in the variance out of the correlation.
        model = np.triu(age_correlation(ages, *pair), 1)
        return np.vdot(products, model) ** 2 / np.vdot(weight, model**2).clip(1e-300)

    return sds(point), max(product(np.arange(10) / 10, (4, 6, 9, 13, 19, 28, 40)), key=likeness)


def typical_ages(starts: np.ndarray, widths: Array) -> Array:
    """The middle of each interval of ages, or two years into an open one."""
    return starts + np.nan_to_num(widths - 1, posinf=4) / 2


def matern(left: Array, right: Array, length: float) -> Array:
    """The Matérn 5/2 correlation between two sets of places, as (left, right)."""
    distance = np.sqrt(5) * np.abs(left[:, None] - right) / length
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


def age_correlation(ages: Array, floor: Any, length: Any) -> Array:
    """A share `floor` that all ages have in common, and for the rest a Matérn 3/2 correlation."""
    apart = np.sqrt(3) * np.abs(ages[:, None] - ages) / length
    return floor + (1 - floor) * (1 + apart) * np.exp(-apart)


def _powers(horizon: int) -> Array:
    """What the squares of the level's, step's and trend's sizes are multiplied by, for each h."""
    return np.arange(1, horizon + 1) ** np.c_[:3]
