"""The data that the Stan program receives."""

from collections.abc import Sequence
from functools import cache
from pathlib import Path
from typing import Any

import numpy as np
from scipy.linalg import helmert, null_space, toeplitz
from scipy.special import logit

from stackmort.arrays import Array
from stackmort.core.counts import counts
from stackmort.models.classical.priors import standard_log_rates
from stackmort.models.classical.quadrature import count_quadrature
from stackmort.models.classical.structure import Structure, size_of
from stackmort.stan.bound import cells_of

_HERE = Path(__file__).resolve().parent
# A wheel carries the program inside the package; a checkout has it at its root.
_FOLDER = _HERE / "programs" if (_HERE / "programs").is_dir() else _HERE.parents[2] / "stan"


@cache
def stan_code() -> str:
    """The one program of all the classical models."""
    return (_FOLDER / "gapc.stan").read_text(encoding="utf-8")


class Design:
    """A model on some data, and the layout of the point that holds all its coordinates."""

    def __init__(self, structure: Structure) -> None:
        terms = structure.terms
        data = structure.data
        seen = structure.observed.any(axis=0)
        priors, self.factors = terms.priors, len(terms.period)
        has_cohort = bool(terms.cohort)
        overdispersed = terms.family != "poisson"
        self.centred_year = data.years - data.years[seen].mean()
        constraints = structure.cohort_constraints.T
        #: The bases of the paths: each period index about its straight line, and last the cohort effect.
        #: Level and trend are measured over the years with data, so that a missing year moves neither.
        self.bases = [null_space([seen, seen * self.centred_year])] * self.factors + [null_space(constraints)]

        deaths, exposure = counts(data)
        level = np.log((deaths.sum(axis=1) + 0.5) / exposure.sum(axis=1))
        shapes, loadings = _free_loadings(structure, deaths, exposure * np.exp(level)[:, None])
        directions = null_space(shapes.T)
        level_mean = standard_log_rates(structure.mid_ages)
        level_sd = np.full(level.size, priors.level_sd)
        mean_sd, drift_sd, period_scale = structure.index_priors()
        if not terms.age_level:
            weights = np.sqrt(deaths.sum(axis=1) + 0.5)
            level = np.linalg.lstsq(loadings * weights[:, None], level * weights)[0]
            level_mean = structure.along(level_mean.mean(), priors.slope_mean)
            level_sd = mean_sd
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
            "cohort": np.zeros(self.bases[-1].shape[1]),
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

        nodes, node_weights = count_quadrature(deaths)
        lag = toeplitz(np.arange(cohorts := structure.cohorts.size)).ravel()
        self._fixed = {
            **cells_of(data),
            # The program takes some priors as they are, and others as they apply to its terms.
            **vars(priors),
            "cohort": structure.cohort_index(data.years)[structure.observed] % (cohorts + 1) + 1,
            "n_cohorts": cohorts,
            "n_constraints": len(constraints),
            # Q' R Q is linear in the autocorrelations that fill R, so each lag's share is summed once here.
            "constraint_lags": [
                np.bincount(lag, np.outer(a, b).ravel()) for a in constraints for b in constraints
            ],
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
            "n_white": 0,
            "centre": [],
            "unit": [],
            "root": [],
        }

    def stan_data(self, bases: Sequence[Array], guides: Sequence[Array]) -> dict[str, Any]:
        """The data for these coordinates of the paths, with a point that is not whitened.

        For each column of a path's basis, its guide holds the precision that the data give the path, that
        precision times the data's estimate, and the precision that the prior gives it at a scale of one.
        """
        *period, cohort = bases
        steps = [np.diff(np.column_stack([self.centred_year, basis]), axis=0) for basis in period]
        return self._fixed | {
            "period_basis": period,
            "period_dual": np.linalg.pinv(period),
            "period_guide": guides[:-1],
            "cohort_basis": cohort,
            "cohort_guide": guides[-1],
            "log_volume": np.linalg.slogdet(steps)[1].sum() + np.linalg.slogdet(cohort.T @ cohort)[1] / 2,
        }


def _free_loadings(structure: Structure, deaths: Array, expected: Array) -> tuple[Array, Array]:
    """The shapes that pin the period loadings, and a first guess of those, both by (age, factor).

    Any mix of the loadings would fit as well, if the indexes were mixed to match. So a free one may differ
    from its shape only in directions that are orthogonal to all the shapes. Where no shape is known
    beforehand, it is the main pattern of the crude rates that the known ones lack.
    """
    shapes, is_free = structure.known_loadings.copy(), structure.is_free
    noise = np.sqrt(1e-3 + 1 / expected.mean(axis=1, keepdims=True))
    crude = np.log((deaths + 0.5) / (expected + 0.5))
    guess = shapes.copy()
    fixed = shapes * ~is_free
    crude -= fixed @ np.linalg.lstsq(fixed / noise, crude / noise)[0]
    guess[:, is_free] = crude @ np.linalg.svd(crude / noise, full_matrices=False)[2][: is_free.sum()].T
    if (unknown := ~shapes.any(axis=0)).any():
        found = np.linalg.qr(guess @ null_space(shapes[:, ~unknown].T @ guess))[0][:, : unknown.sum()]
        # They rise with age, so that like populations have like shapes.
        shapes[:, unknown] = np.where(structure.centred_ages @ found < 0, -found, found) * np.sqrt(len(found))
        return shapes, guess @ np.linalg.lstsq(shapes.T @ guess, shapes.T @ shapes)[0]
    return shapes, shapes
