"""Products with a matrix that is sparse outside one block, which are several times cheaper than dense."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from stackmort.arrays import Array


@dataclass(frozen=True)
class Blocks:
    """A matrix as a dense `block`, at some rows and columns, and the sparse `rest`."""

    rows: slice
    columns: slice
    block: Array
    rest: csr_array

    @classmethod
    def of(cls, matrix: Array, rows: slice, columns: slice) -> "Blocks":
        """The `matrix`, which has few entries outside these rows and columns."""
        rest = matrix.copy()
        rest[rows, columns] = 0
        return cls(rows, columns, matrix[rows, columns].copy(), csr_array(rest))

    @cached_property
    def transposed(self) -> "Blocks":
        """The transpose."""
        return Blocks(self.columns, self.rows, self.block.T, csr_array(self.rest.T))

    @cached_property
    def single(self) -> "Blocks":
        """The same in single precision."""
        return Blocks(self.rows, self.columns, single(self.block), self.rest.astype(np.float32))

    def __matmul__(self, other: Array) -> Array:
        result = self.rest @ other
        result[self.rows] += self.block @ other[self.columns]
        return result

    def carry(self, covariance: Array) -> Array:
        """The covariance of ``self @ x``, given that of x."""
        return self @ np.ascontiguousarray((self @ covariance).T)


def single(matrix: Array) -> Array:
    """A matrix in single precision. Entries so small that their products would underflow become zero."""
    return (matrix * (abs(matrix) > 1e-15)).astype(np.float32)
