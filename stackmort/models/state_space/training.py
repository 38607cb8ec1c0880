"""The fast inference: maximising the exact bound by L-BFGS."""

from collections.abc import Callable

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError
from stackmort.models.state_space.curvature import all_directions, emission_directions
from stackmort.models.state_space.dynamics import condition_on_levels
from stackmort.models.state_space.objective import Objective, Values
from stackmort.models.state_space.parts import Specification
from stackmort.models.state_space.posterior import GaussianStates, gaussian_posterior
from stackmort.runtime.torch_runtime import isolated_torch, minimise, tensor

_ROUND = 100
_TOLERANCE = 0.02


def train(
    model: Specification, data: MortalityData, seed: int, max_steps: int
) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of L-BFGS, each with a fresh Hessian, until a whole round gains next to nothing."""
    with isolated_torch(seed):
        objective = Objective(model, data)
        point = starting_point(objective)
        steps, gain, settled = 0, np.inf, False
        while steps < max_steps and not settled:
            allowed = min(_ROUND, max_steps - steps)
            point, gain, taken = _descend(objective.loss, point, all_directions(objective, point), allowed)
            steps, settled = steps + taken, gain < _TOLERANCE and (taken < allowed or allowed == _ROUND)
        with torch.no_grad():
            posterior, elbo = _summarise(objective, objective.layout.unpack(tensor(point)), data)
    problem = (
        f"After {steps:,} steps the evidence lower bound had not settled. "
        "Raise max_steps, or use fewer factors."
    )
    figures = {"elbo": elbo, "steps": float(steps), "last_gain": gain}
    return posterior, Diagnostics(figures, () if settled else (problem,))


def starting_point(objective: Objective) -> Array:
    """The leading principal components as levels, with the emission fitted to them."""
    point = objective.start
    for _ in range(2):
        point = _descend(objective.emission_loss, point, emission_directions(objective, point), 25)[0]
    return point


def _descend(
    loss: Callable[[Tensor], Tensor], point: Array, directions: Array, steps: int
) -> tuple[Array, float, int]:
    """Move along `directions`; return the new point, the fall in the loss, and the steps taken.

    The fall is infinite if the last steps could not show whether the loss had settled.
    """
    origin, basis = tensor(point), tensor(directions)
    before = loss(origin).item()
    if not np.isfinite(before):
        raise FitError(
            "StateSpace's bound is not finite at its starting values. Check the data for impossible cells, "
            "and that an emission of your own returns finite values."
        )
    descent = minimise(
        lambda moves: loss(origin + moves @ basis),
        np.zeros(len(directions)),
        steps=steps,
        window=15,
        tolerance=_TOLERANCE / 20,
    )
    fall = before - descent.loss if np.isfinite(descent.gain) else np.inf
    return point + descent.point @ directions, fall, descent.steps


def _summarise(objective: Objective, values: Values, data: MortalityData) -> tuple[xr.Dataset, float]:
    bound = objective.bound(values)
    share, persistence, levels = bound.trend_share.numpy(), bound.persistence.numpy(), bound.approximation
    factors = zip(levels.mean.numpy(), levels.covariance_matrix.numpy(), share, persistence, strict=True)
    mean, covariance = map(np.array, zip(*(condition_on_levels(*factor) for factor in factors), strict=True))
    step_sds = np.sqrt(1 - share), np.sqrt(share * (1 - persistence**2))
    states = GaussianStates(mean, covariance, persistence, *step_sds)
    posterior = gaussian_posterior(objective, values, states, data)
    if bound.dispersion is not None:
        posterior["dispersion"] = bound.dispersion.item()
    return posterior, bound.elbo().item()
