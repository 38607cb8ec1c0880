"""The 32-case panel: 8 countries, 2 sexes, origins 1998 and 2008, against StanMoMo's stacking."""

from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, classical, parser, show

CASE = ["population", "sex", "origin"]


def against(scores: pd.DataFrame, baseline: pd.Series) -> pd.DataFrame:
    """Each model's CRPS ratio, wins, worst case and coverage, from its mean scores by case."""
    ratio = scores["crps"].unstack("model").div(baseline, axis=0)
    figures = {
        "crps_ratio": np.exp(np.log(ratio).mean()),
        "wins": (ratio < 1).sum(),
        "worst_ratio": ratio.max(),
        "cases": ratio.count(),
    }
    return pd.DataFrame(figures).join(scores.groupby("model")[["cover80", "cover95", "log_score"]].mean())


def show_problems(result: sm.Backtest) -> None:
    print(f"Fits that failed or did not converge: {len(result.problems)}")
    for row in result.problems.itertuples(index=False):
        print(*row)


def compare(models: dict[str, sm.MortalityModel], shared: Path, workers: int | None) -> sm.Backtest:
    """Run the models on the 32 cases, and print how they did."""
    panel = sm.read_panel(shared / "data/hmd").sel(age=AGES)
    result = sm.backtest(models, panel, origins=[1998, 2008], cache=OUTPUT / "cache", workers=workers)

    theirs = pd.read_csv(shared / "reference/stanmomo-scores.csv").rename(columns={"country": "population"})
    baseline = theirs[theirs["method"] == "stacking"].set_index(CASE)["crps"]
    show("Against StanMoMo's stacking", against(result.mean_scores(), baseline).loc[list(models)])
    by_case = result.mean_scores()["crps"].unstack("model").div(baseline, axis=0)
    show("CRPS ratio by case", by_case[list(models)], 2)
    show("Mean weights", result.weights.pivot_table("weight", "model", "member"))
    show_problems(result)
    return result


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--classical", action="store_true", help="leave out recommended() and SmoothAPC")
    arguments.add_argument("--workers", type=int)
    args = arguments.parse_args()

    models = {model.name: model for model in classical()}
    models |= {rule: sm.Ensemble(classical(), weighting=rule) for rule in ("stacking", "pseudo-bma", "equal")}
    if not args.classical:
        models |= {"SmoothAPC": sm.SmoothAPC(), "recommended": sm.recommended()}
    result = compare(models, args.shared, args.workers)
    if not args.classical:
        show("Against SmoothAPC", result.summary("SmoothAPC").filter(regex="wins|ratio"))
        ours = result.scores[result.scores["model"] == "recommended"]
        for by in ("origin", "horizon", "population"):
            show(f"The coverage of recommended() by {by}", ours.groupby(by)[["cover80", "cover95"]].mean().T)


if __name__ == "__main__":
    main()
