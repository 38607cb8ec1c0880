"""A fitted ensemble: its members' fits, their weights, and the mixture that they forecast."""

import json
import warnings
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any, Self, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import logsumexp, softmax

from stackmort.arrays import Array
from stackmort.averaging.anchoring import mix
from stackmort.averaging.evidence import Evidence
from stackmort.averaging.hierarchical import learn_weights, mean_weights, options_of
from stackmort.averaging.rules import RULES, Rule, Weighting, as_rule, draw_normal, stacking_weights
from stackmort.averaging.validation import LeaveFutureOut, density_table, validation_scores
from stackmort.averaging.varying import VaryingMixture
from stackmort.core.fit import Fields, Fit, fit_from_tree, fit_to_tree
from stackmort.core.forecast import JumpOff
from stackmort.core.mixture import Mixture
from stackmort.core.options import SavedFunction, decode, encode
from stackmort.data.display import html_table
from stackmort.errors import InputError, StackmortWarning, require_choice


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
    hierarchies
        For each hierarchical rule in `all_weights`, what it learned of this population.
    """

    members: Mapping[str, Fit]
    all_weights: pd.DataFrame
    validation_density: xr.DataArray | None
    member_diagnostics: pd.DataFrame
    left_out: Mapping[str, str]
    hierarchies: Mapping[str, xr.Dataset] = field(default_factory=dict)

    @property
    def weighting(self) -> str:
        """The name of the rule that the forecast uses: a column of `all_weights`."""
        return as_rule(self.model.weighting).name

    @property
    def weights(self) -> pd.Series:
        """The weights that the forecast uses, by member name. Where they vary, their mean over the cells."""
        return self.all_weights[self.weighting].rename("weight")

    @property
    def cell_weights(self) -> xr.DataArray:
        """The weights by (member, age, horizon). They vary only under `Hierarchical` with ``by``.

        Older ages and longer horizons than these have the weights of the last.
        """
        if self.weighting in self.hierarchies:
            return self.hierarchies[self.weighting]["weight"].copy()
        weights = xr.DataArray(self.weights.to_numpy(), {"member": list(self.members)}, name="weight")
        cells = {"age": self.data.ages, "horizon": 1 + np.arange(max(tested_years(self), 1))}
        return weights.expand_dims(cells, axis=(1, 2)).copy()

    @property
    def prior_weights(self) -> pd.Series:
        """What ``"steady"`` starts from: the ensemble's prior weights, shared among the members left."""
        prior = pd.Series(self.model.prior_weights or 1.0, self.all_weights.index, float, "prior_weight")
        return prior / prior.sum()

    @property
    def validation_scores(self) -> pd.DataFrame:
        """Each member's mean held-out log density, and its ``difference`` from the best.

        ``standard_error`` and ``difference_error`` take the years to be independent, which they are not.
        Judge a difference by ``lasting_error``, the standard deviation of its change in another such period.
        """
        return validation_scores(validation_table(self))

    def distribution(self, jump_off: JumpOff = "fitted") -> Mixture:
        mixture = mix(
            self.members,
            self.data,
            self.weights,
            self.model.anchor,
            tested_years=tested_years(self),
            shocks_withheld="shocks_withheld" in self.posterior.attrs,
            jump_off=jump_off,
        )
        if (options := options_of(self.model.weighting)) and options.by:
            return VaryingMixture(**vars(mixture), cell_weights=self.cell_weights)
        return mixture

    def reweighted(self, weighting: Weighting) -> Self:
        """The same fits under another rule: one in `all_weights`, a `Hierarchical`, or your own function.

        To learn hierarchical weights from a whole panel, use `PanelFit.reweighted`.
        """
        table = self.all_weights
        if options := options_of(weighting):
            known = self.hierarchies.get(as_rule(options).name)
            learned = known or learn_weights(options, [evidence_of(self)])[0]
            return cast(Self, with_hierarchy(self, options, learned))
        if callable(weighting):
            rule = as_rule(weighting)
            table = table.assign(**{rule.name: rule.weigh(evidence_of(self))})
        else:
            require_choice("weighting", weighting, list(dict.fromkeys([*table, "hierarchical"])))
        return self._under(self._weighting_called(weighting), table)

    def resampled_weights(
        self, weighting: Weighting | None = None, *, replicates: int = 2000
    ) -> pd.DataFrame:
        """How sure the weights are: each row has weights that another validation period might have given.

        In a row, each member's held-out scores all move by one error, since errors last for years. Rows of
        hierarchical weights are drawn from their posterior instead.

        Parameters
        ----------
        weighting
            As for `reweighted`. By default the rule that the forecast uses.
        """
        if weighting is None and isinstance(self.model.weighting, SavedFunction):
            message = f"A saved fit lacks the code of {self.weighting}, so these are stacking's weights."
            warnings.warn(message, StackmortWarning, stacklevel=2)
            weighting = "stacking"
        evidence = evidence_of(self)
        fit = self if weighting is None else self.reweighted(weighting)
        rule = as_rule(fit.model.weighting)
        if learned := fit.hierarchies.get(rule.name):
            errors = draw_normal(learned["covariance"].values, replicates, np.random.default_rng(self.seed))
            rows = softmax(np.log(fit.weights.to_numpy()) + errors, axis=1)
        else:
            rows = rule.resampled(evidence, replicates)
        return pd.DataFrame(rows, columns=list(self.members))

    def save_parts(self, tree: xr.DataTree) -> None:
        tree.attrs["left_out"] = json.dumps(dict(self.left_out))
        tree.attrs["member_diagnostics"] = json.dumps(self.member_diagnostics.to_dict("list"))
        labels = {"member": list(self.members), "weighting": list(self.all_weights.columns)}
        tree["weights"] = xr.Dataset({"weight": (tuple(labels), self.all_weights.to_numpy())}, labels)
        if self.validation_density is not None:
            tree["validation"] = self.validation_density.to_dataset(name="log_density")
        for name, learned in self.hierarchies.items():
            tree[f"hierarchy_{self.all_weights.columns.get_loc(name)}"] = learned
        # Groups are numbered, because a member's name may hold characters that netCDF does not allow.
        fits = list(self.members.values())
        for index, member in enumerate(fits):
            first = next(place for place, other in enumerate(fits) if other.posterior is member.posterior)
            shared = {"model": json.dumps(encode(member.model)), "shares_fit_of": first}
            tree[f"member_{index}"] = fit_to_tree(member) if first == index else xr.Dataset(attrs=shared)

    def __repr__(self) -> str:
        table = self.all_weights.to_string(float_format="{:.3f}".format, index_names=False)
        return f"{super().__repr__()}\nWeights (the forecast uses {self.weighting}):\n{table}"

    def _repr_html_(self) -> str:
        rows = [(name, *(f"{weight:.3f}" for weight in row)) for name, *row in self.all_weights.itertuples()]
        caption = f"Weights (the forecast uses {self.weighting})"
        return super()._repr_html_() + html_table(caption, rows, ("Model", *self.all_weights.columns))

    def _under(self, weighting: Weighting, all_weights: pd.DataFrame) -> Self:
        weights = xr.DataArray(
            all_weights[as_rule(weighting).name].to_numpy(), {"member": list(self.members)}
        )
        posterior = self.posterior.assign(weight=weights.expand_dims(chain=[0], draw=[0]))
        model = replace(self.model, weighting=weighting)
        return replace(self, model=model, posterior=posterior, all_weights=all_weights)

    def _weighting_called(self, weighting: Weighting) -> Weighting:
        """What `Ensemble` takes for a column of `all_weights`. Only the present rule keeps its function."""
        if callable(weighting) or weighting in RULES or options_of(weighting):
            return weighting
        return self.model.weighting if weighting == self.weighting else SavedFunction(str(weighting))


