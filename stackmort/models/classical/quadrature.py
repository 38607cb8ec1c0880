"""A few weighted nodes that stand in for all the death counts in a sum of log gammas."""

import numpy as np
from scipy.linalg import eigh_tridiagonal

from stackmort.arrays import Array

NODES = 24


def count_quadrature(deaths: Array) -> tuple[Array, Array]:
    """Nodes and weights with sum_j w_j f(x_j) = sum_i f(deaths_i), for f(d) = lgamma(d + c) - lgamma(c).

    This is the Gauss rule of the counts' own distribution, found by Lanczos iteration. For every c > 0, f is
    analytic in log d within pi of the real axis, so the error falls geometrically with the nodes. Zeros add
    nothing to the sum.
    """
    values, counts = np.unique(deaths[deaths > 0], return_counts=True)
    if values.size <= 2 * NODES:
        return values, counts.astype(float)
    points = np.log(values)
    vectors = [np.sqrt(counts / counts.sum())]
    diagonal, beside = [], []
    for _ in range(NODES):
        following = points * vectors[-1]
        diagonal.append(following @ vectors[-1])
        for _ in range(2):  # a second pass keeps the vectors orthogonal in floating point
            following = following - (np.array(vectors) @ following) @ np.array(vectors)
        beside.append(np.linalg.norm(following))
        vectors.append(following / beside[-1])
    nodes, eigenvectors = eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    return np.exp(nodes), counts.sum() * eigenvectors[0] ** 2
