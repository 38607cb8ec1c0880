"""A scheme's fit: its nation's fit, and the ratio between them."""

import json
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from stackmort.arrays import Array
from stackmort.core.fit import Fields, Fit, fit_from_tree, fit_to_tree, from_observed
from stackmort.core.forecast import JumpOff
from stackmort.core.predictive import Predictive
from stackmort.models.relative.ages import AgeMap, with_older_ages
from stackmort.models.relative.nation import Baseline
from stackmort.models.relative.product import Product
from stackmort.models.relative.projection import RatioProjection, root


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
    # The fields of its `Product`.
    _ages: AgeMap
    _baseline: Baseline
    _projection: RatioProjection
    _log_ratios: Array
    _nation_key: str = ""
    _nation_loadings: Mapping[str, Array] | None = None
    _has_basis: bool = True

    def distribution(self, jump_off: JumpOff = "fitted") -> Predictive:
        nation = self.nation.distribution()
        ratio = self._ages, self._baseline, self._projection, self._log_ratios
        rest = self._nation_key, self._nation_loadings, self._has_basis, self.seed
        product = Product(with_older_ages(self.data, nation.data), nation, *ratio, *rest)
        return product if jump_off == "fitted" else from_observed(self, product)

    def facts(self) -> list[tuple[str, str]]:
        data, *others = super().facts()
        low, median, high = np.quantile(overall_ratio(self), [0.025, 0.5, 0.975])
        ratio = f"{median:.2f} in {self.data.years[-1]} (95% interval {low:.2f} to {high:.2f})"
        return [data, ("Nation", self.nation.facts()[0][1]), ("Ratio", ratio), *others]

    def save_parts(self, tree: xr.DataTree) -> None:
        tree["nation"] = fit_to_tree(self.nation)
        tree["ages"], tree["baseline"] = self._ages.to_dataset(), self._baseline.to_dataset()
        tree["projection"] = self._projection.to_dataset()
        tree["fitted"] = xr.Dataset({"log_ratio": (("part", "age", "year"), self._log_ratios)})
        loadings = {kind: row.tolist() for kind, row in (self._nation_loadings or {}).items()}
        tree.attrs["nation_in_panel"] = json.dumps([self._nation_key, loadings])


def overall_ratio(fit: RelativeFit) -> Array:
    """Draws of the last year's ratio over all ages, weighted by the scheme's expected deaths."""
    return fit.posterior["ratio"].values[0] @ fit._baseline.age_weights[: fit.data.ages.size]


def future_ratio(fit: RelativeFit, horizon: int, draws: int) -> xr.DataArray:
    """The `overall_ratio` by (draw, year), in the years to come."""
    rng, unseen = np.random.default_rng(fit.seed), fit._baseline.unseen
    errors = rng.standard_normal((draws, len(unseen))) @ root(unseen).T
    ratios = fit.distribution().label(np.exp(fit._projection.sample(horizon, errors, rng)))
    return xr.dot(ratios, xr.DataArray(fit._baseline.age_weights, dims="age"))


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


def load_nation(fields: Fields, tree: xr.DataTree) -> RelativeFit:
    """The `restore` of a scheme."""
    key, loadings = json.loads(tree.attrs["nation_in_panel"])
    return RelativeFit(
        *fields,
        fit_from_tree(tree.children["nation"]),
        AgeMap.from_dataset(tree["ages"].to_dataset()),
        Baseline.from_dataset(tree["baseline"].to_dataset()),
        RatioProjection.from_dataset(tree["projection"].to_dataset()),
        tree["fitted"].to_dataset()["log_ratio"].values,
        key,
        {kind: np.array(row) for kind, row in loadings.items()} or None,
    )
