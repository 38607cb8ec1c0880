"""What a backtest's workers do: fit and score some models on one population at one origin.

Everything comes and goes by value, so the workers of a cluster need no shared files.
"""

from collections.abc import Mapping
from concurrent.futures import CancelledError
from dataclasses import dataclass, field
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from stackmort.averaging.ensemble import stacked
from stackmort.averaging.ensemble_fit import EnsembleFit, evidence_of, with_hierarchy
from stackmort.core.fit import Fit
from stackmort.core.fitting import caching, fit_quietly
from stackmort.core.forecast import shared_cells
from stackmort.core.model import Purpose
from stackmort.core.options import is_thread_safe
from stackmort.core.panel_fit import PanelFit, draw_jointly, with_tied_sexes
from stackmort.core.plausibility import unchecked
from stackmort.data.display import age_range
from stackmort.data.mortality_data import MortalityData
from stackmort.data.words import listing
from stackmort.errors import InputError, StackmortError
from stackmort.evaluation.cache import FitCache, installation
from stackmort.evaluation.cases import Case
from stackmort.evaluation.quantities import quantity_table, sex_table
from stackmort.evaluation.scores import case_tables, draw_deaths
from stackmort.runtime.parallel import limit_cores, map_cores

BOTH = "both"
#: By sex, or `BOTH` for the joint forecast: the rows of each table as plain lists, or why there are none.
Result = dict[str, Any]


@dataclass(frozen=True, eq=False)
class Task:
    """Models to try on one case, or on the two cases that are a population's men and women."""

    cases: tuple[Case, ...]
    models: Mapping[str, Any]
    seed: int
    draws: int
    #: Whether the result is just the evidence from which hierarchical weights are learned.
    is_survey: bool = False
    #: Those weights, by model and case.
    learned: Mapping[tuple[str, Case], Any] = field(default_factory=dict)


def do_task(task: Task, folder: Path | None, cores: int, expected: Mapping[str, str]) -> dict[str, Result]:
    """Each model's result. It refuses to run if its installation is not the `expected` one."""
    # A library that only one side has is no fault: a model that needs it says so itself.
    if differ := [name for name, version in installation().items() if expected.get(name, version) != version]:
        raise InputError(
            f"A worker has another version of {listing(differ)}. Install the same one on every machine."
        )
    is_safe = all(map(is_thread_safe, task.models.values()))
    with caching(FitCache(folder)), unchecked(), limit_cores(cores if is_safe else 1):
        return dict(zip(task.models, map_cores(partial(_try_model, task), task.models), strict=True))


def _try_model(task: Task, name: str) -> Result:
    result, fits, tests = Result(), {}, {}
    for case in task.cases:
        try:
            train, test = case.split()
            model = task.models[name].adapted_to(Purpose(case.origin, population=case.label, ages=case.ages))
            given = model.data_to_learn(train, case.scored(train)) if case.ages else train
            learned = task.learned.get((name, case))
            fit: Any = fit_quietly(stacked(model) if task.is_survey or learned else model, given, task.seed)
            fit = with_hierarchy(fit, model.weighting, learned) if learned else fit
            result[case.sex] = evidence_of(fit) if task.is_survey else _score(fit, test, task.draws)
            fits[case.label], tests[case.sex] = fit, test
        except Exception as error:
            result[case.sex] = _reason(error)
    if len(fits) == 2 and not task.is_survey:
        # Each sex's own scores come from its own forecast, so they are the same with or without the other.
        try:
            horizons = {key: _horizon(fit, tests[key[1]]) for key, fit in fits.items()}
            drawn = draw_jointly(with_tied_sexes(PanelFit(fits, {})), horizons, task.draws, task.seed)
            forecasts = {sex: forecast for (_, sex), forecast in drawn.items()}
            result[BOTH] = {"quantities": sex_table(forecasts, tests).to_dict("list")}
        except Exception as error:
            result[BOTH] = _reason(error)
    return result


def _score(fit: Fit, test: MortalityData, draws: int) -> dict[str, Any]:
    forecast = fit.forecast(_horizon(fit, test), draws=draws)
    drawn = draw_deaths(forecast, test := shared_cells(forecast, test))
    tables = {**case_tables(forecast, test, drawn), "quantities": quantity_table(forecast, test, drawn)}
    status = "ok" if fit.diagnostics.ok else "unconverged"
    if isinstance(fit, EnsembleFit):
        tables["weights"] = pd.DataFrame({"member": fit.weights.index, "weight": fit.weights.to_numpy()})
        status = "incomplete" if fit.left_out and fit.diagnostics.ok else status
    notes = " ".join([*fit.diagnostics.problems, *fit.diagnostics.notes])
    tables["scores"] = tables["scores"].assign(status=status, notes=notes, ages=age_range(test))
    return {name: table.to_dict("list") for name, table in tables.items()}


def _horizon(fit: Fit, test: MortalityData) -> int:
    return int(test.years[-1] - fit.data.years[-1])


def _reason(error: Exception) -> str:
    """Why a forecast failed, so that the others go on."""
    if isinstance(error, CancelledError):
        raise error
    return str(error) if isinstance(error, StackmortError) else f"{type(error).__name__}: {error}"
