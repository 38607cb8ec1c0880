"""The error of a central forecast, measured on years that were held out.

    error[age, h] = scale * (level_error[age] + walk[age, h] + trend_error[age] * h)
                    + start_error[age] + drift_error[age] * h + noise[age, h]

Here h counts the years since the last one observed. Each part is Gaussian, and all but the noise are
correlated over age. The first line is calibrated, and the second is the model's own Poisson error. `scale`
belongs to the population, and is itself uncertain, which gives heavy tails.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy.optimize import minimize, minimize_scalar

from stackmort.core.likelihood import Array
from stackmort.core.marginals import Marginals

NOISE_SD = 0.01
_KNOTS = np.array([0, 20, 40, 60, 80, 100])
# Log-normal priors, which decide only where few populations or years are held out: the level, the step and
# the trend, then a factor on all three at each knot.
_PRIOR = np.log([0.015, 0.012, 0.004, 2.5, 2.5, 1.8, 1.2, 1, 0.8])
_PRIOR_SD = np.array([0.8, 0.4, 0.4, *[0.3] * _KNOTS.size])
#: A population's cells share their errors, so together they count as this many observations.
_OBSERVATIONS = 12
#: The log scale's spread over populations, the share of it that lasts, and the spread of what is new.
_SCALE_SD, _SCALE_KEPT, _SCALE_NEW = 0.5, 0.6, 0.45
_NODES, _NODE_WEIGHTS = hermegauss(7)
_NODE_WEIGHTS = _NODE_WEIGHTS / _NODE_WEIGHTS.sum()


@dataclass(frozen=True)
class Errors:
    """One population's held-out errors of the log rate by (age, h), and the variance that is accounted for.

    That variance is infinite in a cell that says nothing.
    """

    values: Array
    variance: Array

    @classmethod
    def of(cls, deaths: Array, expected: Array, found: Mapping[str, Array]) -> "Errors":
        # With fewer deaths, the Poisson noise in a log count is far from Gaussian.
        noise = np.where(expected >= 5, 1 / np.maximum(expected - 0.5, 1), np.inf)
        values = np.log((deaths + 0.5) / np.maximum(expected, 1))
        return cls(values, noise + _own_variance(found, np.arange(1, deaths.shape[1] + 1)))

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
    """What all the populations' errors have in common. `sds` holds the level's, step's and trend's by age."""

    sds: Array
    correlation_floor: float
    correlation_length: float

    def variance(self, horizon: int) -> Array:
        return np.square(self.sds.T) @ _powers(np.arange(1, horizon + 1))

    def for_population(self, errors: Errors | None) -> dict[str, tuple[tuple[str, ...], Array | float]]:
        """The variables of a fit's posterior, at the scale that the population's own errors suggest."""
        log_scale, spread = 0.0, float(np.hypot(_SCALE_NEW, _SCALE_KEPT * _SCALE_SD))
        if errors is not None and errors.cells:
            pooled = self.variance(errors.values.shape[1])
            found = minimize_scalar(
                lambda value: errors.loss(np.exp(2 * value) * pooled)[0] + 0.5 * (value / _SCALE_SD) ** 2,
                bounds=(-3, 4),
            )
            log_scale, spread = _SCALE_KEPT * found.x, _SCALE_NEW
        level, step, trend = np.exp(log_scale) * self.sds
        return {
            "level_error_sd": (("age",), level),
            "step_sd": (("age",), step),
            "trend_error_sd": (("age",), trend),
            "scale_spread": ((), spread),
            "correlation_floor": ((), self.correlation_floor),
            "correlation_length": ((), self.correlation_length),
        }


def calibrate(held_out: Sequence[Errors], ages: Array) -> Spread:
    """Maximise the cells' likelihood, with a scale for each population, and then match the correlations."""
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
            own, slope = errors.loss(squares.T @ powers)
            by_log_sd = 2 * squares * (powers @ slope.T)
            value += own
            gradient[:3] += by_log_sd.sum(axis=1)
            gradient[3 : _PRIOR.size] += basis @ by_log_sd.sum(axis=0)
            gradient[place] += by_log_sd.sum()
        return value, gradient

    bounds = list(zip(centre - 6, centre + 6, strict=True))
    point = minimize(loss, centre, jac=True, method="L-BFGS-B", bounds=bounds).x
    return Spread(sds(point), *_match_correlation(held_out, sds(point), np.exp(point[_PRIOR.size :]), ages))


def age_correlation(ages: Array, floor: float, length: float) -> Array:
    """A share `floor` that all ages have in common, and for the rest a Matérn 3/2 correlation."""
    apart = np.sqrt(3) * np.abs(ages[:, None] - ages) / length
    return floor + (1 - floor) * (1 + apart) * np.exp(-apart)


def draw_errors(
    found: Mapping[str, Array], ages: Array, ahead: Array, draws: int, rng: np.random.Generator
) -> Array:
    """Errors by (draw, age, year), for years that are `ahead` of the last one observed."""
    correlation = age_correlation(ages, float(found["correlation_floor"]), float(found["correlation_length"]))
    root = np.linalg.cholesky(correlation + 1e-10 * np.eye(ages.size))

    def shocks(name: str, years: int) -> Array:
        return found[name][:, None] * root @ rng.standard_normal((draws, ages.size, years))

    errors = (shocks("step_sd", ahead.size) * np.sqrt(np.diff(ahead, prepend=0))).cumsum(axis=2)
    errors += shocks("level_error_sd", 1) + shocks("trend_error_sd", 1) * ahead
    errors *= np.exp(found["scale_spread"] * rng.choice(_NODES, (draws, 1, 1), p=_NODE_WEIGHTS))
    return (
        errors
        + shocks("start_sd", 1)
        + shocks("drift_sd", 1) * ahead
        + NOISE_SD * rng.standard_normal(errors.shape)
    )


def marginals(found: Mapping[str, Array], centre: Array, ahead: Array) -> Marginals:
    """The distribution of `centre` plus `draw_errors`: one Gaussian for each value of the scale."""
    sds = np.array([found[name] for name in ("level_error_sd", "step_sd", "trend_error_sd")])
    scaled = np.exp(2 * found["scale_spread"] * _NODES)[:, None, None] * (sds.T**2 @ _powers(ahead))
    sd = np.sqrt(scaled + _own_variance(found, ahead))
    return Marginals(np.broadcast_to(centre, sd.shape), sd, weights=_NODE_WEIGHTS)


def _own_variance(found: Mapping[str, Array], ahead: np.ndarray) -> Array:
    return found["start_sd"][:, None] ** 2 + np.outer(found["drift_sd"], ahead) ** 2 + NOISE_SD**2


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
