"""What ACF and CAE share: groups of populations, and period indexes that walk on."""

from abc import abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.data.panel import Key
from stackmort.errors import InputError, require_choice
from stackmort.models.panel.decomposition import MAX_SWEEPS, Factors, by_svd, common_table
from stackmort.models.panel.model import PanelModel
from stackmort.models.panel.populations import Populations, candidates
from stackmort.models.panel.tables import log_rate_tables
from stackmort.models.panel.trend import DISPERSION, Trend, common_trend

_LABELS = ("region", "country", "sex")


@dataclass(frozen=True)
class _Groups:
    keys: tuple[Key, ...]
    years: NDArray[np.int64]
    trend: Trend
    #: The group of each population.
    membership: NDArray[np.intp]
    factors: Sequence[Factors]


@dataclass(frozen=True)
class Paths:
    """A population's factors, with each index's drift and persistence. A random walk's persistence is one."""

    factors: Factors
    drift: Array
    persistence: Array


@dataclass(frozen=True, kw_only=True, repr=False)
class GroupedModel(PanelModel):
    """A sum of loading x index terms, parts of which the populations of a group have in common."""

    group_by: str | tuple[str, ...] = ("region",)

    def __post_init__(self) -> None:
        super().__post_init__()
        labels = (self.group_by,) if isinstance(self.group_by, str) else self.group_by
        if not isinstance(labels, tuple | list):
            raise InputError(f"group_by must be labels such as ('region', 'sex'), but it is {labels!r}.")
        for label in labels:
            require_choice("A label in group_by", label, _LABELS)
        object.__setattr__(self, "group_by", tuple(labels))

    @abstractmethod
    def _shared(
        self, tables: Array, membership: NDArray[np.intp], pooled: list[Factors], seed: int
    ) -> list[Factors]:
        """Each group's factors, given those that the SVD of its common table has."""

    @abstractmethod
    def _paths(self, table: Array, group: Factors, drift: Array) -> Paths:
        """One population's terms, given its group's in the same years."""

    @property
    def _shared_terms(self) -> int:
        return 1

    def learn(self, populations: Populations, seed: int) -> _Groups:
        labels = [
            tuple(dict(zip(_LABELS, (region, *key), strict=True))[label] for label in self.group_by)
            for region, key in zip(populations.regions, populations.keys, strict=True)
        ]
        names = sorted(set(labels))
        membership, trend = np.array([names.index(label) for label in labels]), common_trend(populations)
        tables, expected = log_rate_tables(populations, trend)
        yearly = expected.sum(axis=2) / populations.known_years.sum(axis=1, keepdims=True) + 0.01
        weights = yearly / (1 + yearly / DISPERSION)
        pooled = [
            by_svd(
                common_table(tables[membership == group], weights[membership == group]), self._shared_terms
            )
            for group in range(len(names))
        ]
        factors = self._shared(tables, membership, pooled, seed)
        return _Groups(populations.keys, populations.years, trend, membership, factors)

    def describe(
        self, common: _Groups, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        tables, expected = log_rate_tables(population, common.trend)
        rows = candidates(common.keys, population, key)
        groups = {}
        for number in np.unique(common.membership[rows]):
            group = common.factors[number]
            indexes, drift = walk_through(group.indexes, common.years, population.years)
            groups[number] = Factors(group.level, group.loadings, indexes, group.converged), drift
        # A new population joins the group whose rates have been nearest to its own.
        number = min(
            groups, key=lambda group: np.nansum(expected[0] * (tables[0] - groups[group][0].log_rates) ** 2)
        )
        paths = self._paths(tables[0], *groups[number])
        factors, known = paths.factors, np.isfinite(paths.factors.indexes)

        indexes = walk_through(factors.indexes, population.years, population.years)[0]
        for term in np.flatnonzero(paths.persistence < 1):
            last = np.flatnonzero(known[term])[-1]
            indexes[term, last:] = indexes[term, last] * paths.persistence[term] ** np.arange(
                population.years.size - last
            )
        # The Poisson error in each age's level, in the last index, and in a drift between two such indexes.
        in_last_year = expected[0][:, population.known_years[0]][:, -1].sum()
        start_variance = 1 / (expected[0].sum(axis=1) + 10) + 1 / (in_last_year + 10)
        drift_sd = np.sqrt(2 / (in_last_year + 10)) / (known[0].sum() - 1)
        variables: dict[str, tuple[tuple[str, ...], Any]] = {
            "log_rate": (("age", "year"), factors.level[:, None] + factors.loadings.T @ indexes),
            "age_level": (("age",), factors.level),
            "loading": (("factor", "age"), factors.loadings),
            "period": (("factor", "year"), indexes),
            "period_drift": (("factor",), paths.drift),
            "persistence": (("factor",), paths.persistence),
            "start_sd": (("age",), np.sqrt(start_variance)),
            "drift_sd": (("age",), np.hypot(common.trend.drift_sd, drift_sd)),
            "in_group": (("population",), 1.0 * (common.membership == number)),
        }
        coords = {
            "factor": np.arange(1, len(indexes) + 1),
            "population": list(map(" ".join, common.keys)),
        }
        problem = f"Its loss was still falling after {MAX_SWEEPS:,} sweeps. Use method='svd'."
        converged = factors.converged and groups[number][0].converged
        return xr.Dataset(variables, coords), Diagnostics(problems=() if converged else (problem,))

    def project(self, estimates: Mapping[str, Array], population: Populations, horizon: int) -> Array:
        ahead = np.arange(1, horizon + 1)
        indexes = estimates["period"][:, -1:] * estimates["persistence"][:, None] ** ahead + np.outer(
            estimates["period_drift"], ahead
        )
        return estimates["age_level"][:, None] + estimates["loading"].T @ indexes


def walk_through(indexes: Array, years: NDArray[np.int64], wanted: NDArray[np.int64]) -> tuple[Array, Array]:
    """The expected values in the `wanted` years of walks that are NaN where unseen; and their drifts."""
    paths, drifts = [], []
    for index in indexes:
        seen, values = years[np.isfinite(index)], index[np.isfinite(index)]
        drifts.append((values[-1] - values[0]) / (seen[-1] - seen[0]))
        paths.append(np.interp(wanted, seen, values - drifts[-1] * seen) + drifts[-1] * wanted)
    return np.array(paths), np.array(drifts)
