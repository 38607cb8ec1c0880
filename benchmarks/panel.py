"""The README's table of accuracy: 8 countries, 2 sexes, origins 1998 and 2008, against StanMoMo's stacking.

Each case fits 30 years, and is scored on the next 10 at ages 50-90. Models are given ages 30-100 unless their
name says 50-90, which is all that StanMoMo and the classical models get.
"""

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, PANEL_COUNTRIES, classical, parser, populations, show, stanmomo

GIVEN, SCORED = slice(30, 100), (AGES.start, AGES.stop)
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


def study(
    models: dict[str, sm.MortalityModel], panel: sm.Panel, origins: list[int], workers: int | None
) -> sm.Backtest:
    """A backtest on `SCORED`, with each population on its own."""
    apart = {(f"{country} {sex}", ""): data for (country, sex), data in panel.items()}
    result = sm.backtest(models, apart, origins=origins, ages=SCORED, cache=OUTPUT / "cache", workers=workers)
    show_problems(result)
    return result


def by_case(result: sm.Backtest) -> pd.DataFrame:
    """Mean scores by `CASE` and model."""
    scores = result.mean_scores().reset_index()
    scores[["population", "sex"]] = scores["population"].str.split(" ", expand=True)
    return scores.set_index([*CASE, "model"])


def compare_with_best_member(result: sm.Backtest) -> None:
    show("Against SmoothAPC", result.summary("SmoothAPC").filter(regex="wins|crps_ratio"))
    show("Mean weights", result.weights.pivot_table("weight", "model", "member"))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--default-only", action="store_true", help="leave out the five classical models")
    arguments.add_argument(
        "--wide-only", action="store_true", help="only the default and SmoothAPC, on 30-100"
    )
    arguments.add_argument("--workers", type=int)
    args = arguments.parse_args()
    panel, origins = populations(args.hmd, PANEL_COUNTRIES), [1998, 2008]

    wide = {"recommended": sm.recommended(ages=SCORED), "SmoothAPC": sm.SmoothAPC()}
    narrow = {"recommended, 50-90": sm.recommended(), "SmoothAPC, 50-90": sm.SmoothAPC()}
    if not args.default_only:
        narrow |= {model.name: model for model in classical()}
        narrow |= {
            rule: sm.Ensemble(classical(), weighting=rule) for rule in ("stacking", "pseudo-bma", "equal")
        }
    result = study(wide, panel.sel(age=GIVEN), origins, args.workers)
    compare_with_best_member(result)
    scores, narrow = by_case(result), {} if args.wide_only else narrow
    if narrow:
        scores = pd.concat([scores, by_case(study(narrow, panel.sel(age=AGES), origins, args.workers))])

    theirs = stanmomo("scores").rename(columns={"country": "population"}).query("method == 'stacking'")
    scores = pd.concat([theirs.assign(model="StanMoMo").set_index([*CASE, "model"]), scores])
    baseline = scores["crps"].xs("StanMoMo", level="model")
    show("CRPS ratio by case", scores["crps"].unstack("model").div(baseline, axis=0)[[*wide, *narrow]], 2)
    show("Against StanMoMo's stacking", against(scores, baseline).loc[["StanMoMo", *wide, *narrow]])


if __name__ == "__main__":
    main()
