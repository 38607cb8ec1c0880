"""The terms that a classical model has, laid out on a grid of ages and years."""

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stackmort.core.likelihood import Array
from stackmort.data.mortality_data import MortalityData

#: Parameters by name, each with a leading axis of draws.
Parameters = Mapping[str, Array]


@dataclass(frozen=True)
class Terms:
    """log rate = level + sum_k loading_k(age) period_k(year) + cohort_effect(year - age)."""

    #: One index at every age alike, one with learned loadings, the two of CBD, or the three of Plat.
    period: Literal["flat", "learned", "linear", "plat"]
    #: How many powers of the birth year the other terms can imitate; none for a model with no cohort effect.
    cohort_constraints: int = 0

    @property
    def factors(self) -> int:
        return {"linear": 2, "plat": 3}.get(self.period, 1)

    @property
    def has_age_level(self) -> bool:
        return self.period != "linear"


class Structure:
    """A model's terms on the ages and years of some data."""

    def __init__(self, terms: Terms, data: MortalityData) -> None:
        self.terms, self.ages, self.years = terms, data.ages, data.years
        self.observed: NDArray[np.bool_] = data.observed.values
        self.is_open = np.isinf(data.age_widths)
        self.mid_ages = self.ages + np.where(self.is_open, 1, data.age_widths) / 2
        self.centred_ages = self.mid_ages - self.mid_ages.mean()
        closed = self.ages[~self.is_open]
        first, last = self.years[0] - closed.max(initial=0), self.years[-1] - self.ages[0]
        self.cohorts = np.arange(first, last + 1) if terms.cohort_constraints else np.arange(0)

    def cohort_index(self, years: NDArray[np.int64]) -> NDArray[np.int64]:
        """Each (age, year) cell's position among the cohorts, and -1 in an open age group."""
        return np.where(self.is_open[:, None], -1, years - self.ages[:, None] - self.cohorts[0])

    @cached_property
    def cohort_constraints(self) -> Array:
        """Orthonormal columns to which the cohort effect is orthogonal.

        Cohorts count by their observed cells, so that the barely seen oldest and youngest ones cannot tilt
        the trend of the period index.
        """
        index = self.cohort_index(self.years)[self.observed]
        cells = np.bincount(index[index >= 0], minlength=self.cohorts.size)
        powers = np.vander(np.linspace(-1, 1, self.cohorts.size), self.terms.cohort_constraints)
        return np.linalg.qr(cells[:, None] * powers)[0]

    def loadings(self, parameters: Parameters) -> Array:
        """(draw or 1, age, factor)."""
        if self.terms.period == "learned":
            return parameters["loading"][:, :, None]
        ones, age = np.ones(self.ages.size), self.centred_ages
        columns = {"flat": [ones], "linear": [ones, age], "plat": [ones, -age, np.maximum(-age, 0)]}
        return np.stack(columns[self.terms.period], axis=-1)[None]

    def predictor(self, parameters: Parameters, years: NDArray[np.int64]) -> Array:
        """Log rates (draw, age, year), given ``period`` in `years` and ``cohort_effect`` up to their last."""
        log_rates = self.loadings(parameters) @ parameters["period"]
        if self.terms.has_age_level:
            log_rates += parameters["level"][:, :, None]
        if self.terms.cohort_constraints:
            log_rates += self.by_cell(parameters["cohort_effect"], years)
        return log_rates

    def by_cell(self, by_cohort: Array, years: NDArray[np.int64]) -> Array:
        """Spread (draw, cohort) over (draw, age, year), with zero in an open age group."""
        return np.pad(by_cohort, ((0, 0), (0, 1)))[:, self.cohort_index(years)]
