"""A scheme's fit, and its predictive distribution: its nation's, times a ratio."""

import json
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core import joint
from stackmort.core.fit import Fields, Fit, fit_from_tree, fit_to_tree, from_observed
from stackmort.core.forecast import JumpOff
from stackmort.core.marginals import Marginals
from stackmort.core.predictive import Components, Predictive
from stackmort.models.relative.ages import AgeMap, with_older_ages
from stackmort.models.relative.nation import Baseline
from stackmort.models.relative.projection import RatioProjection, root
from stackmort.runtime.parallel import serial_blas

_GROUPS = ("ages", "baseline", "projection", "fitted")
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
    # What its `Product` is made of.
    _ages: AgeMap
    _baseline: Baseline
    _projection: RatioProjection
    #: The mean log ratio by (age, fitted year), with and without what passes with its year.
    _log_ratios: Array
    #: In a panel, the nation's key, and its rows of the loadings with which the nations are drawn together.
    _nation_in_panel: tuple[str, Any] = ("", None)

    def distribution(self, jump_off: JumpOff = "fitted") -> Predictive:
        nation = self.nation.distribution()
        product = Product(with_older_ages(self.data, nation.data), nation, self)
        return product if jump_off == "fitted" else from_observed(self, product)

    def facts(self) -> list[tuple[str, str]]:
        data, *others = super().facts()
        low, median, high = np.quantile(overall_ratio(self), [0.025, 0.5, 0.975])
        ratio = f"{median:.2f} in {self.data.years[-1]} (95% interval {low:.2f} to {high:.2f})"
        return [data, ("Nation", self.nation.facts()[0][1]), ("Ratio", ratio), *others]

    def save_parts(self, tree: xr.DataTree) -> None:
        tree["nation"] = fit_to_tree(self.nation)
        parts = [one._asdict() for one in (self._ages, self._baseline, self._projection)]
        for group, arrays in zip(_GROUPS, [*parts, {"log_ratio": self._log_ratios}], strict=True):
            tree[group] = xr.Dataset(
                {
                    name: ([f"{name}_{n}" for n in range(np.ndim(one))], np.array(one))
                    for name, one in arrays.items()
                }
            )
        tree.attrs["nation_in_panel"] = json.dumps(self._nation_in_panel)


def overall_ratio(fit: RelativeFit) -> Array:
    """Draws of the last year's ratio over all ages, weighted by the scheme's expected deaths."""
    return fit.posterior["ratio"].values[0] @ fit._baseline.age_weights[: fit.data.ages.size]


def future_ratio(fit: RelativeFit, horizon: int, draws: int) -> xr.DataArray:
    """The `overall_ratio` by (draw, year), in the years to come."""
    rng = np.random.default_rng(fit.seed)
    unseen = fit._baseline.unseen
    errors = rng.standard_normal((draws, len(unseen))) @ root(unseen).T
    log_ratios = np.zeros((draws, fit.all_data.ages.size, horizon))
    fit._projection.add_futures(log_ratios, errors, rng)
    ratios = fit._baseline.age_weights @ np.exp(log_ratios)
    return xr.DataArray(ratios, {"draw": range(draws), "year": fit.data.years[-1] + 1 + np.arange(horizon)})


def expected_deaths(fit: RelativeFit) -> xr.DataArray:
    """The scheme's deaths at the nation's rates by (age, year), in the cells that were compared.

    The coordinate ``place`` is the mean age at death in each interval of age.
    """
    data, ages = fit.data, slice(fit.data.ages.size)
    expected = (data.exposure * np.exp(fit._baseline.log_rates[ages])).where(
        data.observed & fit._baseline.compared
    )
    return expected.assign_coords(place=("age", fit._ages.places[ages]))


def by_amounts(fit: RelativeFit) -> tuple[float, float] | None:
    """The actual and the `expected_deaths`, with each life weighted by its pension; None with no pensions."""
    counts = fit.data.groups.by_amounts if fit.data.groups else None
    return None if counts is None else compared_counts(fit, counts)


def compared_counts(fit: RelativeFit, counts: Array) -> tuple[float, float]:
    """The actual and the `expected_deaths` of some lives, from their (deaths or exposure, age, year)."""
    rates = (expected_deaths(fit) / fit.data.exposure).values
    return float(counts[0][np.isfinite(rates)].sum()), float(np.nansum(counts[1] * rates))


def load_scheme(fields: Fields, tree: xr.DataTree) -> RelativeFit:
    """The `restore` of a scheme."""
    ages, baseline, projection, fitted = (
        {str(name): one.values for name, one in tree[group].items()} for group in _GROUPS
    )
    key, loadings = json.loads(tree.attrs["nation_in_panel"])
    holder = tree if "nation" in tree else tree.root[f"population_{tree.attrs['nation_with']}"]
    parts = AgeMap(**ages), Baseline(**baseline), RatioProjection(**projection), fitted["log_ratio"]  # type: ignore[arg-type]
    return RelativeFit(*fields, fit_from_tree(holder.children["nation"]), *parts, (key, loadings))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False, repr=False)
class Product(Predictive):
    """The nation's rates in the scheme's cells, times the ratio of a `RelativeFit`.

    Where the scheme has later years than the nation, the ratio depends on the nation's errors in them.
    """

    nation: Predictive
    fit: RelativeFit
    #: False fixes the ratio at what is expected.
    has_basis: bool = True

    def sample(self, horizon: int, draws: int, rng: np.random.Generator) -> xr.DataArray:
        national = self.nation.sample(max(1, horizon + self._lag), draws, self._national(rng))
        ratio = self.fit._projection
        labels = national["draw"].coords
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
        weights = ratio.weights
        with serial_blas:
            mean, variance = ratio.moments(horizon)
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
        baseline = self.fit._baseline
        whole, lasting = self.fit._log_ratios
        return baseline.log_rates + whole if shocks else baseline.underlying + lasting

    def without_basis(self) -> Self:
        return replace(self, has_basis=False)

    @property
    def _lag(self) -> int:
        """By how many years the scheme's data end after the nation's."""
        return int(self.data.years[-1] - self.nation.data.years[-1])

    def _in_own_cells(self, national: Array, horizon: int) -> tuple[Array, Array]:
        """Draws of the nation's log rates at the scheme's ages and years, and the errors of unseen years."""
        baseline = self.fit._baseline
        lag = max(self._lag, 0)
        log_rates = self.fit._ages(national)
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
