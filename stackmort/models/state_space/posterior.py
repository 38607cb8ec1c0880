"""Writing down what either inference has learned."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.state_space.modules import module_state
from stackmort.models.state_space.objective import Objective, Values
from stackmort.runtime.torch_runtime import tensor

_STATES = ["level", "trend", "drift"]


@dataclass(frozen=True)
class GaussianStates:
    """By factor, the Gaussian over (all levels, all trends, the drift), and the numbers of the dynamics."""

    mean: Array
    covariance: Array
    persistence: Array
    level_step_sd: Array
    trend_step_sd: Array


def gaussian_posterior(
    objective: Objective, values: Values, states: GaussianStates, data: MortalityData
) -> xr.Dataset:
    """The factors, centred and in units of log rate."""
    scale, years = log_rate_scale(objective, values), data.years.size
    size = np.abs(scale)
    mean, centre = states.mean.copy(), states.mean[:, :years].mean(axis=1)
    mean[:, :years] -= centre[:, None]
    mean, covariance = mean * scale[:, None], states.covariance * size[:, None, None] ** 2
    sd, last = np.sqrt(np.diagonal(covariance, axis1=1, axis2=2)), [years - 1, 2 * years - 1, 2 * years]

    variables = emission_variables(objective, values, centre, scale) | {
        "level": (("year", "factor"), mean[:, :years].T),
        "level_sd": (("year", "factor"), sd[:, :years].T),
        "trend": (("year", "factor"), mean[:, years:-1].T),
        "trend_sd": (("year", "factor"), sd[:, years:-1].T),
        "drift": ("factor", mean[:, -1]),
        "drift_sd": ("factor", sd[:, -1]),
        "persistence": ("factor", states.persistence),
        "level_step_sd": ("factor", size * states.level_step_sd),
        "trend_step_sd": ("factor", size * states.trend_step_sd),
        "last_covariance": (("factor", "state", "other_state"), covariance[:, last][:, :, last]),
    }
    coords = {"age": data.ages, "year": data.years, "state": _STATES, "other_state": _STATES}
    posterior = xr.Dataset(variables, coords).isel(factor=np.argsort(-mean[:, :years].std(axis=1)))
    return posterior.assign_coords(factor=np.arange(1, size.size + 1))


def log_rate_scale(objective: Objective, values: Values) -> Array:
    """The multiple of each level whose loadings have a mean square of one and a positive sum."""
    slopes = _slopes(objective, values)
    size = np.maximum(np.sqrt((slopes**2).mean(axis=1)), 1e-12)
    return np.where(slopes.sum(axis=1) < 0, -size, size)


def emission_variables(objective: Objective, values: Values, centre: Array, scale: Array) -> dict[str, Any]:
    """The emission, for levels that are reported as ``(level - centre) * scale``."""
    variables: dict[str, Any] = {
        "age_level": ("age", objective.bound(values).emit(tensor(centre[None]))[0].numpy()),
        "loading": (("age", "factor"), _slopes(objective, values).T / scale),
    }
    if objective.linear:
        return variables
    objective.module.load_state_dict(objective.weights(values), strict=False)
    mixing = np.linalg.inv(values["unmixing"].numpy())
    return variables | {
        "age_level": ("age", values["age_level"].numpy()),
        "mixing": (("factor", "input"), mixing / scale[:, None]),
        "offset": ("input", values["offset"].numpy() + centre @ mixing),
        "emission_state": ("weight", module_state(objective.module)),
    }


def _slopes(objective: Objective, values: Values) -> Array:
    slopes = objective.bound(values).slopes
    return (slopes if objective.linear else slopes.mean(dim=1)).numpy()
