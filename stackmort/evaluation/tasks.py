"""What a backtest's workers do. Everything comes and goes by value, so they need no shared file system."""

import tempfile
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from pathlib import Path
from typing import Any

from stackmort.averaging.ensemble import Ensemble
from stackmort.averaging.ensemble_fit import EnsembleFit
from stackmort.averaging.fitting import Failure, Job, run_job
from stackmort.averaging.plan import shocks_in
from stackmort.core import options
from stackmort.core.fit import Fit, load
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import InputError
from stackmort.evaluation.scores import SCORES, cell_scores

Result = dict[str, Any]


def needed_fits(job: Job) -> list[Job]:
    """The single-model fits behind a job."""
    if isinstance(job.model, Ensemble):
        return job.model._plan(job.data, job.seed, job.shocks).all_jobs
    return [job]


def scouting_fit(job: Job) -> Job | None:
    """The fit that must be done before `needed_fits` can be known, if there is one."""
    return job.model._scout(job.data, job.seed) if isinstance(job.model, Ensemble) else None


def fit_task(job: Job) -> bytes | Failure:
    """The content of the fit's file."""
    fit = run_job(job)
    if isinstance(fit, Failure):
        return fit
    with tempfile.TemporaryDirectory(prefix="stackmort-") as folder:
        fit.save(Path(folder) / "fit.nc")
        return (Path(folder) / "fit.nc").read_bytes()


def shock_task(job: Job, scout: Job, content: bytes) -> tuple[int, ...]:
    """The years that the stored `scouting_fit` of a job takes to be passing shocks."""
    shocks = shocks_in(_open(content, scout))
    needed_fits(replace(job, shocks=shocks))  # raises if too few years are left
    return shocks


def score_task(
    jobs: Sequence[tuple[Job, list[str]]],
    stored: Mapping[str, bytes | Failure],
    test: MortalityData,
    draws: int,
) -> list[Result | Failure]:
    """Score each job of one case, given the keys of its `needed_fits` and their content."""
    fits: dict[str, Fit | Failure] = {}

    def fetch(key: str, job: Job) -> Fit | Failure:
        if key not in fits:
            content = stored[key]
            fits[key] = content if isinstance(content, Failure) else _open(content, job)
        return fits[key]

    results: list[Result | Failure] = []
    for job, keys in jobs:
        try:
            found = [fetch(key, each) for key, each in zip(keys, needed_fits(job), strict=True)]
            fit = (
                job.model._assemble(job.data, job.seed, job.shocks, found)
                if isinstance(job.model, Ensemble)
                else found[0]
            )
            results.append(fit if isinstance(fit, Failure) else _score(fit, test, draws))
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
