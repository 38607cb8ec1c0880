"""What the models share whose fit is one point estimate, and not draws from a posterior."""

from typing import Any

import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.data.mortality_data import MortalityData


def point_fit(model: Any, data: MortalityData, variables: Any, diagnostics: Diagnostics, seed: int) -> Fit:
    """A fit whose posterior is one draw of `variables`, which are a Dataset or what would make one."""
    posterior = xr.Dataset(dict(variables)).assign_coords(age=data.ages, year=data.years)
    return Fit(model, data, posterior.expand_dims(chain=[0], draw=[0]).copy(deep=True), diagnostics, seed)


def estimates_of(fit: Fit) -> dict[str, Array]:
    """The variables of a `point_fit`, as plain arrays."""
    return {name: fit.posterior.variables[name].values[0, 0] for name in map(str, fit.posterior)}
