"""Passing shocks: epidemics and wars, which raise the rates of a year and leave its trend alone.

Each year is calm or has a shock of one of three sizes, which makes a heavy-tailed mixture. The kinds follow a
Markov chain, because shocks come in runs. Given the kinds the model is Gaussian, so a search can follow the
likeliest histories through the years with one filter each.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import softmax

from stackmort.arrays import Array
from stackmort.models.smooth_apc import ages as axis
from stackmort.models.smooth_apc.constants import Field
from stackmort.models.smooth_apc.kalman import Observations, System, Whitening, gain_of
from stackmort.runtime.parallel import checkpoint

Kinds = NDArray[np.int64]

# The years that the other constants are learned from hold no pandemic or war, so these are set by judgement.
_MEANS = np.array([0.0, 0.1, 0.15, 0.3])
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


@dataclass(frozen=True)
class Shocks:
    """The mean and the covariance over age of each kind of year. Kind 0 is calm."""

    means: Array
    covariances: Array
    #: The positions of the years in which a shock is as likely as after another.
    suspects: Kinds

    @classmethod
    def at(cls, age: Array, suspected: ArrayLike = ()) -> "Shocks":
        """The shocks of these ages, given for each year whether one is suspected."""
        return cls(
            _MEANS, np.array([axis.covariance(age, field) for field in _FIELDS]), np.flatnonzero(suspected)
        )

    def log_prior(self, kinds: Kinds) -> float:
        """The log probability of a history that follows a calm year."""
        return sum(np.log(self.chances(kinds[:year])[kind]) for year, kind in enumerate(kinds))

    def chances(self, earlier: Kinds | tuple[int, ...]) -> Array:
        """The chance of each kind in the year after these."""
        chances = _CHANCES[max(earlier[-1] if len(earlier) else 0, int(len(earlier) in self.suspects))]
        if len(earlier) >= _LONG_RUN and all(earlier[-_LONG_RUN:]):
            # Otherwise a decade of slow improvement can pass for one long mild epidemic.
            chances = chances * [1, 0.1, 1, 1]
        return chances / chances.sum()

    def allow_for(self, observations: Observations, kinds: Kinds) -> Observations:
        """The observations as a system without shocks should see them."""
        values = observations.values - self.means[kinds, None]
        return Observations(values, observations.precision, self.covariances[kinds])


@dataclass(frozen=True)
class Histories:
    """The likeliest `kinds` (history, year), their `weights`, and each year's chance of a shock."""

    kinds: Kinds
    weights: Array
    probability: Array


@dataclass(frozen=True)
class _Path:
    kinds: tuple[int, ...]
    log_weight: float
    probability: Array
    mean: Array
    covariance: Array


@dataclass(frozen=True)
class _Branch(_Path):
    """A path that has moved on by a year of one kind, before that year's data correct its state."""

    cross: Array
    whitening: Whitening
    error: Array


def search(system: System, observations: Observations, shocks: Shocks) -> Histories:
    """Find the histories that explain the observations best."""
    paths = [_Path((), 0.0, np.zeros(0), system.start_mean, system.start)]
    for year in range(len(observations.values)):
        checkpoint()
        branches = [branch for path in paths for branch in _branch(path, year, system, observations, shocks)]
        branches.sort(key=lambda branch: -branch.log_weight)
        groups: dict[tuple[int, ...], list[_Branch]] = {}
        for branch in branches:
            if branch.log_weight > branches[0].log_weight - _NEGLIGIBLE:
                groups.setdefault(branch.kinds[-_RECENT:], []).append(branch)
        paths = [_merge(group) for group in list(groups.values())[:_WIDTH]]
    weights = softmax([path.log_weight for path in paths])
    kinds = np.array([path.kinds for path in paths])
    return Histories(kinds, weights, weights @ np.array([path.probability for path in paths]))


def _branch(
    path: _Path, year: int, system: System, observations: Observations, shocks: Shocks
) -> Iterator[_Branch]:
    state = system.transition @ path.mean + system.intercept, system.predict(path.covariance, year)
    cross, spread = system.observe(state[1])
    error, precision = observations.values[year] - system.loading @ state[0], observations.precision[year]
    # A year with no data says nothing about its kind, and its branches would crowd the others out.
    for kind, chance in enumerate(shocks.chances(path.kinds) if precision.any() else [1]):
        whitening = Whitening.of(spread + shocks.covariances[kind], precision)
        white = whitening @ (error - shocks.means[kind])
        log_weight = path.log_weight + np.log(chance) + whitening.log_scale - white @ white / 2
        probability = np.append(path.probability, kind > 0)
        yield _Branch((*path.kinds, kind), log_weight, probability, *state, cross, whitening, white)


def _merge(group: list[_Branch]) -> _Path:
    """The best of a group, updated by the year's data, and carrying the weight of them all."""
    best, log_weights = group[0], np.array([branch.log_weight for branch in group])
    probability = softmax(log_weights) @ [branch.probability for branch in group]
    gain = gain_of(best.cross, best.whitening.matrix())
    state = best.mean + gain @ best.error, best.covariance - gain @ gain.T
    return _Path(best.kinds, np.logaddexp.reduce(log_weights), probability, *state)
