"""What is believed about the log of a scheme's rate over its nation's, before the scheme's deaths are seen.

    curve(t) = level(t) + fluctuation(t)
    level(t) = level(t - 1) + trend(t) + drift(t) + walk(t)

Each term is a Gaussian curve over age, held as its values at knots. The trend and the drift are AR(1): the
first lasts for a decade or two, and the second for a few years.
"""

from dataclasses import dataclass
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import block_diag

from stackmort.arrays import Array
from stackmort.core.spread import matern

_KNOT_SPACING = 7


@dataclass(frozen=True)
class Curve:
    """Standard deviations at age 70. `flat` is alike at all ages; `tilted` and `smooth` fade with age."""

    flat: float
    tilted: float
    smooth: float


@dataclass(frozen=True)
class Prior:
    """The curves at a scale of one."""

    level: Curve
    trend: Curve
    drift: Curve
    walk: Curve
    fluctuation: Curve
    #: The share of the trend, and of the drift, that is left a year later.
    persistences: tuple[float, ...]
    #: The years of age over which a smooth curve changes.
    length: float
    #: How fast differences between populations shrink with age, on the log scale, for each year of age.
    fading: float

    def covariance(self, curve: Curve, knots: Array) -> Array:
        """The covariance of one of the curves between the knots."""
        size = np.exp(-self.fading * (np.clip(knots, 50, 100) - 70))
        smooth = matern(knots, knots, self.length)
        return curve.flat**2 + np.outer(size, size) * (curve.tilted**2 + curve.smooth**2 * smooth)


# From `python -m benchmarks.relative_priors`, on neighbouring countries in 1964-1993. The level's first two
# sizes are raised from 0.03 and 0.11, since a scheme's members are chosen and a country's are not.
LEARNED = Prior(
    level=Curve(0.15, 0.15, 0.094),
    trend=Curve(0.0010, 0.0014, 0.0012),
    drift=Curve(0.0014, 0.0014, 0.0092),
    walk=Curve(0.0043, 0.0021, 0.0036),
    fluctuation=Curve(0.017, 0.0019, 0.0079),
    persistences=(0.93, 0.71),
    length=17.0,
    fading=0.014,
)
#: The correlation between the changes in men's and in women's ratios, over ten years in the same countries.
BETWEEN_SEXES = 0.75


class Scales(NamedTuple):
    """What a scheme learns for itself. All but the last multiply the standard deviations of curves."""

    trend: float
    #: Of the drift and the walk.
    movement: float
    level: float
    fluctuation: float
    #: The standard deviation of each cell's own noise.
    noise: float


# Each scale's values, with prior chances that are a judgement. Scotland and Northern Ireland, which share
# England's winters and hospitals, have a movement of 0.3 to 0.7. The tails are long because who is in a
# scheme can change steadily, as who is in a country cannot.
_CHANCES: Any = (
    {1.0: 0.6, 2.7: 0.32, 7.0: 0.08},  # trend
    {0.3: 0.35, 0.65: 0.37, 1.4: 0.21, 3.0: 0.07},  # movement
    {1.0: 0.85, 3.0: 0.15},  # level
    {0.3: 0.5, 0.8: 0.38, 2.2: 0.12},  # fluctuation
    {0.015: 0.65, 0.05: 0.28, 0.18: 0.07},  # noise
)
SCALE_CHANCES = {
    Scales(*choice): np.prod(list(map(dict.get, _CHANCES, choice))) for choice in product(*_CHANCES)
}


class Covariances(NamedTuple):
    """Of the curves of all the years, one after another; of the state with those; and of the state.

    The state is the last year's level, trend and drift.
    """

    curves: Array
    cross: Array
    state: Array


class RatioDynamics:
    """The prior at some knots, over some years. The level is anchored in the last of them."""

    def __init__(self, prior: Prior, knots: Array, years: int) -> None:
        level = prior.covariance(prior.level, knots)
        self._parts = [Covariances(np.tile(level, (years, years)), np.tile(level, years), level)]
        apart = np.abs(np.subtract.outer(np.arange(years), np.arange(years)))
        since = np.triu(np.ones((years, years)), 1)  # a year's level lacks the steps that came after it
        for curve, persistence in zip((prior.trend, prior.drift), prior.persistences, strict=True):
            steps, memory = prior.covariance(curve, knots), persistence**apart
            curves, cross = np.kron(since @ memory @ since.T, steps), np.kron(-since @ memory[-1], steps)
            self._parts.append(Covariances(curves, cross, steps))
        self._walk = np.kron(since @ since.T, prior.covariance(prior.walk, knots))
        self.fluctuation = np.kron(np.eye(years), prior.covariance(prior.fluctuation, knots))

    def at(self, scales: Scales) -> Covariances:
        """The covariances for a scheme that has these scales."""
        parts = list(zip(np.square([scales.level, scales.trend, scales.movement]), self._parts, strict=True))
        rest = scales.movement**2 * self._walk + scales.fluctuation**2 * self.fluctuation
        return Covariances(
            sum((size * part.curves for size, part in parts), rest),
            np.vstack([size * part.cross for size, part in parts]),
            block_diag(*(size * part.state for size, part in parts)),
        )


def spline(places: Array) -> tuple[Array, Array]:
    """Knots that span some ascending ages, and the (age, knot) matrix that draws a curve through them."""
    from scipy.interpolate import CubicSpline  # slow to load, and most commands never need it

    knots = np.linspace(places[0], places[-1], 1 + int(np.ceil(np.ptp(places) / _KNOT_SPACING)))
    unit = np.eye(knots.size)
    return knots, CubicSpline(knots, unit, bc_type="natural")(places) if knots.size > 1 else unit
