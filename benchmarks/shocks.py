"""What a pandemic in the last fitted years does to a forecast.

``made``: the panel's males at origin 2008, with the deaths of 2007 and 2008 raised by 15% and 12%.
``real``: four countries' males fitted through 2021, and tested on the years after.
"""

import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import stackmort as sm
from benchmarks.harness import AGES, OUTPUT, parser, show

FACTORS = {2007: 1.15, 2008: 1.12}


def study(models: dict, populations: dict, origin: int, workers: int | None) -> pd.DataFrame:
    models = {**models, "SmoothAPC": sm.SmoothAPC(), "APC": sm.APC()}
    result = sm.backtest(models, populations, origins=origin, cache=OUTPUT / "cache", workers=workers)
    return result.mean_scores(["population", "sex", "model"])


def made(folder: Path, workers: int | None) -> None:
    real = dict(sm.read_panel(folder, sex="male").sel(age=AGES))
    raised = {
        key: sm.MortalityData(
            data.deaths * np.array([FACTORS.get(year, 1) for year in data.years]), data.exposure, sex=data.sex
        )
        for key, data in real.items()
    }
    before, after = (study({"recommended": sm.recommended()}, each, 2008, workers) for each in (real, raised))
    growth = (after["crps"] / before["crps"]).unstack("model")
    show("Growth of the CRPS", growth, 2)
    show("Its geometric mean", np.exp(np.log(growth).mean()), 2)
    show("Coverage with the shock", after.groupby("model")[["cover80", "cover95"]].mean())


def real(folder: Path, workers: int | None) -> None:
    panel = dict(sm.read_panel(folder, sex="male").sel(age=AGES))
    print("Last years:", {country: int(data.years[-1]) for (country, _), data in panel.items()})
    left_out = {key: data.exclude_years([2020, 2021]) for key, data in panel.items()}
    results = pd.concat(
        {
            "as given": study({"recommended": sm.recommended()}, panel, 2021, workers),
            "2020-2021 left out": study({}, left_out, 2021, workers),
        },
        names=["data"],
    )
    show("CRPS", results["crps"].droplevel("sex").unstack("population"), 4)
    show("Coverage at 95%", results["cover95"].droplevel("sex").unstack("population"), 2)
    excess = {}
    for (country, _), data in panel.items():
        forecast = sm.SmoothAPC().fit(data.sel(year=slice(1992, 2021)), seed=1).forecast()
        expected = (forecast.rates.median("draw") * data.exposure).sum("age")
        excess[country] = (data.deaths.sum("age") / expected - 1).to_series()
    show("Deaths above the median of SmoothAPC", pd.DataFrame(excess))


def main() -> None:
    arguments = parser(__doc__)
    arguments.add_argument("parts", nargs="*", default=["made", "real"], help="made, real")
    arguments.add_argument("--workers", type=int)
    args = arguments.parse_args()
    warnings.filterwarnings("ignore", ".*passing shock")
    if "made" in args.parts:
        made(args.shared / "data/hmd", args.workers)
    if "real" in args.parts:
        real(args.shared / "data/hmd-recent", args.workers)


if __name__ == "__main__":
    main()
