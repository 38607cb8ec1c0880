"""The error that a model's own variance leaves out, measured on years that were held out.

    error[age, h] = scale * (level_error[age] + walk[age, h] + trend_error[age] * h)

Here h counts the years since the last one observed. Each part is Gaussian, and correlated over age. `scale`
belongs to the population, and is itself uncertain, which gives heavy tails.
"""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.hermite_e import hermegauss

from stackmort.arrays import Array
from stackmort.core.counts import known_years
from stackmort.core.joint import Kind, shared_normal, shared_uniform
from stackmort.core.marginals import Marginals
from stackmort.data.mortality_data import MortalityData

#: How many years are held out, unless that is over a third of them.
HELD_OUT_YEARS = 10
_KNOTS = range(0, 101, 20)
# Log-normal priors, which decide only where few populations or years are held out: the level, the step and
# the trend, then a factor on all three at each knot.
_PRIOR, _PRIOR_SD = np.log([0.015, 0.012, 0.004, 2.5, 2.5, 1.8, 1.2, 1, 0.8]), [0.8, 0.4, 0.4] + [0.3] * 6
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

    @property
    def powers(self) -> Array:
        """What the squares of the level's, step's and trend's sizes are multiplied by, for each h."""
        return _powers(np.arange(self.values.shape[1]) + 1)

    def loss(self, sds: Array) -> tuple[float, Array]:
        """The negative log likelihood of a `Spread`'s `sds`, and its derivatives by their logs."""
        known = np.isfinite(self.variance)
        total = np.where(known, self.variance + sds.T**2 @ self.powers, 1)
        weight, ratio = known * _OBSERVATIONS / known.sum().clip(50), self.values**2 / total
        return np.vdot(weight, np.log(total) + ratio) / 2, sds**2 * (
            self.powers @ (weight * (1 - ratio) / total).T
        )


