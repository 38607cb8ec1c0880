"""The numbers and pictures in the report of a backtest. Its words are in ``templates/backtest.html``."""

from typing import NamedTuple, Self

import pandas as pd

from stackmort.errors import InputError
from stackmort.evaluation import typeset
from stackmort.evaluation.results import CASE, Backtest, best_models, calibration, case_ratios, summarise
from stackmort.reporting import plots
from stackmort.reporting.page import render
from stackmort.reporting.palette import looks
from stackmort.reporting.plots.backtests import skill_chart
from stackmort.reporting.plots.showing import UNDRAWN


class Comparison(NamedTuple):
    """The tables that a backtest's report and its files share."""

    summary: pd.DataFrame
    confidence_set: pd.DataFrame
    horizons: pd.DataFrame

    @classmethod
    def of(cls, result: Backtest, baseline: str | None) -> Self:
        """By default the baseline is the first model that made a forecast."""
        if not (scored := [name for name in result.models if name in result.mean_scores("model").index]):
            raise InputError(
                f"No forecast of this backtest could be made. {result.problems['notes'].iloc[0]}"
            )
        baseline = baseline or scored[0]
        return cls(summarise(result, baseline), best_models(result), summarise(result, baseline, "horizon"))


def backtest_page(result: Backtest, tables: Comparison) -> str:
    """The whole page."""
    baseline = tables.summary.attrs["baseline"]
    charts = {
        "age": plots.skill(result, baseline=baseline, by="age", ax=UNDRAWN),
        "skill": skill_chart(tables.summary),
        "horizon": skill_chart(tables.horizons),
        "cover80": plots.coverage(result, level=80, ax=UNDRAWN),
        "cover95": plots.coverage(result, level=95, ax=UNDRAWN),
        "pit": plots.pit_histogram(result, ax=UNDRAWN),
    }
    # A member that was left out of a case has no weight there.
    weights = {
        name: rows.pivot_table("weight", CASE, "member", fill_value=0, sort=False).groupby("origin").mean()
        for name, rows in result.weights.groupby("model", sort=False)
    }
    return render(
        "backtest.html",
        result=result,
        cases=result.scores[CASE].drop_duplicates(),
        colours={name: look.colour for name, look in looks(result.models).items()},
        summary=tables.summary.sort_values("crps_ratio", kind="stable"),
        confidence_set=tables.confidence_set,
        caveats=typeset.caveats(*tables[:2]),
        p_value=typeset.p_value,
        pictures=charts,
        quantities=calibration(result),
        by_case=case_ratios(result, baseline, *CASE),
        by_population=case_ratios(result, baseline, *CASE[:2]),
        weights=weights,
    )
