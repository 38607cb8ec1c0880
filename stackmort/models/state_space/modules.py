"""The emissions as torch modules."""

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor, nn

from stackmort.arrays import Array
from stackmort.errors import InputError
from stackmort.models.state_space.parts import Specification
from stackmort.runtime.torch_runtime import Layout, isolated_torch, tensor


class Affine(nn.Module):
    """A free loading for each age and factor."""

    def __init__(self, ages: int, factors: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(tensor(np.zeros((factors, ages))))

    def forward(self, levels: Tensor) -> Tensor:
        return levels @ self.weights


class Radial(nn.Module):
    """Loadings that are sums of Gaussian bumps over age, with learned weights and centres."""

    def __init__(self, ages: NDArray[np.int64], factors: int, bases: int, sharpness: float) -> None:
        super().__init__()
        position = sharpness * (ages - ages[0]) / (ages[-1] - ages[0] + 1)
        self.offsets = tensor(position - np.linspace(0, position[-1], bases)[:, None])
        self.reach = position[-1] / (bases - 1) / 2
        self.ridge = tensor(1e-6 * np.eye(bases))
        self.weights = nn.Parameter(tensor(np.zeros((factors, bases))))
        self.shifts = nn.Parameter(tensor(np.zeros((bases, 1))))

    def forward(self, levels: Tensor) -> Tensor:
        # Free centres merge, with huge weights of opposite sign. So each stays in its own stretch of ages.
        bumps = torch.exp(-((self.offsets - self.reach * torch.sin(self.shifts)) ** 2))
        # An orthonormal basis spans the same loadings, and lets a centre move without upsetting the weights.
        root = torch.linalg.cholesky(bumps @ bumps.T + self.ridge)
        return levels @ (self.weights @ torch.linalg.solve_triangular(root, bumps, upper=False))


def build_module(model: Specification, ages: NDArray[np.int64]) -> nn.Module:
    """The model's emission, untrained."""
    factors = model.factors
    if model.emission == "affine":
        return Affine(ages.size, factors)
    if isinstance(model.emission, str):
        return Radial(ages, factors, model.bases, model.sharpness)
    name, module = type(model.emission).__name__, model.emission.build(ages.copy(), factors)
    if not isinstance(module, nn.Module):
        raise InputError(
            f"{name}.build must return a torch.nn.Module, but it returned {type(module).__name__}."
        )
    module = module.to("cpu", torch.float64).eval()
    shape = tuple(module(tensor(np.zeros((2, 3, factors)))).shape)
    if shape != (2, 3, ages.size):
        raise InputError(
            f"The module of {name} turned levels of shape {(2, 3, factors)} into {shape}. It must map "
            f"(..., factor) to (..., age), here {(2, 3, ages.size)}."
        )
    return module


def module_state(module: nn.Module) -> Array:
    """Every weight and buffer in one vector."""
    state = {name: values.numpy() for name, values in module.state_dict().items()}
    return Layout(state).pack(state) if state else np.zeros(0)


def apply_trained(
    model: Specification, ages: NDArray[np.int64], state: Array, seed: int, inputs: Array
) -> Array:
    """Rebuild a user's module from `module_state`, and apply it to (..., factor)."""
    with isolated_torch(seed), torch.no_grad():
        module = build_module(model, ages)
        if (size := module_state(module).size) != state.size:
            raise InputError(
                f"The fit holds {state.size} weights, but {type(model.emission).__name__} now builds a "
                f"module with {size}. Restore the class as it was, or fit the model again."
            )
        if size:
            module.load_state_dict(Layout(module.state_dict()).unpack(tensor(state)))
        return module(tensor(inputs)).numpy()
