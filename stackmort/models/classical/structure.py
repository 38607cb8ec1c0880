"""The terms of a model of the age-period-cohort family, laid out on a grid of ages and years."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import orth

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.models.classical.priors import Priors

#: Parameters by name, each with a leading axis of draws.
Parameters = Mapping[str, Array]
#: The name of one of the `SHAPES`, or a function of age.
Term = str | Callable[[Array], Any]

#: Loadings from each age less the mean age, each with the power of age that gives its index its units.
SHAPES: dict[str, tuple[Callable[[Array], Array], int]] = {
    "flat": (np.ones_like, 0),
    "free": (np.ones_like, 0),
    "slope": (np.positive, 1),
    "curve": (lambda age: age**2 - age.var(), 2),
    "falling": (np.negative, 1),
    "young": (lambda age: np.maximum(-age, 0), 1),
}
# Ten years from the mean age, a quadratic term adds twenty times its index to the slope.
_AGE_SPAN = 20


class Terms:
    """What a model has. `GAPC` and `StanModel` describe these options."""

    period: tuple[Term, ...]
    age_level: bool = True
    cohort: Term | None = None
    index: str = "random_walk"
    family: str
    priors: Priors

    @property
    def by_name(self) -> dict[str, Term]:
        """Each term under the name that its loading has in a posterior. The cohort's is last."""
        named = {f"loading_{k + 1}" if k else "loading": term for k, term in enumerate(self.period)}
        return named | {"cohort_loading": self.cohort or "flat"}

    @property
    def dimensions(self) -> dict[str, tuple[str, ...]]:
        """The model's parameters."""
        found: dict[str, Any] = {"level": ("age",)} if self.age_level else {}
        found |= {name: ("age",) for name, term in self.by_name.items() if term == "free"}
        found |= {"period": ("factor", "year"), "drift": ("factor",), "period_scale": ("factor",)}
        if len(self.period) > 1:
            found["period_correlation"] = ("pair",)
        if self.index == "ar1":
            found["period_persistence"] = ()
        if self.cohort:
            found |= {"cohort_effect": ("cohort",), "cohort_scale": (), "cohort_persistence": ()}
        if self.family != "poisson":
            found["dispersion"] = ()
        return found


