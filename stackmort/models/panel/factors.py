"""Lee-Carter for groups of populations: a common factor, or a common age effect."""

from abc import abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.options import Count
from stackmort.data.panel import Key
from stackmort.errors import require_choice
from stackmort.models.panel.decomposition import (
    Factors,
    by_svd,
    common_table,
    given_loadings,
    log_rate_tables,
)
from stackmort.models.panel.model import PanelModel
from stackmort.models.panel.populations import Populations
from stackmort.models.panel.trend import DISPERSION, common_trend

#: At this persistence, half of a population's departure from its group is gone in 34 years.
_MOST_PERSISTENCE = 0.98
#: A population's factors in all its years, and each index's drift and persistence. A walk's is one.
Paths = tuple[Factors, Array, Array]


@dataclass(frozen=True, kw_only=True, repr=False)
class GroupedModel(PanelModel):
    """A sum of loading x index terms, parts of which the populations of a group have in common."""

    group_by: str | tuple[str, ...] = ("region",)

    def __post_init__(self) -> None:
        super().__post_init__()
        labels = tuple(np.ravel(self.group_by).tolist())
        for label in labels:
            require_choice("A label in group_by", label, ("region", "country", "sex"))
        object.__setattr__(self, "group_by", labels)

    @classmethod
    def migrate(cls, options: dict[str, Any]) -> dict[str, Any]:
        options.pop("method", None)
        return super().migrate(options)

    @abstractmethod
    def _paths(self, table: Array, years: np.ndarray, group: Factors, drift: Array) -> Paths:
        """One population's terms, given its group's in the same years."""

    def learn(self, populations: Populations, seed: int) -> Any:
        labels = pd.DataFrame(populations.keys, columns=["country", "sex"]).assign(
            region=populations.regions, world=""
        )
        groups = labels.groupby(["world", *self.group_by]).ngroup().to_numpy()
        trend = common_trend(populations)
        tables, expected = log_rate_tables(populations, trend)
        yearly = expected.sum(axis=2) / populations.known_years.sum(axis=1, keepdims=True) + 0.01
        weights = yearly / (1 + yearly / DISPERSION)
        terms = getattr(self, "terms", 1)
        factors = {
            n: by_svd(common_table(tables[groups == n], weights[groups == n]), terms) for n in set(groups)
        }
        return populations, trend, groups, factors

    def describe(
        self, common: Any, population: Populations, key: Key | None
    ) -> tuple[xr.Dataset, Diagnostics]:
        learned, trend, groups, factors = common
        (table,), (expected,) = log_rate_tables(population, trend)
        years = population.years
        walks = {n: factors[n].walked(learned.years, years) for n in groups[learned.like(population, key)]}
        # A new population joins the group whose rates have been nearest to its own.
        group = min(walks, key=lambda n: np.nansum(expected * (table - walks[n][0].log_rates) ** 2))
        own, drift, persistence = self._paths(table, years, *walks[group])
        # The Poisson error in each age's level, in the last index, and in a drift between two such indexes.
        yearly = expected.sum(axis=0)[population.known_years[0]] + 10
        variables = {
            "log_rate": (("age", "year"), own.log_rates),
            "age_level": ("age", own.level),
            "loading": (("factor", "age"), own.loadings),
            "period": (("factor", "year"), own.indexes),
            "period_drift": ("factor", drift),
            "persistence": ("factor", persistence),
            "start_sd": ("age", np.sqrt(1 / (expected.sum(axis=1) + 10) + 1 / yearly[-1])),
            "drift_sd": ("age", np.hypot(trend.drift_sd, np.sqrt(2 / yearly[-1]) / (yearly.size - 1))),
            "factor": np.arange(drift.size) + 1,
        }
        return xr.Dataset(variables), Diagnostics()

    def project(self, estimates: Mapping[str, Array], population: Populations, horizon: int) -> Array:
        ahead = np.c_[1 : horizon + 1]
        indexes = (
            estimates["period"][:, -1] * estimates["persistence"] ** ahead + estimates["period_drift"] * ahead
        )
        return (estimates["age_level"] + indexes @ estimates["loading"]).T


