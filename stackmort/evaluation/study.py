"""A backtest under way: what is finished, and the stages that finish the rest."""

from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial
from typing import Any

from stackmort.averaging.ensemble import Ensemble, stacked
from stackmort.averaging.ensemble_fit import evidence_of, with_hierarchy
from stackmort.averaging.hierarchical import Hierarchical, learn_weights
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
from stackmort.runtime import progress

#: The positions of the cases that are scored together: a population's two sexes at one origin, or one case.
Group = tuple[int, ...]
#: The key of a stored result, or the result if it is not to be kept.
Outcome = str | Result | Failure
#: By group, model and case: the stage that a plan has reached.
Stages = dict[Group, dict[str, dict[int, Plan]]]
Finish = Callable[[Group, str, list[int], Finished], None]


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
        self.pending: Stages = {}
        #: By model and origin, the cases that have yet to learn hierarchical weights together.
        self.pools: dict[tuple[str, int], list[int]] = {}
        self.failed_fits: dict[str, Failure] = {}
        #: By case and model. A failure may have been an accident, so what it touched is not stored.
        self.touched: set[tuple[int, str]] = set()

    def plan(self) -> None:
        for origin in dict.fromkeys(case.origin for case in self.cases):
            splits = {}
            for index in (index for index, case in enumerate(self.cases) if case.origin == origin):
                try:
                    splits[index] = self.cases[index].split()
                except UnsuitableDataError as error:
                    self.outcomes |= {(index, name): Failure.of(error) for name in self.models}
            for name in self.models:
                self._plan_model(name, origin, splits)

    def run(self, workers: Workers) -> None:
        """Take every plan through its stages."""
        if self.pools:
            self._learn_together(workers)
        self._complete(self.pending, workers, self._finish)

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

    def _plan_model(
        self, name: str, origin: int, splits: dict[int, tuple[MortalityData, MortalityData]]
    ) -> None:
        """Name a model's results at one origin, and plan the cases that the store cannot answer for."""
        jobs, keys, is_pooled = {}, {}, _hierarchy(self.models[name]) is not None
        for index, (train, test) in splits.items():
            case = self.cases[index]
            try:
                model = self.models[name].adapted_to(Purpose(case.origin, population=case.label))
                given = model.data_to_learn(train, case.scored(train)) if case.ages else train
                if is_pooled:
                    model.check(given)
            except UnsuitableDataError as error:
                self.outcomes[index, name] = Failure.of(error)
                continue
            jobs[index] = Job(model, given, self.seed)
            keys[index] = score_key(jobs[index], test, self.draws)
        if is_pooled:  # each result then rests on all the populations
            pool = joint_key({self.cases[index].label: key for index, key in keys.items()})
            keys = {index: joint_key({("own", ""): key, ("pool", ""): pool}) for index, key in keys.items()}
        self.outcomes |= {(index, name): key for index, key in keys.items()}
        groups = [group for group in pair_sexes(self.cases) if group[0] in splits or group[-1] in splits]
        wanted = {group: self._unanswered(group, name, keys) for group in groups}
        if is_pooled and any(wanted.values()):
            self.pools[name, origin] = list(jobs)
            wanted = {group: [index for index in group if index in jobs] for group in groups}
        for group, indexes in wanted.items():
            for index in indexes:
                job: Any = jobs[index]
                try:
                    plan = plan_of(replace(job, model=stacked(job.model)) if is_pooled else job)
                    self.pending.setdefault(group, {}).setdefault(name, {})[index] = plan
                except UnsuitableDataError as error:
                    self._fail(group, index, name, Failure.of(error))

    def _unanswered(self, group: Group, name: str, keys: dict[int, str]) -> list[int]:
        """The cases of a group that lack a stored result; both sexes, if their joint result is lacking."""
        indexes = [index for index in group if index in keys]
        if len(indexes) == 2:
            self.joint[group, name] = key = joint_key({self.cases[i].label: keys[i] for i in indexes})
            if self.store.read_result(key) is None:
                return indexes
        return [index for index in indexes if self.store.read_result(keys[index]) is None]

    def _fail(self, group: Group, index: int, name: str, failure: Failure) -> None:
        self.outcomes[index, name] = failure
        self.joint.pop((group, name), None)

    def _learn_together(self, workers: Workers) -> None:
        """Validate each pool's cases, learn their weights here, and end their plans with those weights."""
        pooled = {name for name, _ in self.pools}
        evidence, stages = {}, Stages()
        for group, models in self.pending.items():
            for name in (name for name in models if name in pooled):
                plans = {index: plan.then(evidence_of) for index, plan in models[name].items()}  # type: ignore[arg-type]
                stages.setdefault(group, {})[name] = plans

        def collect(group: Group, name: str, indexes: list[int], finished: Finished) -> None:
            for index, result in zip(indexes, finished.results, strict=True):
                if isinstance(result, Failure):
                    self._fail(group, index, name, result)
                    self.touched.add((index, name))
                    del self.pending[group][name][index]
                else:
                    evidence[index, name] = self.pending[group][name], result

        self._complete(stages, workers, collect)
        for (name, _), indexes in self.pools.items():
            if any((index, name) in self.touched for index in indexes):
                self.touched |= {(index, name) for index in indexes}
            found = {index: evidence[index, name] for index in indexes if (index, name) in evidence}
            if found and (options := _hierarchy(self.models[name])):
                learned = learn_weights(options, [one for _, one in found.values()])
                for (index, (plans, _)), own in zip(found.items(), learned, strict=True):
                    plans[index] = plans[index].then(partial(with_hierarchy, options=options, learned=own))

    def _complete(self, stages: Stages, workers: Workers, finish: Finish) -> None:
        while stages := {group: models for group, models in stages.items() if any(models.values())}:
            self._fit(stages, workers)
            stages = self._advance(stages, workers, finish)

    def _fit(self, groups: Stages, workers: Workers) -> None:
        """Do each job of the present stages once, unless it is stored or has failed already."""
        stages = (plans for models in groups.values() for plans in models.values())
        jobs = {fit_key(job): job for plans in stages for plan in plans.values() for job in plan.jobs}
        missing = [key for key in jobs if key not in self.failed_fits and not self.store.has_fit(key)]
        with progress.task("Fitting", len(missing)) as advance:
            for key, outcome in run_all(workers, ((key, partial(fit_task, jobs[key])) for key in missing)):
                if isinstance(outcome, Failure):
                    self.failed_fits[key] = outcome
                else:
                    self.store.write_fit(key, outcome)
                advance()

    def _advance(self, groups: Stages, workers: Workers, finish: Finish) -> Stages:
        """The next stages, once the present ones have their fits. Plans that end are given to `finish`."""
        following = Stages()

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
                            self.touched.add((index, name))
                    work.append(stages)
                stored = {key: self.failed_fits.get(key) or self.store.read_fit(key) for key in needed}
                yield group, partial(advance_task, work, stored, self.draws)

        with progress.task("Scoring", len(groups)) as advance:
            for group, steps in run_all(workers, tasks()):
                for position, (name, plans) in enumerate(groups[group].items()):
                    step = Finished([steps] * len(plans)) if isinstance(steps, Failure) else steps[position]
                    if isinstance(step, Finished):
                        finish(group, name, list(plans), step)
                    else:
                        following.setdefault(group, {})[name] = dict(zip(plans, step, strict=True))
                advance()
        return following

    def _finish(self, group: Group, name: str, indexes: list[int], finished: Finished) -> None:
        sound = {index: (index, name) not in self.touched for index in indexes}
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


def _hierarchy(model: MortalityModel) -> Hierarchical | None:
    """The weighting of an ensemble whose populations learn together; None for any other model."""
    return (
        model.weighting if isinstance(model, Ensemble) and isinstance(model.weighting, Hierarchical) else None
    )
