"""A fitted ensemble: its members' fits, their weights, and the mixture that they forecast."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp

from stackmort.arrays import Array
from stackmort.averaging.choice import choose_members
from stackmort.averaging.pools import Pool, make_pool
from stackmort.averaging.rules import RULES, Evidence, Rule, Weighting, as_rule
from stackmort.averaging.validation import LeaveFutureOut, density_table, validation_scores
from stackmort.core import joint
from stackmort.core.excess import Excess
from stackmort.core.fit import Fit, fit_from_tree
from stackmort.core.forecast import JumpOff
from stackmort.core.marginals import Marginals
from stackmort.core.options import SavedFunction
from stackmort.data.display import html_table
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError, require_choice


@dataclass(frozen=True, eq=False, repr=False)
class EnsembleFit(Fit[Any]):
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

    members: Mapping[str, Fit]
    all_weights: pd.DataFrame
    validation_density: xr.DataArray | None
    member_diagnostics: pd.DataFrame
    left_out: Mapping[str, str]

    @property
    def weighting(self) -> str:
        """The name of the rule that the forecast uses: a column of `all_weights`."""
        return as_rule(self.model.weighting).name

    @property
    def weights(self) -> pd.Series:
        """The weights that the forecast uses, by member name."""
        return self.all_weights[self.weighting].rename("weight")

    @property
    def prior_weights(self) -> pd.Series:
        """What ``"steady"`` starts from: the ensemble's prior weights, shared among the members left."""
        return self.model._prior(list(self.members)).rename("prior_weight")

    @property
    def validation_scores(self) -> pd.DataFrame:
        """Each member's mean held-out log density and gap to the best, with standard errors over years."""
        return validation_scores(self._validation_table())

    def reweighted(self, weighting: Weighting) -> Self:
        """The same fits under another of the rules in `all_weights`, or under a function of your own."""
        table = self.all_weights
        if callable(weighting):
            rule = as_rule(weighting)
            table = table.assign(**{rule.name: rule.weigh(self._evidence())})
        else:
            require_choice("weighting", weighting, list(table))
        model = replace(self.model, weighting=self._weighting_called(weighting))
        weights = table[as_rule(model.weighting).name].to_numpy()
        posterior = self.posterior["weight"].copy(data=weights[None, None]).to_dataset()
        return replace(self, model=model, posterior=posterior, all_weights=table)

    def resampled_weights(self, weighting: Weighting = "stacking", *, replicates: int = 200) -> pd.DataFrame:
        """How sure the weights are: a row of weights for each reweighting of the validation years."""
        if not callable(weighting):
            names = [name for name in {**RULES, **self.all_weights} if self._rule_called(name).resamples]
            require_choice("weighting", weighting, names)
        return self._rule_called(weighting).resampled(self._evidence(), replicates)

    def __repr__(self) -> str:
        table = self.all_weights.to_string(float_format="{:.3f}".format, index_names=False)
        return f"{super().__repr__()}\nWeights (the forecast uses {self.weighting}):\n{table}"

    def _repr_html_(self) -> str:
        rows = [(name, *(f"{weight:.3f}" for weight in row)) for name, *row in self.all_weights.itertuples()]
        caption = f"Weights (the forecast uses {self.weighting})"
        return super()._repr_html_() + html_table(caption, rows, ("Model", *self.all_weights.columns))

    def _validation_table(self) -> pd.DataFrame:
        if self.validation_density is None:
            raise InputError(
                "This ensemble was fitted with no validation. Give it validation=LeaveFutureOut()."
            )
        return density_table(self.validation_density)

    def _evidence(self) -> Evidence:
        table, strength = self._validation_table(), self.model.prior_strength
        return Evidence(list(self.members), self.seed, table, self.prior_weights, prior_strength=strength)

    def _weighting_called(self, weighting: Weighting) -> Weighting:
        """What `Ensemble` takes for a column of `all_weights`. Only the present rule keeps its function."""
        if callable(weighting) or weighting in RULES:
            return weighting
        return self.model.weighting if weighting == self.weighting else SavedFunction(weighting)

    def _rule_called(self, weighting: Weighting) -> Rule:
        return as_rule(self._weighting_called(weighting))

    def _under(self, member: str) -> Self:
        """The same fit with all the weight on one member."""
        require_choice("member", member, list(self.members))
        table = self.all_weights.assign(alone=[float(name == member) for name in self.members])
        model = replace(self.model, validation=self.model.validation or LeaveFutureOut())
        return replace(self, model=model, all_weights=table).reweighted("alone")

    @cached_property
    def _pool(self) -> Pool:
        return make_pool(self.members, self.data, self.model.anchor, self.model.exclude_shocks)

    @property
    def _used(self) -> dict[str, float]:
        return {str(name): weight for name, weight in self.weights.items() if weight > 0}

    @property
    def all_data(self) -> MortalityData:
        return self._pool.all_data

    def _past_log_rates(self, *, shocks: bool) -> Array | None:
        tables = [self._pool.past_log_rates(name, shocks=shocks) for name in self._used]
        if any(table is None for table in tables):
            return None
        return np.tensordot(list(self._used.values()), np.array(tables), axes=1)

    def _excess(self, horizon: int) -> Excess | None:
        finder = self._pool.shock_finder
        return finder.model._excess(finder, horizon, self.data.ages) if finder else None

    def _drawn_apart(self) -> list[str]:
        return [apart for name in self._used for apart in self._pool.drawn_by(name)._drawn_apart()]

    def _draw_rates(
        self, horizon: int, draws: int, rng: np.random.Generator, jump_off: JumpOff
    ) -> xr.DataArray:
        others = [peer.weights for peer in joint.peers(rng) if isinstance(peer, EnsembleFit)]
        chosen = choose_members(self.weights, others, joint.even_points(rng, "member", draws))
        rates = self._pool.draw_rates(chosen, horizon, rng, jump_off)
        return self._label(rates).assign_coords(member=("draw", np.array(list(self.members))[chosen]))

    def _mixture(self, horizon: int, jump_off: JumpOff = "fitted") -> list[tuple[float, Marginals]]:
        return [
            (weight * share, part)
            for name, weight in self._used.items()
            for share, part in self._pool.mixture(name, horizon, jump_off)
        ]

    def _central_log_rates(self, horizon: int, jump_off: JumpOff = "fitted") -> xr.DataArray:
        centre = self._pool.central_log_rates(self._used, horizon, jump_off)
        return self._label(centre[None]).isel(draw=0, drop=True).rename("log_rates")

    def _log_density(self, deaths: Array, exposure: Array, jump_off: JumpOff = "fitted") -> Array:
        terms = [
            np.log(weight) + self._pool.log_density(name, deaths, exposure, jump_off)
            for name, weight in self._used.items()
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
