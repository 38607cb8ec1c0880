"""A model that is made of other models."""

from typing import ClassVar

import numpy as np

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel, models_in
from stackmort.core.predictive import OfModel


class Wrapper(MortalityModel):
    """A model whose fit composes the distributions of other fits. `MortalityModel` lists what it writes."""

    has_joint_form: ClassVar[bool] = True
    is_wrapper: ClassVar[bool] = True
    fills_ages: ClassVar[bool] = True

    @property
    def finds_shocks(self) -> bool:  # type: ignore[override]
        """True if one of its parts does."""
        return any(part.finds_shocks for part in models_in(vars(self)))

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        return fit.distribution().sample(horizon, draws, rng).values[:, : fit.data.ages.size]

    def fitted_log_rates(self, fit: Fit) -> Array | None:
        past = fit.distribution().past(shocks=True)
        return None if past is None else past[: fit.data.ages.size]

    def passing_shocks(self, fit: Fit) -> tuple[int, ...]:
        years = {year for part in fit.distribution().each(OfModel) for year in part.fit.shocks}
        return tuple(sorted(years.intersection(fit.data.years.tolist())))
