"""The data that a Stan program receives, and the map between its coordinates and the model's parameters."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
from scipy.linalg import helmert, toeplitz
from scipy.special import expit, logit

from stackmort.arrays import Array
from stackmort.data.mortality_data import MortalityData
from stackmort.models.classical.paths import PathBasis, correlation_factor, partial_correlations
from stackmort.models.classical.priors import IndexPriors, Priors, standard_log_rates
from stackmort.models.classical.processes import step_covariance
from stackmort.models.classical.quadrature import count_quadrature
from stackmort.models.classical.structure import ClassicalStructure, Parameters


@dataclass(frozen=True)
class Design:
    """A model on some data, in one choice of sampling coordinates."""

    structure: ClassicalStructure
    #: The Stan data that do not depend on the coordinates.
    fixed: dict[str, Any]
    #: One for each period index, then the cohort effect's if there is one.
    paths: tuple[PathBasis, ...]

    @classmethod
    def centred(
        cls, structure: ClassicalStructure, data: MortalityData, priors: Priors, overdispersed: bool
    ) -> Self:
        """The design whose coordinates do not depend on the scales."""
        seen = structure.observed.any(axis=0)
        centred_year = structure.years - structure.years[seen].mean()
        # Level and trend are measured over the years with data, so that a missing year moves neither.
        paths = [
            PathBasis.orthogonal_to(np.column_stack([seen, seen * centred_year]))
        ] * structure.terms.factors
        if structure.terms.cohort_constraints:
            paths.append(PathBasis.orthogonal_to(structure.cohort_constraints))
        fixed = _cells(structure, data) | _cohorts(structure) | _priors(structure, priors)
        return cls(
            structure,
            fixed | {"centred_year": centred_year, "overdispersed": int(overdispersed)},
            tuple(paths),
        )

    def with_paths(self, paths: list[PathBasis]) -> Self:
        return replace(self, paths=tuple(paths))

    def stan_data(self) -> dict[str, Any]:
        factors = self.structure.terms.factors
        period, cohort = self.paths[:factors], self.paths[factors:]
        steps = [
            np.diff(np.column_stack([self.fixed["centred_year"], path.basis]), axis=0) for path in period
        ]
        log_volume = sum(np.linalg.slogdet(matrix)[1] for matrix in steps)
        log_volume += sum(np.linalg.slogdet(path.basis.T @ path.basis)[1] / 2 for path in cohort)
        return self.fixed | {
            "period_basis": np.array([path.basis for path in period]),
            "period_dual": np.array([path.dual for path in period]),
            "period_guide": np.array([path.guide for path in period]),
            "cohort_basis": cohort[0].basis if cohort else np.zeros((0, 0)),
            "cohort_guide": cohort[0].guide if cohort else np.zeros((0, 3)),
            "log_volume": float(log_volume),
        }

    def parameters(self, values: Parameters) -> dict[str, Array]:
        """The model's parameters, from those of the program. Each has a leading axis of draws."""
        terms, scale = self.structure.terms, np.exp(values["log_period_scale"])
        parameters = {"level": values["level"], "period_scale": scale}
        factor = correlation_factor(np.tanh(values.get("correlation_raw", scale[:, :0])), terms.factors)
        if terms.factors > 1:
            parameters["period_correlation"] = (factor @ factor.mT)[:, *np.tril_indices(terms.factors, -1)]
        factor = scale[:, :, None] * factor
        own_paths = np.zeros((*scale.shape, self.structure.years.size))
        for k, raw in enumerate(np.split(values["period_raw"], terms.factors, axis=1)):
            expected = (factor[:, k, None] @ own_paths)[:, 0]
            path = self.paths[k].values(raw, factor[:, k, k], expected)
            own_paths[:, k] = (path - expected) / factor[:, k, k, None]
        parameters["period"] = factor @ own_paths + values["trend"][:, :, None] * self.fixed["centred_year"]
        steps = np.diff(parameters["period"])
        offset = (factor @ values["drift_raw"][:, :, None])[:, :, 0]
        parameters["drift"] = steps.mean(axis=-1) + offset / np.sqrt(steps.shape[-1])
        if not terms.has_age_level:
            parameters["period"] += parameters.pop("level")[:, :, None]
        if terms.learns_loading:
            parameters["loading"] = 1 + values["loading_raw"] @ self.fixed["loading_basis"].T
        if terms.cohort_constraints:
            parameters["cohort_scale"] = np.exp(values["log_cohort_scale"])
            parameters["cohort_effect"] = self.paths[-1].values(
                values["cohort_raw"], parameters["cohort_scale"]
            )
            parameters["cohort_persistence"] = expit(values["logit_persistence"])
        if self.fixed["overdispersed"]:
            parameters["dispersion"] = np.exp(-2 * values["log_overdispersion"][:, 0])
        return parameters

    def coordinates(self, parameters: Parameters) -> dict[str, Array]:
        """The inverse of `parameters`."""
        terms, seen = self.structure.terms, self.structure.observed.any(axis=0)
        period, scale, year = parameters["period"], parameters["period_scale"], self.fixed["centred_year"]
        mean = period[:, :, seen].mean(axis=-1)
        trend = period[:, :, seen] @ year[seen] / (year[seen] @ year[seen])
        about_line = period - mean[:, :, None] - trend[:, :, None] * year
        factor = np.linalg.cholesky(step_covariance(parameters))
        own_scale = np.diagonal(factor, axis1=1, axis2=2)
        expected = about_line - own_scale[:, :, None] * np.linalg.solve(factor, about_line)
        raw = [
            self.paths[k].raw(about_line[:, k], own_scale[:, k], expected[:, k]) for k in range(terms.factors)
        ]
        offset = (parameters["drift"] - np.diff(period).mean(axis=-1)) * np.sqrt(year.size - 1)
        values = {
            "level": parameters["level"] if terms.has_age_level else mean,
            "trend": trend,
            "period_raw": np.concatenate(raw, axis=1),
            "drift_raw": np.linalg.solve(factor, offset[:, :, None])[:, :, 0],
            "log_period_scale": np.log(scale),
            "correlation_raw": np.arctanh(partial_correlations(factor / scale[:, :, None])),
        }
        if terms.learns_loading:
            values["loading_raw"] = (parameters["loading"] - 1) @ self.fixed["loading_basis"]
        if terms.cohort_constraints:
            values["log_cohort_scale"] = np.log(parameters["cohort_scale"])
            values["cohort_raw"] = self.paths[-1].raw(parameters["cohort_effect"], parameters["cohort_scale"])
            values["logit_persistence"] = logit(parameters["cohort_persistence"])
        if self.fixed["overdispersed"]:
            values["log_overdispersion"] = -np.log(parameters["dispersion"])[:, None] / 2
        return values

    def first_guess(self) -> dict[str, Array]:
        """Crude levels, flat paths, and the scales at their prior medians. What is not named is zero."""
        fixed, structure = self.fixed, self.structure
        deaths, exposure = (
            np.bincount(fixed["age"] - 1, cells) for cells in (fixed["deaths"], np.exp(fixed["log_exposure"]))
        )
        level = np.log((deaths + 0.5) / exposure)
        if not structure.terms.has_age_level:
            slope, middle = np.polyfit(structure.centred_ages, level, 1, w=np.sqrt(deaths + 0.5))
            level = structure.terms.of_line(middle, slope)
        return {
            "level": level,
            "log_period_scale": np.log(fixed["period_scale_median"]),
            "log_cohort_scale": np.log(fixed["cohort_scale_median"]),
            "logit_persistence": logit(fixed["persistence_median"]),
            # Starting wide keeps the first Newton steps from chasing cells that the model cannot fit.
            "log_overdispersion": np.log(2 * fixed["overdispersion_median"]),
        }


