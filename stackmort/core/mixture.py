"""A mixture of predictive distributions, in which each draw belongs to one member."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
import pandas as pd
import xarray as xr
from numpy.typing import NDArray
from scipy.special import logsumexp

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.predictive import Components, Predictive, Shifted
from stackmort.errors import require_choice


@dataclass(frozen=True, eq=False, repr=False)
class Mixture(Predictive):
    """Members with weights. A member with no weight is never asked to forecast."""

    #: Each member as it is mixed, at the ages of `data`.
    members: Mapping[str, Shifted]
    weights: pd.Series
    #: Each member as it would forecast alone.
    plain: Mapping[str, Predictive]
    #: The member that all the others are shifts of, if there is one. It is then drawn once for them all.
    anchor: str | None = None

    #: Whether the draws that name a member are that member's own.
    keeps_draws_whole: ClassVar[bool] = True

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        if self.anchor is not None:
            # Drawn first, the anchor meets the chance that it would alone, so comparisons with it are sharp.
            whole = joint.for_draws(rng, np.full(draws, True))
            log_rates = self.members[self.anchor].sample(horizon, draws, whole)
        others = [peer.weights for peer in joint.peers(rng, Mixture)]
        chosen = choose_members(self.weights, others, joint.even_points(rng, "member", draws))
        names = np.array(list(self.members))[chosen]
        if self.anchor is None:
            log_rates = self.label(np.empty((draws, self.data.ages.size, horizon)))
            for (name, member), stream in zip(
                self.members.items(), rng.spawn(len(self.members)), strict=True
            ):
                if count := int((rows := names == name).sum()):
                    log_rates.values[rows] = member.sample(horizon, count, joint.for_draws(stream, rows))
        else:
            shifts = {name: self.members[name].shift(horizon)[0] for name in set(names)}
            for future, name in zip(log_rates.values, names, strict=True):
                future += shifts[name]
        return log_rates.assign_coords(member=("draw", names))

    def marginals(self, horizon: int) -> Components:
        used = self._used(horizon)
        return [(w * share, part) for w, member in used for share, part in member.marginals(horizon)]

    def centre(self, horizon: int) -> xr.DataArray:
        return self.label(np.sum([w * one.centre(horizon).values for w, one in self._used(horizon)], axis=0))

    def past(self, *, shocks: bool) -> Array | None:
        tables = [(weight, member.past(shocks=shocks)) for weight, member in self._used(1)]
        known = [weight * table for weight, table in tables if table is not None]
        return np.sum(known, axis=0) if len(known) == len(tables) else None

    def log_density(self, deaths: Array, exposure: Array) -> Array:
        ages, horizon = deaths.shape
        terms = [
            np.log(np.atleast_2d(weight)[:ages]) + member.log_density(deaths, exposure)
            for weight, member in self._used(horizon)
        ]
        return logsumexp(terms, axis=0)

    @property
    def parts(self) -> dict[str, Predictive]:
        return dict(self.plain)

    def only(self, member: str, *, plain: bool = False) -> Predictive:
        require_choice("member", member, list(self.members))
        if plain:
            own = self.plain[member]
            return Shifted(own.data.sel(age=slice(*self.data.ages[[0, -1]])), own)
        return replace(self, weights=pd.Series(self.weights.index == member, self.weights.index, dtype=float))

    def _used(self, horizon: int) -> list[tuple[float | Array, Shifted]]:
        """The members that have weight, with that weight as a number or by (age, year)."""
        return [(weight, self.members[str(name)]) for name, weight in self.weights.items() if weight > 0]


def choose_members(weights: pd.Series, others: Sequence[pd.Series], points: Array) -> NDArray[np.int64]:
    """The position of a member for each point between zero and one.

    The weight that a member has in this and in all the `others` comes first, so that populations which share
    their points agree on the member as often as their weights allow. Evenly spaced points give each member
    its share of the draws to within two.
    """
    common = np.min([other.reindex(weights.index, fill_value=0) for other in (weights, *others)], axis=0)
    shares = np.concatenate([common, weights.to_numpy() - common])
    used = np.flatnonzero(shares > 0)
    return used[np.searchsorted(np.cumsum(shares[used])[:-1], points, side="right")] % weights.size
