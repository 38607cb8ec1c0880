"""An ensemble's members: their names, their validation, and their diagnostics taken together."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np
import pandas as pd
import xarray as xr

from stackmort.averaging.anchoring import mix
from stackmort.averaging.validation import Split
from stackmort.core.bridge import MarginalLikelihood
from stackmort.core.diagnostics import Diagnostics
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.core.plan import Failure, Outcome
from stackmort.core.predictive import Predictive
from stackmort.errors import FitError, InputError
from stackmort.runtime.parallel import map_cores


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


def evaluate(
    outcomes: Mapping[str, list[Outcome]], splits: list[Split], anchor: str | None, with_evidence: bool
) -> dict[str, Member | Failure]:
    """Score each member's validation fits on their held-out years."""
    failures = {
        name: fit for name, fits in outcomes.items() for fit in fits[::-1] if isinstance(fit, Failure)
    }
    fitted = {name: cast(list[Fit], fits) for name, fits in outcomes.items() if name not in failures}
    stages = [
        (split, mix({name: fits[stage] for name, fits in fitted.items()}, split.train, pd.Series(), anchor))
        for stage, split in enumerate(splits if fitted else [], 1)
    ]

    def score(name: str) -> Member | Failure:
        if name in failures:
            return failures[name]
        try:
            densities = {split.origin: _held_out(mixture.members[name], split) for split, mixture in stages}
            evidence = fitted[name][0].log_marginal_likelihood() if with_evidence else None
        except Exception as error:
            return Failure.of(error)
        return Member(fitted[name], densities, evidence)

    return dict(zip(outcomes, map_cores(score, list(outcomes)), strict=True))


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
