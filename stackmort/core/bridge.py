"""Marginal likelihoods by bridge sampling (Meng and Wong 1996; the error as in Fruehwirth-Schnatter 2004)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy.linalg import solve_triangular
from scipy.special import expit, log_expit, logsumexp

from stackmort.arrays import Array
from stackmort.core.convergence import effective_size
from stackmort.errors import FitError


@dataclass(frozen=True)
class MarginalLikelihood:
    """The log of p(data | model), and the Monte Carlo standard error of that log."""

    value: float
    error: float


def bridge_sample(
    log_density: Callable[[Array], Array], draws: Array, rng: np.random.Generator
) -> MarginalLikelihood:
    """The log of the integral of exp(log_density), from draws (chain, draw, parameter) of that density.

    `log_density` takes points (point, parameter), and gives a value for each.

    The first half of each chain shapes a Gaussian proposal, and the second half is bridged to it. Using the
    same draws for both would bias the result low.
    """
    chains, length, size = draws.shape
    shaping, kept = draws[:, : length // 2].reshape(-1, size), draws[:, length // 2 :].reshape(-1, size)
    if len(shaping) < 2 * size:
        raise FitError(f"Bridge sampling needs over {4 * size} draws here. Fit again with more draws.")
    centre, factor = shaping.mean(axis=0), np.linalg.cholesky(np.atleast_2d(np.cov(shaping.T)))
    constant = np.log(np.diag(factor)).sum() + size / 2 * np.log(2 * np.pi)

    def log_ratio(points: Array) -> Array:
        standard = solve_triangular(factor, (points - centre).T, lower=True)
        return log_density(points) + (standard**2).sum(axis=0) / 2 + constant

    proposed = centre + rng.standard_normal((4 * len(kept), size)) @ factor.T
    at_posterior, at_proposal = log_ratio(kept), log_ratio(proposed)

    value = float(np.median(at_posterior))
    odds = np.log(len(kept) / len(proposed))
    for _ in range(1000):
        change = logsumexp(log_expit(at_proposal - value + odds)) - logsumexp(
            log_expit(value - odds - at_posterior)
        )
        value += float(change)
        if abs(change) < 1e-8:
            break
    above, below = expit(at_proposal - value + odds), expit(value - odds - at_posterior)
    effective = min(float(effective_size(below.reshape(chains, -1, 1))[0]), below.size)
    variance = above.var() / above.mean() ** 2 / above.size + below.var() / below.mean() ** 2 / effective
    return MarginalLikelihood(value, float(np.sqrt(variance)))
