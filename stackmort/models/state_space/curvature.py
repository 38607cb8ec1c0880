"""An approximate Hessian of the loss. In coordinates where it is the identity, L-BFGS needs few steps."""

import numpy as np
import torch
from scipy.linalg import block_diag, cholesky, solve_triangular

from stackmort.arrays import Array
from stackmort.models.state_space.objective import Objective
from stackmort.runtime.torch_runtime import tensor, value_and_gradient

_NUDGE = 1e-5


def emission_directions(objective: Objective, point: Array) -> Array:
    """Whitened directions (direction, parameter) that move the emission alone."""
    size = objective.of_emission.size
    directions = np.zeros((size, point.size))
    directions[:, objective.of_emission] = _whiten(_gauss_newton(objective, point, start=True)[:size, :size])
    return directions


def all_directions(objective: Objective, point: Array) -> Array:
    """Whitened directions (direction, parameter) that span all the parameters."""
    return block_diag(_whiten(_gauss_newton(objective, point, start=False)), _of_dynamics(objective, point))


@torch.no_grad()
def _gauss_newton(objective: Objective, point: Array, *, start: bool) -> Array:
    """The information about the emission's weights and its inputs."""
    flat = tensor(point)
    values = objective.layout.unpack(flat)
    bound, inputs = objective.bound(values), values["inputs"]
    root = (1 + (objective.deaths if start else bound.information)).sqrt()
    base = objective.log_rates(values, inputs)

    def response(moved: torch.Tensor) -> torch.Tensor:
        return root * (objective.log_rates(values, moved) - base) / _NUDGE

    # `values` are views of `flat`, so a nudge to it reaches the module.
    of_weights = base.new_empty((objective.of_emission.size, *base.shape))
    for row, index in enumerate(objective.of_emission):
        flat[index] += _NUDGE
        of_weights[row] = response(inputs)
        flat[index] = point[index]
    years, factors = inputs.shape
    of_inputs = response(inputs + _NUDGE * tensor(np.eye(factors))[:, None])

    across = torch.einsum("wya,fya->wyf", of_weights, of_inputs).flatten(1).numpy()
    within = block_diag(*torch.einsum("fya,gya->yfg", of_inputs, of_inputs).numpy())
    unmixing = values["unmixing"]
    prior = torch.einsum("fk,gk,kyz->yfzg", unmixing, unmixing, bound.prior.precision_matrix)
    weights = of_weights.flatten(1).numpy()
    return np.block(
        [[weights @ weights.T, across], [across.T, within + prior.reshape(years * factors, -1).numpy()]]
    )


def _whiten(information: Array) -> Array:
    # The floor keeps steps short in the directions that change no log rate.
    floor = 10 + 1e-6 * np.diag(information)
    root = cholesky(information + np.diag(floor), lower=True, check_finite=False)
    return solve_triangular(root, np.eye(len(root)), lower=True, check_finite=False)


def _of_dynamics(objective: Objective, point: Array) -> Array:
    """Whitened directions of the few parameters of the dynamics, from differences of the gradient."""
    chosen = objective.of_dynamics
    nudged = np.tile(point, (chosen.size + 1, 1))
    nudged[np.arange(chosen.size), chosen] += _NUDGE
    gradients = np.array([value_and_gradient(objective.loss, row)[1][chosen] for row in nudged])
    hessian = (gradients[:-1] - gradients[-1]) / _NUDGE
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return (vectors / np.sqrt(np.abs(values) + 0.05)).T
