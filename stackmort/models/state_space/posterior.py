"""Writing down what either inference has learned."""

from typing import Any

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.models.state_space.modules import module_state
from stackmort.models.state_space.objective import Objective, Values

_STATES = ["level", "trend", "drift"]


def level_variables(
    objective: Objective, values: Values, mean: Array, sd: Array
) -> tuple[dict[str, Any], Array, Array]:
    """The emission, and the levels whose `mean` and `sd` are by (year, factor); then `centre` and `scale`.

    A level is reported as ``(level - centre) * scale``, which gives its loadings a mean square of one and a
    positive sum.
    """
    bound, mixing = objective.bound(values), values["unmixing"].inverse().numpy()
    slopes, centre = bound.slopes.numpy().mean(axis=1).T, mean.mean(axis=0)
    scale = np.copysign(np.sqrt((slopes**2).mean(axis=0)).clip(1e-12), slopes.sum(axis=0))
    variables: dict[str, Any] = {
        "age_level": ("age", bound.log_rates.numpy().mean(axis=0)),
        "loading": (("age", "factor"), slopes / scale),
        "level": (("year", "factor"), (mean - centre) * scale),
        "level_sd": (("year", "factor"), sd * np.abs(scale)),
    }
    if not isinstance(objective.model.emission, str):
        objective.module.load_state_dict(objective.module_weights(values), strict=False)
        variables.update(
            age_level=("age", values["age_level"].numpy()),
            mixing=(("factor", "input"), mixing / scale[:, None]),
            offset=("input", values["offset"].numpy() + centre @ mixing),
            emission_state=("weight", module_state(objective.module)),
        )
    return variables, centre, scale


def gaussian_posterior(
    objective: Objective, values: Values, mean: Array, covariance: Array, persistence: Array, step_sds: Array
) -> xr.Dataset:
    """The paper's factors in units of log rate, the largest first.

    `mean` and `covariance` are by factor, of (all levels, all trends, the drift). `step_sds` has a row for
    the levels and one for the trends.
    """
    years, mean, sd = len(objective.deaths), mean.T, np.sqrt(covariance.diagonal(0, 1, 2)).T
    variables, _, scale = level_variables(objective, values, mean[:years], sd[:years])
    size, last = np.abs(scale), [years - 1, -2, -1]
    variables.update(
        trend=(("year", "factor"), mean[years:-1] * scale),
        trend_sd=(("year", "factor"), sd[years:-1] * size),
        drift=("factor", mean[-1] * scale),
        drift_sd=("factor", sd[-1] * size),
        persistence=("factor", persistence),
        level_step_sd=("factor", step_sds[0] * size),
        trend_step_sd=("factor", step_sds[1] * size),
        last_covariance=(("factor", "state", "other_state"), (covariance.T[last][:, last] * size**2).T),
    )
    posterior = xr.Dataset(variables, {"state": _STATES, "other_state": _STATES})
    return posterior.sortby(-posterior["level"].std("year"))
