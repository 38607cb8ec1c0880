"""Backtests: every model on every population at every origin, with each distinct fit done once."""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, Literal

import pandas as pd

from stackmort.averaging.members import name_models
from stackmort.catalogue.forecasting import Span, as_slice, with_allowed_years
from stackmort.catalogue.relative import Relative
from stackmort.catalogue.window import for_each, usual_ages, without_years
from stackmort.core.fit import check_forecast_size
from stackmort.core.model import MortalityModel
from stackmort.data.mortality_data import MortalityData
from stackmort.data.panel import Panel
from stackmort.errors import InputError, StackmortWarning, require_integer
from stackmort.evaluation.cases import extent, make_cases, pair_sexes
from stackmort.evaluation.results import CASE, Backtest, failed, gather
from stackmort.evaluation.study import Study
from stackmort.evaluation.tasks import BOTH
from stackmort.runtime import progress
from stackmort.runtime.files import PathLike, expand, require_writable


def backtest(
    models: MortalityModel | Sequence[MortalityModel] | Mapping[str, MortalityModel],
    data: MortalityData | Mapping[Any, MortalityData],
    *,
    origins: int | Iterable[int],
    horizon: int = 10,
    window: int | None = 30,
    ages: tuple[int, int] | Literal["usual"] | None = None,
    years: Span = None,
    exclude_years: Iterable[int] = (),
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
        that can learn from other ages, as `SmoothAPC` can, alone or in an ensemble, is given
        those too. The others are fitted to these alone. ``"usual"`` is the command's choice: as for
        `forecast`, 50-90 unless the data are a scheme's or barely reach those ages.
    years, exclude_years
        The only years to use, and years that nothing may use, as for `forecast`.
    cache
        The folder that keeps fits and scores, so that a study that was stopped resumes. None keeps nothing.
        Models with Python code of your own are never kept, since that code may depend on anything.
    workers
        How many local processes to use; by default one for each core.
    cluster
        A Dask client or a scheduler's address, to run there instead. The result is the same.
    """
    named = name_models([models] if isinstance(models, MortalityModel) else models)
    excluded = list(exclude_years)
    if years is not None or excluded:
        data = for_each(data, lambda one: without_years(one.sel(year=as_slice("years", years)), excluded))
        named = {name: with_allowed_years(model, years, excluded) for name, model in named.items()}
    for name, model in named.items():
        if isinstance(model, Relative) and model.reference is None and isinstance(data, Panel):
            named[name] = replace(model, reference=data.total())  # Each region is fitted by itself here.
    if ages == "usual":
        ages = None if any(isinstance(model, Relative) for model in named.values()) else usual_ages(data)
    cases = make_cases(data, origins, window, horizon, ages)
    require_integer("seed", seed, minimum=0)
    check_forecast_size(horizon, draws, max(case.data.ages.size for case in cases))
    if workers is not None:
        require_integer("workers", workers)
        if cluster is not None:
            raise InputError("A cluster has its own workers. Give either workers or a cluster.")
    if cache is not None:
        require_writable(cache)
    groups = pair_sexes(cases)
    with progress.task("Backtesting"):
        found = Study(named, seed, draws, None if cache is None else expand(cache), workers, cluster).results(
            groups
        )

    outcomes = {
        (case.population, sex, case.origin, name): outcome
        for ((case, *_), name), result in found.items()
        for sex, outcome in result.items()
    }
    order = [(*case.label, case.origin, name) for case in cases for name in named]
    joint = {key: outcome for key, outcome in outcomes.items() if key[1] == BOTH}
    findings = [(key, _tables(outcomes[key])) for key in order]
    findings += [(key, _tables(outcome)) for key, outcome in joint.items() if not isinstance(outcome, str)]
    settings = {"horizon": horizon, "window": window, "seed": seed, "draws": draws, **extent(cases)}
    scored = {ages for _, tables in findings for ages in tables.get("scores", {}).get("ages", ())}
    result = gather(findings, named, settings | {"ages": sorted(scored) or settings["ages"]})
    for message in _notices(result, len(cases), joint):
        warnings.warn(message, StackmortWarning, stacklevel=2)
    return result


def _tables(outcome: Any) -> dict[str, Any]:
    if isinstance(outcome, str):
        return {"scores": failed(outcome)}
    return {name: pd.DataFrame(columns) for name, columns in outcome.items()}


def _notices(result: Backtest, cases: int, joint: Mapping[tuple[str, str, int, str], Any]) -> Iterator[str]:
    if count := len(result.problems):
        yield (
            f"{count} of {len(result.models) * cases} forecasts failed, did not converge or lost a member. "
            "The result's problems table gives each reason."
        )
    if reasons := {key: outcome for key, outcome in joint.items() if isinstance(outcome, str)}:
        (population, _, origin, name), reason = next(iter(reasons.items()))
        yield (
            f"{len(reasons)} of {len(joint)} joint forecasts of the sexes failed. The first was {name} for "
            f"{population} from {origin}: {reason}"
        )
    if (result.scores.groupby([*CASE, "year"])["cells"].nunique() > 1).any():
        yield (
            "The models forecast different ages, so their scores cannot be compared. "
            "Give the ages to score, such as ages=(50, 90)."
        )
