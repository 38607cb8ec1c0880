"""The period and cohort processes in NumPy: their futures, and paths drawn from scratch."""

import numpy as np
from scipy.linalg import toeplitz

from stackmort.arrays import Array
from stackmort.core.joint import shared_normal
from stackmort.core.likelihood import add_overdispersion
from stackmort.core.marginals import Marginals
from stackmort.models.classical.priors import IndexPriors, Priors
from stackmort.models.classical.structure import ClassicalStructure, Parameters


def sample_future(
    structure: ClassicalStructure, parameters: Parameters, horizon: int, rng: np.random.Generator
) -> Array:
    """One future of the log rates (draw, age, year) for each draw of the parameters."""
    terms, (draws, factors) = structure.terms, parameters["drift"].shape
    # Loadings on a single index average one, so a step moves mortality alike in every model that has one.
    # Further indexes mean different things in different models.
    label = "period" if factors == 1 else f"periods of degrees {terms.degrees}"
    steps = shared_normal(rng, "walk", label, (draws, factors, horizon), year_axis=2)
    future = {**parameters, "period": parameters["period"][:, :, -1:] + random_walk(parameters, steps)}
    if terms.cohort_constraints:
        effects = [parameters["cohort_effect"][:, -1]]
        for cohort in structure.cohorts[-1] + np.arange(1, horizon + 1):
            noise = shared_normal(rng, "cohort", f"born {cohort}", (draws,))
            effects.append(
                parameters["cohort_persistence"] * effects[-1] + parameters["cohort_scale"] * noise
            )
        future["cohort_effect"] = np.column_stack([parameters["cohort_effect"], *effects[1:]])
    log_rates = structure.predictor(future, structure.years[-1] + np.arange(1, horizon + 1))
    return (
        add_overdispersion(log_rates, parameters["dispersion"], rng)
        if "dispersion" in parameters
        else log_rates
    )


def future_marginals(
    structure: ClassicalStructure, parameters: Parameters, priors: Priors, horizon: int
) -> Marginals:
    """Each future log rate given a draw, with the future steps and the drift integrated out exactly."""
    ahead = np.arange(1, horizon + 1)
    period, covariance = parameters["period"], step_covariance(parameters)
    of_indexes = IndexPriors.of(structure.terms, priors)
    prior_mean, prior_sd = of_indexes.drift_mean, of_indexes.drift_sd
    precision = np.linalg.inv(covariance)
    drift_covariance = np.linalg.inv((period.shape[-1] - 1) * precision + np.diag(prior_sd**-2))
    drift = drift_covariance @ (
        precision @ (period[:, :, -1:] - period[:, :, :1]) + (prior_mean / prior_sd**2)[:, None]
    )

    loadings = structure.loadings(parameters)
    from_steps, from_drift = (
        (loadings @ matrix * loadings).sum(axis=-1, keepdims=True)
        for matrix in (covariance, drift_covariance)
    )
    variance = from_steps * ahead + from_drift * ahead**2
    expected = {**parameters, "period": period[:, :, -1:] + drift * ahead}
    years = structure.years[-1] + ahead
    if structure.terms.cohort_constraints:
        known, persistence = parameters["cohort_effect"], parameters["cohort_persistence"][:, None]
        expected["cohort_effect"] = np.column_stack([known, known[:, -1:] * persistence**ahead])
        unborn = parameters["cohort_scale"][:, None] ** 2 * np.cumsum(persistence ** (2 * ahead - 2), axis=1)
        variance += structure.by_cell(np.column_stack([0 * known, unborn]), years)
    return Marginals(structure.predictor(expected, years), np.sqrt(variance), parameters.get("dispersion"))


def step_covariance(parameters: Parameters) -> Array:
    """The covariance (draw, factor, factor) of the period indexes' yearly steps."""
    scale = parameters["period_scale"]
    draws, factors = scale.shape
    correlation = np.tile(np.eye(factors), (draws, 1, 1))
    if factors > 1:
        rows, columns = np.tril_indices(factors, -1)
        correlation[:, rows, columns] = correlation[:, columns, rows] = parameters["period_correlation"]
    return correlation * scale[:, :, None] * scale[:, None, :]


def random_walk(parameters: Parameters, standard_steps: Array) -> Array:
    """The moves (draw, factor, year) of the period indexes, from standard normal numbers of that shape."""
    noise = np.linalg.cholesky(step_covariance(parameters)) @ standard_steps
    return np.cumsum(parameters["drift"][:, :, None] + noise, axis=-1)


def sample_cohort_effect(
    structure: ClassicalStructure, scale: float, persistence: float, rng: np.random.Generator
) -> Array:
    """A draw of the stationary AR(1), conditioned on the model's constraints."""
    covariance = scale**2 / (1 - persistence**2) * toeplitz(persistence ** np.arange(structure.cohorts.size))
    free = np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))
    constraints = structure.cohort_constraints
    gain = covariance @ constraints
    return free - gain @ np.linalg.solve(constraints.T @ gain, constraints.T @ free)
