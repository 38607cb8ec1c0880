"""An ensemble's members: their names, their fits, their validation, and their diagnostics taken together."""

from collections.abc import Callable, Mapping, Sequence
from concurrent.futures import CancelledError
from dataclasses import replace
from functools import partial
from itertools import chain, zip_longest

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.averaging.anchoring import mix
from stackmort.averaging.validation import Split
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
_WORST = {
    "max_rhat": "max",
    "min_ess_bulk": "min",
    "min_ess_tail": "min",
    "divergences": "sum",
    "remaining_gain": "max",
}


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


def line_up(
    members: Mapping[str, MortalityModel], data: MortalityData, wanted: MortalityData, splits: list[Split]
) -> tuple[dict[str, list[Job]], dict[str, str]]:
    """Each member's jobs, the final one first, and the reason for each member that does not suit the data."""
    jobs, left_out = {}, {}
    for name, member in members.items():
        # Validation fits keep to the ages that are scored, at a fraction of the cost of learning from all.
        own = [
            (member, member.data_to_learn(data, wanted)),
            *((member.adapted_to(one.purpose), one.train) for one in splits),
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
    every = [(name, stage, *job) for name, own in jobs.items() for stage, job in enumerate(own)]
    kinds = [(stage, model.fitted_as() if model.is_shipped else name) for name, stage, model, _ in every]
    places = [kinds.index(kind) for kind in kinds]

    def run(place: int) -> Fit | str:
        name, _, model, data = every[place]
        # Members share the ensemble's seed, so each is the very fit that it would be alone.
        return _attempt(name, model, partial(fit_quietly, model.fitted_as(), data, seed))

    # A user's model runs with nothing beside it. Of the others, the longest fits start first.
    outcomes = {place: run(place) for place in sorted(set(places)) if not is_thread_safe(every[place][2])}
    rest = sorted(set(places) - set(outcomes), key=lambda place: -every[place][3].deaths.size)
    # Work in Python keeps only one core busy, so it starts at once, and a sampler takes turns beside it.
    sampled = [place for place in rest if every[place][2].runs_natively]
    pairs = zip_longest([place for place in rest if place not in sampled], sampled)
    rest = [place for place in chain(*pairs) if place is not None]
    outcomes |= zip(rest, map_cores(run, rest), strict=True)
    fits: dict[str, list[Fit]] = {name: [] for name in jobs}
    for (name, _, model, _), place in zip(every, places, strict=True):
        if isinstance(fit := outcomes[place], str):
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
) -> tuple[dict[str, dict[int, xr.DataArray]], pd.DataFrame]:
    """Each member's held-out densities by origin, and a row for every fit. Any that fail join `left_out`."""
    stages = [
        (split, mix({name: fits[stage] for name, fits in fitted.items()}, split.train, pd.Series(), anchor))
        for stage, split in enumerate(splits if fitted else [], 1)
    ]

    def score(name: str) -> tuple[dict[int, xr.DataArray], list[dict[str, object]]]:
        rows = [
            {
                "model": name,
                "stage": "validation" if stage else "final",
                "first_year": int(fit.data.years[0]),
                "last_year": int(fit.data.years[-1]),
                "ok": fit.diagnostics.ok,
                **fit.diagnostics.figures,
            }
            for stage, fit in enumerate(fitted[name])
        ]
        if with_evidence:
            found = fitted[name][0].log_marginal_likelihood()
            rows[0] |= {"log_marginal_likelihood": found.value, "log_marginal_likelihood_error": found.error}
        return {split.origin: _held_out(mixture.members[name], split) for split, mixture in stages}, rows  # type: ignore[return-value]

    results = map_cores(lambda name: _attempt(name, fitted[name][0].model, partial(score, name)), fitted)
    densities, table = {}, []
    for name, result in zip(fitted, results, strict=True):
        if isinstance(result, str):
            left_out[name] = result
        else:
            densities[name] = result[0]
            table += result[1]
    if not densities:
        raise FitError(reasons("Every member of the ensemble failed.", left_out))
    return densities, pd.DataFrame(table)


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


def diagnose(fitted: Mapping[str, list[Fit]], table: pd.DataFrame, notes: list[str]) -> Diagnostics:
    """The verdict on all the fits."""
    problems = [
        f"{name} on {fit.data.years[0]}-{fit.data.years[-1]}: {problem}"
        for name, fits in fitted.items()
        for fit in fits
        for problem in fit.diagnostics.problems
    ]
    summary = {figure: float(table[figure].agg(how)) for figure, how in _WORST.items() if figure in table}
    notes = [note for fits in fitted.values() for note in fits[0].diagnostics.notes] + notes
    return Diagnostics(summary, tuple(problems), tuple(dict.fromkeys(notes)))
