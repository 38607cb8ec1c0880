"""Running the many fits of an ensemble, where one may fail and the others go on."""

from collections.abc import Sequence
from concurrent.futures import CancelledError
from dataclasses import dataclass

from stackmort.core import progress
from stackmort.core.fit import Fit
from stackmort.core.model import MortalityModel
from stackmort.core.parallel import map_cores
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortError


@dataclass(frozen=True)
class Job:
    """One model to fit to one set of data."""

    model: MortalityModel
    data: MortalityData
    seed: int
    #: For an ensemble: the years that its first fit found to be passing shocks.
    shocks: tuple[int, ...] = ()


@dataclass(frozen=True)
class Failure:
    """Why a job gave no fit."""

    reason: str

    @classmethod
    def of(cls, error: Exception) -> "Failure":
        return cls(str(error) if isinstance(error, StackmortError) else f"{type(error).__name__}: {error}")


def run_job(job: Job) -> Fit | Failure:
    """Fit, and return any error as a `Failure`."""
    try:
        return job.model._fit_quietly(job.data, job.seed)
    except CancelledError:
        raise
    except Exception as error:
        return Failure.of(error)


def run_jobs(jobs: Sequence[Job], title: str = "Fitting") -> list[Fit | Failure]:
    """Run the jobs on all the cores."""
    with progress.task(title, len(jobs)) as advance:

        def run(job: Job) -> Fit | Failure:
            with progress.task(f"{job.model.name} {job.data.years[0]}-{job.data.years[-1]}"):
                outcome = run_job(job)
            advance()
            return outcome

        # The fits to the most years take longest, so they start first.
        order = sorted(range(len(jobs)), key=lambda index: -jobs[index].data.years.size)
        outcomes = dict(zip(order, map_cores(run, [jobs[index] for index in order]), strict=True))
    return [outcomes[index] for index in range(len(jobs))]
