"""A few weighted nodes that stand in for all the death counts in a sum of log gammas."""

import numpy as np
from numpy.polynomial.chebyshev import chebpts1, chebvander

from stackmort.arrays import Array


def count_quadrature(deaths: Array) -> tuple[Array, Array]:
    """Nodes and weights with sum_j w_j f(x_j) = sum_i f(deaths_i), for f(d) = lgamma(d + c) - lgamma(c).

    They sum the polynomial in log d that meets f at Chebyshev's points. For every c > 0, f is analytic within
    pi of the real axis of log d, so the error falls geometrically with the nodes. Zeros add nothing.
    """
    logs, top = np.log(deaths[deaths > 0]), np.log1p(deaths.max())
    half = (top - logs.min(initial=top)) / 2
    points = chebpts1(count := 14 + int(7 * half))
    sums = chebvander(1 + (logs - top) / half, count - 1).sum(axis=0)
    return np.exp(top + (points - 1) * half), np.linalg.solve(chebvander(points, count - 1).T, sums)
