"""The coordinates in which paths and correlations are sampled. The Stan programs make the same maps."""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from scipy.linalg import null_space

from stackmort.arrays import Array


@dataclass(frozen=True)
class PathBasis:
    """A period index about its straight line, or the cohort effect, in standardised coordinates.

    Along each column of `basis`, `guide` holds the precision that the data give the path, that precision
    times the data's estimate, and the precision that the prior gives it at a scale of one.
    """

    basis: Array
    guide: Array

    @classmethod
    def orthogonal_to(cls, constraints: Array) -> Self:
        """Coordinates that do not depend on the scale."""
        basis = null_space(constraints.T)
        return cls(basis, np.tile([1.0, 0, 0], (basis.shape[1], 1)))

    @cached_property
    def dual(self) -> Array:
        return np.linalg.pinv(self.basis)

    def values(self, raw: Array, scale: Array, expected: Array | None = None) -> Array:
        """Paths (draw, position) from coordinates (draw, direction). `expected` is the prior's mean path."""
        mean, sd = self._gaussian(scale, expected)
        return (mean + sd * raw) @ self.basis.T

    def raw(self, values: Array, scale: Array, expected: Array | None = None) -> Array:
        """The inverse of `values`."""
        mean, sd = self._gaussian(scale, expected)
        return (values @ self.dual.T - mean) / sd

    def _gaussian(self, scale: Array, expected: Array | None) -> tuple[Array, Array]:
        from_data, shift, from_prior = self.guide.T
        from_prior = from_prior / scale[:, None] ** 2
        if expected is not None:
            shift = shift + from_prior * (expected @ self.dual.T)
        return shift / (from_data + from_prior), (from_data + from_prior) ** -0.5


def correlation_factor(partial: Array, size: int) -> Array:
    """Cholesky factors (draw, size, size) of correlation matrices, from partial correlations (draw, pair)."""
    factor = np.tile(np.eye(size), (len(partial), 1, 1))
    for pair, (row, column) in enumerate(zip(*np.tril_indices(size, -1), strict=True)):
        factor[:, row, column] = partial[:, pair] * factor[:, row, row]
        factor[:, row, row] *= np.sqrt(1 - partial[:, pair] ** 2)
    return factor


def partial_correlations(factor: Array) -> Array:
    """The inverse of `correlation_factor`."""
    unexplained = np.cumsum(factor[:, :, ::-1] ** 2, axis=-1)[:, :, ::-1]
    rows, columns = np.tril_indices(factor.shape[-1], -1)
    return factor[:, rows, columns] / np.sqrt(unexplained[:, rows, columns])
