"""The numerics of hierarchical stacking: the posterior of the members' log-odds, by Laplace's approximation.

Cell i of population j has the weights w_i = softmax(offset_j + x_i shared + x_i[:B] own_j), and adds
power_j log sum_k w_ik p_ik to the log posterior. Each coefficient is normal about zero, with a scale that
it shares with the others of its term. Populations meet only in `shared`, so a Newton step eliminates each
one's `own` in turn, and its cost grows in proportion to their number.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.special import softmax

from stackmort.arrays import Array

_MOST_STEPS = 60
_TOLERANCE = 2e-3  # in the weights of any cell


@dataclass(frozen=True)
class Cells:
    """One population's held-out cells."""

    #: (cell, feature). The first features are those that also have coefficients of the population's own.
    features: Array
    #: (cell, member), in any unit for each cell.
    density: Array
    #: The log prior weights by member; minus infinity for a member that the population lacks.
    offset: Array
    #: What each cell counts for, between zero and one.
    power: float

    def weights(self, shared: Array, own: Array, features: Array | None = None) -> Array:
        """The weights (cell, member) at these cells, or at other `features`."""
        features = self.features if features is None else features
        return softmax(self.offset + features @ shared + features[:, : len(own)] @ own, axis=1)

    def score(self, weights: Array) -> float:
        return self.power * float(np.log((weights * self.density).sum(axis=1)).sum())

    def derivatives(self, weights: Array) -> tuple[Array, Array]:
        """The score's gradient and negative Hessian in the flattened coefficients (feature, member).

        With r the members' shares of a cell's density, the gradient in its log-odds is s = r - w, and the
        negative Hessian s s' - sum_k s_k (e_k - w)(e_k - w)'. The sum is taken at the mean cell and only
        where it adds curvature, so that the result is positive.
        """
        shares = weights * self.density
        slopes = shares / shares.sum(axis=1, keepdims=True) - weights
        scores = (self.features[:, :, None] * slopes[:, None]).reshape(len(slopes), -1)
        departures = np.eye(weights.shape[1]) - weights.mean(axis=0)
        shrinking = (departures.T * np.maximum(-slopes.mean(axis=0), 0)) @ departures
        curvature = scores.T @ scores + np.kron(self.features.T @ self.features, shrinking)
        return self.power * scores.sum(axis=0), self.power * curvature


@dataclass(frozen=True)
class Prior:
    """The scales of coefficients. Each term's scale is half-normal, or else fixed."""

    #: The term of each feature.
    terms: NDArray[np.int64]
    #: By term: the scale of the half-normal, or the fixed scale.
    scales: Array
    learned: NDArray[np.bool_]

    def revised(self, variances: Array, coefficients: Array, uncertainty: Array) -> Array:
        """MacKay's step toward the mode of each term's log scale, with the coefficients integrated out.

        `variances` are by feature. `coefficients` and their posterior variances are (copy, feature, member).
        """
        squares = (coefficients**2 / variances[:, None]).sum(axis=(0, 2))
        determined = (1 - uncertainty / variances[:, None]).sum(axis=(0, 2))
        squares, determined = (np.bincount(self.terms, each)[self.terms] for each in (squares, determined))
        factor = (squares + 1) / (determined + variances / self.scales[self.terms] ** 2)
        return np.where(self.learned[self.terms], variances * factor, variances)


@dataclass(frozen=True)
class Posterior:
    """The mode of the coefficients, and the normal approximation about it."""

    #: (feature, member), and (population, own feature, member).
    shared: Array
    own: Array
    #: Of the flattened `shared`.
    shared_covariance: Array
    #: By population: the covariance of the flattened `own` given `shared`, and how it falls as that rises.
    own_covariance: Array
    coupling: Array

    def covariance(self, population: int, features: Array) -> Array:
        """The covariance (member, member) of one population's log-odds at one row of features."""
        pick = np.kron(features, np.eye(self.shared.shape[1]))
        pick_own = pick[:, : self.own[population].size]
        through_shared = pick - pick_own @ self.coupling[population]
        given_shared = pick_own @ self.own_covariance[population] @ pick_own.T
        return through_shared @ self.shared_covariance @ through_shared.T + given_shared


