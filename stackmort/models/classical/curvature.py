"""The curvature of a classical model's log density in its effects, with the scales held fixed.

The warm start needs it a dozen times, and differences of Stan's gradient would take hundreds of evaluations
each time. It only shapes the sampler's steps, so the posterior is always that of the Stan program.
"""

import numpy as np
from numpy.typing import NDArray

from stackmort.arrays import Array
from stackmort.models.classical.design import Design
from stackmort.models.classical.processes import step_covariance
from stackmort.models.classical.program import Program
from stackmort.models.classical.structure import Parameters


def curvature(design: Design, program: Program, point: Array, free: NDArray[np.intp]) -> Array:
    """Minus the Hessian (free, free) of the log density at `point`. No scale may be among the `free`."""
    points = np.tile(point, (1 + free.size, 1))
    points[1 + np.arange(free.size), free] += 1
    coordinates = program.unpack(points)
    parameters = design.parameters(coordinates)
    # Given the scales, the parameters are linear in the coordinates, so a whole step gives the derivative.
    at = {name: values[:1] for name, values in parameters.items()}
    change = {name: values[1:] - values[0] for name, values in parameters.items()}
    raw_change = {name: values[1:] - values[0] for name, values in coordinates.items()}
    return _of_deaths(design, at, change) + _of_priors(design, at, change, raw_change)


def _of_deaths(design: Design, at: Parameters, change: Parameters) -> Array:
    """The likelihood's part. `at` is one draw, and `change` has a row for each free coordinate."""
    structure, fixed, terms = design.structure, design.fixed, design.structure.terms
    age, year, deaths = fixed["age"] - 1, fixed["year"] - 1, fixed["deaths"]
    expected = np.exp(structure.predictor(at, structure.years)[0, age, year] + fixed["log_exposure"])
    inverse = 1 / at["dispersion"] if "dispersion" in at else 0.0
    damping = 1 / (1 + expected * inverse)
    score, information = (deaths - expected) * damping, expected * (1 + deaths * inverse) * damping**2

    # Each term has its change (free, element), the element in each cell, and what multiplies it there.
    ones, loadings = np.ones(age.size), structure.loadings(at)[0]
    parts = [(change["period"][:, k], year, loadings[age, k]) for k in range(terms.factors)]
    learned = [k for k, term in enumerate(terms.period) if term.loading is None]
    parts += [(change["loading"], age, at["period"][0, k, year]) for k in learned]
    if terms.has_age_level:
        parts.append((change["level"], age, ones))
    if terms.cohort_constraints:
        parts.append((np.pad(change["cohort_effect"], ((0, 0), (0, 1))), fixed["cohort"] - 1, ones))
    changes, elements, multipliers = zip(*parts, strict=True)
    *starts, size = np.cumsum([0, *(part.shape[1] for part in changes)])
    rows, factors = np.array(elements) + np.array(starts)[:, None], np.array(multipliers)

    products = (information * factors)[:, None] * factors
    for k in learned:  # A learned loading multiplies its index, so the two also meet in the residual.
        products[[k, terms.factors], [terms.factors, k]] -= score
    by_element = np.bincount((rows[:, None] * size + rows).ravel(), products.ravel(), size**2)
    jacobian = np.hstack(changes)
    return jacobian @ by_element.reshape(size, size) @ jacobian.T


def _of_priors(design: Design, at: Parameters, change: Parameters, raw_change: Parameters) -> Array:
    """The priors' part. Each is normal, so its part is the square of the change in its standard scores."""
    fixed, terms = design.fixed, design.structure.terms
    steps = np.diff(change["period"]) - change["drift"][:, :, None]
    whitening = np.linalg.inv(np.linalg.cholesky(step_covariance(at)[0]))
    scores = [
        raw_change["level"] / fixed["level_sd"],
        change["drift"] / fixed["drift_sd"],
        (whitening @ steps).reshape(len(steps), -1),
    ]
    if terms.learns_loading:
        scores.append(raw_change["loading_raw"] / fixed["loading_sd"])
    if terms.cohort_constraints:
        effect, persistence = change["cohort_effect"] / at["cohort_scale"], at["cohort_persistence"]
        scores += [np.sqrt(1 - persistence**2) * effect[:, :1], effect[:, 1:] - persistence * effect[:, :-1]]
    together = np.hstack(scores)
    return together @ together.T
