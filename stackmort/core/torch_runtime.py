"""How models run torch: apart from the rest of the process, and on one flat vector of parameters.

This module imports torch, so only a model's training module may import it.
"""

import math
import threading
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from stackmort.core.likelihood import Array
from stackmort.core.parallel import checkpoint

# Torch's generator and Pyro's stack of handlers belong to the process, so fits take turns.
_turn = threading.RLock()
_MEMORY = 40


@contextmanager
def isolated_torch(seed: int) -> Iterator[None]:
    """Run the block alone, on one thread, with torch's generator seeded; then put everything back."""
    while not _turn.acquire(timeout=0.2):
        checkpoint()
    threads, state = torch.get_num_threads(), torch.get_rng_state()
    try:
        torch.set_num_threads(1)
        torch.default_generator.manual_seed(seed % 2**63)
        with torch.inference_mode(False), torch.enable_grad():
            yield
    finally:
        torch.set_rng_state(state)
        torch.set_num_threads(threads)
        _turn.release()


def tensor(values: ArrayLike) -> Tensor:
    """A copy in double precision. Torch aligns its own memory, so that rounding is the same in every run."""
    return torch.tensor(np.array(values, dtype=float, order="C"), device="cpu")


class Layout:
    """Where each named array lies in a flat vector."""

    def __init__(self, example: Mapping[str, ArrayLike]) -> None:
        self._shapes = {name: np.shape(values) for name, values in example.items()}
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]

    def pack(self, values: Mapping[str, ArrayLike]) -> Array:
        return np.concatenate([np.ravel(values[name]) for name in self._shapes]).astype(float)

    def unpack(self, flat: Tensor) -> dict[str, Tensor]:
        """Split the last dimension, and keep any before it."""
        pieces = zip(self._shapes.items(), flat.split(self._sizes, dim=-1), strict=True)
        return {name: piece.reshape((*flat.shape[:-1], *shape)) for (name, shape), piece in pieces}

    def indices(self, *names: str) -> NDArray[np.intp]:
        return np.flatnonzero(np.repeat([name in names for name in self._shapes], self._sizes))


@dataclass(frozen=True)
class Descent:
    """Where each problem of a batch ended, and by how much its loss fell in its last window of steps."""

    points: Array
    losses: Array
    gains: Array
    steps: NDArray[np.int64]


def value_and_gradient(loss: Callable[[Tensor], Tensor], points: Array) -> tuple[Array, Array]:
    """The loss of each row of `points`, and its gradient."""
    variable = tensor(points).requires_grad_()
    values = loss(variable)
    return values.detach().numpy().copy(), torch.autograd.grad(values.sum(), variable)[0].numpy()


def minimise(
    loss: Callable[[Tensor], Tensor], start: Array, *, steps: int, window: int, tolerance: float
) -> Descent:
    """Minimise a batch of independent problems, one to a row of `start`, by L-BFGS.

    A step evaluates one trial point for each row at once, so one row's line search holds up no other. A row
    stops when `window` steps have lowered its loss by less than `tolerance`. A row that met a loss that
    is not finite in those steps may be stuck against that edge, so its gain is infinite and it goes on.
    """
    points = start.copy()
    losses, gradients = value_and_gradient(loss, points)
    rows = len(points)
    curvatures = [_Curvature(points.shape[1]) for _ in range(rows)]
    moves = -gradients / np.maximum(1, np.linalg.norm(gradients, axis=1, keepdims=True))
    history, gains, taken = [losses.copy()], np.full(rows, np.inf), np.zeros(rows, dtype=np.int64)
    last_blocked = np.zeros(rows, dtype=np.int64)
    for step in range(1, steps + 1):
        checkpoint()
        if not (active := np.flatnonzero(np.isfinite(losses) & (gains >= tolerance))).size:
            break
        trials = value_and_gradient(loss, points[active] + moves[active])
        for row, value, gradient in zip(active, *trials, strict=True):
            move = moves[row].copy()
            if blocked := not (np.isfinite(value) and np.isfinite(gradient).all()):
                last_blocked[row] = step
            if blocked or value > losses[row] + 1e-4 * (move @ gradients[row]):
                moves[row] *= 0.3
                continue
            convex = curvatures[row].learn(move, gradient - gradients[row])
            points[row], losses[row], gradients[row] = points[row] + move, value, gradient
            moves[row] = -curvatures[row].solve(gradient) if convex else 2 * move
        history.append(losses.copy())
        taken[active] = step
        if step >= window:
            fall = history[-1 - window][active] - losses[active]
            gains[active] = np.where(step - last_blocked[active] >= window, fall, np.inf)
    return Descent(points, losses, gains, taken)


class _Curvature:
    """An inverse Hessian from the latest steps, in the compact form of Byrd, Nocedal and Schnabel (1994)."""

    def __init__(self, size: int) -> None:
        self._moves, self._changes = np.zeros((_MEMORY, size)), np.zeros((_MEMORY, size))
        self._triangle, self._gram = np.eye(_MEMORY), np.zeros((_MEMORY, _MEMORY))
        self._count, self._scale = 0, 1.0

    def learn(self, move: Array, change: Array) -> bool:
        """Remember a move and its change of gradient, unless the loss was not convex along it."""
        if not move @ change > 1e-10 * np.linalg.norm(move) * np.linalg.norm(change):
            return False
        slot, self._count = self._count % _MEMORY, self._count + 1
        self._moves[slot], self._changes[slot] = move, change
        # The matrix is triangular in the order of time, which the slots follow only in rotation.
        self._triangle[slot] = 0
        self._triangle[:, slot] = self._moves @ change
        self._gram[slot] = self._gram[:, slot] = self._changes @ change
        self._scale = self._triangle[slot, slot] / self._gram[slot, slot]
        return True

    def solve(self, gradient: Array) -> Array:
        first = np.linalg.solve(self._triangle, self._moves @ gradient)
        middle = np.diag(self._triangle) * first + self._scale * (
            self._gram @ first - self._changes @ gradient
        )
        second = np.linalg.solve(self._triangle.T, middle)
        return self._scale * (gradient - first @ self._changes) + second @ self._moves
