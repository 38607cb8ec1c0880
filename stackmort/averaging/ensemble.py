"""A weighted mixture of models, which is itself a model."""

from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import ClassVar, cast

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import softmax

from stackmort.averaging import rules as weights
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.fitting import Failure, Job, run_jobs
from stackmort.averaging.members import Member, diagnose, evaluate, name_models
from stackmort.averaging.plan import Plan, make_plan, reasons, shocks_in
from stackmort.averaging.validation import LeaveFutureOut, Split, combine_densities, density_table
from stackmort.core.fit import Fit
from stackmort.core.likelihood import Array
from stackmort.core.model import MortalityModel
from stackmort.core.parallel import map_cores
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError, UnsuitableDataError, require_choice, require_number

WEIGHTINGS = ("stacking", "steady", "pseudo-bma", "pseudo-bma+", "bma", "equal")
_NEED_NO_VALIDATION = ("steady", "bma", "equal")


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
        ``"stacking"`` maximises the mixture's log score on the held-out years, and ``"steady"`` pulls that
        toward `prior_weights`. ``"pseudo-bma"`` weights by each member's own score, and ``"pseudo-bma+"``
        averages that over resampled years. ``"bma"`` weights by marginal likelihood, and ``"equal"`` alike.
    validation
        Which years are held out. ``"steady"``, ``"bma"`` and ``"equal"`` also work with None.
    prior_weights
        For ``"steady"``: each member's weight before validation, by name. By default they are equal.
    exclude_shocks
        Whether years that `SmoothAPC`, as a member, takes to be a passing shock are left out of validation
        and of the other members' data.
    """

    members: Sequence[MortalityModel] | Mapping[str, MortalityModel]
    _: KW_ONLY
    weighting: str = "stacking"
    validation: LeaveFutureOut | None = field(default_factory=LeaveFutureOut)
    prior_weights: Mapping[str, float] | None = None
    exclude_shocks: bool = False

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
        if self.prior_weights is not None:
            object.__setattr__(self, "prior_weights", _checked_prior(self.prior_weights, list(named)))
        if self.exclude_shocks and not any(member.finds_shocks for member in named.values()):
            raise InputError("exclude_shocks needs a member that finds shocks. Add SmoothAPC().")

    @property
    def named_members(self) -> dict[str, MortalityModel]:
        """The members by name. A second model of one kind is named ``LC-2``."""
        return name_models(self.members)

    def fit(self, data: MortalityData, *, seed: int | None = None) -> EnsembleFit:
        """Validate the members, weight them, and fit them to all the data."""
        return cast(EnsembleFit, super().fit(data, seed=seed))

    def check(self, data: MortalityData) -> None:
        self._plan(data, 0, ())

    def estimate(self, data: MortalityData, seed: int) -> EnsembleFit:
        scout = self._scout(data, seed)
        first = run_jobs([scout], "Looking for shocks") if scout else []
        shocks = shocks_in(first[0]) if first else ()
        jobs = self._plan(data, seed, shocks).all_jobs
        is_scout = [job == scout for job in jobs]
        others = iter(run_jobs([job for job, known in zip(jobs, is_scout, strict=True) if not known]))
        return self._assemble(data, seed, shocks, [first[0] if known else next(others) for known in is_scout])

    def sample_log_rates(self, fit: Fit, horizon: int, draws: int, rng: np.random.Generator) -> Array:
        return np.log(fit._draw_rates(horizon, draws, rng, "fitted").values)

    def fitted_log_rates(self, fit: Fit) -> Array | None:
        fit = cast(EnsembleFit, fit)
        used = fit.weights[fit.weights > 0]
        each = [fit.members[name].model.fitted_log_rates(fit.members[name]) for name in used.index]
        return None if any(rates is None for rates in each) else np.tensordot(used, np.array(each), axes=1)

    def _prior(self, names: Sequence[str]) -> pd.Series:
        """The prior weights of the members that are left, summing to one."""
        prior = pd.Series(self.prior_weights or 1.0, pd.Index(names, name="model"), dtype=float)
        return prior / prior.sum()

    def _scout(self, data: MortalityData, seed: int) -> Job | None:
        """The fit that must come before the plan, because it says which years are shocks."""
        finals = (jobs[0] for jobs in self._plan(data, seed, ()).jobs.values()) if self.exclude_shocks else ()
        return next((job for job in finals if job.model.finds_shocks), None)

    def _plan(self, data: MortalityData, seed: int, shocks: tuple[int, ...]) -> Plan:
        return make_plan(self.named_members, data, seed, shocks, self._splits)

    def _splits(self, data: MortalityData) -> list[Split]:
        try:
            return self.validation._splits(data) if self.validation else []
        except UnsuitableDataError:
            # Steady weights fall back on their prior only where the user asked for no fixed validation.
            flexible = self.weighting != "steady" or (self.validation and self.validation.shorten)
            if self.weighting in _NEED_NO_VALIDATION and flexible:
                return []
            raise

    def _assemble(
        self, data: MortalityData, seed: int, shocks: tuple[int, ...], fits: Sequence[Fit | Failure]
    ) -> EnsembleFit:
        """Weigh the outcomes of the plan's jobs, given in the plan's order."""
        plan, remaining = self._plan(data, seed, shocks), iter(fits)
        outcomes = [[next(remaining) for _ in jobs] for jobs in plan.jobs.values()]
        evaluated = map_cores(lambda each: evaluate(each, plan.splits, self.weighting == "bma"), outcomes)
        results = dict(zip(plan.jobs, evaluated, strict=True))
        members = {name: result for name, result in results.items() if isinstance(result, Member)}
        left_out = plan.left_out | {
            n: each.reason for n, each in results.items() if isinstance(each, Failure)
        }
        if not members:
            raise FitError(reasons("Every member of the ensemble failed.", left_out))

        density = (
            combine_densities({name: each.densities for name, each in members.items()})
            if plan.splits
            else None
        )
        all_weights = self._weigh(members, density, seed)
        table, diagnostics = diagnose(members, self._notes(left_out, shocks, bool(plan.splits)))
        chosen = all_weights[self.weighting].to_numpy()[None, None]
        posterior = xr.Dataset(
            {"weight": (("chain", "draw", "member"), chosen)},
            {"chain": [0], "draw": [0], "member": list(members)},
        )
        final = {name: each.fits[0] for name, each in members.items()}
        return EnsembleFit(
            self, data, posterior, diagnostics, seed, final, all_weights, density, table, left_out
        )

    def _notes(self, left_out: Mapping[str, str], shocks: tuple[int, ...], validated: bool) -> list[str]:
        notes = [f"{name} is left out. {reason}" for name, reason in left_out.items()]
        if shocks:
            notes.append(f"The other members and the validation leave out {', '.join(map(str, shocks))}.")
        if self.weighting == "steady" and self.validation and not validated:
            notes.append("These data allow no validation, so the weights are the prior weights.")
        return notes

    def _weigh(self, members: Mapping[str, Member], density: xr.DataArray | None, seed: int) -> pd.DataFrame:
        table = pd.DataFrame(index=pd.Index(list(members), name="model"))
        if density is not None:
            lpd = density_table(density)
            table["stacking"] = weights.stacking_weights(lpd)
            table["pseudo-bma"] = weights.pseudo_bma_weights(lpd)
            table["pseudo-bma+"] = weights.pseudo_bma_plus_weights(lpd, seed=seed)
        if self.weighting == "steady" or self.prior_weights:
            prior = self._prior(list(members))
            table["steady"] = prior if density is None else weights.steady_weights(lpd, prior)
        if self.weighting == "bma":
            table["bma"] = softmax([each.evidence.value for each in members.values() if each.evidence])
        table["equal"] = 1 / len(members)
        return table


def _checked_prior(prior: Mapping[str, float], names: list[str]) -> dict[str, float]:
    given = dict(prior) if isinstance(prior, Mapping | pd.Series) else {}
    if set(given) != set(names):
        raise InputError(
            f"prior_weights is {prior!r}. Give a dict with a weight for each of {', '.join(names)}."
        )
    for name in names:
        require_number(f"The prior weight of {name}", given[name], positive=True)
    return {name: float(given[name]) for name in names}
