"""A scheme's fit: its nation's fit, and the ratio between them."""

import json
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

_GROUPS = ("ages", "baseline", "projection", "fitted")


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
        parts = self._ages, self._baseline, self._projection
        for group, arrays in zip(
            _GROUPS, [*(one._asdict() for one in parts), {"log_ratio": self._log_ratios}], strict=True
        ):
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
    rng, unseen = np.random.default_rng(fit.seed), fit._baseline.unseen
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
