"""The period and cohort processes in NumPy: their futures, and paths drawn from scratch."""

import numpy as np
from scipy.linalg import toeplitz

from stackmort.arrays import Array
from stackmort.core.joint import shared_normal
from stackmort.core.likelihood import add_overdispersion
from stackmort.core.marginals import Marginals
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
    cohorts = [
        shared_normal(rng, "cohort", f"born {cohort + ahead}", (draws,))
        for cohort in structure.cohorts[-1:]
        for ahead in range(1, horizon + 1)
    ]
    log_rates = _future(structure, parameters, noise, np.transpose(cohorts))
    return add_overdispersion(log_rates, parameters.get("dispersion"), rng)


def future_marginals(structure: Structure, parameters: Parameters, horizon: int) -> Marginals:
    """Each future log rate given a draw, with the future steps and the drift integrated out exactly."""
    steps = np.diff(parameters["period"])
    covariance = _step_covariance(parameters)
    persistence = parameters.get("period_persistence", np.zeros(1))[:, None, None]
    # As evidence of the drift, the steps of an AR(1) count for less, and those at its ends for more.
    weights = (1 - persistence) * (1 - persistence * np.r_[0, np.ones(steps.shape[-1] - 2), 0])
    precision = np.linalg.inv(covariance)
    prior_precision = structure.index_priors()[1] ** -2
    drift_covariance = np.linalg.inv(weights.sum(-1, keepdims=True) * precision + np.diag(prior_precision))
    from_prior = prior_precision * structure.along(structure.terms.priors.drift_mean)
    from_data = np.vecdot(precision, np.vecdot(weights, steps)[:, None])
    drift = np.vecdot(drift_covariance, (from_data + from_prior)[:, None])
    no_noise = np.zeros((*drift.shape, horizon)), np.zeros(horizon)
    mean = _future(structure, {**parameters, "drift": drift}, *no_noise)

    # Over so many years, an innovation is repeated this many times in all.
    passed, loadings = np.arange(horizon), structure.loadings(parameters)
    echo = np.cumsum(persistence**passed, axis=-1)
    from_steps, from_drift = (
        np.vecdot(loadings[..., :-1] @ matrix, loadings[..., :-1])[..., None]
        for matrix in (covariance, drift_covariance)
    )
    variance = from_steps * np.cumsum(echo**2, axis=-1) + from_drift * (passed + 1 - persistence * echo) ** 2
    if structure.terms.cohort:
        scale, lasting = parameters["cohort_scale"][:, None], parameters["cohort_persistence"][:, None]
        unborn = scale**2 * np.cumsum(lasting ** (2 * passed), axis=1)
        by_cohort = np.column_stack([0 * parameters["cohort_effect"], unborn])
        variance += loadings[..., -1:] ** 2 * structure.by_cell(by_cohort, structure.years[-1] + 1 + passed)
    return Marginals(mean, np.sqrt(variance), parameters.get("dispersion"))


def moves(parameters: Parameters, noise: Array, last_step: Array) -> Array:
    """The moves (draw, factor, year) of the period indexes, from standard normal numbers of that shape."""
    drift = parameters["drift"]
    innovations = np.linalg.cholesky(_step_covariance(parameters)) @ noise
    persistence = parameters.get("period_persistence", np.zeros(1))[:, None]
    return np.cumsum(drift[..., None] + _persisting(last_step - drift, persistence, innovations), axis=-1)


def sample_cohort_effect(
    structure: Structure, scale: float, persistence: float, rng: np.random.Generator
) -> Array:
    """A draw of the stationary AR(1), conditioned on the model's constraints."""
    covariance = scale**2 / (1 - persistence**2) * toeplitz(persistence ** np.arange(structure.cohorts.size))
    free = np.linalg.cholesky(covariance) @ rng.standard_normal(len(covariance))
    constraints = structure.cohort_constraints
    gain = covariance @ constraints
    return free - gain @ np.linalg.solve(constraints.T @ gain, constraints.T @ free)


def _future(structure: Structure, parameters: Parameters, noise: Array, cohort_noise: Array) -> Array:
    """The future log rates, given standard normal numbers by (draw, factor, year) and by (draw, cohort)."""
    past, future = parameters["period"], dict(parameters)
    future["period"] = past[..., -1:] + moves(parameters, noise, past[..., -1] - past[..., -2])
    if structure.terms.cohort:
        known = parameters["cohort_effect"]
        innovations = parameters["cohort_scale"][:, None] * cohort_noise
        unborn = _persisting(known[:, -1], parameters["cohort_persistence"], innovations)
        future["cohort_effect"] = np.hstack([known, unborn])
    return structure.predictor(future, structure.years[-1] + 1 + np.arange(noise.shape[-1]))


def _persisting(last: Array, persistence: Array, innovations: Array) -> Array:
    """The values of an AR(1) that follow the `last`, along the last axis."""
    values = innovations.copy()
    for step in range(values.shape[-1]):
        last = values[..., step] = persistence * last + values[..., step]
    return values


def _step_covariance(parameters: Parameters) -> Array:
    """The covariance (draw, factor, factor) of the period indexes' yearly innovations."""
    scale = parameters["period_scale"]
    draws, factors = scale.shape
    correlation = np.tile(np.eye(factors), (draws, 1, 1))
    if factors > 1:
        rows, columns = np.tril_indices(factors, -1)
        correlation[:, rows, columns] = correlation[:, columns, rows] = parameters["period_correlation"]
    return correlation * scale[:, :, None] * scale[:, None, :]
