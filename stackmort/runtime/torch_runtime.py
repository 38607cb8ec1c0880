"""How models run torch: apart from the rest of the process, and trained by SciPy's L-BFGS.

This module imports torch, so only a model's training modules may import it.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from numpy.typing import ArrayLike
from scipy import optimize
from torch import Tensor

from stackmort.arrays import Array
from stackmort.errors import FitError
from stackmort.runtime.parallel import checkpoint, exclusive


@contextmanager
def isolated_torch(seed: int) -> Iterator[None]:
    """Run the block alone, on one thread, with torch's generator seeded; then put everything back."""
    with exclusive(), torch.random.fork_rng([]), torch.inference_mode(False), torch.enable_grad():
        threads = torch.get_num_threads()
        try:
            torch.set_num_threads(1)
            torch.default_generator.manual_seed(seed % 2**63)
            yield
        finally:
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


def flatten(tensors: Sequence[Tensor]) -> Array:
    """All the entries of some tensors, in one vector."""
    return np.hstack([[], *(values.detach().numpy().ravel() for values in tensors)])


def assign(tensors: Sequence[Tensor], vector: Array) -> None:
    """Set the entries of some tensors, in the order of `flatten`."""
    for values, part in zip(tensors, tensor(vector).split(list(map(torch.numel, tensors))), strict=True):
        values.detach().copy_(part.view_as(values))


def gradient(value: Tensor, parameters: Sequence[Tensor]) -> Array:
    """The derivatives of a number, in the order of `flatten`."""
    return flatten(torch.autograd.grad(value, parameters, materialize_grads=True))


def minimise(
    loss: Callable[[], Tensor],
    parameters: Sequence[Tensor],
    directions: Any,
    *,
    steps: int,
    window: int,
    tolerance: float,
) -> tuple[float, int]:
    """Move the `parameters` by L-BFGS, until `window` steps have lowered the loss by less than `tolerance`.

    `directions` is a matrix (direction, entry), along each row of which the loss should curve about alike.

    Returns
    -------
    The gain of the last window of steps, and how many were taken in all. If a loss in that window was not
    finite, the search may be stuck at that edge, so the gain is infinite.
    """
    origin, first = flatten(parameters), loss().item()
    if not math.isfinite(first):
        raise FitError(
            "The model's bound is not finite at its starting values. Check the data for impossible cells, "
            "and that any part of your own returns finite values."
        )
    # The padding keeps a search from ending before it has a whole window.
    losses = [first + 2 * tolerance] * window + [first]

    def evaluate(moves: Array) -> tuple[float, Array]:
        checkpoint()
        assign(parameters, origin + moves @ directions)
        slopes = directions @ gradient(value := loss(), parameters)
        if math.isfinite(value.item() + slopes.sum()):
            return value.item(), slopes
        # SciPy's line search steps back from a high loss, but gives up at an infinite one.
        losses[:-1] = [math.inf] * window
        return losses[-1] + 100, 0 * moves

    def after_step(intermediate_result: Any) -> None:
        losses[:] = *losses[1:], intermediate_result.fun
        if losses[0] - losses[-1] < tolerance:
            raise StopIteration

    options = {"maxiter": steps, "maxfun": 20 * steps, "maxcor": 20, "ftol": 0, "gtol": 1e-8}
    result = optimize.minimize(
        evaluate, directions @ (0 * origin), jac=True, method="L-BFGS-B", callback=after_step, options=options
    )
    assign(parameters, origin + result.x @ directions)
    gain = losses[0] - losses[-1]
    # SciPy stops early by itself only where it can find no lower loss.
    return 0.0 if result.nit < steps and tolerance <= gain < math.inf else gain, max(result.nit, 1)