def evidence_of(fit: EnsembleFit, *, validated: bool = True) -> Evidence:
    """What the rules know of a fit."""
    final = fit.member_diagnostics.query("stage == 'final'")
    return Evidence(
        list(fit.members),
        fit.seed,
        validation_table(fit) if validated else None,
        fit.prior_weights,
        final.get("log_marginal_likelihood"),
        fit.model.prior_strength,
        fit.data.sex,
        float(fit.data.deaths.mean()),
    )


def with_hierarchy(fit: EnsembleFit, options: Weighting, learned: xr.Dataset) -> EnsembleFit:
    """The fit under hierarchical weights: its own part of what `learn_weights` found."""
    name = as_rule(options).name
    fit = replace(fit, hierarchies={**fit.hierarchies, name: learned})
    return fit._under(options, fit.all_weights.assign(**{name: mean_weights(learned)}))


def populations_pooled(fit: EnsembleFit) -> int:
    """How many populations learned the fit's weights together."""
    return int(fit.hierarchies[fit.weighting].attrs["populations"]) if fit.weighting in fit.hierarchies else 1


def stacking_by_origin(fit: EnsembleFit) -> pd.DataFrame:
    """The stacking weights (origin, member) of each validation origin's cells alone."""
    return validation_table(fit).groupby(level="origin").apply(stacking_weights)


