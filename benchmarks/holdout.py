"""The default on test cells that are held back from the choice of its settings. Never tune on them.

The cases are both sexes of the 22 countries that have all of 1977-2016 and are no part of the 32 cases: given
ages 30-100 in 1977-2006, and tested at ages 50-90 in 2007-2016. With --default-only, the five classical
models' scores are those that `benchmarks.hierarchical stan` left, if it has been run.
"""

import pandas as pd

import stackmort as sm
from benchmarks.harness import OUTPUT, PANEL_COUNTRIES, classical, many_populations, parser, show
from benchmarks.panel import CASE, GIVEN, SCORED, against, by_case, compare_with_best_member, study
from benchmarks.smooth_apc_priors import SOVIET

FIRST, ORIGIN, LAST = 1977, 2006, 2016
BASELINE = "five stacked"


def blind_countries(panel: sm.Panel) -> list[str]:
    # The first three letters also match the parts of the UK to the whole.
    seen = {country[:3] for country in PANEL_COUNTRIES}
    return [
        country
        for country in panel.countries
        if country[:3] not in seen and {FIRST, LAST} <= set(panel[country, "male"].years)
    ]


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("--default-only", action="store_true", help="leave out the five classical models")
    arguments.add_argument("--workers", type=int)
    args = arguments.parse_args()
    panel = many_populations(args.hmd)
    countries = blind_countries(panel)
    models = {"recommended": sm.recommended(ages=SCORED), "SmoothAPC": sm.SmoothAPC()}
    if not args.default_only:
        models[BASELINE] = sm.Ensemble(classical(), weighting="stacking")
    result = study(models, panel.sel(country=countries, age=GIVEN), [ORIGIN], args.workers)

    scores, last = by_case(result), list(models)[-1]
    if args.default_only and (earlier := OUTPUT / "hierarchical" / f"stan-{ORIGIN}" / "scores.csv").exists():
        five = pd.read_csv(earlier).query("model == 'stacking'").assign(model=BASELINE, origin=ORIGIN)
        scores, last = pd.concat([scores, five.set_index([*CASE, "model"])]), BASELINE
    baseline = scores["crps"].xs(last, level="model")
    show(f"Against {last}, on {len(countries)} countries", against(scores, baseline))
    former_soviet = scores.index.get_level_values("population").isin(SOVIET)
    for title, chosen in (("Former Soviet republics", former_soviet), ("The others", ~former_soviet)):
        show(title, against(scores[chosen], baseline))
    compare_with_best_member(result)


if __name__ == "__main__":
    main()
