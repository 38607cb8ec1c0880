"""Writing down what either inference has learned."""

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.models.state_space.objective import Objective
from stackmort.runtime.torch_runtime import flatten

_STATES = ["level", "trend", "drift"]


def level_posterior(objective: Objective, sd: Array) -> tuple[xr.Dataset, Array]:
    """The emission, and the levels, whose `sd` is by (year, factor); and each factor's scale.

    A level is reported about its mean and times that scale, which gives its loadings a mean square of one
    and a positive sum.
    """
    bound = objective.bound()
    levels = objective.levels().numpy()
    slopes = bound.slopes.numpy().mean(axis=1).T
    scale = np.copysign(np.sqrt((slopes**2).mean(axis=0)).clip(1e-12), slopes.sum(axis=0))
    posterior = xr.Dataset(
        {
            "age_level": ("age", bound.log_rates.numpy().mean(axis=0)),
            "loading": (("age", "factor"), slopes / scale),
            "level": (("year", "factor"), (levels - levels.mean(axis=0)) * scale),
            "level_sd": (("year", "factor"), sd * abs(scale)),
        }
    )
    if not isinstance(objective.model.emission, str):
        posterior = posterior.assign(
            age_level=("age", objective.age_level.numpy()),
            mixing=(("factor", "input"), objective.unmixing.inverse().numpy() / scale[:, None]),
            offset=("input", objective.inputs.numpy().mean(axis=0)),
            emission_state=("weight", flatten(list(objective.module.state_dict().values()))),
        )
    return posterior.assign_coords(factor=np.arange(scale.size) + 1), scale


def gaussian_posterior(
    objective: Objective, mean: Array, covariance: Array, persistence: Array, step_sds: Array
) -> xr.Dataset:
    """The paper's factors in units of log rate, the largest first.

    `mean` and `covariance` are by factor, of (all levels, all trends, the drift). `step_sds` has a row for
    the levels and one for the trends.
    """
    years = len(objective.deaths)
    sd = np.sqrt(covariance.diagonal(0, 1, 2)).T
    posterior, scale = level_posterior(objective, sd[:years])
    mean = mean.T * scale
    sd = sd * abs(scale)
    step_sds = step_sds * abs(scale)
    last = [years - 1, -2, -1]
    posterior = posterior.assign(
        trend=(("year", "factor"), mean[years:-1]),
        trend_sd=(("year", "factor"), sd[years:-1]),
        drift=("factor", mean[-1]),
        drift_sd=("factor", sd[-1]),
        persistence=("factor", persistence),
        level_step_sd=("factor", step_sds[0]),
        trend_step_sd=("factor", step_sds[1]),
        last_covariance=(("factor", "state", "other_state"), (covariance.T[last][:, last] * scale**2).T),
    )
    return posterior.sortby(-posterior["level"].std("year")).assign_coords(
        factor=posterior["factor"], state=_STATES, other_state=_STATES
    )