def _cells(structure: ClassicalStructure, data: MortalityData) -> dict[str, Any]:
    age, year = np.nonzero(structure.observed)
    deaths = data.deaths.values[age, year]
    nodes, node_weights = count_quadrature(deaths)
    return {
        "n_ages": structure.ages.size,
        "n_years": structure.years.size,
        "n_cells": age.size,
        "n_factors": structure.terms.factors,
        "n_nodes": nodes.size,
        "age": age + 1,
        "year": year + 1,
        "deaths": deaths,
        "log_exposure": np.log(data.exposure.values[age, year]),
        "age_term": structure.age_terms[age].T,
        "nodes": nodes,
        "node_weights": node_weights,
        "loading_basis": helmert(structure.ages.size).T,
    }


def _cohorts(structure: ClassicalStructure) -> dict[str, Any]:
    count, constraints = structure.cohorts.size, structure.terms.cohort_constraints
    cohort, lags = np.ones(structure.observed.sum(), dtype=int), np.zeros((0, 0))
    if constraints:
        cohort = structure.cohort_index(structure.years)[structure.observed] % (count + 1) + 1
        # Q' R Q is linear in the autocorrelations that fill R, so each lag's share is summed once here.
        lag, columns = toeplitz(np.arange(count)).ravel(), structure.cohort_constraints.T
        lags = np.array([np.bincount(lag, np.outer(a, b).ravel()) for a in columns for b in columns])
    return {"n_cohorts": count, "n_constraints": constraints, "cohort": cohort, "constraint_lags": lags}


def _priors(structure: ClassicalStructure, priors: Priors) -> dict[str, Any]:
    of_indexes = IndexPriors.of(structure.terms, priors)
    level_mean = standard_log_rates(structure.mid_ages)
    level_sd = np.full(level_mean.size, priors.level_sd)
    if not structure.terms.has_age_level:
        level_mean, level_sd = (
            structure.terms.of_line(level_mean.mean(), priors.slope_mean),
            of_indexes.mean_sd,
        )
    return {
        "n_levels": level_mean.size,
        "level_mean": level_mean,
        "level_sd": level_sd,
        "loading_sd": priors.loading_sd,
        "drift_mean": of_indexes.drift_mean,
        "drift_sd": of_indexes.drift_sd,
        "period_scale_median": of_indexes.scale,
        "correlation_shape": priors.correlation_shape,
        "cohort_scale_median": priors.cohort_scale,
        "persistence_median": priors.persistence,
        "persistence_spread": priors.persistence_spread,
        "overdispersion_median": priors.overdispersion,
        "scale_spread": priors.scale_spread,
    }
