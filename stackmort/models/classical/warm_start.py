"""A Gaussian approximation of the posterior, which gives the sampler its start, metric and coordinates.

The joint mode is useless, because the density grows without bound as a scale shrinks to zero. So Newton
steps find the mode of the effects with the scales held fixed, and the scales then move along their gradient
averaged over the Gaussian about that mode, which is the gradient of their marginal density.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import LinAlgError, cholesky, eigh, solve_triangular

from stackmort.arrays import Array
from stackmort.errors import FitError
from stackmort.models.classical.curvature import curvature
from stackmort.models.classical.design import Design
from stackmort.models.classical.paths import PathBasis, correlation_factor
from stackmort.models.classical.program import Program
from stackmort.runtime.parallel import checkpoint

Positions = NDArray[np.intp]
_SCALES = (
    "log_period_scale",
    "correlation_raw",
    "log_overdispersion",
    "log_cohort_scale",
    "logit_persistence",
)
_PROBES = 12


@dataclass(frozen=True)
class WarmStart:
    """A program in tuned coordinates, and a Gaussian near its posterior."""

    design: Design
    program: Program
    centre: Array
    covariance: Array


def warm_start(code: str, centred: Design) -> WarmStart:
    """Approximate the posterior, choosing the coordinates anew until the scales settle. No seed is used."""
    plain = Program(code, centred.stan_data())
    _, scales = _split(plain)
    point, _ = _approximate(centred, plain, plain.pack(centred.first_guess()), rounds=2)
    for _ in range(6):
        design = _standardise(centred, plain, point)
        program = Program(code, design.stan_data())
        start = program.pack(design.coordinates(centred.parameters(plain.unpack(point[None]))))
        centre, covariance = _approximate(design, program, start, rounds=4)
        if (np.abs(centre - start)[scales] < 1.5 * np.sqrt(np.diag(covariance)[scales])).all():
            break
        point = plain.pack(centred.coordinates(design.parameters(program.unpack(centre[None]))))
    return WarmStart(design, program, centre, covariance)


def _split(program: Program) -> tuple[Positions, Positions]:
    scales = np.concatenate([at for name, at in program.layout.items() if name in _SCALES])
    return np.setdiff1d(np.arange(program.size), scales), scales


def _approximate(design: Design, program: Program, point: Array, rounds: int) -> tuple[Array, Array]:
    """Alternate between the effects and the scales; return the centre and covariance."""
    effects, scales = _split(program)
    noise = np.random.default_rng(0).standard_normal((_PROBES, effects.size))
    point, root = _newton(design, program, point, effects)
    for remaining in reversed(range(rounds)):
        checkpoint()
        probes = np.tile(point, (2 * _PROBES, 1))
        probes[:, effects] += np.concatenate([noise, -noise]) @ root.T
        gradient, of_scales = _averaged(program, probes, scales)

        # How the effects follow the scales, and the scales' covariance once they do.
        following = -root @ (root.T @ of_scales[:, effects].T)
        values, vectors = np.linalg.eigh(_symmetric(of_scales[:, scales] + of_scales[:, effects] @ following))
        scale_root = vectors / np.sqrt(np.maximum(values, 1.0))
        standard_step = scale_root.T @ gradient[scales]
        if not remaining or np.abs(standard_step).max() < 0.3:
            break
        # Far from the optimum the full step can overshoot. One that ignores the effects' response is safer.
        cautious = _inverse_root(of_scales[:, scales])
        cautious = cautious @ (cautious.T @ gradient[scales])
        cautious /= max(1, np.abs(cautious).max())
        steps = [np.clip(scale_root @ standard_step, -1, 1), cautious, cautious / 2, cautious / 6]
        if (moved := _climb(design, program, point, root, steps)) is None:
            break
        point, root = moved
    factor = np.zeros((program.size, program.size))
    factor[np.ix_(effects, effects)] = root
    factor[np.ix_(effects, scales)] = following @ scale_root
    factor[np.ix_(scales, scales)] = scale_root
    return point, _symmetric(factor @ factor.T)


def _climb(
    design: Design, program: Program, point: Array, root: Array, steps: list[Array]
) -> tuple[Array, Array] | None:
    """Move the scales by the first step that does not clearly lower their marginal density, if any."""
    effects, scales = _split(program)

    def marginal(mode: Array, root: Array) -> float:
        return program.evaluate(mode)[0] + np.linalg.slogdet(root)[1]

    for step in steps:
        trial = point.copy()
        trial[scales] += step
        moved = _newton(design, program, trial, effects)
        if marginal(*moved) > marginal(point, root) - 2:
            return moved
    return None


def _newton(design: Design, program: Program, point: Array, free: Positions) -> tuple[Array, Array]:
    """The mode over `free`, and a square root of the inverse Hessian there."""
    value, gradient = program.evaluate(point)
    if not np.isfinite(value):
        raise FitError("The log density is not finite at the crude rates. Check the deaths and exposures.")
    for _ in range(60):
        root = _inverse_root(curvature(design, program, point, free))
        standard = root.T @ gradient[free]
        for length in 0.5 ** np.arange(30):
            trial = point.copy()
            trial[free] += length * root @ standard
            trial_value, trial_gradient = program.evaluate(trial)
            if trial_value > value + 0.1 * length * standard @ standard:
                point, value, gradient = trial, trial_value, trial_gradient
                break
        else:
            break
        # The posterior's own radius is sqrt(size), so a step this short changes the Hessian very little.
        if standard @ standard < 2:
            break
    return point, root


def _standardise(centred: Design, program: Program, point: Array) -> Design:
    """Give each path the directions in which its prior and its posterior at `point` are both diagonal."""
    effects, _ = _split(program)
    layout, factors = program.layout, centred.structure.terms.factors
    blocks, scales = np.split(layout["period_raw"], factors), list(layout["log_period_scale"])
    if "cohort_raw" in layout:
        blocks, scales = [*blocks, layout["cohort_raw"]], [*scales, *layout["log_cohort_scale"]]
    point = point.copy()
    if factors > 1:
        # The programs add what one index expects of the next, so each is taken alone, at its own scale.
        factor = correlation_factor(np.tanh(point[None, layout["correlation_raw"]]), factors)[0]
        point[layout["log_period_scale"]] += np.log(np.diag(factor))
        point[layout["correlation_raw"]] = 0
    point, root = _newton(centred, program, point, effects)

    paths = []
    for path, block, scale in zip(centred.paths, blocks, scales, strict=True):
        # Only the prior's part of the Hessian depends on the scale, and halving the scale quadruples it.
        halved = point.copy()
        halved[scale] -= np.log(2)
        from_prior = (
            curvature(centred, program, halved, block) - curvature(centred, program, point, block)
        ) / 3
        rows = root[np.searchsorted(effects, block)]
        posterior_root = cholesky(rows @ rows.T, lower=True)
        prior_share, rotation = eigh(posterior_root.T @ from_prior @ posterior_root)
        prior_share = np.clip(prior_share, 0, 1)
        directions = posterior_root @ rotation
        guide = [
            1 - prior_share,
            np.linalg.solve(directions, point[block]),
            prior_share * np.exp(2 * point[scale]),
        ]
        paths.append(PathBasis(path.basis @ directions, np.column_stack(guide)))
    return centred.with_paths(paths)


def _averaged(program: Program, probes: Array, scales: Positions) -> tuple[Array, Array]:
    """The mean gradient over the probes (probe, coordinate), and the scales' rows of minus its derivative."""
    shifts = np.zeros((1 + scales.size, 1, program.size))
    shifts[1 + np.arange(scales.size), 0, scales] = 1e-4
    points = probes + shifts
    gradients = program.evaluate_all(points.reshape(-1, program.size))[1].reshape(points.shape).mean(axis=1)
    return gradients[0], (gradients[0] - gradients[1:]) / 1e-4


def _inverse_root(precision: Array) -> Array:
    """R with R R' the inverse of `precision`. Away from a mode, negative curvature is taken as positive."""
    precision = _symmetric(precision)
    try:
        return solve_triangular(cholesky(precision), np.eye(len(precision)))
    except LinAlgError:
        unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-12))
        values, vectors = np.linalg.eigh(precision * unit * unit[:, None])
        return unit[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))


def _symmetric(matrix: Array) -> Array:
    return (matrix + matrix.T) / 2
