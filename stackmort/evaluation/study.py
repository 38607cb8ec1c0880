"""A backtest under way: what is finished, and the stages that finish the rest."""

from collections.abc import Iterator
from functools import partial

from stackmort.averaging.plan import Failure, Job, Plan
from stackmort.core import progress
from stackmort.core.model import MortalityModel
from stackmort.errors import UnsuitableDataError
from stackmort.evaluation.cases import Case
from stackmort.evaluation.keys import fit_key, score_key
from stackmort.evaluation.store import Store
from stackmort.evaluation.tasks import Result, advance_task, fit_task, plan_of
from stackmort.evaluation.workers import Call, Workers, run_all


class Study:
    """It holds keys and plans only; fits stay on disk until a worker needs them."""

    def __init__(
        self, models: dict[str, MortalityModel], cases: list[Case], seed: int, draws: int, store: Store
    ) -> None:
        self.models, self.cases, self.seed, self.draws, self.store = models, cases, seed, draws, store
        #: For each case and model, the key of its stored result, or the result if it is not to be kept.
        self.outcomes: dict[tuple[int, str], str | Result | Failure] = {}
        #: For each unfinished case, its unfinished models and the next stage of each.
        self.pending: dict[int, dict[str, Plan]] = {}
        self.failed_fits: dict[str, Failure] = {}

    def plan(self) -> None:
        for index, case in enumerate(self.cases):
            try:
                train, test = case.split()
            except UnsuitableDataError as error:
                self.outcomes |= {(index, name): Failure.of(error) for name in self.models}
                continue
            for name, model in self.models.items():
                job = Job(model._known_at(case.origin), train, self.seed)
                self.outcomes[index, name] = key = score_key(job, test, self.draws)
                if self.store.read_result(key) is None:
                    try:
                        plan = plan_of(job)
                        self.pending.setdefault(index, {})[name] = plan
                    except UnsuitableDataError as error:
                        self.outcomes[index, name] = Failure.of(error)

    def run(self, workers: Workers) -> None:
        """Take every plan through its stages."""
        while self.pending:
            self._fit(workers)
            self._advance(workers)

    def results(self) -> Iterator[tuple[Case, str, Result | Failure]]:
        for (index, name), outcome in self.outcomes.items():
            result = self.store.read_result(outcome) if isinstance(outcome, str) else outcome
            yield self.cases[index], name, result or Failure("Its scores were removed from the cache.")

    def _fit(self, workers: Workers) -> None:
        """Do each job of the present stages once, unless it is stored or has failed already."""
        plans = (plan for models in self.pending.values() for plan in models.values())
        jobs = {fit_key(job): job for plan in plans for job in plan.jobs}
        missing = [key for key in jobs if key not in self.failed_fits and not self.store.has_fit(key)]
        with progress.task("Fitting", len(missing)) as advance:
            for key, outcome in run_all(workers, ((key, partial(fit_task, jobs[key])) for key in missing)):
                if isinstance(outcome, Failure):
                    self.failed_fits[key] = outcome
                else:
                    self.store.write_fit(key, outcome)
                advance()

    def _advance(self, workers: Workers) -> None:
        stages, self.pending, failed_before = self.pending, {}, set()

        def tasks() -> Iterator[tuple[int, Call]]:
            for index, models in stages.items():
                plans = []
                for name, plan in models.items():
                    plans.append((plan, keys := [fit_key(job) for job in plan.jobs]))
                    if not self.failed_fits.keys().isdisjoint(keys):
                        failed_before.add((index, name))
                needed = {key for _, keys in plans for key in keys}
                stored = {key: self.failed_fits.get(key) or self.store.read_fit(key) for key in needed}
                yield index, partial(advance_task, plans, stored, self.cases[index].split()[1], self.draws)

        with progress.task("Scoring", len(stages)) as advance:
            for index, results in run_all(workers, tasks()):
                for position, name in enumerate(stages[index]):
                    result = results if isinstance(results, Failure) else results[position]
                    if isinstance(result, Plan):
                        self.pending.setdefault(index, {})[name] = result
                    # A failure may have been an accident, so whatever it touched is tried again next time.
                    elif isinstance(result, Failure) or (index, name) in failed_before:
                        self.outcomes[index, name] = result
                    else:
                        self.store.write_result(str(self.outcomes[index, name]), result)
                advance()
