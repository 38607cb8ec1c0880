"""Marginal likelihoods by bridge sampling (Meng and Wong 1996; the error as in Fruehwirth-Schnatter 2004)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy  # It loads its slow parts only when they are used.
from scipy.special import expit

from stackmort.arrays import Array
from stackmort.core.convergence import effective_size
from stackmort.errors import FitError

_PROPOSALS = 4  # for each draw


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
    shaping = draws[:, : length // 2].reshape(-1, size)
    kept = draws[:, length // 2 :].reshape(-1, size)
    if len(shaping) < 2 * size:
        raise FitError(f"Bridge sampling needs over {4 * size} draws here. Fit again with more draws.")
    proposal = scipy.stats.multivariate_normal(shaping.mean(axis=0), np.cov(shaping.T), seed=rng)
    at_posterior, at_proposal = (
        log_density(points) - proposal.logpdf(points) - np.log(_PROPOSALS)
        for points in (kept, proposal.rvs(_PROPOSALS * len(kept)))
    )
    # The estimate is where as many proposals would be taken for draws, as draws for proposals.
    value = scipy.optimize.brentq(
        lambda value: expit(at_proposal - value).sum() - expit(value - at_posterior).sum(),
        at_posterior.min() - 700,
        at_posterior.max() + 700,
    )
    above, below = expit(at_proposal - value), expit(value - at_posterior)
    effective = min(effective_size(below.reshape(chains, -1)), below.size)
    variance = scipy.stats.variation(above) ** 2 / above.size + scipy.stats.variation(below) ** 2 / effective
    return MarginalLikelihood(value, float(np.sqrt(variance)))
