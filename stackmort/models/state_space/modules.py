"""The emissions as torch modules."""

from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.point import estimates_of
from stackmort.errors import InputError
from stackmort.runtime.torch_runtime import assign, flatten, isolated_torch, tensor


class Affine(nn.Module):
    """A free loading for each factor and output."""

    def __init__(self, factors: int, outputs: int) -> None:
        super().__init__()
        self.weights = nn.Parameter(torch.zeros(factors, outputs))

    def forward(self, levels: Tensor) -> Tensor:
        return levels @ self.weights


class Radial(Affine):
    """Loadings that are sums of Gaussian bumps over age, with learned weights and centres."""

    def __init__(self, model: Any, ages: np.ndarray) -> None:
        super().__init__(model.factor_count, model.bases)
        position = model.sharpness * (ages - ages[0]) / (np.ptp(ages) + 1)
        centres, self.spacing = np.linspace(0, position[-1], model.bases, retstep=True)
        self.offsets = tensor(position - centres[:, None])
        self.shifts = nn.Parameter(torch.zeros(model.bases, 1))

    def forward(self, levels: Tensor) -> Tensor:
        # Free centres merge, with huge weights of opposite sign. So each stays in its own stretch of ages.
        bumps = torch.exp(-((self.offsets - self.spacing / 2 * self.shifts.sin()) ** 2))
        # An orthonormal basis spans the same loadings, and lets a centre move without upsetting the weights.
        root = torch.linalg.cholesky(bumps @ bumps.T + 1e-6 * torch.eye(len(bumps)))
        return levels @ (self.weights @ torch.linalg.solve_triangular(root, bumps, upper=False))


def build_module(model: Any, ages: np.ndarray) -> nn.Module:
    """The emission of a `StateSpace`, untrained."""
    factors = model.factor_count
    if isinstance(model.emission, str):
        return (Radial(model, ages) if model.emission == "radial" else Affine(factors, ages.size)).double()
    module = model.emission.build(ages.copy(), factors)
    given = (2, 3, factors)
    wanted = (2, 3, ages.size)
    if (
        not isinstance(module, nn.Module)
        or module.cpu().double().eval()(tensor(np.zeros(given))).shape != wanted
    ):
        raise InputError(
            f"{type(model.emission).__name__}.build must return a torch.nn.Module that maps (..., factor) to "
            f"(..., age), such as the shape {given} to {wanted}. It returned {module!r:.80}."
        )
    return module


def apply_trained(fit: Fit, inputs: Array) -> Array:
    """Rebuild a user's module with the weights and buffers that a fit holds, and apply it to the inputs."""
    with isolated_torch(fit.seed), torch.no_grad():
        module = build_module(fit.model, fit.data.ages)
        saved = estimates_of(fit)["emission_state"]
        state = list(module.state_dict().values())
        if (size := flatten(state).size) != saved.size:
            raise InputError(
                f"The fit holds {saved.size} weights, but {type(fit.model.emission).__name__} now builds a "
                f"module with {size}. Restore the class as it was, or fit the model again."
            )
        assign(state, saved)
        return module(tensor(inputs)).numpy()
