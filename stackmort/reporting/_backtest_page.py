"""The numbers and pictures in the report of a backtest. Its words are in ``templates/backtest.html``."""

from typing import Any

import numpy as np

from stackmort.errors import InputError
from stackmort.evaluation.results import CASE, Backtest
from stackmort.reporting import plots
from stackmort.reporting._page import panel, picture, render
from stackmort.reporting._palette import looks

_MOST_PROBLEMS = 30


def backtest_page(result: Backtest, baseline: str | None) -> str:
    """The whole page. By default the baseline is the first model that made a forecast."""
    scored = result.scores[result.scores["status"] != "failed"]
    if scored.empty:
        raise InputError(f"No forecast of this backtest could be made. {result.problems['notes'].iloc[0]}")
    if baseline is None:
        baseline = next(name for name in result.models if name in set(scored["model"]))
    summary = result.summary(baseline)
    height = max(3.3, 1.1 + 0.3 * len(summary))
    pictures = {
        "skill": picture(plots.skill(result, baseline=baseline, ax=panel(height))),
        "horizon": picture(plots.skill(result, baseline=baseline, by="horizon", ax=panel(height))),
        "cover80": picture(plots.coverage(result, level=80, ax=panel(3.5))),
        "cover95": picture(plots.coverage(result, level=95, ax=panel(3.5))),
    }
    ranked = summary.sort_values("crps_ratio", kind="stable")
    # A model that skipped the hard cases must not win by that.
    complete = ranked.index[ranked["cases"] == summary.loc[baseline, "cases"]]
    cases = result.scores[CASE].drop_duplicates()
    problems = result.problems
    return render(
        "backtest.html",
        populations=[", ".join(filter(None, each)) for each in cases[CASE[:2]].drop_duplicates().to_numpy()],
        origins=sorted(cases["origin"].unique()),
        cases=len(cases),
        settings=result.settings,
        models={name: repr(model) for name, model in result.models.items()},
        colours={name: look.colour for name, look in looks(result.models).items()},
        baseline=baseline,
        best=complete[0],
        resample=summary.attrs["resample"],
        summary=ranked.to_dict("index"),
        pictures=pictures,
        by_population=_by_population(result, baseline),
        weights=_mean_weights(result),
        problem_counts=problems["status"].value_counts().to_dict(),
        problems=problems.head(_MOST_PROBLEMS).to_dict("records"),
        more_problems=max(0, len(problems) - _MOST_PROBLEMS),
    )


def _by_population(result: Backtest, baseline: str) -> dict[str, dict[str, float]]:
    """Each model's CRPS over the baseline's, as a geometric mean over a population's origins."""
    crps = result.mean_scores()["crps"].unstack("model").reindex(columns=list(result.models))
    ratios = np.exp(np.log(crps.div(crps[baseline], axis=0)).groupby(CASE[:2]).mean())
    return {", ".join(filter(None, key)): row for key, row in ratios.to_dict("index").items()}


def _mean_weights(result: Backtest) -> dict[str, dict[str, Any]]:
    """By member, its mean weight in each ensemble. A member left out of a case has no weight there."""
    if result.weights.empty:
        return {}
    weights = result.weights
    totals = weights.pivot_table("weight", "member", "model", aggfunc="sum", sort=False)
    return (totals / weights.drop_duplicates([*CASE, "model"])["model"].value_counts())[
        totals.columns
    ].to_dict("index")
