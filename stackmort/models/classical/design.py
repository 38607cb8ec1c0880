"""The data that the Stan program receives."""

from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import helmert, null_space, toeplitz
from scipy.special import logit

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.classical.priors import Priors, standard_log_rates
from stackmort.models.classical.quadrature import count_quadrature
from stackmort.models.classical.structure import Structure, size_of

_HERE = Path(__file__).resolve().parent
# A wheel carries the program inside the package; a checkout has it at its root.
_FOLDER = _HERE / "programs" if (_HERE / "programs").is_dir() else _HERE.parents[2] / "stan"


@cache
def stan_code() -> str:
    """The one program of all the classical models."""
    return (_FOLDER / "gapc.stan").read_text(encoding="utf-8")


class PathBasis(NamedTuple):
    """The coordinates of a period index about its straight line, or of the cohort effect.

    Along each column of `basis`, `guide` holds the precision that the data give the path, that precision
    times the data's estimate, and the precision that the prior gives it at a scale of one.
    """

    basis: Array
    guide: Array


class Design:
    """A model on some data, and the layout of the point that holds all its coordinates."""

    def __init__(
        self, structure: Structure, data: MortalityData, priors: Priors, overdispersed: bool
    ) -> None:
        terms, seen = structure.terms, structure.observed.any(axis=0)
        self.factors, has_cohort = len(terms.period), bool(terms.cohort)
        self.centred_year = structure.years - structure.years[seen].mean()
        # Level and trend are measured over the years with data, so that a missing year moves neither.
        constraints = [np.column_stack([seen, seen * self.centred_year])] * self.factors
        constraints += [structure.cohort_constraints] if has_cohort else []
        #: Coordinates that do not depend on the scales: each period index's, then the cohort effect's.
        self.centred = [
            PathBasis(basis, np.tile([1.0, 0, 0], (basis.shape[1], 1)))
            for basis in (null_space(columns.T) for columns in constraints)
        ]

        deaths, exposure = (np.where(structure.observed, table, 0) for table in (data.deaths, data.exposure))
        level = np.log((deaths.sum(axis=1) + 0.5) / exposure.sum(axis=1))
        shapes, loadings = _free_loadings(structure, deaths, exposure * np.exp(level)[:, None])
        directions = null_space(shapes.T)
        level_mean, level_sd = standard_log_rates(structure.mid_ages), np.full(level.size, priors.level_sd)
        mean_sd, drift_sd, period_scale = structure.index_priors(priors)
        if not terms.age_level:
            weights = np.sqrt(deaths.sum(axis=1) + 0.5)
            level = np.linalg.lstsq(loadings * weights[:, None], level * weights)[0]
            level_mean, level_sd = structure.along(level_mean.mean(), priors.slope_mean), mean_sd
        cohort_scale = priors.cohort_scale / size_of(structure.shapes["cohort_loading"])
        cohort_directions = helmert(len(shapes)).T[:, : None if terms.cohort == "free" else 0]

        # The first guess, in the program's order: crude levels, straight paths, and the priors' medians.
        parts = {
            "level": level,
            "trend": structure.along(priors.drift_mean),
            "drift": np.zeros(self.factors),
            "loadings": (loadings.T[structure.is_free] @ directions).ravel(),
            "cohort_loading": np.zeros(cohort_directions.shape[1]),
            "period": np.zeros(self.factors * (seen.size - 2)),
            "cohort": np.zeros(self.centred[-1].basis.shape[1] * has_cohort),
            "period_scale": np.log(period_scale),
            "cohort_scale": np.log([cohort_scale] * has_cohort),
            "correlation": np.zeros(self.factors * (self.factors - 1) // 2),
            "cohort_persistence": logit([priors.persistence] * has_cohort),
            "period_persistence": np.zeros(int(terms.index == "ar1")),
            # Starting wide keeps the first Newton steps from chasing cells that the model cannot fit.
            "overdispersion": np.log([2 * priors.overdispersion] * overdispersed),
        }
        self.first_guess = np.concatenate(list(parts.values()))
        ends = np.cumsum([part.size for part in parts.values()])
        #: Where each part lies in a point. The effects come before the scales.
        self.at = dict(zip(parts, np.split(np.arange(ends[-1]), ends[:-1]), strict=True))

        age, year = np.nonzero(structure.observed)
        nodes, node_weights = count_quadrature(deaths[age, year])
        # The program takes some priors as they are, and others as they apply to its terms.
        self._fixed = (
            vars(priors)
            | _cohorts(structure)
            | {
                "n_ages": len(shapes),
                "n_years": seen.size,
                "n_cells": age.size,
                "age": age + 1,
                "year": year + 1,
                "deaths": deaths[age, year],
                "log_exposure": np.log(exposure[age, year]),
                "overdispersed": int(overdispersed),
                "n_nodes": nodes.size,
                "nodes": nodes,
                "node_weights": node_weights,
                "has_age_level": int(terms.age_level),
                "n_levels": level.size,
                "n_factors": self.factors,
                "shape": np.vstack([shapes.T, structure.shapes["cohort_loading"]]),
                "is_free": [int(term == "free") for term in terms.by_name.values()],
                "n_directions": directions.shape[1],
                "directions": directions,
                "cohort_directions": cohort_directions,
                "steps_persist": parts["period_persistence"].size,
                "centred_year": self.centred_year,
                "ends": ends,
                "level_mean": level_mean,
                "level_sd": level_sd,
                "drift_mean": parts["trend"],
                "drift_sd": drift_sd,
                "period_scale_median": period_scale,
                "cohort_scale_median": cohort_scale,
            }
        )

    def stan_data(self, paths: list[PathBasis]) -> dict[str, Any]:
        """The data for these coordinates of the paths, with a point that is not whitened."""
        period, cohort = paths[: self.factors], paths[self.factors :]
        steps = [np.diff(np.column_stack([self.centred_year, path.basis]), axis=0) for path in period]
        log_volume = np.linalg.slogdet(steps)[1].sum()
        log_volume += sum(np.linalg.slogdet(path.basis.T @ path.basis)[1] / 2 for path in cohort)
        return self._fixed | {
            "period_basis": np.array([path.basis for path in period]),
            "period_dual": np.array([np.linalg.pinv(path.basis) for path in period]),
            "period_guide": np.array([path.guide for path in period]),
            "cohort_basis": cohort[0].basis if cohort else [],
            "cohort_guide": cohort[0].guide if cohort else [],
            "log_volume": float(log_volume),
            "n_white": 0,
            "centre": [],
            "unit": [],
            "root": [],
        }


def _free_loadings(structure: Structure, deaths: Array, expected: Array) -> tuple[Array, Array]:
    """The shapes that pin the period loadings, and a first guess of those, both by (age, factor).

    Any mix of the loadings would fit as well, if the indexes were mixed to match. So a free one may differ
    from its shape only in directions that are orthogonal to all the shapes. Where no shape is known
    beforehand, it is the main pattern of the crude rates that the known ones lack.
    """
    shapes, is_free = structure.known_loadings.copy(), structure.is_free
    noise = np.sqrt(1e-3 + 1 / expected.mean(axis=1, keepdims=True))
    crude, guess = np.log((deaths + 0.5) / (expected + 0.5)), shapes.copy()
    fixed = shapes * ~is_free
    crude -= fixed @ np.linalg.lstsq(fixed / noise, crude / noise)[0]
    guess[:, is_free] = crude @ np.linalg.svd(crude / noise, full_matrices=False)[2][: is_free.sum()].T
    if (unknown := ~shapes.any(axis=0)).any():
        found = np.linalg.qr(guess @ null_space(shapes[:, ~unknown].T @ guess))[0][:, : unknown.sum()]
        # They rise with age, so that like populations have like shapes.
        shapes[:, unknown] = np.where(structure.centred_ages @ found < 0, -found, found) * np.sqrt(len(found))
        return shapes, guess @ np.linalg.lstsq(shapes.T @ guess, shapes.T @ shapes)[0]
    return shapes, shapes


def _cohorts(structure: Structure) -> dict[str, Any]:
    count = structure.cohorts.size
    if not count:
        cohort = np.ones(structure.observed.sum(), dtype=int)
        return {"n_cohorts": 0, "n_constraints": 0, "cohort": cohort, "constraint_lags": []}
    # Q' R Q is linear in the autocorrelations that fill R, so each lag's share is summed once here.
    lag, columns = toeplitz(np.arange(count)).ravel(), structure.cohort_constraints.T
    return {
        "n_cohorts": count,
        "n_constraints": len(columns),
        "cohort": structure.cohort_index(structure.years)[structure.observed] % (count + 1) + 1,
        "constraint_lags": [np.bincount(lag, np.outer(a, b).ravel()) for a in columns for b in columns],
    }
