"""Lee-Carter for groups of populations: a common factor, or a common age effect."""

from dataclasses import dataclass
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.errors import require_choice, require_integer
from stackmort.models.panel.decomposition import Factors, by_gaussian_rates, by_svd, given_loadings
from stackmort.models.panel.groups import GroupedModel, Paths, walk_through
from stackmort.runtime.optional import require_torch

#: At this persistence, half of a population's departure from its group is gone in 34 years.
_MOST_PERSISTENCE = 0.98


@dataclass(frozen=True, kw_only=True, repr=False)
class ACF(GroupedModel):
    """The augmented common factor model of Li and Lee.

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
    method
        ``"svd"`` finds the group's term first, and ``"backprop"`` both terms together.
    reference
        A `Panel` to learn from when fitting one population, which need not be in it. It is cut at the
        last year of the data.
    """

    own: Literal["ar1", "walk", "none"] = "ar1"
    method: Literal["svd", "backprop"] = "svd"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_choice("own", self.own, ("ar1", "walk", "none"))
        require_choice("method", self.method, ("svd", "backprop"))

    def _shared(
        self, tables: Array, membership: NDArray[np.intp], pooled: list[Factors], seed: int
    ) -> list[Factors]:
        if self.method == "svd":
            return pooled
        alone = np.arange(len(tables))
        terms = [(membership, membership), (alone, alone)][: 1 if self.own == "none" else 2]
        loadings, indexes = _by_backprop(tables, terms, seed, ridge=len(terms) == 2)[0]
        shared = []
        for svd, loading, index in zip(pooled, loadings, indexes, strict=True):
            index, length = np.where(np.isfinite(svd.indexes), index, np.nan), np.linalg.norm(loading)
            shared.append(Factors(svd.level, loading[None] / length, (index - np.nanmean(index)) * length))
        return shared

    def _paths(self, table: Array, group: Factors, drift: Array) -> Paths:
        if self.own == "none":
            return Paths(group, drift, np.ones(1))
        specific = by_svd(table - group.loadings.T @ group.indexes, 1)
        both = Factors(
            specific.level,
            np.vstack([group.loadings, specific.loadings]),
            np.vstack([group.indexes, specific.indexes]),
        )
        index, years = specific.indexes[0], np.arange(table.shape[1])
        if self.own == "walk":
            return Paths(both, np.append(drift, walk_through(specific.indexes, years, years)[1]), np.ones(2))
        pairs = np.isfinite(index[1:] * index[:-1])
        before, after = index[:-1][pairs], index[1:][pairs]
        persistence = np.clip(before @ after / max(before @ before, 1e-12), 0, _MOST_PERSISTENCE)
        return Paths(both, np.append(drift, 0), np.array([1, persistence]))


@dataclass(frozen=True, kw_only=True, repr=False)
class CAE(GroupedModel):
    """Kleinow's common age effect model.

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
    method
        ``"svd"`` takes the loadings from the group's common table. ``"backprop"`` fits them and the indexes
        together. ``"gaussian"`` is nonlinear least squares of the rates, which the oldest ages dominate.
    reference
        A `Panel` to learn from when fitting one population, which need not be in it. It is cut at the
        last year of the data.
    """

    group_by: str | tuple[str, ...] = ("region", "sex")
    terms: Literal[1, 2] = 1
    method: Literal["svd", "gaussian", "backprop"] = "svd"

    def __post_init__(self) -> None:
        super().__post_init__()
        require_integer("terms", self.terms)
        require_choice("terms", str(self.terms), ("1", "2"))
        require_choice("method", self.method, ("svd", "gaussian", "backprop"))

    @property
    def _shared_terms(self) -> int:
        return self.terms

    def _shared(
        self, tables: Array, membership: NDArray[np.intp], pooled: list[Factors], seed: int
    ) -> list[Factors]:
        if self.method == "svd":
            return pooled
        if self.method == "gaussian":
            fits = [
                by_gaussian_rates(tables[membership == group], svd.loadings, fixed=False)[0]
                for group, svd in enumerate(pooled)
            ]
            by_group = [(fit.loadings, fit.converged) for fit in fits]
        else:
            terms = _by_backprop(
                tables, [(membership, np.arange(len(tables)))] * self.terms, seed, ridge=False
            )
            by_group = [(loadings, True) for loadings in np.stack([term[0] for term in terms], axis=1)]
        shared = []
        for svd, (loadings, converged) in zip(pooled, by_group, strict=True):
            group = given_loadings(
                svd.log_rates, loadings / np.linalg.norm(loadings, axis=1, keepdims=True).clip(1e-12)
            )
            shared.append(Factors(group.level, group.loadings, group.indexes, converged))
        return shared

    def _paths(self, table: Array, group: Factors, drift: Array) -> Paths:
        if self.method == "gaussian":
            specific = by_gaussian_rates(table[None], group.loadings, fixed=True)[0]
        else:
            specific = given_loadings(table, group.loadings)
        years = np.arange(table.shape[1])
        return Paths(specific, walk_through(specific.indexes, years, years)[1], np.ones(self.terms))


def _by_backprop(
    tables: Array, terms: list[tuple[NDArray[np.intp], NDArray[np.intp]]], seed: int, *, ridge: bool
) -> list[tuple[Array, Array]]:
    require_torch("method='backprop'")
    from stackmort.models.panel.backprop import by_backprop

    return by_backprop(tables, terms, seed, ridge=ridge)
