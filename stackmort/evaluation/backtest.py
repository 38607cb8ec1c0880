"""Backtests: every model on every population at every origin, with each distinct fit done once."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from functools import partial
from typing import Any

from stackmort._files import PathLike
from stackmort.averaging.ensemble import name_models
from stackmort.averaging.fitting import Failure, Job
from stackmort.core import progress
from stackmort.core.fit import check_forecast_size
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortWarning, UnsuitableDataError, require_integer
from stackmort.evaluation.cases import Case, make_cases
from stackmort.evaluation.keys import fit_key, score_key
from stackmort.evaluation.results import Backtest, tabulate
from stackmort.evaluation.store import Store
from stackmort.evaluation.tasks import Result, fit_task, needed_fits, score_task
from stackmort.evaluation.workers import Call, Workers, open_workers, run_all


def backtest(
    models: MortalityModel | Sequence[MortalityModel] | Mapping[str, MortalityModel],
    data: MortalityData | Mapping[Any, MortalityData],
    *,
    origins: int | Iterable[int],
    horizon: int = 10,
    window: int | None = 30,
    seed: int = 1,
    draws: int = 4000,
    cache: PathLike | None = "stackmort-cache",
    workers: int | None = None,
    cluster: Any = None,
) -> Backtest:
    """Fit each model to the years up to each origin, and score its forecast of the years after.

    Parameters
    ----------
    models
        Models and ensembles; a dict also names them.
    data
        One population, a `Panel`, or a dict of populations by name.
    origins
        The last year to fit, for each forecast.
    window
        How many years up to the origin to fit, where the data have as many. None uses all, so that the
        window expands.
    cache
        The folder that keeps every fit and score. A study that was stopped resumes from it, and ensembles
        share their members' fits through it. None keeps nothing.
    workers
        How many local processes to use; by default one for each core.
    cluster
        A Dask client or a scheduler's address, to run there instead. The result is the same.
    """
    named = name_models([models] if isinstance(models, MortalityModel) else models)
    cases = make_cases(data, origins, window, horizon)
    require_integer("seed", seed, minimum=0)
    check_forecast_size(horizon, draws, max(case.data.ages.size for case in cases))
    with ExitStack() as stack:
        folder = (
            stack.enter_context(tempfile.TemporaryDirectory(prefix="stackmort-")) if cache is None else cache
        )
        study = _Study(named, cases, seed, draws, Store(folder))
        study.plan()
        if study.pending:
            pool = stack.enter_context(open_workers(workers, cluster))
            study.fit(pool)
            study.score(pool)
        settings = {"horizon": horizon, "window": window, "seed": seed, "draws": draws}
        result = tabulate(study.results(), named, settings)
    if count := len(result.problems):
        message = f"{count} of {len(named) * len(cases)} forecasts failed, did not converge or lost a member."
        warnings.warn(
            f"{message} The result's problems table gives each reason.", StackmortWarning, stacklevel=2
        )
    return result


class _Study:
    """A backtest under way. It holds keys only; fits stay on disk until a worker needs them."""

    def __init__(
        self, models: dict[str, MortalityModel], cases: list[Case], seed: int, draws: int, store: Store
    ) -> None:
        self.models, self.cases, self.seed, self.draws, self.store = models, cases, seed, draws, store
        #: For each case and model, the key of its stored result, or the result if it is not to be kept.
        self.outcomes: dict[tuple[int, str], str | Result | Failure] = {}
        #: For each unfinished case, its unfinished models and the keys of the fits that each needs.
        self.pending: dict[int, dict[str, list[str]]] = {}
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
                        keys = [fit_key(each) for each in needed_fits(job)]
                        self.pending.setdefault(index, {})[name] = keys
                    except UnsuitableDataError as error:
                        self.outcomes[index, name] = Failure.of(error)

    def fit(self, workers: Workers) -> None:
        needed = {key for models in self.pending.values() for keys in models.values() for key in keys}
        missing = {key for key in needed if not self.store.has_fit(key)}

        def tasks() -> Iterator[tuple[str, Call]]:
            for index, models in self.pending.items():
                train, _ = self.cases[index].split()
                for name, keys in models.items():
                    for key, job in zip(
                        keys, needed_fits(Job(self.models[name], train, self.seed)), strict=True
                    ):
                        if key in missing:
                            missing.remove(key)
                            yield key, partial(fit_task, job)

        with progress.task("Fitting", len(missing)) as advance:
            for key, outcome in run_all(workers, tasks()):
                if isinstance(outcome, Failure):
                    self.failed_fits[key] = outcome
                else:
                    self.store.write_fit(key, outcome)
                advance()

    def score(self, workers: Workers) -> None:
        def tasks() -> Iterator[tuple[int, Call]]:
            for index, models in self.pending.items():
                train, test = self.cases[index].split()
                jobs = [(Job(self.models[name], train, self.seed), keys) for name, keys in models.items()]
                needed = {key for keys in models.values() for key in keys}
                stored = {key: self.failed_fits.get(key) or self.store.read_fit(key) for key in needed}
                yield index, partial(score_task, jobs, stored, test, self.draws)

        with progress.task("Scoring", len(self.pending)) as advance:
            for index, results in run_all(workers, tasks()):
                for position, (name, keys) in enumerate(self.pending[index].items()):
                    result = results if isinstance(results, Failure) else results[position]
                    # A failure may have been an accident, so whatever it touched is tried again next time.
                    if isinstance(result, Failure) or not self.failed_fits.keys().isdisjoint(keys):
                        self.outcomes[index, name] = result
                    else:
                        self.store.write_result(str(self.outcomes[index, name]), result)
                advance()

    def results(self) -> Iterator[tuple[Case, str, Result | Failure]]:
        for (index, name), outcome in self.outcomes.items():
            result = self.store.read_result(outcome) if isinstance(outcome, str) else outcome
            yield self.cases[index], name, result or Failure("Its scores were removed from the cache.")
