"""The emissions as torch modules."""

from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from stackmort.arrays import Array
from stackmort.errors import InputError
from stackmort.runtime.torch_runtime import Layout, isolated_torch, tensor


class Radial(nn.Module):
    """Loadings that are sums of Gaussian bumps over age, with learned weights and centres."""

    def __init__(self, ages: NDArray[np.int64], factors: int, bases: int, sharpness: float) -> None:
        super().__init__()
        position = sharpness * (ages - ages[0]) / (np.ptp(ages) + 1)
        centres, self.spacing = np.linspace(0, position[-1], bases, retstep=True)
        self.offsets = tensor(position - centres[:, None])
        self.weights = nn.Parameter(torch.zeros(factors, bases).double())
        self.shifts = nn.Parameter(torch.zeros(bases, 1).double())

    def forward(self, levels: Tensor) -> Tensor:
        # Free centres merge, with huge weights of opposite sign. So each stays in its own stretch of ages.
        bumps = torch.exp(-((self.offsets - self.spacing / 2 * self.shifts.sin()) ** 2))
        # An orthonormal basis spans the same loadings, and lets a centre move without upsetting the weights.
        root = torch.linalg.cholesky(bumps @ bumps.T + 1e-6 * torch.eye(len(bumps)))
        return levels @ (self.weights @ torch.linalg.solve_triangular(root, bumps, upper=False))


def build_module(model: Any, ages: NDArray[np.int64]) -> nn.Module:
    """The emission of a `StateSpace`, untrained."""
    factors = model.factor_count
    if model.emission == "affine":
        with torch.random.fork_rng(devices=[]):
            affine = nn.Linear(factors, ages.size, bias=False).double()
        nn.init.zeros_(affine.weight)
        return affine
    if model.emission == "radial":
        return Radial(ages, factors, model.bases, model.sharpness)
    module, given, wanted = model.emission.build(ages.copy(), factors), (2, 3, factors), (2, 3, ages.size)
    if (
        not isinstance(module, nn.Module)
        or module.cpu().double().eval()(tensor(np.zeros(given))).shape != wanted
    ):
        raise InputError(
            f"{type(model.emission).__name__}.build must return a torch.nn.Module that maps (..., factor) to "
            f"(..., age), such as the shape {given} to {wanted}. It returned {module!r:.80}."
        )
    return module


def module_state(module: nn.Module) -> Array:
    """Every weight and buffer in one vector."""
    return np.hstack([[], *(values.numpy().ravel() for values in module.state_dict().values())])


def apply_trained(model: Any, ages: NDArray[np.int64], state: Array, seed: int, inputs: Array) -> Array:
    """Rebuild a user's module from `module_state`, and apply it to (..., factor)."""
    with isolated_torch(seed), torch.no_grad():
        module = build_module(model, ages)
        if (size := module_state(module).size) != state.size:
            raise InputError(
                f"The fit holds {state.size} weights, but {type(model.emission).__name__} now builds a "
                f"module with {size}. Restore the class as it was, or fit the model again."
            )
        module.load_state_dict(Layout(module.state_dict()).unpack(tensor(state)))
        return module(tensor(inputs)).numpy()
