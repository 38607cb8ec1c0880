"""A Gaussian approximation of the posterior, which gives the sampler its coordinates.

The joint mode is useless, because the density grows without bound as a scale shrinks to zero. So Newton
steps find the mode of the effects with the scales held fixed, and the scales then move along their gradient
averaged over the Gaussian about that mode, which is the gradient of their marginal density. All curvatures
are differences of Stan's gradient, so the model is written only once.
"""

from typing import Any

import numpy as np
from scipy.linalg import LinAlgError, cholesky, eigh, solve_triangular
from scipy.special import expit

from stackmort.arrays import Array
from stackmort.errors import FitError
from stackmort.models.classical.design import Design, PathBasis, stan_code
from stackmort.runtime.parallel import checkpoint
from stackmort.stan.embedded import Embedded

_PROBES = 12


def warm_start(design: Design, scales: Array | None = None) -> dict[str, Any]:
    """The program's data, in coordinates where the posterior is near a standard Gaussian. No seed is used.

    The search may begin from `scales` that a sampler found. Either engine samples, but only the embedded one
    gives gradients fast enough for this.
    """
    effects = design.at["period_scale"][0]
    centred = _Search(Embedded(stan_code(), design.stan_data(design.centred)), design.first_guess, effects)
    if scales is None:
        centred.move_scales(rounds=1)
    else:
        centred.point[effects:] = scales
    for _ in range(6):
        data, start = design.stan_data(_standardised(design, centred)), centred.point.copy()
        start[design.at["period"][0] : effects] = 0
        search = _Search(Embedded(stan_code(), data), start, effects)
        covariance = search.move_scales(rounds=4)
        if (np.abs(search.point - start) < 1.5 * np.sqrt(np.diag(covariance)))[effects:].all():
            break
        centred.point[effects:] = search.point[effects:]
    # Data reach Stan as text, and whole numbers are written and read several times as fast.
    root = np.linalg.cholesky(covariance)
    unit = np.diag(root) / 1e4
    whole = np.round(root / unit[:, None]).astype(int)
    return data | {"n_white": len(root), "centre": search.point, "unit": unit, "root": whole}


class _Search:
    """A point whose first coordinates are the effects, and a square `root` of their covariance about it."""

    def __init__(self, program: Embedded, start: Array, effects: int) -> None:
        self._program, self.point, self.effects = program, start.copy(), effects
        self.root: Array = np.zeros((effects, effects))

    def find_mode(self) -> None:
        """Move the effects to their mode. A curvature is dear, so each serves for several steps."""
        (value,), (gradient,) = self._program.evaluate(self.point[None])
        if not np.isfinite(value):
            raise FitError(
                "The log density is not finite at the crude rates. Check the deaths and exposures."
            )
        count = self.effects
        for curvatures in range(40):
            checkpoint()
            first = value
            for _ in range(6):
                standard = self.root.T @ gradient[:count]
                if standard @ standard < 0.2:
                    break
                for length in 0.5 ** np.arange(20):
                    trial = self.point + np.pad(length * self.root @ standard, (0, self.point.size - count))
                    (trial_value,), (trial_gradient,) = self._program.evaluate(trial[None])
                    if trial_value > value + 0.1 * length * standard @ standard:
                        self.point, value, gradient = trial, trial_value, trial_gradient
                        break
            # The posterior's own radius is sqrt(count), so a move this short changes the curvature little.
            if curvatures and value - first < 5:
                break
            self.root = _inverse_root(self._curvature(self.point[None], np.arange(count))[1][:, :count])

    def move_scales(self, rounds: int) -> Array:
        """Alternate between the effects and the scales, and return the covariance of all."""
        count, size = self.effects, self.point.size
        noise = np.random.default_rng(0).standard_normal((_PROBES, count))
        for _ in range(rounds):
            self.find_mode()
            probes = self.point + np.pad(
                np.vstack([noise, -noise]) @ self.root.T, ((0, 0), (0, size - count))
            )
            gradient, curvature = self._curvature(probes, np.arange(count, size))

            # How the effects follow the scales, and the scales' covariance once they do.
            following = -self.root @ (self.root.T @ curvature[:, :count].T)
            marginal = curvature[:, count:] + curvature[:, :count] @ following
            values, vectors = np.linalg.eigh((marginal + marginal.T) / 2)
            scale_root = vectors / np.sqrt(np.maximum(np.abs(values), 1.0))
            standard = scale_root.T @ gradient[count:]
            step = scale_root @ standard
            step = np.concatenate([following @ step, step]) / max(1, np.abs(step).max())
            # Far from the optimum the step can overshoot or fall short, so the probes try several lengths.
            trials = probes + (lengths := np.array([1.5, 1, 0.5, 0.2]))[:, None, None] * step
            heights = (
                self._program.evaluate(trials.reshape(-1, size))[0].reshape(lengths.size, -1).mean(axis=1)
            )
            self.point += lengths[heights.argmax()] * step
            if np.abs(standard).max() < 1:
                break
        factor = np.block(
            [[self.root, following @ scale_root], [np.zeros((size - count, count)), scale_root]]
        )
        return factor @ factor.T

    def _curvature(self, points: Array, moved: Any) -> tuple[Array, Array]:
        """The mean gradient over the points, and the rows `moved` of minus its derivative."""
        shifts = np.vstack([0 * self.point, 1e-6 * np.eye(self.point.size)[moved]])
        shifted = points + shifts[:, None]
        gradients = self._program.evaluate(shifted.reshape(-1, self.point.size))[1].reshape(shifted.shape)
        means = np.nan_to_num(gradients).mean(axis=1)
        return means[0], (means[0] - means[1:]) / 1e-6


