"""A backtest under way: what is finished, and the stages that finish the rest."""

from collections.abc import Callable, Iterator
from functools import partial

from stackmort.averaging.fitting import Failure, Job
from stackmort.core import progress
from stackmort.core.model import MortalityModel
from stackmort.errors import UnsuitableDataError
from stackmort.evaluation.cases import Case
from stackmort.evaluation.keys import fit_key, score_key
from stackmort.evaluation.store import Store
from stackmort.evaluation.tasks import Result, fit_task, needed_fits, score_task, scouting_fit, shock_task
from stackmort.evaluation.workers import Call, Workers, run_all


class Study:
    """It holds keys only; fits stay on disk until a worker needs them."""

    def __init__(
        self, models: dict[str, MortalityModel], cases: list[Case], seed: int, draws: int, store: Store
    ) -> None:
        self.models, self.cases, self.seed, self.draws, self.store = models, cases, seed, draws, store
        #: For each case and model, the key of its stored result, or the result if it is not to be kept.
        self.outcomes: dict[tuple[int, str], str | Result | Failure] = {}
        #: For each unfinished case, its unfinished models and the shocks that each has found.
        self.pending: dict[int, dict[str, tuple[int, ...]]] = {}
        self.failed_fits: dict[str, Failure] = {}

    def plan(self) -> None:
        for index, case in enumerate(self.cases):
            try:
                train, test = case.split()
            except UnsuitableDataError as error:
                self.outcomes |= {(index, name): Failure.of(error) for name in self.models}
                continue
            for name, model in self.models.items():
                job = Job(model, train, self.seed)
                self.outcomes[index, name] = key = score_key(job, test, self.draws)
                if self.store.read_result(key) is None:
                    try:
                        model.check(train)
                        self.pending.setdefault(index, {})[name] = ()
                    except UnsuitableDataError as error:
                        self.outcomes[index, name] = Failure.of(error)

    def find_shocks(self, workers: Workers) -> None:
        """Do the fits that decide which years an ensemble's other fits leave out."""

        def scouts() -> Iterator[tuple[tuple[int, str], Job, Job]]:
            return ((label, job, scout) for label, job in self._jobs() if (scout := scouting_fit(job)))

        self._fit(workers, "Looking for shocks", lambda: (scout for *_, scout in scouts()))
        tasks = (
            (label, partial(shock_task, job, scout, self.store.read_fit(key)))
            for label, job, scout in scouts()
            if (key := fit_key(scout)) not in self.failed_fits
        )
        for (index, name), shocks in run_all(workers, tasks):
            if isinstance(shocks, Failure):
                self.outcomes[index, name] = shocks
                del self.pending[index][name]
            else:
                self.pending[index][name] = shocks

    def fit(self, workers: Workers) -> None:
        self._fit(workers, "Fitting", lambda: (each for _, job in self._jobs() for each in needed_fits(job)))

    def score(self, workers: Workers) -> None:
        failed_before = set()

        def tasks() -> Iterator[tuple[int, Call]]:
            for index, models in self.pending.items():
                train, test = self.cases[index].split()
                jobs = []
                for name, shocks in models.items():
                    job = Job(self.models[name], train, self.seed, shocks)
                    jobs.append((job, keys := [fit_key(each) for each in needed_fits(job)]))
                    if not self.failed_fits.keys().isdisjoint(keys):
                        failed_before.add((index, name))
                needed = {key for _, keys in jobs for key in keys}
                stored = {key: self.failed_fits.get(key) or self.store.read_fit(key) for key in needed}
                yield index, partial(score_task, jobs, stored, test, self.draws)

        with progress.task("Scoring", len(self.pending)) as advance:
            for index, results in run_all(workers, tasks()):
                for position, name in enumerate(self.pending[index]):
                    result = results if isinstance(results, Failure) else results[position]
                    # A failure may have been an accident, so whatever it touched is tried again next time.
                    if isinstance(result, Failure) or (index, name) in failed_before:
                        self.outcomes[index, name] = result
                    else:
                        self.store.write_result(str(self.outcomes[index, name]), result)
                advance()

    def results(self) -> Iterator[tuple[Case, str, Result | Failure]]:
        for (index, name), outcome in self.outcomes.items():
            result = self.store.read_result(outcome) if isinstance(outcome, str) else outcome
            yield self.cases[index], name, result or Failure("Its scores were removed from the cache.")

    def _jobs(self) -> Iterator[tuple[tuple[int, str], Job]]:
        for index, models in self.pending.items():
            train, _ = self.cases[index].split()
            for name, shocks in list(models.items()):
                yield (index, name), Job(self.models[name], train, self.seed, shocks)

    def _fit(self, workers: Workers, title: str, jobs: Callable[[], Iterator[Job]]) -> None:
        """Do each of the jobs once, unless it is stored or has failed already."""
        needed = {fit_key(job) for job in jobs()} - self.failed_fits.keys()
        if not (missing := {key for key in needed if not self.store.has_fit(key)}):
            return

        def tasks() -> Iterator[tuple[str, Call]]:
            for job in jobs():
                if (key := fit_key(job)) in missing:
                    missing.remove(key)
                    yield key, partial(fit_task, job)

        with progress.task(title, len(missing)) as advance:
            for key, outcome in run_all(workers, tasks()):
                if isinstance(outcome, Failure):
                    self.failed_fits[key] = outcome
                else:
                    self.store.write_fit(key, outcome)
                advance()
