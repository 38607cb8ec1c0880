"""The ratio's posterior: a Laplace approximation at each set of scales, weighted by its evidence."""

from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lu_factor, lu_solve
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.core.likelihood import count_log_density
from stackmort.core.spread import matern
from stackmort.models.relative.prior import SCALES, Prior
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


class Modes(NamedTuple):
    """Gaussian posteriors. Each array has a row for each set of scales, from the least trend to the most."""

    #: The posterior chance of each.
    weights: Array
    scales: Array
    #: By (year, knot), with and without what passes with its year.
    curves: Array
    lasting: Array
    converged: Array
    #: Of the last year's level, trend and drift at the knots, and then of the errors of the unseen years.
    mean: Array
    covariance: Array


def infer(experience: Experience, prior: Prior) -> Modes:
    """The modes that matter."""
    deaths, expected, knots, _, unseen, shocked = experience
    years, lag = len(deaths), len(unseen)
    # The errors of the unseen years join the state, and move the curves of those years at every knot.
    last = np.eye(years, years + 3)[years - lag :].repeat(knots.size, axis=1)
    reach = np.hstack([last, np.eye(lag)])
    of_errors = reach.T @ unseen @ reach
    epidemic = np.kron(np.diag([*shocked, 0, 0, 0]), 1 + matern(knots, knots, prior.length) / 4)
    parts = np.pad(
        [*prior.over_age_and_time(knots, years), epidemic, last.T @ last], ((0, 0), (0, lag), (0, lag))
    )

    modes = []
    curves = np.full((years, knots.size), np.log((deaths.sum() + 1) / (expected.sum() + 1)))
    for choice in product(*map(dict.items, [*SCALES, _UNSEEN_SHOCKS if lag else {0.0: 1.0}])):
        checkpoint()
        scales, chances = np.transpose(choice)
        trend, movement, level, fluctuation, noise, shock = scales
        sizes = np.square([level, trend, movement, movement, fluctuation, _SHOCK, shock])
        covariance = np.tensordot(sizes, parts, 1) + of_errors
        log_evidence, curves, pull, *rest = find_mode(experience, covariance, noise, curves)
        passing = sizes[4:] @ (parts[4:, : pull.size, : pull.size] @ pull)
        lasting = curves - passing.reshape(curves.shape)
        modes.append((log_evidence + np.log(chances.prod()), scales, curves, lasting, *rest))
    scores, *columns = map(np.array, zip(*modes, strict=True))
    order = np.argsort(scores)
    kept = np.sort(order[softmax(scores[order]).cumsum() > _NEGLIGIBLE])
    return Modes(softmax(scores[kept]), *(column[kept] for column in columns))


def find_mode(experience: Experience, covariance: Array, noise: float, curves: Array) -> tuple[Any, ...]:
    """Newton's method from some `curves`, in a form that never inverts the nearly singular `covariance`.

    Returns
    -------
    The log evidence; the curves, which are their prior covariance times the pull; that pull; whether it
    converged; and the mean and the covariance of the state.
    """
    deaths, expected, _, basis, *_ = experience
    prior, cross = np.vsplit(covariance[:, : curves.size], [curves.size])
    # The negative binomial integrates each cell's own noise out.
    known = expected > 0
    dispersion = 1 / np.expm1(noise**2)
    for _ in range(_MOST_STEPS):
        mean = expected * np.exp(curves @ basis.T)
        damping = 1 / (1 + mean / dispersion)
        weights = mean * (1 + deaths / dispersion) * damping**2
        information = basis.T @ (weights[:, :, None] * basis)
        target = np.vecdot(information, curves[:, None]) + ((deaths - mean) * damping) @ basis
        factors = lu_factor(np.eye(curves.size) + _times(information, prior))
        pull = lu_solve(factors, target.ravel())
        step = (prior @ pull).reshape(curves.shape) - curves
        size = np.abs(step @ basis.T).max()
        curves = curves + step / max(1, size)  # the exponential makes a long step overshoot
        # The error that is left is about the square of the last step.
        if converged := size < 0.02:
            break
    log_mean = np.log(expected[known]) + (curves @ basis.T)[known]
    misfit = curves.ravel() @ pull + np.log(abs(factors[0].diagonal())).sum()
    log_evidence = count_log_density(deaths[known], log_mean, dispersion).sum() - misfit / 2
    state = covariance[curves.size :, curves.size :] - cross @ lu_solve(factors, _times(information, cross.T))
    return log_evidence, curves, pull, converged, cross @ pull, (state + state.T) / 2


def _times(blocks: Array, matrix: Array) -> Array:
    """A block diagonal matrix, given as (block, row, column), times a matrix."""
    return (blocks @ matrix.reshape(*blocks.shape[:2], -1)).reshape(matrix.shape)
