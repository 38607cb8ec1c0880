"""Products with a matrix that is zero outside a few blocks, which are several times cheaper than dense."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from stackmort.core.likelihood import Array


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
    def _overlaps(self) -> list[bool]:
        """Whether each block has rows in common with an earlier one, so that its product must be added."""
        taken, overlaps = np.zeros(self.shape[0], bool), []
        for rows, _, _ in self.blocks:
            overlaps.append(bool(taken[rows].any()))
            taken[rows] = True
        return overlaps

    def __matmul__(self, other: Array) -> Array:
        result = np.zeros((self.shape[0], *other.shape[1:]))
        for (rows, columns, block), overlaps in zip(self.blocks, self._overlaps, strict=True):
            out = None if overlaps else result[rows]
            if block.ndim == 2:
                product = np.matmul(block, other[columns], out=out)
            else:
                product = np.multiply(block if other.ndim == 1 else block[:, None], other[columns], out=out)
            if overlaps:
                result[rows] += product
        return result

    def carry(self, covariance: Array) -> Array:
        """The covariance of ``self @ x``, given that of x."""
        return self @ np.ascontiguousarray((self @ covariance).T)
