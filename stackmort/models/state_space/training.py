"""The fast inference: maximising the exact bound by L-BFGS.

It steps in directions along which the loss curves about alike, so that few steps are needed.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr
from scipy.linalg import block_diag
from torch import Tensor

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.data.mortality_data import MortalityData
from stackmort.models.state_space.dynamics import condition_on_levels
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.posterior import gaussian_posterior
from stackmort.runtime.torch_runtime import gradient, isolated_torch, minimise

#: A round has at most this many steps. It ends sooner once a few of them gain next to nothing.
_ROUND, _TOLERANCE = 50, 0.02
_descend = partial(minimise, window=6, tolerance=_TOLERANCE / 5)
_NUDGE = 1e-5


def train(model: Any, data: MortalityData, seed: int) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of L-BFGS, each with a fresh Hessian, until a whole round gains next to nothing.

    A round may end on a saddle, which only the next one's Hessian shows the way off.
    """
    with isolated_torch(seed):
        objective, steps, loss, gain = started(model, data), 0, np.inf, np.inf
        parameters = [*objective.of_emission, objective.inputs, *objective.of_dynamics]
        while steps < model.max_steps and gain >= _TOLERANCE:
            allowed = min(_ROUND, model.max_steps - steps)
            before = loss
            left, taken = _descend(objective.loss, parameters, all_directions(objective), steps=allowed)
            steps, loss = steps + taken, objective.loss().item()
            gain = max(left, before - loss)
        with torch.no_grad():
            bound = objective.bound()
            share, kept, dispersion = objective.dynamics()
            factors = map(torch.Tensor.numpy, (objective.levels().T, bound.covariance, share, kept))
            mean, covariance = map(np.array, zip(*map(condition_on_levels, *factors), strict=True))
            step_sds = torch.stack([1 - share, share * (1 - kept**2)]).sqrt().numpy()
            posterior = gaussian_posterior(objective, mean, covariance, kept.numpy(), step_sds)
    if dispersion:
        posterior["dispersion"] = dispersion.item()
    problem = f"After {steps:,} steps the bound had not settled. Raise max_steps, or use fewer factors."
    figures = {"elbo": bound.elbo.item(), "steps": steps, "last_gain": gain}
    return posterior, Diagnostics(figures, () if gain < _TOLERANCE else (problem,))


def started(model: Any, data: MortalityData) -> Objective:
    """The leading principal components as levels, with the emission fitted to them."""
    objective = Objective(model, data)
    # An affine emission's curvature is known from the start. Any other's shows only once it has moved.
    for _ in range(1 if model.emission == "affine" else 2):
        _descend(objective.emission_loss, objective.of_emission, emission_directions(objective), steps=25)
    return objective


def emission_directions(objective: Objective) -> Array:
    """By (direction, entry), for the parameters of the emission alone."""
    of_weights = _responses(objective, objective.deaths, _entries(objective.of_emission))
    return _whiten(np.einsum("wya,vya->wv", of_weights, of_weights, optimize=True))


def all_directions(objective: Objective) -> Array:
    """By (direction, entry), for all the parameters. The emission and its inputs have Gauss-Newton's."""
    bound = objective.bound()
    unmixing = objective.unmixing.detach()
    inputs = objective.inputs.detach()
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
