"""The terms from which a classical model is put together."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from stackmort.arrays import Array


@dataclass(frozen=True)
class PeriodTerm:
    """A period index, and the loading that multiplies it at each age."""

    #: The loadings, from each age less the mean age. None if they are learned, for one term at most.
    loading: Callable[[Array], Array] | None
    #: The power of age in the loading. It gives the index its units, and so its priors.
    degree: int = 0


FLAT = PeriodTerm(np.ones_like)
LEARNED = PeriodTerm(None)
SLOPE = PeriodTerm(lambda age: age, degree=1)


@dataclass(frozen=True)
class Terms:
    """log rate = level(age) + sum_k loading_k(age) period_k(year) + cohort_effect(year - age)."""

    period: tuple[PeriodTerm, ...]
    #: Without a level for each age, the indexes' means make the curve over age.
    has_age_level: bool = True
    #: How many powers of the birth year the other terms can imitate; none for a model with no cohort effect.
    cohort_constraints: int = 0

    @property
    def factors(self) -> int:
        return len(self.period)

    @property
    def degrees(self) -> list[int]:
        return [term.degree for term in self.period]

    @property
    def learns_loading(self) -> bool:
        return LEARNED in self.period

    def of_line(self, level: float, slope: float) -> Array:
        """The indexes that make a straight line over age, in a model with no age level."""
        return np.array([{0: level, 1: slope}.get(degree, 0) for degree in self.degrees])
