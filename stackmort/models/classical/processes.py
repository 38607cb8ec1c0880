"""The period and cohort processes in NumPy: their futures, and paths drawn from scratch."""

import numpy as np
from scipy.linalg import toeplitz

from stackmort.arrays import Array
from stackmort.core.joint import shared_normal
from stackmort.core.likelihood import add_overdispersion
from stackmort.core.marginals import Marginals
from stackmort.models.classical.priors import Priors
from stackmort.models.classical.structure import Parameters, Structure


def sample_future(
    structure: Structure, parameters: Parameters, horizon: int, rng: np.random.Generator
) -> Array:
    """One future of the log rates (draw, age, year) for each draw of the parameters."""
    terms, (draws, factors) = structure.terms, parameters["drift"].shape
    # Loadings on a single index average one, so a step moves mortality alike in every model that has one.
    # Further indexes mean different things in different models.
    label = "period" if factors == 1 else f"periods {[term for term in terms.period if not callable(term)]}"
    noise = shared_normal(rng, "walk", label, (draws, factors, horizon), year_axis=2)
    last, before = parameters["period"][:, :, -1], parameters["period"][:, :, -2]
    future = {**parameters, "period": last[:, :, None] + moves(parameters, noise, last - before)}
    if terms.cohort:
        effects = [parameters["cohort_effect"][:, -1]]
        for cohort in structure.cohorts[-1] + np.arange(1, horizon + 1):
            noise = shared_normal(rng, "cohort", f"born {cohort}", (draws,))
            effects.append(
                parameters["cohort_persistence"] * effects[-1] + parameters["cohort_scale"] * noise
            )
        future["cohort_effect"] = np.column_stack([parameters["cohort_effect"], *effects[1:]])
    log_rates = structure.predictor(future, structure.years[-1] + np.arange(1, horizon + 1))
    if "dispersion" in parameters:
        return add_overdispersion(log_rates, parameters["dispersion"], rng)
    return log_rates


def future_marginals(structure: Structure, parameters: Parameters, priors: Priors, horizon: int) -> Marginals:
    """Each future log rate given a draw, with the future steps and the drift integrated out exactly."""
    ahead, period = np.arange(1, horizon + 1), parameters["period"]
    steps, covariance = np.diff(period), _step_covariance(parameters)
    persistence = parameters.get("period_persistence", np.zeros(1))[:, None, None]
    # As evidence of the drift, the steps of an AR(1) count for less, and those at its ends for more.
    weights = (1 - persistence) * (1 - persistence * np.r_[0, np.ones(steps.shape[-1] - 2), 0])
    precision, prior_precision = np.linalg.inv(covariance), structure.index_priors(priors)[1] ** -2
    drift_covariance = np.linalg.inv(weights.sum(-1, keepdims=True) * precision + np.diag(prior_precision))
    from_prior = (prior_precision * structure.along(priors.drift_mean))[:, None]
    drift = drift_covariance @ (precision @ (weights * steps).sum(-1, keepdims=True) + from_prior)

    # Over so many years, the last step and each later innovation are repeated this many times in all.
    echo, loadings = np.cumsum(persistence**ahead, axis=-1), structure.loadings(parameters)
    from_steps, from_drift = (
        (loadings[..., :-1] @ matrix * loadings[..., :-1]).sum(axis=-1, keepdims=True)
        for matrix in (covariance, drift_covariance)
    )
    variance = from_steps * np.cumsum((1 + echo - persistence**ahead) ** 2, axis=-1)
    variance += from_drift * (ahead - echo) ** 2
    expected = {**parameters, "period": period[:, :, -1:] + echo * steps[:, :, -1:] + (ahead - echo) * drift}
    years = structure.years[-1] + ahead
    if structure.terms.cohort:
        known, persistence = parameters["cohort_effect"], parameters["cohort_persistence"][:, None]
        expected["cohort_effect"] = np.column_stack([known, known[:, -1:] * persistence**ahead])
        unborn = parameters["cohort_scale"][:, None] ** 2 * np.cumsum(persistence ** (2 * ahead - 2), axis=1)
        variance += loadings[..., -1:] ** 2 * structure.by_cell(np.column_stack([0 * known, unborn]), years)
    return Marginals(structure.predictor(expected, years), np.sqrt(variance), parameters.get("dispersion"))


def moves(parameters: Parameters, noise: Array, last_step: Array) -> Array:
    """The moves (draw, factor, year) of the period indexes, from standard normal numbers of that shape."""
    drift, steps = parameters["drift"], np.linalg.cholesky(_step_covariance(parameters)) @ noise
    if "period_persistence" in parameters:
        excess = last_step - drift
        for year in range(steps.shape[-1]):
            excess = steps[..., year] = steps[..., year] + parameters["period_persistence"][:, None] * excess
    return np.cumsum(drift[:, :, None] + steps, axis=-1)


def sample_cohort_effect(
    structure: Structure, scale: float, persistence: float, rng: np.random.Generator
) -> Array:
    """A draw of the stationary AR(1), conditioned on the model's constraints."""
    covariance = scale**2 / (1 - persistence**2) * toeplitz(persistence ** np.arange(structure.cohorts.size))
    free = np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))
    constraints = structure.cohort_constraints
    gain = covariance @ constraints
    return free - gain @ np.linalg.solve(constraints.T @ gain, constraints.T @ free)


def _step_covariance(parameters: Parameters) -> Array:
    """The covariance (draw, factor, factor) of the period indexes' yearly innovations."""
    scale = parameters["period_scale"]
    draws, factors = scale.shape
    correlation = np.tile(np.eye(factors), (draws, 1, 1))
    if factors > 1:
        rows, columns = np.tril_indices(factors, -1)
        correlation[:, rows, columns] = correlation[:, columns, rows] = parameters["period_correlation"]
    return correlation * scale[:, :, None] * scale[:, None, :]
