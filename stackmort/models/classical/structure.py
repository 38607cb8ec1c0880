"""The terms that a classical model has, laid out on a grid of ages and years."""

from collections.abc import Mapping
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.classical.terms import Terms

#: Parameters by name, each with a leading axis of draws.
Parameters = Mapping[str, Array]


class ClassicalStructure:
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

    @cached_property
    def age_terms(self) -> Array:
        """The fixed loadings (age, factor), with one in the place of those that are learned."""
        return np.column_stack(
            [(term.loading or np.ones_like)(self.centred_ages) for term in self.terms.period]
        )

    def loadings(self, parameters: Parameters) -> Array:
        """(draw or 1, age, factor)."""
        if not self.terms.learns_loading:
            return self.age_terms[None]
        learned = [term.loading is None for term in self.terms.period]
        return np.where(learned, parameters["loading"][:, :, None], self.age_terms)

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