class Structure:
    """A model's terms on some data. A fit has `kept` the values of its functions, by their names."""

    def __init__(self, terms: Terms, data: MortalityData, kept: Mapping[Any, Any] = {}) -> None:
        self.terms, self.data, self.ages, self.years = terms, data, data.ages, data.years
        self.observed = data.observed.values
        self.is_open = np.isinf(data.age_widths)
        self.mid_ages = self.ages + np.where(self.is_open, 1, data.age_widths) / 2
        self.centred_ages = self.mid_ages - self.mid_ages.mean()
        self._oldest = self.years[0] - self.ages[~self.is_open].max(initial=0)
        youngest = self.years[-1] - self.ages[0]
        self.cohorts = np.arange(self._oldest, youngest + 1) if terms.cohort else np.arange(0)
        #: Each term's loading by age, with ones for a free one.
        self.shapes = {
            name: np.asarray(kept[name]) if name in kept else self._shape(term)
            for name, term in terms.by_name.items()
        }
        self.is_free = np.array([term == "free" for term in terms.period])

    @property
    def labels(self) -> dict[str, Any]:
        """The coordinates of the parameters."""
        factors = range(1, len(self.terms.period) + 1)
        pairs = [f"{first}-{second}" for second in factors for first in range(1, second)]
        return {
            "age": self.ages,
            "year": self.years,
            "cohort": self.cohorts,
            "factor": factors,
            "pair": pairs,
        }

    @cached_property
    def known_loadings(self) -> Array:
        """By (age, factor), what the period loadings are centred on before any deaths are seen.

        That is one for the first free loading, unless the fixed ones can be flat, and zero for the others.
        """
        known = np.column_stack(list(self.shapes.values())[:-1]) * ~self.is_free
        if np.linalg.matrix_rank(np.column_stack([known, np.ones(len(known))])) > (~self.is_free).sum():
            known[:, np.flatnonzero(self.is_free)[:1]] = 1
        return known

    def along(self, level: float | np.floating, slope: float = 0.0) -> Array:
        """The indexes whose terms come closest to a straight line over age."""
        return np.linalg.lstsq(self.known_loadings, level + slope * self.centred_ages)[0]

    def index_priors(self) -> Array:
        """By factor: the sd of each index's mean, the sd of its drift, and the median sd of its steps."""
        priors = self.terms.priors
        of_level = np.array([priors.level_sd, priors.drift_sd, priors.period_scale])
        of_slope = np.array([priors.slope_sd, priors.slope_drift_sd, priors.slope_scale])
        rows = []
        for term, shape in zip(self.terms.period, self.shapes.values(), strict=False):
            degree = 0 if callable(term) else SHAPES[term][1]
            rows.append(of_slope / _AGE_SPAN ** (degree - 1) if degree else of_level / size_of(shape))
        return np.transpose(rows)

    def cohort_index(self, years: NDArray[np.int64]) -> NDArray[np.int64]:
        """Each (age, year) cell's position among the cohorts, and -1 in an open age group."""
        return np.where(self.is_open[:, None], -1, years - self.ages[:, None] - self._oldest)

    @cached_property
    def cohort_constraints(self) -> Array:
        """Orthonormal columns to which the cohort effect is orthogonal.

        There is one for each pattern over the cohorts that the other terms can imitate, such as a level or a
        trend. Cohorts count by their observed cells, so that the barely seen oldest and youngest ones cannot
        tilt the trend of the period index.
        """
        closed = ~self.is_open
        loading = self.shapes["cohort_loading"][closed]
        index = self.cohort_index(self.years)[closed]
        # What each cohort's effect adds to the table, by (cohort, age, year), less what the others absorb.
        own = (index == np.arange(self.cohorts.size)[:, None, None]) * loading[:, None]
        absorbed = orth(self.known_loadings[closed])
        left = own - absorbed @ (absorbed.T @ own)
        left -= self.terms.age_level * left.mean(axis=-1, keepdims=True)
        sizes, patterns = np.linalg.eigh(np.tensordot(left, left.transpose(1, 2, 0)))
        weights = (own**2 * self.observed[closed]).sum(axis=(1, 2))
        return orth(weights[:, None] * patterns[:, sizes < 1e-12 * weights.max(initial=0)], rcond=1e-6)

    def loadings(self, parameters: Parameters) -> Array:
        """By (draw, age, term), with the cohort's last. There is one draw if no term is free."""
        each = [parameters.get(name, shape[None]) for name, shape in self.shapes.items()]
        return np.stack(np.broadcast_arrays(*each), axis=-1)

    def predictor(self, parameters: Parameters, years: NDArray[np.int64]) -> Array:
        """Log rates (draw, age, year), given ``period`` in `years` and ``cohort_effect`` up to their last."""
        loadings = self.loadings(parameters)
        log_rates = loadings[..., :-1] @ parameters["period"]
        if self.terms.age_level:
            log_rates += parameters["level"][:, :, None]
        if self.terms.cohort:
            log_rates += loadings[..., -1:] * self.by_cell(parameters["cohort_effect"], years)
        return log_rates

    def by_cell(self, by_cohort: Array, years: NDArray[np.int64]) -> Array:
        """Spread (draw, cohort) over (draw, age, year), with zero in an open age group."""
        return np.pad(by_cohort, ((0, 0), (0, 1)))[:, self.cohort_index(years)]

    def _shape(self, term: Term) -> Array:
        if not callable(term):
            return SHAPES[term][0](self.centred_ages)
        ages = self.mid_ages - 0.5
        try:
            values = np.asarray(term(ages), dtype=float)
        except (TypeError, ValueError):  # it was written for one age, as with `max` or `if`
            values = np.array([term(age) for age in ages], dtype=float)
        if values.shape not in ((), ages.shape) or not np.isfinite(values).all():
            raise InputError(
                f"A term's function must give one finite number for each of the ages {self.ages[0]}-"
                f"{self.ages[-1]}, but it gave {np.array2string(values, threshold=8)}."
            )
        return np.broadcast_to(values, ages.shape)


def size_of(loading: Array) -> float:
    """The root mean square, by which a function's priors are divided so that its units do not matter."""
    return float(np.sqrt(np.mean(loading**2)))
