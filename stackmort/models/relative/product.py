"""A scheme's predictive distribution: its nation's, times a ratio."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.marginals import Marginals
from stackmort.core.predictive import Components, Predictive
from stackmort.models.relative.ages import AgeMap
from stackmort.models.relative.nation import Baseline
from stackmort.models.relative.projection import RatioProjection
from stackmort.runtime.parallel import serial_blas

_COMPONENTS = 3000  # about how many pairs of the nation's and the ratio's components a density sums


@dataclass(frozen=True, eq=False, repr=False)
class Product(Predictive):
    """The nation's rates in the scheme's cells, times the ratio.

    Where the scheme has later years than the nation, the ratio depends on the nation's errors in them.
    """

    nation: Predictive
    ages: AgeMap
    baseline: Baseline
    ratio: RatioProjection
    #: The mean log ratio by (age, fitted year), with and without what passes with its year.
    log_ratios: Array
    #: In a panel, the nation's key and its rows of the loadings with which the nations are drawn together.
    nation_key: str
    nation_loadings: Mapping[str, Array] | None
    #: False fixes the ratio at what is expected.
    has_basis: bool
    seed: int

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        national = self.nation.sample(self._national_horizon(horizon), draws, self._national(rng))
        with serial_blas:
            log_rates, errors = self._in_own_cells(national.values, horizon)
            if self.has_basis:
                log_rates += self.ratio.sample(horizon, errors, rng.spawn(1)[0])
            else:
                log_rates += self.ratio.expected(horizon, errors)
        return self.label(log_rates).assign_coords(national["draw"].coords)

    def marginals(self, horizon: int) -> Components:
        with serial_blas:
            mean, variance = self.ratio.moments(horizon)
            weights, parts = self.ratio.weights, self._national_marginals(horizon)
        if not self.has_basis:
            mean, variance, weights = np.tensordot(weights, mean, 1)[None], 0 * variance[:1], np.ones(1)
        return [(share, _product(part, weights, mean, variance)) for share, part in parts]

    def centre(self, horizon: int) -> xr.DataArray:
        national = self.nation.centre(self._national_horizon(horizon)).values[None]
        log_rates, errors = self._in_own_cells(national, horizon)
        return self.label((log_rates + self.ratio.expected(horizon, errors))[0])

    def past(self, *, shocks: bool) -> Array:
        if shocks:
            return self.baseline.log_rates + self.log_ratios[0]
        return self.baseline.underlying + self.log_ratios[1]

    def without_basis(self) -> Self:
        return replace(self, has_basis=False)

    @property
    def _lag(self) -> int:
        """By how many years the scheme's data end after the nation's."""
        return int(self.data.years[-1] - self.nation.data.years[-1])

    def _national_horizon(self, horizon: int) -> int:
        return max(1, horizon + self._lag)

    def _in_own_cells(self, national: Array, horizon: int) -> tuple[Array, Array]:
        """Draws of the nation's log rates at the scheme's ages and years, and the errors of unseen years."""
        lag, later, log_rates = max(self._lag, 0), self.baseline.later[:, :horizon], self.ages(national)
        errors = self.baseline.errors(log_rates[:, :, :lag])
        if later.size:
            known = np.broadcast_to(later, (len(log_rates), *later.shape))
            log_rates = np.concatenate([known, log_rates], axis=-1)
        return np.ascontiguousarray(log_rates[:, :, lag : lag + horizon]), errors

    def _national(self, rng: np.random.Generator) -> np.random.Generator:
        """The nation's generator. In a joint forecast, all schemes of one nation get the same."""
        if not isinstance(rng, joint.JointGenerator):
            return rng
        nations = {peer.nation_key or id(peer): peer.nation for peer in joint.peers(rng, Product)}
        place = replace(
            rng.place,
            loadings=self.nation_loadings or rng.place.loadings,
            first_year=int(self.nation.data.years[-1]) + 1,
            peers=tuple(nations.values()),
        )
        own = place.stream(f"nation {self.nation_key}") if self.nation_key else rng
        return joint.JointGenerator.at(place, own)

    def _national_marginals(self, horizon: int) -> Components:
        """The nation's marginals in the scheme's cells, with the ratio's response to its unseen years."""
        sources, later = self.ages.sources, self.baseline.later[:, :horizon]
        if later.shape[1] == horizon:
            return [(1.0, Marginals(later[None], np.zeros(1)))]
        parts = [] if sources is None or self._lag > 0 else self.nation.marginals(horizon + self._lag)
        if not parts or any(np.ndim(share) for share, _ in parts):
            # Sums over ages, links between years and weights by cell need more, so draws are smoothed.
            drawn = self.without_basis().sample(horizon, 2000, np.random.default_rng(self.seed)).values
            no_errors = np.zeros((1, len(self.baseline.unseen)))
            return [(1.0, Marginals.from_draws(drawn - self.ratio.expected(horizon, no_errors)))]
        return [
            (
                share,
                _after(
                    later,
                    replace(
                        part,
                        mean=self.ages(part.mean),
                        sd=np.broadcast_to(part.sd, part.mean.shape)[:, sources],
                    ),
                ),
            )
            for share, part in parts
        ]


def _after(known: Array, marginals: Marginals) -> Marginals:
    """The marginals with years of `known` log rates, by (age, year), put before theirs."""
    if not known.size:
        return marginals
    mean, variance = marginals.mean, marginals.sd**2
    if marginals.dispersion is not None:
        # The gamma factor would reach the known years too, so it becomes the lognormal of its moments.
        extra = np.log1p(1 / marginals.dispersion)[:, None, None]
        mean, variance = mean - extra / 2, variance + extra
    known = np.broadcast_to(known, (len(mean), *known.shape))
    sd = np.concatenate([0 * known, np.sqrt(variance)], axis=-1)
    return Marginals(np.concatenate([known, mean], axis=-1), sd, weights=marginals.weights)


def _product(nation: Marginals, chances: Array, mean: Array, variance: Array) -> Marginals:
    """The nation's rate times the ratio. Less likely scales meet fewer of the nation's components."""
    count = len(nation.mean)
    national_weights = np.full(count, 1 / count) if nation.weights is None else nation.weights
    rows, scales, weights = [], [], []
    for index, chance in enumerate(chances):
        met = min(count, max(16, int(chance * _COMPONENTS)))
        rows.append((np.arange(met) * count // met + index) % count)
        scales.append(np.full(met, index))
        weights.append(chance * national_weights[rows[-1]] / national_weights[rows[-1]].sum())
    row, scale = np.concatenate(rows), np.concatenate(scales)
    return Marginals(
        nation.mean[row] + mean[scale],
        np.sqrt(np.broadcast_to(nation.sd, nation.mean.shape)[row] ** 2 + variance[scale]),
        None if nation.dispersion is None else nation.dispersion[row],
        np.concatenate(weights),
    )
