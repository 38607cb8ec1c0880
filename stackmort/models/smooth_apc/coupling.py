"""How a joint forecast reaches into the many independent numbers behind one population's future.

Populations differ in their scales and may differ in their ages, so their numbers cannot be matched one by
one. They are matched by what they do: the combinations that move a part's mean over age, its slope and so on.
"""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.joint import Kind, is_joint, quick_normals, shared_normal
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
        self._rng = rng
        self._blocks = structure.blocks.values() if years else [slice(None)]
        kinds = dict.fromkeys(("drift", "trend", "wave"), trend) | (_STEP_KINDS if years else {})
        states = np.eye(len(structure.transition))
        shapes = [states[:0]]
        shared: list[Array] = [np.zeros((0, years or 1, draws), np.float32)]
        for name, at in structure.blocks.items():
            if name in kinds and is_joint(rng):
                shapes.append(_shapes(name, at.stop - at.start) @ states[at])
                label = f"{'step' if years else 'start'} of {name}"
                size = (draws, years or 1, len(shapes[-1]))
                shared.append(shared_normal(rng, kinds[name], label, size, 1 if years else None).T)
        self._shapes = np.concatenate(shapes)
        self._shared = np.concatenate(shared, dtype=np.float32)

    def draw(self, rows: NDArray[np.int64], factor: Array) -> Iterator[Array]:
        """For each year, states (state, row) in single precision, with the covariance ``factor @ factor.T``.

        The steps of the state's blocks are independent, so only their own parts of the factor are used.
        """
        parts, places = [], list[int]()
        for at in self._blocks:
            # The factor is turned so that its first numbers come closest to the shapes. Those are shared.
            shapes = self._shapes[:, at]
            left, _, right = np.linalg.svd(shapes[shapes.any(axis=1)] @ factor[at, at])
            right[: len(left)] = left @ right[: len(left)]
            parts.append((at, single(factor[at, at] @ right.T)))
            places += range(len(factor))[at][: len(left)]
        for shared in self._shared.take(rows, axis=-1).swapaxes(0, 1):
            normals = quick_normals(self._rng, (len(factor), rows.size))
            normals[places] = shared
            yield np.concatenate([part @ normals[at] for at, part in parts])


def _shapes(name: str, size: int) -> Array:
    if name == "cohort":
        # Only the youngest cohort is new: its smooth part, and then its own.
        return np.diff(np.eye(size)[[0, 2]], axis=0, prepend=0)
    return np.cos(np.pi * np.outer(np.arange(min(size, _SHAPES)), np.arange(size) + 0.5) / size)
