"""Products with a matrix that is sparse outside one block, which are several times cheaper than dense."""

from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from stackmort.arrays import Array


class Blocks:
    """A `matrix` that has few entries outside the block at some `rows` and `columns`."""

    def __init__(self, matrix: Array, rows: slice, columns: slice) -> None:
        self._matrix, self._rows, self._columns = matrix, rows, columns
        rest = matrix.copy()
        self._block, rest[rows, columns] = matrix[rows, columns].copy(), 0
        self._rest = csr_array(rest)

    @cached_property
    def transposed(self) -> "Blocks":
        """The transpose."""
        return Blocks(self._matrix.T, self._columns, self._rows)

    @cached_property
    def single(self) -> "Blocks":
        """The same in single precision."""
        return Blocks(single(self._matrix), self._rows, self._columns)

    def __matmul__(self, other: Array) -> Array:
        result = self._rest @ other
        result[self._rows] += self._block @ other[self._columns]
        return result

    def carry(self, covariance: Array) -> Array:
        """The covariance of ``self @ x``, given that of x."""
        return self @ (self @ covariance).T.copy()


def single(matrix: Array) -> Array:
    """A matrix in single precision. Entries so small that their products would underflow become zero."""
    return (matrix * (abs(matrix) > 1e-15)).astype(np.float32)
