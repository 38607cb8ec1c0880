"""A backtest under way: what is finished, and the stages that finish the rest."""

from collections.abc import Iterator
from functools import partial

from stackmort.core import progress
from stackmort.core.model import MortalityModel, Purpose
from stackmort.core.plan import Failure, Job, Plan
from stackmort.core.wrapper import plan_of
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import UnsuitableDataError
from stackmort.evaluation.cases import Case, pair_sexes
from stackmort.evaluation.keys import fit_key, joint_key, score_key
from stackmort.evaluation.results import Finding
from stackmort.evaluation.store import Store
from stackmort.evaluation.tasks import Finished, Result, Stage, advance_task, fit_task
from stackmort.evaluation.workers import Call, Workers, run_all

#: The positions of the cases that are scored together: a population's two sexes at one origin, or one case.
Group = tuple[int, ...]
#: The key of a stored result, or the result if it is not to be kept.
Outcome = str | Result | Failure


class Study:
    """It holds keys and plans only; fits stay on disk until a worker needs those of one group."""

    def __init__(
        self, models: dict[str, MortalityModel], cases: list[Case], seed: int, draws: int, store: Store
    ) -> None:
        self.models, self.cases, self.seed, self.draws, self.store = models, cases, seed, draws, store
        #: By case and model.
        self.outcomes: dict[tuple[int, str], Outcome] = {}
        #: By group and model, where both sexes are forecast.
        self.joint: dict[tuple[Group, str], Outcome] = {}
        #: For each unfinished group, its unfinished models and their next stage in each case.
        self.pending: dict[Group, dict[str, dict[int, Plan]]] = {}
        self.failed_fits: dict[str, Failure] = {}

    def plan(self) -> None:
        for group in pair_sexes(self.cases):
            splits = {}
            for index in group:
                try:
                    splits[index] = self.cases[index].split()
                except UnsuitableDataError as error:
                    self.outcomes |= {(index, name): Failure.of(error) for name in self.models}
            for name in self.models:
                if plans := self._first_stages(group, name, splits):
                    self.pending.setdefault(group, {})[name] = plans

    def run(self, workers: Workers) -> None:
        """Take every plan through its stages."""
        while self.pending:
            self._fit(workers)
            self._advance(workers)

    def results(self) -> Iterator[Finding]:
        for index, case in enumerate(self.cases):
            for name in self.models:
                yield case, name, self._read(self.outcomes[index, name])

    def joint_results(self) -> Iterator[Finding]:
        for (group, name), outcome in self.joint.items():
            yield self.cases[group[0]], name, self._read(outcome)

    def _read(self, outcome: Outcome) -> Result | Failure:
        result = self.store.read_result(outcome) if isinstance(outcome, str) else outcome
        return result or Failure("Its scores were removed from the cache.")

    def _first_stages(
        self, group: Group, name: str, splits: dict[int, tuple[MortalityData, MortalityData]]
    ) -> dict[int, Plan]:
        """Name a model's results in a group, and plan the cases that the store cannot answer for."""
        jobs, keys = {}, {}
        for index, (train, test) in splits.items():
            case = self.cases[index]
            try:
                model = self.models[name].adapted_to(Purpose(case.origin, population=case.label))
                given = model.data_to_learn(train, case.scored(train)) if case.ages else train
            except UnsuitableDataError as error:
                self.outcomes[index, name] = Failure.of(error)
                continue
            jobs[index] = Job(model, given, self.seed)
            self.outcomes[index, name] = keys[index] = score_key(jobs[index], test, self.draws)
        unscored = [index for index, key in keys.items() if self.store.read_result(key) is None]
        needs_both = False
        if len(jobs) == 2:
            labels = {self.cases[index].label: key for index, key in keys.items()}
            self.joint[group, name] = key = joint_key(labels)
            needs_both = self.store.read_result(key) is None
        plans = {}
        for index in jobs if needs_both else unscored:
            try:
                plans[index] = plan_of(jobs[index])
            except UnsuitableDataError as error:
                self.outcomes[index, name] = Failure.of(error)
        if needs_both and len(plans) < 2:
            del self.joint[group, name]
            return {index: plan for index, plan in plans.items() if index in unscored}
        return plans

    def _fit(self, workers: Workers) -> None:
        """Do each job of the present stages once, unless it is stored or has failed already."""
        stages = (plans for models in self.pending.values() for plans in models.values())
        jobs = {fit_key(job): job for plans in stages for plan in plans.values() for job in plan.jobs}
        missing = [key for key in jobs if key not in self.failed_fits and not self.store.has_fit(key)]
        with progress.task("Fitting", len(missing)) as advance:
            for key, outcome in run_all(workers, ((key, partial(fit_task, jobs[key])) for key in missing)):
                if isinstance(outcome, Failure):
                    self.failed_fits[key] = outcome
                else:
                    self.store.write_fit(key, outcome)
                advance()

    def _advance(self, workers: Workers) -> None:
        groups, self.pending = self.pending, {}
        # A failure may have been an accident, so whatever it touched is tried again next time.
        touched: set[tuple[int, str]] = set()

        def tasks() -> Iterator[tuple[Group, Call]]:
            for group, models in groups.items():
                tests = {index: self.cases[index].split()[1] for index in set().union(*models.values())}
                work, needed = [], set()
                for name, plans in models.items():
                    stages = []
                    for index, plan in plans.items():
                        keys = [fit_key(job) for job in plan.jobs]
                        stages.append(Stage(self.cases[index].label, plan, keys, tests[index]))
                        needed.update(keys)
                        if not self.failed_fits.keys().isdisjoint(keys):
                            touched.add((index, name))
                    work.append(stages)
                stored = {key: self.failed_fits.get(key) or self.store.read_fit(key) for key in needed}
                yield group, partial(advance_task, work, stored, self.draws)

        with progress.task("Scoring", len(groups)) as advance:
            for group, steps in run_all(workers, tasks()):
                for position, (name, plans) in enumerate(groups[group].items()):
                    step = Finished([steps] * len(plans)) if isinstance(steps, Failure) else steps[position]
                    if isinstance(step, Finished):
                        sound = {index: (index, name) not in touched for index in plans}
                        self._finish(group, name, step, sound)
                    else:
                        self.pending.setdefault(group, {})[name] = dict(zip(plans, step, strict=True))
                advance()

    def _finish(self, group: Group, name: str, finished: Finished, sound: dict[int, bool]) -> None:
        for (index, keep), result in zip(sound.items(), finished.results, strict=True):
            self.outcomes[index, name] = self._keep(self.outcomes[index, name], result, keep)
        if finished.joint is not None:
            self.joint[group, name] = self._keep(self.joint[group, name], finished.joint, all(sound.values()))
        elif any(isinstance(result, Failure) for result in finished.results):
            self.joint.pop((group, name), None)

    def _keep(self, key: Outcome, result: Result | Failure, sound: bool) -> Outcome:
        if isinstance(result, Failure) or not sound:
            return result
        self.store.write_result(str(key), result)
        return key
