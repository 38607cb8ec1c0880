"""Backtests: every model on every population at every origin, with each distinct fit done once."""

import tempfile
import warnings
from collections.abc import Iterable, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from stackmort.averaging.members import name_models
from stackmort.core.fit import check_forecast_size
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortWarning, require_integer
from stackmort.evaluation.cases import extent, make_cases
from stackmort.evaluation.results import Backtest, tabulate
from stackmort.evaluation.store import Store
from stackmort.evaluation.study import Study
from stackmort.evaluation.workers import open_workers
from stackmort.files import PathLike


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
        study = Study(named, cases, seed, draws, Store(folder))
        study.plan()
        if study.pending:
            study.run(stack.enter_context(open_workers(workers, cluster)))
        settings = {"horizon": horizon, "window": window, "seed": seed, "draws": draws, **extent(cases)}
        result = tabulate(study.results(), named, settings)
    if count := len(result.problems):
        message = f"{count} of {len(named) * len(cases)} forecasts failed, did not converge or lost a member."
        warnings.warn(
            f"{message} The result's problems table gives each reason.", StackmortWarning, stacklevel=2
        )
    return result
