"""A fitted ensemble: its members' fits, their weights, and the mixture that they forecast."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from stackmort.averaging.rules import resampled_weights
from stackmort.averaging.validation import density_table, validation_scores
from stackmort.core.fit import Fit, JumpOff, fit_from_tree
from stackmort.core.likelihood import Array
from stackmort.data.display import html_table
from stackmort.errors import InputError, require_choice

if TYPE_CHECKING:
    from stackmort.averaging.ensemble import Ensemble


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleFit(Fit):
    """What `Ensemble.fit` returns. Its ``posterior`` holds only the weights; see each member's for more.

    Attributes
    ----------
    members
        Each member's fit to all the data, by name.
    all_weights
        The weights under every rule that these fits allow: a row for each member, a column for each rule.
    validation_density
        Log densities of the held-out deaths by (member, origin, age, year); None with no validation.
    member_diagnostics
        A row for every fit that was run, validation fits included: model, years, ``ok`` and its figures.
    left_out
        The reason for each member that failed or did not suit the data.
    """

    model: "Ensemble"
    members: Mapping[str, Fit]
    all_weights: pd.DataFrame
    validation_density: xr.DataArray | None
    member_diagnostics: pd.DataFrame
    left_out: Mapping[str, str]

    @property
    def weights(self) -> pd.Series:
        """The weights that the forecast uses, by member name."""
        return self.all_weights[self.model.weighting].rename("weight")

    @property
    def prior_weights(self) -> pd.Series:
        """What ``"steady"`` starts from: the ensemble's prior weights, shared among the members left."""
        return self.model._prior(list(self.members)).rename("prior_weight")

    @property
    def validation_scores(self) -> pd.DataFrame:
        """Each member's mean held-out log density and gap to the best, with standard errors over years."""
        return validation_scores(self._validation_table())

    def reweighted(self, weighting: str) -> Self:
        """The same fits under another of the rules in `all_weights`."""
        require_choice("weighting", weighting, list(self.all_weights))
        weight = self.posterior["weight"].copy(data=self.all_weights[weighting].to_numpy()[None, None])
        return replace(self, model=replace(self.model, weighting=weighting), posterior=weight.to_dataset())

    def resampled_weights(self, weighting: str = "stacking", *, replicates: int = 200) -> pd.DataFrame:
        """How sure the weights are: a row of weights for each reweighting of the validation years."""
        require_choice("weighting", weighting, ("stacking", "steady", "pseudo-bma"))
        table = self._validation_table()
        return resampled_weights(table, weighting, self.prior_weights, replicates=replicates, seed=self.seed)

    def __repr__(self) -> str:
        table = self.all_weights.to_string(float_format="{:.3f}".format, index_names=False)
        return f"{super().__repr__()}\nWeights (the forecast uses {self.model.weighting}):\n{table}"

    def _repr_html_(self) -> str:
        rows = [(name, *(f"{weight:.3f}" for weight in row)) for name, *row in self.all_weights.itertuples()]
        caption = f"Weights (the forecast uses {self.model.weighting})"
        return super()._repr_html_() + html_table(caption, rows, ("Model", *self.all_weights.columns))

    def _validation_table(self) -> pd.DataFrame:
        if self.validation_density is None:
            raise InputError(
                "This ensemble was fitted with no validation. Give it validation=LeaveFutureOut()."
            )
        return density_table(self.validation_density)

    def _draw_rates(
        self, horizon: int, draws: int, rng: np.random.Generator, jump_off: JumpOff
    ) -> xr.DataArray:
        # Evenly spaced points give each member its share of the draws to within one.
        points = (rng.uniform() + np.arange(draws)) / draws
        chosen = rng.permutation(np.searchsorted(self.weights.cumsum().to_numpy()[:-1], points, side="right"))
        rates = np.empty((draws, self.data.ages.size, horizon))
        for index, (member, stream) in enumerate(
            zip(self.members.values(), rng.spawn(len(self.members)), strict=True)
        ):
            if count := int((chosen == index).sum()):
                rates[chosen == index] = member._draw_rates(horizon, count, stream, jump_off).values
        return self._label(rates).assign_coords(member=("draw", np.array(list(self.members))[chosen]))

    def _log_density(self, deaths: Array, exposure: Array, jump_off: JumpOff = "fitted") -> Array:
        terms = [
            np.log(weight) + self.members[str(name)]._log_density(deaths, exposure, jump_off)
            for name, weight in self.weights.items()
            if weight > 0
        ]
        return logsumexp(terms, axis=0)

    def _to_tree(self) -> xr.DataTree:
        tree = super()._to_tree()
        tree.attrs["left_out"] = json.dumps(dict(self.left_out))
        tree.attrs["member_diagnostics"] = json.dumps(self.member_diagnostics.to_dict("list"))
        labels = {"member": list(self.members), "weighting": list(self.all_weights.columns)}
        tree["weights"] = xr.Dataset({"weight": (tuple(labels), self.all_weights.to_numpy())}, labels)
        if self.validation_density is not None:
            tree["validation"] = self.validation_density.to_dataset(name="log_density")
        # Groups are numbered, because a member's name may hold characters that netCDF does not allow.
        for index, member in enumerate(self.members.values()):
            tree[f"member_{index}"] = member._to_tree()
        return tree

    @classmethod
    def _from_tree(cls, tree: xr.DataTree, **more: object) -> Self:
        weights = tree["weights"].to_dataset()
        names = weights["member"].values.tolist()
        return super()._from_tree(
            tree,
            members={
                name: fit_from_tree(tree.children[f"member_{index}"]) for index, name in enumerate(names)
            },
            all_weights=pd.DataFrame(
                weights["weight"].values, pd.Index(names, name="model"), weights["weighting"].values.tolist()
            ),
            validation_density=tree["validation"].to_dataset()["log_density"]
            if "validation" in tree
            else None,
            member_diagnostics=pd.DataFrame(json.loads(tree.attrs["member_diagnostics"])),
            left_out=json.loads(tree.attrs["left_out"]),
        )
