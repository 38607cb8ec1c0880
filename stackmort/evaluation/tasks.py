"""What a backtest's workers do. Everything comes and goes by value, so they need no shared file system."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from operator import itemgetter
from pathlib import Path
from typing import Any

from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.plan import Failure, Job, Outcome, Plan, run_job
from stackmort.core import options
from stackmort.core.fit import Fit
from stackmort.core.loading import load
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.evaluation.scores import SCORES, cell_scores

Result = dict[str, Any]


def plan_of(job: Job) -> Plan:
    """The stages of a job. It raises if the model does not suit the data."""
    if isinstance(job.model, Ensemble):
        return job.model.plan(job.data, job.seed)
    job.model.check(job.data)
    return Plan("Fitting", [job], itemgetter(0))


def fit_task(job: Job) -> bytes | Failure:
    """The content of the fit's file."""
    fit = run_job(job)
    if isinstance(fit, Failure):
        return fit
    with tempfile.TemporaryDirectory(prefix="stackmort-") as folder:
        fit.save(Path(folder) / "fit.nc")
        return (Path(folder) / "fit.nc").read_bytes()


def advance_task(
    plans: Sequence[tuple[Plan, list[str]]],
    stored: Mapping[str, bytes | Failure],
    test: MortalityData,
    draws: int,
) -> list[Plan | Result | Failure]:
    """Advance each plan of one case, given the keys of its jobs and their content; score those that end."""
    fits: dict[str, Outcome] = {}

    def fetch(key: str, job: Job) -> Outcome:
        if key not in fits:
            content = stored[key]
            fits[key] = content if isinstance(content, Failure) else _open(content, job)
        return fits[key]

    results: list[Plan | Result | Failure] = []
    for plan, keys in plans:
        try:
            step = plan.advance([fetch(key, job) for key, job in zip(keys, plan.jobs, strict=True)])
            results.append(_score(step, test, draws) if isinstance(step, Fit) else step)
        except Exception as error:
            results.append(Failure.of(error))
    return results


def _open(content: bytes, job: Job) -> Fit | Failure:
    options.encode(job.model)  # makes a user's class known to this process
    with tempfile.TemporaryDirectory(prefix="stackmort-") as folder, suppress(InputError):
        (Path(folder) / "fit.nc").write_bytes(content)
        return load(Path(folder) / "fit.nc")
    return run_job(job)  # the stored file was damaged


def _score(fit: Fit, test: MortalityData, draws: int) -> Result:
    cells = cell_scores(fit.forecast(int(test.years[-1] - fit.data.years[-1]), draws=draws), test)
    table = (
        cells[list(SCORES)].mean("age").assign(cells=cells["pit"].count("age")).to_dataframe().reset_index()
    )
    lost_member = isinstance(fit, EnsembleFit) and bool(fit.left_out)
    return {
        "scores": table[table["cells"] > 0].to_dict("list"),
        "status": "unconverged" if not fit.diagnostics.ok else "incomplete" if lost_member else "ok",
        "notes": " ".join([*fit.diagnostics.problems, *fit.diagnostics.notes]),
        "weights": fit.weights.to_dict() if isinstance(fit, EnsembleFit) else {},
    }
