"""Directions along which the loss curves about alike, so that L-BFGS needs few steps."""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.linalg import block_diag
from torch import Tensor

from stackmort.arrays import Array
from stackmort.models.state_space.objective import Objective
from stackmort.runtime.torch_runtime import gradient

_NUDGE = 1e-5


def emission_directions(objective: Objective) -> Array:
    """By (direction, entry), for the parameters of the emission alone."""
    of_weights = _responses(objective, objective.deaths, _entries(objective.of_emission))
    return _whiten(np.einsum("wya,vya->wv", of_weights, of_weights, optimize=True))


def all_directions(objective: Objective) -> Array:
    """By (direction, entry), for all the parameters. The emission and its inputs have Gauss-Newton's."""
    bound, unmixing, inputs = objective.bound(), objective.unmixing.detach(), objective.inputs.detach()
    responses = _responses(objective, bound.information, [*_entries(objective.of_emission), *inputs.T])
    of_weights, of_inputs = np.split(responses, [-len(unmixing)])
    weights = of_weights.reshape(len(of_weights), -1)
    across = np.einsum("wya,fya->wyf", of_weights, of_inputs).reshape(len(weights), -1)
    prior = np.einsum("fk,gk,kyz->yfzg", unmixing, unmixing, bound.prior.detach()).reshape(inputs.numel(), -1)
    within = prior + block_diag(*np.einsum("fya,gya->yfg", of_inputs, of_inputs))

    # The few parameters of the dynamics take theirs from differences of the gradient.
    rest = objective.of_dynamics
    hessian = _derivatives(lambda: gradient(objective.loss(), rest), _entries(rest))
    values, vectors = np.linalg.eigh((hessian + hessian.T) / 2)
    return block_diag(
        _whiten(np.block([[weights @ weights.T, across], [across.T, within]])),
        (vectors / np.sqrt(np.abs(values) + 0.05)).T,
    )


def _responses(objective: Objective, information: Tensor, parts: Any) -> Array:
    """By (part, year, age): how the log rates move with each part, in units of their standard errors."""
    slopes = _derivatives(lambda: objective.log_rates(objective.inputs).detach().numpy(), parts)
    return slopes * np.sqrt(1 + information.detach().numpy())


def _derivatives(function: Callable[[], Array], parts: Any) -> Array:
    """By finite differences. Each part is a view of a parameter, which the function reads."""
    before, changes = function(), []
    for part in parts:
        part += _NUDGE
        changes.append(function() - before)
        part -= _NUDGE
    return np.array(changes) / _NUDGE


def _entries(parameters: list[Tensor]) -> list[Tensor]:
    return [entry for values in parameters for entry in values.detach().view(-1)]


def _whiten(information: Array) -> Array:
    # The floor keeps steps short in the directions that change no log rate.
    return np.linalg.inv(np.linalg.cholesky(information + np.diag(10 + 1e-6 * information.diagonal())))
