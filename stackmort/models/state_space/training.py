"""The fast inference: maximising the exact bound by L-BFGS."""

from functools import partial
from typing import Any

import numpy as np
import torch
import xarray as xr

from stackmort.core.diagnostics import Diagnostics
from stackmort.data.mortality_data import MortalityData
from stackmort.models.state_space.curvature import all_directions, emission_directions
from stackmort.models.state_space.dynamics import condition_on_levels
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.posterior import gaussian_posterior
from stackmort.runtime.torch_runtime import isolated_torch, minimise

#: A round has at most this many steps. It ends sooner once a few of them gain next to nothing.
_ROUND, _TOLERANCE = 50, 0.02
_descend = partial(minimise, window=6, tolerance=_TOLERANCE / 5)


def train(model: Any, data: MortalityData, seed: int) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of L-BFGS, each with a fresh Hessian, until a whole round gains next to nothing.

    A round may end on a saddle, which only the next one's Hessian shows the way off.
    """
    with isolated_torch(seed):
        objective, steps, loss, gain = started(model, data), 0, np.inf, np.inf
        parameters = [*objective.of_emission, objective.inputs, *objective.of_dynamics]
        while steps < model.max_steps and gain >= _TOLERANCE:
            allowed, before = min(_ROUND, model.max_steps - steps), loss
            left, taken = _descend(objective.loss, parameters, all_directions(objective), steps=allowed)
            steps, loss = steps + taken, objective.loss().item()
            gain = max(left, before - loss)
        with torch.no_grad():
            bound, (share, kept, dispersion) = objective.bound(), objective.dynamics()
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
