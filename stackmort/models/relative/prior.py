"""What is believed about the log of a scheme's rate over its nation's, before the scheme's deaths are seen.

    curve(t) = level(t) + fluctuation(t)
    level(t) = level(t - 1) + trend(t) + drift(t) + walk(t)

Each term is a Gaussian curve over age, held as its values at knots. The trend and the drift are AR(1): the
first lasts for a decade or two, and the second for a few years.
"""

from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from stackmort.arrays import Array
from stackmort.core.spread import matern

_KNOT_SPACING = 7


class Prior(NamedTuple):
    """The five curves at a scale of one: the level, trend, drift, walk and fluctuation."""

    #: For each curve, the standard deviations at age 70 of three parts: one that is alike at all ages, and a
    #: tilted and a smooth one, which fade with age.
    sizes: Any
    #: The share of the trend, and of the drift, that is left a year later.
    persistences: Any
    #: The years of age over which a smooth curve changes.
    length: float
    #: How fast differences between populations shrink with age, on the log scale, for each year of age.
    fading: float

    def over_age(self, knots: Array) -> Array:
        """The covariances by (curve, knot, knot)."""
        flat, tilted, smooth = np.square(self.sizes).T[..., None, None]
        size = np.exp(-self.fading * (knots.clip(50, 100) - 70))
        return flat + np.outer(size, size) * (tilted + smooth * matern(knots, knots, self.length))

    def over_age_and_time(self, knots: Array, years: int) -> list[Array]:
        """What each curve adds to the covariance of the log ratios of all the years, followed by the state.

        The state is the last year's level, trend and drift. Each of those, and each year, has all the knots.
        """
        # By (curve, year or part of the state, year): the effect of that curve's value in a year.
        effects = np.zeros((5, years + 3, years))
        effects[0, :years, -1] = 1
        effects[:3, years:, -1] = np.eye(3)
        effects[1:4, :years] = np.tri(years) - 1  # a year's level lacks the steps that came after it
        effects[4] = np.eye(years + 3, years)
        memory = np.power.outer([0, *self.persistences, 0, 0], toeplitz(range(years)))
        return list(map(np.kron, effects @ memory @ effects.mT, self.over_age(knots)))


# From `python -m benchmarks.relative_priors`, on neighbouring countries in 1964-1993. The level's first two
# sizes are raised from 0.03 and 0.11, since a scheme's members are chosen and a country's are not.
LEARNED = Prior(
    sizes=[
        [0.15, 0.15, 0.094],
        [0.0010, 0.0014, 0.0012],
        [0.0014, 0.0014, 0.0092],
        [0.0043, 0.0021, 0.0036],
        [0.017, 0.0019, 0.0079],
    ],
    persistences=(0.93, 0.71),
    length=17.0,
    fading=0.014,
)
#: The correlation between the changes in men's and in women's ratios, over ten years in the same countries.
BETWEEN_SEXES = 0.75

# What a scheme learns for itself: multiples of the curves' standard deviations, and the standard deviation of
# each cell's own noise. The prior chance of each value is a judgement. Scotland and Northern Ireland, which
# share England's winters and hospitals, have a movement of 0.3 to 0.7. The tails are long because who is in a
# scheme can change steadily, as who is in a country cannot.
SCALES = (
    {1.0: 0.6, 2.7: 0.32, 7.0: 0.08},  # trend
    {0.3: 0.35, 0.65: 0.37, 1.4: 0.21, 3.0: 0.07},  # movement: the drift and the walk
    {1.0: 0.85, 3.0: 0.15},  # level
    {0.3: 0.5, 0.8: 0.38, 2.2: 0.12},  # fluctuation
    {0.015: 0.65, 0.05: 0.28, 0.18: 0.07},  # noise
)


def spline(places: Array) -> tuple[Array, Array]:
    """Knots that span some ascending ages, and the (age, knot) matrix that draws a curve through them."""
    from scipy.interpolate import CubicSpline  # slow to load, and most commands never need it

    knots = np.linspace(places[0], places[-1], 1 + int(np.ceil(np.ptp(places) / _KNOT_SPACING)))
    unit = np.eye(knots.size)
    return knots, CubicSpline(knots, unit, bc_type="natural")(places) if knots.size > 1 else unit
