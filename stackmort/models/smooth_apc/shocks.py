"""Passing shocks: epidemics and wars, which raise the rates of a year and leave its trend alone.

Each year is calm or has a shock of one of three sizes, which makes a heavy-tailed mixture. The kinds follow a
Markov chain, because shocks come in runs. Given the kinds the model is Gaussian, so a search can follow the
likeliest histories through the years with one filter each.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike, NDArray

from stackmort.arrays import Array
from stackmort.models.smooth_apc.ages import covariance
from stackmort.models.smooth_apc.constants import Field
from stackmort.models.smooth_apc.kalman import Expected, Surprise, System
from stackmort.runtime.parallel import checkpoint

Kinds = NDArray[np.int64]

# The years that the other constants are learned from hold no pandemic or war, so these are set by judgement.
MEANS = np.array([0.0, 0.1, 0.15, 0.3])
_FIELDS = (
    Field(),
    Field(common=0.06, smooth=0.025, length=30, own=0.002),
    Field(common=0.1, smooth=0.1, length=20, own=0.01, by_age=(1.5, 2.0, 1.3, 1.0)),
    Field(common=0.2, smooth=0.3, length=12, own=0.03, by_age=(1.5, 3.0, 1.5, 1.0)),
)
_CHANCES = np.array(
    [[0.975, 0.02, 0.004, 0.001], [0.42, 0.5, 0.07, 0.01], [0.35, 0.25, 0.35, 0.05], [0.2, 0.1, 0.2, 0.5]]
)
_LONG_RUN = 3  # years of shocks after which one more of the smallest kind is unlikely
#: The chance that a future year has a shock. Forecasts hold the smallest kind only, in independent years.
FUTURE_CHANCE = 0.02

_WIDTH = 8  # histories followed at once
_RECENT = 4  # histories that agree in this many latest years are merged
_NEGLIGIBLE = 6.5  # a history this far behind the best in log probability is dropped


class Histories(NamedTuple):
    """The likeliest `kinds` (history, year), their `weights`, and each year's chance of a shock."""

    kinds: Kinds
    weights: Array
    probability: Array


class _Path(NamedTuple):
    """A history so far. Its `state` is worked out only if the search goes on from it."""

    log_weight: float
    kinds: tuple[int, ...]
    probability: Array
    state: Callable[[], tuple[Array, ...]]


class Shocks:
    """The kinds of year at some ages. Kind 0 is calm.

    In a year that is `suspected`, a shock is as likely as after another.
    """

    def __init__(self, age: Array, suspected: ArrayLike = ()) -> None:
        self.covariances = np.array([covariance(age, field) for field in _FIELDS])
        self.suspected = np.array(suspected, int)

    def log_prior(self, kinds: Kinds) -> float:
        """The log probability of a history that follows a calm year."""
        return sum(np.log(self._chances(kinds[:year])[kind]) for year, kind in enumerate(kinds))

    def search(self, system: System, values: Array, precisions: Array) -> Histories:
        """Find the histories that explain some values (year, age) best."""
        paths = [_Path(0.0, (), np.zeros(0), lambda: (system.start_mean, system.start))]
        for year, precision in enumerate(precisions):
            checkpoint()
            branches = []
            for log_weight, kinds, probability, state in paths:
                expected = Expected(system, year, *state()[:2])
                # A year with no data says nothing about its kind, and its branches would crowd out others.
                for kind, chance in enumerate(self._chances(kinds) if precision.any() else [1]):
                    seen = Surprise(expected, values[year] - MEANS[kind], precision, self.covariances[kind])
                    total = log_weight + np.log(chance) + seen.log_likelihood
                    branches.append(
                        _Path(total, (*kinds, kind), np.append(probability, kind > 0), seen.corrected)
                    )
            branches.sort(key=lambda branch: -branch.log_weight)
            groups: dict[tuple[int, ...], list[_Path]] = {}
            for branch in branches:
                if branch.log_weight > branches[0].log_weight - _NEGLIGIBLE:
                    groups.setdefault(branch.kinds[-_RECENT:], []).append(branch)
            paths = [_merged(group)[0] for group in groups.values()][:_WIDTH]
        together, weights = _merged(paths)
        return Histories(np.array([path.kinds for path in paths]), weights, together.probability)

    def _chances(self, earlier: Kinds | tuple[int, ...]) -> Array:
        """The chance of each kind in the year after these."""
        chances = _CHANCES[max([*earlier[-1:], self.suspected[len(earlier)]])]
        if len(earlier) >= _LONG_RUN and all(earlier[-_LONG_RUN:]):
            # Otherwise a decade of slow improvement can pass for one long mild epidemic.
            chances = chances * [1, 0.1, 1, 1]
        return chances / chances.sum()


def _merged(paths: list[_Path]) -> tuple[_Path, Array]:
    """The first of some paths, carrying the weight of them all, and each one's share of that."""
    log_weights, _, probabilities, _ = zip(*paths, strict=True)
    total = np.logaddexp.reduce(log_weights)
    shares = np.exp(log_weights - total)
    return paths[0]._replace(log_weight=float(total), probability=shares @ probabilities), shares