def find_posterior(populations: Sequence[Cells], shared_prior: Prior, own_prior: Prior) -> Posterior:
    """Take Newton steps in the coefficients and steps in their scales by turns, until the weights settle."""
    members = populations[0].offset.size
    shared: Array = np.zeros((shared_prior.terms.size, members))
    own: Array = np.zeros((len(populations), own_prior.terms.size, members))
    variances = [prior.scales[prior.terms] ** 2 for prior in (shared_prior, own_prior)]
    weights = [cells.weights(shared, one) for cells, one in zip(populations, own, strict=True)]
    for _ in range(_MOST_STEPS):
        before = weights
        posterior, weights = _newton_step(populations, weights, shared, own, *variances)
        shared, own, coupling = posterior.shared, posterior.own, posterior.coupling
        if max(np.abs(new - old).max() for new, old in zip(weights, before, strict=True)) < _TOLERANCE:
            break
        through_shared = (coupling @ posterior.shared_covariance * coupling).sum(axis=2)
        own_uncertainty = np.einsum("jaa->ja", posterior.own_covariance) + through_shared
        shared_uncertainty = np.diag(posterior.shared_covariance).reshape(1, *shared.shape)
        variances = [
            shared_prior.revised(variances[0], shared[None], shared_uncertainty),
            own_prior.revised(variances[1], own, own_uncertainty.reshape(own.shape)),
        ]
    return posterior


def _newton_step(
    populations: Sequence[Cells],
    weights: list[Array],
    shared: Array,
    own: Array,
    shared_variances: Array,
    own_variances: Array,
) -> tuple[Posterior, list[Array]]:
    """Better coefficients under these prior variances, with the weights (cell, member) that they give."""
    shared_precision = np.repeat(1 / shared_variances, shared.shape[1])
    own_precision = np.repeat(1 / own_variances, shared.shape[1])
    size = own[0].size
    gradient = -shared_precision * shared.ravel()
    curvature = np.diag(shared_precision)
    own_covariance = np.empty((len(own), size, size))
    coupling = np.empty((len(own), size, shared.size))
    own_step, gain = np.empty((len(own), size)), 0.0
    for j, cells in enumerate(populations):
        slope, bend = cells.derivatives(weights[j])
        own_slope = slope[:size] - own_precision * own[j].ravel()
        own_covariance[j] = np.linalg.inv(bend[:size, :size] + np.diag(own_precision))
        coupling[j] = own_covariance[j] @ bend[:size]
        own_step[j] = own_covariance[j] @ own_slope
        gradient += slope - own_slope @ coupling[j]
        curvature += bend - bend[:, :size] @ coupling[j]
        gain += own_slope @ own_step[j]
    covariance = np.linalg.inv(curvature)
    step = covariance @ gradient
    own_step = own_step - coupling @ step
    gain = gain + float(gradient @ step)

    def log_posterior(weights: list[Array], shared: Array, own: Array) -> float:
        penalty = shared_precision @ shared.ravel() ** 2 + own_precision @ (own**2).sum(axis=0).ravel()
        return sum(map(Cells.score, populations, weights)) - float(penalty) / 2

    start = log_posterior(weights, shared, own)
    for length in 0.5 ** np.arange(12):
        moved = shared + length * step.reshape(shared.shape), own + length * own_step.reshape(own.shape)
        weights = [cells.weights(moved[0], one) for cells, one in zip(populations, moved[1], strict=True)]
        if log_posterior(weights, *moved) >= start + 0.3 * length * gain:
            break
    return Posterior(*moved, covariance, own_covariance, coupling), weights
