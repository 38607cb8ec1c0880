"""Curves over age: where an interval sits, what smooth means, and the knots that carry a smooth curve."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, softmax

from stackmort.arrays import Array
from stackmort.core.spread import matern
from stackmort.models.smooth_apc.constants import Constants, Field, Numbers

_AGES = np.linspace(0, 200, 2001)
#: A `by_age` multiplier is one at 70. It is given at the other ages here, and is log-linear in between.
_PROFILE_AGES = (0, 20, 45, 70, 95)


def closed_widths(ages: NDArray[np.int64], widths: Array) -> NDArray[np.int64]:
    """The widths in whole years, with an open interval cut so that most of its deaths are inside."""
    return np.maximum(1, np.where(np.isfinite(widths), widths, 100 - ages)).astype(np.int64)


def stretch(age: Array) -> Array:
    """An age axis on which mortality changes about as fast in childhood as later."""
    return age + 8 * np.log1p(age)


def knots_over(age: Array, spacing: float) -> Array:
    """Ages that span `age`, evenly and at most `spacing` apart on the stretched axis."""
    first, last = stretch(age[[0, -1]])
    count = 1 + int(np.ceil((last - first) / spacing))
    return np.interp(np.linspace(first, last, count), stretch(_AGES), _AGES)


def interpolation(age: Array, knots: Array) -> Array:
    """The (age, knot) matrix that turns values at the knots into a smooth curve, and keeps a constant."""
    at, to = stretch(knots), stretch(age)
    weights = np.linalg.solve(matern(at, at, 30), matern(at, to, 30)).T
    return weights / weights.sum(axis=1, keepdims=True)


def improvement(age: Array, constants: Constants, at_knots: Numbers = ()) -> Array:
    """A yearly fall in the log rate, from its values at the `improvement_ages`. Else the typical one."""
    knots = np.r_[constants.improvement_ages, 110.0]
    values = np.r_[at_knots or constants.typical_improvement, 0.0]
    if not constants.smooth_over_age:
        return np.interp(age, knots, values)
    return interpolation(np.minimum(age, knots[-1]), knots) @ values


def profile(age: Array, by_age: Numbers) -> Array:
    """The multiplier of a standard deviation at each age."""
    return np.exp(np.interp(age, _PROFILE_AGES, np.log(np.insert(by_age, -1, 1))))


def smoother(age: Array, given: Array, width: float) -> Array:
    """The (age, given) matrix of a Gaussian kernel, whose standard deviation is `width` years."""
    return softmax(-(((age[:, None] - given) / width) ** 2) / 2, axis=1)


def covariance(age: Array, field: Field, first: float = -np.inf, last: float = np.inf) -> Array:
    """The covariance between ages of a field, which tapers off outside the ages `first` to `last`."""
    place = stretch(age)
    size = profile(age, field.by_age) * (expit((last - age) / 5) - expit((first - age) / 5))
    shape = field.common**2 + field.smooth**2 * matern(place, place, field.length)
    return np.outer(size, size) * (shape + field.own**2 * np.eye(age.size))


def rough_log_rates(age: Array) -> Array:
    """A human life table to within a factor of a few: infancy, a constant, and ageing that levels off."""
    return np.log(0.02 * np.exp(-2.5 * age) + 0.0005 + expit(0.1 * (age - 102)))
