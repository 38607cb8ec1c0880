"""What a backtest's workers do. Everything comes and goes by value, so they need no shared file system."""

import tempfile
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.evidence import Evidence
from stackmort.core import options
from stackmort.core.fit import Fit
from stackmort.core.forecast import shared_cells
from stackmort.core.panel_fit import PanelFit, draw_jointly, with_tied_sexes
from stackmort.core.plan import Failure, Job, Outcome, Plan, run_job
from stackmort.core.plausibility import unchecked
from stackmort.core.saved import load
from stackmort.data.display import age_range
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Key
from stackmort.errors import InputError
from stackmort.evaluation.quantities import quantity_scores, sex_scores
from stackmort.evaluation.scores import cell_scores, condensed

Result = dict[str, Any]
Value = TypeVar("Value")


@dataclass(frozen=True)
class Stage:
    """One model's plan for one case, the keys of its jobs, and the years to test."""

    population: Key
    plan: Plan
    keys: Sequence[str]
    test: MortalityData


@dataclass(frozen=True)
class Finished:
    """One model's result in each case of a group, and for the two sexes together if both were fitted.

    A plan that ends in the evidence for hierarchical weights has that for its result.
    """

    results: Sequence[Any]
    joint: Result | Failure | None = None


def fit_task(job: Job) -> bytes | Failure:
    """The content of the fit's file."""
    fit = run_job(job)
    if isinstance(fit, Failure):
        return fit
    with tempfile.TemporaryDirectory(prefix="stackmort-") as folder:
        fit.save(Path(folder) / "fit.nc")
        return (Path(folder) / "fit.nc").read_bytes()


def advance_task(
    work: Sequence[Sequence[Stage]], stored: Mapping[str, bytes | Failure], draws: int
) -> list[list[Plan] | Finished]:
    """Advance each model's stages in one group of cases, given the content of their fits."""
    fits: dict[str, Outcome] = {}

    def fetch(key: str, job: Job) -> Outcome:
        if key not in fits:
            content = stored[key]
            fits[key] = content if isinstance(content, Failure) else _open(content, job)
        return fits[key]

    def advance(stage: Stage) -> Plan | Fit:
        return stage.plan.advance([fetch(*job) for job in zip(stage.keys, stage.plan.jobs, strict=True)])

    return [_next(stages, [_attempt(partial(advance, stage)) for stage in stages], draws) for stages in work]


def _next(stages: Sequence[Stage], steps: Sequence[Plan | Outcome], draws: int) -> list[Plan] | Finished:
    pairs = list(zip(stages, steps, strict=True))
    if any(isinstance(step, Plan) for step in steps):
        # A case that is ready first repeats its last stage, which costs no fit, until the other is.
        return [step if isinstance(step, Plan) else stage.plan for stage, step in pairs]
    if any(isinstance(step, Evidence) for step in steps):
        return Finished(steps)
    results = [
        step if isinstance(step, Failure) else _attempt(partial(_score, step, stage.test, draws))
        for stage, step in pairs
        if not isinstance(step, Plan)
    ]
    if len(results) < 2 or any(isinstance(result, Failure) for result in results):
        return Finished(results)
    both = PanelFit({stage.population: step for stage, step in pairs if isinstance(step, Fit)}, {})
    tests = {stage.population: stage.test for stage in stages}
    return Finished(results, _attempt(partial(_score_jointly, both, tests, draws)))


def _attempt(call: Callable[[], Value]) -> Value | Failure:
    try:
        return call()
    except Exception as error:
        return Failure.of(error)


def _open(content: bytes, job: Job) -> Fit | Failure:
    options.encode(job.model)  # makes a user's class known to this process
    with tempfile.TemporaryDirectory(prefix="stackmort-") as folder, suppress(InputError):
        (Path(folder) / "fit.nc").write_bytes(content)
        return load(Path(folder) / "fit.nc")
    return run_job(job)  # the stored file was damaged


def _horizon(fit: Fit, test: MortalityData) -> int:
    return int(test.years[-1] - fit.data.years[-1])


def _score(fit: Fit, test: MortalityData, draws: int) -> Result:
    with unchecked():
        forecast = fit.forecast(_horizon(fit, test), draws=draws)
    lost_member = isinstance(fit, EnsembleFit) and bool(fit.left_out)
    return {
        **condensed(cell_scores(forecast, test)),
        "ages": age_range(shared_cells(forecast, test)),
        "quantities": quantity_scores(forecast, test),
        "status": "unconverged" if not fit.diagnostics.ok else "incomplete" if lost_member else "ok",
        "notes": " ".join([*fit.diagnostics.problems, *fit.diagnostics.notes]),
        "weights": fit.weights.to_dict() if isinstance(fit, EnsembleFit) else {},
    }


def _score_jointly(both: PanelFit, tests: Mapping[Key, MortalityData], draws: int) -> Result:
    # Each sex's own scores come from its own forecast, so they are the same with or without the other.
    horizons = {key: _horizon(both[key], test) for key, test in tests.items()}
    drawn = draw_jointly(with_tied_sexes(both), horizons, draws, both.seed)
    forecasts = {sex: forecast for (_, sex), forecast in drawn.items()}
    return {"quantities": sex_scores(forecasts, {sex: test for (_, sex), test in tests.items()})}