def _standardised(design: Design, centred: _Search) -> list[PathBasis]:
    """Give each path the directions in which its prior and its posterior are both diagonal."""
    at, scales = design.at, centred.point[centred.effects :].copy()
    # The program adds what one index expects of the next, so each is taken alone, at its own scale.
    later = np.tril_indices(design.factors, -1)[0]
    np.subtract.at(
        centred.point, at["period_scale"][later], np.log(np.cosh(centred.point[at["correlation"]]))
    )
    centred.point[at["correlation"]] = 0
    centred.find_mode()
    point, paths = centred.point, []

    blocks = [*np.split(at["period"], design.factors), at["cohort"]]
    log_scales = point[np.concatenate([at["period_scale"], at["cohort_scale"]])]
    for (basis, _), block, log_scale in zip(design.centred, blocks, log_scales, strict=False):
        if block is at["cohort"]:
            series, persistence = basis, expit(point[at["cohort_persistence"]].sum())
            # Where the other terms can nearly imitate it, as in M8, it must not stretch with its scale. So
            # its posterior is the one given theirs.
            inverse = np.linalg.inv(centred.root)[:, block]
            posterior_root = _inverse_root(inverse.T @ inverse)
        else:
            series = np.diff(basis, axis=0) - (basis[-1] - basis[0]) / (len(basis) - 1)
            persistence = np.tanh(point[at["period_persistence"]].sum())
            posterior_root = cholesky(centred.root[block] @ centred.root[block].T, lower=True)
        innovations = np.vstack(
            [np.sqrt(1 - persistence**2) * series[0], series[1:] - persistence * series[:-1]]
        )
        from_prior = innovations @ posterior_root / np.exp(log_scale)
        prior_share, rotation = eigh(from_prior.T @ from_prior)
        prior_share, directions = np.clip(prior_share, 0, 1), posterior_root @ rotation
        guide = [
            1 - prior_share,
            np.linalg.solve(directions, point[block]),
            prior_share * np.exp(2 * log_scale),
        ]
        paths.append(PathBasis(basis @ directions, np.column_stack(guide)))
    point[centred.effects :] = scales
    return paths


def _inverse_root(precision: Array) -> Array:
    """R with R R' the inverse of `precision`. Away from a mode, negative curvature is taken as positive."""
    precision = (precision + precision.T) / 2
    try:
        return solve_triangular(cholesky(precision), np.eye(len(precision)))
    except LinAlgError:
        unit = 1 / np.sqrt(np.maximum(np.abs(np.diag(precision)), 1e-12))
        values, vectors = np.linalg.eigh(precision * unit * unit[:, None])
        return unit[:, None] * vectors / np.sqrt(np.maximum(np.abs(values), 1e-6))
