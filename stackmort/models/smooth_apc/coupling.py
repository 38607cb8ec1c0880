"""How a joint forecast reaches into the many independent numbers behind one population's future.

Populations differ in their scales and may differ in their ages, so their numbers cannot be matched one by
one. They are matched by what they do: the combinations that move a part's mean over age, its slope and so on.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.joint import Kind, is_joint, shared_normal
from stackmort.models.smooth_apc.blocks import single
from stackmort.models.smooth_apc.structure import Structure

_SHAPES = 8  # curves over age; finer detail is each population's own
_STEP_KINDS: dict[str, Kind] = {"level": "walk", "fluctuation": "year", "cohort": "cohort"}


class Normals:
    """Gaussian steps for some `years`, or with none the last year's state. A joint forecast shares them.

    What is unknown of the last year's level is mostly the chance of its deaths, so only `trend` is shared.
    """

    def __init__(
        self, structure: Structure, trend: Kind, rng: np.random.Generator, draws: int, years: int
    ) -> None:
        self._rng, self._years, self._shared = rng, years or 1, None
        if not is_joint(rng):
            return
        kinds = dict.fromkeys(("drift", "trend", "wave"), trend) | (_STEP_KINDS if years else {})
        shapes, shared = [], []
        for name, at in structure.blocks.items():
            if name in kinds:
                shapes.append(_shapes(name, at.stop - at.start) @ np.eye(len(structure.transition))[at])
                label, size = (
                    f"{'step' if years else 'start'} of {name}",
                    (draws, self._years, len(shapes[-1])),
                )
                shared.append(
                    shared_normal(rng, kinds[name], label, size, 1 if years else None).astype(np.float32).T
                )
        self._shapes, self._shared = np.concatenate(shapes), np.concatenate(shared)

    def draw(self, rows: NDArray[np.int64], factor: Array, *blocks: slice) -> Iterator[Array]:
        """For each year, states (state, row) in single precision, with the covariance ``factor @ factor.T``.

        The factor is zero outside the `blocks` on its diagonal, if any are given.
        """
        parts = [(at, single(factor[at, at])) for at in blocks or [slice(None)]]
        if self._shared is not None:
            # The orthonormal combinations of the numbers that come closest to the shapes of their effect.
            left, _, right = np.linalg.svd(self._shapes @ factor, full_matrices=False)
            directions, shared = (left @ right).astype(np.float32), self._shared[..., rows]
        for year in range(self._years):
            normals = quick_normals(self._rng, len(factor), rows.size)
            if self._shared is not None:
                normals += directions.T @ (shared[:, year] - directions @ normals)
            yield np.concatenate([part @ normals[at] for at, part in parts])


def quick_normals(rng: np.random.Generator, rows: int, columns: int) -> Array:
    """Standard normal numbers in single precision, by the Box-Muller transform.

    A forecast needs some fifty million, and whole arrays transform several times faster than NumPy draws.
    """
    first, second = rng.random((2, (rows + 1) // 2, columns), np.float32)
    radius, angle = np.sqrt(-2 * np.log(1 - first)), 2 * np.pi * second
    return np.concatenate([radius * np.cos(angle), radius * np.sin(angle)])[:rows]


def _shapes(name: str, size: int) -> Array:
    if name == "cohort":
        # Only the youngest cohort is new: its smooth part, and then its own.
        return np.diff(np.eye(size)[[0, 2]], axis=0, prepend=0)
    return np.cos(np.pi * np.outer(np.arange(min(size, _SHAPES)), np.arange(size) + 0.5) / size)
