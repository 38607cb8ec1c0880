"""Backtests: every model on every population at every origin, with each distinct fit done once."""

import tempfile
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from contextlib import ExitStack
from typing import Any

from stackmort.averaging.members import name_models
from stackmort.core.fit import check_forecast_size
from stackmort.core.model import MortalityModel
from stackmort.core.plan import Failure
from stackmort.data.mortality_data import MortalityData
from stackmort.errors import StackmortWarning, require_integer
from stackmort.evaluation.cases import extent, make_cases
from stackmort.evaluation.results import CASE, Backtest, Finding, tabulate
from stackmort.evaluation.store import Store
from stackmort.evaluation.study import Study
from stackmort.evaluation.workers import open_workers
from stackmort.runtime.files import PathLike


def backtest(
    models: MortalityModel | Sequence[MortalityModel] | Mapping[str, MortalityModel],
    data: MortalityData | Mapping[Any, MortalityData],
    *,
    origins: int | Iterable[int],
    horizon: int = 10,
    window: int | None = 30,
    ages: tuple[int, int] | None = None,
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
        One population, a `Panel`, or a dict of populations by name. Where a population has both sexes, they
        are also forecast jointly, and the result's ``quantities`` score their total and their gap.
    origins
        The last year to fit, for each forecast.
    window
        How many years up to the origin to fit, where the data have as many. None uses all, so that the
        window expands.
    ages
        The first and the last age to score, such as (50, 90); by default all that a model forecasts. A model
        that can learn from other ages, as `SmoothAPC` and an ensemble with its own ``ages`` can, is given
        those too. The others are fitted to these alone.
    cache
        The folder that keeps every fit and score. A study that was stopped resumes from it, and ensembles
        share their members' fits through it. None keeps nothing.
    workers
        How many local processes to use; by default one for each core.
    cluster
        A Dask client or a scheduler's address, to run there instead. The result is the same.
    """
    named = name_models([models] if isinstance(models, MortalityModel) else models)
    cases = make_cases(data, origins, window, horizon, ages)
    require_integer("seed", seed, minimum=0)
    check_forecast_size(horizon, draws, max(case.data.ages.size for case in cases))
    settings = {"horizon": horizon, "window": window, "seed": seed, "draws": draws, **extent(cases)}
    with ExitStack() as stack:
        folder = (
            stack.enter_context(tempfile.TemporaryDirectory(prefix="stackmort-")) if cache is None else cache
        )
        study = Study(named, cases, seed, draws, Store(folder))
        study.plan()
        if study.pending:
            study.run(stack.enter_context(open_workers(workers, cluster)))
        joint = list(study.joint_results())
        result = tabulate(study.results(), joint, named, settings)
    for message in _notices(result, len(cases), joint):
        warnings.warn(message, StackmortWarning, stacklevel=2)
    return result


def _notices(result: Backtest, cases: int, joint: list[Finding]) -> Iterator[str]:
    if count := len(result.problems):
        yield (
            f"{count} of {len(result.models) * cases} forecasts failed, did not converge or lost a member. "
            "The result's problems table gives each reason."
        )
    if failed := [(case, name, outcome) for case, name, outcome in joint if isinstance(outcome, Failure)]:
        case, name, failure = failed[0]
        yield (
            f"{len(failed)} of {len(joint)} joint forecasts of the sexes failed. The first was {name} for "
            f"{case.population} from {case.origin}: {failure.reason}"
        )
    if (result.scores.groupby([*CASE, "year"])["cells"].nunique() > 1).any():
        yield (
            "The models forecast different ages, so their scores cannot be compared. "
            "Give the ages to score, such as ages=(50, 90)."
        )
