"""The ratio's posterior: a Laplace approximation at each set of scales, weighted by its evidence."""

from itertools import product
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, lu_factor, lu_solve
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.core.likelihood import count_log_density
from stackmort.core.spread import matern
from stackmort.models.relative.prior import LEARNED, SCALE_CHANCES, Prior, RatioDynamics, Scales
from stackmort.runtime.parallel import checkpoint

_MOST_STEPS = 100
_NEGLIGIBLE = 1e-3  # the posterior chance that is dropped, from the least likely scales up
# An epidemic is no lasting change of the ratio, whether it struck the scheme harder than the nation, or in
# years that the nation has not reported. These are its size in the first case, and its sizes in the
# second with their chances.
_SHOCK, _UNSEEN_SHOCKS = 0.25, {0.0: 0.9, 0.1: 0.1}


class Experience(NamedTuple):
    """A scheme's deaths by (year, age), and those expected at the nation's rates. Both are 0 if unknown.

    `unseen` is the covariance of the error in the log of the expected deaths, for the last years if the
    nation's rates in those are forecasts. It is 0 by 0 otherwise. `shocked` marks the years in which the
    nation had a passing shock.
    """

    deaths: Array
    expected: Array
    knots: Array
    basis: Array
    unseen: Array
    shocked: Array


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
    modes, scores, start = [], [], None
    for scales, shock in product(SCALE_CHANCES, shocks):
        checkpoint()
        modes.append(mode := find_mode(experience, dynamics, scales, shock, start))
        scores.append(mode.log_evidence + np.log(SCALE_CHANCES[scales] * shocks[shock]))
        start = mode.curves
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
    deaths, expected, knots, basis, unseen, shocked = experience
    # The errors of the unseen years join the state, and move the curves of those years at every knot.
    (covariance, cross, state), last = dynamics.at(scales), np.eye(len(deaths))[len(deaths) - len(unseen) :]
    reach = last.repeat(knots.size, axis=1)
    shocks = shock**2 * reach.T @ reach
    shocks += _SHOCK**2 * np.kron(np.diag(shocked), 1 + matern(knots, knots, LEARNED.length) / 4)
    covariance, cross = covariance + reach.T @ unseen @ reach + shocks, np.vstack([cross, unseen @ reach])
    # The negative binomial integrates each cell's own noise out.
    known, dispersion = expected > 0, 1 / np.expm1(scales.noise**2)
    overall = np.log((deaths.sum() + 1) / (expected.sum() + 1))
    curves = np.full((len(deaths), knots.size), overall) if start is None else start
    for _ in range(_MOST_STEPS):
        mean = expected * np.exp(curves @ basis.T)
        damping = 1 / (1 + mean / dispersion)
        weights = mean * (1 + deaths / dispersion) * damping**2
        information = basis.T @ (weights[:, :, None] * basis)
        target = np.vecdot(information, curves[:, None]) + ((deaths - mean) * damping) @ basis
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
    state = block_diag(state, unseen) - (learned + learned.T) / 2
    return RatioMode(scales, log_evidence, converged, curves, lasting, cross @ pull, state)


def _times(blocks: Array, matrix: Array) -> Array:
    """A block diagonal matrix, given as (block, row, column), times a matrix."""
    return (blocks @ matrix.reshape(*blocks.shape[:2], -1)).reshape(matrix.shape)
