"""The fast inference: maximising the exact bound by L-BFGS."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.data.mortality_data import MortalityData
from stackmort.models.state_space.curvature import all_directions, emission_directions
from stackmort.models.state_space.dynamics import condition_on_levels
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.posterior import gaussian_posterior
from stackmort.runtime.torch_runtime import Descent, isolated_torch, minimise, tensor

#: A round has at most this many steps. It ends sooner once a window of them gains next to nothing.
_ROUND, _WINDOW, _TOLERANCE = 50, 6, 0.02


def train(model: Any, data: MortalityData, seed: int) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of L-BFGS, each with a fresh Hessian, until a whole round gains next to nothing.

    A round may end on a saddle, which only the next one's Hessian shows the way off.
    """
    with isolated_torch(seed):
        objective = Objective(model, data)
        point, steps, loss, gain = starting_point(objective), 0, np.inf, np.inf
        while steps < model.max_steps and gain >= _TOLERANCE:
            allowed = min(_ROUND, model.max_steps - steps)
            point, end, left, taken = _descend(
                objective.loss, point, all_directions(objective, point), allowed
            )
            steps, loss, gain = steps + taken, end, max(left, loss - end)
        values = objective.layout.unpack(tensor(point))
        bound, (levels, share, kept, dispersion) = objective.bound(values), objective.dynamics(values)
        factors = (part.numpy() for part in (levels.T, bound.covariance, share, kept))
        mean, covariance = map(np.array, zip(*map(condition_on_levels, *factors), strict=True))
        step_sds = torch.stack([1 - share, share * (1 - kept**2)]).sqrt().numpy()
        posterior = gaussian_posterior(objective, values, mean, covariance, kept.numpy(), step_sds)
    if dispersion is not None:
        posterior["dispersion"] = dispersion.item()
    problem = f"After {steps:,} steps the bound had not settled. Raise max_steps, or use fewer factors."
    figures = {"elbo": bound.elbo.item(), "steps": steps, "last_gain": gain}
    return posterior, Diagnostics(figures, () if gain < _TOLERANCE else (problem,))


def starting_point(objective: Objective) -> Array:
    """The leading principal components as levels, with the emission fitted to them."""
    point = objective.start
    # An affine emission's curvature is known from the start. Any other's shows only once it has moved.
    for _ in range(1 if objective.model.emission == "affine" else 2):
        point = _descend(objective.emission_loss, point, emission_directions(objective, point), 25).point
    return point


def _descend(loss: Callable[[Tensor], Tensor], point: Array, directions: Array, steps: int) -> Descent:
    """Minimise along `directions`, from a point."""
    origin, basis, start = tensor(point), tensor(directions), np.zeros(len(directions))
    descent = minimise(
        lambda moves: loss(origin + moves @ basis),
        start,
        steps=steps,
        window=_WINDOW,
        tolerance=_TOLERANCE / 5,
    )
    return descent._replace(point=point + descent.point @ directions)
