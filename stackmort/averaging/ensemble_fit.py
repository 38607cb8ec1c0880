"""A fitted ensemble: its members' fits, their weights, and the mixture that they forecast."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import pandas as pd
import xarray as xr

from stackmort.averaging.anchoring import mix
from stackmort.averaging.rules import RULES, Evidence, Rule, Weighting, as_rule
from stackmort.averaging.validation import LeaveFutureOut, density_table, validation_scores
from stackmort.core.fit import Fields, Fit, fit_from_tree, fit_to_tree, save_parts
from stackmort.core.forecast import JumpOff
from stackmort.core.mixture import Mixture
from stackmort.core.options import SavedFunction
from stackmort.core.panel_fit import tie_sexes
from stackmort.data.display import html_table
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
        return validation_scores(validation_table(self))

    def distribution(self, jump_off: JumpOff = "fitted") -> Mixture:
        anchor, withheld = self.model.anchor, self.model.exclude_shocks
        return mix(
            self.members,
            self.data,
            self.weights,
            anchor,
            tested_years=tested_years(self),
            shocks_withheld=withheld,
            jump_off=jump_off,
        )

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
            names = [name for name in {**RULES, **self.all_weights} if rule_called(self, name).resamples]
            require_choice("weighting", weighting, names)
        return rule_called(self, weighting).resampled(self._evidence(), replicates)

    def __repr__(self) -> str:
        table = self.all_weights.to_string(float_format="{:.3f}".format, index_names=False)
        return f"{super().__repr__()}\nWeights (the forecast uses {self.weighting}):\n{table}"

    def _repr_html_(self) -> str:
        rows = [(name, *(f"{weight:.3f}" for weight in row)) for name, *row in self.all_weights.itertuples()]
        caption = f"Weights (the forecast uses {self.weighting})"
        return super()._repr_html_() + html_table(caption, rows, ("Model", *self.all_weights.columns))

    def _evidence(self) -> Evidence:
        table, strength = validation_table(self), self.model.prior_strength
        return Evidence(list(self.members), self.seed, table, self.prior_weights, prior_strength=strength)

    def _weighting_called(self, weighting: Weighting) -> Weighting:
        """What `Ensemble` takes for a column of `all_weights`. Only the present rule keeps its function."""
        if callable(weighting) or weighting in RULES:
            return weighting
        return self.model.weighting if weighting == self.weighting else SavedFunction(weighting)


def rule_called(fit: EnsembleFit, weighting: Weighting) -> Rule:
    """The rule behind a column of `EnsembleFit.all_weights`."""
    return as_rule(fit._weighting_called(weighting))


def tested_years(fit: EnsembleFit) -> int:
    """How many years ahead validation tested the members. If the user turned it off, the usual number."""
    if fit.validation_density is None:
        return 0 if fit.model.validation else LeaveFutureOut.years
    return int(fit.validation_density.notnull().any(("member", "age")).sum("year").max())


def tie_members(_: object, men: EnsembleFit, women: EnsembleFit) -> tuple[EnsembleFit, EnsembleFit]:
    """The `tie_sexes` of an ensemble: each member ties its own two fits. The weights stay as they are."""
    male, female = dict(men.members), dict(women.members)
    for name in male.keys() & female.keys():
        male[name], female[name] = tie_sexes(male[name].model, male[name], female[name])
    return replace(men, members=male), replace(women, members=female)


def validation_table(fit: EnsembleFit) -> pd.DataFrame:
    """The held-out log densities, with a row for each (origin, age, year) and a column for each member."""
    if fit.validation_density is None:
        raise InputError("This ensemble was fitted with no validation. Give it validation=LeaveFutureOut().")
    return density_table(fit.validation_density)


@save_parts.register
def _save_members(fit: EnsembleFit, tree: xr.DataTree) -> None:
    tree.attrs["left_out"] = json.dumps(dict(fit.left_out))
    tree.attrs["member_diagnostics"] = json.dumps(fit.member_diagnostics.to_dict("list"))
    labels = {"member": list(fit.members), "weighting": list(fit.all_weights.columns)}
    tree["weights"] = xr.Dataset({"weight": (tuple(labels), fit.all_weights.to_numpy())}, labels)
    if fit.validation_density is not None:
        tree["validation"] = fit.validation_density.to_dataset(name="log_density")
    # Groups are numbered, because a member's name may hold characters that netCDF does not allow.
    for index, member in enumerate(fit.members.values()):
        tree[f"member_{index}"] = fit_to_tree(member)


def load_members(_: object, fields: Fields, tree: xr.DataTree) -> EnsembleFit:
    """The `load_parts` of an ensemble."""
    weights = tree["weights"].to_dataset()["weight"].to_pandas().rename_axis(index="model", columns=None)
    return EnsembleFit(
        *fields,
        {name: fit_from_tree(tree.children[f"member_{index}"]) for index, name in enumerate(weights.index)},
        weights,
        tree["validation"].to_dataset()["log_density"] if "validation" in tree else None,
        pd.DataFrame(json.loads(tree.attrs["member_diagnostics"])),
        json.loads(tree.attrs["left_out"]),
    )
