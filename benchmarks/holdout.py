"""The default on test cells that played no part in choosing its settings. Never tune on them.

The cases are both sexes of the countries in ``hmd-panel`` that have all of 1977-2016 and are no part of the
32-case panel: ages 50-90, fitted to 1977-2006 and tested on 2007-2016.
"""

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, classical, parser, show
from benchmarks.panel import against, show_problems
from benchmarks.smooth_apc_priors import SOVIET

FIRST, ORIGIN, LAST = 1977, 2006, 2016
BASELINE = "five stacked"


def main() -> None:
    args = parser(__doc__).parse_args()
    # The first three letters also match the parts of the UK to the whole.
    seen = {country[:3] for country in sm.read_panel(args.shared / "data/hmd").countries}
    panel = sm.read_panel(args.shared / "data/hmd-panel")
    countries = [
        country
        for country in panel.countries
        if country[:3] not in seen and {FIRST, LAST} <= set(panel[country, "male"].years)
    ]
    models = {
        "recommended": sm.recommended(),
        "SmoothAPC": sm.SmoothAPC(),
        BASELINE: sm.Ensemble(classical(), weighting="stacking"),
    }
    result = sm.backtest(
        models, panel.sel(country=countries, age=AGES), origins=ORIGIN, cache=OUTPUT / "cache"
    )

    scores = result.mean_scores()
    baseline = scores["crps"].unstack("model")[BASELINE]
    show(f"Against the {BASELINE}, on {len(countries)} countries", against(scores, baseline))
    former_soviet = scores.index.get_level_values("population").isin(SOVIET)
    for title, chosen in (("Former Soviet republics", former_soviet), ("The others", ~former_soviet)):
        show(title, against(scores[chosen], baseline))
    show("CRPS ratio by case", scores["crps"].unstack("model").div(baseline, axis=0), 2)
    for name in (BASELINE, "SmoothAPC"):
        show(f"Against {name}", result.summary(name).filter(regex="wins|ratio"))
    show_problems(result)


if __name__ == "__main__":
    main()
