"""Products with a matrix that is zero outside a few blocks, which are several times cheaper than dense."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stackmort.arrays import Array


@dataclass(frozen=True)
class Blocks:
    """A matrix as its blocks: the rows, the columns, and a matrix or, for a diagonal block, a vector."""

    shape: tuple[int, ...]
    blocks: tuple[tuple[slice, slice, Array], ...]

    @classmethod
    def of(cls, matrix: Array, *places: tuple[slice, slice]) -> "Blocks":
        """The `matrix`, which is zero outside these places. Products are quickest with the largest first."""
        blocks = []
        for place in places:
            block = matrix[place]
            is_diagonal = np.array_equal(block, np.diag(block.diagonal()))
            blocks.append((*place, (block.diagonal() if is_diagonal else block).copy()))
        return cls(matrix.shape, tuple(blocks))

    @cached_property
    def transposed(self) -> "Blocks":
        """The transpose."""
        return Blocks(
            self.shape[::-1], tuple((columns, rows, block.T) for rows, columns, block in self.blocks)
        )

    @cached_property
    def single(self) -> "Blocks":
        """The same in single precision. Entries so small that their products would underflow become zero."""
        return Blocks(
            self.shape,
            tuple(
                (rows, columns, (block * (abs(block) > 1e-15)).astype(np.float32))
                for rows, columns, block in self.blocks
            ),
        )

    @cached_property
    def _steps(self) -> list[tuple[slice, slice, Array | None, bool]]:
        """The blocks, with None for an identity, and whether an earlier one has written their rows."""
        taken, steps = np.zeros(self.shape[0], bool), []
        for rows, columns, block in self.blocks:
            is_identity = block.ndim == 1 and (block == 1).all()
            steps.append((rows, columns, None if is_identity else block, bool(taken[rows].any())))
            taken[rows] = True
        return steps

    def __matmul__(self, other: Array) -> Array:
        return self._multiply(other, np.zeros((self.shape[0], *other.shape[1:]), other.dtype))

    def _multiply(self, other: Array, result: Array) -> Array:
        """Write the product into `result`, which holds zeros."""
        for rows, columns, block, overlaps in self._steps:
            out, product = None if overlaps else result[rows], other[columns]
            if block is not None and block.ndim == 2:
                product = np.matmul(block, product, out=out)
            elif block is not None:
                product = np.multiply(block if other.ndim == 1 else block[:, None], product, out=out)
            if product is not out:
                result[rows] += product
        return result

    def carry(self, covariance: Array) -> Array:
        """The covariance of ``self @ x``, given that of x."""
        half = self._multiply(covariance, padded_zeros(self.shape[0], len(covariance)))
        return self @ np.ascontiguousarray(half.T)


def padded_zeros(rows: int, columns: int) -> Array:
    """A matrix that is quick to read by columns.

    If its rows lay a power of two apart, as the 256 states of ages 0-100 would make them, the entries of a
    column would compete for one place in the processor's cache.
    """
    return np.zeros((rows, columns + 8 * (columns % 32 == 0)))[:, :columns]
