"""A scheme's predictive distribution: its nation's, times a ratio."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.marginals import Marginals
from stackmort.core.predictive import Components, Predictive
from stackmort.runtime.parallel import serial_blas

_COMPONENTS = 3000  # about how many pairs of the nation's and the ratio's components a density sums


@dataclass(frozen=True, eq=False, repr=False)
class Product(Predictive):
    """The nation's rates in the scheme's cells, times the ratio of a `RelativeFit`.

    Where the scheme has later years than the nation, the ratio depends on the nation's errors in them.
    """

    nation: Predictive
    fit: Any
    #: False fixes the ratio at what is expected.
    has_basis: bool = True

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        national = self.nation.sample(max(1, horizon + self._lag), draws, self._national(rng))
        ratio, labels = self.fit._projection, national["draw"].coords
        with serial_blas:
            log_rates, errors = self._in_own_cells(national.values, horizon)
            del national  # It is as large as the result.
            if self.has_basis:
                ratio.add_futures(log_rates, errors, *rng.spawn(1))
            else:
                log_rates += ratio.expected(horizon, errors)
        return self.label(log_rates).assign_coords(labels)

    def marginals(self, horizon: int) -> Components:
        ages, ratio = self.fit._ages, self.fit._projection
        with serial_blas:
            weights, (mean, variance) = ratio.weights, ratio.moments(horizon)
        expected = np.average(mean, 0, weights, keepdims=True)
        if not self.has_basis:
            weights, mean, variance = np.ones(1), expected, 0 * expected
        is_alike = not self._lag and np.count_nonzero(ages.shares) == len(ages.shares)
        parts = self.nation.marginals(horizon) if is_alike else []
        if parts and not any(np.ndim(share) for share, _ in parts):
            parts = [
                (share, replace(part, mean=ages(part.mean), sd=ages.shares @ (part.sd + 0 * part.mean)))
                for share, part in parts
            ]
        else:
            # Sums over ages, years that differ and weights by cell need more, so draws are smoothed.
            drawn = self.without_basis().sample(horizon, 2000, np.random.default_rng(self.fit.seed)).values
            parts = [(1.0, Marginals.from_draws(drawn - expected))]
        return [(share, _product(part, weights, mean, variance)) for share, part in parts]

    def centre(self, horizon: int) -> xr.DataArray:
        log_rates, errors = self._in_own_cells(
            self.nation.centre(max(1, horizon + self._lag)).values[None], horizon
        )
        return self.label((log_rates + self.fit._projection.expected(horizon, errors))[0])

    def past(self, *, shocks: bool) -> Array:
        baseline, (whole, lasting) = self.fit._baseline, self.fit._log_ratios
        return baseline.log_rates + whole if shocks else baseline.underlying + lasting

    def without_basis(self) -> Self:
        return replace(self, has_basis=False)

    @property
    def _lag(self) -> int:
        """By how many years the scheme's data end after the nation's."""
        return int(self.data.years[-1] - self.nation.data.years[-1])

    def _in_own_cells(self, national: Array, horizon: int) -> tuple[Array, Array]:
        """Draws of the nation's log rates at the scheme's ages and years, and the errors of unseen years."""
        baseline, lag, log_rates = self.fit._baseline, max(self._lag, 0), self.fit._ages(national)
        unseen = np.arange(-len(baseline.unseen), 0)
        errors = baseline.age_weights @ (log_rates[..., lag + unseen] - baseline.log_rates[:, unseen])
        if baseline.later.size:
            log_rates = np.dstack([np.tile(baseline.later, (len(log_rates), 1, 1)), log_rates])
        return np.ascontiguousarray(log_rates[..., lag : lag + horizon]), errors

    def _national(self, rng: np.random.Generator) -> np.random.Generator:
        """The nation's generator. In a joint forecast, all schemes of one nation get the same."""
        if not isinstance(rng, joint.JointGenerator):
            return rng
        key, loadings = self.fit._nation_in_panel
        nations = {
            peer.fit._nation_in_panel[0] or id(peer): peer.nation for peer in joint.peers(rng, Product)
        }
        place = replace(
            rng.place,
            loadings=loadings or rng.place.loadings,
            first_year=rng.place.first_year - self._lag,
            peers=tuple(nations.values()),
        )
        return joint.JointGenerator(place, place.stream(f"nation {key}") if key else rng)


def _product(nation: Marginals, chances: Array, mean: Array, variance: Array) -> Marginals:
    """The nation's rate times the ratio. Less likely scales meet fewer of the nation's components."""
    count = len(nation.mean)
    met = (chances * _COMPONENTS).astype(int).clip(16, count)
    row = np.hstack([np.arange(size) * count // size + n for n, size in enumerate(met)]) % count
    scale = np.arange(met.size).repeat(met)
    weights = np.ones(row.size) if nation.weights is None else nation.weights[row]
    return Marginals(
        nation.mean[row] + mean[scale],
        np.sqrt(np.broadcast_to(nation.sd, nation.mean.shape)[row] ** 2 + variance[scale]),
        None if nation.dispersion is None else nation.dispersion[row],
        weights * (chances / np.bincount(scale, weights))[scale],
    )
