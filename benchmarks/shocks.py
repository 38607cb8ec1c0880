"""What a pandemic in the last fitted years does to a forecast, and other tests on the latest years.

``made``: the panel's males at origin 2008, with the deaths of 2007 and 2008 raised by 15% and 12%.
``real``: both sexes of four countries, fitted through 2021 and 2022, and tested on the years after.
``rates``: the same populations through 2021, given rates alone.
``infants``: their infant deaths after 2016, against the median from the ages 0-100 of 1987-2016.
"""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import PANEL_COUNTRIES, RECENT_COUNTRIES, parser, populations, show
from benchmarks.panel import GIVEN, SCORED, against, by_case, study
from stackmort.models.smooth_apc.constants import of_fit

FACTORS = {2007: 1.15, 2008: 1.12}


@dataclass(frozen=True, kw_only=True, repr=False)
class NoTrace(sm.SmoothAPC):
    """SmoothAPC as in release 0.1: on the scored ages alone, with Gaussian tails and no excess left."""

    def estimate(self, data: sm.MortalityData, seed: int) -> sm.Fit:
        plain = {"volatilities": (1.0,), "volatility_chances": (1.0,), "lasting": (), "pandemic_years": ()}
        return self.estimate_with(replace(of_fit(1998), **plain), data, seed)

    def data_to_learn(self, data: sm.MortalityData, wanted: sm.MortalityData) -> sm.MortalityData:
        return wanted


def made(folder: Path, workers: int | None) -> None:
    real = populations(folder, PANEL_COUNTRIES).sel(age=GIVEN, sex="male")
    raised = {
        key: sm.MortalityData(
            data.deaths * np.array([FACTORS.get(year, 1) for year in data.years]), data.exposure, sex=data.sex
        )
        for key, data in real.items()
    }
    models = {"recommended": sm.recommended(ages=SCORED), "SmoothAPC": sm.SmoothAPC(), "APC": sm.APC()}
    before, after = (by_case(study(models, panel, [2008], workers)) for panel in (real, sm.Panel(raised)))
    growth = (after["crps"] / before["crps"]).unstack("model")
    show("Growth of the CRPS", growth, 2)
    show("Its geometric mean", np.exp(np.log(growth).mean()), 2)
    show("Coverage with the shock", after.groupby("model")[["cover80", "cover95"]].mean())


def real(folder: Path, workers: int | None) -> None:
    models = {"recommended": sm.recommended(ages=SCORED), "SmoothAPC": sm.SmoothAPC(), "no trace": NoTrace()}
    scores = by_case(
        study(models, populations(folder, RECENT_COUNTRIES).sel(age=GIVEN), [2021, 2022], workers)
    )
    baseline = scores["crps"].xs("no trace", level="model")
    show("CRPS ratio by case", scores["crps"].unstack("model").div(baseline, axis=0), 2)
    show("Coverage at 95% by case", scores["cover95"].unstack("model"), 2)
    show("Against a shock that leaves no trace", against(scores, baseline))


def rates(folder: Path, workers: int | None) -> None:
    scores = {}
    for key, data in populations(folder, RECENT_COUNTRIES).sel(age=GIVEN).items():
        past = data.sel(year=slice(1992, 2021))
        given = {"counts": past, "rates": sm.MortalityData.from_rates(past.rates, sex=past.sex)}
        for kind, one in given.items():
            scores[*key, kind] = sm.score(sm.recommended(ages=SCORED).fit(one, seed=1).forecast(3), data)
    table = pd.DataFrame(scores).T[["crps", "cover95"]].unstack()
    show("Scores from 2021", table)
    print(f"CRPS ratio: {np.exp(np.log(table['crps', 'rates'] / table['crps', 'counts']).mean()):.3f}")


def infants(folder: Path, workers: int | None) -> None:
    ratios = {}
    for key, data in populations(folder, RECENT_COUNTRIES).items():
        fit = sm.recommended().fit(data.sel(age=slice(0, 100), year=slice(1987, 2016)), seed=1)
        ratios[key] = (data.rates / fit.forecast(7).rates.median("draw")).sel(age=0).to_series()
    table = pd.DataFrame(ratios).T
    show("Infant deaths over the median", table, 2)
    show("Their mean", pd.concat([table.mean(), pd.Series({"all years": table.mean(axis=None)})]))


PARTS = {"made": made, "real": real, "rates": rates, "infants": infants}


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=PARTS)
    arguments.add_argument("--workers", type=int)
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", ".*passing shock")
    PARTS[args.part](args.hmd, args.workers)


if __name__ == "__main__":
    main()
