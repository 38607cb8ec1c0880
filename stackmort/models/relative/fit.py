"""A scheme's fit: its nation's fit, and the ratio between them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.excess import Excess
from stackmort.core.fit import Fit, fit_from_tree
from stackmort.core.forecast import JumpOff
from stackmort.core.joint import JointGenerator
from stackmort.core.marginals import Marginals
from stackmort.core.parallel import serial_blas
from stackmort.data import display
from stackmort.data.mortality_data import MortalityData
from stackmort.models.relative.ages import AgeMap, with_older_ages
from stackmort.models.relative.nation import Baseline
from stackmort.models.relative.projection import RatioProjection, root

_COMPONENTS = 3000  # about how many pairs of the nation's and the ratio's components a density sums


@dataclass(frozen=True, eq=False, repr=False)
class RelativeFit(Fit[Any]):
    """What `Relative.fit` returns.

    Its ``posterior`` holds ``ratio``, the scheme's rate over the nation's in the last year, by age.

    Attributes
    ----------
    nation
        The fit of the reference population.
    """

    nation: Fit
    _ages: AgeMap
    _baseline: Baseline
    _projection: RatioProjection
    #: The mean log ratio by (age, year), with and without what passes with its year.
    _log_ratios: Array
    #: In a panel, the nation's key and its rows of the loadings with which the nations are drawn together.
    _nation_key: str = ""
    _nation_loadings: Mapping[str, Array] | None = None
    _has_basis: bool = True

    def _without_basis(self) -> Self:
        """A fit whose forecasts have the same national futures, times the expected ratio."""
        return replace(self, _has_basis=False)

    def _under(self, member: str) -> Self:
        """The scheme beside one member of the nation's ensemble."""
        return replace(self, nation=self.nation._under(member))  # type: ignore[attr-defined]

    @cached_property
    def all_data(self) -> MortalityData:
        return with_older_ages(self.data, self.nation.all_data)

    @property
    def _lag(self) -> int:
        """By how many years the scheme's data end after the nation's."""
        return int(self.data.years[-1] - self.nation.data.years[-1])

    def _facts(self) -> list[tuple[str, str]]:
        data, *others = super()._facts()
        nation = self.nation.data
        extent = [nation.name, nation.sex, f"ages {display.age_range(nation)}", display.year_range(nation)]
        low, median, high = np.quantile(self._overall_ratio(), [0.025, 0.5, 0.975])
        ratio = f"{median:.2f} in {self.data.years[-1]} (95% interval {low:.2f} to {high:.2f})"
        return [data, ("Nation", ", ".join(filter(None, extent))), ("Ratio", ratio), *others]

    def _overall_ratio(self) -> Array:
        """Draws of the last year's ratio over all ages, weighted by the scheme's expected deaths."""
        return self.posterior["ratio"].values[0] @ self._baseline.age_weights[: self.data.ages.size]

    def _future_ratio(self, horizon: int, draws: int) -> xr.DataArray:
        """The same by (draw, year), in the years to come."""
        rng, unseen = np.random.default_rng(self.seed), self._baseline.unseen
        errors = rng.standard_normal((draws, len(unseen))) @ root(unseen).T
        ratios = self._label(np.exp(self._projection.sample(horizon, errors, rng)))
        return xr.dot(ratios, xr.DataArray(self._baseline.age_weights, dims="age"))

    def _expected_deaths(self) -> xr.DataArray:
        """The scheme's deaths at the nation's rates by (age, year), in the cells that were compared."""
        rates = np.exp(self._baseline.log_rates[: self.data.ages.size])
        return (self.data.exposure * rates).where(self.data.observed & self._baseline.compared)

    def _excess(self, horizon: int) -> Excess | None:
        return self.nation._excess(max(1, horizon + self._lag))

    def _drawn_apart(self) -> list[str]:
        return self.nation._drawn_apart()

    def _shift(self, jump_off: JumpOff) -> Array:
        shift = np.nan_to_num(super()._shift(jump_off))
        return np.pad(shift, ((0, self.all_data.ages.size - len(shift)), (0, 0)))

    def _draw_rates(
        self, horizon: int, draws: int, rng: np.random.Generator, jump_off: JumpOff
    ) -> xr.DataArray:
        log_rates, errors, labels = self._draw_nation(horizon, draws, rng)
        if self._has_basis:
            log_rates += self._projection.sample(horizon, errors, rng.spawn(1)[0])
        else:
            log_rates += self._projection.expected(horizon, errors)
        log_rates += self._shift(jump_off)
        return self._label(np.exp(log_rates, out=log_rates)).assign_coords(labels)

    def _draw_nation(
        self, horizon: int, draws: int, rng: np.random.Generator
    ) -> tuple[Array, Array, xr.Coordinates]:
        """The nation's log rates in the scheme's cells, the errors of its unseen years, and labels."""
        rates = self.nation._draw_rates(max(1, horizon + self._lag), draws, self._national(rng), "fitted")
        return *self._in_own_cells(np.log(rates.values), horizon), rates["draw"].coords

    def _in_own_cells(self, national: Array, horizon: int) -> tuple[Array, Array]:
        """Draws of the nation's log rates at the scheme's ages and years, and the errors of unseen years."""
        lag, later, log_rates = max(self._lag, 0), self._baseline.later[:, :horizon], self._ages(national)
        errors = self._baseline.errors(log_rates[:, :, :lag])
        if later.size:
            known = np.broadcast_to(later, (len(log_rates), *later.shape))
            log_rates = np.concatenate([known, log_rates], axis=-1)
        return np.ascontiguousarray(log_rates[:, :, lag : lag + horizon]), errors

    def _national(self, rng: np.random.Generator) -> np.random.Generator:
        """The nation's generator. In a joint forecast, all schemes of one nation get the same."""
        if not isinstance(rng, JointGenerator):
            return rng
        nations = {peer._nation_key or id(peer): peer.nation for peer in rng.place.peers}
        place = replace(
            rng.place,
            loadings=self._nation_loadings or rng.place.loadings,
            first_year=int(self.nation.data.years[-1]) + 1,
            peers=tuple(nations.values()),
        )
        return JointGenerator.at(
            place, place.stream(f"nation {self._nation_key}") if self._nation_key else rng
        )

    def _mixture(self, horizon: int, jump_off: JumpOff = "fitted") -> list[tuple[float, Marginals]]:
        projection = self._projection
        with serial_blas:
            mean, variance = projection.moments(horizon)
            weights, parts = projection.weights, self._national_mixture(horizon)
        if not self._has_basis:
            mean, variance, weights = np.tensordot(weights, mean, 1)[None], 0 * variance[:1], np.ones(1)
        mean = mean + self._shift(jump_off)
        return [(share, _product(part, weights, mean, variance)) for share, part in parts]

    def _central_log_rates(self, horizon: int, jump_off: JumpOff = "fitted") -> xr.DataArray:
        national = self.nation._central_log_rates(max(1, horizon + self._lag)).values[None]
        log_rates, errors = self._in_own_cells(national, horizon)
        log_rates += self._projection.expected(horizon, errors) + self._shift(jump_off)
        return self._label(log_rates).isel(draw=0, drop=True).rename("log_rates")

    def _national_mixture(self, horizon: int) -> list[tuple[float, Marginals]]:
        """The nation's marginals in the scheme's cells, with the ratio's response to its unseen years."""
        sources, later = self._ages.sources, self._baseline.later[:, :horizon]
        if sources is None or self._lag > 0:
            # Sums over ages and links between years need more than marginals, so draws are smoothed.
            log_rates, errors, _ = self._draw_nation(horizon, 2000, np.random.default_rng(self.seed))
            response = self._projection.expected(horizon, errors) - self._projection.expected(
                horizon, 0 * errors[:1]
            )
            return [(1.0, Marginals.from_draws(log_rates + response))]
        if later.shape[1] == horizon:
            return [(1.0, Marginals(later[None], np.zeros(1)))]
        parts = []
        for share, part in self.nation._mixture(horizon + self._lag):
            mean, sd = self._ages(part.mean), np.broadcast_to(part.sd, part.mean.shape)[:, sources]
            parts.append((share, _after(later, replace(part, mean=mean, sd=sd))))
        return parts

    def _to_tree(self) -> xr.DataTree:
        tree = super()._to_tree()
        tree["nation"] = self.nation._to_tree()
        tree["ages"], tree["baseline"] = self._ages.to_dataset(), self._baseline.to_dataset()
        tree["projection"] = self._projection.to_dataset()
        tree["fitted"] = xr.Dataset({"log_ratio": (("part", "age", "year"), self._log_ratios)})
        loadings = {kind: row.tolist() for kind, row in (self._nation_loadings or {}).items()}
        tree.attrs["nation_in_panel"] = json.dumps([self._nation_key, loadings])
        return tree

    @classmethod
    def _from_tree(cls, tree: xr.DataTree, **more: object) -> Self:
        key, loadings = json.loads(tree.attrs["nation_in_panel"])
        return super()._from_tree(
            tree,
            nation=fit_from_tree(tree.children["nation"]),
            _ages=AgeMap.from_dataset(tree["ages"].to_dataset()),
            _baseline=Baseline.from_dataset(tree["baseline"].to_dataset()),
            _projection=RatioProjection.from_dataset(tree["projection"].to_dataset()),
            _log_ratios=tree["fitted"].to_dataset()["log_ratio"].values,
            _nation_key=key,
            _nation_loadings={kind: np.array(row) for kind, row in loadings.items()} or None,
        )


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
