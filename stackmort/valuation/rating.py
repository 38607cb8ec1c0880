"""How much higher or lower each group's mortality is than its scheme's.

    rate(group, x, t) = scheme's rate(x, t) exp(effect(group, x)) / sum over groups of share(x) exp(effect)
    effect(group, x) = narrowing(x) (level(group) + tilt(group) (x - 75) / 10)

The shares are those of the exposure at each age, so the groups always add up to the scheme. Given the deaths
of all the groups in a cell, their split is multinomial and does not depend on the scheme's rate. So the
effects are learned from the data alone, and suit any model of the scheme.

Levels and tilts are Gaussian about zero. For groups by size they follow a line in the log of the size, with
smooth bends. The data weigh several spreads and several ways of narrowing, and the draws mix those.
"""

from dataclasses import dataclass
from itertools import product
from typing import Self

import numpy as np
from scipy.linalg import block_diag
from scipy.special import logsumexp, softmax

from stackmort.arrays import Array
from stackmort.core.spread import matern
from stackmort.data.groups import Groups
from stackmort.data.limits import LAST_AGE

_AGES = np.arange(LAST_AGE + 1)
# The chances are a judgement. The standard deviations of a level at age 70: the first stands for no
# difference.
_SPREADS = {0.005: 0.35, 0.1: 0.25, 0.25: 0.3, 0.6: 0.1}
#: The age at which the differences have vanished. They are level below age 55.
_LAST_AGES = {np.inf: 0.3, 115: 0.35, 98: 0.35}
#: For groups by size, how large the bends are beside the line.
_BENDS = {0.15: 0.6, 0.7: 0.4}
_TILT = 0.15  # of the level's standard deviation
_MOST_STEPS = 50


@dataclass(frozen=True)
class _Posterior:
    """The Laplace approximation under one choice of spread, narrowing and bends."""

    log_evidence: float
    #: By (level or tilt, age).
    shapes: Array
    #: By (group, level or tilt), and a factor of the covariance of those values in that order.
    mode: Array
    factor: Array


@dataclass(frozen=True)
class Rating:
    """The posterior of the groups' ratios to their scheme."""

    #: Each group's share of the exposure, by (group, age).
    shares: Array
    choices: list[_Posterior]
    chances: Array

    @classmethod
    def of(cls, groups: Groups) -> Self:
        deaths, exposure = groups.by_group.swapaxes(0, 1)
        ages, years = groups.counts["age"].values, groups.counts["year"].values
        # Who is in a scheme changes, so recent years count for more.
        recent = exposure @ 0.8 ** (years[-1] - years) @ np.exp(-np.abs(ages[:, None] - _AGES) / 2)
        rows, columns = np.nonzero(deaths.sum(axis=0))
        cells = ages[rows], deaths[:, rows, columns], exposure[:, rows, columns]
        bends = _BENDS if groups.log_sizes else {0.0: 1.0}
        choices, chances = [], []
        for (spread, a), (last_age, b), (bend, c) in product(
            _SPREADS.items(), _LAST_AGES.items(), bends.items()
        ):
            narrowing = np.maximum(1 - (np.maximum(_AGES, 55) - 70) / (last_age - 70), 0)
            shapes = spread * narrowing * np.array([_AGES**0, _TILT * (np.clip(_AGES, 55, 95) - 75) / 10])
            choices.append(_posterior(*cells, shapes, _root_between_groups(groups, bend)))
            chances.append(choices[-1].log_evidence + np.log(a * b * c))
        return cls(recent / np.maximum(recent.sum(axis=0), 1e-300), choices, softmax(chances))

    def log_ratios(self, draws: int, rng: np.random.Generator) -> Array:
        """The log of each group's rate over the scheme's, by (group, age from 0, draw)."""
        chosen = rng.choice(len(self.choices), draws, p=self.chances)
        effects = np.empty((*self.shares.shape, draws))
        for index in np.unique(chosen):
            one, rows = self.choices[index], chosen == index
            errors = one.factor @ rng.standard_normal((one.mode.size, rows.sum()))
            effects[..., rows] = one.shapes.T @ (one.mode[..., None] + errors.reshape(*one.mode.shape, -1))
        effects -= _log(np.einsum("ga,gad->ad", self.shares, np.exp(effects)))
        return effects


def _log(values: Array) -> Array:
    return np.log(np.maximum(values, 1e-300))


def _root_between_groups(groups: Groups, bend: float) -> Array:
    """A factor of the prior correlation between the groups' levels."""
    if not groups.log_sizes:
        return np.eye(len(groups.labels))
    sizes, lived = np.array(groups.log_sizes), groups.by_group[:, 1].sum(axis=(1, 2)) + 1e-9
    centred = sizes - np.average(sizes, weights=lived)
    place = centred / max(np.sqrt(np.average(centred**2, weights=lived)), 1e-9)
    bends = matern(place, place, 1.5) + 0.05 * np.eye(place.size)
    return np.linalg.cholesky(np.outer(place, place) + bend**2 * bends)


def _posterior(ages: np.ndarray, deaths: Array, exposure: Array, shapes: Array, between: Array) -> _Posterior:
    """Newton's method on values that are standard normal in the prior. The counts are by (group, cell)."""
    root, at, totals = np.kron(between, np.eye(2)), shapes[:, ages], deaths.sum(axis=0)
    values, log_exposure = np.zeros(len(root)), _log(exposure)
    for _ in range(_MOST_STEPS):
        mode = (root @ values).reshape(-1, 2)
        log_chances = log_exposure + mode @ at
        log_chances -= logsumexp(log_chances, axis=0)
        expected = totals * np.exp(log_chances)
        across = (np.exp(log_chances)[:, None] * at).reshape(len(root), -1)
        information = block_diag(*(expected[:, None] * at @ at.T)) - across * totals @ across.T
        precision = np.eye(len(root)) + root.T @ information @ root
        step = np.linalg.solve(precision, root.T @ ((deaths - expected) @ at.T).ravel() - values)
        size = np.abs((root @ step).reshape(-1, 2) @ at).max(initial=0)
        if size < 1e-6:
            break
        values += step / max(1, size)  # the exponential makes a long step overshoot
    lower = np.linalg.cholesky(precision)
    log_evidence = np.sum(deaths * log_chances) - values @ values / 2 - np.log(lower.diagonal()).sum()
    return _Posterior(log_evidence, shapes, mode, root @ np.linalg.inv(lower).T)
