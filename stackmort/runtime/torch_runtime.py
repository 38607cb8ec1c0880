"""How models run torch: apart from the rest of the process, and on one flat vector of parameters.

This module imports torch, so only a model's training module may import it.
"""

import math
from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import optimize
from torch import Tensor

from stackmort.arrays import Array
from stackmort.errors import FitError
from stackmort.runtime.parallel import checkpoint, exclusive

_MEMORY = 20


@contextmanager
def isolated_torch(seed: int) -> Iterator[None]:
    """Run the block alone, on one thread, with torch's generator seeded; then put everything back."""
    with exclusive():
        threads, state = torch.get_num_threads(), torch.get_rng_state()
        try:
            torch.set_num_threads(1)
            torch.default_generator.manual_seed(seed % 2**63)
            with torch.inference_mode(False), torch.enable_grad():
                yield
        finally:
            torch.set_rng_state(state)
            torch.set_num_threads(threads)


def tensor(values: ArrayLike) -> Tensor:
    """A copy in double precision. Torch aligns its own memory, so that rounding is the same in every run."""
    return torch.tensor(np.array(values, dtype=float, order="C"), device="cpu")


def count_density(deaths: Tensor, exposure: Tensor, log_rates: Tensor, shape: Tensor | None) -> Tensor:
    """The log density of a (year, age) table of counts, for each table of log rates.

    They are Poisson, or negative binomial with this `shape`. They may be fractional, and empty cells are left
    out.
    """
    fixed = torch.xlogy(deaths, exposure) - torch.lgamma(deaths + 1)
    if shape is None:
        lost = exposure * log_rates.exp()
    else:
        fixed = fixed + torch.lgamma(deaths + shape) - torch.lgamma(shape) - deaths * shape.log()
        lost = (deaths + shape) * torch.log1p(exposure / shape * log_rates.exp())
    return fixed.sum() + (deaths * log_rates - lost).sum((-2, -1))


class Layout:
    """Where each named array lies in a flat vector."""

    def __init__(self, example: Mapping[str, ArrayLike]) -> None:
        self._shapes = {name: np.shape(values) for name, values in example.items()}
        self._sizes = [math.prod(shape) for shape in self._shapes.values()]

    def pack(self, values: Mapping[str, ArrayLike]) -> Array:
        return np.concatenate([np.ravel(values[name]) for name in self._shapes]).astype(float)

    def unpack(self, flat: Tensor) -> dict[str, Tensor]:
        pieces = zip(self._shapes.items(), flat.split(self._sizes), strict=True)
        return {name: piece.reshape(shape) for (name, shape), piece in pieces}


class Descent(NamedTuple):
    """Where a minimisation ended, and by how much its loss fell in its last window of steps."""

    point: Array
    loss: float
    gain: float
    steps: int


def value_and_gradient(loss: Callable[[Tensor], Tensor], point: Array) -> tuple[float, Array]:
    variable = tensor(point).requires_grad_()
    value = loss(variable)
    return value.item(), torch.autograd.grad(value, variable)[0].numpy()


def minimise(
    loss: Callable[[Tensor], Tensor], start: Array, *, steps: int, window: int, tolerance: float
) -> Descent:
    """Run SciPy's L-BFGS until `window` steps have lowered the loss by less than `tolerance`.

    If a loss in those steps was not finite, the search may be stuck at that edge, so the gain is infinite.
    """
    losses = [loss(tensor(start)).item()]
    if not math.isfinite(losses[0]):
        raise FitError(
            "The model's bound is not finite at its starting values. Check the data for impossible cells, "
            "and that any part of your own returns finite values."
        )
    blocked_at = -math.inf

    def evaluate(point: Array) -> tuple[float, Array]:
        nonlocal blocked_at
        checkpoint()
        value, gradient = value_and_gradient(loss, point)
        if math.isfinite(value) and np.isfinite(gradient).all():
            return value, gradient
        # SciPy's line search steps back from a high loss, but gives up at an infinite one.
        blocked_at = len(losses)
        return losses[-1] + 100, np.zeros_like(point)

    def gain(*, stuck: bool = False) -> float:
        if len(losses) - blocked_at <= window or not (stuck or len(losses) > window):
            return math.inf
        return 0.0 if stuck else losses[-1 - window] - losses[-1]

    def after_step(intermediate_result: optimize.OptimizeResult) -> None:
        losses.append(intermediate_result.fun)
        if gain() < tolerance:
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 20 * steps, "maxcor": _MEMORY, "ftol": 0, "gtol": 1e-8}
    result = optimize.minimize(
        evaluate, start, jac=True, method="L-BFGS-B", callback=after_step, options=options
    )
    # SciPy stops early by itself only where it can find no lower loss.
    stuck = result.nit < steps and gain() >= tolerance
    return Descent(result.x, losses[-1], gain(stuck=stuck), max(int(result.nit), 1))
