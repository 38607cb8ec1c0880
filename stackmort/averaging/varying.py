"""A mixture whose weights vary by age and horizon."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.mixture import Mixture
from stackmort.core.predictive import Predictive, Shifted

_REFERENCE_DRAWS = 2000  # of a member that has all the weight in some cell
_TIE_BREAK = 1e-9  # so that a member with no spread still has ranks


@dataclass(frozen=True, eq=False, repr=False, kw_only=True)
class VaryingMixture(Mixture):
    """Each cell is a mixture with weights of its own, and `weights` are their mean.

    A draw cannot change its member from cell to cell without tearing. So it is drawn whole with the mean
    weights, and each of its values is then moved to the same quantile of its cell's own mixture. Its
    ``member`` is the one that it came from.
    """

    #: By (member, age, horizon). Other ages and longer horizons take the nearest.
    cell_weights: xr.DataArray

    keeps_draws_whole: ClassVar[bool] = False

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        log_rates = super().sample(horizon, draws, rng)
        used = self._used(horizon)
        # The quantiles come from draws of their own, so that a forecast of a few draws is right too.
        apart = np.random.default_rng(rng.integers(2**63))
        counts = np.array([100 + int(_REFERENCE_DRAWS * np.max(weight)) for weight, _ in used])
        reference = np.concatenate(
            [
                member.sample(horizon, int(n), apart).values
                for n, (_, member) in zip(counts, used, strict=True)
            ]
        )
        for values in (reference, log_rates.values):
            values += _TIE_BREAK * apart.standard_normal((len(values), 1, 1))
        drawn_with = np.repeat(self.weights[self.weights > 0].to_numpy() / counts, counts)
        shares = np.stack([weight for weight, _ in used], axis=-1) / counts
        for age, year in np.ndindex(shares.shape[:2]):
            cell = log_rates.values[:, age, year]
            wanted = np.repeat(shares[age, year], counts)
            cell[:] = _same_quantiles(cell, reference[:, age, year], drawn_with, wanted)
        return log_rates

    def only(self, member: str, *, plain: bool = False) -> Predictive:
        level = Mixture(self.data, self.members, self.weights, self.plain, self.anchor)
        return level.only(member, plain=plain)

    def _used(self, horizon: int) -> list[tuple[float | Array, Shifted]]:
        table = self.cell_weights.sel(age=self.data.ages, horizon=1 + np.arange(horizon), method="nearest")
        names = self.weights.index[self.weights > 0]
        return [(table.sel(member=name).values, self.members[name]) for name in names]


def _same_quantiles(values: Array, points: Array, old_masses: Array, new_masses: Array) -> Array:
    """Move `values` from one distribution on the `points` to another. Beyond them, distances are kept."""
    order = np.argsort(points)
    points = points[order]
    old, new = (np.cumsum(masses[order]) - masses[order] / 2 for masses in (old_masses, new_masses))
    beyond = values - np.clip(values, points[0], points[-1])
    return np.interp(np.interp(values, points, old), new, points) + beyond
