"""The ratio's future. Given the scales, it is Gaussian."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from stackmort.arrays import Array
from stackmort.core.joint import shared_normal, shared_uniform
from stackmort.models.relative.arrays import Arrays
from stackmort.models.relative.inference import Experience, RatioMode
from stackmort.models.relative.prior import Prior


@dataclass(frozen=True)
class RatioProjection(Arrays):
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

    @classmethod
    def of(cls, modes: list[RatioMode], weights: Array, experience: Experience, prior: Prior) -> Self:
        knots = experience.knots
        size = 3 * knots.size
        mean, joint = np.array([mode.mean for mode in modes]), np.array([mode.covariance for mode in modes])
        response = joint[:, :size, size:] @ np.linalg.pinv(joint[:, size:, size:], hermitian=True)
        return cls(
            experience.basis,
            weights,
            mean[:, :size] - (response @ mean[:, size:, None])[:, :, 0],
            joint[:, :size, :size] - response @ joint[:, size:, :size],
            response,
            np.array([prior.covariance(drift, knots) for drift in (prior.trend, prior.drift)]),
            prior.covariance(prior.walk, knots),
            prior.covariance(prior.fluctuation, knots),
            np.array([(mode.scales.trend, mode.scales.movement) for mode in modes]),
            np.array([mode.scales.fluctuation for mode in modes]),
            np.array([mode.scales.noise for mode in modes]),
            np.array(prior.persistences),
        )

    def moments(self, horizon: int) -> tuple[Array, Array]:
        """The mean and variance by (scales, age, year), if the unreported years turn out as forecast."""
        reach = self._reach(horizon)
        carried = np.cumsum(self.persistences[:, None] ** np.arange(horizon), axis=1)
        news = (1 - self.persistences[:, None] ** 2) * np.cumsum(carried**2, axis=1)
        drifts, walk, fluctuation = (
            np.sum(self.basis @ covariance * self.basis, axis=-1)
            for covariance in (self.drifts, self.walk, self.fluctuation)
        )
        moved = drifts[:, :, None] * news[:, None, :]
        moved[1] += np.outer(walk, np.arange(1, horizon + 1))
        variance = (
            np.einsum("ayi,sij,ayj->say", reach, self.covariance, reach, optimize=True)
            + np.tensordot(self.drift_scales**2, moved, 1)
            + np.multiply.outer(self.fluctuation_scale**2, fluctuation[:, None])
            + self.noise[:, None, None] ** 2
        )
        return np.tensordot(self.mean, reach, (1, 2)) - self.noise[:, None, None] ** 2 / 2, variance

    def expected(self, horizon: int, errors: Array) -> Array:
        """The mean by (draw, age, year), given the errors of the unreported years by (draw, year)."""
        state = self.weights @ self.mean + errors @ np.tensordot(self.weights, self.response, 1).T
        return np.tensordot(state, self._reach(horizon), (1, 2)) - self.weights @ self.noise**2 / 2

    def sample(self, horizon: int, errors: Array, rng: np.random.Generator) -> Array:
        """Futures by (draw, age, year), one for each row of `errors`."""
        draws, knots = len(errors), self.basis.shape[1]
        points = shared_uniform(rng, "trend", "ratio scales", (draws,))
        chosen = np.searchsorted(self.weights.cumsum()[:-1], points)
        # The error in the level comes from the chance in the scheme's own deaths, so no other shares it.
        shared = shared_normal(rng, "trend", "ratio start", (draws, len(self.drifts) * knots))
        normal = np.hstack([rng.standard_normal((draws, knots)), shared])
        state = self.mean[chosen]
        for index in np.unique(chosen):
            rows = chosen == index
            state[rows] += (
                normal[rows] @ root(self.covariance[index]).T + errors[rows] @ self.response[index].T
            )

        shape, scales = (draws, horizon, knots), self.drift_scales.T[:, chosen, None, None]
        curves = scales[1] * shared_normal(rng, "walk", "ratio walk", shape, 1) @ root(self.walk).T
        level, *drifts = np.split(state, 1 + len(self.drifts), axis=1)
        for index, (drift, persistence) in enumerate(zip(drifts, self.persistences, strict=True)):
            news = shared_normal(rng, "trend", f"ratio drift {index}", shape, 1) @ root(self.drifts[index]).T
            news *= scales[index] * np.sqrt(1 - persistence**2)
            for year in range(horizon):
                drift = persistence * drift + news[:, year]
                curves[:, year] += drift
        curves = level[:, None] + curves.cumsum(axis=1)
        passing = shared_normal(rng, "year", "ratio year", shape, 1) @ root(self.fluctuation).T
        curves += self.fluctuation_scale[chosen, None, None] * passing

        noise = self.noise[chosen, None, None]
        result = rng.standard_normal((draws, len(self.basis), horizon))
        result -= noise / 2
        result *= noise
        result += self.basis @ curves.transpose(0, 2, 1)
        return result

    def _reach(self, horizon: int) -> Array:
        """What the state adds to the log ratio, by (age, year, state)."""
        carried = np.cumsum(self.persistences[:, None] ** np.arange(1, horizon + 1), axis=1)
        parts = [self.basis[:, None, :] * share[:, None] for share in (np.ones(horizon), *carried)]
        return np.concatenate(parts, axis=-1)


def root(covariance: Array) -> Array:
    """A lower triangular factor. Unlike eigenvectors, it changes little between similar matrices."""
    return np.linalg.cholesky(covariance + np.diag(1e-6 * np.diagonal(covariance) + 1e-14))
