"""A fit as stages of jobs, so that whoever runs it may choose where the jobs are done, and share them.

::

    step = ensemble.plan(data, seed)
    while isinstance(step, Plan):
        step = step.advance([run_job(job) for job in step.jobs])

`run_plan` does that on this machine's cores, and a backtest on its workers and with its cache.
"""

from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass, replace
from functools import partial

from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel, fit_quietly
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import FitError, StackmortError
from stackmort.runtime import progress
from stackmort.runtime.parallel import map_cores
from stackmort.runtime.workers import offload


@dataclass(frozen=True)
class Job:
    """One model to fit to one set of data."""

    model: MortalityModel
    data: MortalityData
    seed: int


@dataclass(frozen=True)
class Failure:
    """Why a job gave no fit."""

    reason: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        return cls(str(error) if isinstance(error, StackmortError) else f"{type(error).__name__}: {error}")


Outcome = Fit | Failure


@dataclass(frozen=True)
class Plan:
    """The `jobs` to do next. `advance` takes their outcomes, in order, and gives the next plan or the fit.

    A plan holds no fit and can be pickled. A job of an earlier stage is listed again if its fit is needed.
    """

    title: str
    jobs: Sequence[Job]
    advance: Callable[[Sequence[Outcome]], "Plan | Fit"]

    def then(self, finish: Callable[[Fit], Fit]) -> "Plan":
        """The same stages, whose last fit is given to `finish`."""
        return replace(self, advance=partial(_continue, self.advance, finish))


def _continue(
    advance: Callable[..., Plan | Outcome], finish: Callable[[Fit], Fit], outcomes: Sequence[Outcome]
) -> Plan | Fit:
    if isinstance(step := advance(outcomes), Failure):
        raise FitError(step.reason)
    return step.then(finish) if isinstance(step, Plan) else finish(step)


def run_plan(step: Plan | Fit) -> Fit:
    """Do each job of each stage once, on all the cores."""
    done: dict[int, tuple[Job, Outcome]] = {}
    while isinstance(step, Plan):
        jobs = [job for job in step.jobs if id(job) not in done]
        done |= {id(job): (job, fit) for job, fit in zip(jobs, _run_jobs(jobs, step.title), strict=True)}
        step = step.advance([done[id(job)][1] for job in step.jobs])
    return step


def run_job(job: Job) -> Outcome:
    """Fit, and return any error as a `Failure`, so that the other jobs go on."""
    try:
        return fit_quietly(job.model, job.data, job.seed)
    except CancelledError:
        raise
    except Exception as error:
        return Failure.of(error)


def _run_jobs(jobs: Sequence[Job], title: str) -> list[Outcome]:
    with progress.task(title, len(jobs)) as advance:

        def run(job: Job) -> Outcome:
            with progress.task(f"{job.model.name} {job.data.years[0]}-{job.data.years[-1]}"):
                outcome = offload(partial(run_job, job))
            advance()
            return outcome

        # The fits to the most cells take longest, so they start first.
        order = sorted(range(len(jobs)), key=lambda index: -jobs[index].data.deaths.size)
        outcomes = dict(zip(order, map_cores(run, [jobs[index] for index in order]), strict=True))
    return [outcomes[index] for index in range(len(jobs))]
