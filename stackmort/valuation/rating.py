"""How much higher or lower each group's mortality is than its scheme's.

    rate(group, x, t) = scheme's rate(x, t) exp(effect(group, x)) / sum over groups of share(x) exp(effect)
    effect(group, x) = narrowing(x) (level(group) + tilt(group) (x - 75) / 10)

The shares are those of the exposure at each age, so the groups always add up to the scheme. Given the deaths
of all the groups in a cell, their split is multinomial and does not depend on the scheme's rate. So the
effects are learned from the data alone, and suit any model of the scheme.

Levels and tilts are Gaussian about zero. For groups by size they follow a line in the log of the size, with
smooth bends. The data weigh several spreads and several ways of narrowing, and the draws mix those.
"""

from functools import lru_cache
from itertools import product

import numpy as np
from scipy.special import log_softmax, softmax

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


def log_ratios(groups: Groups, draws: int, rng: np.random.Generator) -> Array:
    """Draws of the log of each group's rate over the scheme's, by (group, age from 0, draw)."""
    ages, years = groups.counts["age"].values, groups.counts["year"].values
    # Who is in a scheme changes, so recent years count for more in its shares.
    recent = groups.by_group[:, 1] @ 0.8 ** (years[-1] - years) @ np.exp(-np.abs(ages[:, None] - _AGES) / 2)
    choices = _choices(groups)
    chosen = rng.choice(len(choices), draws, p=softmax([one.log_evidence for one in choices]))
    effects = np.empty((draws, *recent.shape))
    for index in np.unique(chosen):
        rows = chosen == index
        effects[rows] = choices[index].effects(int(rows.sum()), rng)
    effects -= np.log(np.einsum("ga,dga->da", recent / recent.sum(axis=0), np.exp(effects)))[:, None]
    return effects.transpose(1, 2, 0)


class _Choice:
    """The Laplace approximation under one choice of spread, narrowing and bends.

    Newton's method finds it, on values that are standard normal in the prior.
    """

    def __init__(self, groups: Groups, chance: float, spread: float, last_age: float, bend: float) -> None:
        narrowing = np.maximum(1 - (np.maximum(_AGES, 55) - 70) / (last_age - 70), 0)
        #: By (level or tilt, age).
        self.shapes = spread * narrowing * np.array([_AGES**0, _TILT * (np.clip(_AGES, 55, 95) - 75) / 10])
        rows, columns = np.nonzero(groups.by_group[:, 0].sum(axis=0))
        deaths, exposure = groups.by_group[..., rows, columns].swapaxes(0, 1)
        # By (group, cell, value), how the values move the log rates.
        root = np.kron(_root_between_groups(groups, bend), np.eye(2))
        design = self.shapes[:, groups.counts["age"].values[rows]].T @ root.reshape(len(deaths), 2, -1)
        values = np.zeros(len(root))
        for _ in range(_MOST_STEPS):
            log_chances = log_softmax(np.log(exposure + 1e-300) + design @ values, axis=0)
            chances = np.exp(log_chances)[..., None]
            centred = design - np.sum(chances * design, axis=0)
            weighted = centred * chances * deaths.sum(axis=0)[:, None]
            precision = np.eye(len(root)) + np.tensordot(weighted, centred, ((0, 1), (0, 1)))
            step = np.linalg.solve(precision, np.tensordot(deaths, centred) - values)
            if (size := np.abs(design @ step).max(initial=0)) < 1e-6:
                break
            values += step / max(1, size)  # the exponential makes a long step overshoot
        lower = np.linalg.cholesky(precision)
        fit = np.sum(deaths * log_chances) - values @ values / 2
        self.log_evidence = fit + np.log(chance) - np.log(lower.diagonal()).sum()
        #: Of each group's level and tilt in turn: the mode, and a factor of the covariance.
        self.mode, self.factor = root @ values, root @ np.linalg.inv(lower).T

    def effects(self, draws: int, rng: np.random.Generator) -> Array:
        """Draws of the effects, by (draw, group, age)."""
        values = self.mode + (self.factor @ rng.standard_normal((self.mode.size, draws))).T
        return values.reshape(draws, -1, 2) @ self.shapes


@lru_cache(maxsize=4)
def _choices(groups: Groups) -> list[_Choice]:
    bends = _BENDS if groups.log_sizes else {0.0: 1.0}
    return [
        _Choice(groups, _SPREADS[spread] * _LAST_AGES[last_age] * bends[bend], spread, last_age, bend)
        for spread, last_age, bend in product(_SPREADS, _LAST_AGES, bends)
    ]


def _root_between_groups(groups: Groups, bend: float) -> Array:
    """A factor of the prior correlation between the groups' levels."""
    if not groups.log_sizes:
        return np.eye(len(groups.labels))
    sizes = np.array(groups.log_sizes)
    lived = groups.by_group[:, 1].sum(axis=(1, 2)) + 1e-9
    centred = sizes - np.average(sizes, weights=lived)
    place = centred / max(np.sqrt(np.average(centred**2, weights=lived)), 1e-9)
    bends = matern(place, place, 1.5) + 0.05 * np.eye(place.size)
    return np.linalg.cholesky(np.outer(place, place) + bend**2 * bends)