def mixture_scores(fit: EnsembleFit) -> Array:
    """The mixture's log density in each row of `validation_table`."""
    table = validation_table(fit)
    cells = xr.Dataset.from_dataframe(table.index.to_frame(index=False))
    weights = fit.cell_weights.sel(
        age=cells["age"], horizon=cells["year"] - cells["origin"], method="nearest"
    )
    return logsumexp(table.to_numpy(), axis=1, b=weights.values.T)


def rule_called(fit: EnsembleFit, weighting: Weighting) -> Rule:
    """The rule behind a column of `EnsembleFit.all_weights`."""
    return as_rule(fit._weighting_called(weighting))


def tested_years(fit: EnsembleFit) -> int:
    """How many years ahead validation tested the members. If the user turned it off, the usual number."""
    if fit.validation_density is None:
        return 0 if fit.model.validation else LeaveFutureOut.years
    return int(fit.validation_density.notnull().any(("member", "age")).sum("year").max())


def validation_table(fit: EnsembleFit) -> pd.DataFrame:
    """The held-out log densities, with a row for each (origin, age, year) and a column for each member."""
    if fit.validation_density is None:
        raise InputError("This ensemble was fitted with no validation. Give it validation=LeaveFutureOut().")
    return density_table(fit.validation_density)


def load_members(fields: Fields, tree: xr.DataTree) -> EnsembleFit:
    """The `restore` of an ensemble."""
    weights = tree["weights"].to_dataset()["weight"].to_pandas().rename_axis(index="model", columns=None)
    members: list[Fit] = []
    for part in (tree.children[f"member_{index}"] for index in range(len(weights))):
        if "shares_fit_of" in part.attrs:
            model = decode(json.loads(part.attrs["model"]))
            members.append(replace(members[int(part.attrs["shares_fit_of"])], model=model))
        else:
            members.append(fit_from_tree(part))
    if fields[0].exclude_shocks and tree.root.attrs["format_version"] < 4:
        fields[2].attrs["shocks_withheld"] = 1
    return EnsembleFit(
        *fields,
        dict(zip(weights.index, members, strict=True)),
        weights,
        tree["validation"].to_dataset()["log_density"] if "validation" in tree else None,
        pd.DataFrame(json.loads(tree.attrs["member_diagnostics"])),
        json.loads(tree.attrs["left_out"]),
        {
            name: tree[f"hierarchy_{index}"].to_dataset()
            for index, name in enumerate(weights.columns)
            if f"hierarchy_{index}" in tree
        },
    )
