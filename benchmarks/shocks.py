"""What a pandemic in the last fitted years does to a forecast.

``made``: the panel's males at origin 2008, with the deaths of 2007 and 2008 raised by 15% and 12%.
``real``: both sexes of four countries, fitted through 2021 and 2022, and tested on the years after.
"""

import warnings
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

import stackmort as sm
from benchmarks.harness import PANEL_COUNTRIES, RECENT_COUNTRIES, parser, populations, show
from benchmarks.panel import GIVEN, SCORED, against, by_case, study
from stackmort.models.smooth_apc.constants import LEARNED, Constants

FACTORS = {2007: 1.15, 2008: 1.12}


@dataclass(frozen=True, kw_only=True, repr=False)
class NoTrace(sm.SmoothAPC):
    """SmoothAPC as in release 0.1: on the scored ages alone, with Gaussian tails and no excess left."""

    def _constants(self, data: sm.MortalityData) -> Constants:
        return replace(LEARNED, volatilities=(1.0,), volatility_chances=(1.0,), lasting=(), pandemic_years=())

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


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("part", choices=["made", "real"])
    arguments.add_argument("--workers", type=int)
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", ".*passing shock")
    {"made": made, "real": real}[args.part](args.hmd, args.workers)


if __name__ == "__main__":
    main()
