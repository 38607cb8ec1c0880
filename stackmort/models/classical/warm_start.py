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
from stackmort.models.classical.design import Design, stan_code
from stackmort.runtime.parallel import checkpoint
from stackmort.stan.embedded import Embedded

_PROBES = 12


def warm_start(design: Design, scales: Array | None = None) -> dict[str, Any]:
    """The program's data, in coordinates where the posterior is near a standard Gaussian. No seed is used.

    The search may begin from `scales` that a sampler found. Either engine samples, but only the embedded one
    gives gradients fast enough for this.
    """
    effects = design.at["period_scale"][0]
    # With these guides, the coordinates do not depend on the scales.
    guides = [np.tile([1.0, 0, 0], (basis.shape[1], 1)) for basis in design.bases]
    centred = _Search(design.stan_data(design.bases, guides), design.first_guess, effects)
    if scales is None:
        centred.move_scales(rounds=1)
    else:
        centred.point[effects:] = scales
    for _ in range(6):
        data, start = _standardised(design, centred), centred.point.copy()
        start[design.at["period"][0] : effects] = 0
        search = _Search(data, start, effects)
        covariance = search.move_scales(rounds=4)
        if (abs(search.point - start) < 1.5 * np.sqrt(np.diag(covariance)))[effects:].all():
            break
        centred.point[effects:] = search.point[effects:]
    # Data reach Stan as text, and whole numbers are written and read several times as fast.
    root = np.linalg.cholesky(covariance)
    unit = np.diag(root) / 1e4
    whole = np.round(root / unit[:, None]).astype(int)
    return data | {"n_white": len(root), "centre": search.point, "unit": unit, "root": whole}


class _Search:
    """A point whose first coordinates are the effects, and a `root` (coordinate, effect) of their covariance.

    Its rows for the scales are zero, as those are held fixed.
    """

    def __init__(self, data: dict[str, Any], start: Array, effects: int) -> None:
        self._evaluate = Embedded(stan_code(), data).evaluate
        self.point = start.copy()
        self.effects = effects
        self.root: Array = np.zeros((start.size, effects))

    def find_mode(self) -> None:
        """Move the effects to their mode. A curvature is dear, so each serves for several steps."""
        (value,), (gradient,) = self._evaluate(self.point[None])
        if not np.isfinite(value):
            raise FitError(
                "The log density is not finite at the crude rates. Check the deaths and exposures."
            )
        count = self.effects
        for curvatures in range(40):
            checkpoint()
            first = value
            for _ in range(6):
                standard = gradient @ self.root
                if standard @ standard < 0.2:
                    break
                for length in 0.5 ** np.arange(20):
                    trial = self.point + self.root @ (length * standard)
                    (trial_value,), (trial_gradient,) = self._evaluate(trial[None])
                    if trial_value > value + 0.1 * length * standard @ standard:
                        self.point, value, gradient = trial, trial_value, trial_gradient
                        break
            # The posterior's own radius is sqrt(count), so a move this short changes the curvature little.
            if curvatures and value - first < 5:
                break
            self.root[:count] = _inverse_root(self._curvature(self.point[None], slice(count))[1][:, :count])

    def move_scales(self, rounds: int) -> Array:
        """Alternate between the effects and the scales, and return the covariance of all."""
        count = self.effects
        noise = np.random.default_rng(0).standard_normal((_PROBES, count))
        for _ in range(rounds):
            self.find_mode()
            probes = self.point + np.vstack([noise, -noise]) @ self.root.T
            gradient, curvature = self._curvature(probes, slice(count, None))
            # How the whole point moves with each scale, if the effects follow it.
            moves = np.eye(self.point.size)[:, count:] - self.root @ (curvature @ self.root).T
            marginal = curvature @ moves
            values, vectors = np.linalg.eigh((marginal + marginal.T) / 2)
            scale_root = moves @ vectors / np.sqrt(abs(values).clip(1))
            standard = gradient[count:] @ scale_root[count:]
            step = scale_root @ standard
            # Far from the optimum the step can overshoot or fall short, so the probes try several lengths.
            steps = np.outer([1.5, 1, 0.5, 0.2], step / max(1, abs(step[count:]).max()))
            self.point += max(steps, key=lambda one: self._evaluate(probes + one)[0].mean())
            if abs(standard).max() < 1:
                break
        return self.root @ self.root.T + scale_root @ scale_root.T

    def _curvature(self, points: Array, moved: slice) -> tuple[Array, Array]:
        """The mean gradient over the points, and the rows `moved` of minus its derivative."""
        shifts = np.vstack([0 * self.point, 1e-6 * np.eye(self.point.size)[moved]])
        means = np.nan_to_num([self._evaluate(point + shifts)[1] for point in points]).mean(axis=0)
        return means[0], (means[0] - means[1:]) / 1e-6


def _standardised(design: Design, centred: _Search) -> dict[str, Any]:
    """The data that give each path the directions in which its prior and its posterior are both diagonal."""
    at, scales = design.at, centred.point[centred.effects :].copy()
    # The program adds what one index expects of the next, so each is taken alone, at its own scale.
    later = at["period_scale"][np.tril_indices(design.factors, -1)[0]]
    np.subtract.at(centred.point, later, np.log(np.cosh(centred.point[at["correlation"]])))
    centred.point[at["correlation"]] = 0
    centred.find_mode()
    point, bases, guides = centred.point, [], []

    blocks = [*np.split(at["period"], design.factors), at["cohort"]]
    for basis, block, place in zip(
        design.bases, blocks, [*at["period_scale"], at["cohort_scale"]], strict=True
    ):
        if block is at["cohort"]:
            series = basis
            persistence = expit(point[at["cohort_persistence"]].sum())
            # Where the other terms can nearly imitate it, as in M8, it must not stretch with its scale. So
            # its posterior is the one given theirs.
            inverse = np.linalg.inv(centred.root[: centred.effects])[:, block]
            posterior_root = _inverse_root(inverse.T @ inverse)
        else:
            series = np.diff(basis, axis=0)
            persistence = np.tanh(point[at["period_persistence"]].sum())
            series -= series.mean(axis=0)
            posterior_root = cholesky(centred.root[block] @ centred.root[block].T, lower=True)
        innovations = np.vstack(
            [np.sqrt(1 - persistence**2) * series[:1], series[1:] - persistence * series[:-1]]
        )
        scale = np.exp(point[place].sum())
        from_prior = innovations @ posterior_root / scale
        prior_share, rotation = eigh(from_prior.T @ from_prior)
        prior_share = prior_share.clip(0, 1)
        directions = posterior_root @ rotation
        bases.append(basis @ directions)
        guides.append(
            np.column_stack(
                [1 - prior_share, np.linalg.solve(directions, point[block]), prior_share * scale**2]
            )
        )
    point[centred.effects :] = scales
    return design.stan_data(bases, guides)


def _inverse_root(precision: Array) -> Array:
    """R with R R' the inverse of `precision`. Away from a mode, negative curvature is taken as positive."""
    precision = (precision + precision.T) / 2
    try:
        return solve_triangular(cholesky(precision), np.eye(len(precision)))
    except LinAlgError:
        unit = 1 / np.sqrt(abs(precision.diagonal()).clip(1e-12))
        values, vectors = np.linalg.eigh(precision * unit * unit[:, None])
        return unit[:, None] * vectors / np.sqrt(abs(values).clip(1e-6))
