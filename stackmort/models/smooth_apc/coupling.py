"""How a joint forecast reaches into the many independent numbers behind one population's future.

Populations differ in their scales and may differ in their ages, so their numbers cannot be matched one by
one. They are matched by what they do: the combinations that move a part's mean over age, its slope and so on.
"""

from collections.abc import Iterator, Mapping

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import block_diag

from stackmort.arrays import Array
from stackmort.core.joint import Kind, is_joint, shared_normal
from stackmort.models.smooth_apc.blocks import Blocks
from stackmort.models.smooth_apc.structure import Structure

_SHAPES = 8  # curves over age; finer detail is each population's own


def start_kinds(trend: Kind) -> dict[str, Kind]:
    """The blocks of the last year's state whose errors are shared, each with its kind of chance.

    What is unknown of the last year's level is mostly the chance of its deaths, which nobody shares.
    """
    return dict.fromkeys(("drift", "trend", "wave"), trend)


def step_kinds(trend: Kind) -> dict[str, Kind]:
    """The blocks whose future steps are shared, each with its kind of chance."""
    return {"level": "walk", **start_kinds(trend), "fluctuation": "year", "cohort": "cohort"}


class Normals:
    """Gaussian states, whose shapes in the blocks `kinds` are shared if the forecast is a joint one."""

    def __init__(
        self,
        structure: Structure,
        kinds: Mapping[str, Kind],
        rng: np.random.Generator,
        label: str,
        draws: int,
        years: int | None,
    ) -> None:
        self._rng, self._years, self._shared = rng, years or 1, None
        if not is_joint(rng):
            return
        shapes = {
            name: _shapes(name, at.stop - at.start, name in kinds) for name, at in structure.blocks.items()
        }
        self._shapes = block_diag(*shapes.values())
        by_block = [
            shared_normal(
                rng, kind, f"{label} of {name}", (draws, self._years, len(shapes[name])), years and 1
            ).astype(np.float32)
            for name, kind in kinds.items()
        ]
        self._shared = np.concatenate(by_block, axis=-1)

    def draw(self, rows: NDArray[np.int64], factor: Array, *blocks: slice) -> Iterator[Array]:
        """For each year, states (state, row) in single precision, with the covariance ``factor @ factor.T``.

        The factor is zero outside the `blocks` on its diagonal, if any are given.
        """
        sparse = Blocks.of(factor, *((at, at) for at in blocks or [slice(None)])).single
        if self._shared is not None:
            # The orthonormal combinations of the numbers that come closest to the shapes of their effect.
            left, _, right = np.linalg.svd(self._shapes @ factor, full_matrices=False)
            directions, shared = (left @ right).astype(np.float32), self._shared[rows]
        for year in range(self._years):
            normals = quick_normals(self._rng, len(factor), rows.size)
            if self._shared is not None:
                normals += directions.T @ (shared[:, year].T - directions @ normals)
            yield sparse @ normals


def quick_normals(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Standard normal numbers in single precision, by the Box-Muller transform.

    A forecast needs some fifty million, and whole arrays transform several times faster than NumPy draws.
    """
    first, second = rng.random((2, (rows + 1) // 2, columns), np.float32)
    radius, angle = np.sqrt(-2 * np.log(1 - first)), 2 * np.pi * second
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:rows]


def _shapes(name: str, size: int, wanted: bool) -> Array:
    if not wanted:
        return np.zeros((0, size))
    if name == "cohort":
        # Only the youngest cohort is new: its smooth part, and then its own.
        return np.eye(size)[[0, 2]] - np.eye(size)[[0, 0]] * [[0], [1]]
    return np.cos(np.pi * np.outer(np.arange(min(size, _SHAPES)), np.arange(size) + 0.5) / size)
