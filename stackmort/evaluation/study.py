"""Running a backtest: which results the cache lacks, and where their tasks are done."""

from collections.abc import Callable, Mapping
from concurrent.futures import BrokenExecutor
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

from stackmort.averaging.hierarchical import Hierarchical, learn_weights
from stackmort.evaluation.cache import data_key, digest, installation, model_key, read_scores, write_scores
from stackmort.evaluation.cases import Case
from stackmort.evaluation.tasks import Result, Task, do_task
from stackmort.runtime.parallel import available_cores, map_cores
from stackmort.runtime.workers import cluster_at, processes

Group = tuple[Case, ...]
Keep = Callable[[Task, dict[str, Result]], None]


@dataclass(frozen=True)
class Study:
    """The models, and how they are run."""

    models: Mapping[str, Any]
    seed: int
    draws: int
    folder: Path | None
    workers: int | None
    cluster: Any

    def results(self, groups: list[Group]) -> dict[tuple[Group, str], Result]:
        """Each model's result on each group of cases, from the cache or else newly made."""
        pooled = [
            name
            for name, one in self.models.items()
            if isinstance(getattr(one, "weighting", None), Hierarchical)
        ]
        keys, folder = self._keys(groups, pooled), self.folder
        found = {place: folder and key and read_scores(folder, key) for place, key in keys.items()}

        def keep(task: Task, results: dict[str, Result]) -> None:
            for name, result in results.items():
                found[task.cases, name] = result
                # A failure may have been an accident, so it is tried again.
                is_sound = all(
                    isinstance(one, dict) and "incomplete" not in one.get("scores", {}).get("status", ())
                    for one in result.values()
                )
                if folder and (key := keys[task.cases, name]) and is_sound:
                    write_scores(folder, key, result)

        lacking = [place for place, result in found.items() if not result]
        pools = {(group[0].origin, name) for group, name in lacking if name in pooled}
        learned = self._learn_together(
            [(group, name) for group, name in found if (group[0].origin, name) in pools]
        )
        tasks = self._tasks(lacking)
        self._run(
            [
                replace(task, learned={at: one for at, one in learned.items() if at[1] in task.cases})
                for task in tasks
            ],
            keep,
        )
        return found  # type: ignore[return-value]

    def _keys(self, groups: list[Group], pooled: list[str]) -> dict[tuple[Group, str], str | None]:
        own = {group: [replace(case, data=data_key(case.data)) for case in group] for group in groups}  # type: ignore[arg-type]
        # Hierarchical weights rest on all the populations.
        everyone = digest(*own.values())
        models = {name: model_key(one) for name, one in self.models.items()}
        return {
            (group, name): key and digest(key, own[group], self.seed, self.draws, name in pooled and everyone)
            for group in groups
            for name, key in models.items()
        }

    def _tasks(self, places: list[tuple[Group, str]]) -> list[Task]:
        models: dict[Group, dict[str, Any]] = {}
        for group, name in places:
            models.setdefault(group, {})[name] = self.models[name]
        return [Task(group, own, self.seed, self.draws) for group, own in models.items()]

    def _learn_together(self, places: list[tuple[Group, str]]) -> dict[tuple[str, Case], Any]:
        """The hierarchical weights of each model and case. The populations of one origin learn together."""
        surveys: dict[tuple[Group, str], Result] = {}
        tasks = [replace(task, is_survey=True) for task in self._tasks(places)]
        self._run(
            tasks,
            lambda task, results: surveys.update({(task.cases, name): one for name, one in results.items()}),
        )
        pools: dict[tuple[str, int], dict[tuple[str, Case], Any]] = {}
        for group, name in places:
            for case in group:
                if not isinstance(evidence := surveys[group, name][case.sex], str):
                    pools.setdefault((name, case.origin), {})[name, case] = evidence
        learned: dict[tuple[str, Case], Any] = {}
        for (name, _), pool in pools.items():
            learned |= zip(pool, learn_weights(self.models[name].weighting, list(pool.values())), strict=True)
        return learned

    def _run(self, tasks: list[Task], keep: Keep) -> None:
        work = partial(do_task, folder=self.folder, expected=installation())
        cores = self.workers or available_cores()
        if self.cluster is not None and tasks:
            with cluster_at(self.cluster) as executor:
                map_cores(partial(work, folder=None, cores=1), tasks, on=executor, then=keep)
        elif (count := min(cores, len(tasks))) > 1:
            _on_processes(partial(work, cores=cores // count), tasks, count, keep)
        else:
            for task in tasks:
                keep(task, work(task, cores=cores))


def _on_processes(
    work: Callable[[Task], dict[str, Result]], tasks: list[Task], count: int, keep: Keep
) -> None:
    """Do the tasks in `count` processes. A crash costs only the model and the case that caused it."""
    left = list(tasks)

    def finish(task: Task, results: dict[str, Result]) -> None:
        left.remove(task)
        keep(task, results)

    while left:
        try:
            with processes(count) as executor:
                map_cores(work, left, on=executor, then=finish)
        except BrokenExecutor:
            if count == 1:
                reason = "Its process crashed twice. It may have run out of memory; try fewer workers."
                finish(
                    left[0], {name: {case.sex: reason for case in left[0].cases} for name in left[0].models}
                )
                continue
            # One crash takes down every task under way, so their models are tried one by one.
            suspects, left = left[:count], left[count:]
            alone = [
                replace(task, models={name: model})
                for task in suspects
                for name, model in task.models.items()
            ]
            _on_processes(work, alone, 1, keep)
