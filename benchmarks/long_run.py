"""Whether the default's forecast of both sexes is believable fifty years on.

``recent``: Belgium, France, Sweden and the USA up to their latest year, from the ages 0, 30 and 50.
``panel``: 38 countries up to 2016, from age 30.

Each case fits the last 30 years up to age 100. It passes if, for each sex, the 2.5% point of life expectancy
at 65 is never more than 2 years under today's, and the mean death rate falls by 0.2% to 3% a year in years
30-50 at every age of 50-90; and if men are ahead at 65 in at most 3% of the futures. A case may miss only if
it warns of an upheaval. A picture of each case goes to ``benchmarks/output/long-run``.
"""

import warnings
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

import stackmort as sm
from benchmarks.harness import MANY_COUNTRIES, OUTPUT, RECENT_COUNTRIES, kept, parser, populations, show
from stackmort.core.panel_forecast import PanelForecast
from stackmort.core.plausibility import doubts
from stackmort.runtime.files import atomic_path

HORIZON, SEXES = 50, ("male", "female")
MOST_LOST, IMPROVEMENT, MOST_CROSSED = 2.0, (0.2, 3.0), 3.0
#: For each part: its countries, their first ages, and the last year to use.
PARTS = {"recent": (RECENT_COUNTRIES, (30, 50, 0), None), "panel": (MANY_COUNTRIES, (30,), 2016)}


def measure(futures: PanelForecast, country: str) -> dict[str, Any]:
    """The figures of one case. Improvements and shares are in percent."""
    figures: dict[str, Any] = {}
    expectancy = {sex: sm.life_expectancy(futures[country, sex], 65).values for sex in SEXES}
    for sex in SEXES:
        forecast = futures[country, sex]
        today = sm.life_expectancy(forecast.fit.data, 65).dropna("year").values[-1]
        mean = forecast.rates.sel(age=slice(50, 90)).mean("draw").values
        expected = forecast.distribution.centre(HORIZON)
        late = 100 * (expected[:, 29] - expected[:, 49]) / 20
        figures |= {f"{sex} {a}-{b}": float(late.loc[a:b].mean()) for a, b in ((70, 79), (90, 94))}
        improvement = 100 * (1 - (mean[:, 49] / mean[:, 29]) ** (1 / 20))
        figures |= {
            f"{sex} 2.5% less today": np.quantile(expectancy[sex], 0.025, axis=0).min() - today,
            f"{sex} slowest": improvement.min(),
            f"{sex} fastest": improvement.max(),
        }
    gap = expectancy["female"] - expectancy["male"]
    low, median, high = np.quantile(gap[:, -1], [0.025, 0.5, 0.975])
    figures |= {"gap 2.5%": low, "gap": median, "gap 97.5%": high, "gap sd at 40": gap[:, 39].std()}
    figures["men ahead"] = 100 * (gap < 0).mean(axis=0).max()
    return figures | {"warns of": ", ".join(dict.fromkeys(doubt.kind for doubt in doubts(futures)))}


def passes(case: pd.Series) -> bool:
    return case["men ahead"] <= MOST_CROSSED and all(
        case[f"{sex} 2.5% less today"] >= -MOST_LOST
        and IMPROVEMENT[0] <= case[f"{sex} slowest"]
        and case[f"{sex} fastest"] <= IMPROVEMENT[1]
        for sex in SEXES
    )


def draw(futures: PanelForecast, country: str, path: Path) -> None:
    figure = Figure((14, 7.5), layout="constrained")
    axes = figure.subplots(2, 3)
    sm.plots.life_expectancy(futures, ax=axes[0, 0])
    sm.plots.sex_gap(futures, ax=axes[1, 0])
    for sex, row in zip(SEXES, axes, strict=True):
        sm.plots.age_profile(futures[country, sex], ax=row[1]).set_title(sex, loc="right")
        sm.plots.improvement(futures[country, sex], ax=row[2])
    with atomic_path(path) as temporary:
        figure.savefig(temporary, format="png", dpi=80)


def run_case(model: sm.MortalityModel, panel: sm.Panel, name: str, draws: int) -> dict[str, Any]:
    futures, country = model.fit(panel, seed=1).forecast(HORIZON, draws=draws), panel.countries[0]
    draw(futures, country, OUTPUT / f"{name}.png")
    print(f"Done: {name}", flush=True)
    return measure(futures, country)


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=PARTS)
    arguments.add_argument("--countries", type=lambda codes: codes.split(","), help="others, such as NOR,CAN")
    arguments.add_argument("--draws", type=int, default=600)
    args = arguments.parse_args()
    warnings.simplefilter("ignore", sm.StackmortWarning)
    model = sm.recommended()
    countries, first_ages, last_year = PARTS[args.part]
    cases = {}
    for age in first_ages:
        for country in args.countries or countries:
            panel = populations(args.hmd, [country]).sel(age=slice(age, 100), year=slice(None, last_year))
            panel = panel.sel(year=slice(int(panel[country, "male"].years[-1]) - 29, None))
            name = f"long-run/{args.part}-{country}-from-{age}"
            cases[country, age] = kept(name, partial(run_case, model, panel, name, args.draws))
    table = pd.DataFrame.from_dict(cases, orient="index").rename_axis(["country", "from age"])
    table["passes"] = table.apply(passes, axis=1)
    show("Fifty years on", table, 2)
    excused = table["warns of"].str.contains("upheaval")
    show(
        "Cases without an upheaval", table[~excused].select_dtypes("number").agg(["min", "mean", "max"]).T, 2
    )
    print(f"{table['passes'].sum()} of {len(table)} pass, and {excused.sum()} warn of an upheaval.")
    print(f"Missed without that warning: {table.index[~table['passes'] & ~excused].tolist() or 'none'}")


if __name__ == "__main__":
    main()
