"""An approximate Hessian of the loss. In coordinates where it is the identity, L-BFGS needs few steps."""

import numpy as np
import torch
from scipy.linalg import block_diag

from stackmort.arrays import Array
from stackmort.models.state_space.objective import Objective
from stackmort.runtime.torch_runtime import tensor, value_and_gradient

_NUDGE = 1e-5


def emission_directions(objective: Objective, point: Array) -> Array:
    """Whitened directions (direction, parameter) that move the emission alone."""
    size = objective.of_emission
    return _whiten(_gauss_newton(objective, point, start=True)[:size, :size]) @ np.eye(size, point.size)


def all_directions(objective: Objective, point: Array) -> Array:
    """Whitened directions (direction, parameter) that span all the parameters."""
    most = _whiten(_gauss_newton(objective, point, start=False))
    # The few parameters of the dynamics take theirs from differences of the gradient.
    nudges = _NUDGE * np.eye(point.size + 1, point.size)[len(most) :]
    gradients = np.array([value_and_gradient(objective.loss, row)[1] for row in point + nudges])
    hessian = (gradients[:-1] - gradients[-1])[:, len(most) :] / _NUDGE
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return block_diag(most, (vectors / np.sqrt(np.abs(values) + 0.05)).T)


@torch.no_grad()
def _gauss_newton(objective: Objective, point: Array, *, start: bool) -> Array:
    """The information about the emission's weights and its inputs."""
    values = objective.layout.unpack(flat := tensor(point))
    bound, inputs, unmixing = objective.bound(values), values["inputs"], values["unmixing"]
    root = (1 + (objective.deaths if start else bound.information)).sqrt() / _NUDGE

    def response(moved: torch.Tensor) -> torch.Tensor:
        return root * (objective.log_rates(values, moved) - bound.log_rates)

    # `values` are views of `flat`, so a nudge to it reaches the module.
    of_weights = root.new_empty((objective.of_emission, *root.shape))
    for index in range(objective.of_emission):
        flat[index] += _NUDGE
        of_weights[index], flat[index] = response(inputs), point[index]
    of_inputs = response(inputs + tensor(_NUDGE * np.eye(len(unmixing)))[:, None])

    weights, across = of_weights.flatten(1), torch.einsum("wya,fya->wyf", of_weights, of_inputs).flatten(1)
    prior = torch.einsum("fk,gk,kyz->yfzg", unmixing, unmixing, bound.prior).reshape(inputs.numel(), -1)
    within = prior + torch.block_diag(*torch.einsum("fya,gya->yfg", of_inputs, of_inputs))
    return torch.cat([torch.hstack([weights @ weights.T, across]), torch.hstack([across.T, within])]).numpy()


def _whiten(information: Array) -> Array:
    # The floor keeps steps short in the directions that change no log rate.
    return np.linalg.inv(np.linalg.cholesky(information + np.diag(10 + 1e-6 * information.diagonal())))
