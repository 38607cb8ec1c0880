"""A weighted mixture of models, which is itself a model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field, replace
from typing import Any, ClassVar, Self, overload

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.averaging.ensemble_fit import (
    EnsembleFit,
    evidence_of,
    load_members,
    with_hierarchy,
)
from stackmort.averaging.evidence import PRIOR_STRENGTH
from stackmort.averaging.hierarchical import learn_weights, options_of
from stackmort.averaging.members import Job, diagnose, evaluate, fit_members, line_up, name_models
from stackmort.averaging.rules import RULES, Weighting, as_rule
from stackmort.averaging.validation import LeaveFutureOut, Split, combine_densities
from stackmort.core.fit import Fields, Fit
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.options import SAVED_BY_NAME, Positive
from stackmort.core.panel_fit import PanelFit
from stackmort.core.screening import screen, without_empty_ends
from stackmort.core.wrapper import Wrapper
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import (
    InputError,
    UnsuitableDataError,
    require_choice,
    require_integer,
    require_number,
)


@dataclass(frozen=True, repr=False)
class Ensemble(Wrapper):
    """Models weighted by how well each forecast years that it had not seen.

        p(future | data) = sum_k w_k p(future | data, model k)

    Each member is fitted to the years before each validation origin to find the weights, and again to all
    the data to forecast. Each draw of the forecast belongs to one member, and draws are never averaged.

    Parameters
    ----------
    members
        A list of models, or a dict that also names them.
    weighting
        ``"stacking"`` maximises the mixture's log score on the held-out years, and ``"steady"`` pulls that
        toward `prior_weights`. ``"pseudo-bma"`` weights by each member's own score, and ``"pseudo-bma+"``
        averages that over resampled years. ``"bma"`` weights by marginal likelihood, and ``"equal"`` alike.
        ``"hierarchical"``, or a `Hierarchical` with options, lets a panel's populations learn together.
        Your own rule is a function from the held-out log densities, a DataFrame with a row for each cell
        and a column for each member, to a Series of weights, which are scaled to sum to one.
    validation
        Which years are held out. ``"steady"``, ``"bma"`` and ``"equal"`` also work with None.
    prior_weights
        For ``"steady"`` and ``"hierarchical"``: each member's weight before validation, by name. By default
        they are equal.
    prior_strength
        For ``"steady"``: what those weights are worth, as a share of the validation cells.
    exclude_shocks
        Whether passing shocks are kept out of the validation and of each member's trend. With False, no
        member keeps them out.
    ages
        The first and last age to forecast and validate. `SmoothAPC` also learns from other ages in the data.
    anchor
        The name of a member that the others start from. Each of them then brings only its expected
        improvements, and the anchor brings the first year's rates, the shocks and the spread. Beyond the
        horizon that validation tested, each returns to the anchor's forecast within 20 years. A member that
        shares the anchor's fit, as the default's do, keeps its own course for good.
    """

    members: Sequence[MortalityModel] | Mapping[str, MortalityModel]
    _: KW_ONLY
    weighting: Weighting = field(default="stacking", metadata=SAVED_BY_NAME)
    validation: LeaveFutureOut | None = field(default_factory=LeaveFutureOut)
    prior_weights: Mapping[str, float] | None = None
    prior_strength: Positive = PRIOR_STRENGTH
    ages: tuple[int, int] | None = None
    anchor: str | None = None

    needs_counts: ClassVar[bool] = False

    def __post_init__(self) -> None:
        super().__post_init__()
        named = name_models(self.members)
        object.__setattr__(
            self, "members", named if isinstance(self.members, Mapping) else tuple(named.values())
        )
        object.__setattr__(self, "weighting", options_of(self.weighting) or self.weighting)
        rule = as_rule(self.weighting)
        if self.validation is None and rule.needs == "lpd":
            raise InputError(f"{rule.name} needs held-out years. Give validation=LeaveFutureOut().")
        if not isinstance(self.validation, LeaveFutureOut | None):
            raise InputError(
                f"validation is {self.validation!r}. Give, for example, LeaveFutureOut(years=10)."
            )
        if rule.needs == "log_marginal_likelihood":
            for name, member in self.named_members.items():
                if not member.has_marginal_likelihood:
                    raise InputError(
                        f"{name} has no marginal likelihood, which {rule.name} needs; only the Stan "
                        "models have one. Leave it out, or use stacking."
                    )
        if self.prior_weights is not None:
            object.__setattr__(self, "prior_weights", _checked_prior(self.prior_weights, list(named)))
        if self.anchor is not None:
            require_choice("anchor", self.anchor, list(named))
        if self.ages is not None:
            object.__setattr__(self, "ages", checked_ages(self.ages))

    @property
    def named_members(self) -> dict[str, MortalityModel]:
        """The members by name. A second model of one kind is named ``LC-2``."""
        return name_models(self.members)

    @overload
    def fit(self, data: MortalityData, *, seed: int | None = None) -> EnsembleFit: ...

    @overload
    def fit(self, data: Panel, *, seed: int | None = None) -> PanelFit: ...

    def fit(self, data: MortalityData | Panel, *, seed: int | None = None) -> Fit | PanelFit:
        """Validate the members, weight them, and fit them to all the data.

        Each population of a panel gets weights of its own, unless they are hierarchical.
        """
        return super().fit(data, seed=seed)

    def check(self, data: MortalityData) -> None:
        self._line_up(data)

    def estimate(self, data: MortalityData, seed: int) -> EnsembleFit:
        if options_of(self.weighting):
            return stacked(self).estimate(data, seed).reweighted(self.weighting)
        rule = as_rule(self.weighting)
        wanted, splits, jobs, left_out, notes = self._line_up(data)
        fits = fit_members(jobs, seed, left_out)
        densities, table = evaluate(
            fits, splits, self.anchor, rule.needs == "log_marginal_likelihood", left_out
        )
        notes += [f"{name} is left out. {why}" for name, why in left_out.items()]
        fit = EnsembleFit(
            self,
            wanted,
            xr.Dataset(),
            diagnose({name: fits[name] for name in densities}, table, notes),
            seed,
            {name: fits[name][0] for name in densities},
            pd.DataFrame(index=pd.Index(list(densities), name="model")),
            combine_densities(densities) if splits else None,
            table,
            left_out,
        )
        evidence = evidence_of(fit, validated=bool(splits))
        rules = RULES | {rule.name: rule}
        if rule.needs != "prior" and not self.prior_weights:
            del rules["steady"]
        columns = {
            name: np.asarray(one.weigh(evidence))
            for name, one in rules.items()
            if getattr(evidence, one.needs) is not None
        }
        return fit._under(self.weighting, fit.all_weights.assign(**columns))

    def estimate_panel(self, panel: Panel, seed: int) -> PanelFit:
        if options_of(self.weighting):
            return stacked(self).estimate_panel(panel, seed).reweighted(self.weighting)
        return super().estimate_panel(panel, seed)

    def adapted_to(self, purpose: Purpose) -> Self:
        return replace(super().adapted_to(purpose), ages=self.ages or purpose.ages)

    def data_to_learn(self, data: MortalityData, wanted: MortalityData) -> MortalityData:
        return wanted if self.ages is None else data

    def tie_sexes(self, men: Any, women: Any) -> tuple[Fit, Fit]:
        male, female, tied = dict(men.members), dict(women.members), {}
        for name in male.keys() & female.keys():
            # Members that share a fit are tied once, and go on sharing it.
            if (shared := id(men.members[name].posterior)) not in tied:
                tied[shared] = male[name].model.tie_sexes(male[name], female[name])
            for fits, fit in zip((male, female), tied[shared], strict=True):
                fits[name] = replace(fit, model=fits[name].model)
        return replace(men, members=male), replace(women, members=female)

    def reweigh_together(self, fits: Sequence[EnsembleFit], weighting: Weighting) -> Sequence[Fit]:
        if not (options := options_of(weighting)):
            return [fit.reweighted(weighting) for fit in fits]
        learned = learn_weights(options, list(map(evidence_of, fits)))
        return [with_hierarchy(fit, options, own) for fit, own in zip(fits, learned, strict=True)]

    def restore(self, fields: Fields, tree: xr.DataTree) -> Fit:
        return load_members(fields, tree)

    def _line_up(
        self, data: MortalityData
    ) -> tuple[MortalityData, list[Split], dict[str, list[Job]], dict[str, str], list[str]]:
        """The data to forecast, their splits, each member's jobs, why others are left out, and notes."""
        wanted, notes = without_empty_ends(data if self.ages is None else data.sel(age=slice(*self.ages)))
        members = self.named_members
        needs = as_rule(self.weighting).needs
        splits = []
        if not self.exclude_shocks:
            members = {name: replace(member, exclude_shocks=False) for name, member in members.items()}
        try:
            if self.validation:
                splits = self.validation._splits(screen(wanted, shocks=self.exclude_shocks).calm)
                notes += self.validation._notes(splits)
        except UnsuitableDataError:
            if needs == "lpd":
                line_up(members, data, wanted, [])  # the members' own objections come first
                raise
            notes += ["These data allow no validation, so the weights are the prior weights."] * (
                needs == "prior"
            )
        return wanted, splits, *line_up(members, data, wanted, splits), notes


def stacked(ensemble: Ensemble) -> Ensemble:
    """The ensemble under plain stacking, whose fits are those that hierarchical weights are learned from."""
    return replace(ensemble, weighting="stacking")


def checked_ages(ages: Sequence[int]) -> tuple[int, int]:
    """The first and the last age, if that is what was given."""
    if not isinstance(ages, tuple | list) or len(ages) != 2:
        raise InputError(f"ages is {ages!r}. Give the first and the last age, such as (50, 90).")
    require_integer("The first of the ages", ages[0], minimum=0)
    require_integer("The last of the ages", ages[1], minimum=ages[0])
    return int(ages[0]), int(ages[1])


def _checked_prior(prior: Mapping[str, float], names: list[str]) -> dict[str, float]:
    given = dict(prior) if isinstance(prior, Mapping | pd.Series) else {}
    if set(given) != set(names):
        raise InputError(
            f"prior_weights is {prior!r}. Give a dict with a weight for each of {', '.join(names)}."
        )
    for name in names:
        require_number(f"The prior weight of {name}", given[name], positive=True)
    return {name: float(given[name]) for name in names}
