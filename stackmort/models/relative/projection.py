"""The ratio's future. Given the scales, it is Gaussian."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import toeplitz

from stackmort.arrays import Array
from stackmort.core.joint import shared_normal, shared_uniform
from stackmort.models.relative.inference import Experience, Modes
from stackmort.models.relative.prior import LEARNED


class RatioProjection(NamedTuple):
    """The log ratio after the last year. It holds its own constants, so a saved fit outlives new ones.

    The state is the level, the trend and the drift, at the knots. It has `mean` and `covariance` if the
    nation's unreported years turn out as forecast, and moves by `response` times their errors.
    """

    #: By (age, knot).
    basis: Array
    #: The posterior chance of each set of scales, which is the first axis of the next three.
    weights: Array
    mean: Array
    covariance: Array
    response: Array
    #: Covariances between the knots, at a scale of one. The first are the trend's and the drift's.
    drifts: Array
    walk: Array
    fluctuation: Array
    #: By (scales, trend or drift). The walk has the drift's.
    drift_scales: Array
    fluctuation_scale: Array
    noise: Array
    persistences: Array
    #: A panel sets the last two. They are by year to come, and their last values hold from then on.
    #: What is added to the mean, at all ages or by age.
    shift: Any = (0.0,)
    #: The shares of the level and of its change that are kept, and the size of a change that both sexes have.
    tie: Any = ((1.0,), (1.0,), (0.0,))

    def moments(self, horizon: int) -> tuple[Array, Array]:
        """The mean and variance by (scales, age, year), if the unreported years turn out as forecast."""
        shift, *_, couple = self._ties(horizon)
        reach = self._reach(horizon)
        noise = self.noise[:, None, None] ** 2
        variance = np.einsum("iay,sij,jay->say", reach, self.covariance, reach, optimize=True)
        for *_, covariance, scale, course in self._chances(horizon):
            by_age = np.vecdot(self.basis @ covariance, self.basis)
            variance += np.einsum("s,a,y->say", scale**2, by_age, np.vecdot(course, course))
        return np.tensordot(self.mean, reach, 1) + shift - noise / 2, variance + couple**2 + noise

    def expected(self, horizon: int, errors: Array) -> Array:
        """The mean by (draw, age, year), given the errors of the unreported years by (draw, year)."""
        state = self.weights @ self.mean + errors @ (self.response.T @ self.weights)
        shift = self._ties(horizon)[0] - self.weights @ self.noise**2 / 2
        return np.tensordot(state, self._reach(horizon), 1) + shift

    def add_futures(self, log_rates: Array, errors: Array, rng: np.random.Generator) -> None:
        """Add a future of the log ratio to each of some `log_rates` (draw, age, year), given its `errors`."""
        draws, _, horizon = log_rates.shape
        knots = len(self.walk)
        chosen = self.weights.cumsum()[:-1].searchsorted(
            shared_uniform(rng, "trend", "ratio scales", (draws,))
        )
        # The error in the level comes from the chance in the scheme's own deaths, so no other shares it.
        shared = shared_normal(rng, "trend", "ratio start", (draws, 2 * knots))
        normal = np.hstack([rng.standard_normal((draws, knots)), shared, errors])[:, None]
        state = self.mean[chosen] + np.vecdot(
            np.dstack([root(self.covariance), self.response])[chosen], normal
        )
        log_rates += np.tensordot(state, self._reach(horizon), 1)

        path = np.zeros((draws, knots, horizon))
        for kind, label, covariance, scale, course in self._chances(horizon):
            numbers = shared_normal(rng, kind, f"ratio {label}", (draws, horizon, knots), 1)
            path += scale[chosen, None, None] * root(covariance) @ np.tensordot(numbers, course, (1, 1))
        log_rates += self.basis @ path

        noise = self.noise[chosen, None, None]
        shift, *_, couple = self._ties(horizon)
        own = rng.standard_normal(log_rates.shape)
        own -= noise / 2  # which gives each cell's factor a mean of one
        own *= noise
        log_rates += own
        log_rates += shift
        if couple.any():
            log_rates += couple * shared_normal(rng, "couple", "ratio tie", (draws, 1, 1))

    def _chances(self, horizon: int) -> Iterator[tuple[Any, ...]]:
        """Each source of new curves: its kind and label, their covariance and scales, and their course.

        The course is what a curve adds to the log ratio, by (year, year in which it arose).
        """
        summed = self._ties(horizon)[2][:, None] * np.tri(horizon)
        yield "walk", "walk", self.walk, self.drift_scales[:, 1], summed
        for n, kept in enumerate(self.persistences):
            fading = np.sqrt(1 - kept**2) * np.tril(kept ** toeplitz(range(horizon)))
            yield "trend", f"drift {n}", self.drifts[n], self.drift_scales[:, n], summed @ fading
        yield "year", "year", self.fluctuation, self.fluctuation_scale, np.eye(horizon)

    def _ties(self, horizon: int) -> list[Array]:
        return [np.take(table, range(horizon), axis=-1, mode="clip") for table in (self.shift, *self.tie)]

    def _reach(self, horizon: int) -> Array:
        """What the state adds to the log ratio, by (state, age, year)."""
        _, held, untied, _ = self._ties(horizon)
        carried = untied * np.cumsum(self.persistences ** np.c_[1 : horizon + 1], axis=0).T
        return np.kron(np.c_[held, carried.T][:, None], self.basis).T


def project(modes: Modes, experience: Experience) -> RatioProjection:
    """The future of a ratio that has these posteriors."""
    size = 3 * experience.knots.size
    _, trend, drift, walk, fluctuation = LEARNED.over_age(experience.knots)
    mean, joint = modes.mean, modes.covariance
    response = joint[:, :size, size:] @ np.linalg.pinv(joint[:, size:, size:], hermitian=True)
    return RatioProjection(
        experience.basis,
        modes.weights,
        mean[:, :size] - np.vecdot(response, mean[:, None, size:]),
        joint[:, :size, :size] - response @ joint[:, size:, :size],
        response,
        np.array([trend, drift]),
        walk,
        fluctuation,
        modes.scales[:, :2],
        modes.scales[:, 3],
        modes.scales[:, 4],
        np.array(LEARNED.persistences),
    )


def root(covariance: Array) -> Array:
    """A lower triangular factor. Unlike eigenvectors, it changes little between similar matrices."""
    return np.linalg.cholesky(covariance + np.eye(covariance.shape[-1]) * (1e-6 * covariance + 1e-14))
