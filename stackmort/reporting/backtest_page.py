"""The numbers and pictures in the report of a backtest. Its words are in ``templates/backtest.html``."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from stackmort.errors import InputError
from stackmort.evaluation.results import CASE, Backtest, best_models, calibration, case_ratios, summarise
from stackmort.evaluation.typeset import p_value
from stackmort.reporting import plots
from stackmort.reporting.page import panel, picture, render
from stackmort.reporting.palette import looks
from stackmort.reporting.plots.backtests import draw_skill

_MOST_PROBLEMS = 30


def backtest_page(result: Backtest, baseline: str | None) -> str:
    """The whole page. By default the baseline is the first model that made a forecast."""
    scored = result.scores[result.scores["status"] != "failed"]
    if scored.empty:
        raise InputError(f"No forecast of this backtest could be made. {result.problems['notes'].iloc[0]}")
    if baseline is None:
        baseline = next(name for name in result.models if name in set(scored["model"]))
    summary, confidence_set = summarise(result, baseline), best_models(result)
    height = max(3.3, 1.1 + 0.3 * len(summary))
    pictures = {
        "skill": picture(draw_skill(panel(height), summary, baseline)),
        "horizon": picture(plots.skill(result, baseline=baseline, by="horizon", ax=panel(height))),
        "cover80": picture(plots.coverage(result, level=80, ax=panel(3.5))),
        "cover95": picture(plots.coverage(result, level=95, ax=panel(3.5))),
    }
    if not result.age_scores.empty:
        pictures["age"] = picture(plots.skill(result, baseline=baseline, by="age", ax=panel(3.5)))
    if not result.pit.empty:
        pictures["pit"] = picture(plots.pit_histogram(result, ax=panel(3.5)))
    ranked = summary.sort_values("crps_ratio", kind="stable")
    # A model that skipped the hard cases must not win by that.
    complete = ranked.index[ranked["cases"] == summary.loc[baseline, "cases"]]
    cases = result.scores[CASE].drop_duplicates()
    problems = result.problems
    ratios = case_ratios(result, baseline)
    return render(
        "backtest.html",
        populations=[_label(key) for key in cases[CASE[:2]].drop_duplicates().to_numpy()],
        origins=sorted(cases["origin"].unique()),
        cases=len(cases),
        settings=result.settings,
        models={name: repr(model) for name, model in result.models.items()},
        colours={name: look.colour for name, look in looks(result.models).items()},
        baseline=baseline,
        best=complete[0],
        case_ratios=ratios[complete[0]].dropna().tolist(),
        resample=summary.attrs["resample"],
        summary=ranked.to_dict("index"),
        confidence_set=confidence_set.to_dict("index"),
        level=confidence_set.attrs["level"],
        caveats=list(dict.fromkeys(summary.attrs["notes"] + confidence_set.attrs["notes"])),
        p_value=p_value,
        pictures=pictures,
        quantities=_quantities(result),
        by_population=_by_population(ratios),
        weights=_mean_weights(result),
        problem_counts=problems["status"].value_counts().to_dict(),
        problems=problems.head(_MOST_PROBLEMS).to_dict("records"),
        more_problems=max(0, len(problems) - _MOST_PROBLEMS),
    )


def _label(population: Iterable[str]) -> str:
    """A name and a sex. A dict of data by sex makes the two the same."""
    return ", ".join(filter(None, dict.fromkeys(population)))


def _quantities(result: Backtest) -> dict[str, dict[str, Any]]:
    """By quantity, the ages that it covers and each model's scores."""
    table, rows = calibration(result), result.quantities
    quantities = {}
    for name in table:
        ages = rows.loc[rows["quantity"] == name.removeprefix("total_"), ["age", "until"]].drop_duplicates()
        age, until = ages.iloc[0]
        span = f"ages {age:.0f}" + ("+" if pd.isna(until) else f"\N{EN DASH}{until - 1:.0f}")
        if name == "cohort_annuity":
            span = f"from age {age:.0f} over the tested years"
        quantities[name] = {
            "ages": span if len(ages) == 1 else "over the tested ages",
            "scores": table[name].to_dict("index"),
        }
    return quantities


def _by_population(ratios: pd.DataFrame) -> dict[str, dict[str, float]]:
    """Each model's ratio as a geometric mean over a population's origins."""
    means = np.exp(np.log(ratios).groupby(CASE[:2]).mean())
    return {_label(key): row for key, row in means.to_dict("index").items()}


def _mean_weights(result: Backtest) -> dict[str, dict[str, dict[str, float]]]:
    """By ensemble and origin, each member's mean weight. A member left out of a case has no weight there."""
    tables = {}
    for name, rows in result.weights.groupby("model", sort=False):
        cases = rows.pivot_table("weight", CASE, "member", fill_value=0, sort=False)
        table = cases.groupby("origin").mean().rename(index=str)
        if len(table) > 1:
            table.loc["All"] = cases.mean()
        tables[str(name)] = table.to_dict("index")
    return tables
