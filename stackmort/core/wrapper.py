"""A model that is made of other models."""

from abc import abstractmethod
from operator import itemgetter
from typing import ClassVar

import numpy as np

from stackmort.arrays import Array
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel, parts_of
from stackmort.core.plan import Job, Plan
from stackmort.data.mortality_data import MortalityData


class Wrapper(MortalityModel):
    """A model whose fit composes the distributions of other fits. `MortalityModel` lists what it writes."""

    has_joint_form: ClassVar[bool] = True

    @abstractmethod
    def plan(self, data: MortalityData, seed: int) -> Plan:
        """The work of `fit` in stages, for running its fits elsewhere.

        Do each of the plan's ``jobs``, which have a ``model``, ``data`` and ``seed``, and pass the fits in
        that order to its ``advance``. That returns the next plan, or at last the fit.
        """

    @property
    def finds_shocks(self) -> bool:  # type: ignore[override]
        """True if one of its parts does."""
        return any(part.finds_shocks for part in parts_of(self))

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        return fit.distribution().sample(horizon, draws, rng).values[:, : fit.data.ages.size]

    def fitted_log_rates(self, fit: Fit) -> Array | None:
        past = fit.distribution().past(shocks=True)
        return None if past is None else past[: fit.data.ages.size]

    def passing_shocks(self, fit: Fit) -> tuple[int, ...]:
        finder = fit.distribution().shock_finder
        years = finder.fit.model.passing_shocks(finder.fit) if finder else ()
        return tuple(year for year in years if year in fit.data.years)


def plan_of(job: Job) -> Plan:
    """The stages of any model's job. It raises if the model does not suit the data."""
    if isinstance(job.model, Wrapper):
        return job.model.plan(job.data, job.seed)
    job.model.check(job.data)
    return Plan("Fitting", [job], itemgetter(0))
