"""An ensemble's members: their names, their fits, their validation, and their diagnostics taken together."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.averaging.anchoring import mix
from stackmort.averaging.validation import Split
from stackmort.core.bridge import MarginalLikelihood
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.fitting import fit_quietly
from stackmort.core.model import MortalityModel
from stackmort.core.options import is_shipped, is_thread_safe
from stackmort.core.predictive import Predictive
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, InputError, StackmortError, UnsuitableDataError
from stackmort.runtime.parallel import Result, map_cores

#: A model, and the data to fit it to.
Job = tuple[MortalityModel, MortalityData]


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
class Member:
    """A member whose fits all came back."""

    #: The fit to all the data, then one for each split.
    fits: list[Fit]
    densities: dict[int, xr.DataArray]
    evidence: MarginalLikelihood | None


def line_up(
    members: Mapping[str, MortalityModel], data: MortalityData, wanted: MortalityData, splits: list[Split]
) -> tuple[dict[str, list[Job]], dict[str, str]]:
    """Each member's jobs, the final one first, and the reason for each member that does not suit the data."""
    jobs, left_out = {}, {}
    for name, member in members.items():
        # Validation fits keep to the ages that are scored, at a fraction of the cost of learning from all.
        own = [
            (member, member.data_to_learn(data, wanted)),
            *((one.model_of(member), one.train) for one in splits),
        ]
        for stage, (model, given) in enumerate(own):
            try:
                model.check(given)
            except UnsuitableDataError as error:
                left_out[name] = "It cannot be validated: " * (stage > 0) + str(error)
                break
        else:
            jobs[name] = own
    if not jobs:
        raise UnsuitableDataError(reasons("No member of the ensemble suits these data.", left_out))
    return jobs, left_out


def fit_members(jobs: Mapping[str, list[Job]], seed: int, left_out: dict[str, str]) -> dict[str, list[Fit]]:
    """Do the jobs, each distinct one once. The members that fail are added to `left_out`."""
    distinct: list[tuple[str, int, MortalityModel, MortalityData]] = []
    places = {}
    for name, own in jobs.items():
        for stage, (model, data) in enumerate(own):
            shared = model.fitted_as()
            same = (i for i, one in enumerate(distinct) if shared.is_shipped and one[1:3] == (stage, shared))
            places[name, stage] = place = next(same, len(distinct))
            distinct += [(name, stage, shared, data)] * (place == len(distinct))

    def run(place: int) -> Fit | str:
        name, _, model, data = distinct[place]
        # Members share the ensemble's seed, so each is the very fit that it would be alone.
        return _attempt(name, model, partial(fit_quietly, model, data, seed))

    # A user's model runs with nothing beside it. Of the others, the longest fits start first.
    outcomes = {place: run(place) for place, job in enumerate(distinct) if not is_thread_safe(job[2])}
    rest = sorted(set(places.values()) - set(outcomes), key=lambda place: -distinct[place][3].deaths.size)
    outcomes |= zip(rest, map_cores(run, rest), strict=True)
    fits: dict[str, list[Fit]] = {name: [] for name in jobs}
    for (name, stage), place in places.items():
        model, fit = jobs[name][stage][0], outcomes[place]
        if isinstance(fit, str):
            left_out.setdefault(name, fit)
        else:
            fits[name].append(fit if model.fitted_as() is model else replace(fit, model=model))
    return {name: own for name, own in fits.items() if name not in left_out}


def evaluate(
    fitted: Mapping[str, list[Fit]],
    splits: list[Split],
    anchor: str | None,
    with_evidence: bool,
    left_out: dict[str, str],
) -> dict[str, Member]:
    """Score each member's validation fits on their held-out years. Any that fail join `left_out`."""
    stages = [
        (split, mix({name: fits[stage] for name, fits in fitted.items()}, split.train, pd.Series(), anchor))
        for stage, split in enumerate(splits if fitted else [], 1)
    ]

    def score(name: str) -> Member:
        densities = {split.origin: _held_out(mixture.members[name], split) for split, mixture in stages}
        return Member(
            fitted[name], densities, fitted[name][0].log_marginal_likelihood() if with_evidence else None
        )

    results = map_cores(lambda name: _attempt(name, fitted[name][0].model, partial(score, name)), fitted)
    left_out |= {
        name: result for name, result in zip(fitted, results, strict=True) if isinstance(result, str)
    }
    members = {
        name: result for name, result in zip(fitted, results, strict=True) if isinstance(result, Member)
    }
    if not members:
        raise FitError(reasons("Every member of the ensemble failed.", left_out))
    return members


def reasons(headline: str, left_out: Mapping[str, str]) -> str:
    """One message for an ensemble that has no member left."""
    distinct = list(dict.fromkeys(left_out.values()))
    return distinct[0] if len(distinct) == 1 else "\n  ".join([headline, *distinct])


def _attempt(name: str, model: MortalityModel, work: Callable[[], Result]) -> Result | str:
    """The result, or why the ensemble can do without the member. A fault in anyone's code is an error."""
    try:
        return work()
    except UnsuitableDataError as error:
        return str(error)
    except StackmortError as error:
        if is_shipped(model):
            return str(error)
        raise
    except Exception as error:
        if is_shipped(model) or isinstance(error, CancelledError):
            raise
        raise FitError(f"The member {name} failed. {type(error).__name__}: {error}") from error


def _held_out(member: Predictive, split: Split) -> xr.DataArray:
    density = member.log_density(split.test.deaths.values, split.test.exposure.values)
    if not np.isfinite(density[split.test.observed.values]).all():
        raise FitError(f"Its forecast from {split.origin} has densities that are not finite.")
    return split.test.deaths.copy(data=density).reset_coords(drop=True).rename("log_density")


def diagnose(members: Mapping[str, Member], ensemble_notes: list[str]) -> tuple[pd.DataFrame, Diagnostics]:
    """A row for every fit, and the verdict on them all."""
    rows, problems = [], []
    notes: list[str] = []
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
    return table, Diagnostics(summary, tuple(problems), tuple(dict.fromkeys(notes + ensemble_notes)))
