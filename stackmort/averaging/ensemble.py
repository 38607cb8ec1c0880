"""A weighted mixture of models, which is itself a model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from stackmort.averaging import weights
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.fitting import Failure, Job, run_jobs
from stackmort.averaging.validation import (
    LeaveFutureOut,
    Split,
    combine_densities,
    density_table,
    held_out_density,
)
from stackmort.core.bridge import MarginalLikelihood
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.likelihood import Array
from stackmort.core.model import MortalityModel
from stackmort.core.parallel import map_cores
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError, UnsuitableDataError, require_choice

WEIGHTINGS = ("stacking", "pseudo-bma", "pseudo-bma+", "bma", "equal")
_NEED_NO_VALIDATION = ("bma", "equal")


@dataclass(frozen=True)
class Plan:
    """The fits that an ensemble needs for some data."""

    splits: list[Split]
    #: For each member that suits the data: its job on all the data, then one for each split.
    jobs: dict[str, list[Job]]
    left_out: dict[str, str]


@dataclass(frozen=True, repr=False)
class Ensemble(MortalityModel):
    """Models weighted by how well each forecast years that it had not seen.

        p(future | data) = sum_k w_k p(future | data, model k)

    Each member is fitted to the years before each validation origin to find the weights, and again to all
    the data to forecast. Each draw of the forecast comes whole from one member.

    Parameters
    ----------
    members
        A list of models, or a dict that also names them.
    weighting
        ``"stacking"`` maximises the mixture's log score on the held-out years. ``"pseudo-bma"`` weights by
        each member's own score, and ``"pseudo-bma+"`` averages that over resampled years. ``"bma"`` weights
        by marginal likelihood, and ``"equal"`` alike; these two also accept ``validation=None``.
    validation
        Which years are held out.
    """

    members: Sequence[MortalityModel] | Mapping[str, MortalityModel]
    _: KW_ONLY
    weighting: str = "stacking"
    validation: LeaveFutureOut | None = field(default_factory=LeaveFutureOut)

    needs_counts: ClassVar[bool] = False
    _fit_class: ClassVar[type[Fit]] = EnsembleFit

    def __post_init__(self) -> None:
        named = name_models(self.members)
        object.__setattr__(
            self, "members", named if isinstance(self.members, Mapping) else tuple(named.values())
        )
        require_choice("weighting", self.weighting, WEIGHTINGS)
        if self.validation is None and self.weighting not in _NEED_NO_VALIDATION:
            raise InputError(f"{self.weighting} needs held-out years. Give validation=LeaveFutureOut().")
        if not isinstance(self.validation, LeaveFutureOut | None):
            raise InputError(
                f"validation is {self.validation!r}. Give, for example, LeaveFutureOut(years=10)."
            )
        if self.weighting == "bma":
            for name, member in self.named_members.items():
                if not member.has_marginal_likelihood:
                    raise InputError(
                        f"{name} has no marginal likelihood, which bma needs; only the Stan models have "
                        "one. Leave it out, or use stacking."
                    )

    @property
    def named_members(self) -> dict[str, MortalityModel]:
        """The members by name. A second model of one kind is named ``LC-2``."""
        return name_models(self.members)

    def fit(self, data: MortalityData, *, seed: int | None = None) -> EnsembleFit:
        """Validate the members, weight them, and fit them to all the data."""
        return cast(EnsembleFit, super().fit(data, seed=seed))

    def check(self, data: MortalityData) -> None:
        self._plan(data, seed=0)

    def estimate(self, data: MortalityData, seed: int) -> EnsembleFit:
        jobs = [job for each in self._plan(data, seed).jobs.values() for job in each]
        return self._assemble(data, seed, run_jobs(jobs))

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        return np.log(fit._draw_rates(horizon, draws, rng, "fitted").values)

    def fitted_log_rates(self, fit: Fit) -> Array | None:
        fit = cast(EnsembleFit, fit)
        used = fit.weights[fit.weights > 0]
        each = [fit.members[name].model.fitted_log_rates(fit.members[name]) for name in used.index]
        return None if any(rates is None for rates in each) else np.tensordot(used, np.array(each), axes=1)

    def _plan(self, data: MortalityData, seed: int) -> Plan:
        jobs, left_out = {}, {}
        suited = {}
        for name, member in self.named_members.items():
            try:
                member.check(data)
                suited[name] = member
            except UnsuitableDataError as error:
                left_out[name] = str(error)
        splits = self._splits(data) if suited else []
        for name, member in suited.items():
            try:
                for split in splits:
                    member.check(split.train)
                # Members share the ensemble's seed, so each is the very fit that it would be alone.
                jobs[name] = [Job(member, part, seed) for part in (data, *(split.train for split in splits))]
            except UnsuitableDataError as error:
                left_out[name] = f"It cannot be validated: {error}"
        if not jobs:
            raise UnsuitableDataError(_reasons("No member of the ensemble suits these data.", left_out))
        return Plan(splits, jobs, left_out)

    def _splits(self, data: MortalityData) -> list[Split]:
        try:
            return self.validation.splits(data) if self.validation else []
        except UnsuitableDataError:
            if self.weighting in _NEED_NO_VALIDATION:
                return []
            raise

    def _assemble(self, data: MortalityData, seed: int, fits: Sequence[Fit | Failure]) -> EnsembleFit:
        """Weigh the outcomes of the plan's jobs, given in the plan's order."""
        plan, remaining = self._plan(data, seed), iter(fits)
        outcomes = {name: [next(remaining) for _ in jobs] for name, jobs in plan.jobs.items()}

        def evaluate(name: str) -> _Member | Failure:
            return self._evaluate(outcomes[name], plan.splits)

        results = dict(zip(plan.jobs, map_cores(evaluate, list(plan.jobs)), strict=True))
        members = {name: result for name, result in results.items() if isinstance(result, _Member)}
        left_out = plan.left_out | {
            n: each.reason for n, each in results.items() if isinstance(each, Failure)
        }
        if not members:
            raise FitError(_reasons("Every member of the ensemble failed.", left_out))

        density = (
            combine_densities({name: each.densities for name, each in members.items()})
            if plan.splits
            else None
        )
        all_weights = self._weigh(members, density, seed)
        table, diagnostics = _diagnose(members, left_out)
        chosen = all_weights[self.weighting].to_numpy()[None, None]
        posterior = xr.Dataset(
            {"weight": (("chain", "draw", "member"), chosen)},
            {"chain": [0], "draw": [0], "member": list(members)},
        )
        final = {name: each.fits[0] for name, each in members.items()}
        return EnsembleFit(
            self, data, posterior, diagnostics, seed, final, all_weights, density, table, left_out
        )

    def _evaluate(self, outcomes: list[Fit | Failure], splits: list[Split]) -> "_Member | Failure":
        for outcome in outcomes:
            if isinstance(outcome, Failure):
                return outcome
        fits = cast(list[Fit], outcomes)
        try:
            densities = {}
            for fit, split in zip(fits[1:], splits, strict=True):
                densities[split.origin] = held_out_density(fit, split)
                if not np.isfinite(densities[split.origin].values[split.test.observed.values]).all():
                    raise FitError(f"Its forecast from {split.origin} has densities that are not finite.")
            evidence = fits[0].log_marginal_likelihood() if self.weighting == "bma" else None
        except Exception as error:
            return Failure.of(error)
        return _Member(fits, densities, evidence)

    def _weigh(
        self, members: Mapping[str, "_Member"], density: xr.DataArray | None, seed: int
    ) -> pd.DataFrame:
        table = pd.DataFrame(index=pd.Index(list(members), name="model"))
        if density is not None:
            lpd = density_table(density)
            table["stacking"] = weights.stacking_weights(lpd)
            table["pseudo-bma"] = weights.pseudo_bma_weights(lpd)
            table["pseudo-bma+"] = weights.pseudo_bma_plus_weights(lpd, seed=seed)
        if self.weighting == "bma":
            table["bma"] = softmax([each.evidence.value for each in members.values() if each.evidence])
        table["equal"] = 1 / len(members)
        return table


def name_models(models: Sequence[MortalityModel] | Mapping[str, MortalityModel]) -> dict[str, MortalityModel]:
    """Give each model a name of its own, and refuse anything that is not a list or dict of models."""
    if not isinstance(models, Sequence | Mapping) or isinstance(models, str) or not models:
        raise InputError(f"Expected a list of models, such as [LC(), APC()], but got {models!r}.")
    for model in models.values() if isinstance(models, Mapping) else models:
        if not isinstance(model, MortalityModel):
            raise InputError(f"{model!r} is not a model. Write each with its brackets, as in LC().")
    if isinstance(models, Mapping):
        return {str(name): model for name, model in models.items()}
    named: dict[str, MortalityModel] = {}
    for model in models:
        candidates = (model.name, *(f"{model.name}-{n + 2}" for n in range(len(models))))
        named[next(name for name in candidates if name not in named)] = model
    return named


@dataclass(frozen=True)
class _Member:
    #: The fit to all the data, then one for each split.
    fits: list[Fit]
    densities: dict[int, xr.DataArray]
    evidence: MarginalLikelihood | None


def _diagnose(
    members: Mapping[str, _Member], left_out: Mapping[str, str]
) -> tuple[pd.DataFrame, Diagnostics]:
    rows, problems = [], []
    notes = [f"{name} is left out. {reason}" for name, reason in left_out.items()]
    for name, member in members.items():
        notes += member.fits[0].diagnostics.notes
        for stage, fit in enumerate(member.fits):
            first, last = (int(year) for year in fit.data.years[[0, -1]])
            figures = dict(fit.diagnostics.figures)
            if stage == 0 and member.evidence:
                figures["log_marginal_likelihood"] = member.evidence.value
                figures["log_marginal_likelihood_error"] = member.evidence.error
            labels = {"model": name, "stage": "validation" if stage else "final"}
            rows.append(
                {**labels, "first_year": first, "last_year": last, "ok": fit.diagnostics.ok, **figures}
            )
            problems += [f"{name} on {first}-{last}: {problem}" for problem in fit.diagnostics.problems]
    table = pd.DataFrame(rows)
    worst = {"max_rhat": "max", "min_ess_bulk": "min", "min_ess_tail": "min", "divergences": "sum"}
    summary = {figure: float(table[figure].agg(how)) for figure, how in worst.items() if figure in table}
    return table, Diagnostics(summary, tuple(problems), tuple(dict.fromkeys(notes)))


def _reasons(headline: str, left_out: Mapping[str, str]) -> str:
    distinct = list(dict.fromkeys(left_out.values()))
    return distinct[0] if len(left_out) == 1 else "\n  ".join([headline, *distinct])
