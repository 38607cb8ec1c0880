"""The ratio's posterior: a Laplace approximation at each set of scales, weighted by its evidence."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.core.likelihood import count_log_density
from stackmort.models.relative.prior import SCALE_CHANCES, Covariances, Prior, RatioDynamics, Scales
from stackmort.runtime.parallel import checkpoint

_MOST_STEPS = 100
_NEGLIGIBLE = 1e-3  # the posterior chance that is dropped, from the least likely scales up
# An epidemic in years that the nation has not reported is not a lasting change of the scheme's ratio.
_UNSEEN_SHOCKS = {0.0: 0.9, 0.1: 0.1}


@dataclass(frozen=True)
class Experience:
    """A scheme's deaths by (year, age), and those expected at the nation's rates. Both are 0 if unknown.

    `unseen` is the covariance of the error in the log of the expected deaths, for the last years if the
    nation's rates in those are forecasts. It is 0 by 0 otherwise.
    """

    deaths: Array
    expected: Array
    knots: Array
    basis: Array
    unseen: Array


class RatioMode(NamedTuple):
    """The Gaussian posterior at one set of scales. Its state is the level, drifts and unseen errors."""

    scales: Scales
    log_evidence: float
    converged: bool
    #: By (year, knot), with and without what passes with its year.
    curves: Array
    lasting: Array
    mean: Array
    covariance: Array


def infer(experience: Experience, prior: Prior) -> tuple[list[RatioMode], Array]:
    """The modes that matter, from the least trend to the most, and the posterior chance of each."""
    shocks = _UNSEEN_SHOCKS if experience.unseen.size else {0.0: 1.0}
    dynamics = RatioDynamics(prior, experience.knots, len(experience.deaths))
    modes: list[RatioMode] = []
    scores = []
    for scales, chance in SCALE_CHANCES.items():
        for shock, shock_chance in shocks.items():
            checkpoint()
            modes.append(find_mode(experience, dynamics, scales, shock, modes[-1].curves if modes else None))
            scores.append(modes[-1].log_evidence + np.log(chance * shock_chance))
    weights = softmax(scores)
    order = np.argsort(weights)
    kept = np.sort(order[weights[order].cumsum() > _NEGLIGIBLE])
    return [modes[index] for index in kept], weights[kept] / weights[kept].sum()


def find_mode(
    experience: Experience,
    dynamics: RatioDynamics,
    scales: Scales,
    shock: float = 0.0,
    start: Array | None = None,
) -> RatioMode:
    """Newton's method, in a form that never inverts the prior's covariance, which is nearly singular."""
    basis, known = experience.basis, experience.expected > 0
    (covariance, cross, state), shocks = _with_unseen(dynamics.at(scales), experience, shock)
    # The negative binomial integrates each cell's own noise out.
    deaths, expected, dispersion = experience.deaths, experience.expected, 1 / np.expm1(scales.noise**2)
    overall = np.log((deaths.sum() + 1) / (expected.sum() + 1))
    curves = np.full((len(deaths), basis.shape[1]), overall) if start is None else start
    for _ in range(_MOST_STEPS):
        mean = expected * np.exp(curves @ basis.T)
        damping = 1 / (1 + mean / dispersion)
        weights = mean * (1 + deaths / dispersion) * damping**2
        information = basis.T @ (weights[:, :, None] * basis)
        target = (information @ curves[:, :, None])[:, :, 0] + ((deaths - mean) * damping) @ basis
        factors = lu_factor(np.eye(curves.size) + _times(information, covariance), check_finite=False)
        pull = lu_solve(factors, target.ravel(), check_finite=False)
        step = (covariance @ pull).reshape(curves.shape) - curves
        size = np.abs(step @ basis.T).max()
        curves = curves + step / max(1, size)  # the exponential makes a long step overshoot
        # The error that is left is about the square of the last step.
        if converged := bool(size < 0.02):
            break
    log_mean = np.log(expected[known]) + (curves @ basis.T)[known]
    log_evidence = (
        count_log_density(deaths[known], log_mean, dispersion).sum()
        - curves.ravel() @ pull / 2
        - np.log(np.abs(np.diagonal(factors[0]))).sum() / 2
    )
    learned = cross @ lu_solve(factors, _times(information, cross.T), check_finite=False)
    lasting = curves - ((scales.fluctuation**2 * dynamics.fluctuation + shocks) @ pull).reshape(curves.shape)
    state = state - (learned + learned.T) / 2
    return RatioMode(scales, log_evidence, converged, curves, lasting, cross @ pull, state)


def _with_unseen(prior: Covariances, experience: Experience, shock: float) -> tuple[Covariances, Array]:
    """The prior with the errors of the unseen years in its state, and the covariance of shocks in those."""
    years, unseen = len(experience.deaths), experience.unseen
    reach = np.kron(np.eye(years)[years - len(unseen) :], np.ones(experience.knots.size))
    shocks = shock**2 * reach.T @ reach
    curves = prior.curves + reach.T @ unseen @ reach + shocks
    return Covariances(
        curves, np.vstack([prior.cross, unseen @ reach]), block_diag(prior.state, unseen)
    ), shocks


def _times(blocks: Array, matrix: Array) -> Array:
    """A block diagonal matrix, given as (block, row, column), times a matrix."""
    return (blocks @ matrix.reshape(*blocks.shape[:2], -1)).reshape(matrix.shape)