@dataclass(frozen=True, kw_only=True, repr=False)
class ACF(GroupedModel):
    """The augmented common factor model of Li and Lee.

    ::

        log rate[population, age, year] = age_level[population, age]
                                          + loading[group, age] * period[group, year]
                                          + loading[population, age] * period[population, year]

    The group's index is a random walk with drift. Fit it to a `Panel` for a `Fit` of each population, or to
    one population with a `reference`. The intervals are calibrated on the errors of the last ten years.

    Parameters
    ----------
    own
        The population's own index. ``"ar1"`` is stationary, so the populations of a group stay together.
        ``"walk"`` is a random walk with drift. ``"none"`` gives every population its group's rates.
    group_by
        Which of ``"region"``, ``"country"`` and ``"sex"`` the populations of a group have in common.
        Countries with no region count as one region.
    reference
        A `Panel` to learn from when fitting one population, which need not be in it. It is cut at the
        last year of the data.

    Priors
    ------
    The terms are fitted by singular value decomposition, with none. A cell that expects under 20 deaths is
    drawn towards the cells about it.

    References
    ----------
    Li and Lee (2005). Coherent mortality forecasts for a group of populations: an extension of the
    Lee-Carter method. Demography 42.
    """

    own: Literal["ar1", "walk", "none"] = "ar1"

    def _paths(self, table: Array, years: np.ndarray, group: Factors, drift: Array) -> Paths:
        if self.own == "none":
            return group, drift, np.ones(1)
        seen = by_svd(table - group.loadings.T @ group.indexes, 1)
        own, own_drift = seen.walked(years, years)
        index, kept = seen.indexes[0], 1.0
        if self.own == "ar1":
            before, after = np.nan_to_num([index[:-1] + 0 * index[1:], index[1:]])
            kept = np.clip(before @ after / max(before @ before, 1e-12), 0, _MOST_PERSISTENCE)
            last = np.flatnonzero(np.isfinite(index))[-1]
            own.indexes[0, last:] = index[last] * kept ** np.arange(years.size - last)
            own_drift[0] = 0
        both = Factors(own.level, np.r_[group.loadings, own.loadings], np.r_[group.indexes, own.indexes])
        return both, np.r_[drift, own_drift], np.r_[1, kept]


@dataclass(frozen=True, kw_only=True, repr=False)
class CAE(GroupedModel):
    """Kleinow's common age effect model.

    ::

        log rate[population, age, year] = age_level[population, age]
                                          + sum over terms of loading[group, age] * period[population, year]

    Each index is a random walk with drift. Fit it to a `Panel` for a `Fit` of each population, or to one
    population with a `reference`. The intervals are calibrated on the errors of the last ten years.

    Parameters
    ----------
    terms
        1 or 2.
    group_by
        Which of ``"region"``, ``"country"`` and ``"sex"`` the populations of a group have in common.
        With ``("country", "sex")`` each is a group of its own, and one term is Lee and Carter's model.
    reference
        A `Panel` to learn from when fitting one population, which need not be in it. It is cut at the
        last year of the data.

    Priors
    ------
    The loadings are fitted by singular value decomposition, with none. A cell that expects under 20 deaths
    is drawn towards the cells about it.

    References
    ----------
    Kleinow (2015). A common age effect model for the mortality of multiple populations. Insurance:
    Mathematics and Economics 63.
    """

    group_by: str | tuple[str, ...] = ("region", "sex")
    terms: Count = 1

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("terms", str(self.terms), ("1", "2"))

    def _paths(self, table: Array, years: np.ndarray, group: Factors, drift: Array) -> Paths:
        return *given_loadings(table, group.loadings).walked(years, years), np.ones(drift.size)
