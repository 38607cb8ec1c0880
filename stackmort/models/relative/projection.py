"""The ratio's future. Given the scales, it is Gaussian."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from stackmort.arrays import Array
from stackmort.core.joint import Kind, shared_normal, shared_uniform
from stackmort.models.relative.inference import Experience, RatioMode
from stackmort.models.relative.prior import Prior


@dataclass(frozen=True)
class RatioProjection:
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

    @classmethod
    def of(cls, modes: list[RatioMode], weights: Array, experience: Experience, prior: Prior) -> Self:
        scales, _, _, _, _, mean, joint = map(np.array, zip(*modes, strict=True))
        size, curves = 3 * experience.knots.size, (prior.trend, prior.drift, prior.walk, prior.fluctuation)
        covariances = np.array([prior.covariance(curve, experience.knots) for curve in curves])
        response = joint[:, :size, size:] @ np.linalg.pinv(joint[:, size:, size:], hermitian=True)
        return cls(
            experience.basis,
            weights,
            mean[:, :size] - np.vecdot(response, mean[:, None, size:]),
            joint[:, :size, :size] - response @ joint[:, size:, :size],
            response,
            covariances[:2],
            covariances[2],
            covariances[3],
            scales[:, :2],
            scales[:, 3],
            scales[:, 4],
            np.array(prior.persistences),
        )

    def moments(self, horizon: int) -> tuple[Array, Array]:
        """The mean and variance by (scales, age, year), if the unreported years turn out as forecast."""
        (shift, _, untied, couple), reach, noise = (
            self._ties(horizon),
            self._reach(horizon),
            self.noise[:, None, None] ** 2,
        )
        carried = np.cumsum(self.persistences[:, None] ** np.arange(horizon), axis=1)
        news = (1 - self.persistences[:, None] ** 2) * np.cumsum(carried**2, axis=1)
        *drifts, walk, fluctuation = np.vecdot(
            self.basis @ [*self.drifts, self.walk, self.fluctuation], self.basis
        )
        moved = np.einsum("ka,ky->kay", drifts, news)
        moved[1] += np.outer(walk, np.arange(horizon) + 1)
        variance = (
            np.einsum("ayi,sij,ayj->say", reach, self.covariance, reach, optimize=True)
            + np.tensordot(self.drift_scales**2, moved * untied**2, 1)
            + np.outer(self.fluctuation_scale**2, fluctuation)[..., None]
        )
        return np.inner(self.mean, reach) + shift - noise / 2, variance + couple**2 + noise

    def expected(self, horizon: int, errors: Array) -> Array:
        """The mean by (draw, age, year), given the errors of the unreported years by (draw, year)."""
        state = self.weights @ self.mean + errors @ (self.response.T @ self.weights)
        return np.inner(state, self._reach(horizon)) + (
            self._ties(horizon)[0] - self.weights @ self.noise**2 / 2
        )

    def sample(self, horizon: int, errors: Array, rng: np.random.Generator) -> Array:
        """Futures by (draw, age, year), one for each row of `errors`."""
        draws, knots, (shift, held, untied, couple) = len(errors), len(self.walk), self._ties(horizon)
        chosen = self.weights.cumsum()[:-1].searchsorted(
            shared_uniform(rng, "trend", "ratio scales", (draws,))
        )
        # The error in the level comes from the chance in the scheme's own deaths, so no other shares it.
        shared = shared_normal(rng, "trend", "ratio start", (draws, 2 * knots))
        normal = np.hstack([rng.standard_normal((draws, knots)), shared, errors])[:, None]
        state = self.mean[chosen] + np.vecdot(
            np.dstack([root(self.covariance), self.response])[chosen], normal
        )

        def curves(kind: Kind, label: str, covariance: Array, scale: Array) -> Array:
            """By (year, draw, knot)."""
            numbers = shared_normal(rng, kind, f"ratio {label}", (draws, horizon, knots), 1)
            return scale[chosen, None] * numbers.swapaxes(0, 1) @ root(covariance).T

        steps, (level, *drifts) = (
            curves("walk", "walk", self.walk, self.drift_scales[:, 1]),
            np.hsplit(state, 3),
        )
        for n, kept in enumerate(self.persistences):
            news = curves(
                "trend", f"drift {n}", self.drifts[n], self.drift_scales[:, n] * np.sqrt(1 - kept**2)
            )
            for year in range(horizon):
                drifts[n] = kept * drifts[n] + news[year]
                steps[year] += drifts[n]
        passing = curves("year", "year", self.fluctuation, self.fluctuation_scale)
        path = np.ascontiguousarray(passing.T + held * level.T[..., None] + untied * steps.cumsum(axis=0).T)

        noise = self.noise[chosen, None, None]
        result = rng.normal(-(noise**2) / 2, noise, (draws, len(self.basis), horizon))
        for age, row in enumerate(self.basis):  # All at once would take as much memory again.
            result[:, age] += np.tensordot(row, path, 1)
        if couple.any():
            result += couple * shared_normal(rng, "couple", "ratio tie", (draws, 1, 1))
        result += shift
        return result

    def _ties(self, horizon: int) -> list[Array]:
        return [np.take(table, range(horizon), axis=-1, mode="clip") for table in (self.shift, *self.tie)]

    def _reach(self, horizon: int) -> Array:
        """What the state adds to the log ratio, by (age, year, state)."""
        _, held, untied, _ = self._ties(horizon)
        carried = untied * np.cumsum(self.persistences[:, None] ** (np.arange(horizon) + 1), axis=1)
        return np.kron(np.c_[held, carried.T], self.basis[:, None])


def root(covariance: Array) -> Array:
    """A lower triangular factor. Unlike eigenvectors, it changes little between similar matrices."""
    return np.linalg.cholesky(covariance + np.eye(covariance.shape[-1]) * (1e-6 * covariance + 1e-14))