class Spread(NamedTuple):
    """The size of the errors. `sds` holds the level's, step's and trend's by age."""

    sds: Array
    correlation_floor: Any
    correlation_length: Any
    #: The standard deviation of the log of the scale.
    scale_spread: Any = np.hypot(_SCALE_NEW, _SCALE_KEPT * _SCALE_SD)

    @staticmethod
    def of(values: Mapping[str, Array], step: str) -> "Spread":
        """Read back what `variables` wrote."""
        sds = np.array([values["level_error_sd"], values[step], values["trend_error_sd"]])
        return Spread(sds, *map(values.get, Spread._fields[1:]))

    def variables(self, step: str) -> dict[str, Any]:
        """As variables of a fit's posterior, in which the walk's step has the name `step`."""
        numbers, names = self._asdict(), ("level_error_sd", step, "trend_error_sd")
        return {name: ("age", sd) for name, sd in zip(names, numbers.pop("sds"), strict=True)} | numbers

    def for_population(self, errors: Errors | None) -> "Spread":
        """At the scale that one population's own errors suggest."""
        from scipy.optimize import minimize_scalar

        if errors is None or np.isinf(errors.variance).all():
            return self
        log_scale = minimize_scalar(
            lambda value: errors.loss(np.exp(value) * self.sds)[0] + (value / _SCALE_SD) ** 2 / 2,
            bounds=(-3, 4),
        ).x
        return self._replace(sds=np.exp(_SCALE_KEPT * log_scale) * self.sds, scale_spread=_SCALE_NEW)

    def widen(self, own: Marginals, data: MortalityData) -> Marginals:
        """A model's `own` weighted marginals of the years after its data, with these errors added."""
        variance = self.sds.T**2 @ _powers(years_ahead(data, own.mean.shape[-1]))
        sd = np.sqrt(own.sd**2 + np.multiply.outer(np.exp(2 * self.scale_spread * _NODES), [variance]))
        weights = np.outer(_WEIGHTS, np.asarray(own.weights)).ravel()
        return Marginals(np.vstack([own.mean] * len(sd)), np.vstack(list(sd)), None, weights)

    def draw(self, data: MortalityData, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        """Errors by (draw, age, year) in the years after the data."""
        (level, step, trend), ahead = self.sds[..., None], years_ahead(data, horizon)
        steps = step * self.normal(data, rng, "walk", "error step", draws, horizon)
        errors = (steps * np.sqrt(np.diff(ahead, prepend=0))).cumsum(axis=2)
        errors += level * self.normal(data, rng, "walk", "level error", draws)
        errors += trend * self.normal(data, rng, "trend", "trend error", draws) * ahead
        chance = shared_uniform(rng, "trend", "error scale", (draws, 1, 1))
        return errors * np.exp(self.scale_spread * _NODES[_WEIGHTS.cumsum()[:-1].searchsorted(chance)])

    def normal(
        self,
        data: MortalityData,
        rng: np.random.Generator,
        kind: Kind,
        label: str,
        draws: int,
        years: int = 0,
    ) -> Array:
        """Standard normals by (draw, age, year), correlated over age. With no `years`, one serves for all."""
        ages = typical_ages(data.ages, data.age_widths)
        correlation = age_correlation(ages, self.correlation_floor, self.correlation_length)
        numbers = shared_normal(rng, kind, label, (draws, ages.size, years or 1), 2 if years else None)
        return np.linalg.cholesky(correlation + 1e-10 * np.eye(ages.size)) @ numbers


def years_ahead(data: MortalityData, horizon: int) -> Array:
    """How far each year of a forecast is from the last one observed."""
    return data.years[-1] - known_years(data)[-1] + np.arange(horizon) + 1.0


def first_held_out(years: np.ndarray) -> int:
    """Of the years with data, the first that a trial fit is not shown."""
    return years[-min(HELD_OUT_YEARS, years.size // 3)]


def calibrate(held_out: Sequence[Errors], ages: Array) -> Spread:
    """Maximise the cells' likelihood, with a scale for each population, and then match the correlations."""
    from scipy.optimize import Bounds, minimize

    basis = np.array([np.interp(ages, _KNOTS, row) for row in np.eye(len(_KNOTS))])
    centre, spread = np.pad(_PRIOR, (0, len(held_out))), np.array(_PRIOR_SD + [_SCALE_SD] * len(held_out))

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
    weight, products = np.full((ages.size, ages.size), 2.0), 2 * age_correlation(ages, 0.4, 15)
    for place, errors in enumerate(held_out, 9):
        added = sds(point, point[place]).T ** 2 @ errors.powers
        share = added / (added + errors.variance)
        signal = errors.values * share / np.sqrt(added)
        products += signal @ signal.T / added.shape[1]
        weight += share @ share.T / added.shape[1]

    def likeness(pair: tuple[float, float]) -> float:
        # A free factor keeps an error in the variance out of the correlation.
        model = np.triu(age_correlation(ages, *pair), 1)
        return np.vdot(products, model) ** 2 / np.vdot(weight, model**2).clip(1e-300)

    return Spread(sds(point), *max(product(np.arange(10) / 10, (4, 6, 9, 13, 19, 28, 40)), key=likeness))


def typical_ages(starts: np.ndarray, widths: Array) -> Array:
    """The middle of each interval of ages, or two years into an open one."""
    return starts + np.nan_to_num(widths - 1, posinf=4) / 2


def matern(left: Array, right: Array, length: float) -> Array:
    """The Matérn 5/2 correlation between two sets of places, as (left, right)."""
    distance = np.sqrt(5) * np.abs(left[:, None] - right) / length
    return (1 + distance + distance**2 / 3) * np.exp(-distance)


def age_correlation(ages: Array, floor: float, length: float) -> Array:
    """A share `floor` that all ages have in common, and for the rest a Matérn 3/2 correlation."""
    apart = np.sqrt(3) * np.abs(ages[:, None] - ages) / length
    return floor + (1 - floor) * (1 + apart) * np.exp(-apart)


def _powers(ahead: np.ndarray) -> Array:
    return np.vander(ahead, 3, increasing=True).T
