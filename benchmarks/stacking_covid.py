"""The COVID-type perturbation of Barigou, Goffard, Loisel and Salhi, on French males 50-90, 1979-2018.

Deaths are raised by 5% in 2016 and 2017 and lowered by 2% in 2018, and the last ten years validate. The
forecast of life expectancy rises although more people died, because a random walk starts from the last year,
which was the light one. RH's cohort effects move by far more than their posterior sd: its split between
period and cohort is fragile.
"""

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, parser, population, show
from benchmarks.stacking_countries import RULES, kept_fit

FACTORS = {2016: 1.05, 2017: 1.05, 2018: 0.98}


def main() -> None:
    args = parser(__doc__).parse_args()
    real = population(args.hmd, "FRATNP").sel(age=AGES, year=slice(1979, 2018))
    factors = np.array([FACTORS.get(year, 1.0) for year in real.years])
    datasets = {"real": real, "perturbed": sm.MortalityData(real.deaths * factors, real.exposure)}
    fits = {name: kept_fit(f"covid-{name}", data) for name, data in datasets.items()}
    show("Weights", pd.concat({name: fit.all_weights[list(RULES)] for name, fit in fits.items()}, axis=1))

    expectancies = {}
    for name, fit in fits.items():
        for rule in RULES:
            draws = sm.life_expectancy(fit.reweighted(rule).forecast(), age=50, until=90).sel(
                year=[2019, 2028]
            )
            expectancies[rule, name] = (
                draws.quantile([0.025, 0.5, 0.975], "draw").to_series().swaplevel().sort_index()
            )
    show("Life expectancy from 50 to 90", pd.DataFrame(expectancies).T.sort_index(), 2)

    effects = {}
    for member in ("RH", "APC", "M6"):
        before, after = (fit.members[member].posterior["cohort_effect"] for fit in fits.values())
        change = np.abs(after.mean(("chain", "draw")) - before.mean(("chain", "draw")))
        effects[member] = {
            "sd over cohorts": float(before.mean(("chain", "draw")).std()),
            "mean posterior sd": float(before.std(("chain", "draw")).mean()),
            "largest change": float(change.max()),
        }
    show("The cohort effect, and how far the perturbation moves it", pd.DataFrame(effects).T, 4)


if __name__ == "__main__":
    main()
