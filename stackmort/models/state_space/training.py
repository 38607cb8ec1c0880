"""Maximising the bound, and writing down the result."""

from collections.abc import Callable, Iterator
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
import xarray as xr
from torch import Tensor

from stackmort.core.diagnostics import Diagnostics
from stackmort.core.likelihood import Array
from stackmort.core.torch_runtime import isolated_torch, minimise, tensor
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError
from stackmort.models.state_space.curvature import all_directions, emission_directions
from stackmort.models.state_space.dynamics import condition_on_levels
from stackmort.models.state_space.modules import module_state
from stackmort.models.state_space.objective import Objective
from stackmort.models.state_space.program import Program

if TYPE_CHECKING:
    from stackmort.models.state_space.model import StateSpace

_ROUND = 100
_TOLERANCE = 0.02
_STATES = ["level", "trend", "drift"]


def train(model: "StateSpace", data: MortalityData, seed: int) -> tuple[xr.Dataset, Diagnostics]:
    """Run rounds of L-BFGS, each with a fresh Hessian, until a whole round gains next to nothing."""
    with isolated_torch(seed):
        objective = Objective(model, data)
        point = objective.start
        for _ in range(2):
            point = _descend(objective.emission_loss, point, emission_directions(objective, point), 25)[0]
        steps, gain, settled = 0, np.inf, False
        while steps < model.max_steps and not settled:
            allowed = min(_ROUND, model.max_steps - steps)
            point, gain, taken = _descend(objective.loss, point, all_directions(objective, point), allowed)
            steps, settled = steps + taken, gain < _TOLERANCE and (taken < allowed or allowed == _ROUND)
        with torch.no_grad():
            posterior, elbo = _summarise(objective, point, data)
            notes = tuple(_notes(model, objective.program(objective.layout.unpack(tensor(point)))))
    problem = (
        f"After {steps:,} steps the evidence lower bound had not settled. "
        "Raise max_steps, or use fewer factors."
    )
    figures = {"elbo": elbo, "steps": float(steps), "last_gain": gain}
    return posterior, Diagnostics(figures, () if settled else (problem,), notes)


def _notes(model: "StateSpace", program: Program) -> Iterator[str]:
    expected = program.exposure * program.log_rates.exp()
    # In a cell that expects less than one death, a single death would swamp the average.
    ratio = ((program.deaths - expected) ** 2 / expected)[expected >= 1].mean().item()
    if model.family == "poisson" and ratio > 2:
        yield (
            f"The deaths vary {ratio:.1f} times as much about the fit of {model.name} as Poisson counts "
            "would, so its intervals are too narrow. Use family='negative_binomial'."
        )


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
        lambda moves: loss(origin + moves[0] @ basis)[None],
        np.zeros((1, len(directions))),
        steps=steps,
        window=15,
        tolerance=_TOLERANCE / 20,
    )
    fall = before - descent.losses.item() if np.isfinite(descent.gains[0]) else np.inf
    return point + descent.points[0] @ directions, fall, int(descent.steps[0])


def _summarise(objective: Objective, point: Array, data: MortalityData) -> tuple[xr.Dataset, float]:
    values = objective.layout.unpack(tensor(point))
    program = objective.program(values)
    share, persistence = program.trend_share.numpy(), program.persistence.numpy()
    levels, years = program.approximation, data.years.size
    each = zip(levels.mean.numpy(), levels.covariance_matrix.numpy(), share, persistence, strict=True)
    mean, covariance = map(np.array, zip(*(condition_on_levels(*factor) for factor in each), strict=True))

    # Report each factor in units of log rate: centred, with loadings of mean square one and a positive sum.
    slopes = (program.slopes if program.linear else program.slopes.mean(dim=1)).numpy()
    size = np.maximum(np.sqrt((slopes**2).mean(axis=1)), 1e-12)
    scale = np.where(slopes.sum(axis=1) < 0, -size, size)
    centre = mean[:, :years].mean(axis=1)
    mean[:, :years] -= centre[:, None]
    mean, covariance = mean * scale[:, None], covariance * size[:, None, None] ** 2
    sd, last = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), [years - 1, 2 * years - 1, 2 * years]

    variables: dict[str, Any] = {
        "age_level": ("age", program.emit(tensor(centre[None]))[0].numpy()),
        "loading": (("age", "factor"), slopes.T / scale),
        "level": (("year", "factor"), mean[:, :years].T),
        "level_sd": (("year", "factor"), sd[:, :years].T),
        "trend": (("year", "factor"), mean[:, years:-1].T),
        "trend_sd": (("year", "factor"), sd[:, years:-1].T),
        "drift": ("factor", mean[:, -1]),
        "drift_sd": ("factor", sd[:, -1]),
        "persistence": ("factor", persistence),
        "level_step_sd": ("factor", size * np.sqrt(1 - share)),
        "trend_step_sd": ("factor", size * np.sqrt(share * (1 - persistence**2))),
        "last_covariance": (("factor", "state", "other_state"), covariance[:, last][:, :, last]),
    }
    if program.dispersion is not None:
        variables["dispersion"] = program.dispersion.item()
    if not program.linear:
        objective.module.load_state_dict(objective.weights(values), strict=False)
        mixing = np.linalg.inv(values["unmixing"].numpy())
        variables |= {
            "age_level": ("age", values["age_level"].numpy()),
            "mixing": (("factor", "input"), mixing / scale[:, None]),
            "offset": ("input", values["offset"].numpy() + centre @ mixing),
            "emission_state": ("weight", module_state(objective.module)),
        }
    coords = {"age": data.ages, "year": data.years, "state": _STATES, "other_state": _STATES}
    posterior = xr.Dataset(variables, coords).isel(factor=np.argsort(-mean[:, :years].std(axis=1)))
    posterior = posterior.assign_coords(factor=np.arange(1, size.size + 1)).expand_dims(chain=[0], draw=[0])
    return posterior.copy(deep=True), program.elbo().item()
